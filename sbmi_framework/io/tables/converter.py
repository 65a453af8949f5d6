"""Conversion of cell chunks to parsed chunks, with the first error of each row."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np

from ...errors import InputError
from .cell_chunks import (
    AddNote,
    CellChunk,
    FreeFormChunk,
    InvalidRow,
    InvalidRows,
    PaddedChunk,
    RowChunk,
    TableFormat,
    quote_cell,
    to_text,
)
from .cell_types import RowSchema, drop_empty, has_data, is_value
from .numbers import NumberParser
from .options import TableOptions
from .row_times import RowTimeReader
from .rows import FooterFilter, RowChecker, resolve_blank_rows
from .selection import KeyUnifier, Selection
from .source import ByteSource
from .table_chunks import TableChunk, UnvalidatedChunk
from .time_detection import guess_time_columns
from .wide import WideTable

_MISSING_KEY = InvalidRow("the key is missing, so the row is in no series. Fill it in, or delete the row.", True)
_MAX_OTHER_COLUMNS = 33
_HEADER_HINT = " If this row is the header or contains units, specify `skip_rows` and `header`."


class ChunkConverter:
    """Checks the structure of each row, unpivots a wide table, and parses the selected columns.

    `layout` and `selection` describe the table after unpivoting. `size` is None for a stream.
    """

    def __init__(
        self,
        table: TableFormat,
        selection: Selection,
        wide_table: WideTable | None,
        options: TableOptions,
        source: ByteSource | None,
        add_note: AddNote,
    ) -> None:
        self._table, self.wide_table, self._options, self.source = table, wide_table, options, source
        self.size = source.size if source else 0
        self.layout, self.selection = wide_table.layout if wide_table else table.layout, selection
        self._source_selection = wide_table.source_selection if wide_table else selection
        self._add_note, self._key_unifier = add_note, KeyUnifier()
        # The columns that may reveal the decimal mark of another.
        other_columns = range(
            min(len(self.layout.names), _MAX_OTHER_COLUMNS) if table.is_free_form and not wide_table else 0
        )
        self._number_parsers = {
            column: NumberParser(
                column,
                self.layout.get_label(column),
                options,
                self._look_ahead,
                add_note,
                other_columns=other_columns,
                separator=table.separator,
                is_input=column not in selection.observed,
            )
            for column in [*selection.observed, *selection.inputs.values()]
        }
        self.times = None
        if columns := selection.time or guess_time_columns(self.layout, selection):
            self.times = RowTimeReader(
                columns, self.layout, selection, options, self._look_ahead, add_note, table.separator, other_columns
            )

    def _look_ahead(self, current_chunk: CellChunk, columns: Sequence[int]) -> Iterator[CellChunk]:
        if self.size is None:
            yield current_chunk
            return
        with suppress(InputError):  # the main pass reports it
            for chunk in self._table.read_chunks(self._source_selection.used if self.wide_table else columns):
                yield self.wide_table.unpivot_chunk(chunk) if self.wide_table else chunk

    def convert_chunks(self, needs_sort_keys: Callable[[], bool]) -> Iterator[UnvalidatedChunk]:
        for chunk, line_errors in self._read_checked_chunks():
            bytes_read = self.source.bytes_read if self.source else 0  # before a lookahead pass changes it
            if self.wide_table and len(chunk.lines):
                chunk = self.wide_table.unpivot_chunk(chunk)
                line_errors |= self.wide_table.find_duplicate_rows(chunk)
            if self.times and len(chunk.lines) and (matches := self.times.match_frequency(chunk)):
                chunk = self._select_frequency(chunk, matches, line_errors)
            if len(chunk.lines):
                yield self._convert_chunk(chunk, line_errors, bytes_read, needs_sort_keys())

    def _read_checked_chunks(self) -> Iterator[tuple[CellChunk, dict[int, InvalidRow]]]:
        """Yield the original rows without footers and padding, and their structural errors by line."""
        layout, selection, times = self._table.layout, self._source_selection, self.times
        chunks = self._table.read_chunks([*selection.used, *(times.columns if times and not self.wide_table else ())])
        if not (self._table.is_free_form and layout.sample):
            yield from ((chunk, {}) for chunk in chunks if layout.sample or not self._table.is_free_form)
            return
        schema = RowSchema(layout.sample, self._options.is_missing)
        # A selected time column reports its own invalid cells.
        has_guessed_dates = times and times.has_dates and not times.is_selected and len(times.columns) == 1
        date_column = times.columns[0] if times and has_guessed_dates else None
        row_chunks = FooterFilter(layout, selection, schema, self._add_note).filter_chunks(
            cast(Iterator[FreeFormChunk], chunks)
        )
        checker = RowChecker(layout, selection, schema, date_column, self._add_note)
        for chunk in resolve_blank_rows(row_chunks, layout, selection, self._options.blank_lines):
            errors = checker.find_summary_rows(chunk) | checker.find_ragged_rows(chunk)
            yield chunk, {int(chunk.lines[row]): self._add_location(errors[row], chunk.lines[row]) for row in errors}

    def _select_frequency(self, chunk: CellChunk, matches: list[bool | None], line_errors: dict[int, Any]) -> CellChunk:
        """Drop the rows of other frequencies, and the titles and headers between their sections."""
        is_kept = [match is not False or line in line_errors for match, line in zip(matches, chunk.lines, strict=True)]
        if isinstance(chunk, RowChunk | PaddedChunk):
            for row in (row for row, match in enumerate(matches) if match is None):
                cells = drop_empty(chunk.get_row(row))
                is_header = cells == drop_empty(self.layout.names)
                if is_header or (len(cells) == 1 and not is_value(cells[0])):
                    is_kept[row] = False
                    self._add_note(f"Row {chunk.lines[row]} was skipped as the title or header of another section.")
        return chunk.select_rows(np.array(is_kept))

    def _add_location(self, error: InvalidRow, line: int, column_name: str | None = None) -> InvalidRow:
        layout = self._table.layout
        may_be_header = line == layout.first_data_line and self._table.is_free_form and not has_data(layout.sample[0])
        location = f"Row {line}" if column_name is None else f"Row {line}, column {quote_cell(column_name)}"
        return error._replace(message=f"{location}: {error.message}{_HEADER_HINT if may_be_header else ''}")

    def _convert_chunk(
        self, chunk: CellChunk, line_errors: dict[int, InvalidRow], bytes_read: int, needs_sort_keys: bool
    ) -> UnvalidatedChunk:
        selection, lines = self.selection, chunk.lines
        invalid_rows = np.flatnonzero(np.isin(lines, list(line_errors))).tolist() if line_errors else []
        row_errors = {row: line_errors[lines[row]] for row in invalid_rows}
        cell_errors: dict[tuple[int, int], InvalidRow] = {}

        def record_errors(errors: InvalidRows, names: Any) -> None:
            """Keep the first error of each row, or its first fatal one. `names` is one column name, or one per row."""
            for row, error in errors.items():
                if row not in row_errors or error.is_fatal > row_errors[row].is_fatal:
                    name = names if isinstance(names, str) else names[row]
                    row_errors[row] = self._add_location(error, lines[row], name)

        numbers = {}
        for column, parser in self._number_parsers.items():
            numbers[column], errors = parser.parse_chunk(chunk)
            if not errors:
                continue
            name, is_observed = self.layout.get_label(column), column in selection.observed
            if is_observed and self._options.each_column:
                for row, error in errors.items():
                    cell = int(lines[row]), selection.observed.index(column)
                    cell_errors[cell] = self._add_location(error, lines[row], name)
            elif is_observed and self.wide_table:
                record_errors(errors, to_text(chunk.get_cells(self.wide_table.label_column)))
            else:
                record_errors(errors, name)
        sort_keys = None
        time_fields: dict[str, Any] = {}
        if self.times and (self.times.is_selected or needs_sort_keys):
            parsed_times, errors, sort_keys = self.times.parse_chunk(chunk)
            if self.times.is_selected:
                record_errors(errors, self.times.name)
                time_fields = parsed_times._asdict()
                if not self._options.aggregation_period:  # aggregation creates its own labels
                    time_fields["first_weekday"] = 6 if self.times.periods.convention == "cdc-weeks" else None
                    time_fields["time_labels"] = self.times.read_labels(chunk).to_list()
        keys = selection.read_keys(chunk)
        # A key of several columns may have some empty cells.
        empty_key = "" if len(selection.by) == 1 else ("",) * len(selection.by)
        if keys and empty_key in keys:
            errors = {row: _MISSING_KEY for row, key in enumerate(keys) if key == empty_key}
            record_errors(errors, self.layout.get_label(selection.by[0]))
        parsed_chunk = TableChunk(
            values=np.column_stack([numbers[column] for column in selection.observed] or [np.empty((len(lines), 0))]),
            inputs={name: numbers[column] for name, column in selection.inputs.items()},
            lines=lines,
            groups=keys and self._key_unifier.unify_keys(keys),
            bytes_read=bytes_read,
            bytes_total=self.size,
            **time_fields,
        )
        return UnvalidatedChunk(parsed_chunk, row_errors, sort_keys, cell_errors)
