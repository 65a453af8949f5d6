"""Classification of sample cells and rows, for layout inference."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

from .cell_chunks import Row
from .dates import is_date
from .numbers import is_missing, is_number
from .periods import MONTH_NAMES, YEAR_PATTERN, get_month_number

# Enough columns to distinguish data from a header in a table of any width.
MAX_INSPECTED_COLUMNS = 64
# 15/03, 03-15 or 15.03., but also 03/24 or 19/20.
NUMBER_PAIR = re.compile(r"(\d\d)(?:[-/]|\.(?=\d\d\.))(\d\d)\.?")
# 1871, 1958.25, 192607 or 20240131.
_NUMERIC_DATE = re.compile(rf"\s*{YEAR_PATTERN}([.,]\d+|[01]\d([0-3]\d)?)?\s*")
_INTEGER_PERIOD = re.compile(rf"{YEAR_PATTERN}([0-5]\d|[01]\d[0-3]\d)?")
_EMBEDDED_YEAR = re.compile(rf"(?<![\d.,]){YEAR_PATTERN}(?![\d.,])")
# The affixes of headers such as "1990 [YR1990]" and "X1990".
_DATE_HEADER_AFFIX = re.compile(r"^(?:YR?|X|F|[Mm]id-)(?=\d{4}(?!\d))| \[[^\[]*\]$")
_YEARLESS_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )??(?:(?P<before>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?)?(?P<month>{MONTH_NAMES})\.?"
    r"(?(before)|(?:[-/ ]?(?P<after>\d\d?)(?:st|nd|rd|th)?)?)(?:,? +(?P<hour>\d\d?):(?P<minute>\d\d)(?::\d\d)?)?",
    re.IGNORECASE,
)


def normalize_name(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_value(cell: str) -> bool:
    # Layout inference tests the same cells many times. The length bound keeps the cache small.
    return len(cell) <= 400 and _is_number_or_date(cell)


@lru_cache(maxsize=4096)
def _is_number_or_date(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_text_date(cell: str) -> bool:
    """Return whether `cell` is a date and not also a number."""
    return not is_number(cell) and is_date(cell)


def is_possible_date(cell: str) -> bool:
    return bool(_NUMERIC_DATE.fullmatch(cell)) or is_text_date(cell)


def find_year(cell: str) -> int | None:
    """Return the year within an otherwise unrecognised label, such as "mai 2020"."""
    return int(match[0]) if (match := _EMBEDDED_YEAR.search(cell[:64])) else None


def parse_yearless_date(cell: str) -> float | None:
    """Return month + day / 100 for a date such as 15-Mar."""
    if len(cell) > 40 or not (match := _YEARLESS_DATE.fullmatch(cell.strip())):
        return None
    day, hour, minute = (int(part or 0) for part in (match["before"] or match["after"], match["hour"], match["minute"]))
    return get_month_number(match["month"]) + (day + hour / 24 + minute / 1440) / 100


def is_yearless_date(cell: str) -> bool:
    return parse_yearless_date(cell) is not None or bool(NUMBER_PAIR.fullmatch(cell.strip()))


def strip_date_affixes(name: str) -> str:
    return _DATE_HEADER_AFFIX.sub("", name.strip())


def find_date_headers(header: Row) -> list[int]:
    """Return the columns whose names are dates, or none if other names are numbers."""
    names = list(map(strip_date_affixes, header))
    if sum(any(map(str.isdigit, name)) for name in names[:MAX_INSPECTED_COLUMNS]) < 2:
        return []
    columns = [column for column, name in enumerate(names) if _INTEGER_PERIOD.fullmatch(name) or is_text_date(name)]
    return columns if sum(map(is_number, names)) == sum(is_number(names[column]) for column in columns) else []


def has_data(row: Row, is_missing: Callable[[str], bool] = is_missing) -> bool:
    return any(is_value(cell) or is_missing(cell) for cell in drop_empty(row[:MAX_INSPECTED_COLUMNS]))


def drop_empty(cells: Row) -> Row:
    return [cell for cell in cells if cell.strip()]


def get_column(rows: Sequence[Row], column: int) -> list[str]:
    """Return the nonempty cells of a column, stripped."""
    return drop_empty([row[column].strip() for row in rows if column < len(row)])


def is_majority(predicate: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Return whether `predicate` holds for at least half of `cells`."""
    return bool(cells) and 2 * sum(bool(predicate(cell)) for cell in cells) >= len(cells)


def get_modal_width(rows: Sequence[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _is_time_label(cell: str) -> bool:
    return len(cell) < 30 and not re.search(":( |$)|=", cell) and bool(find_year(cell) or is_yearless_date(cell))


def _are_time_labels(cells: list[str]) -> bool:
    """Return whether `cells` are a sequence of labels such as "Winter 2019" or "15-Mar"."""
    labels = list(filter(_is_time_label, cells))
    if 4 * len(set(labels)) < max(3 * len(cells), 8) or any(map(is_number, labels)):
        return False
    return all(abs(year - previous) <= 1 for previous, year in pairwise(filter(None, map(find_year, labels))))


class RowSchema:
    """The structure of a data row, inferred from the middle of a sample to avoid preambles and footers.

    `value_columns` contain numbers or dates. `starts_with_date` means that the first of several contains dates, and
    `is_date_certain` that these cannot be values that merely resemble years, such as prices.
    """

    def __init__(self, rows: list[Row], is_missing: Callable[[str], bool]) -> None:
        self.is_missing = is_missing
        rows = [row for row in rows if has_data(row, is_missing)] or rows
        # A metadata or footer row has at most one value.
        multivalue_rows = [row for row in rows if sum(map(is_value, row[:4])) > 1]
        if len(multivalue_rows) > 1 and 4 * len(multivalue_rows) >= len(rows):
            rows = multivalue_rows
        rows = rows[len(rows) // 2 :][:30]
        self.width = get_modal_width(rows)
        self._has_time_labels = self.width > 1 and _are_time_labels(get_column(rows, 0))
        self.value_columns = [
            column
            for column in range(min(self.width, MAX_INSPECTED_COLUMNS))
            if is_majority(lambda cell: is_missing(cell) or is_value(cell), get_column(rows, column))
            or (column == 0 and self._has_time_labels)
        ]
        first_cells = get_column(rows, self.value_columns[0]) if len(self.value_columns) > 1 else []
        self.starts_with_date = is_majority(self.is_time, first_cells)
        years = [int(cell) if cell.isdecimal() and len(cell) < 20 else None for cell in first_cells]
        are_consecutive = all(previous and year and abs(year - previous) <= 1 for previous, year in pairwise(years))
        self.is_date_certain = self.starts_with_date and (are_consecutive or not any(map(is_number, first_cells)))

    def get_value_cells(self, row: Row) -> Row:
        return [row[column].strip() if column < len(row) else "" for column in self.value_columns]

    def is_data_row(self, row: Row) -> bool:
        cells = self.get_value_cells(row)
        is_complete = all(column < len(row) for column in self.value_columns)
        return is_complete and any(cells) and all(map(self._is_valid_cell, cells))

    def is_time(self, cell: str) -> bool:
        return is_possible_date(cell) or (self._has_time_labels and _is_time_label(cell))

    def is_word(self, cell: str) -> bool:
        return any(map(str.isalpha, cell)) and not self._is_valid_cell(cell)

    def _is_valid_cell(self, cell: str) -> bool:
        return self.is_missing(cell) or is_value(cell) or self.is_time(cell)
