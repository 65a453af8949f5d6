"""Reading the table of --future, which holds the inputs and times of the forecast steps."""

import io
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..batch.series import to_update
from ..errors import InputError, RowError
from ..inference.alignment import MAX_FORECAST_STEPS
from ..io.tables import MissingColumn, TableChunk, read_table
from ..io.tables.table_chunks import concatenate_chunks, group_by_series, select_rows
from ..numerics import Array
from ..timeaxis.times import Times
from .request import DataRequest, OutputRequest

_MAX_FILE_BYTES = 2**26


class FutureInputs(NamedTuple):
    """The inputs and times of one series' forecast steps, and their line numbers in the file."""

    inputs: dict[str, Array]
    times: Times | None = None
    line_numbers: tuple[int, ...] = ()

    def locate_error(self, error: RowError, path: str | None) -> InputError:
        return InputError(f"Row {self.line_numbers[error.index]} of {path}: {error.reason}")


type FuturesByKey = dict[Any, FutureInputs | InputError]
"""By the value of the --by columns. The key None holds the default for all other series."""


def get_series_future(futures: FuturesByKey, key: Any, request: DataRequest) -> FutureInputs | InputError:
    # With --each-column, the last element of a key is the column name. All columns share their future inputs.
    if request.options.each_column and isinstance(key, tuple):
        key = key[0] if len(key) == 2 else key[:-1]
    return futures.get(key, futures[None])


def to_forecast_arguments(future: FutureInputs | InputError) -> dict[str, Any] | InputError:
    """Return the keyword arguments of `Engine.forecast`. An error is passed through."""
    return future if isinstance(future, InputError) else {"inputs": future.inputs, "time": future.times}


def read_futures(request: DataRequest, output: OutputRequest, model_inputs: tuple[str, ...]) -> FuturesByKey:
    """Read --future. An error that affects one series is stored under its key; any other error is raised."""
    path, step_count = output.future, output.forecast or 0
    if step_count > MAX_FORECAST_STEPS:
        raise InputError(f"--forecast can be {MAX_FORECAST_STEPS:,} at most.")
    if path is None:
        if step_count and model_inputs:
            names = ", ".join(model_inputs)
            raise InputError(f"A forecast needs future values of {names}. Pass them as a table: --future FILE.")
        return {None: FutureInputs({})}
    try:
        chunks = _read_chunks(path, request, model_inputs)
        if chunks[0].groups is None:
            return {None: _extract_future(concatenate_chunks(chunks), step_count, request)}
    except InputError as error:
        raise InputError(f"--future {path}: {error}") from None
    futures: FuturesByKey = {None: InputError(f"{path} has no row for this series.")}
    for key, rows in group_by_series(chunks).items():
        try:
            if isinstance(rows, InputError):
                raise rows
            futures[key] = _extract_future(rows, step_count, request)
        except InputError as error:
            futures[key] = InputError(f"{path}: {error}")
    return futures


def _read_chunks(path: str, request: DataRequest, model_inputs: tuple[str, ...]) -> list[TableChunk]:
    """Read the file. It may omit the --by columns, and the time column if the model has inputs."""
    if not (model_inputs or request.time):
        raise InputError("the model has no inputs and there is no --time, so it needs no such table.")
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"it is larger than {_MAX_FILE_BYTES:,} bytes. Include only the rows to forecast.")
    input_columns = {name: request.inputs.get(name, name) for name in model_inputs}
    options = attrs.evolve(request.options, skip_rows=0, sheet=None, each_column=False, sum_per=None, mean_per=None)
    time_columns, key_columns = request.time, request.by
    while True:
        try:
            source = io.BytesIO(content)
            chunks = list(read_table(source, None, input_columns, time_columns, key_columns, options, ordered=False))
            break
        except MissingColumn as error:
            if error.name in key_columns:
                key_columns = tuple(name for name in key_columns if name != error.name)
            elif error.name in time_columns[:1] and input_columns:
                time_columns = ()
            else:
                raise
    if key_columns not in ((), request.by):
        raise InputError("it has only some of the columns of --by. Include all of them, or none.")
    return chunks


def _extract_future(all_rows: TableChunk, step_count: int, request: DataRequest) -> FutureInputs:
    rows = select_rows(all_rows, slice(step_count))
    if len(rows.lines) < step_count:
        raise InputError(f"it has {len(rows.lines)} row(s), but --forecast is {step_count}.")
    for name, values in rows.inputs.items():
        if np.isnan(values).any():
            raise InputError(f"Row {rows.lines[np.isnan(values).argmax()]}: the input {name!r} is missing.")
    return FutureInputs(rows.inputs, to_update(rows, request.time_unit)["time"], tuple(rows.lines.tolist()))
