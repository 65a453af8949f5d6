"""Location of the header and the first data row in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from ...errors import InputError
from . import limits
from .cell_chunks import AddNote, Layout, Row, format_row_range, is_blank
from .cell_types import (
    MAX_INSPECTED_COLUMNS,
    RowSchema,
    drop_empty,
    find_date_headers,
    has_data,
    is_majority,
    is_possible_date,
    is_text_date,
    is_value,
    normalize_name,
    strip_date_affixes,
)
from .numbers import is_number
from .options import TableOptions


def _clean_names(row: Row) -> Row:
    names = [" ".join(cell.split()) for cell in row]
    return [names[0].removeprefix("# "), *names[1:]]  # NumPy writes its header as a comment


def contains_names(rows: Sequence[Row], names: Sequence[str]) -> bool:
    return set(map(normalize_name, names)) <= {normalize_name(name) for row in rows for name in _clean_names(row)}


def exclude_column_numbers(column_names: Sequence[str]) -> list[str]:
    return [name for name in column_names if not name.strip().isdecimal()]


def _is_unit_row(row: Row) -> bool:
    return all(re.fullmatch(r"\(.*\)|\[.*\]", cell.strip()) for cell in drop_empty(row))


def _is_header_candidate(row: Row, schema: RowSchema) -> bool:
    has_unnamed_index = not row[0].strip() and len(row) == schema.width
    min_name_count = min(2, max(1, len(schema.value_columns) - has_unnamed_index))
    if len(drop_empty(row)) < min_name_count or len(row) < min(2, schema.width):
        return False
    # Quantile columns have names such as 5%.
    allows_percent = len(schema.value_columns) > 1 and schema.is_word(schema.get_value_cells(row)[0])
    return not any(is_value(cell) and not (allows_percent and "%" in cell) for cell in row[:MAX_INSPECTED_COLUMNS])


def _is_counting(cells: Row, start: int) -> bool:
    return bool(cells) and [cell.strip("()[] ") for cell in cells] == list(map(str, range(start, start + len(cells))))


def _find_date_header_row(rows: list[Row]) -> int | None:
    """Return the index of a wide table's header of dates. It must be the first row with several values."""
    value_counts = (sum(is_value(strip_date_affixes(cell)) for cell in row[:MAX_INSPECTED_COLUMNS]) for row in rows)
    index = next((index for index, value_count in enumerate(value_counts) if value_count > 1), None)
    if index is None or len(columns := find_date_headers(rows[index])[:MAX_INSPECTED_COLUMNS]) < 2:
        return None

    def select_cells(row: Row) -> Row:
        return drop_empty([row[column] for column in columns if column < len(row)])

    dates = list(map(strip_date_affixes, select_cells(rows[index])))
    cells_below = [*select_cells(row) for row in rows[index + 1 : index + 4]]
    if len(set(dates)) < len(dates) or is_majority(is_text_date, cells_below):
        return None
    if not all(map(is_number, select_cells(rows[index]))):
        return index
    # Values may resemble years, but rarely evenly spaced ones.
    steps = Counter(int(year) - int(previous) for previous, year in pairwise(dates))
    ((step, step_count),) = steps.most_common(1)
    is_regular = abs(step) in (1, 2, 3, 5, 10) and 2 * step_count > steps.total()
    is_conclusive = len(dates) > 2 or (columns[0] > 0 and not is_majority(is_possible_date, cells_below))
    has_header_above = index > 0 and len(set(select_cells(rows[index - 1]))) == len(dates)
    return index if is_regular and is_conclusive and not has_header_above else None


def _is_extra_header_row(row: Row, schema: RowSchema, *, follows_extra_row: bool) -> bool:
    """Return whether a row above the data describes the columns. A single word among values is an invalid cell."""
    cells = schema.get_value_cells(row)
    starts_with_word = bool(cells) and schema.is_word(cells[0])
    if schema.starts_with_date and starts_with_word and (cells[0].endswith(":") or not re.search(r"\d", cells[0])):
        return True  # a key and its value, which may be a number
    is_numbering = _is_counting(row, 0) or _is_counting(row, 1)
    if schema.is_date_certain and has_data(row) and (not cells[0] or "=" in cells[0] or is_numbering):
        return True  # for example weights, or 2015=100
    if has_data(row, schema.is_missing):
        return False
    has_key = len(cells) > 1 and (starts_with_word or (schema.starts_with_date and not cells[0]))
    return has_key or _is_unit_row(row) or len(drop_empty(cells)) > 1 or (follows_extra_row and not any(cells))


