"""A model's requirements on times, the computation of time steps (`dt`), and the validation of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, RowError
from ..numerics import Array
from .calendar import Calendar, IntArray, Mask
from .times import Times
from .zones import HOUR, is_ambiguous_in_any_zone

# Limits on the rows inserted for absent periods, so that a mistyped year cannot create millions of rows.
_MAX_INSERTED_ROWS_BASE = 100_000
_MAX_INSERTED_ROWS_PER_INPUT_ROW = 10


class TimeOrderError(RowError):
    """A time is missing, or is not later than the previous time."""


class Rewind(NamedTuple):
    """Before observation `t`, the seasonal index moves back by `period_count`, as in an hour that autumn repeats."""

    t: int
    period_count: int


class TimeRequirements(NamedTuple):
    """How a model, or all members of a model average, advance through time."""

    seasons: tuple[float, ...] = ()
    """Season lengths in rows."""
    uses_dt: bool = False
    """Whether the equations use the time step `dt`."""
    advances_per_row: bool = True
    """Whether any state component advances once per row, regardless of the elapsed time.

    If so, a missing row is inserted for each absent period.
    """
    allows_repeats: bool = False
    """Whether consecutive rows may have equal times."""
    state_inputs: tuple[str, ...] = ()
    """The names of the inputs that are required even when the observation is missing."""
    has_automatic_seasons: bool = False
    """Whether the seasons were selected from the calendar. An off-calendar row may then share the previous period."""
    skips_holidays: bool = False
    """Whether a short absence in a calendar of working days is skipped, as a weekend is."""

    @classmethod
    def combine(cls, members: Sequence[TimeRequirements]) -> TimeRequirements:
        """Combine the requirements of the members of a model average. The seasons are those of the first member."""
        seasons, reads_dt, by_rows, allows_repeats, state_inputs, _, skips_holidays = zip(*members, strict=True)
        required_inputs = tuple(dict.fromkeys(*names for names in state_inputs))
        return cls(
            seasons[0],
            any(reads_dt),
            any(by_rows),
            all(allows_repeats),
            required_inputs,
            skips_holidays=all(skips_holidays),
        )


def compute_time_steps(times: Times, previous_times: Times, unit: str, *, allows_repeats: bool, first: int) -> Array:
    """Return the time step that ends at each of `times`, in `unit`.

    `first` is the observation number t of `times[0]`. If `previous_times` is empty, the first step is 1. Raises
    `TimeOrderError` for a missing or out-of-order time, except in an hour repeated by daylight saving time.
    """
    all_times = Times.concatenate([previous_times[-1:] if len(previous_times) else times[:1], times])
    differences = all_times.values[1:] - all_times.values[:-1]
    is_finite = np.isfinite(times.values)
    is_valid = is_finite & (differences >= 0 if allows_repeats else differences > 0)
    is_valid[0] |= is_finite[0] and not len(previous_times)
    with np.errstate(invalid="ignore"):
        steps = all_times.compute_steps(unit)
    for row in np.flatnonzero(~is_valid).tolist():
        if not (typical_step := _infer_step_in_repeated_hour(Times.concatenate([previous_times, times[: row + 1]]))):
            raise TimeOrderError(row, first + row, _describe_order_error(all_times[row : row + 2], row == 0))
        steps[row] = Times(np.array([0, typical_step]), "durations").compute_steps(unit)[0]
    if not len(previous_times):
        steps[0] = 1
    return steps


def _infer_step_in_repeated_hour(times: Times) -> float:
    """Return the typical step if the last of these naive times is in an hour repeated by daylight saving, else 0."""
    values = times.values[-200:]
    if times.kind != "dates" or times.offsets is not None or len(values) < 3 or not 0 <= values[-2] - values[-1] < HOUR:
        return 0
    steps = np.diff(values)
    typical_step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0
    return (
        typical_step
        if typical_step <= HOUR and (values == values[-1]).sum() <= 2 and is_ambiguous_in_any_zone(values[-1])
        else 0
    )


def _describe_order_error(pair: Times, is_first_row: bool) -> str:
    """Describe why `pair[1]` cannot follow `pair[0]`. If `is_first_row`, `pair[0]` is from an earlier update."""
    if not np.isfinite(pair.values[1]):
        return "its time is missing. Fill it in, or drop the row."
    if is_first_row:
        return describe_overlap(pair.format_label(1), pair.format_label(0))
    if pair.values[0] == pair.values[1]:
        return (
            f"the time {pair.format_label(1)} repeats the previous time. To aggregate such rows, "
            "pass `sum_per` or `mean_per`; if they belong to several series, pass `by`. A model with "
            "irregular=true accepts repeated times."
        )
    return (
        f"the time {pair.format_label(1)} is earlier than the previous time. Sort the rows "
        "oldest first, or pass `sum_per` or `mean_per` to aggregate individual transactions or readings."
    )


def describe_overlap(time: str, last_time: str) -> str:
    """Return the error text for a batch that starts at `time`, which is not after `last_time`."""
    return (
        f"the time {time} is not after the last processed time, {last_time}. To skip rows that were already processed, "
        "pass `only_new=True`."
    )


def check_time_count(times: Times, row_count: int) -> Times:
    """Return `times`, or raise `InputError` if its length is not `row_count`."""
    if len(times) != row_count:
        raise InputError(f"`time` has shape {times.values.shape}, but there are {row_count} observations.")
    return times


def reject_off_calendar_times(is_invalid: Mask, times: Times, calendar: Calendar, observation_count: int) -> None:
    """Raise `RowError` for the first row flagged in `is_invalid`, whose time is not a period of `calendar`."""
    if is_invalid.any():
        row = int(is_invalid.argmax())
        advice = "Drop or move the row, or use a model with irregular=true."
        if calendar.skipped_slots:
            advice = (
                "Use a season that counts this period, such as a full week or year. Opening hours need local times."
            )
        problem = (
            f"the time {times.format_label(row)} falls between the periods of the "
            f"{calendar.name} calendar, which defines the model's steps. {advice}"
        )
        raise RowError(row, observation_count + 1 + row, problem)


def reject_oversized_steps(times: Times, steps: Array, past_times: Times, unit: str, observation_count: int) -> None:
    """Raise `RowError` if a future step exceeds 1.5 times the largest past step.

    Without a calendar each past row was one model step. So is each future row, unless its step is unlike any past one.
    """
    past_steps = past_times[np.isfinite(past_times.values)].compute_steps(unit)
    if len(past_steps) and (is_oversized := steps > 1.5 * past_steps.max()).any():
        row = int(is_oversized.argmax())
        problem = (
            f"the time {times.format_label(row)} is further ahead than any previous step, and "
            "there is no calendar to convert "
            "it to a number of rows. Forecast by step count without times, or use a model with irregular=true."
        )
        raise RowError(row, observation_count + 1 + row, problem)


def check_inserted_rows(
    period_counts: IntArray, stepping: TimeRequirements, observation_count: int, inserted_count: int
) -> None:
    """Raise `RowError` if too many missing rows would be inserted, or any that would lack a required input.

    Each row is `period_counts` periods after the previous row. Of the `observation_count` observations so far,
    `inserted_count` are inserted rows.
    """
    cumulative_inserted = np.cumsum(np.maximum(period_counts - 1, 0))
    problem = (
        "its date leaves more periods absent than can be filled with missing values. Check the date, or fit the "
        "segments separately."
    )
    is_invalid = inserted_count + cumulative_inserted > _MAX_INSERTED_ROWS_BASE + _MAX_INSERTED_ROWS_PER_INPUT_ROW * (
        observation_count - inserted_count + 1 + np.arange(len(period_counts))
    )
    if required_inputs := stepping.state_inputs:
        problem = f"a period is absent before it, where the model needs the input {required_inputs[0]!r}. Add its row."
        is_invalid = cumulative_inserted > 0
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise RowError(row, observation_count + 1 + row, problem)
