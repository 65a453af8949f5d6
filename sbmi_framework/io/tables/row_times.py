"""The time of each row: joins date parts, normalises period labels, and parses the result."""

import re
from collections.abc import Iterator, Sequence
from functools import cache

import attrs
import numpy as np
lazy import polars as pl

from ...errors import InputError
from .cell_chunks import AddNote, CellChunk, ColumnChunk, FloatArray, InvalidRows, Layout, Lookahead, to_text
from .cell_types import MAX_INSPECTED_COLUMNS, NUMBER_PAIR, get_column, is_majority, is_text_date, parse_yearless_date
from .date_parts import DateAssembler
from .numbers import NumberParser, find_missing_cells
from .options import TableOptions
from .period_column import PeriodColumn
from .selection import Selection
from .series_operations import replace_cells
from .time_detection import are_yearless_dates, extract_years
from .times import ParsedTimes, TimeParser

_SAMPLE_ROW_COUNT = 50


class RowTimeReader:
    """Reader of the time columns. Unless `is_selected`, they were guessed and only determine the row order.

    `has_dates` means that the cells are recognisably dates, and `is_certain` that the columns are surely times.
    """

    def __init__(
        self,
        columns: Sequence[int],
        layout: Layout,
        selection: Selection,
        options: TableOptions,
        lookahead: Lookahead,
        add_note: AddNote,
        separator: str | None,
        other_columns: Sequence[int],
    ) -> None:
        self.columns, self.is_selected = tuple(columns), bool(selection.time)
        self.names = tuple(map(layout.get_label, columns))
        self.name = ", ".join(self.names)
        self._selection, self._options, self._lookahead = selection, options, lookahead
        self._other_columns = other_columns
        cells = get_column(layout.sample, columns[0])
        self._is_yearless = not self.is_selected and len(columns) == 1 and are_yearless_dates(cells)
        self._is_month_first = any(int(pair[2]) > 12 for pair in filter(None, map(NUMBER_PAIR.fullmatch, cells)))
        self.has_dates = not self._is_yearless and (len(columns) > 1 or any(map(is_text_date, cells)))
        self.is_certain = self.is_selected or self.has_dates or self._is_yearless
        are_serials = is_majority(lambda cell: re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell), cells)
        if self.is_selected and are_serials and re.search("(?i)dat[eu]", self.name):
            add_note(f"Column {self.name!r} may contain spreadsheet date serials. They were read as plain numbers.")
        self._add_note_if_selected = add_note if self.is_selected else lambda note: None
        self.periods = PeriodColumn(self.name, options.periods, add_note, self._add_note_if_selected)
        self._assembler: DateAssembler | None = None
        self._is_initialized, self._last_month = False, 0.0
        self._orders_by_year: bool | None = None
        # `missing` applies to values, not to times.
        time_options, lookahead = attrs.evolve(options, missing=()), self._look_ahead_normalized
        numbers = NumberParser(
            columns[0], self.name, time_options, lookahead, add_note, other_columns=other_columns, separator=separator
        )
        self._parser = TimeParser(columns[0], numbers, options, lookahead, add_note if self.is_selected else None)

    def match_frequency(self, chunk: CellChunk) -> list[bool | None] | None:
        """Return `PeriodColumn.match_frequency`, or None if there is one frequency. Call this before `parse_chunk`."""
        if not self._is_initialized:
            self._is_initialized = True
            try:
                self._infer_conventions(chunk)
            except InputError:
                if self.is_selected:
                    raise
        if not self.periods.has_mixed_frequencies:
            return None
        return self.periods.match_frequency(self.read_labels(chunk).to_list(), self._selection.read_keys(chunk))

    def read_labels(self, chunk: CellChunk) -> pl.Series:
        if self._assembler is None:
            return to_text(chunk.get_cells(self.columns[0]))
        return pl.Series(self._assembler.join_columns(self._read_columns(chunk), chunk.lines), dtype=pl.String)

    def parse_chunk(self, chunk: CellChunk) -> tuple[ParsedTimes, InvalidRows, FloatArray]:
        """Return the times, the invalid rows, and sort keys that are NaN where the time is invalid."""
        if self._is_yearless:
            sort_keys = self._unwrap_months(self.read_labels(chunk).to_list())
            return ParsedTimes(sort_keys), {}, sort_keys
        parsed, errors = self._parser.parse_chunk(self._normalize_chunk(chunk))
        sort_keys = parsed.times.copy()
        if errors:
            sort_keys[list(errors)] = np.nan
        if not self.is_selected and (2 * len(errors) > len(sort_keys) or self._has_opposed_orders(chunk, sort_keys)):
            sort_keys = extract_years(self.read_labels(chunk).to_list())
        return parsed, errors, sort_keys

    def _read_columns(self, chunk: CellChunk) -> list[list[str]]:
        return [to_text(chunk.get_cells(column)).to_list() for column in self.columns]

    def _infer_conventions(self, first_chunk: CellChunk) -> None:
        @cache
        def scan_rows() -> set[tuple[str, ...]]:
            chunks = self._lookahead(first_chunk, self.columns)
            return {*zip(*self._read_columns(chunk), strict=True) for chunk in chunks}

        def has_value(chunk: CellChunk) -> list[bool]:
            if not (columns := self._selection.observed[:MAX_INSPECTED_COLUMNS]):
                return [True] * len(chunk.lines)
            is_missing = find_missing_cells(chunk.get_cells(*columns), self._options)
            return list((~is_missing.reshape(-1, len(columns)).all(axis=1)).tolist())

        def scan_chunks() -> Iterator[tuple[list[str], list[object] | None, list[bool]]]:
            for chunk in self._lookahead(first_chunk, [*self.columns, *self._selection.used]):
                yield self.read_labels(chunk).to_list(), self._selection.read_keys(chunk), has_value(chunk)

        sample = first_chunk.select_rows(slice(_SAMPLE_ROW_COUNT))
        if len(self.columns) > 1:
            is_ordered = self._options.aggregation_period is None
            self._assembler = DateAssembler(
                self.names, self._read_columns(sample), scan_rows, self._add_note_if_selected, is_ordered=is_ordered
            )
        if self._assembler or self._options.periods != "numbers" or self.has_dates or not self.is_selected:
            self.periods.scan_labels(self.read_labels(sample).to_list(), scan_chunks())

    def _normalize_chunk(self, chunk: CellChunk) -> CellChunk:
        """Return a chunk whose first time column contains complete, unambiguous labels."""
        has_periods = self.periods.convention not in (None, "numbers") or self.periods.has_mixed_frequencies
        if not (has_periods or self._assembler):
            return chunk
        labels = self.read_labels(chunk)
        if has_periods and len(labels):
            labels = replace_cells(
                labels, {label: self.periods.normalize_label(label) for label in set(labels.to_list())}
            )
        columns = {column: chunk.get_cells(column) for column in self._other_columns}
        return ColumnChunk(chunk.lines, columns | {self.columns[0]: labels})

    def _look_ahead_normalized(self, current_chunk: CellChunk, columns: Sequence[int]) -> Iterator[CellChunk]:
        for chunk in self._lookahead(current_chunk, self.columns):
            yield chunk if chunk is current_chunk else self._normalize_chunk(chunk)

    def _unwrap_months(self, labels: list[str]) -> FloatArray:
        """Return yearless dates in months, assuming that each is within half a year of the previous one."""

        def parse_month(label: str) -> float:
            if pair := NUMBER_PAIR.fullmatch(label):
                month, day = pair.groups() if self._is_month_first else reversed(pair.groups())
                return int(month) + int(day) / 100
            return parse_yearless_date(label) or np.nan

        months = np.array(list(map(parse_month, labels)))
        if (is_valid := np.isfinite(months)).any():
            months[is_valid] = np.unwrap([self._last_month, *months[is_valid]], period=12)[1:].round(9)
            self._last_month = months[is_valid][-1]
        return months

    def _has_opposed_orders(self, chunk: CellChunk, sort_keys: FloatArray) -> bool:
        """Return whether years descend while their months ascend. Sorting such a table by year gets it rejected."""
        if self._orders_by_year is None and self._assembler:
            year_steps, steps = np.diff(extract_years(self.read_labels(chunk).to_list())), np.diff(sort_keys)
            years_descend = (year_steps < 0).any() and not (year_steps > 0).any()
            self._orders_by_year = bool(years_descend and (steps > 0).sum() > (steps < 0).sum())
        return bool(self._orders_by_year) and not self._selection.by
