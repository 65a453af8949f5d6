"""The steps before fitting that both runners share: validating the request against the model, and opening the table."""

import contextlib
import math
import os
import shlex
from collections.abc import Iterator
from typing import IO, Self

import attrs

from ..analysis.forecasting import check_horizon
from ..batch.fitting import FitSpec
from ..batch.transactions import Aggregation
from ..contracts import Average, Model
from ..errors import InputError
from ..inference.fit import Fit
from ..io.tables import TableChunk
from ..io.tables.reader import TableReader
from ..io.tables.table_chunks import select_rows
from ..io.tables.time_detection import TimeDetection
from ..models.dated_inputs import collect_dated_inputs, list_required_inputs
from ..models.series import bind_columns
from ..registry.models import list_member_models
from . import terminal
from .future_inputs import FuturesByKey, read_futures
from .request import Arguments, DataRequest, OutputRequest
from .resume_metadata import ResumeMetadata

ALL_MISSING_MESSAGE = "The data have no observed value: every value is missing."
EMPTY_PERIODS_NOTE = (
    "The first periods after the checkpoint's last one have no rows. "
    "They count as 0 in a sum, and as missing values in a mean."
)

# A plot cannot resolve more records, and each one takes milliseconds to compute.
_MAX_PLOT_RECORDS = 1000


@attrs.define(eq=False, kw_only=True)
class RunPlan:
    """What one run fits, reads and writes, and what it has learnt about the table so far."""

    recipe: FitSpec
    request: DataRequest
    output: OutputRequest
    metadata: ResumeMetadata
    threads: int | None
    dask: str | None
    notes: list[str] = attrs.Factory(list)
    """The notes so far, which have been printed as `--verbose` requires."""
    observed_columns: tuple[str, ...] = ()
    """Set when the table is opened."""
    is_reshaped: bool = False
    """Whether the table is a wide or a transaction table, whose rows are not the observations."""

    @classmethod
    def from_requests(
        cls,
        recipe: FitSpec,
        request: DataRequest,
        output: OutputRequest,
        metadata: ResumeMetadata,
        arguments: Arguments,
    ) -> Self:
        """Extend `recipe` with the requested outputs, and decide whether the time column is detected."""
        recipe = attrs.evolve(
            recipe,
            only_new=request.only_new,
            forecast=output.forecast,
            smoothed=bool(output.smoothed),
            integrated=not output.at_mode,
            should_save=output.save is not None,
            aggregation=Aggregation.from_options(request.options),
            cumulative=output.cumulative,
            levels=output.levels or recipe.levels,
        )
        if recipe.can_start_series and recipe.model is not None:
            model = bind_columns(recipe.model, request.joint_columns)
            recipe = attrs.evolve(recipe, model=model)
            if output.needs_records or arguments.get("record"):
                record_interval = arguments.get("record") or _choose_record_interval(model, request, output)
                recipe = attrs.evolve(recipe, options={**recipe.options, "record": record_interval})
        if not (request.time or arguments.get("checkpoint")):
            request = attrs.evolve(request, time_detection=_choose_time_detection(recipe.model, arguments))
        return cls(
            recipe=recipe,
            request=request,
            output=output,
            metadata=metadata,
            threads=arguments.get("threads"),
            dask=arguments.get("dask"),
        )

    def add_notes(self, *notes: str) -> None:
        """Print and store each note that is new."""
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                terminal.print_notes([note], verbose=self.output.verbose)

    def check_outputs(self, fit: Fit) -> None:
        """Reject, before fitting, the outputs that `fit` could not produce. `fit` may be that of any series."""
        output, options = self.output, fit.config.options
        output.check_plot_format()
        if output.trace and not options.record:
            raise InputError("--trace needs records, and this checkpoint has none. Refit with --trace or --record.")
        if output.smoothed and not options.history:
            raise InputError("--smoothed needs every observation. Fit with a --history of at least the series' length.")
        check_horizon(fit, output.forecast or 0, cumulative=output.cumulative)

    def load_futures(self, fit: Fit) -> FuturesByKey:
        """Read the inputs and times of the forecast steps. `fit` may be that of any series."""
        request = self.request
        if self.output.future and request.time_detection != "never" and os.path.isfile(request.data or ""):
            # --future has the time columns that are detected in the data. The fitting pass reports any error.
            with contextlib.suppress(InputError), request.open_table(request.data or "", fit.inputs) as table:
                request = attrs.evolve(request, time=_get_time_columns(table))
        return read_futures(request, self.output, fit.inputs)

    @contextlib.contextmanager
    def open_table(self, source: str | IO[bytes], fit: Fit, inputs: tuple[str, ...] = ()) -> Iterator[TableReader]:
        """Open the table, validate it against `fit`, store how it is read in `metadata`, and print its notes.

        `inputs` replaces `fit.inputs` if several models share the table.
        """
        request = self.request
        if fit.time_index.kind == "numbers" and request.options.periods is None:
            request = attrs.evolve(request, options=attrs.evolve(request.options, periods="numbers"))
        with request.open_table(source, inputs or fit.inputs) as table:
            try:
                self.is_reshaped = table.is_reshaped
                self.observed_columns = table.columns
                if table.is_reshaped and request.from_row:
                    raise InputError(
                        "--from-row does not apply to a transaction table or a wide table. Resume with --only-new."
                    )
                equations = fit.config.equations
                series_columns = table.columns[:1] if request.options.each_column else table.columns
                _check_column_count(series_columns, equations.observation_size)
                _check_column_order(table.columns, equations.observation_names)
                if not table.has_times:
                    self._check_untimed_table(table)
                self._store_table_settings(table)
                yield table
            finally:
                self.add_notes(*table.notes)

    def _store_table_settings(self, table: TableReader) -> None:
        request, metadata = self.request, self.metadata
        metadata.start_file(request.data or "")
        metadata.columns = list(request.columns)
        metadata.inputs = dict(request.inputs)
        metadata.time = list(request.time or _get_time_columns(table))
        metadata.time_unit = request.time_unit
        metadata.missing = list(request.options.missing)
        metadata.each_column = request.options.each_column
        metadata.sum_per = request.options.sum_per
        metadata.mean_per = request.options.mean_per

    def read_chunks(self, table: TableReader) -> Iterator[TableChunk]:
        """Yield the table's chunks, without the rows before --from-row."""
        self.add_notes(*table.notes)
        for chunk in table:
            self.add_notes(*table.notes)
            self.metadata.newest_first = table.newest_first
            self.metadata.periods = table.periods
            start = self.request.find_start_index(table, chunk)
            yield select_rows(chunk, slice(start, None)) if start else chunk

    def _check_untimed_table(self, table: TableReader) -> None:
        """Reject --only-new, and note any dates that the reader could not select as the times."""
        if self.request.only_new:
            raise InputError(
                "--only-new identifies new rows by their times, and there is no --time. "
                "Give --time or --from-row, or only the new rows."
            )
        if time_flags := shlex.join(token for name in table.date_columns for token in ("--time", name)):
            self.add_notes(
                f"Rows were treated as consecutive periods. If rows may be missing or repeated, give {time_flags}."
            )


