"""The batch runner: it reads the full table, splits it into series, and then fits, backtests or estimates an impact.

Each `run_*` function returns the exit status. Unlike in the streaming runner, a signal aborts the run immediately.
"""

import functools
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...api.internal import get_fit
from ...api.result import Result
from ...batch import checkpoint_directory, many
from ...batch.continuation import REPEATED_TABLE_NOTE, select_complete_periods
from ...batch.fitting import NO_COMPLETE_PERIOD_MESSAGE
from ...batch.frames import build_column_notes
from ...batch.job import Job
from ...batch.series import to_update
from ...batch.transactions import Aggregation, Transactions, extend_to_saved_series
from ...errors import InputError, RowError, SbmiError
from ...inference.fit import Fit
from ...io.csv_output import write_csv
from ...io.tables import TableChunk
from ...io.tables.coverage import Coverage
from ...io.tables.table_chunks import concatenate_chunks, group_by_series
from ...reporting.report import EvaluationReport
from .. import terminal
from ..fit_report import build_multi_series_report
from ..flag_names import format_error, prefix_with_flag
from ..future_inputs import get_series_future, to_forecast_arguments
from ..pipe_reader import open_data
from ..plan import ALL_MISSING_MESSAGE, EMPTY_PERIODS_NOTE, RunPlan
from ..report_renderer import print_report
from ..request import STANDARD_INPUT
from ..results import FittedSeries, ResultCollector, deduplicate_messages, format_key
from ..resume_metadata import ResumeMetadata
from .table_input import open_input
lazy from ... import plots
lazy from ...evaluation import impact_result
lazy from ...evaluation.backtests import results as backtest_results
lazy from ...evaluation.backtests.many_series import BacktestPlan, backtest_many, backtest_one
lazy from ...evaluation.impact import impact

type RowsByKey = Mapping[Any, TableChunk | InputError]
"""Each series' rows, or the error from reading them. A single series has the key None."""


class _OutputFile(NamedTuple):
    flag: str
    path: str | None
    write: Callable[[str], Any]


class _Input(NamedTuple):
    rows_by_key: RowsByKey
    column_notes: Mapping[str, Any]


def _read_series(plan: RunPlan, fit: Fit, inputs: tuple[str, ...] = ()) -> _Input:
    if plan.request.data is None:
        return _Input({}, {})
    rows_by_key: RowsByKey = {}
    is_interactive = plan.request.data == STANDARD_INPUT and sys.stdin is not None and sys.stdin.isatty()
    with (
        terminal.show_progress_bar("reading", enabled=not is_interactive),
        open_input(plan, open_data(plan.request.data, lambda: None), fit, inputs) as table,
    ):
        if plan.request.key_columns:
            rows_by_key = group_by_series(plan.read_chunks(table))
        elif chunks := [chunk for chunk in plan.read_chunks(table) if len(chunk.lines) or chunk.failures]:
            rows_by_key = {None: concatenate_chunks(chunks)}
    if not (rows_by_key or plan.request.may_lack_new_rows):
        raise InputError(f"There are no data from row {plan.request.from_row} on.")
    return _Input(rows_by_key, build_column_notes(table, plan.request.options))


def _exclude_incomplete_period(plan: RunPlan, rows_by_key: RowsByKey) -> RowsByKey:
    """Return the complete periods of each series. An evaluation has no checkpoint in which one could stay pending."""
    if not plan.recipe.aggregation:
        return rows_by_key
    complete_rows = dict(rows_by_key)
    for key, transactions in Transactions.from_chunks(rows_by_key).items():
        if isinstance(transactions, InputError):
            continue
        try:
            complete_rows[key], is_incomplete = select_complete_periods(transactions)
        except InputError as error:
            complete_rows[key] = error
            continue
        if is_incomplete:
            table = transactions.table
            label = table.format_period(table.coverage.get_last_period(table.period))
            plan.add_notes(f"The last {table.period}, {label}, is incomplete, so it was not evaluated.")
    return complete_rows


