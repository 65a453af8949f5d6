"""Reading of a data frame's series by the table reader, so that frames and files are interpreted alike."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
lazy import polars as pl

from ..errors import InputError, SbmiWarning, make_unknown_name_error
from ..io.arrays import is_missing
from ..io.tables import TableChunk, TableOptions, read_table
from ..io.tables.cell_chunks import format_cell, to_series
from ..io.tables.frames import FrameFormat, get_column_names, is_date_column
from ..io.tables.reader import TableReader
from ..io.tables.table_chunks import group_by_series
from ..io.tables.wide import is_unpivoted
from ..timeaxis.times import Times, as_times, extract_index_times

type ColumnNames = str | list[str] | None


class FrameSeries(NamedTuple):
    chunks: dict[Hashable, TableChunk | InputError]
    """The rows or the error of each series, in order of first appearance."""
    implied_times: Times | None = None
    notes: Mapping[str, Any] = {}
    """The result of `build_column_notes`."""


def build_column_notes(table: TableReader, options: TableOptions) -> dict[str, Any]:
    """Return the checkpoint note "columns", which names the observed columns that a resume selects by default."""
    has_names = not any(map(str.isdecimal, table.columns))
    if options.each_column or is_unpivoted(table.columns, table.time_columns) or not has_names:
        return {}
    return {"columns": list(table.columns)}


def _to_names(names: ColumnNames) -> list[Any]:
    """As in pandas, a tuple is the name of one column."""
    return [] if names is None else names if isinstance(names, list) else [names]


def _get_index_names(frame: Any) -> Sequence[Any]:
    return getattr(getattr(frame, "index", None), "names", ())


def _convert_times(times: Times) -> pl.Series:
    if times.offsets is not None and times.zone is None:
        return pl.Series([label or "" for label in times.format_labels()])  # polars has no type for fixed offsets
    cells = pl.Series(times.values.astype("datetime64[us]" if times.kind == "dates" else "timedelta64[us]"))
    return cells.dt.replace_time_zone("UTC").dt.convert_time_zone(times.zone) if times.zone else cells


def _convert_column(column: Any) -> pl.Series:
    """Return a column of any supported library as reader cells."""
    if is_date_column(column):
        return _convert_times(as_times(column))
    values = np.asanyarray(column)
    if values.dtype.kind == "m":
        return _convert_times(as_times(column))
    if values.dtype.kind in "fiub":
        return pl.Series(np.ma.filled(values.astype(float), np.nan))
    cells = ["" if is_missing(value) or value != value else format_cell(value) for value in values.tolist()]
    return to_series(cells, is_typed=True)


def _encode_keys(frame: Any, name: Any) -> tuple[list[Hashable], pl.Series]:
    """Return the distinct keys of a column, which keep their Python types, and each row's index among them."""
    column = frame[name]
    keys = next((getattr(column, method)() for method in ("to_list", "to_pylist") if hasattr(column, method)), column)
    indices: dict[Hashable, int] = {}
    codes = [indices.setdefault(key, len(indices)) for key in keys]
    for key, index in indices.items():
        if is_missing(key) or key != key:
            raise InputError(
                f"Row {codes.index(index) + 1} has nothing in the column {name!r}. Fill it in, or drop it."
            )
    return list(indices), pl.Series(codes, dtype=pl.Int64)


def _validate_columns(frame: Any, selected_names: Sequence[Any]) -> list[Any]:
    """Return all column names, after checking that `selected_names` exist and that the frame is rectangular."""
    names = get_column_names(frame)
    for name in selected_names:
        if not isinstance(name, Hashable) or name not in names:
            raise make_unknown_name_error("column", f"{name!s:.60}", map(str, names))
    if len(set(map(str, names))) < len(names) or len({np.shape(frame[name])[:1] for name in names}) > 1:
        raise InputError("The columns must be of one length, and their names must not repeat.")
    return names