def _choose_time_detection(model: Model | Average | None, arguments: Arguments) -> TimeDetection:
    """Return which date columns the reader uses as times when --time is absent."""
    models = [] if model is None else list_member_models(model)
    needs_times = collect_dated_inputs(models) or any(member.irregular for member in models)
    return "always" if needs_times or arguments.get("is_default_model") else "if distinct"


def _get_time_columns(table: TableReader) -> tuple[str, ...]:
    return () if table.is_reshaped else table.time_columns


def _check_column_count(columns: tuple[str, ...], observation_size: int) -> None:
    if len(columns) != observation_size:
        raise InputError(
            f"The model observes {observation_size} number(s) at a time, but {len(columns)} column(s) "
            f"were chosen: {', '.join(map(repr, columns))}. Give one --column for each, in the model's order."
        )


def _check_column_order(columns: tuple[str, ...], observation_names: tuple[str, ...]) -> None:
    """Columns are matched by position, so reject one that has the name of a component at another index."""
    pairs = zip(columns, observation_names, strict=False)
    if any(column in observation_names and column != name for column, name in pairs):
        column_flags = shlex.join(token for name in observation_names for token in ("--column", name))
        raise InputError(f"The columns are in another order than the model's. Give {column_flags}.")


def _choose_record_interval(model: Model | Average, request: DataRequest, output: OutputRequest) -> int:
    """Return the default of --record: 1 for a trace or a stream, else the interval that suffices for a plot."""
    if output.trace or not request.data or not os.path.isfile(request.data):
        return 1
    row_count = 0
    inputs = list_required_inputs(list_member_models(model))
    # The fitting pass reports any error.
    with (
        contextlib.suppress(InputError),
        terminal.suppress_warnings(),
        terminal.show_progress_bar("counting the rows"),
        request.open_table(request.data, inputs) as table,
    ):
        for chunk in table:
            row_count += len(chunk.lines)
    return max(math.ceil(row_count / _MAX_PLOT_RECORDS), 1)