def _locate_error(
    error: SbmiError, rows: TableChunk | InputError | None, aggregation: Aggregation | None = None
) -> SbmiError:
    """Replace the index of a `RowError` by the row number in the file, or by the period of `aggregation`."""
    if not isinstance(error, RowError) or not isinstance(rows, TableChunk):
        return error
    if aggregation is not None:
        return InputError(f"{aggregation.format_location(to_update(rows, None)['time'], error.index)}: {error.reason}")
    return InputError(f"Row {rows.lines[error.index]}: {error.reason}")


def run_fit(
    plan: RunPlan,
    initial_arguments: Mapping[str, Any] | None,
    resume_directory: str | None,
    checkpoints: list[checkpoint_directory.SeriesCheckpoint],
    saved_coverage: Coverage,
) -> int:
    """Fit many series in parallel, resuming those that have one of the `checkpoints` in `resume_directory`.

    `initial_arguments` is stored in each checkpoint, so that a later resume can start new series in the same way.
    """
    template_fit = _create_template_fit(plan, checkpoints)
    plan.check_outputs(template_fit)
    all_futures = plan.load_futures(template_fit)
    key_columns = plan.request.key_columns or ("series",)
    rows_by_key, column_notes = _read_series(plan, template_fit)
    with terminal.show_progress_bar("preparing the series") as update_progress:
        if rows_by_key:
            last_lines = [int(rows.lines[-1]) for rows in rows_by_key.values() if isinstance(rows, TableChunk)]
            plan.metadata.last_row = (min if plan.metadata.newest_first else max)(last_lines, default=None)
        checkpoints_by_key = _match_checkpoints(
            checkpoints, rows_by_key, len(key_columns), each_column=plan.request.options.each_column
        )
        updates = {key: _build_update(rows, plan, key in checkpoints_by_key) for key, rows in rows_by_key.items()}
        if plan.recipe.aggregation:
            updates = extend_to_saved_series(updates, checkpoints_by_key, saved_coverage)
        futures = {
            key: get_series_future(all_futures, key, plan.request) for key in (*rows_by_key, *checkpoints_by_key)
        }
        forecast_arguments = {key: to_forecast_arguments(future) for key, future in futures.items()}
        job = Job(
            plan.recipe,
            updates,
            forecast_arguments,
            checkpoints_by_key,
            plan.output.save,
            resume_directory,
            overwrite=plan.output.overwrite,
            detects_repeats=not plan.request.from_row,
        )
        stored_metadata = {key: _load_metadata(checkpoints_by_key.get(key)) for key in futures}

        def build_metadata(key: Any) -> ResumeMetadata:
            # An aggregated period has no single line number.
            rows = None if plan.recipe.aggregation else rows_by_key.get(key)
            return _merge_metadata(stored_metadata[key], plan.metadata, rows, job.processed_rows[key])

        job.make_notes = lambda key: {**build_metadata(key).to_notes(), **column_notes, "many": initial_arguments}
        update_progress(None, f"fitting {job.remaining_count:,} series")
        fits = many.fit_job(job, plan.threads, plan.dask)

        update_progress(None, "summarising the results")
        collector = ResultCollector(plan.output, key_columns)
        results = {}
        for key, future in futures.items():
            result, rows = fits[key], rows_by_key.get(key)
            if not isinstance(result, Result):
                collector.add_failure(key, _locate_error(result, rows))
                continue
            results[format_key(key)] = result
            outcomes = {
                "--forecast": fits.forecasts.get(key),
                "--smoothed": fits.smoothed.get(key),
                "--save": fits.saved.get(key),
            }
            is_empty = bool(plan.recipe.aggregation) and not result.observations
            if is_empty:
                del outcomes["--forecast"], outcomes["--smoothed"]
            collector.add_series(
                key, FittedSeries(result, build_metadata(key), job.processed_rows[key].start), outcomes, future
            )
            notes = collector.entries[key]["notes"]
            notes += job.notes[key]
            if is_empty:
                notes.append(NO_COMPLETE_PERIOD_MESSAGE)
            if key in job.skipped_keys:
                notes.append(REPEATED_TABLE_NOTE)
            if key in job.empty_start_keys:
                notes.append(EMPTY_PERIODS_NOTE)
        collector.write_files()
    _print_fits(collector, results, plan, key_columns)
    return collector.report_errors()