def _decode_keys(key_values: dict[Any, list[Hashable]], columns: dict[str, pl.Series]) -> dict[Any, Hashable]:
    """Map the reader's keys to the frame's, in order of first appearance. Several columns give tuples."""
    keys: dict[Any, Hashable] = {}
    for codes in (
        pl.DataFrame({str(name): columns[str(name)] for name in key_values}).unique(maintain_order=True).rows()
    ):
        key = tuple(values[code] for values, code in zip(key_values.values(), codes, strict=True))
        keys.update({tuple(map(str, codes)): key} if len(key) > 1 else {str(codes[0]): key[0]})
    return keys


def _find_implied_times(frame: Any, unselected_names: Sequence[Any]) -> Times | None:
    if (index_times := extract_index_times(frame)) is not None:
        return index_times
    date_names = [name for name in unselected_names if is_date_column(frame[name])]
    return attrs.evolve(as_times(frame[date_names[0]]), is_implicit=True) if len(date_names) == 1 else None


def has_columns(frame: Any, names: ColumnNames) -> bool:
    """Return whether each of `names` is a column or an index level of `frame`."""
    if not hasattr(frame, "columns") and not isinstance(frame, Mapping):
        raise InputError(f"With `by`, pass a data frame or a dict of columns; got {type(frame).__name__}.")
    return all(name in (*get_column_names(frame), *_get_index_names(frame)) for name in _to_names(names))


def read_frame(
    frame: Any,
    by: ColumnNames,
    columns: list[Any] | None,
    inputs: Mapping[str, str],
    time: ColumnNames,
    options: TableOptions,
) -> FrameSeries:
    """Split a frame into series.

    `columns` is as in `read_table`. Without `by`, each observed column is a series. Without `time`, the implied times
    are a date index or the only date column.
    """
    if not isinstance(inputs, Mapping):
        raise InputError("With a data frame, `inputs` must map each input to a column name, such as {'trials': 'n'}.")
    if by == []:
        raise InputError("`by` must name at least one column.")
    key_names, time_names = _to_names(by), _to_names(time)
    levels = [
        name for name in (*key_names, *time_names) if has_columns(frame, [name]) and name not in get_column_names(frame)
    ]
    frame = frame.reset_index(levels) if levels else frame
    selected_names = [*key_names, *inputs.values(), *time_names, *(columns or ())]
    names = _validate_columns(frame, selected_names)
    if not names or not len(frame[names[0]]):
        return FrameSeries({})
    unselected_names = [name for name in names if name not in selected_names]
    implied_times = None if time_names else _find_implied_times(frame, unselected_names)

    # Unselected columns matter only as candidates for the default observed column.
    value_names = [name for name in names if name not in key_names and (name in selected_names or columns == [])]
    cells, key_values = {}, {}
    for name in key_names:
        key_values[name], cells[str(name)] = _encode_keys(frame, name)
    cells |= {str(name): _convert_column(frame[name]) for name in value_names}
    time_columns = list(map(str, time_names))
    if implied_times is not None and options.aggregation_period:
        time_columns, cells["(time)"] = ["(time)"], _convert_times(implied_times)
    elif len(time_columns) == 1 and cells[time_columns[0]].dtype.is_numeric():
        options = attrs.evolve(options, periods="numbers")
    options = attrs.evolve(options, each_column=by is None)
    table = read_table(
        FrameFormat(cells),
        None if columns is None else list(map(str, columns)),
        {input_name: str(name) for input_name, name in inputs.items()},
        time_columns,
        list(map(str, key_names)),
        options,
        ordered=False,
    )
    chunks = group_by_series(table)
    if len(time_names) == 1 and not options.aggregation_period and is_date_column(frame[time_names[0]]):
        first_weekday = as_times(frame[time_names[0]][:1]).first_weekday
        chunks = {
            key: attrs.evolve(chunk, first_weekday=first_weekday) if isinstance(chunk, TableChunk) else chunk
            for key, chunk in chunks.items()
        }
    if table.notes:
        warnings.warn(" ".join(table.notes), SbmiWarning, stacklevel=4)
    keys = _decode_keys(key_values, cells) if key_names else {str(name): name for name in names}
    chunks_by_key = {key: chunks[code] for code, key in keys.items() if code in chunks}
    return FrameSeries(chunks_by_key, implied_times, build_column_notes(table, options))
