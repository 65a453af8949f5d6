"""Detection of the columns that contain a table's times."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .cell_chunks import FloatArray, Layout
from .cell_types import (
    MAX_INSPECTED_COLUMNS,
    find_year,
    get_column,
    is_majority,
    is_possible_date,
    is_text_date,
    is_yearless_date,
    normalize_name,
)
from .date_parts import find_date_parts, is_time_of_day_column
from .dates import is_day_or_year_ambiguous, is_duration
from .periods import YEAR_PATTERN
from .selection import Selection

TimeDetection = Literal["never", "if distinct", "always"]

_TIME_NAME = re.compile(r"(.*[_.])?(date|datetime|time|timestamp|year|period|time_period)")


def extract_years(cells: Sequence[str]) -> FloatArray:
    return np.array([find_year(cell) or np.nan for cell in cells], dtype=float)


def are_yearless_dates(cells: list[str]) -> bool:
    """Return whether `cells` are dates such as 15-Mar. Mar-15 counts only if its neighbours show that 15 is a day."""
    cells = cells[:30]
    may_lack_year = is_day_or_year_ambiguous(cells) or not all(map(is_text_date, cells[:3]))
    return may_lack_year and len(set(cells)) > 1 and is_majority(is_yearless_date, cells)


def has_calendar_dates(layout: Layout, column: int) -> bool:
    cells = get_column(layout.sample[:30], column)
    return is_majority(is_text_date, cells) and not is_majority(is_duration, cells)


def _get_unused_columns(layout: Layout, selection: Selection) -> list[int]:
    return sorted(set(range(min(len(layout.names), MAX_INSPECTED_COLUMNS))).difference(selection.used))


def _is_constant(layout: Layout, column: int) -> bool:
    """A constant date is usually the date of the download."""
    return len(layout.sample) > 1 and len(set(get_column(layout.sample, column))) < 2


def guess_time_columns(layout: Layout, selection: Selection) -> tuple[int, ...]:
    """Return the unused columns most likely to contain times.

    The preference is: varying text dates, a date in several columns, yearless dates, a name such as "time", and the
    leftmost column.
    """
    unused_columns, ranks, date_columns = _get_unused_columns(layout, selection), {}, []
    time_of_day = next((column for column in unused_columns if is_time_of_day_column(layout, column)), None)
    for column in unused_columns:
        cells = get_column(layout.sample, column)[:30]
        has_dates = any(map(is_text_date, cells)) and is_majority(is_possible_date, cells)
        years = extract_years(cells)
        has_consecutive_years = len(cells) > 1 and (np.abs(np.diff(years)) <= 1).all() and years[0] != years[-1]
        has_time_name, is_yearless = (
            _TIME_NAME.fullmatch(normalize_name(layout.names[column])),
            are_yearless_dates(cells),
        )
        is_leading_date = column == 0 and is_majority(is_possible_date, cells)
        if has_dates or has_consecutive_years or has_time_name or is_yearless or is_leading_date:
            ranks[column] = (_is_constant(layout, column), not has_dates, not is_yearless, not has_time_name, column)
        if has_dates and column != time_of_day:
            date_columns.append(column)
    date_column = min(date_columns, key=ranks.__getitem__, default=None)
    if date_column is not None and time_of_day is not None and not selection.by:
        days = get_column(layout.sample, date_column)
        if 2 * len(set(days)) <= len(days) and ":" not in days[0]:
            return date_column, time_of_day
    if (date_column is None or _is_constant(layout, date_column)) and (
        parts := find_date_parts(layout, unused_columns)
    ):
        return parts
    return tuple(sorted(ranks, key=ranks.__getitem__)[:1])


def find_unambiguous_time_columns(layout: Layout, selection: Selection, mode: TimeDetection) -> tuple[int, ...]:
    """Return the unused columns that contain the date or year, unless another column could."""

    def has_varying_dates(column: int) -> bool:
        is_yearless = are_yearless_dates(get_column(layout.sample, column))
        return has_calendar_dates(layout, column) and not (is_yearless or _is_constant(layout, column))

    columns = guess_time_columns(layout, selection)
    other_columns = set(_get_unused_columns(layout, selection)).difference(columns)
    if not columns or not (other_columns or selection.observed) or any(map(has_varying_dates, other_columns)):
        return ()
    cells = get_column(layout.sample, columns[0])[:30]
    has_years = bool(cells) and all(re.fullmatch(rf"{YEAR_PATTERN}(\.\d+)?", cell) for cell in cells)
    is_year_column = has_years and _TIME_NAME.fullmatch(normalize_name(layout.names[columns[0]]))
    if not (len(columns) > 1 or is_year_column or has_varying_dates(columns[0])):
        return ()
    rows = list(zip(*(get_column(layout.sample, column) for column in (*columns, *selection.by)), strict=False))
    # Dates that are mostly repeated label groups of rows. A few repeats are errors, which the fit reports by row.
    return columns if mode == "always" or 2 * len(set(rows)) > len(rows) else ()
