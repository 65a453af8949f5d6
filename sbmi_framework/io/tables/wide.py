"""Unpivoting of wide tables: dates as column names, a grid of years by months or quarters, or a series per column."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple, Self

import attrs
import numpy as np
lazy import polars as pl

from ...errors import InputError
from .cell_chunks import AddNote, CellChunk, ColumnChunk, InvalidRow, Layout, SeriesKey, quote_cell, to_text
from .cell_types import (
    find_date_headers,
    get_column,
    is_majority,
    is_possible_date,
    is_text_date,
    normalize_name,
    strip_date_affixes,
)
from .dates import NUMERIC_DATE, infer_date_orders, parse_date
from .numbers import find_missing_cells, is_number
from .options import TableOptions
from .periods import Frequency, is_year, parse_subperiod
from .selection import find_column, format_columns, select_columns
from .table_chunks import UnvalidatedChunk, select_rows

# Eurostat joins the keys in one column, named like unit,geo\TIME_PERIOD, and appends flags to the values.
_COMPOSITE_KEY_NAME = re.compile(r"(.+)\\(?:time|time_period)", re.IGNORECASE)
_EUROSTAT_FLAG = r"([\d:]) +[a-z@CNP]{1,4}$"
_LABEL_NAME, _VALUE_NAME = "period", "value"


class _Pivot(NamedTuple):
    time_labels: dict[int, str]  # the header's times or partial times, by column, in reading order
    stub_column: int | None = None  # in a grid, the column with the other part of the time
    period: str | None = None  # in a grid, "month" or "quarter"


def _sort_time_labels(labels: dict[int, str], date_order: str | None) -> dict[int, str]:
    orders = [date_order] if date_order else infer_date_orders(labels.values())
    if len(orders) > 1 and any(map(NUMERIC_DATE.match, labels.values())):
        return labels  # the original order is evidence for the date order
    if all(re.fullmatch(r"(FY ?)?\d{4}(\d{1,2}| ?[-/] ?\d\d(\d\d)?)?", label) for label in labels.values()):
        return dict(sorted(labels.items(), key=lambda item: (len(item[1]), item[1])))
    dates = {label: (parse_date(label, orders[0]) or datetime.min).replace(tzinfo=None) for label in labels.values()}
    return dict(sorted(labels.items(), key=lambda item: (dates[item[1]], item[1])))


def _find_full_year(cells: Sequence[str]) -> tuple[str | None, list[int]]:
    """Return the period and the indices of twelve months or four quarters in calendar order."""
    subperiods = list(map(parse_subperiod, cells))
    for period, frequency in [("month", Frequency.MONTHS), ("quarter", Frequency.QUARTERS)]:
        numbers = {index: parsed[1] for index, parsed in enumerate(subperiods) if parsed and parsed[0] == frequency}
        if list(numbers.values()) == list(range(1, frequency + 1)):
            return period, list(numbers)
    return None, []


def is_unpivoted(columns: Sequence[str], time_columns: Sequence[str]) -> bool:
    """Return whether a reader's observed and time columns are those that unpivoting creates."""
    return (*time_columns[-1:], *columns) == (_LABEL_NAME, _VALUE_NAME)


def _find_single_period(layout: Layout, by: Sequence[str], options: TableOptions) -> dict[int, str]:
    """Return the time label of a table with one date as a column name, one row per series, and no other dates."""
    context = options.resume_context
    if not (by or (context and context.is_resumed)) or not layout.has_header:
        return {}
    names = enumerate(map(strip_date_affixes, layout.names))
    labels = {column: name for column, name in names if is_possible_date(name)}
    if len(labels) != 1 or any(is_text_date(cell) for row in layout.sample[:1] for cell in row):
        return {}
    (label_column,) = labels
    key_columns = [0] if _COMPOSITE_KEY_NAME.fullmatch(layout.names[0]) else [find_column(layout, name) for name in by]
    rows = [row for row in layout.sample if len(row) > max(label_column, *key_columns, 0)]
    has_distinct_keys = len({tuple(row[column] for column in key_columns) for row in rows}) == len(rows)
    return labels if label_column not in key_columns and (has_distinct_keys or options.aggregation_period) else {}


def _detect_pivot(layout: Layout, time: Sequence[str], by: Sequence[str], options: TableOptions) -> _Pivot | None:
    date_columns = find_date_headers(layout.names)
    labels = {column: strip_date_affixes(layout.names[column]) for column in date_columns if len(date_columns) > 1}
    names = [f"M{name}" if name.isdecimal() else name for name in layout.names]
    period, period_columns = _find_full_year(names)
    for stub in [find_column(layout, time[0])] if time else range(min([*period_columns, *labels], default=0)):
        cells = get_column(layout.sample, stub)
        if period and (is_majority(is_year, cells) or layout.names[stub].casefold() == "year"):
            return _Pivot({column: names[column] for column in period_columns}, stub, period)
        row_period, _ = _find_full_year(list(dict.fromkeys(cells)))
        if labels and row_period and all(map(is_year, labels.values())):
            is_key = normalize_name(layout.names[stub]) in map(normalize_name, by) or str(stub + 1) in by
            return _Pivot(labels) if is_key else _Pivot(labels, stub, row_period)
    if time or not (labels := labels or _find_single_period(layout, by, options)):
        return None
    return _Pivot(_sort_time_labels(labels, options.date_order))


