"""The time index of a fit: it maps input times to model steps, generates future times and labels observations.

A *row* is an input record. An *observation* is a model step, numbered t = 1, 2, ... The two differ when a missing row
is inserted for an absent period. Every row is an observation of its own: if it has the period of an earlier row, a
`Rewind` moves the seasonal index back.
"""

import math

import numpy as np

from . import future_times, labels, period_counts, zone_reconciliation
from .calendar import STEP_TOLERANCE, IntArray
from .calendar_inference import MIN_INFERENCE_ROWS, STEP_REVISION_COUNTS, count_inference_rows, infer_calendar
from .period_counts import RowPositions, check_periods, count_periods_to, to_calendar_times
from .stepping import Rewind, TimeRequirements
from .time_state import TimeState
from .timeline import TimelineSegment
from .times import Times

MIN_RETAINED_ROWS = 17_000
"""The minimum number of rows whose times are retained. The model checks report rows one block at a time."""


class TimeIndex(TimeState):
    """The immutable time state of a fit. This module appends rows; the other operations have their own modules."""

    __slots__ = ()

    reconcile_times = zone_reconciliation.reconcile_times
    compute_steps_to = period_counts.compute_steps_to
    generate_next_times = future_times.generate_next_times
    align_forecast_rows = future_times.align_forecast_rows
    get_times_at = labels.get_times_at
    format_labels = labels.format_labels
    format_label = labels.format_label
    count_rows_after = labels.count_rows_after

    def is_contradicted_by(self, times: Times) -> bool:
        """Return whether the calendar is final, but `infer_calendar` may revise it once `times` are included."""
        calendar = self.calendar
        if calendar is None or self.provisional_row_count is not None:
            return False
        if len(times) == 1 and times.kind == self.kind:
            # Fast path for streaming: a single row that is nearly an integer number of steps later.
            time = float(times.values[0])
            step_count = (time - (self.last_time or 0)) / calendar.step
            is_on_grid = 0.5 < step_count < math.inf and abs(step_count - round(step_count)) < STEP_TOLERANCE / 2
            has_same_offset = self.offset == (None if times.offsets is None else times.offsets[0])
            if is_on_grid and has_same_offset:
                return calendar.is_closed_at(time + (self.offset or 0))
        time_index, times = self.reconcile_times(times)
        if not np.isfinite(times.values).all() or time_index.calendar is None:
            return False
        if time_index.calendar.closed_slots and time_index.calendar.flag_closed_times(times.local).any():
            return True
        # The margin allows for steps that the inference, which sees only local times, counts differently.
        may_revise_step = self.irregular_step_count + self.off_calendar_row_count <= 2 * STEP_REVISION_COUNTS[-1]
        return may_revise_step and bool(count_periods_to(time_index, times).is_irregular.any())

    def append_times(
        self, times: Times, observation_count: int, stepping: TimeRequirements, retained_rows: int = MIN_RETAINED_ROWS
    ) -> tuple[TimeIndex, RowPositions, bool]:
        """Append rows with `times`, and return `(time_index, positions, needs_realignment)`.

        `needs_realignment` is true if the calendar changed so that earlier rows belong to different observations.
        """
        time_index, times = self.reconcile_times(times)
        steps = time_index.compute_steps_to(times, observation_count, stepping)
        needs_realignment = False
        if time_index.provisional_row_count is not None:
            time_index, needs_realignment = time_index._reinfer_calendar(times, stepping)
        increments = np.ones(len(times), np.int64)
        if time_index.calendar is not None:
            time_index, increments = time_index._count_observation_increments(times, observation_count, stepping)
        if times.offsets is not None:
            if (times.offsets != time_index.offset).any():
                time_index = time_index.with_event("clock_change")
            time_index = time_index._replace(offset=float(times.offsets[-1]))
        timeline = time_index.timeline.add_segment(
            TimelineSegment(observation_count + np.cumsum(increments), times), max(retained_rows, MIN_RETAINED_ROWS)
        )
        time_index = time_index._replace(last_time=float(times.values[-1]), timeline=timeline)
        if time_index.provisional_row_count is not None and time_index.provisional_row_count >= MIN_INFERENCE_ROWS:
            is_final = time_index.provisional_row_count >= count_inference_rows(
                timeline.get_last_rows(time_index.provisional_row_count).times
            )
            if is_final:
                time_index = time_index._replace(provisional_row_count=None)
        return (
            time_index,
            RowPositions(increments, steps, times, time_index.rewinds[len(self.rewinds) :]),
            needs_realignment,
        )

    def _count_observation_increments(
        self, times: Times, observation_count: int, stepping: TimeRequirements
    ) -> tuple[TimeIndex, IntArray]:
        """Return the index with its counters updated for `times`, and each row's increment of t."""
        assert self.calendar is not None
        calendar_time = float(to_calendar_times(self, times)[-1])
        if (
            len(times) == 1
            and self.provisional_row_count is None
            and calendar_time - self.calendar_time == self.calendar.step
            and not self.calendar.is_closed_at(calendar_time)
        ):
            return self._replace(calendar_time=calendar_time), np.ones(1, np.int64)
        periods = count_periods_to(self, times, is_first_batch=self.provisional_row_count == len(times))
        increments, rewinds = periods.map_to_steps(observation_count, stepping)
        check_periods(self, periods, times, observation_count, stepping)
        off_calendar_count = int(periods.is_off_calendar.sum()) if stepping.seasons else 0
        time_index = self._replace(
            calendar_time=calendar_time,
            absent_period_count=self.absent_period_count + periods.absent_count,
            irregular_step_count=self.irregular_step_count + int(periods.is_irregular.sum()) - off_calendar_count,
            inserted_row_count=self.inserted_row_count + int(increments.sum()) - len(times),
            off_calendar_row_count=self.off_calendar_row_count + off_calendar_count,
            rewinds=self.rewinds + rewinds,
        )
        return time_index, increments

    def _reinfer_calendar(self, times: Times, stepping: TimeRequirements) -> tuple[TimeIndex, bool]:
        """Infer the calendar again with `times` included, and recount the earlier rows by it.

        Returns the new index, and whether the earlier rows now belong to different observations.
        """
        assert self.provisional_row_count is not None
        time_index = self._replace(provisional_row_count=self.provisional_row_count + len(times))
        previous_calendar = self.calendar
        if not self.provisional_row_count:
            return time_index._replace(
                calendar=infer_calendar(times, stepping.seasons), absent_period_count=0, irregular_step_count=0
            ), False
        last_local_time = (self.last_time or 0) + (self.offset or 0)
        is_regular = (
            previous_calendar
            and self.provisional_row_count >= MIN_INFERENCE_ROWS
            and not (previous_calendar.closed_slots or self.absent_period_count or self.irregular_step_count)
        )
        if (
            previous_calendar
            and is_regular
            and (np.diff(times.local, prepend=last_local_time) == previous_calendar.step).all()
        ):
            return time_index, False
        t, previous_times = self.timeline.get_last_rows(self.provisional_row_count)
        calendar = infer_calendar(Times.concatenate([previous_times, times]), stepping.seasons)
        time_index = time_index._replace(calendar=calendar, absent_period_count=0, irregular_step_count=0)
        increments = np.ones(len(t), np.int64)
        rewinds: tuple[Rewind, ...] = ()
        if calendar is not None:
            periods = count_periods_to(time_index, previous_times, is_first_batch=True)
            increments, rewinds = periods.map_to_steps(int(t[0]) - 1, stepping)
            off_calendar_count = int(periods.is_off_calendar.sum()) if stepping.seasons else 0
            time_index = time_index._replace(
                calendar_time=float(to_calendar_times(time_index, previous_times)[-1]),
                absent_period_count=periods.absent_count,
                irregular_step_count=int(periods.is_irregular.sum()) - off_calendar_count,
            )
        return time_index, rewinds != self.rewinds or not np.array_equal(increments[1:], np.diff(t))

    def append_untimed_rows(
        self, row_count: int, observation_count: int, retained_rows: int = MIN_RETAINED_ROWS
    ) -> TimeIndex:
        """Append `row_count` rows whose times are unknown, because none were passed and no calendar implies them."""
        if self.kind == "counts":
            return self
        segment = TimelineSegment(
            np.arange(1, row_count + 1) + observation_count, Times(np.full(row_count, np.nan), self.kind)
        )
        timeline = self.timeline.add_segment(segment, max(retained_rows, MIN_RETAINED_ROWS))
        return self._replace(timeline=timeline, provisional_row_count=self.provisional_row_count and 0)
