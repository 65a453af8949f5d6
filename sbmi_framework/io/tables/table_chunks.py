"""Chunks of parsed rows, and operations on them."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .cell_chunks import FloatArray, IntArray, InvalidRow, InvalidRows, SeriesKey

_ROW_FIELDS = ("values", "lines", "time_labels", "times", "groups", "stamps", "offsets")


@attrs.frozen(eq=False, kw_only=True)
class TableChunk:
    """Consecutive valid rows of a table. A chunk without rows reports `failures`, or progress during aggregation.

    Attributes
    ----------
    values : ndarray of shape (rows, columns)
        The observations, with NaN for missing values.
    inputs : dict of ndarray of shape (rows,)
        The model inputs, with NaN for missing values.
    lines : ndarray of shape (rows,)
        The 1-based line or sheet row on which each row starts. For an aggregated period, that of its last row.
    time_labels : list of str or None
        The time cells as written.
    times : ndarray of shape (rows,) or None
        The times as numbers. Dates count from 1970 in `TableOptions.time_unit`.
    stamps : ndarray of shape (rows,) or None
        The times as datetime64 (in UTC if they have offsets) or timedelta64, unless they are plain numbers.
    offsets : ndarray of shape (rows,) or None
        The UTC offsets in seconds.
    time_zone : str or None
        The IANA name of the time zone, if the format stores one.
    first_weekday : int or None
        The day on which the weeks start, if the times are labels that state it. Monday is 0.
    groups : list or None
        The series key of each row: a string, or a tuple for several `by` columns.
    failures : dict
        The error of each series that failed in this chunk. No later rows of that series are yielded.
    bytes_read, bytes_total : int
        The progress through the file. `bytes_total` is None for a stream.
    """

    values: FloatArray
    inputs: dict[str, FloatArray]
    lines: IntArray
    time_labels: list[str] | None = None
    times: FloatArray | None = None
    stamps: NDArray[Any] | None = None
    offsets: FloatArray | None = None
    time_zone: str | None = None
    groups: list[SeriesKey] | None = None
    failures: dict[SeriesKey, InputError] = attrs.Factory(dict)
    bytes_read: int = 0
    bytes_total: int | None = None
    first_weekday: int | None = None


class UnvalidatedChunk(NamedTuple):
    """A chunk that still contains its invalid rows."""

    chunk: TableChunk
    row_errors: InvalidRows
    sort_keys: FloatArray | None  # from the time column, even a guessed one; NaN where it is invalid
    cell_errors: dict[tuple[int, int], InvalidRow]  # by (line, observed column), with `each_column`


def select_rows(chunk: TableChunk, rows: slice | Sequence[int], **changes: Any) -> TableChunk:
    """Return the selected rows of `chunk`, with the attributes in `changes` replaced."""

    def select_from(column: Any) -> Any:
        if isinstance(column, list) and not isinstance(rows, slice):
            return [column[row] for row in rows]
        return None if column is None else column[rows]

    inputs = {name: select_from(column) for name, column in chunk.inputs.items()}
    columns = {name: select_from(getattr(chunk, name)) for name in _ROW_FIELDS if name not in changes}
    return attrs.evolve(chunk, **columns, inputs=inputs, **changes)


def concatenate_chunks(chunks: Sequence[TableChunk]) -> TableChunk:
    """Return the rows of all `chunks` as one chunk."""

    def concatenate_parts(parts: list[Any]) -> Any:
        if isinstance(parts[0], list):
            return list(chain.from_iterable(parts))
        return None if parts[0] is None else np.concatenate(parts)

    inputs = {name: concatenate_parts([chunk.inputs[name] for chunk in chunks]) for name in chunks[0].inputs}
    columns = {name: concatenate_parts([getattr(chunk, name) for chunk in chunks]) for name in _ROW_FIELDS}
    return attrs.evolve(chunks[0], inputs=inputs, **columns)


def group_by_series(chunks: Iterable[TableChunk]) -> dict[SeriesKey, TableChunk | InputError]:
    """Return the rows or the error of each series, in order of first appearance."""
    parts: dict[SeriesKey, list[TableChunk]] = {}
    failures: dict[SeriesKey, InputError] = {}
    for chunk in chunks:
        rows_by_key: dict[SeriesKey, list[int]] = {}
        for row, key in enumerate(chunk.groups or ()):
            rows_by_key.setdefault(key, []).append(row)
        for key, rows in rows_by_key.items():
            parts.setdefault(key, []).append(select_rows(chunk, rows))
        failures |= chunk.failures
    return {**{key: concatenate_chunks(parts.pop(key)) for key in list(parts)}, **failures}
