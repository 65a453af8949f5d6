"""The streaming runner: it fits one series as its rows arrive, so that the run can be monitored, saved and stopped."""

import functools
import shlex
import signal
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ...analysis.table import Table
from ...api.engine import Engine
from ...api.internal import get_fit, set_column_names
from ...batch.frames import build_column_notes
from ...errors import InputError, SbmiError
from .. import terminal, watchdog
from ..flag_names import format_error
from ..future_inputs import FutureInputs, to_forecast_arguments
from ..pipe_reader import open_data
from ..plan import ALL_MISSING_MESSAGE, RunPlan
from ..request import STANDARD_INPUT
from ..results import FittedSeries, ResultCollector, format_time_labels
from ..signals import SignalHandler, SignalInterrupt
from .feeder import Feeder, SaveError
from .table_input import open_input
lazy from ... import plots
lazy from ..fit_report import build_single_series_report
lazy from ..report_renderer import print_report
lazy from .aggregated_series import AggregatedSeries

_DEADLINE_NOTE = "The result and the requested outputs were not finished in time."


def run_fit(plan: RunPlan, checkpoint_path: str | None) -> int:
    """Fit, save and report one series, and return the exit status.

    An error or a signal ends the input early, but the rows before it are still saved and reported. After a signal, the
    report is replaced by a short one unless it is ready before the watchdog's deadline.
    """
    with terminal.show_progress_bar():
        aggregated_series = AggregatedSeries(plan, checkpoint_path) if plan.recipe.aggregation else None
        engine = plan.recipe.create_engine(checkpoint_path, plan.threads, plan.dask)
        plan.check_outputs(get_fit(engine))
        future = plan.load_futures(get_fit(engine))[None]
    with SignalHandler() as signals:
        feeder = Feeder(engine, plan, signals, aggregated_series)
        errors: list[SbmiError] = []
        watchdog.set_deadline_actions(
            functools.partial(_report_without_result, feeder, plan, errors),
            functools.partial(_save_checkpoint, feeder, errors),
        )
        is_input_complete = _fit_input(feeder, plan, errors)
        # From here on the checkpoint is complete, so a first signal aborts the run.
        signals.defers_first_signal = False
        stop_signal = signals.received_signal
        if stop_signal is None:
            watchdog.set_deadline_actions()
        if not feeder.has_observed_values:
            if stop_signal:
                return _report_without_result(feeder, plan, errors, stop_signal)
            raise errors[0] if errors else InputError(ALL_MISSING_MESSAGE)
        if column_names := plan.observed_columns or plan.metadata.columns:
            set_column_names(feeder.engine, column_names)
        if aggregated_series:
            plan.add_notes(*aggregated_series.get_notes(feeder.engine))
        collector = _collect_outputs(feeder, plan, future, errors)
        result_notes = collector.entries[None]["notes"]
        entry = collector.entries[None] | _build_final_fields(
            feeder, plan, [error for _, error in collector.errors], stop_signal
        )
        entry["notes"] = list(dict.fromkeys([*plan.notes, *result_notes]))
        if stop_signal:
            watchdog.set_deadline_actions(functools.partial(_get_exit_status, feeder, errors))
        _print_result(feeder.engine, entry, plan)
    plan.add_notes(*result_notes)
    if not is_input_complete and not _has_save_error(errors):
        _print_resume_hint(feeder, plan)
    if stop_signal:
        _print_stop(feeder, stop_signal)
    return collector.report_errors() or (_get_exit_status(feeder, errors, stop_signal) if stop_signal else 0)


