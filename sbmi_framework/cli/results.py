"""The steps after fitting that both runners share: each series' JSON entry, the output files and the errors."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..analysis.table import Table
from ..api.internal import get_snapshot, get_time_index
from ..api.result import Result
from ..diagnostics import DiagnosticCode
from ..errors import InputError, RowError, SbmiError
from ..io.csv_output import write_csv
from ..model_checks import replace_observation_labels
from ..models.time_steps import derive_stepping
from ..timeaxis.time_index import TimeIndex
from ..timeaxis.times import as_times
from . import terminal
from .flag_names import format_error, prefix_with_flag
from .future_inputs import FutureInputs
from .request import OutputRequest
from .resume_metadata import ResumeMetadata

_UNIT_STEP_NOTE = (
    "Each step of the forecast is one unit of time: for dates a day, or the --time-unit. "
    "For other times, pass them in --future FILE."
)
_QUOTED_TEXT_OR_NUMBER = re.compile(r"(?<!\w)'[^']*'|[-+]?\d[\d.,:e+-]*")
_MIN_SERIES_TO_MERGE = 3


class FittedSeries(NamedTuple):
    result: Result
    metadata: ResumeMetadata
    resumed_row_count: int
    """The number of rows that came from a checkpoint."""

    def build_entry(self) -> dict[str, Any]:
        """Return `Result.to_dict` with the last time, and with misfits that refer to row numbers of the file."""
        result = self.result
        misfits = [replace_observation_labels(misfit, self._describe_observation) for misfit in result.misfits]
        return result.to_dict() | {"misfits": misfits, "time": get_time_index(result).format_label(result.observations)}

    def _describe_observation(self, t: int) -> str:
        """Return the row number and time of observation `t` as far as they are known, or else ""."""
        time_index, observation_count = get_time_index(self.result), self.result.observations

        def describe_with(metadata: ResumeMetadata) -> str:
            return metadata.describe_observations([t], time_index, observation_count).get(t, "")

        description = describe_with(self.metadata)
        new_row_count = time_index.count_input_rows(observation_count) - self.resumed_row_count
        is_from_earlier_run = 0 < new_row_count <= time_index.count_rows_after(t, observation_count)
        # A row number is ambiguous across files, but a time is not. Empty metadata describe by time only.
        if is_from_earlier_run and self.metadata.lines and description != describe_with(ResumeMetadata()):
            return f"{description} of the earlier data"
        return description


class ResultCollector:
    """Collects the JSON entry, tables and errors of each series, so that one failure does not block other outputs.

    The key None identifies a single series, or an error that belongs to no particular series.
    """

    def __init__(self, output: OutputRequest, key_columns: Sequence[str] = ()) -> None:
        self._output = output
        self._key_columns = key_columns
        self.entries: dict[Any, dict[str, Any]] = {}
        self.errors: list[tuple[Any, SbmiError]] = []
        # The columns of each table, by flag and then by series key.
        self._tables: dict[str, dict[Any, Mapping[str, Any]]] = {"--forecast": {}, "--trace": {}, "--smoothed": {}}

    def add_series(
        self, key: Any, series: FittedSeries, outcomes: Mapping[str, Any], future: FutureInputs | InputError
    ) -> None:
        """`outcomes` maps each output flag to the value that was computed for it, or to the error that occurred."""
        entry = self.entries[key] = series.build_entry()
        errors = []
        for flag, outcome in outcomes.items():
            if isinstance(outcome, RowError) and isinstance(future, FutureInputs) and future.line_numbers:
                outcome = future.locate_error(outcome, self._output.future)
            if isinstance(outcome, SbmiError):
                errors.append(prefix_with_flag(flag, outcome))
            elif isinstance(outcome, Table):
                if flag == "--forecast" and isinstance(future, FutureInputs):
                    self._add_forecast(key, series.result, outcome, future)
                else:
                    time_labels = format_time_labels(outcome["t"], get_time_index(series.result))
                    self._tables[flag][key] = _insert_time_column(outcome.columns(), time_labels)
                entry["notes"] += [f"{flag}: {text}" for text in outcome.warnings if text not in entry["warnings"]]
        self.errors += [(key, error) for error in errors]
        entry["error"] = "\n".join(map(format_error, errors)) or None

    def _add_forecast(self, key: Any, result: Result, forecast: Table, future: FutureInputs) -> None:
        entry = self.entries[key]
        if future.times is None and _uses_unit_time_steps(result):
            entry["notes"].append(_UNIT_STEP_NOTE)
        entry["forecast"] = self._tables["--forecast"][key] = _to_forecast_columns(
            forecast, future, get_time_index(result)
        )
        if self._output.cumulative:
            entry["cumulative"] = True
        entry["warnings"] += [
            str(warning) for warning in forecast.warnings if warning.code == DiagnosticCode.EXPLODING_FORECAST
        ]

    def add_failure(self, key: Any, error: SbmiError) -> None:
        self.errors.append((key, error))
        self.entries[key] = {"error": format_error(error)}

    def write_files(self) -> None:
        """Write the requested CSV files. A failure is added to `errors`."""
        output = self._output
        paths = {"--forecast": output.forecast_file, "--trace": output.trace, "--smoothed": output.smoothed}
        for flag, path in paths.items():
            try:
                if path and (tables := self._tables[flag]):
                    write_csv(path, _stack_tables(tables, self._key_columns) if self._key_columns else tables[None])
            except InputError as error:
                self.errors.append((None, prefix_with_flag(flag, error)))

    def report_errors(self) -> int:
        """Print the errors and return the exit status."""
        messages = deduplicate_messages(
            (format_key(key), format_error(error)) for key, error in self.errors if key is not None
        )
        messages += [format_error(error) for key, error in self.errors if key is None]
        for message in messages:
            terminal.print_message("Error", message)
        return terminal.get_exit_status(error for _, error in self.errors)


def format_key(key: Any) -> str:
    """Return the name of a series. A composite key is written as a CSV row, so that distinct keys stay distinct."""
    if not isinstance(key, tuple):
        return str(key)
    buffer = io.StringIO()
    csv.writer(buffer).writerow(key)
    return buffer.getvalue().removesuffix("\r\n")


def deduplicate_messages(messages: Iterable[tuple[str, str]]) -> list[str]:
    """Format `(series name, text)` pairs, merging those that differ only in numbers and quoted cells into one line."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for name, text in messages:
        groups.setdefault(_QUOTED_TEXT_OR_NUMBER.sub("", text), []).append((name, text))
    lines = []
    for group in groups.values():
        names = list(dict.fromkeys(name for name, _ in group))
        if len(names) < _MIN_SERIES_TO_MERGE:
            lines += [f"Series {name!r}: {text}" for name, text in group]
            continue
        name_list = ", ".join(f"{name!r:.40}" for name in names[:_MIN_SERIES_TO_MERGE])
        if len(names) > _MIN_SERIES_TO_MERGE:
            name_list += ", ..."
        first_name, first_text = group[0]
        example = f", as in {first_name!r:.40}" if any(text != first_text for _, text in group) else ""
        lines.append(f"{len(names):,} series ({name_list}){example}: {first_text}")
    return lines


