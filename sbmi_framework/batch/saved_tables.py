"""What a checkpoint's notes record about the tables that it was fitted to. The command and `fit_many` share it."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ..errors import InputError
from ..io.tables import TableOptions
from ..io.tables.coverage import Coverage
from ..io.tables.options import ResumeContext
from ..io.tables.period_totals import PeriodTotals
lazy from ..checkpoints.codec import parse_record, to_json


@attrs.frozen(kw_only=True)
class LastPeriod:
    """The totals of a series' last period, to which a resume may add rows."""

    number: float
    """The number of periods since 1970, which may be negative."""
    label: str
    is_pending: bool
    """Whether the period is incomplete, and therefore outside the fit."""
    sums: tuple[float, ...] = ()
    counts: tuple[float, ...] = ()
    """Empty, like `sums`, if the period has no rows."""
    first_time: float = 0.0
    last_time: float = 0.0

    def to_totals(self, column_count: int) -> PeriodTotals:
        if len(self.sums) not in (0, column_count) or len(self.counts) != len(self.sums):
            raise InputError("The table's columns and inputs differ from those of the checkpoint's last period.")
        number, line, first_time, last_time = (
            np.full(int(bool(self.sums)), value) for value in (int(self.number), 1, self.first_time, self.last_time)
        )
        sums, counts = (np.reshape(values, (-1, column_count)) for values in (self.sums, self.counts))
        return PeriodTotals(number, sums, counts, line, first_time, last_time)


@attrs.frozen(kw_only=True)
class AggregationState:
    """The note "aggregation" of one series."""

    period: str
    is_mean: bool
    coverage: Coverage = Coverage()
    has_offsets: bool = False
    observation_count: int = 0
    """That of the fit when the fields below were computed. They are stale if `Engine.update` has changed it."""
    last_period: LastPeriod | None = None
    row_counts: tuple[int, ...] = ()
    """The number of rows in each of the latest periods, up to and including `last_period`."""
    digests: tuple[str, ...] = ()
    """Of the series' rows in the latest tables."""

    @classmethod
    def from_notes(cls, notes: Mapping[str, Any]) -> Self | None:
        if not notes.get("aggregation"):
            return None
        try:
            return parse_record(notes["aggregation"], cls)
        except InputError as error:
            raise InputError(f"The checkpoint's notes on its aggregation are damaged: {error}.") from None

    def to_notes(self) -> dict[str, Any]:
        return {"aggregation": to_json(self)}


class SavedTables(NamedTuple):
    """The settings that the checkpoints of one run share. The defaults describe a new fit."""

    context: ResumeContext = ResumeContext()
    aggregation: tuple[str, str] | None = None
    """The argument, "sum_per" or "mean_per", and its value."""
    coverage: Coverage = Coverage()

    @classmethod
    def from_notes(cls, all_notes: Iterable[Mapping[str, Any]]) -> Self:
        """`all_notes` has the notes of each checkpoint, newest first. A damaged one fails only its own series."""
        columns: tuple[str, ...] = ()
        coverages: dict[Coverage, None] = {}
        aggregation, is_resumed = None, False
        for notes in all_notes:
            is_resumed = True
            if not columns and isinstance(notes.get("columns"), list):
                columns = tuple(map(str, notes["columns"]))
            try:
                state = AggregationState.from_notes(notes)
            except InputError:
                continue
            if state:
                aggregation = aggregation or ("mean_per" if state.is_mean else "sum_per", state.period)
                coverages[state.coverage] = None
            elif not aggregation and isinstance(flags := notes.get("command"), dict):
                aggregation = next(((name, flags[name]) for name in ("sum_per", "mean_per") if flags.get(name)), None)
        period = TableOptions(sum_per=aggregation and aggregation[1]).sum_per or ""
        coverage = functools.reduce(lambda left, right: left.merge(right, period), coverages, Coverage())
        return cls(
            ResumeContext(is_resumed=is_resumed, columns=columns, offsets=coverage.offsets), aggregation, coverage
        )

    def restore_options(self, options: TableOptions) -> TableOptions:
        """Return `options` with the saved settings. Raises `InputError` if they specify another aggregation."""
        options = attrs.evolve(options, resume_context=self.context)
        if self.aggregation is None:
            return options
        name, period = self.aggregation
        if options.aggregation_period and getattr(options, name) != period:
            raise InputError(f"The checkpoint's rows were aggregated with `{name}={period!r}`, which must stay.")
        return attrs.evolve(options, **{name: period})  # type: ignore[arg-type]