def _fit_input(feeder: Feeder, plan: RunPlan, errors: list[SbmiError]) -> bool:
    """Process and save the rows, and return whether the input was read to its end. It may append to `errors`."""
    is_input_complete = False
    try:
        if plan.request.data is not None:
            _process_input(feeder, plan, plan.request.data)
        is_input_complete = True
    except SignalInterrupt:
        pass
    except SbmiError as error:
        if not feeder.has_new_rows:
            raise
        if feeder.has_unverified_rows() and not isinstance(error, SaveError):
            watchdog.set_deadline_actions()
            feeder.revert_unverified_saves()
            raise InputError(f"{error} Its rows had not passed their checksum, so all are discarded.") from None
        errors.append(error)
    except Exception:
        # Preserve the work after a closed pipe, a lost terminal or a bug in a plugin.
        if feeder.has_new_rows:
            feeder.save_checkpoint()
        raise
    with terminal.show_progress_bar("saving", enabled=bool(plan.output.save)):
        feeder.flush_alerts()
        _save_checkpoint(feeder, errors)
    return is_input_complete


def _save_checkpoint(feeder: Feeder, errors: list[SbmiError]) -> None:
    try:
        feeder.save_checkpoint()
    except SaveError as error:
        if not _has_save_error(errors):
            errors.append(error)


def _collect_outputs(
    feeder: Feeder, plan: RunPlan, future: FutureInputs | InputError, errors: list[SbmiError]
) -> ResultCollector:
    """Compute the result and the requested outputs, and write the files."""
    collector = ResultCollector(plan.output)
    collector.errors += [(None, error) for error in errors]
    with terminal.suppress_warnings(), terminal.show_progress_bar("computing the posterior") as update_progress:
        if isinstance(result := _capture_error(feeder.engine.result), SbmiError):
            raise errors[0] if errors else result
        outcomes = _compute_outputs(feeder.engine, plan, future, update_progress)
        update_progress(None, "checking the model")
        collector.add_series(None, FittedSeries(result, plan.metadata, feeder.resumed_row_count), outcomes, future)
        update_progress(None, "writing the files")
        collector.write_files()
    return collector


def _build_final_fields(
    feeder: Feeder, plan: RunPlan, errors: list[SbmiError], stop_signal: signal.Signals | None
) -> dict[str, Any]:
    return feeder.final_alerts | {
        "row": plan.metadata.last_row,
        "final": True,
        "stopped": stop_signal and stop_signal.name,
        "error": "\n".join(map(format_error, errors)) or None,
    }


def _report_without_result(feeder: Feeder, plan: RunPlan, errors: list[SbmiError], stop_signal: signal.Signals) -> int:
    """Report how far the run has come, without a result, and return the exit status."""
    if not feeder.has_observed_values:
        terminal.print_message("Stopped", f"by {stop_signal.name}, before any value was read.")
        return 128 + stop_signal
    if plan.output.as_json or plan.output.every:
        count = feeder.engine.observations
        entry = {"observations": count, "time": get_fit(feeder.engine).time_index.format_label(count)}
        notes = {"notes": [*plan.notes, _DEADLINE_NOTE]}
        terminal.print_json(entry | notes | _build_final_fields(feeder, plan, errors, stop_signal))
    plan.add_notes(_DEADLINE_NOTE)
    if not _has_save_error(errors):
        _print_resume_hint(feeder, plan)
    _print_stop(feeder, stop_signal)
    for error in errors:
        terminal.print_message("Error", format_error(error))
    return _get_exit_status(feeder, errors, stop_signal)


def _print_stop(feeder: Feeder, stop_signal: signal.Signals) -> None:
    terminal.print_message("Stopped", f"by {stop_signal.name} after {feeder.engine.observations:,} observations.")


def _get_exit_status(feeder: Feeder, errors: list[SbmiError], stop_signal: signal.Signals) -> int:
    # A signal is the normal end of a stream, but it leaves a file incomplete.
    return terminal.get_exit_status(errors) or (0 if feeder.is_stream else 128 + stop_signal)


def _has_save_error(errors: list[SbmiError]) -> bool:
    return any(isinstance(error, SaveError) for error in errors)


