"""The streaming runner's handling of a transaction table, whose last period stays open for a later resume."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from ...api.engine import Engine
from ...api.internal import get_fit
from ...batch.checkpoint_bytes import SavedSeries, create_temporary_file, save_to_bytes, save_with_previous
from ...batch.continuation import (
    REPEATED_TABLE_NOTE,
    Continuation,
    describe_pending_period,
    plan_continuation,
    split_last_period,
)
from ...batch.saved_tables import AggregationState
from ...batch.transactions import Transactions
from ...io.tables import TableChunk
from ..plan import EMPTY_PERIODS_NOTE, RunPlan


class AggregatedSeries:
    """The aggregation state of one series, and the checkpoint before its last period."""

    def __init__(self, plan: RunPlan, checkpoint_path: str | None) -> None:
        self._plan = plan
        self._saved = SavedSeries() if checkpoint_path is None else SavedSeries.from_path(checkpoint_path)
        self._state = AggregationState.from_notes(self._saved.notes)
        self._previous, self._file_version = self._saved.previous, self._saved.file_version

    def plan_update(self, engine: Engine, chunk: TableChunk) -> Continuation | None:
        """Return None if the checkpoint already holds the rows of `chunk`."""
        request = self._plan.request
        continuation = plan_continuation(
            get_fit(engine),
            self._state,
            Transactions.from_chunk(chunk, request.time_unit),
            only_new=request.only_new,
            can_rewind=bool(self._previous),
        )
        if continuation is None:
            self._plan.add_notes(REPEATED_TABLE_NOTE)
        elif continuation.has_empty_start:
            self._plan.add_notes(EMPTY_PERIODS_NOTE)
        return continuation

    def load_previous_engine(self) -> Engine:
        with create_temporary_file(self._previous) as path:
            return self._plan.recipe.create_engine(path, self._plan.threads, self._plan.dask)

    def iter_periods(self, engine: Engine, continuation: Continuation) -> Iterator[TableChunk]:
        """Yield the periods. The caller updates `engine` with each chunk before it requests the next."""
        # A checkpoint that is saved in between has no open period.
        self._state = attrs.evolve(continuation.state, last_period=None, row_counts=(), digests=())
        self._previous = b""
        earlier_periods, last_period = split_last_period(continuation)
        yield earlier_periods
        if last_period is not None:
            previous = save_to_bytes(engine) if self._plan.output.save else b""
            yield last_period
            self._previous = previous
        self._state = attrs.evolve(continuation.state, observation_count=engine.observations)

    def get_notes(self, engine: Engine) -> Iterable[str]:
        return describe_pending_period(self._state, engine.observations)

    def save_checkpoint(self, engine: Engine, path: str, notes: Mapping[str, Any]) -> None:
        all_notes = {**self._saved.notes, **notes, **(self._state.to_notes() if self._state else {})}
        self._file_version = save_with_previous(engine, path, all_notes, self._previous, self._file_version)
