"""The times and labels of past observations."""

import numpy as np

from .calendar import IntArray
from .time_state import TimeState
from .times import Times
from .zone_reconciliation import localize_times


def get_times_at(time_index: TimeState, t: IntArray) -> Times | None:
    """Return the times of the observations `t`, with NaN where unknown.

    The time of an observation without a stored row, such as an inserted one, is derived from the calendar.
    """
    if time_index.kind == "counts" or not len(t):
        return None
    stored_t, stored_times = time_index.timeline.get_rows_since(int(t.min()))
    rows = stored_t.searchsorted(stored_t[np.maximum(stored_t.searchsorted(t, "right") - 1, 0)])
    times = stored_times[rows]
    period_offsets = t - stored_t[rows]
    if not period_offsets.any():
        return times
    for rewind in time_index.rewinds:
        # Rows before the start of the timeline are derived backwards, across the rewinds.
        period_offsets[(t < rewind.t) & (rewind.t < stored_t[rows])] += rewind.period_count
    if times.labels is not None:
        times.labels[period_offsets != 0] = ""
    is_regular = not time_index.irregular_step_count and time_index.absent_period_count == time_index.inserted_row_count
    is_unknown = (period_offsets != 0) & ((time_index.calendar is None) | ((period_offsets < 0) & (not is_regular)))
    if (
        time_index.calendar is not None
        and (is_derived := (period_offsets != 0) & ~is_unknown & np.isfinite(times.values)).any()
    ):
        base_times = times[is_derived]
        shifted_values = time_index.calendar.shift_by_periods(
            base_times.local if time_index.calendar.is_local else base_times.values, period_offsets[is_derived]
        )
        if base_times.offsets is not None and times.offsets is not None and time_index.calendar.is_local:
            base_times = localize_times(time_index, shifted_values, base_times.offsets)
            shifted_values = base_times.values
            times.offsets[is_derived] = base_times.offsets
        times.values[is_derived] = shifted_values
    times.values[is_unknown] = np.nan
    return times


def format_labels(time_index: TimeState, times: Times) -> list[str | None]:
    """Return the original label of each time, or else the time formatted like the most recent label."""
    last_labels = (
        segment_times.labels[-1]
        for _, segment_times in reversed(time_index.timeline.segments)
        if segment_times.labels is not None
    )
    return times.format_labels(next(filter(None, last_labels), ""))


def format_label(time_index: TimeState, t: int) -> str | None:
    """Return the time label of observation `t`, or None if it is unknown."""
    if time_index.kind == "counts":
        return None
    last_row = time_index.timeline.get_last_rows(1)
    times = last_row.times if t == last_row.t[0] else get_times_at(time_index, np.array([t]))
    return None if times is None else format_labels(time_index, times)[0]


def count_rows_after(time_index: TimeState, t: int, observation_count: int) -> int:
    """Return the number of input rows after observation `t`, or after the preceding row if `t` was inserted."""
    if not (time_index.inserted_row_count or time_index.dropped_row_count):
        return observation_count - t
    stored_t = time_index.timeline.get_rows_since(t).t
    row = int(stored_t.searchsorted(stored_t[max(int(stored_t.searchsorted(t, "right")) - 1, 0)]))
    return len(stored_t) - 1 - row + max(int(stored_t[0]) - t, 0)
