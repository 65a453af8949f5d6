"""The interface between file formats and the reader: a layout, and chunks of unparsed cells.

A series of cells is a polars series of stripped strings, of a native type (Parquet and data frames), or of structs
`{text, number}` where a format mixes both in one column (xlsx and JSON). `number` is NaN for a text cell.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self

import attrs
import numpy as np
from numpy.typing import NDArray
lazy import polars as pl

from ..time_units import format_duration

type FloatArray = NDArray[np.float64]
type IntArray = NDArray[np.int64]
type BoolArray = NDArray[np.bool_]
# attrs evaluates field annotations, which would import polars. An alias is evaluated lazily.
type Cells = pl.Series
type Row = list[str]
type RowSelector = slice | BoolArray | IntArray
type SeriesKey = Any  # the text of a `by` cell, or a tuple of several
type AddNote = Callable[[str], None]

# No text, a Markdown code fence, Excel's separator declaration, or the DOS end-of-file character.
_BLANK_ROW = re.compile(r"^(?:|```\w*|sep=.?|\x1a)$")


class StoredNumber(str):
    """The text of a cell that the format stores as a number, so that its decimal mark is a point."""

    __slots__ = ()


class InvalidRow(NamedTuple):
    """The reason why a row is rejected. A fatal one stops every series, not only that of the row."""

    message: str
    is_fatal: bool = False


type InvalidRows = dict[int, InvalidRow]  # by row index within a chunk


@attrs.frozen(slots=False)
class ColumnChunk:
    """Rows stored as one series per column index."""

    lines: IntArray
    columns: dict[int, Cells]

    def get_cells(self, *columns: int) -> pl.Series:
        """Return the cells of `columns` in row-major order."""
        series = [self.columns[column] for column in columns]
        if len(series) == 1:
            return series[0]
        if len({cells.dtype for cells in series}) > 1:
            series = [_to_struct(to_text(cells), to_stored_numbers(cells)) for cells in series]
        return pl.concat(series).gather(np.arange(len(series) * len(self.lines)).reshape(len(series), -1).T.ravel())

    def select_rows(self, rows: RowSelector) -> Self:
        indices = np.arange(len(self.lines))[rows]
        columns = {column: cells.gather(indices) for column, cells in self.columns.items()}
        return attrs.evolve(self, lines=self.lines[rows], columns=columns)


@attrs.frozen(slots=False)
class PaddedChunk(ColumnChunk):
    """Rows of text cells, padded with empty strings to one length. `cell_counts` has their original lengths."""

    cell_counts: IntArray

    @cached_property
    def is_blank(self) -> BoolArray:
        is_blank = np.ones(len(self.lines), dtype=bool)
        for column in range(1, len(self.columns)):
            is_blank &= (self.columns[column] == "").to_numpy()
        if len(rows := np.flatnonzero(is_blank)):
            is_blank[rows] = self.columns[0].gather(rows).str.contains(_BLANK_ROW.pattern).to_numpy()
        return is_blank

    def get_cells(self, *columns: int) -> pl.Series:
        padding = {column: pl.repeat("", len(self.lines), eager=True) for column in set(columns) - self.columns.keys()}
        return ColumnChunk(self.lines, self.columns | padding).get_cells(*columns)

    def get_row(self, row: int) -> Row:
        return [self.columns[column][int(row)] for column in range(self.cell_counts[row])]

    def select_rows(self, rows: RowSelector) -> Self:
        return attrs.evolve(super().select_rows(rows), cell_counts=self.cell_counts[rows])


@attrs.frozen(slots=False)
class RowChunk:
    """Rows stored as lists of any length. With `is_typed`, a cell may be a `StoredNumber`."""

    lines: IntArray
    rows: list[Row]
    is_typed: bool = False
    _cells: dict[tuple[int, ...], Cells] = attrs.field(factory=dict, init=False)

    @cached_property
    def cell_counts(self) -> IntArray:
        return np.fromiter(map(len, self.rows), np.int64)

    @cached_property
    def is_blank(self) -> BoolArray:
        return np.fromiter(map(is_blank, self.rows), bool)

    def get_row(self, row: int) -> Row:
        return list(map(str.strip, self.rows[row]))

    def get_cells(self, *columns: int) -> pl.Series:
        """Return the cells of `columns` in row-major order."""
        if columns not in self._cells:
            cells = [row[column] if column < len(row) else "" for row in self.rows for column in columns]
            self._cells[columns] = to_series(cells, is_typed=self.is_typed)
        return self._cells[columns]

    def select_rows(self, rows: RowSelector) -> Self:
        indices = np.arange(len(self.lines))[rows].tolist()
        return attrs.evolve(self, lines=self.lines[rows], rows=[self.rows[index] for index in indices])


type CellChunk = RowChunk | ColumnChunk
type FreeFormChunk = RowChunk | PaddedChunk
# Returns the chunks that may resolve an ambiguity in the given columns: a new pass over a file, or only the current
# chunk of a stream.
type Lookahead = Callable[[CellChunk, Sequence[int]], Iterator[CellChunk]]


@attrs.frozen
class Layout:
    """The header and the first data rows of a table."""

    names: list[str]  # "" for an unnamed column
    first_data_line: int
    sample: list[Row]
    has_header: bool = True
    header_rows: list[Row] = attrs.Factory(list)
    index_columns: tuple[int, ...] = ()  # labels, not series, according to the file's metadata or types

    def get_label(self, column: int) -> str:
        """Return the column's name, two header cells if the name is duplicated, or else its 1-based number."""
        name = self.names[column]
        if name and self.names.count(name) > 1 and len(self.header_rows) > 1:
            return " ".join([row[column] for row in self.header_rows if row[column]][-2:])
        return name or str(column + 1)


