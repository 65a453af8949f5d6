"""Detection of rows that are not data in a free-form table: footers, blank rows, ragged rows and totals."""

import re
from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from . import limits
from .cell_chunks import (
    AddNote,
    FreeFormChunk,
    InvalidRow,
    InvalidRows,
    Layout,
    Row,
    RowChunk,
    format_row_range,
    quote_cell,
    to_text,
)
from .cell_types import RowSchema, drop_empty, get_column, is_majority, is_possible_date, is_text_date, is_value
from .numbers import is_missing, is_number
from .selection import Selection
from .series_operations import match_pattern

_SUMMARY_LABEL = r"(?i)^(?:(?:grand |sub-?)?totals?|totale|sum|summe|suma|mean|average|gesamt|somme):?$"
# A key with a colon, a URL, three consecutive words, or the start of a comment or horizontal rule.
_PROSE = re.compile(r"[^\W\d] ?:(\s|$)|://|([^\W\d]+,? ){2}[^\W\d]|^(# |[*©†]|[-_=]{3})")
_BLANK_ROWS_PER_CHUNK = 2**14


def _is_prose(cell: str) -> bool:
    return bool(_PROSE.search(cell[:200]))


class FooterFilter:
    """Removes notes below the data. A possible footer is buffered, and released as ordinary rows if data follow."""

    def __init__(self, layout: Layout, selection: Selection, schema: RowSchema, add_note: AddNote) -> None:
        self._width, self._selection, self._schema, self._add_note = len(layout.names), selection, schema, add_note
        self._has_prose_labels = is_majority(_is_prose, get_column(layout.sample[:3], 0))

    def filter_chunks(self, chunks: Iterator[FreeFormChunk]) -> Iterator[FreeFormChunk]:
        footer: list[FreeFormChunk] = []
        has_data = was_blank = False
        try:
            for chunk in chunks:
                nonblank_rows = (~chunk.is_blank).nonzero()[0]
                trailing_rows = self._find_trailing_rows(chunk, nonblank_rows)
                footer_length = sum(len(part.lines) for part in footer)
                if len(trailing_rows) < len(nonblank_rows) or footer_length > limits.SAMPLE_LINE_COUNT:
                    yield from footer
                    footer, has_data = [], True
                if has_data and not (footer or trailing_rows) and len(nonblank_rows) == len(chunk.lines) > 0:
                    was_blank = False
                    yield chunk
                    continue
                follows_blank = np.append(was_blank, chunk.is_blank)
                was_blank, footer_start = follows_blank[-1], 0 if footer else len(chunk.lines)
                for row in [] if footer else trailing_rows:
                    if has_data and self._is_footer_start(chunk.get_row(row), follows_blank[row]):
                        footer_start = row
                        break
                    has_data = True
                yield chunk if footer_start == len(chunk.lines) else chunk.select_rows(slice(footer_start))
                if len(footer_rows := nonblank_rows[nonblank_rows >= footer_start]):
                    footer.append(chunk.select_rows(footer_rows))
        except InputError:
            yield from footer
            raise
        if footer:
            row_range = format_row_range(footer[0].lines[0], footer[-1].lines[-1])
            first_cell = quote_cell(drop_empty(footer[0].get_row(0))[0])
            self._add_note(f"{row_range} skipped as a footer, starting with {first_cell}.")

    def _find_trailing_rows(self, chunk: FreeFormChunk, nonblank_rows: np.ndarray) -> list[int]:
        """Return the nonblank rows after the last one that is certainly data."""
        candidates: list[int] = nonblank_rows[-limits.SAMPLE_LINE_COUNT - 1 :].tolist()
        for position in reversed(range(len(candidates))):
            if self._is_certainly_data(chunk.get_row(candidates[position])):
                return candidates[position + 1 :]
        return candidates

    def _is_certainly_data(self, row: Row) -> bool:
        def has_number(columns: list[int]) -> bool:
            return any(is_number(row[column]) for column in columns if column < len(row))

        cells, observed = self._schema.get_value_cells(row), self._selection.observed
        return (
            (has_number(self._selection.used[:1]) and any(map(is_value, cells[:1])))
            # A row of a wide table may start with missing values.
            or (len(observed) > 2 and has_number(observed[1:]))
            or (self._schema.starts_with_date and is_text_date(cells[0]))
        )

    def _is_footer_start(self, row: Row, follows_blank: bool) -> bool:
        """Return whether a footer can start at `row`. A single word, or a row with a time, is an invalid row."""
        schema, cells, first_cell = self._schema, self._schema.get_value_cells(row), drop_empty(row)[0]
        if not cells or schema.is_data_row(row):
            return False
        lacks_date = schema.starts_with_date and not is_possible_date(cells[0])
        if follows_blank and lacks_date and any(map(schema.is_word, row[1:])):
            return not any(map(is_number, row[1:]))  # a legend, or a numbered note
        if is_value(cells[0]) or schema.is_time(cells[0]):
            return False
        if _is_prose(first_cell) and (follows_blank or len(row) < self._width or not self._has_prose_labels):
            return True
        if len(cells) == 1:
            return follows_blank and schema.is_word(first_cell) and (self._width == 1 or not cells[0])
        return schema.is_word(first_cell) and first_cell in cells and (follows_blank or not any(map(is_value, row)))