def format_time_labels(t: Any, time_index: TimeIndex) -> list[str | None] | None:
    """Return the labels of the observations numbered `t`, or None if the fit has no times."""
    times = time_index.get_times_at(t)
    return None if times is None else time_index.format_labels(times)


def _uses_unit_time_steps(result: Result) -> bool:
    """Return whether a forecast without future times advances by `dt = 1` instead of by calendar periods."""
    config, time_index = get_snapshot(result).config, get_time_index(result)
    stepping = derive_stepping(config.model, config.equations, config.options.seasons)
    return stepping.uses_dt and time_index.kind != "counts" and not time_index.is_regular(result.observations)


def _to_forecast_columns(forecast: Table, future: FutureInputs, time_index: TimeIndex) -> dict[str, list[Any]]:
    """Return the columns as lists. Times are formatted as in --future, or else like the last observation's."""
    columns, times = forecast.columns(), future.times
    local_times = columns.pop("local_time", columns.get("time"))
    if times is None and "time" in columns:
        times = as_times(columns["time"])
        if time_index.offset is not None:
            times = attrs.evolve(times, offsets=as_times(local_times).values - times.values)
    lists = {name: values.tolist() for name, values in columns.items()}
    return _insert_time_column(lists, times and time_index.format_labels(times))


def _insert_time_column(columns: dict[str, Any], time_labels: Any) -> dict[str, Any]:
    """Return `columns` with `time_labels` as the column "time", directly after "t"."""
    if time_labels is None:
        return columns
    return {"t": columns["t"], "time": time_labels} | columns | {"time": time_labels}


def _stack_tables(tables: Mapping[Any, Mapping[str, Any]], key_columns: Sequence[str]) -> dict[str, Any]:
    """Concatenate the series' tables in long format, key columns first. A column that a series lacks is None."""
    value_columns = dict.fromkeys(*table for table in sorted(tables.values(), key=len, reverse=True))
    padding = [""] * (len(key_columns) - 1)
    key_cells = {key: key if isinstance(key, tuple) else (key, *padding) for key in tables}
    stacked: dict[str, Any] = {}
    for index, name in enumerate(key_columns):
        while name in value_columns or name in stacked:
            name = f"series_{name}"
        stacked[name] = [key_cells[key][index] for key, table in tables.items() for _ in table["t"]]
    for name in value_columns:
        stacked[name] = np.concatenate([table.get(name, [None] * len(table["t"])) for table in tables.values()])
    return stacked
