"""Generation of the times after the last row, and their alignment to forecast steps."""

import attrs
import numpy as np

from ..errors import InputError
from ..io.time_units import SECONDS_PER_UNIT, convert_to_unit
from . import zones
from .calendar_inference import MAX_INFERENCE_ROWS, infer_recent_calendar
from .period_counts import RowPositions, check_periods, compute_steps_to, count_periods_to
from .stepping import TimeRequirements, reject_off_calendar_times, reject_oversized_steps
from .time_state import TimeState
from .times import Times
from .zone_reconciliation import compute_offsets, localize_times, reconcile_times


def generate_next_times(time_index: TimeState, count: int) -> Times | None:
    """Return the next `count` open times of the calendar, or None if there is no calendar."""
    if (calendar := time_index.calendar) is None or time_index.kind == "counts":
        return None
    if time_index.offset is None:
        return Times(calendar.generate_open_times(time_index.calendar_time, count), time_index.kind)
    if not (calendar.closed_slots or calendar.month_days) and (
        calendar.step <= zones.HOUR or _has_regular_utc_steps(time_index)
    ):
        instants = (time_index.last_time or 0) + calendar.step * np.arange(1, count + 1)
        return Times(instants, time_index.kind, compute_offsets(time_index, time_index.zone, instants), time_index.zone)
    return localize_times(
        time_index, calendar.generate_open_times(time_index.calendar_time, count), np.full(count, time_index.offset)
    )


def _generate_recent_open_times(time_index: TimeState, count: int, stepping: TimeRequirements) -> Times | None:
    """Like `generate_next_times`, but use the opening hours of the latest rows, which may have changed."""
    calendar = time_index.calendar
    if (
        calendar
        and time_index.provisional_row_count is None
        and time_index.kind == "dates"
        and (calendar.closed_slots or time_index.absent_period_count)
    ):
        recent_calendar = infer_recent_calendar(time_index.timeline.get_last_rows(MAX_INFERENCE_ROWS).times)
        if (
            recent_calendar
            and recent_calendar.step == calendar.step
            and (calendar.is_local or not recent_calendar.closed_slots)
        ):
            times = generate_next_times(
                time_index._replace(calendar=attrs.evolve(recent_calendar, is_local=calendar.is_local)), count
            )
            if times is not None and not (stepping.seasons and count_periods_to(time_index, times).is_irregular.any()):
                return times
    return generate_next_times(time_index, count)


def _has_regular_utc_steps(time_index: TimeState) -> bool:
    """Return whether the steps stayed regular in UTC, not in local time, across all daylight saving transitions."""
    if time_index.calendar is None or "clock_change" not in time_index.events:
        return False
    times = time_index.timeline.get_last_rows().times
    is_transition = np.diff(times.local - times.values) != 0
    return bool(is_transition.any() and (np.diff(times.values)[is_transition] % time_index.calendar.step == 0).all())


def _generate_unit_step_times(time_index: TimeState, count: int) -> Times:
    """Return the times that are 1 to `count` time units after the last row."""
    last_time = time_index.timeline.get_last_rows(1).times
    unit_counts = np.arange(1, count + 1)
    if last_time.kind == "numbers":
        return Times(last_time.values + unit_counts)
    if time_index.unit in ("months", "years") and last_time.kind == "dates":
        local_times = Times.to_epoch_microseconds(
            convert_to_unit(last_time.local.astype("datetime64[us]"), time_index.unit) + unit_counts, time_index.unit
        )
        return (
            Times(local_times, "dates")
            if time_index.offset is None
            else localize_times(time_index, local_times, np.full(count, time_index.offset))
        )
    values = last_time.values + unit_counts * SECONDS_PER_UNIT[time_index.unit] * zones.SECOND
    return Times(
        values,
        last_time.kind,
        None if time_index.offset is None else compute_offsets(time_index, time_index.zone, values),
        time_index.zone,
    )


def align_forecast_rows(
    time_index: TimeState,
    row_count: int,
    times: Times | None,
    observation_count: int,
    stepping: TimeRequirements,
    *,
    is_holdout: bool = False,
) -> RowPositions:
    """Align `row_count` forecast rows at `times`, or at the next times if None, as `append_times` would.

    A requested time that no number of steps reaches is rejected. If `is_holdout`, the times are those of later
    input rows, and only those that a fit would reject are.
    """
    ones = np.ones(row_count, np.int64)
    is_regular = time_index.is_regular(observation_count)
    is_strict = times is not None and not is_holdout
    if times is not None:
        if time_index.last_time is None and observation_count:
            raise InputError("Future times need the time of the last observation. Pass `time` to update() as well.")
    elif is_regular:
        times = _generate_recent_open_times(time_index, row_count, stepping)
    elif stepping.uses_dt and time_index.last_time is not None:
        times = _generate_unit_step_times(time_index, row_count)
        return RowPositions(ones, compute_steps_to(time_index, times, observation_count, stepping), times)
    if times is None:
        return RowPositions(ones, np.ones(row_count), None)
    time_index, times = reconcile_times(time_index, times)
    steps = compute_steps_to(time_index, times, observation_count, stepping)
    if not stepping.advances_per_row or not observation_count:
        return RowPositions(ones, steps, times)
    if time_index.calendar is None:
        if is_strict:
            past_times = time_index.timeline.get_last_rows().times
            reject_oversized_steps(times, steps, past_times, time_index.unit, observation_count)
        return RowPositions(ones, steps, times)
    periods = count_periods_to(time_index, times)
    if is_strict and is_regular:
        reject_off_calendar_times(periods.is_irregular, times, time_index.calendar, observation_count)
    check_periods(time_index, periods, times, observation_count, stepping)
    increments, rewinds = periods.map_to_steps(observation_count, stepping)
    return RowPositions(increments, steps, times, rewinds)
