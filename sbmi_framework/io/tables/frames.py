"""Typed columns as a table format, and detection of the date column of a pandas, polars or Arrow frame."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
lazy import polars as pl

from . import limits
from .cell_chunks import ColumnChunk, Layout, to_text


def infer_typed_layout(columns: Mapping[str, pl.Series], index_columns: tuple[int, ...] = ()) -> Layout:
    """Return the layout of a table that starts with `columns`."""
    texts = [to_text(cells.head(limits.SAMPLE_LINE_COUNT)).to_list() for cells in columns.values()]
    return Layout(list(columns), 1, [list(row) for row in zip(*texts, strict=True)], index_columns=index_columns)


class FrameFormat:
    """An in-memory table, read as one chunk. Text columns must be stripped and free of nulls."""

    separator: str | None = None
    is_free_form = False

    def __init__(self, columns: Mapping[str, pl.Series]) -> None:
        self._columns = dict(enumerate(columns.values()))
        self.layout = infer_typed_layout(columns)

    def read_chunks(self, columns: Sequence[int]) -> Iterator[ColumnChunk]:
        yield ColumnChunk(np.arange(1, len(self._columns[0]) + 1), self._columns)


def get_column_names(frame: Any) -> list[Any]:
    """Return the column names of a pandas, polars or Arrow frame, or the keys of a dict of columns."""
    # The `columns` of an Arrow table are its arrays.
    is_arrow = hasattr(frame, "schema") and hasattr(frame, "num_rows")
    return list(getattr(frame, "column_names" if is_arrow else "columns", frame))


def is_date_column(column: Any) -> bool:
    """Return whether a column of a frame has a date, timestamp or period type."""
    values = np.asarray(getattr(column, "iloc", column)[:1]).ravel()
    return values.dtype.kind == "M" or any(
        isinstance(value, datetime.date) or type(value).__name__ == "Period" for value in values
    )


def split_date_column(data: Any) -> tuple[Any, Any]:
    """Return a frame without its only date column, and that column. For any other `data`, return `(data, None)`."""
    is_frame = hasattr(data, "columns") and hasattr(data, "shape")
    if not is_frame or len(names := get_column_names(data)) < 2:
        return data, None
    date_names = [name for name in names if is_date_column(data[name])]
    if len(date_names) != 1:
        return data, None
    other_names = [name for name in names if name != date_names[0]]
    return data[other_names] if hasattr(data, "iloc") else data.select(other_names), data[date_names[0]]
