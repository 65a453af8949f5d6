"""Resolution of column names and numbers to column indices."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import attrs

from ...errors import InputError, make_unknown_name_error
from .cell_chunks import CellChunk, Layout, SeriesKey, quote_cell, to_text
from .cell_types import get_column, is_text_date, normalize_name
from .numbers import is_number
from .options import TableOptions

_MAX_LISTED_NAMES = 30
# Publishers add such columns beside the values, and usually leave them empty.
_ANNOTATION_NAME = re.compile(r"(?<![a-z])(flag|(foot)?note|remark|comment|status)(s|es)?(?![a-z])", re.IGNORECASE)
# The names under which R and pandas write or read back row numbers.
_INDEX_NAMES = ("", "Unnamed: 0", "...1", "rownames")


class MissingColumn(InputError):
    """The table has no column `name`."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(name, message)
        self.name, self.message = name, message

    def __str__(self) -> str:
        return self.message


@attrs.frozen
class Selection:
    """The 0-based column indices for each role."""

    observed: list[int]
    inputs: dict[str, int]
    time: tuple[int, ...]
    by: tuple[int, ...]

    @property
    def used(self) -> list[int]:
        return [*self.observed, *self.inputs.values(), *self.time, *self.by]

    def read_keys(self, chunk: CellChunk) -> list[SeriesKey] | None:
        columns = [to_text(chunk.get_cells(column)).to_list() for column in self.by]
        return None if not columns else columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


class KeyUnifier:
    """Maps keys that differ only in Unicode composition or no-break spaces to their first spelling."""

    def __init__(self) -> None:
        self._first_spellings: dict[tuple[str, ...], SeriesKey] = {}

    def unify_keys(self, keys: list[SeriesKey]) -> list[SeriesKey]:
        spellings = {}
        for key in dict.fromkeys(keys):
            parts = key if isinstance(key, tuple) else (key,)
            normalized = tuple(unicodedata.normalize("NFC", part).replace("\u00a0", " ") for part in parts)
            spellings[key] = self._first_spellings.setdefault(normalized, key)
        return list(map(spellings.__getitem__, keys))


def format_columns(layout: Layout, columns: Sequence[int]) -> str:
    suffix = ", ..." if len(columns) > _MAX_LISTED_NAMES else ""
    return ", ".join(quote_cell(layout.get_label(column)) for column in columns[:_MAX_LISTED_NAMES]) + suffix


def _has_header_name(layout: Layout, column: int, key: str) -> bool:
    """Return whether one header cell of `column`, or two concatenated, equal the normalised name `key`."""
    cells = {normalize_name(row[column]) for row in layout.header_rows} - {""}
    return key in cells or any(key.startswith(cell) and key.removeprefix(cell) in cells for cell in cells)


def find_column(layout: Layout, name: str) -> int:
    """Return the index of the column with this name or 1-based number."""
    width, key = len(layout.names), normalize_name(name)
    matches = [
        column for column in range(width) if layout.names[column] and normalize_name(layout.names[column]) == key
    ]
    if not matches and not key.isdecimal():
        matches = [column for column in range(width) if _has_header_name(layout, column, key)]
    matches = [column for column in matches if layout.names[column] == name.strip()] or matches
    if len(matches) == 1:
        return matches[0]
    if matches:
        numbers = " and ".join(str(column + 1) for column in matches[:_MAX_LISTED_NAMES])
        hint = ", or its names from two rows of the header, separated by a space" if layout.header_rows[1:] else ""
        raise InputError(f"Columns {numbers} are all named {name!r}. Specify the column's number{hint}.")
    if re.fullmatch("[0-9]{1,9}", key) and 1 <= int(key) <= width:
        return int(key) - 1
    if not layout.has_header:
        raise MissingColumn(
            name,
            f"There is no column {name!r}, and no header was found. Specify a column number from 1 to {width}, "
            "or locate the header with `header` and `skip_rows`.",
        )
    error = make_unknown_name_error("column", name, [quote_cell(cell)[1:-1] for cell in layout.names[:200] if cell])
    raise MissingColumn(name, f"{error} If the header was misread, specify `separator`, `skip_rows` or `encoding`.")


def select_columns(
    layout: Layout, columns: Sequence[str], inputs: Mapping[str, str], time: Sequence[str], by: Sequence[str]
) -> Selection:
    return Selection(
        observed=[find_column(layout, name) for name in columns],
        inputs={input_name: find_column(layout, name) for input_name, name in inputs.items()},
        time=tuple(dict.fromkeys(find_column(layout, name) for name in time)),
        by=tuple(dict.fromkeys(find_column(layout, name) for name in by)),
    )


def _is_numeric_column(layout: Layout, column: int, options: TableOptions) -> bool:
    """Leading missing values and invalid cells are tolerated; otherwise another column would be chosen silently."""
    cells = get_column(layout.sample, column)
    values = [cell for cell in cells if not options.is_missing(cell)]
    if not values:
        return bool(cells or layout.names[column]) and not _ANNOTATION_NAME.search(layout.names[column])
    # Numbers below a column of dates belong to footnotes.
    has_numbers = 10 * sum(is_number(cell.lstrip("<≤ ")) for cell in values) >= len(values)
    return has_numbers and not all(map(is_text_date, values[:2]))


def infer_observed_columns(
    layout: Layout, used_columns: Sequence[int], options: TableOptions, *, has_keys: bool
) -> list[int]:
    """Return the only unused numeric column or, with `each_column`, all of them. A resume keeps the earlier choice."""
    if (context := options.resume_context) and context.columns and layout.has_header and not options.each_column:
        try:
            return [find_column(layout, name) for name in context.columns]
        except MissingColumn as error:
            raise InputError(
                f"The checkpoint was fitted to the column {error.name!r}, which this table lacks. If another column "
                "continues the series, specify it as `column`."
            ) from None
    unused = [column for column in range(len(layout.names)) if column not in used_columns]
    numeric = [column for column in unused if _is_numeric_column(layout, column, options)]
    index_columns = (0,) if layout.has_header and layout.names[0] in _INDEX_NAMES else ()
    numeric = [column for column in numeric if column not in index_columns + layout.index_columns] or numeric
    if (numeric and options.each_column) or len(numeric or unused) == 1:
        return numeric or unused
    if numeric:
        hint = "" if has_keys else ", or fit all with `each_column`"
        raise InputError(
            f"Several columns may contain the series: {format_columns(layout, numeric)}. Select one with `column`"
            f"{hint}. If one contains the times, specify it as `time`."
        )
    raise InputError(
        f"There is no unused numeric column among {format_columns(layout, range(len(layout.names)))}. "
        "Select one with `column`, or specify `separator` or `skip_rows` if the table was misread."
    )
