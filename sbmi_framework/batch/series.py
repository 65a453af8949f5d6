"""Conversion of series to the arguments of `Engine.update`, as plain arrays that can be sent to a worker."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, SbmiError, make_unknown_name_error
from ..inference.fit import Fit
from ..io.arrays import as_float_array
from ..io.tables import TableChunk, TableOptions
from ..io.tables.frames import split_date_column
from ..io.tables.table_chunks import select_rows
from ..io.tables.utc_offsets import OffsetHistory
from ..models.series import NamedColumns
from ..models.update_arguments import align_inputs, extract_date_column, resolve_times
from ..timeaxis.times import STRING_DTYPE, Times, as_times
from ..timeaxis.zones import SECOND
from .frames import ColumnNames, FrameSeries, has_columns, read_frame

_ARGUMENT_NAMES = ("data", "inputs", "time")

Update = dict[str, Any]
"""The keyword arguments of `Engine.update`."""


def to_update(chunk: TableChunk, time_unit: str | None) -> Update:
    """Return the rows of a table chunk as arguments of `Engine.update`."""
    times = None
    if chunk.times is not None:
        times = attrs.evolve(
            as_times(chunk.times if chunk.stamps is None else chunk.stamps),
            offsets=None if chunk.offsets is None else chunk.offsets * SECOND,
            zone=chunk.time_zone,
            labels=np.array(chunk.time_labels, STRING_DTYPE),
            unit=time_unit,
            first_weekday=chunk.first_weekday,
        )
    return {"data": chunk.values, "inputs": chunk.inputs, "time": times}


def restore_time_zone(update: Update, fit: Fit) -> Update:
    """Return `update` in the zone of `fit`, if its times are in UTC and the fit knows only offsets, not a zone name."""
    times, time_index = update["time"], fit.time_index
    if times is None or times.offsets is None or times.offsets.any() or not np.isfinite(times.values).all():
        return update
    if time_index.offset is None or time_index.zone or time_index.last_time is None:
        return update
    if not time_index.offset and len(times) == 1:  # fast path for a stream in UTC
        return update
    saved = time_index.timeline.get_last_rows().times
    if saved.offsets is None:
        return update
    is_known = np.isfinite(saved.values)
    history = OffsetHistory.from_times(saved.values[is_known] / SECOND, saved.offsets[is_known] / SECOND, None)
    offsets = history.restore_offsets(times.values / SECOND, times.offsets) * SECOND
    return {**update, "time": attrs.evolve(times, offsets=offsets, zone=None)} if offsets.any() else update


def normalize_update(series: Any) -> Update:
    """Normalise one series, which is its data or a dict of `Engine.update` arguments. A stored error is raised."""
    if isinstance(series, SbmiError):
        raise series
    arguments = dict(series) if isinstance(series, Mapping) else {"data": series}
    for name in arguments:
        if name not in _ARGUMENT_NAMES:
            raise make_unknown_name_error("part of a series", str(name), _ARGUMENT_NAMES)
    if arguments.get("data") is None:
        raise InputError("The series has no data. Pass its values, or a dict such as {'data': ..., 'time': ...}.")
    data, time = extract_date_column(arguments["data"], arguments.get("time"))
    times = resolve_times(data, time)
    if times is not None and arguments.get("time") is None:
        times = attrs.evolve(times, is_implicit=True)
    inputs = align_inputs(arguments.get("inputs"), data, times)
    if hasattr(inputs, "keys"):
        inputs = {name: as_float_array(inputs[name], f"The input {name!r}") for name in inputs}
    return {"data": as_float_array(data, "The data"), "inputs": inputs, "time": times}


def attach_column_names(update: Update, series: Any, default_names: Sequence[str]) -> Update:
    """Return `update` with named data columns. The names are those of the frame in `series`, if there is one."""
    frame, _ = split_date_column(series.get("data") if isinstance(series, Mapping) else series)
    names, values = tuple(map(str, getattr(frame, "columns", default_names))), update["data"]
    if len(names) > 1 and values.shape[1:] == (len(names),):
        return {**update, "data": NamedColumns(values, names)}
    return update


def normalize_future(future: Any) -> dict[str, Any]:
    """Return the per-series keyword arguments of `Engine.forecast`. A stored error is raised."""
    if isinstance(future, SbmiError):
        raise future
    if not isinstance(future, Mapping) or not set(future) <= {"inputs", "time"}:
        raise InputError("Each entry of `future` must be a dict with the keys 'inputs', 'time' or both.")
    # Inputs keep their index, by which the engine matches them to the forecast times.
    return {"inputs": future.get("inputs"), "time": resolve_times(None, future.get("time"))}


def _to_frame_update(chunk: TableChunk, implied_times: Times | None) -> Update:
    update = to_update(chunk, None)
    if chunk.values.shape[1] == 1:
        update["data"] = chunk.values[:, 0]
    if chunk.times is None and implied_times is not None:
        update["time"] = implied_times[chunk.lines - 1]
    return update


def to_column_list(column: str | Sequence[str] | None) -> list[Any]:
    return [] if column is None else list(column) if isinstance(column, list | tuple) else [column]


def to_updates(frame_series: FrameSeries) -> dict[Hashable, Any]:
    return {
        key: chunk if isinstance(chunk, InputError) else _to_frame_update(chunk, frame_series.implied_times)
        for key, chunk in frame_series.chunks.items()
    }


def split_frame(
    frame: Any, by: ColumnNames, column: str | Sequence[str] | None, inputs: Mapping[str, str], time: ColumnNames
) -> dict[Hashable, Any]:
    """Return the update or the error of each series of a data frame. The arguments are those of `fit_many`."""
    return to_updates(read_frame(frame, by, to_column_list(column), inputs, time, TableOptions()))


def split_future(
    frame: Any, by: ColumnNames, inputs: Mapping[str, str], time: ColumnNames, steps: int
) -> dict[Hashable, Any]:
    """Return the inputs and times of the first `steps` rows of each series. The time columns may be absent."""
    chunks, implied_times, _ = read_frame(
        frame, by, None, inputs, time if has_columns(frame, time) else None, TableOptions()
    )
    futures: dict[Hashable, Any] = dict(chunks)
    for key, chunk in chunks.items():
        if isinstance(chunk, TableChunk):
            update = _to_frame_update(select_rows(chunk, slice(steps)), implied_times)
            futures[key] = {"inputs": update["inputs"], "time": update["time"]}
    return futures