def _process_input(feeder: Feeder, plan: RunPlan, data: str) -> None:
    source = open_data(data, feeder.run_periodic_tasks)
    feeder.is_stream = not isinstance(source, str) and not source.seekable()
    is_interactive = data == STANDARD_INPUT and sys.stdin.isatty()
    if is_interactive:
        terminal.print_message("Note", "Reading rows from the keyboard. Ctrl-D ends the input.")
    with (
        terminal.show_progress_bar(enabled=not is_interactive) as update_progress,
        open_input(plan, source, get_fit(feeder.engine)) as table,
    ):
        feeder.column_notes = build_column_notes(table, plan.request.options)
        feeder.set_engine(feeder.engine)  # opening the table may have replaced --only-new by --from-row
        feeder.has_unverified_rows = lambda: table.has_unverified_rows
        try:
            feeder.process_chunks(plan.read_chunks(table), update_progress)
        finally:
            plan.add_notes(*feeder.overlap.revision_notes)
    if not (feeder.has_new_totals if plan.recipe.aggregation else feeder.has_new_rows):
        if not (feeder.overlap.skipped_count or plan.recipe.aggregation or plan.request.may_lack_new_rows):
            raise InputError(f"There are no data from row {plan.request.from_row} on.")
        plan.add_notes("No row is newer than the last processed row.")


def _capture_error[Value](compute: Callable[[], Value]) -> Value | SbmiError:
    try:
        return compute()
    except SbmiError as error:
        return error


def _compute_outputs(
    engine: Engine, plan: RunPlan, future: FutureInputs | InputError, update_progress: terminal.ProgressCallback
) -> dict[str, Any]:
    """Return each output flag's value or error, or None if it was not requested. This also writes the plot."""
    update_progress(None, "computing the forecast and the smoothed states" if plan.output.smoothed else "forecasting")
    forecast, smoothed = plan.recipe.compute_tables(engine, to_forecast_arguments(future), _capture_error)
    update_progress(None, "computing the trace")
    trace = _capture_error(engine.trace) if plan.output.trace else None
    outcomes: dict[str, Any] = {"--forecast": forecast, "--trace": trace, "--smoothed": smoothed}
    if path := plan.output.plot:
        update_progress(None, "plotting")
        labels = format_time_labels(np.arange(1, engine.observations + 1), get_fit(engine).time_index)
        axis_labels = labels if labels and all(labels) else None
        forecast_table = forecast if isinstance(forecast, Table) else None
        outcomes["--plot"] = _capture_error(lambda: plots.sheet(engine, path, axis_labels, forecast=forecast_table))
    return outcomes


def _print_result(engine: Engine, entry: dict[str, Any], plan: RunPlan) -> None:
    output = plan.output
    try:
        if output.as_json or output.every:
            terminal.print_json(entry)
        # With --every, standard output holds only JSON lines, so the report goes to standard error on a terminal.
        if not output.as_json and (not output.every or sys.stderr.isatty()):
            report = build_single_series_report(engine.result(), entry, verbose=output.verbose)
            print_report(report, terminal.create_console(stderr=bool(output.every)))
    except OSError as error:
        if not terminal.is_closed_pipe(error):
            raise
        terminal.discard_output()


def _print_resume_hint(feeder: Feeder, plan: RunPlan) -> None:
    """After an early end, print how much of the input the result covers and the command that resumes it."""
    data, checkpoint_path, metadata = plan.request.data, plan.output.save, plan.metadata
    if metadata.last_row is None:
        return
    if plan.is_reshaped:
        last_position = str(get_fit(feeder.engine).time_index.format_label(feeder.engine.observations))
        resume_flags = ["--only-new"]
    else:
        last_position = f"row {metadata.last_row}"
        resume_flags = ["--from-row", str(metadata.next_row)]
    hint = f"The result covers the data up to {last_position} only."
    if checkpoint_path:
        hint += f" It is saved in {checkpoint_path}."
        if data and data != STANDARD_INPUT and not feeder.is_stream:
            command_line = shlex.join([checkpoint_path, data, *resume_flags, "--save", checkpoint_path])
            hint += f" To resume, add any custom model and layout flags to:\nsbmi resume {command_line}"
    terminal.print_message("Note", hint)