def _find_header_row(rows: list[Row], lines: list[int], schema: RowSchema, column_names: Sequence[str]) -> int | None:
    def find_data_row(start: int) -> int:
        return next((index for index in range(start, len(rows)) if schema.is_data_row(rows[index])), len(rows))

    names = exclude_column_numbers(column_names)
    if names and (matches := [index for index, row in enumerate(rows) if contains_names([row], names)]):
        # A title may contain the name too, so the last match before the data is used.
        data_index = find_data_row(matches[0] + 1)
        return max(index for index in matches if index < data_index)
    if (date_header_index := _find_date_header_row(rows)) is not None:
        return date_header_index
    # pandas numbers unnamed columns from 0.
    corner = rows[0][0]
    if _is_counting(rows[0][1:], 0) and (not corner or (schema.starts_with_date and schema.is_word(corner))):
        return 0
    candidates = [index for index in range(find_data_row(0)) if _is_header_candidate(rows[index], schema)]
    if not candidates:
        return None
    index = ([index for index in candidates if not _is_unit_row(rows[index])] or candidates)[-1]
    # With one value column, an invalid first value resembles a header. Choosing the upper row exposes it.
    while len(schema.value_columns) < 2 and index - 1 in candidates and lines[index - 1] == lines[index] - 1:
        if ": " in rows[index - 1][0]:  # metadata such as "Source: ..."
            break
        index -= 1
    return index


def _build_layout(rows: list[Row], lines: list[int], header_index: int, schema: RowSchema, add_note: AddNote) -> Layout:
    names, header_start, data_start = _clean_names(rows[header_index]), header_index, header_index + 1
    while header_start and len(rows[header_start - 1]) == len(names) > 1:
        header_start -= 1
    if len(find_date_headers(names)) > 1:
        # A series may have no values, so only units and the second header of Eurostat's workbooks are skipped.
        data_start += any(_is_unit_row(row) or row[0].strip().endswith("(Labels)") for row in rows[data_start:][:1])
    else:
        while data_start < len(rows) and _is_extra_header_row(
            rows[data_start], schema, follows_extra_row=data_start > header_index + 1
        ):
            data_start += 1
    if data_start > header_index + 1:
        add_note(f"{format_row_range(lines[header_index + 1], lines[data_start - 1])} read as part of the header.")
    header_rows = [_clean_names(row) for row in rows[header_start:data_start] if len(row) == len(names)]
    if len(header_rows) > 2 and header_rows[-1][0] and not any(header_rows[-1][1:]):
        names[0] = header_rows[-1][0]  # pandas writes the index name on its own row
    first_data_line = lines[data_start - 1] + 1 + sum(cell.count("\n") for cell in rows[data_start - 1])
    return Layout(names, first_data_line, rows[data_start:], header_rows=header_rows)


def infer_layout(
    sample: dict[int, Row], options: TableOptions, column_names: Sequence[str], add_note: AddNote
) -> Layout:
    """Return the layout of a table from its first rows, keyed by line number. Skipped rows get a note."""
    lines = [line for line, row in sample.items() if not is_blank(row)]
    rows = [sample[line] for line in lines]
    if not rows and len(sample) >= limits.SAMPLE_LINE_COUNT:
        raise InputError(f"The first {len(sample)} rows are empty. Specify `skip_rows` if a table follows.")
    if not rows:
        raise InputError("The table is empty.")
    schema = RowSchema(rows, options.is_missing)
    header_index = 0 if options.header else None
    if options.header is None:
        header_index = _find_header_row(rows, lines, schema, column_names)
    if header_index is not None:
        title_count, layout = header_index, _build_layout(rows, lines, header_index, schema, add_note)
    else:
        is_data = (
            has_data(row, schema.is_missing) and not _is_extra_header_row(row, schema, follows_extra_row=False)
            for row in rows
        )
        title_count = 0 if options.header is False else next((index for index, flag in enumerate(is_data) if flag), 0)
        # In a single column, a leading blank line may be a missing value.
        keeps_leading_blanks = title_count == 0 and schema.width == 1 and len(sample[min(sample)]) < 2
        first_data_line = min(sample) if keeps_leading_blanks else lines[title_count]
        layout = Layout([""] * schema.width, first_data_line, rows[title_count:], has_header=False)
    if title_count:
        row_range = format_row_range(lines[0], lines[title_count - 1])
        add_note(f"{row_range} skipped as a title. If that is wrong, give --skip-rows with --header.")
    return layout