class TableFormat(Protocol):
    layout: Layout
    separator: str | None
    is_free_form: bool  # whether titles, totals and footers may surround the data; its chunks are `FreeFormChunk`s

    def read_chunks(self, columns: Sequence[int]) -> Iterator[CellChunk]:
        """Start a pass over the data that includes at least `columns`. A stream allows only one pass."""


def _to_struct(text: pl.Series, numbers: FloatArray) -> pl.Series:
    return pl.DataFrame([text.alias("text"), pl.Series("number", numbers)]).to_struct()


def to_series(cells: list[str], *, is_typed: bool) -> pl.Series:
    """Return a series of cells. With `is_typed`, each `StoredNumber` keeps its value."""
    text = pl.Series(list(map(str.strip, cells)), dtype=pl.String)
    if not (is_typed and StoredNumber in map(type, cells)):
        return text
    return _to_struct(text, np.array([float(cell) if isinstance(cell, StoredNumber) else np.nan for cell in cells]))


def is_blank(row: Row) -> bool:
    return not row or (bool(_BLANK_ROW.match(row[0].strip())) and not "".join(row[1:]).strip())


def to_stored_numbers(cells: pl.Series) -> FloatArray:
    """Return the natively stored numbers, with NaN for the other cells."""
    if (dtype := cells.dtype) == pl.Struct:
        return np.array(cells.struct.unnest().get_column("number").to_numpy())
    if dtype.is_numeric() or dtype == pl.Boolean:
        return np.array(cells.cast(pl.Float64).to_numpy())
    return np.full(len(cells), np.nan)


def to_text(cells: pl.Series) -> pl.Series:
    """Return the cells as strings, with "" for null."""
    if cells.dtype == pl.String:
        return cells
    if cells.dtype == pl.Struct:
        return cells.struct.unnest().get_column("text")
    if cells.dtype == pl.Duration:
        return pl.Series(map(format_cell, cells), dtype=pl.String)
    if cells.dtype == pl.Datetime:
        text = cells.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + ("%:z" if cells.dtype.time_zone else ""))
        return text.str.strip_suffix(" 00:00:00").fill_null("")
    return cells.cast(pl.String).str.strip_suffix(".0").fill_null("")


def format_cell(value: object) -> str:
    """Return the text of a cell that a library has read as a Python object."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, datetime.timedelta):
        return format_duration(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    # polars requires valid UTF-8, so unpaired surrogates are escaped.
    return "" if value is None else str(value).encode(errors="backslashreplace").decode()


def format_row_range(first_line: int, last_line: int) -> str:
    return f"Row {first_line} was" if first_line == last_line else f"Rows {first_line} to {last_line} were"


def quote_cell(cell: str) -> str:
    """Return `cell` for a message: truncated, and with control characters escaped."""
    cell = cell.strip()
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
