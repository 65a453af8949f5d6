"""Sums and means of unordered rows by calendar period. Memory grows with the periods, not with the rows."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count

import attrs
import numpy as np

from ...errors import InputError
from ..time_units import DAY, Timestamps
from . import limits
from .cell_chunks import AddNote, IntArray, SeriesKey
from .coverage import Coverage, format_periods, format_timestamp, to_period_numbers, to_period_starts
from .options import ResumeContext
from .period_totals import AggregatedChunk, AggregatedTable, PeriodTotals, to_timedelta
from .table_chunks import TableChunk, select_rows
from .utc_offsets import OffsetHistory

# An accumulator's id is series index * _SERIES_STRIDE + period number + _PERIOD_BIAS.
_SERIES_STRIDE, _PERIOD_BIAS = 2**32, 2**31
_MIN_MERGE_SIZE = 2**16


class PeriodAggregator:
    """Consumes chunks in any order, and then yields one chunk per series with one row per period.

    A series starts at its first row. A sum continues to the last period of the table, since no rows mean a sum of 0.
    Days and longer periods follow local time. Hours follow elapsed time across daylight saving transitions.

    With a `context`, the caller merges each chunk's totals with saved ones, and decides whether to use the last period.
    """

    def __init__(
        self, period: str, *, is_mean: bool, time_unit: str, add_note: AddNote, context: ResumeContext | None = None
    ) -> None:
        self._context = context
        self._period, self._is_mean, self._time_unit, self._add_note = period, is_mean, time_unit, add_note
        self._argument = f"`{'mean' if is_mean else 'sum'}_per={period!r}`"
        self._series_indices: dict[SeriesKey | None, int] = defaultdict(count().__next__)
        self._accumulators: list[PeriodTotals] = []
        self._unmerged_count = 0
        self._min_time, self._max_time = math.inf, -math.inf  # in local microseconds
        self._has_weekday = np.zeros(7, bool)
        self._offsets = OffsetHistory()
        self._subhour_offset: float | None = None  # of hourly periods with UTC offsets, such as 1800 for +05:30

    def aggregate_chunks(self, chunks: Iterable[TableChunk]) -> Iterator[TableChunk]:
        """Yield an empty chunk per input chunk, to report progress and failures, and then the results."""
        template: TableChunk | None = None
        failed_keys: set[SeriesKey] = set()
        for chunk in chunks:
            failed_keys.update(chunk.failures)
            if len(chunk.lines):
                if template and (list(template.inputs), template.values.shape[1]) != (
                    list(chunk.inputs),
                    chunk.values.shape[1],
                ):
                    raise InputError(f"With {self._argument}, all series must have the same columns and inputs.")
                chunk = self._restore_zone(chunk)
                template = select_rows(chunk, [], failures={})
                self._accumulate_chunk(chunk)
            yield select_rows(chunk, [])
        if template:
            yield from self._build_results(template, failed_keys)

    def _restore_zone(self, chunk: TableChunk) -> TableChunk:
        """Convert times in UTC to the zone of the earlier tables, and record the offsets."""
        if chunk.offsets is None or chunk.stamps is None:
            return chunk
        instants, offsets, zone = (
            chunk.stamps.astype("datetime64[us]").astype(float) / 1e6,
            chunk.offsets,
            chunk.time_zone,
        )
        saved = self._context.offsets if self._context else OffsetHistory()
        if (restored := saved.restore_offsets(instants, offsets)) is not offsets:
            offsets, zone = restored, saved.zone
        self._offsets = self._offsets.merge(OffsetHistory.from_times(instants, offsets, zone))
        return attrs.evolve(chunk, offsets=offsets, time_zone=zone)

    def _accumulate_chunk(self, chunk: TableChunk) -> None:
        timestamps = self._get_local_timestamps(chunk)
        microseconds = timestamps.view(np.int64)
        self._min_time = min(self._min_time, int(microseconds.min()))
        self._max_time = max(self._max_time, int(microseconds.max()))
        if not self._has_weekday.all():
            self._has_weekday[(microseconds // DAY + 3) % 7] = True  # 1970-01-01 was a Thursday
        series_indices = np.fromiter(map(self._series_indices.__getitem__, chunk.groups or [None]), np.int64)
        ids = series_indices * _SERIES_STRIDE + to_period_numbers(timestamps, self._period) + _PERIOD_BIAS
        offsets = np.zeros(len(ids)) if chunk.offsets is None else chunk.offsets
        values = np.vstack([chunk.values.T, *chunk.inputs.values(), offsets]).T
        is_valid = ~np.isnan(values)
        times = microseconds.astype(float)
        rows = PeriodTotals(ids, np.where(is_valid, values, 0), is_valid.astype(float), chunk.lines, times, times)
        self._accumulators.append(rows.merge_duplicates())
        self._unmerged_count += len(self._accumulators[-1].ids)
        if self._unmerged_count > max(_MIN_MERGE_SIZE, len(self._accumulators[0].ids)):
            self._merge_accumulators()

    def _get_local_timestamps(self, chunk: TableChunk) -> Timestamps:
        years = chunk.times if chunk.stamps is None and self._period == "year" else None
        if years is not None and ((years % 1 == 0) & (years > 0) & (years < 10_000)).all():
            return to_period_starts(years.astype(np.int64) - 1970, "year")
        if chunk.stamps is None or chunk.stamps.dtype.kind != "M":
            raise InputError(f"{self._argument} needs dates as times, not numbers or durations.")
        if chunk.offsets is None:
            return chunk.stamps
        if self._period != "hour":
            self._add_note(f"Each row was assigned to the {self._period} of its local time, whatever its UTC offset.")
            return np.asarray(chunk.stamps + to_timedelta(chunk.offsets))
        if self._subhour_offset is None:
            self._subhour_offset = chunk.offsets[0] % 3600
        return np.asarray(chunk.stamps + to_timedelta(self._subhour_offset))

    def _merge_accumulators(self) -> PeriodTotals:
        combined = PeriodTotals.concatenate(self._accumulators)
        self._accumulators, self._unmerged_count = [], 0
        self._accumulators.append(combined.merge_duplicates())
        self._check_size(len(self._accumulators[0].ids))
        return self._accumulators[0]

    def _get_period_range(self) -> IntArray:
        return to_period_numbers(np.array([self._min_time, self._max_time], "datetime64[us]"), self._period)

    def _check_size(self, accumulator_count: int) -> None:
        period_range = self._get_period_range()
        if accumulator_count > limits.MAX_ACCUMULATORS or np.ptp(period_range) >= limits.MAX_PERIODS:
            first, last = format_periods(to_period_starts(period_range, self._period), self._period)
            raise InputError(
                f"{self._argument} exceeds the limit of {limits.MAX_PERIODS:,} periods, or {limits.MAX_ACCUMULATORS:,} "
                f"over all series, from {first} to {last}. Check these dates, or use a longer period."
            )

    def _build_results(self, template: TableChunk, failed_keys: set[SeriesKey]) -> Iterator[TableChunk]:
        totals = self._merge_accumulators()
        bounds = totals.ids.searchsorted(np.arange(len(self._series_indices) + 1) * _SERIES_STRIDE)
        totals = totals._replace(ids=totals.ids % _SERIES_STRIDE - _PERIOD_BIAS)
        firsts = totals.ids[bounds[:-1]]
        lasts = totals.ids[bounds[1:] - 1] if self._is_mean else np.full(len(firsts), totals.ids.max())
        self._check_size(period_count := int((lasts - firsts + 1).sum()))
        weekdays = tuple(np.flatnonzero(self._has_weekday).tolist())
        coverage = Coverage(tuple(np.unique(totals.last_times).tolist()), weekdays, self._offsets)
        table = AggregatedTable(
            period=self._period,
            is_mean=self._is_mean,
            template=template,
            time_unit=self._time_unit,
            subhour_offset=self._subhour_offset,
            first_period=int(firsts.min()),
            coverage=coverage.merge(Coverage(), self._period),
            digest=hashlib.sha256(np.sort(totals.last_times).tobytes() + np.sort(totals.sums, None).tobytes()).digest(),
        )
        self._note_missing_data(table, totals, period_count)
        self._note_incomplete_periods(table)
        for key, index in self._series_indices.items():
            if key not in failed_keys:
                series_totals = totals.select(slice(bounds[index], bounds[index + 1]))
                yield self._build_series(table, key, series_totals, int(lasts[index]))

    def _build_series(
        self, table: AggregatedTable, key: SeriesKey | None, totals: PeriodTotals, last: int
    ) -> TableChunk:
        chunk = table.build_chunk(totals, int(totals.ids[0]), last)
        try:
            chunk = chunk if self._context else table.fill_empty_periods(chunk)
        except InputError as error:
            if key is None:
                raise
            return select_rows(chunk, slice(0), failures={key: error})
        chunk = attrs.evolve(chunk, groups=None if key is None else [key] * len(chunk.lines))
        return AggregatedChunk(**attrs.asdict(chunk, recurse=False), table=table, totals=totals)

    def _note_missing_data(self, table: AggregatedTable, totals: PeriodTotals, period_count: int) -> None:
        period = self._period
        if table.averaged_inputs:
            self._add_note(f"Each {period}'s {', '.join(table.averaged_inputs)} is the mean over its rows.")
        if empty_count := period_count - len(totals.ids):
            fill_value = "missing" if self._is_mean else 0
            note = f"{empty_count:,} of the {period_count:,} {period}s had no row, and count as {fill_value}."
            steps = np.diff(used := np.unique(totals.ids))
            if steps.max(initial=0) > 2:
                before, after = used[steps.argmax() :][:2]
                note += (
                    f" The longest run is from {table.format_period(before + 1)} to {table.format_period(after - 1)}."
                )
            self._add_note(note)
        value_counts = totals.counts[:, : table.template.values.shape[1]].min(axis=1)
        if skipped_count := int((totals.row_counts - value_counts).sum()):
            self._add_note(
                f"{skipped_count:,} row(s) had no value and were skipped. A {period} without others is missing."
            )

    def _note_incomplete_periods(self, table: AggregatedTable) -> None:
        period, context, (first, last) = self._period, self._context, self._get_period_range().tolist()
        start = int(to_period_starts(np.array([first]), period).view(np.int64)[0])
        if self._min_time - start >= DAY and not (context and context.is_resumed):
            label, first_time = table.format_period(first), format_timestamp(self._min_time)
            self._add_note(f"The first {period}, {label}, may be incomplete: its rows begin on {first_time}.")
        if context is None and table.coverage.is_incomplete(period):
            self._add_note(f"The last {period}, {table.format_period(last)}, is incomplete.")
