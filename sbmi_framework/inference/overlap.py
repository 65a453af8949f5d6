"""Detecting rows that a fit has already processed, so that none is counted twice."""

import functools

import numpy as np

from ..errors import InputError
from ..models.update_arguments import Batch
from ..numerics import Array
from ..timeaxis.calendar import STEP_TOLERANCE
from ..timeaxis.stepping import TimeOrderError, describe_overlap
from ..timeaxis.times import Times
from ..timeaxis.zones import HOUR
from .fit import Fit

_MAX_REPORTED_REVISIONS = 10


class OverlapDetector:
    """Tracks the overlap of one update's data, which may span several batches. Old rows require `only_new`."""

    def __init__(self, fit: Fit, *, only_new: bool) -> None:
        self._fit = fit
        self._only_new = only_new
        self._has_ended = False
        self._remaining_tie_count: int | None = None
        """How many more rows at the last time are old, where times may repeat."""
        self._revision_descriptions: list[str] = []
        self.skipped_count = self._revised_count = self._unchecked_count = 0

    def count_old_rows(self, batch: Batch) -> int:
        """Return the number of leading rows of `batch` to skip."""
        if self._has_ended or not len(batch.rows):
            return 0
        fit = self._fit
        self._has_ended = True
        if self._only_new and (batch.times is None or (fit.observation_count and fit.time_index.last_time is None)):
            subject = "these rows have" if batch.times is None else "the rows processed so far had"
            raise InputError(
                f"`only_new=True` needs times to identify the new rows, and {subject} none. Pass only the new rows."
            )
        if batch.times is None or fit.time_index.last_time is None:
            return 0
        time_index, times = fit.time_index.reconcile_times(batch.times)
        assert time_index.last_time is not None
        if not self._only_new:
            self._reject_repeated_last_row(batch, times, time_index.last_time)
            return 0
        self._fit = fit.with_time(time_index, fit.early_rows)
        old_count = self._count_old_times(times.values, time_index.last_time)
        self._detect_revisions(times[:old_count], batch.rows[:old_count, -fit.config.equations.observation_size :])
        self.skipped_count += old_count
        self._has_ended = old_count < len(times)
        return old_count

    @property
    def revision_notes(self) -> tuple[str, ...]:
        """Notes on skipped rows whose values differ from the processed ones, or could not be compared."""
        notes = []
        if self._revised_count:
            examples = "; ".join(self._revision_descriptions)
            if self._revised_count > len(self._revision_descriptions):
                examples += "; ..."
            notes.append(
                f"{self._revised_count:,} earlier row(s) have been revised, and the fit keeps the old values: "
                f"{examples}. To use the revisions, fit the series from its start."
            )
        if self._unchecked_count:
            notes.append(
                f"{self._unchecked_count:,} earlier row(s) are no longer stored, so were not checked for revisions."
            )
        return tuple(notes)

    def _reject_repeated_last_row(self, batch: Batch, times: Times, last_time: float) -> None:
        """Reject a batch that starts with a copy of the last processed row.

        The time index rejects every other overlap, but accepts this one as a repeated time. A single row with an
        explicit time is accepted here too, since it may be a real repeat.
        """
        if (
            times.values[0] == last_time
            and (times.is_implicit or len(times) > 1)
            and len(stored_rows := self._get_stored_rows())
        ):
            observation_size = self._fit.config.equations.observation_size
            if np.array_equal(stored_rows[-1, -observation_size:], batch.rows[0, -observation_size:]):
                raise TimeOrderError(
                    0, self._fit.observation_count + 1, describe_overlap(times.format_label(0), times.format_label(0))
                )

    def _count_old_times(self, times: Array, last_time: float) -> int:
        if self._remaining_tie_count is None:
            self._remaining_tie_count = int(
                (self._fit.time_index.timeline.get_last_rows().times.values == last_time).sum()
            )
        tie_indices = np.flatnonzero(times == last_time)[: self._remaining_tie_count]
        old_count = int(tie_indices[-1]) + 1 if len(tie_indices) else 0
        self._remaining_tie_count -= len(tie_indices)
        if self._remaining_tie_count or not len(tie_indices):
            old_count += int(np.append(times[old_count:] <= last_time, False).argmin())
        # An old row can be later than the last time only in the hour that repeats when daylight saving ends.
        is_later = times[:old_count] > last_time + HOUR * (self._fit.time_index.kind == "dates")
        return int(is_later.argmax()) if is_later.any() else old_count

    def _get_stored_rows(self) -> Array:
        fit = self._fit.first_fit
        if fit.inference_state is None or fit.inference_state.history is None:
            return fit.buffered_rows
        return fit.inference_state.history.rows

    @functools.cached_property
    def _stored_observations(self) -> tuple[Array, Array, Array, bool]:
        """The stored times and values in time order, the times of dropped rows, and whether all rows are stored."""
        rows, time_index = self._get_stored_rows(), self._fit.time_index
        times = time_index.get_times_at(rows[:, 0].astype(np.int64)) if len(rows) else None
        stored_times = np.empty(0) if times is None else times.values
        order = np.argsort(stored_times, kind="stable")[: np.isfinite(stored_times).sum()]
        t, input_times = time_index.timeline.get_last_rows()
        dropped_times = input_times.values[1:][t[1:] == t[:-1]]
        values = rows[order, -self._fit.config.equations.observation_size :]
        return stored_times[order], values, dropped_times, len(order) == self._fit.observation_count

    @functools.cached_property
    def _first_recorded_time(self) -> float:
        return float(np.nanmin(self._fit.time_index.timeline.get_last_rows().times.values, initial=np.inf))

    def _detect_revisions(self, times: Times, values: Array) -> None:
        """Count and describe the skipped rows whose `values` differ from the stored ones."""
        if not len(times):
            return
        stored_times, stored_values, dropped_times, is_complete = self._stored_observations
        lookup_times, time_index = times.values, self._fit.time_index
        if time_index.calendar is not None and len(stored_times):
            # Times before the start of the timeline are reconstructed from the calendar, and may be slightly inexact.
            nearest_times = stored_times[
                np.minimum(
                    stored_times.searchsorted(lookup_times - STEP_TOLERANCE * time_index.calendar.step),
                    len(stored_times) - 1,
                )
            ]
            is_near = (nearest_times < self._first_recorded_time) & (
                np.abs(nearest_times - lookup_times) <= STEP_TOLERANCE * time_index.calendar.step
            )
            lookup_times = np.where(is_near, nearest_times, lookup_times)
        start, end = stored_times.searchsorted(lookup_times, "left"), stored_times.searchsorted(lookup_times, "right")
        is_resolved = np.isin(times.values, dropped_times)
        if not is_complete:
            is_unavailable = (start == end) & (start == 0)
            self._unchecked_count += int(is_unavailable.sum())
            is_resolved |= is_unavailable
        is_resolved[start == end] |= np.isnan(values[start == end]).all(axis=1)
        for tie in range(int((end - start).max())):
            row_indices = np.flatnonzero(start + tie < end)
            # The tolerance is for a series that has been through a text file.
            is_resolved[row_indices] |= np.isclose(
                values[row_indices], stored_values[start[row_indices] + tie], 1e-12, 0, equal_nan=True
            ).all(axis=1)
        revised_indices = np.flatnonzero(~is_resolved)
        for row_index in revised_indices[: _MAX_REPORTED_REVISIONS - len(self._revision_descriptions)].tolist():
            old_text = (
                _format_values(stored_values[start[row_index]]) if start[row_index] < end[row_index] else "absent"
            )
            self._revision_descriptions.append(
                f"{times.format_label(row_index)} was {old_text} and is {_format_values(values[row_index])}"
            )
        self._revised_count += len(revised_indices)


def _format_values(values: Array) -> str:
    return "missing" if np.isnan(values).all() else ", ".join(f"{value:.12g}" for value in values[:6])
