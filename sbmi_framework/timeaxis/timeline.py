"""Bounded storage for the times of the rows that a fit has processed."""

from typing import NamedTuple

import numpy as np

from .calendar import IntArray
from .times import Times

_MAX_ROWS_PER_OBSERVATION = 64


class TimelineSegment(NamedTuple):
    """The times of consecutive rows."""

    t: IntArray
    """The observation number of each row. It skips inserted missing rows. See also `TimeIndex.dropped_row_count`."""
    times: Times


class Timeline(NamedTuple):
    """An immutable sequence of segments, oldest first.

    Segment lengths decrease geometrically, so merges are rare and appending a row takes amortised logarithmic time.
    """

    segments: tuple[TimelineSegment, ...] = ()

    @property
    def length(self) -> int:
        return sum(len(segment.t) for segment in self.segments)

    def add_segment(self, new_segment: TimelineSegment, retained_rows: int) -> Timeline:
        """Return a timeline that ends with `new_segment` and retains at least the last `retained_rows` rows."""
        segments = list(self.segments)
        while segments and len(segments[-1].t) <= 2 * len(new_segment.t):
            new_segment = _concatenate_segments([segments.pop(), new_segment])
        extended = Timeline((*segments, new_segment))
        return extended if extended.length <= 2 * retained_rows else Timeline((extended.get_last_rows(retained_rows),))

    def get_rows_since(self, t: int) -> TimelineSegment:
        """Return trailing rows that include the last row at or before observation `t`, or all rows if there is none."""
        later_count = sum(len(segment_t) - int(segment_t.searchsorted(t, "right")) for segment_t, _ in self.segments)
        # A dropped row has the same t as the previous row, so include a margin.
        return self.get_last_rows(later_count + _MAX_ROWS_PER_OBSERVATION)

    def get_last_rows(self, count: int | None = None) -> TimelineSegment:
        """Return the last `count` rows, or all rows if `count` is None. The timeline must not be empty."""
        count = self.length if count is None else count
        selected_segments: list[TimelineSegment] = []
        for t, times in reversed(self.segments):
            start = max(len(t) - count, 0)
            selected_segments.append(TimelineSegment(t[start:], times[start:]))
            if (count := count - len(t)) <= 0:
                break
        return _concatenate_segments(selected_segments[::-1])


def _concatenate_segments(segments: list[TimelineSegment]) -> TimelineSegment:
    if len(segments) == 1:
        return segments[0]
    return TimelineSegment(
        np.concatenate([segment.t for segment in segments]), Times.concatenate([segment.times for segment in segments])
    )
