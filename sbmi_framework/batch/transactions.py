"""Aggregation of transactions by period for the command and `fit_many`."""

import contextlib
import datetime
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ..errors import InputError, SbmiError
from ..io.tables import TableChunk, TableOptions
from ..io.tables.aggregation import PeriodAggregator
from ..io.tables.coverage import Coverage, to_period_numbers, to_period_starts
from ..io.tables.options import ResumeContext
from ..io.tables.period_totals import AggregatedChunk, AggregatedTable, PeriodTotals
from ..io.tables.table_chunks import group_by_series
from ..timeaxis.times import Times
from ..timeaxis.zones import SECOND
from .series import Update, normalize_update


class Transactions(NamedTuple):
    """The rows of one series in one table, as totals by period."""

    table: AggregatedTable
    totals: PeriodTotals
    time_unit: str | None = None

    @classmethod
    def from_chunk(cls, chunk: TableChunk, time_unit: str | None = None) -> Self:
        assert isinstance(chunk, AggregatedChunk)
        return cls(chunk.table, chunk.totals, time_unit)

    @classmethod
    def from_chunks(
        cls, chunks: Mapping[Any, TableChunk | InputError], time_unit: str | None = None
    ) -> dict[Any, Self | InputError]:
        return {
            key: chunk if isinstance(chunk, InputError) else cls.from_chunk(chunk, time_unit)
            for key, chunk in chunks.items()
        }

    def with_coverage(self, coverage: Coverage) -> Self:
        """Return a copy whose table also has the `coverage` of earlier tables."""
        table = self.table
        return self._replace(table=attrs.evolve(table, coverage=table.coverage.merge(coverage, table.period)))

    def round_down_time(self, text: str) -> str:
        """Return the start of the period that contains the ISO date `text`. Any other text is returned unchanged."""
        table, time = self.table, None
        for candidate in (f"{text}-01", text):
            with contextlib.suppress(ValueError):
                time = datetime.datetime.fromisoformat(candidate) if "-" in text else None
        if time is None:
            return text
        if (
            time.tzinfo
            and (offsets := table.coverage.offsets.predict_offsets(np.array([time.timestamp()]))) is not None
        ):
            time = time.astimezone(datetime.timezone(datetime.timedelta(seconds=offsets[0])))
        number = to_period_numbers(np.array([time.replace(tzinfo=None)], "datetime64[us]"), table.period)
        start: datetime.datetime = to_period_starts(number, table.period)[0].item()
        return start.replace(tzinfo=time.tzinfo if table.has_offsets else None).isoformat()


class Aggregation(NamedTuple):
    """The value of `sum_per` or `mean_per`."""

    period: str
    is_mean: bool

    @classmethod
    def from_options(cls, options: TableOptions) -> Aggregation | None:
        period = options.aggregation_period
        return None if period is None else cls(period, options.mean_per is not None)

    def format_location(self, times: Times, row: int) -> str:
        """Return the location of an aggregated observation for an error message, as it has no single source row."""
        return f"The {'mean' if self.is_mean else 'sum'} of the {self.period} {times.format_label(row)}"

    def aggregate_series(
        self, series: Mapping[Hashable, Any], context: ResumeContext, add_note: Callable[[str], None]
    ) -> dict[Hashable, Any]:
        """Return the `Transactions` or the error of each series."""
        keys = list(series)
        outcomes: dict[Hashable, Any] = dict.fromkeys(keys)
        time_zones = {}

        def iterate_chunks() -> Iterator[TableChunk]:
            for index, key in enumerate(keys):
                try:
                    chunk = _to_chunk(normalize_update(series[key]), index)
                except SbmiError as error:
                    outcomes[key] = error
                else:
                    is_utc = chunk.offsets is not None and not chunk.offsets.any()
                    time_zones[index] = (is_utc and context.offsets.zone) or chunk.time_zone
                    yield chunk

        aggregator = PeriodAggregator(
            self.period, is_mean=self.is_mean, time_unit="days", add_note=add_note, context=context
        )
        for index, chunk in group_by_series(aggregator.aggregate_chunks(iterate_chunks())).items():
            assert isinstance(chunk, AggregatedChunk)
            template = attrs.evolve(chunk.table.template, time_zone=time_zones[index])
            outcomes[keys[index]] = Transactions(attrs.evolve(chunk.table, template=template), chunk.totals)
        return outcomes


def extend_to_saved_series(
    series: Mapping[Any, Any], checkpoints: Mapping[Hashable, Any], saved_coverage: Coverage
) -> dict[Any, Any]:
    """Add the earlier tables' coverage to each series, and empty `Transactions` for each saved series without rows."""
    extended = {
        key: entry.with_coverage(saved_coverage) if isinstance(entry, Transactions) else entry
        for key, entry in series.items()
    }
    if template := next((entry for entry in extended.values() if isinstance(entry, Transactions)), None):
        empty = template._replace(totals=template.totals.select(slice(0)))
        extended |= {key: empty for key in checkpoints if key not in extended}
    return extended


def _to_chunk(update: Update, series_index: int) -> TableChunk:
    times, row_count = update["time"], len(np.atleast_1d(update["data"]))
    if times is None or not row_count or len(times) != row_count or np.isnan(times.values).any():
        raise InputError("To be aggregated by period, a series needs rows, and a date for each.")
    inputs = dict(update["inputs"] or {})
    for name, values in inputs.items():
        if np.shape(values) not in ((), (row_count,)):
            raise InputError(f"The input {name!r} needs one number, or one for each of the {row_count} rows.")
    timestamp_type = "datetime64[us]" if times.kind == "dates" else "timedelta64[us]"
    return TableChunk(
        values=np.reshape(update["data"], (row_count, -1)),
        inputs={name: np.broadcast_to(values, row_count) for name, values in inputs.items()},
        lines=np.arange(1, row_count + 1),
        times=times.values,
        groups=[series_index] * row_count,
        stamps=None if times.kind == "numbers" else times.as_numpy().astype(timestamp_type),
        offsets=None if times.offsets is None else times.offsets / SECOND,
        time_zone=times.zone,
    )
