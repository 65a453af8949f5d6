"""The totals of one series by period, and their conversion to one row per period."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..time_units import convert_to_unit
from .cell_chunks import BoolArray, FloatArray, IntArray
from .coverage import Coverage, format_periods, to_period_starts
from .table_chunks import TableChunk

# These inputs are the denominators of the observation, so they are summed with it.
SUMMED_INPUTS = ("trials", "exposure")


def _format_offset(seconds: float) -> str:
    return f"{'-' if seconds < 0 else '+'}{abs(seconds) // 3600:02.0f}:{abs(seconds) // 60 % 60:02.0f}"


def to_timedelta(seconds: Any) -> Any:
    return np.asarray(seconds).round().astype("timedelta64[s]")


def _fill_forward(values: NDArray[Any], is_valid: BoolArray) -> NDArray[Any]:
    return values[np.maximum.accumulate(np.where(is_valid, np.arange(len(values)), 0))]


class PeriodTotals(NamedTuple):
    """One accumulator per id. The columns of `sums` and `counts` are the observations, the inputs and the UTC offset.

    For a single series, the ids are period numbers. The times are local microseconds since 1970.
    """

    ids: IntArray
    sums: FloatArray
    counts: FloatArray
    last_lines: IntArray
    first_times: FloatArray
    last_times: FloatArray

    @classmethod
    def concatenate(cls, parts: list[PeriodTotals]) -> PeriodTotals:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def row_counts(self) -> FloatArray:
        return self.counts[:, -1]

    def select(self, rows: Any) -> PeriodTotals:
        return PeriodTotals(*(field[rows] for field in self))

    def merge_duplicates(self) -> PeriodTotals:
        """Return one accumulator per id, sorted. Unlike a threaded group-by, this adds in a reproducible order."""
        if not len(self.ids):
            return self
        min_id, max_id = self.ids.min(), self.ids.max()
        if max_id - min_id < len(self.ids):  # dense ids need no sorting
            ids, indices = np.arange(min_id, max_id + 1), self.ids - min_id
        else:
            ids, indices = np.unique(self.ids, return_inverse=True)

        def reduce_by_id(operation: np.ufunc, values: NDArray[Any], initial: float) -> NDArray[Any]:
            result = np.full(len(ids), initial, values.dtype)
            operation.at(result, indices, values)
            return result

        sums, counts = (np.column_stack([reduce_by_id(np.add, column, 0) for column in table.T]) for table in self[1:3])
        last_lines = reduce_by_id(np.maximum, self.last_lines, 0)
        first_times = reduce_by_id(np.minimum, self.first_times, np.inf)
        last_times = reduce_by_id(np.maximum, self.last_times, -np.inf)
        return PeriodTotals(ids, sums, counts, last_lines, first_times, last_times).select(last_times > -np.inf)


@attrs.frozen(eq=False, kw_only=True)
class AggregatedTable:
    """What the series of an aggregated table share."""

    period: str
    is_mean: bool
    template: TableChunk
    """A chunk without rows, with the table's columns and kind of times."""
    time_unit: str
    subhour_offset: float | None
    """Of hourly periods with UTC offsets, such as 1800 for +05:30."""
    first_period: int
    coverage: Coverage
    digest: bytes
    """Identifies the totals of all series."""

    @property
    def averaged_inputs(self) -> list[str]:
        return [name for name in self.template.inputs if self.is_mean or name not in SUMMED_INPUTS]

    def format_period(self, number: int) -> str:
        offset = (self.coverage.offsets.samples[-1].offset - (self.subhour_offset or 0)) if self.has_offsets else 0
        return format_periods(to_period_starts(np.array([number]), self.period) + to_timedelta(offset), self.period)[0]

    @property
    def has_offsets(self) -> bool:
        """Whether the periods have UTC offsets. Only hours do."""
        return self.subhour_offset is not None

    def build_chunk(self, totals: PeriodTotals, first: int, last: int) -> TableChunk:
        """Return one row for each period from `first` to `last`. A period without rows has the line number 0."""
        totals = totals.select((totals.ids >= first) & (totals.ids <= last))
        numbers, positions, template = np.arange(first, last + 1), totals.ids - first, self.template
        stamps, offsets = to_period_starts(numbers, self.period), None
        if self.subhour_offset is None:
            labels = format_periods(stamps, self.period)
        else:
            stamps = stamps - to_timedelta(self.subhour_offset)
            offsets = self._fill_offsets(stamps.astype(float) / 1e6, positions, totals, self.subhour_offset)
            labels = format_periods(stamps + to_timedelta(offsets), "hour")
            labels = [label + _format_offset(offset) for label, offset in zip(labels, offsets, strict=True)]
        width, averaged_inputs = template.values.shape[1], self.averaged_inputs
        is_summed = [not self.is_mean] * width + [name not in averaged_inputs for name in template.inputs] + [False]
        table = np.tile(np.where(is_summed, 0, np.nan), (len(numbers), 1))
        divisors = np.where(is_summed, 1, np.maximum(totals.counts, 1))
        table[positions] = np.where(totals.counts > 0, totals.sums / divisors, np.nan)
        lines = np.zeros(len(numbers), np.int64)
        lines[positions] = totals.last_lines
        has_dates = template.stamps is not None
        return TableChunk(
            values=table[:, :width],
            inputs=dict(zip(template.inputs, table[:, width:-1].T, strict=True)),
            lines=lines,
            time_labels=labels,
            times=convert_to_unit(stamps, self.time_unit) if has_dates else numbers.astype(float) + 1970,
            stamps=stamps if has_dates else None,
            offsets=offsets,
            time_zone=template.time_zone if self.has_offsets else None,
            bytes_read=template.bytes_read,
            bytes_total=template.bytes_total,
        )

    def _fill_offsets(
        self, instants: FloatArray, positions: IntArray, totals: PeriodTotals, subhour_offset: float
    ) -> FloatArray:
        """Return each hour's offset. Among hours without rows, the zone's rules locate a transition."""
        row_offsets = ((totals.sums[:, -1] / totals.row_counts - subhour_offset) / 3600).round() * 3600 + subhour_offset
        offsets = self.coverage.offsets.predict_offsets(instants)
        if offsets is not None and (offsets[positions] == row_offsets).all():
            return offsets
        offsets = np.full(len(instants), np.nan)
        offsets[:1] = row_offsets[0] if len(positions) else self.coverage.offsets.samples[-1].offset
        offsets[positions] = row_offsets
        return _fill_forward(offsets, np.isfinite(offsets))

    def fill_empty_periods(self, chunk: TableChunk) -> TableChunk:
        """Give each period without rows the previous line number. Raise `InputError` if its inputs are unknown."""
        if self.averaged_inputs and not self.is_mean and not chunk.lines.all():
            raise InputError(
                f"{(chunk.time_labels or [])[int(chunk.lines.argmin())]} has no row, so its sum is 0 but its input "
                f"{self.averaged_inputs[0]!r} is unknown. Add a row of 0 with the inputs for each such {self.period}, "
                "or use a longer period."
            )
        return attrs.evolve(chunk, lines=_fill_forward(chunk.lines, chunk.lines > 0))


@attrs.frozen(eq=False, kw_only=True)
class AggregatedChunk(TableChunk):
    """The periods of one series, with the totals from which they were computed."""

    table: AggregatedTable
    totals: PeriodTotals