def resolve_blank_rows(
    chunks: Iterator[FreeFormChunk], layout: Layout, selection: Selection, blank_lines: str | None
) -> Iterator[FreeFormChunk]:
    """Remove blank rows, or keep them as missing values. Trailing ones are padding, so they wait for a data row."""
    width = len(layout.names)
    # If the table has any unobserved column, a row with missing values would still have a cell there.
    nonempty_columns = {
        column for row in [layout.names, *layout.sample] for column, cell in enumerate(row) if cell.strip()
    }
    can_be_missing = blank_lines != "skip" and nonempty_columns <= set(selection.observed)
    pending_lines, ambiguous_line = range(0), None
    for chunk in chunks:
        if not (pending_lines or ambiguous_line or chunk.is_blank.any()):
            yield chunk
            continue
        is_kept = ~chunk.is_blank
        data_end = np.flatnonzero(is_kept).max(initial=-1) + 1
        if data_end:
            for start in range(0, len(pending_lines), _BLANK_ROWS_PER_CHUNK):
                lines = pending_lines[start : start + _BLANK_ROWS_PER_CHUNK]
                yield RowChunk(np.array(lines), [[]] * len(lines))
            pending_lines = range(0)
        if can_be_missing:
            is_ambiguous = (chunk.cell_counts == 0) & (width == 1)
            is_kept |= is_ambiguous | ((chunk.cell_counts == width) & (to_text(chunk.get_cells(0)) == "").to_numpy())
            if not (blank_lines or ambiguous_line) and is_ambiguous.any():
                ambiguous_line = chunk.lines[is_ambiguous.argmax()]
        if ambiguous_line:
            is_kept &= chunk.lines < ambiguous_line
        if len(trailing_lines := chunk.lines[data_end:][is_kept[data_end:]]):
            start = pending_lines.start or trailing_lines[0]
            pending_lines = range(start, start + len(pending_lines) + len(trailing_lines))
        is_kept[data_end:] = False
        yield chunk if is_kept.all() else chunk.select_rows(is_kept)
        if ambiguous_line and data_end and chunk.lines[data_end - 1] > ambiguous_line:
            raise InputError(
                f"Row {ambiguous_line} is blank, which in a single-column table may be a missing value or spacing. "
                "Specify `blank_lines='gap'` or `blank_lines='skip'`."
            )


class RowChecker:
    """Finds rows with an invalid structure. `date_column` is a column of dates that no parser validates."""

    def __init__(
        self, layout: Layout, selection: Selection, schema: RowSchema, date_column: int | None, add_note: AddNote
    ) -> None:
        self._schema, self._date_column, self._add_note = schema, date_column, add_note
        self._width = width = len(layout.names)
        named_columns = [column for column, name in enumerate(layout.names) if name or not layout.has_header]
        self._min_width = max(named_columns + selection.used) + 1
        # Only the first cell of a ragged row is certain to be in its column.
        self._is_ragged_row_fatal = selection.by != (0,)
        regular_rows = [row for row in layout.sample[:30] if len(row) == width] or layout.sample
        self._ends_with_value = is_majority(
            lambda cell: is_value(cell) or is_missing(cell), get_column(regular_rows[:10], width - 1)
        )
        self._first_labels: dict[int, str] = {}  # by the columns that may label a row of totals
        for column in {0, width - 1}.difference(selection.observed, selection.by):
            cell = "".join(get_column(layout.sample[:1], column))
            if is_value(cell) or (column == 0 and not selection.by and not re.match(_SUMMARY_LABEL, cell)):
                self._first_labels[column] = cell

    def find_ragged_rows(self, chunk: FreeFormChunk) -> InvalidRows:
        """Return the rows with too few or too many cells, any of which may be in the wrong column."""
        width, is_word = self._width, self._schema.is_word
        errors: InvalidRows = {}
        for index in ((chunk.cell_counts < self._min_width) | (chunk.cell_counts > width)).nonzero()[0].tolist():
            row = chunk.get_row(index)
            extra_cells = drop_empty(row[width:])
            if not row or (len(row) > width and not extra_cells):
                continue
            # Words after a numeric last column are a status. A shift of the cells would push out a value instead.
            is_status = extra_cells and all(is_word(cell) and not re.search(r"\d", cell) for cell in extra_cells)
            if is_status and self._ends_with_value and not is_word(row[width - 1]):
                self._add_note(f"Text after the last column was ignored: {quote_cell(' '.join(extra_cells))}.")
                continue
            cause = "A cell may need quotes" if extra_cells else "A cell may be absent or the line truncated"
            errors[index] = InvalidRow(
                f"it has {len(row)} cell{'' if len(row) == 1 else 's'} where the table has {width}, starting with "
                f"{quote_cell(row[0])}. {cause}; otherwise check `separator` and `skip_rows`.",
                self._is_ragged_row_fatal,
            )
        return errors

    def find_summary_rows(self, chunk: FreeFormChunk) -> InvalidRows:
        """Return the rows with a label such as "Total" in the first or last column, or with words among dates."""
        errors: InvalidRows = {}
        for column, first_label in self._first_labels.items():
            text, has_dates = to_text(chunk.get_cells(column)), column == self._date_column
            # Letters follow ":", which follows the digits in code point order. Extrema are faster than a pattern.
            if (text.max() or "") < ":" and (not has_dates or (text.min() or "") >= "0"):
                continue
            for row in np.flatnonzero(match_pattern(text, "^[^0-9]" if has_dates else _SUMMARY_LABEL)).tolist():
                cell = text[row]
                # If dates start with a month name, which may be in any language, only a digit is required.
                lacks_digit = first_label[:1].isdigit() or not re.search(r"\d", cell)
                if re.match(_SUMMARY_LABEL, cell):
                    problem = "labels a row of totals, not an observation. Delete it."
                elif lacks_digit and not (is_missing(cell) or is_value(cell)):
                    problem = "is in a column of dates. Correct or delete the row."
                else:
                    continue
                errors[row] = InvalidRow(f"{quote_cell(cell)} {problem}")
        return errors