class WideTable:
    """Converts each cell under a time label to a row.

    `layout` and `selection` describe the long table, which appends any parts of a composite key, the time label and
    the value to the original columns. `source_selection` refers to the original table. If `period` is set, the table
    is a grid, and the long rows are not in time order.
    """

    def __init__(
        self,
        layout: Layout,
        pivot: _Pivot,
        inputs: dict[str, str],
        by: Sequence[str],
        options: TableOptions,
        add_note: AddNote,
    ) -> None:
        self._time_labels, stub_column, self.period = pivot
        self._options, self._add_note, self._width = options, add_note, len(layout.names)
        composite_key = _COMPOSITE_KEY_NAME.fullmatch(layout.names[0])
        if composite_key:
            layout = attrs.evolve(layout, names=[*layout.names, *composite_key[1].split(",")], header_rows=[])
        self._has_flags = bool(composite_key)
        selection = select_columns(layout, (), inputs, (), by)
        self.label_column, stub = len(layout.names), () if stub_column is None else (stub_column,)
        self.layout = attrs.evolve(layout, names=[*layout.names, _LABEL_NAME, _VALUE_NAME], header_rows=[])
        self.selection = attrs.evolve(selection, observed=[self.label_column + 1], time=(*stub, self.label_column))
        key_columns = tuple(dict.fromkeys(column if column < self._width else 0 for column in selection.by))
        self.source_selection = attrs.evolve(selection, observed=sorted(self._time_labels), time=stub, by=key_columns)
        self._first_lines: dict[tuple[str, ...], int] = {}

    @classmethod
    def from_layout(
        cls,
        layout: Layout,
        inputs: dict[str, str],
        time: Sequence[str],
        by: Sequence[str],
        options: TableOptions,
        add_note: AddNote,
    ) -> Self | None:
        """Return None if the table is not wide."""
        if len(time) > 1 or (pivot := _detect_pivot(layout, time, by, options)) is None:
            return None
        table = cls(layout, pivot, inputs, by, options, add_note)
        first, last, used = min(pivot.time_labels), max(pivot.time_labels), set(table.source_selection.used)
        unused = [column for column, name in enumerate(layout.names) if name and column not in used]
        rows = [row for row in layout.sample if any(is_number(row[c]) for c in pivot.time_labels if c < len(row))]
        if len(rows) > 1 and not (by or pivot.period or options.aggregation_period):
            keys = [column for column in unused if column < first and len(set(get_column(rows, column))) == len(rows)]
            raise InputError(
                "The column names are dates, so each row is a series. Specify the columns that identify the series "
                f"with `by`: {format_columns(layout, keys or unused or [0])}. To read one column, specify `column`."
            )
        name_range = f"{quote_cell(layout.names[first])} to {quote_cell(layout.names[last])}"
        add_note(f"The column names from {name_range} were read as times.")
        if totals := [
            column for column in unused if column > first and is_majority(is_number, get_column(rows, column))
        ]:
            add_note(f"These columns are not times, and were skipped: {format_columns(layout, totals)}.")
        return table

    def unpivot_chunk(self, chunk: CellChunk) -> ColumnChunk:
        rows, label_indices = np.divmod(np.arange(len(chunk.lines) * len(self._time_labels)), len(self._time_labels))
        values = chunk.get_cells(*self._time_labels)
        if self._has_flags and to_text(values).str.contains(_EUROSTAT_FLAG).any():
            self._add_note("The flags after values, such as the p of '1.5 p', were removed.")
            values = to_text(values).str.replace(_EUROSTAT_FLAG, "${1}")
        labels = pl.Series(list(self._time_labels.values())).gather(label_indices)
        columns = {self.label_column: labels, self.label_column + 1: values}
        for column in set(self.selection.used) - columns.keys():
            if column < self._width:
                columns[column] = chunk.get_cells(column).gather(rows)
            else:
                key_parts = to_text(chunk.get_cells(0)).str.split(",").list.get(column - self._width, null_on_oob=True)
                columns[column] = key_parts.str.strip_chars().fill_null("").gather(rows)
        long_chunk = ColumnChunk(chunk.lines[rows], columns)
        if not self.period:
            return long_chunk
        # The future months of the last year are no observations. Aggregation restores interior missing values.
        return long_chunk.select_rows(~find_missing_cells(values, self._options))

    def find_duplicate_rows(self, long_chunk: CellChunk) -> dict[int, InvalidRow]:
        """Return, by line, the original rows with the same series key and stub as an earlier row."""
        errors: dict[int, InvalidRow] = {}
        if self._options.aggregation_period:
            return errors
        chunk = long_chunk.select_rows(np.unique(long_chunk.lines, return_index=True)[1])
        columns = [to_text(chunk.get_cells(column)) for column in (*self.selection.by, *self.source_selection.time)]
        for line, *key in zip(chunk.lines.tolist(), *columns, strict=True):
            if (first_line := self._first_lines.setdefault(tuple(key), line)) != line:
                problem = f"it is the same series as row {first_line}. Add each column that distinguishes them to `by`."
                errors[line] = InvalidRow(f"Row {line}: {problem}")
        return errors


def stack_columns(unvalidated: UnvalidatedChunk, names: Sequence[str]) -> UnvalidatedChunk:
    """Return one row per observed cell, with the column's name appended to the series key."""
    chunk, width = unvalidated.chunk, len(names)
    keys: list[SeriesKey] = [*names] * len(chunk.lines)
    if chunk.groups is not None:
        keys = [(*key, name) if isinstance(key, tuple) else (key, name) for key in chunk.groups for name in names]
    rows = np.arange(len(chunk.lines)).repeat(width).tolist()
    row_by_line = {line: row for row, line in enumerate(chunk.lines.tolist())} if unvalidated.cell_errors else {}
    errors = {row_by_line[line] * width + index: error for (line, index), error in unvalidated.cell_errors.items()}
    errors |= {row * width + index: error for row, error in unvalidated.row_errors.items() for index in range(width)}
    return UnvalidatedChunk(select_rows(chunk, rows, values=chunk.values.reshape(-1, 1), groups=keys), errors, None, {})