def _create_template_fit(plan: RunPlan, checkpoints: list[checkpoint_directory.SeriesCheckpoint]) -> Fit:
    """Return the fit of any one series. It determines the required columns, and invalid flags fail here only once."""
    paths = [None] if plan.recipe.can_start_series else [checkpoint.path for checkpoint in checkpoints]
    errors = []
    for path in paths:
        try:
            return get_fit(plan.recipe.create_engine(path, plan.threads))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _match_checkpoints(
    checkpoints: list[checkpoint_directory.SeriesCheckpoint],
    rows_by_key: RowsByKey,
    key_length: int,
    *,
    each_column: bool,
) -> dict[Any, checkpoint_directory.SeriesCheckpoint]:
    """Index `checkpoints` by string keys, as a file has them. Keys saved from Python may be numbers or dates.

    A checkpoint whose key would collide with another is indexed by its file name.
    """
    matches = checkpoint_directory.match_checkpoints(checkpoints, rows_by_key, are_column_names=each_column)
    checkpoints_by_key: dict[Hashable, checkpoint_directory.SeriesCheckpoint] = {}
    for key, checkpoint in matches.items():
        text_key = tuple(map(str, key)) if isinstance(key, tuple) and len(key) == key_length > 1 else str(key)
        collides = text_key in checkpoints_by_key or (text_key != key and text_key in matches)
        checkpoints_by_key[checkpoint.path.name if collides else text_key] = checkpoint
    return checkpoints_by_key


def _build_update(
    rows: TableChunk | InputError, plan: RunPlan, is_resumed: bool
) -> dict[str, Any] | Transactions | InputError:
    """Return one series' keyword arguments for `Engine.update`, its transactions, or its error."""
    if isinstance(rows, InputError):
        return rows
    if np.isnan(rows.values).all() and not is_resumed:
        return InputError(ALL_MISSING_MESSAGE)
    if plan.recipe.aggregation:
        return Transactions.from_chunk(rows, plan.request.time_unit)
    return to_update(rows, plan.request.time_unit)


def _load_metadata(checkpoint: checkpoint_directory.SeriesCheckpoint | None) -> ResumeMetadata:
    """Corrupt metadata are ignored, which loses only the line numbers of earlier rows."""
    try:
        return ResumeMetadata.from_notes(checkpoint and checkpoint.read_notes())
    except InputError:
        return ResumeMetadata()


def _merge_metadata(
    series_metadata: ResumeMetadata,
    table_metadata: ResumeMetadata,
    rows: TableChunk | InputError | None,
    processed_rows: range,
) -> ResumeMetadata:
    """Combine the current table's settings with one series' stored and new line numbers."""
    metadata = attrs.evolve(
        table_metadata, lines=list(series_metadata.lines), rows=series_metadata.rows, marks=series_metadata.marks
    )
    if isinstance(rows, TableChunk) and processed_rows:
        metadata.add_lines(rows.lines[-len(processed_rows) :].tolist(), processed_rows.start)
    return metadata


def _print_fits(
    collector: ResultCollector, results: Mapping[str, Result], plan: RunPlan, key_columns: tuple[str, ...]
) -> None:
    entries = {}
    for key, entry in collector.entries.items():
        if isinstance(key, tuple):
            entry = entry | {"key": dict(zip(key_columns, key, strict=True))}
        entries[format_key(key)] = entry
    if plan.output.as_json:
        failed_names = [name for name, entry in entries.items() if entry["error"]]
        terminal.print_json({"series": entries, "failed": failed_names, "notes": plan.notes})
    else:
        report = build_multi_series_report(
            entries, results, ",".join(key_columns), plan.observed_columns, verbose=plan.output.verbose
        )
        print_report(report, terminal.create_console())
    notes = [
        (name, note)
        for name, entry in entries.items()
        for note in terminal.select_notes(entry.get("notes", ()), verbose=plan.output.verbose)
    ]
    for message in deduplicate_messages(notes):
        terminal.print_message("Note", message)


