"""Delimited text: inference of the separator, and splitting into cells."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
lazy import polars as pl

from ...errors import InputError
from . import limits, series_operations
from .cell_chunks import AddNote, FreeFormChunk, PaddedChunk, Row, RowChunk, is_blank, quote_cell
from .cell_types import get_modal_width, has_data
from .decoding import LineChunk, skip_to_line
from .header import contains_names, exclude_column_numbers, infer_layout
from .numbers import is_number
from .options import NO_SEPARATOR, WHITESPACE, TableOptions

# In order of priority: those that cannot occur inside a number come first.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
# On a stream, the search for a named header stops after this many rows with values.
_MAX_PREAMBLE_VALUE_ROWS = 5
# polars allocates kilobytes per column, and a line may have a million.
_MAX_POLARS_COLUMNS = 1000


def _get_delimiter(separator: str) -> str:
    # `read_lines` rejects zero bytes, so that delimiter never matches.
    return "\0" if separator == NO_SEPARATOR else separator


def _make_csv_reader(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    # A whitespace-only line is emptied to distinguish it from "", which is an explicit empty cell.
    lines = (line + "\n" if line.strip(" " if separator == "\t" else None) else "\n" for line in lines)
    return csv.reader(lines, delimiter=_get_delimiter(separator), skipinitialspace=True, strict=strict)


def _split_sample(lines: Sequence[str], separator: str, first_line: int = 1) -> dict[int, Row]:
    """Return rows by line number. Syntax errors are left to the main pass."""
    rows: dict[int, Row] = {}
    reader, line = _make_csv_reader(lines, separator, strict=False), first_line
    with suppress(csv.Error):
        for row in reader:
            # NumPy writes its header as a comment.
            rows[line] = row[1:] if separator == WHITESPACE and row[:1] == ["#"] else row
            line = first_line + reader.line_num
    # R's write.table omits the header cell above its quoted row numbers.
    header, first_row = rows.get(first_line, []), rows.get(first_line + 1, [])
    if len(header) == len(first_row) - 1 and lines[0].startswith('"') and lines[1].startswith('"1"'):
        header.insert(0, "")
    return rows


def _split_nonblank(lines: Sequence[str], separator: str) -> list[Row]:
    return [row for row in _split_sample(lines, separator).values() if not is_blank(row)]


def _infer_separator(lines: Sequence[str], options: TableOptions) -> str:
    """Return the first separator that yields values. `csv.Sniffer` fails on decimal commas and title rows."""
    if options.separator:
        return options.separator
    if lines and (declaration := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0])):
        return declaration[1]
    candidates = [separator for separator in _SEPARATORS if any(separator in line for line in lines)]
    rows = {separator: _split_nonblank(lines, separator) for separator in [*candidates, NO_SEPARATOR]}
    data_rows = {separator: list(filter(has_data, rows[separator])) for separator in rows}
    if not (max_row_count := max(map(len, data_rows.values()))):
        return next((separator for separator in candidates if separator != WHITESPACE), NO_SEPARATOR)
    for separator in candidates:
        if 2 * len(data_rows[separator]) < max_row_count or get_modal_width(data_rows[separator]) < 2:
            continue
        if separator in (",", WHITESPACE) and 2 * len(data_rows[NO_SEPARATOR]) > max_row_count:
            # Each line is also a single number, such as 1,5 or 1 234, so the header decides.
            preamble = rows[separator][: rows[separator].index(data_rows[separator][0])]
            if len(preamble[-1]) == 1 if preamble else separator == options.decimal_mark:
                continue
        return separator
    return NO_SEPARATOR


def has_first_data_row(lines: list[str], options: TableOptions, column_names: Sequence[str]) -> bool:
    """Return whether `lines` include the header, if there is one, and a data row."""
    rows = _split_nonblank(lines, _infer_separator(lines, options))
    if options.header is not None:
        return len(rows) > options.header
    data_indices = [index for index, row in enumerate(rows) if has_data(row, options.is_missing)]
    if data_indices and (names := exclude_column_numbers(column_names)):
        is_header_absent = len(data_indices) >= _MAX_PREAMBLE_VALUE_ROWS and not contains_names(rows, names)
        return is_header_absent or contains_names(rows[: data_indices[-1]], names)
    return bool(data_indices)


class DelimitedFormat:
    is_free_form = True

    def __init__(
        self,
        sample: list[str],
        read_lines: Callable[[], Iterator[LineChunk]],
        options: TableOptions,
        column_names: Sequence[str],
        add_note: AddNote,
    ) -> None:
        self._read_lines, self._separator = read_lines, _infer_separator(sample, options)
        self.separator: str | None = self._separator
        rows = _split_sample(sample, self._separator, options.skip_rows + 1)
        self.layout = layout = infer_layout(rows, options, column_names, add_note)
        if self.separator == "," and not (layout.has_header or options.separator or options.decimal_mark):
            lines = [",".join(row) for row in layout.sample]
            if set(column_names) <= {"1"} and all(" " not in line and is_number(line) for line in lines):
                raise InputError(
                    f"Row {layout.first_data_line}: {quote_cell(lines[0])} may be one number or two columns. "
                    "Specify `decimal=','` for one number, or `separator=','` for two columns."
                )

    def read_chunks(self, columns: Sequence[int]) -> Iterator[FreeFormChunk]:
        chunks = skip_to_line(self._read_lines(), self.layout.first_data_line)
        for chunk in chunks:
            if padded_chunk := _split_unquoted(chunk, _get_delimiter(self._separator)):
                yield padded_chunk
            else:
                yield from _split_rows(chunk, chunks, self._separator)


def _split_unquoted(chunk: LineChunk, delimiter: str) -> PaddedChunk | None:
    """Split a long chunk without quotes, several times faster than `_split_rows`. Return None for other chunks.

    polars cannot replace the csv module: it fails on a quote within a cell, and takes a millisecond for one row.
    """
    if len(chunk.text) < csv.field_size_limit() and chunk.text.count("\n") <= series_operations.MAX_SHORT_LENGTH:
        return None
    if '"' in chunk.text or delimiter == WHITESPACE or not delimiter.isascii():
        return None
    # polars pads short rows silently, so the cells are counted separately.
    data = b"\n" + chunk.text.encode()  # without the prefix, polars takes text that starts with "x^" for zlib data
    codes = np.frombuffer(data, np.int8)
    boundaries = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    cell_counts = np.diff(np.flatnonzero(codes.take(boundaries) == ord("\n")))
    width = int(cell_counts.max())
    if width > _MAX_POLARS_COLUMNS or len(cell_counts) * width > 2 * len(data):
        return None  # padding to the longest row would take too much memory
    frame = pl.read_csv(
        data,
        skip_lines=1,
        has_header=False,
        separator=delimiter,
        quote_char=None,
        schema=dict.fromkeys(map(str, range(width)), pl.String),
        empty_string_is_null=False,
        missing_columns="insert",
    )
    # Stripping is expensive, and unnecessary if each cell starts and ends with a printable ASCII character.
    edges = np.concatenate([codes[1:].take(boundaries[:-1]), codes.take(boundaries[1:] - 1)])
    if ((edges <= ord(" ")) & (edges != ord(delimiter)) & (edges != ord("\n"))).any():
        frame = frame.select(pl.all().str.strip_chars())
    # As in the csv module, a blank line has no cells.
    if len(single_cell_rows := np.flatnonzero(cell_counts == 1)):
        cell_counts[single_cell_rows] = (frame["0"] != "").to_numpy()[single_cell_rows]
    return PaddedChunk(chunk.first_line + np.arange(len(frame)), dict(enumerate(frame.get_columns())), cell_counts)


def _split_rows(chunk: LineChunk, later_chunks: Iterator[LineChunk], separator: str) -> Iterator[RowChunk]:
    """Split `chunk`, and any later chunks that a quoted cell extends into."""
    pending_lines, line, row_length = deque(chunk.split_lines()), chunk.first_line, 0

    def iterate_lines() -> Iterator[str]:
        nonlocal row_length
        for next_chunk in chain([None], later_chunks):
            pending_lines.extend(next_chunk.split_lines() if next_chunk else ())
            while pending_lines:
                row_length += len(pending_lines[0]) + 1
                if row_length > limits.MAX_LINE_LENGTH + 1:
                    raise InputError(f"Row {line} exceeds the limit of {limits.MAX_LINE_LENGTH:,} characters.")
                yield pending_lines.popleft()

    reader = _make_csv_reader(iterate_lines(), separator, strict=True)
    while pending_lines:
        rows: dict[int, Row] = {}
        end_line = line + len(pending_lines)
        try:
            while line < end_line:
                rows[line] = next(reader)
                line, row_length = chunk.first_line + reader.line_num, 0
        except csv.Error as error:
            raise InputError(f"Row {line} has a stray or unclosed quote, or too long a cell ({error}).") from None
        finally:  # the valid rows precede an error
            yield RowChunk(np.fromiter(rows, np.int64), list(rows.values()))
