"""The worker's side of a batch: fitting one series, in this process or another."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import attrs

from ..analysis.table import Table
from ..api.engine import Engine, load
from ..api.internal import get_fit, get_revision_warnings
from ..contracts import Average, Model
from ..errors import InferenceError, InputError, MissingComponentError, RowError, SbmiError, suppress_warnings
from ..inference.options import COMPONENTS, as_prior, build_components
from ..io.tables import TableChunk
from ..models.average import ExplicitAverage
from ..models.series import bind_series
from ..posterior.base import LEVELS
from ..registry.models import list_member_models
from ..registry.models import model as find_model
from .checkpoint_bytes import SavedSeries, create_temporary_file, save_to_bytes, save_with_previous
from .continuation import REPEATED_TABLE_NOTE, describe_pending_period, plan_continuation, split_last_period
from .result_serialization import serialize_result
from .saved_tables import AggregationState
from .series import Update, attach_column_names, restore_time_zone, to_update
from .transactions import Aggregation, Transactions

NO_COMPLETE_PERIOD_MESSAGE = "The series has no complete period yet, so it has no forecast or smoothed states."

TableOutput = Table | SbmiError | None
"""A table, the error that prevented it, or None if it was not requested."""


@attrs.frozen(eq=False, kw_only=True)
class FitSpec:
    """The model, options and requested outputs that all series of a batch share."""

    model: Model | Average | None
    priors: Mapping[str, Any]
    options: Mapping[str, Any]
    """Keyword arguments of `Engine`."""
    can_start_series: bool = True
    """Whether the fields above suffice to start a series that has no checkpoint."""
    columns: tuple[str, ...] = ()
    """The names of the observed columns, for data that have none."""
    only_new: bool = False
    aggregation: Aggregation | None = None
    """Set if the updates are per-period aggregates of a transaction table."""
    forecast: int | None = None
    """The number of steps to forecast."""
    levels: Sequence[float] = LEVELS
    cumulative: bool = False
    smoothed: bool = False
    integrated: bool = True
    should_save: bool = False

    @classmethod
    def from_arguments(
        cls, model: Any, priors: Mapping[str, Any] | None, options: Mapping[str, Any], **fields: Any
    ) -> Self:
        """Resolve all component names now, because a worker does not know what this process has registered."""
        model = None if model is None else find_model(model)
        if not isinstance(priors or {}, Mapping):
            raise InputError("`priors` must be a dict such as {'obs_var': 'inverse_gamma(0.1, 1)'}.")
        resolved_priors = dict(priors or {})
        for name, prior in resolved_priors.items():
            # The priors of a vector parameter may be a list, which is left for the engine to resolve.
            with contextlib.suppress(InputError):
                resolved_priors[name] = as_prior(name, prior)
        spec = cls(
            model=model, priors=resolved_priors, options=build_components(options), can_start_series=model is not None
        )
        return attrs.evolve(spec, **fields)

    @property
    def shared_objects(self) -> list[object]:
        """The caller's model, priors and components. A result refers to these, not to a worker's copies."""
        members = list_member_models(self.model) if isinstance(self.model, ExplicitAverage) else ()
        candidates = [self.model, *members, *self.priors.values(), *map(self.options.get, COMPONENTS)]
        return [candidate for candidate in candidates if candidate is not None]

    def create_engine(self, checkpoint: str | Path | None, threads: int | None, dask: Any = None) -> Engine:
        """Return an engine loaded from the path `checkpoint`, or a new one if that is None."""
        if checkpoint is not None:
            overrides = {name: self.options.get(name) for name in (*COMPONENTS, "accuracy")}
            return load(checkpoint, self.model, self.priors, threads=threads, dask=dask, **overrides)
        if self.model is None or not self.can_start_series:
            raise InputError("The directory has no checkpoint of this series, and no model is specified to start it.")
        return Engine(bind_series(self.model, self.columns), self.priors, threads=threads, dask=dask, **self.options)

    def check(self) -> None:
        if self.can_start_series:
            self.create_engine(None, 1)

    def run(self, task: Task, threads: int | None) -> Outcome:
        return _fit_series(self, task, threads)

    def compute_tables(
        self,
        engine: Engine,
        future: Mapping[str, Any] | SbmiError,
        capture_table_error: Callable[[Callable[[], Table]], TableOutput],
    ) -> tuple[TableOutput, TableOutput]:
        """Return `(forecast, smoothed)`. `capture_table_error` decides which errors are returned instead of raised."""
        forecast: TableOutput = None
        if steps := self.forecast:
            if isinstance(future, SbmiError):
                forecast = future
            else:
                forecast = capture_table_error(
                    lambda: engine.forecast(steps, levels=self.levels, cumulative=self.cumulative, **future)
                )
        smoothed = capture_table_error(lambda: engine.smoothed(integrated=self.integrated)) if self.smoothed else None
        return forecast, smoothed


class Task(NamedTuple):
    """The inputs of one series."""

    update: Update | Transactions | None
    """The arguments of `Engine.update` or the totals by period, if there are new data."""
    future: Mapping[str, Any] | SbmiError
    """The `inputs` and `time` of `Engine.forecast`."""
    checkpoint: bytes = b""
    """The file's content, since a worker may not have access to the caller's file system."""
    checkpoint_path: str = ""
    """For messages. Empty for a new series."""


class Outcome(NamedTuple):
    """The outputs of one series. The failure of one output does not discard the others."""

    result: bytes | SbmiError
    forecast: TableOutput = None
    smoothed: TableOutput = None
    checkpoint: bytes | SbmiError | None = None
    processed_rows: range = range(0)
    """The 0-based indices, among all input rows of the series, of those that this task processed."""
    has_revisions: bool = False
    notes: tuple[str, ...] = ()
    """On aggregation: a pending period, or a repeated table."""
    has_empty_start: bool = False
    """As in `Continuation`."""


def _fit_series(spec: FitSpec, task: Task, threads: int | None) -> Outcome:
    with suppress_warnings():
        updated = capture_error(lambda: _update_series(spec, task, threads))
        if isinstance(updated, SbmiError):
            return Outcome(updated)
        engine, outcome = updated
        result = capture_error(lambda: serialize_result(engine.result(), spec.shared_objects))
    tables: tuple[TableOutput, TableOutput] = (None, None)
    if spec.aggregation and not engine.observations:
        tables = (InputError(NO_COMPLETE_PERIOD_MESSAGE), InputError(NO_COMPLETE_PERIOD_MESSAGE))
    elif not isinstance(result, SbmiError):
        tables = spec.compute_tables(engine, task.future, capture_error)
    return outcome._replace(result=result, forecast=tables[0], smoothed=tables[1])


def _update_series(spec: FitSpec, task: Task, threads: int | None) -> tuple[Engine, Outcome]:
    """Return the updated engine, and an outcome that still lacks the result and the tables."""
    engine = _load_or_create_engine(spec, task, threads)
    if spec.aggregation:
        return _update_with_transactions(engine, spec, task, threads)
    start, checkpoint = _count_input_rows(engine), None
    if isinstance(task.update, dict):
        engine.update(**restore_time_zone(task.update, get_fit(engine)), only_new=spec.only_new)
        checkpoint = capture_error(lambda: save_to_bytes(engine)) if spec.should_save else None
    return engine, Outcome(
        b"",
        checkpoint=checkpoint,
        processed_rows=range(start, _count_input_rows(engine)),
        has_revisions=bool(get_revision_warnings(engine)),
    )


def _update_with_transactions(engine: Engine, spec: FitSpec, task: Task, threads: int | None) -> tuple[Engine, Outcome]:
    saved, transactions, continuation = SavedSeries(), task.update, None
    if task.checkpoint_path:
        with create_temporary_file(task.checkpoint) as path:
            saved = SavedSeries.from_path(path)
    state = AggregationState.from_notes(saved.notes)
    if isinstance(transactions, Transactions):
        continuation = plan_continuation(
            get_fit(engine), state, transactions, only_new=spec.only_new, can_rewind=bool(saved.previous)
        )
    if continuation is None or not isinstance(transactions, Transactions):
        is_repeated = isinstance(transactions, Transactions) and len(transactions.totals.ids) > 0
        notes = describe_pending_period(state, engine.observations)
        return engine, Outcome(b"", notes=(REPEATED_TABLE_NOTE, *notes) if is_repeated else tuple(notes))
    if continuation.rewinds:
        engine = _load_or_create_engine(spec, task._replace(checkpoint=saved.previous), threads)
    start, previous = _count_input_rows(engine), b""
    earlier_periods, last_period = split_last_period(continuation)
    _process_periods(engine, earlier_periods, transactions.time_unit, spec)
    if last_period is not None:
        previous = save_to_bytes(engine) if spec.should_save else b""
        # Passing the earlier periods again keeps the notes on their revisions.
        has_revisions = bool(get_revision_warnings(engine))
        _process_periods(engine, continuation.periods if has_revisions else last_period, transactions.time_unit, spec)
    new_state = attrs.evolve(continuation.state, observation_count=engine.observations)

    def serialize_checkpoint() -> bytes:
        with create_temporary_file() as path:
            save_with_previous(engine, path, {**saved.notes, **new_state.to_notes()}, previous)
            return path.read_bytes()

    return engine, Outcome(
        b"",
        checkpoint=capture_error(serialize_checkpoint) if spec.should_save else None,
        processed_rows=range(start, _count_input_rows(engine)),
        has_revisions=bool(get_revision_warnings(engine)),
        notes=tuple(describe_pending_period(new_state, engine.observations)),
        has_empty_start=continuation.has_empty_start,
    )


def _process_periods(engine: Engine, periods: TableChunk, time_unit: str | None, spec: FitSpec) -> None:
    assert spec.aggregation is not None
    if not len(periods.lines):
        return
    update = attach_column_names(to_update(periods, time_unit), None, spec.columns)
    try:
        engine.update(**update, only_new=spec.only_new)
    except RowError as error:
        raise InputError(f"{spec.aggregation.format_location(update['time'], error.index)}: {error.reason}") from None


def _count_input_rows(engine: Engine) -> int:
    return get_fit(engine).time_index.count_input_rows(engine.observations)


def _load_or_create_engine(spec: FitSpec, task: Task, threads: int | None) -> Engine:
    if not task.checkpoint_path:
        return spec.create_engine(None, threads)
    with create_temporary_file(task.checkpoint) as path:
        try:
            return spec.create_engine(path, threads)
        except InputError as error:
            message = str(error).replace(str(path), task.checkpoint_path)
            if isinstance(error, MissingComponentError):
                raise MissingComponentError(message, error.kind) from None
            raise InputError(message) from None


def capture_error[Value](function: Callable[[], Value]) -> Value | SbmiError:
    """Return the result of `function`, or its exception as a value."""
    try:
        return function()
    except Exception as error:
        return to_series_error(error)


def to_series_error(error: Exception) -> SbmiError:
    """Return `error` as an `SbmiError` without a traceback, whose frames would keep the series' arrays alive."""
    if not isinstance(error, SbmiError):
        return InferenceError(f"{type(error).__name__}: {error}. Fit this series alone to see the traceback.")
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
