"""Measurement of the steps between rows, in calendar periods and in time units."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from . import zones
from .calendar import IntArray, Mask
from .calendar_inference import MIN_INFERENCE_ROWS
from .stepping import Rewind, TimeRequirements, check_inserted_rows, compute_time_steps, reject_off_calendar_times
from .time_state import MAX_IRREGULAR_FRACTION, TimeState
from .times import Times

# Each off-calendar row of a seasonal model adds a term to its equations.
_MAX_OFF_CALENDAR_ROWS = 1000
# A longer absence of working days is missing data, not a market holiday.
_MAX_CONSECUTIVE_HOLIDAYS = 3
# Enough rows to estimate the typical step around a repeated hour.
_RECENT_ROW_COUNT = 200


class RowPositions(NamedTuple):
    """The alignment of a batch of rows to observations."""

    increments: IntArray
    """Each row's increment of t: above 1 after inserted rows."""
    steps: Array
    """The time since the previous row, in the unit of the time index."""
    times: Times | None
    rewinds: tuple[Rewind, ...] = ()
    """The rewinds of the seasonal index at these rows."""


class PeriodCounts(NamedTuple):
    """The steps that end at some rows, measured in periods of a calendar."""

    counts: IntArray
    """Below 1 for a row that has no period of its own."""
    is_irregular: Mask
    """Whether the step does not fit the calendar. A repeated local time does fit it."""
    are_working_days: bool

    @property
    def absent_count(self) -> int:
        return int(np.maximum(self.counts - 1, 0).sum())

    @property
    def is_off_calendar(self) -> Mask:
        return self.is_irregular & (self.counts < 1)

    def map_to_steps(self, observation_count: int, stepping: TimeRequirements) -> tuple[IntArray, tuple[Rewind, ...]]:
        """Return `(increments, rewinds)`. This is the one mapping from times to steps, for fits and forecasts alike."""
        if not stepping.advances_per_row:
            return np.ones_like(self.counts), ()
        increments = np.maximum(self.counts, 1)
        if stepping.skips_holidays and self.are_working_days:
            increments[increments <= 1 + _MAX_CONSECUTIVE_HOLIDAYS] = 1
        is_rewound = (self.counts < 1) & (bool(stepping.seasons) | ~self.is_irregular)
        t = (observation_count + np.cumsum(increments))[is_rewound]
        return increments, tuple(map(Rewind, t.tolist(), (1 - self.counts[is_rewound]).tolist(), strict=True))


def to_calendar_times(time_index: TimeState, times: Times) -> Array:
    assert time_index.calendar is not None
    return times.local if time_index.calendar.is_local else times.values


def count_periods_to(time_index: TimeState, times: Times, *, is_first_batch: bool = False) -> PeriodCounts:
    """Count the periods in the steps that end at `times`."""
    assert time_index.calendar is not None
    calendar_times = to_calendar_times(time_index, times)
    all_times = np.append(calendar_times[0] if is_first_batch else time_index.calendar_time, calendar_times)
    counts, is_irregular = time_index.calendar.count_periods(all_times)
    is_repeated = np.diff(all_times) <= 0
    if times.offsets is not None and time_index.calendar.is_local:
        offset_changes = np.diff(times.offsets, prepend=times.offsets[0] if is_first_batch else time_index.offset or 0)
        is_repeated |= (offset_changes < 0) & (counts < 1)
        is_irregular &= (offset_changes == 0) | (counts < 1)
    counts[0] += is_first_batch
    are_working_days = time_index.calendar.step == zones.DAY and bool(time_index.calendar.closed_slots)
    return PeriodCounts(counts, is_irregular & ~is_repeated, are_working_days)


def check_periods(
    time_index: TimeState, periods: PeriodCounts, times: Times, observation_count: int, stepping: TimeRequirements
) -> None:
    """Raise `RowError` for the first of `times` that the model cannot step to."""
    assert time_index.calendar is not None
    if stepping.seasons:
        row_numbers = time_index.count_input_rows(observation_count) + 1 + np.arange(len(times))
        max_count = (
            np.clip(MAX_IRREGULAR_FRACTION * row_numbers, MIN_INFERENCE_ROWS, _MAX_OFF_CALENDAR_ROWS)
            if stepping.has_automatic_seasons
            else 0
        )
        exceeds_limit = time_index.off_calendar_row_count + np.cumsum(periods.is_off_calendar) > max_count
        reject_off_calendar_times(
            periods.is_off_calendar & exceeds_limit, times, time_index.calendar, observation_count
        )
    if stepping.advances_per_row:
        check_inserted_rows(periods.counts, stepping, observation_count, time_index.inserted_row_count)


def compute_steps_to(time_index: TimeState, times: Times, observation_count: int, stepping: TimeRequirements) -> Array:
    """Return the `dt` of each of `times`, which must come from `reconcile_times`. Reject times out of order."""
    if len(times) == 1 and time_index.last_time is not None and time_index.last_time < times.values[0] < math.inf:
        # Fast path for streaming: a single row that is in order.
        offsets = None if times.offsets is None else np.append(time_index.offset or 0, times.offsets)
        return Times(np.array([time_index.last_time, times.values[0]]), times.kind, offsets).compute_steps(
            time_index.unit
        )
    previous_times = times[:0]
    if time_index.last_time is not None:
        previous_times = time_index.timeline.get_last_rows(_RECENT_ROW_COUNT).times
        if np.isnan(previous_times.values[-1]):
            previous_times = Times(np.array([time_index.last_time]), times.kind)
    return compute_time_steps(
        times, previous_times, time_index.unit, allows_repeats=stepping.allows_repeats, first=observation_count + 1
    )