def run_backtest(plan: RunPlan, backtest_plan: BacktestPlan) -> int:
    """Backtest one or many series. `plan.recipe` is that of any of the models."""
    key_columns = plan.request.key_columns
    table_input = _read_series(plan, get_fit(plan.recipe.create_engine(None, 1)), backtest_plan.inputs)
    with terminal.show_progress_bar() as update_progress:
        rows_by_key = _exclude_incomplete_period(plan, table_input.rows_by_key)
        updates = {
            key: rows if isinstance(rows, InputError) else to_update(rows, plan.request.time_unit)
            for key, rows in rows_by_key.items()
        }

        def locate_error(key: Any, error: SbmiError) -> SbmiError:
            return _locate_error(error, rows_by_key.get(key), plan.recipe.aggregation)

        def report_progress(fraction: float) -> None:
            update_progress(fraction, "forecasting")

        try:
            if key_columns:
                backtest = backtest_many(
                    backtest_plan, updates, key_columns, plan.threads, plan.dask, report_progress, locate_error
                )
            elif isinstance(update := updates[None], InputError):
                raise update
            else:
                backtest = backtest_one(backtest_plan, update, plan.threads, plan.dask, report_progress)
        except RowError as error:
            raise locate_error(None, error) from None

    def write_forecasts(path: str) -> None:
        backtest_results.build_forecast_table(backtest, times_as_text=True).to_csv(path)

    document = backtest.to_dict()
    for failure in document.get("failed", ()):
        failure["error"] = format_error(failure["error"])
    files = [
        _OutputFile("--forecast-file", plan.output.forecast_file, write_forecasts),
        _OutputFile("--plot", plan.output.plot, functools.partial(plots.backtest, backtest)),
    ]
    errors = _write_evaluation(plan, document, backtest_results.build_overview(backtest), files)
    return terminal.get_exit_status([*errors, *backtest.failures.values()])


def run_impact(plan: RunPlan, intervention_start: str) -> int:
    """Estimate the effect of an intervention on one series. `intervention_start` is the value of --from."""
    recipe = plan.recipe
    assert recipe.model is not None
    with terminal.suppress_warnings():
        table_input = _read_series(plan, get_fit(recipe.create_engine(None, 1)))
        if isinstance(rows := _exclude_incomplete_period(plan, table_input.rows_by_key)[None], InputError):
            raise rows
        if recipe.aggregation and isinstance(all_rows := table_input.rows_by_key[None], TableChunk):
            # The period that contains the intervention is affected, so it is not a training row.
            intervention_start = Transactions.from_chunk(all_rows).round_down_time(intervention_start)
        update = to_update(rows, plan.request.time_unit)
        keywords = {**update, **recipe.options, "threads": plan.threads, "dask": plan.dask}
        with terminal.show_progress_bar("estimating the impact"):
            try:
                estimate = impact(recipe.model, since=intervention_start, priors=recipe.priors, **keywords)
            except RowError as error:
                raise _locate_error(error, rows, recipe.aggregation) from None
    estimate = attrs.evolve(estimate, column_names=plan.observed_columns)
    document = estimate.to_dict()
    files = [
        _OutputFile("--effects-file", plan.output.effects_file, lambda path: write_csv(path, document["effects"])),
        _OutputFile("--plot", plan.output.plot, functools.partial(plots.impact, estimate)),
    ]
    return terminal.get_exit_status(_write_evaluation(plan, document, impact_result.build_overview(estimate), files))


def _write_evaluation(
    plan: RunPlan, document: dict[str, Any], report: EvaluationReport, files: list[_OutputFile]
) -> list[SbmiError]:
    """Write `files`, print `document` as JSON or else `report`, and return the errors of the files that failed."""
    errors = []
    for flag, path, write_file in files:
        try:
            if path:
                with terminal.show_progress_bar(f"writing {flag}"):
                    write_file(path)
        except SbmiError as error:
            errors.append(prefix_with_flag(flag, error))
    if plan.output.as_json:
        terminal.print_json(document | {"notes": [*plan.notes, *document["notes"]]})
    else:
        print_report(report, terminal.create_console())
    for kind, text in (*report.messages, *(("error", str(error)) for error in errors)):
        if kind == "note":
            terminal.print_notes([text], verbose=False)
        elif kind == "error":
            terminal.print_message("Error", format_error(text))
    return errors
