"""Parsing of a time column, which contains either plain numbers or dates."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
lazy import polars as pl

from ..time_units import Timestamps, convert_to_unit
from ..time_zones import EPOCH, MICROSECOND
from .cell_chunks import AddNote, CellChunk, FloatArray, InvalidRow, InvalidRows, Lookahead, quote_cell, to_text
from .cell_types import parse_yearless_date
from .dates import (
    DATE_ORDERS,
    NUMERIC_DATE,
    infer_date_orders,
    is_date,
    is_day_or_year_ambiguous,
    is_duration,
    parse_date,
)
from .numbers import NumberParser, is_missing, is_number
from .options import TableOptions
from .series_operations import is_short

# The formats that polars parses. Other labels are parsed individually, once per distinct label.
_DATE_FIELDS = {"ymd": ("%Y", "%m", "%d"), "dmy": ("%d", "%m", "%Y"), "mdy": ("%m", "%d", "%Y")}
_TIME_FORMATS = ("", " %H:%M:%S", "T%H:%M:%S", " %H:%M", "T%H:%M", " %H:%M:%S.%f", "T%H:%M:%S.%f", " %I:%M:%S %p")
# A two-digit year that expands to this year or later may belong to the previous century.
_MIN_AMBIGUOUS_YEAR = 2030
_MISSING_TIME = InvalidRow("the time is missing.")


class ParsedTimes(NamedTuple):
    """The times of a chunk. See the attributes of `TableChunk` with the same names."""

    times: FloatArray
    stamps: NDArray[Any] | None = None
    offsets: FloatArray | None = None
    time_zone: str | None = None


def _find_format(label: str, orders: list[str]) -> str | None:
    """Return the polars format of `label`, if it starts with a four-digit year or only one order is possible."""
    for order in {"ymd", *(orders if len(orders) == 1 else [])}:
        for date_format in (separator.join(_DATE_FIELDS[order]) for separator in "-/."):
            for full_format in (date_format + time + zone for time in _TIME_FORMATS for zone in ("", "Z")):
                with suppress(ValueError):
                    datetime.strptime(label, full_format)
                    return full_format.replace(".%f", "%.f")
    return None


class TimeParser:
    """Parser of one column, chunk by chunk. Without `add_note`, it only orders rows, and tolerates ambiguous dates."""

    def __init__(
        self, column: int, numbers: NumberParser, options: TableOptions, lookahead: Lookahead, add_note: AddNote | None
    ) -> None:
        self._column, self._numbers, self._options, self._lookahead = column, numbers, options, lookahead
        self._add_note, self._is_strict = add_note or (lambda note: None), add_note is not None
        self._orders = [options.date_order] if options.date_order else list(DATE_ORDERS)
        self._format: str | None = None
        self._max_year: int | None = None
        self._has_dates: bool | None = None
        self._has_durations = False
        self._has_offsets: bool | None = None

    def parse_chunk(self, chunk: CellChunk) -> tuple[ParsedTimes, InvalidRows]:
        cells = chunk.get_cells(self._column)
        if cells.dtype.is_temporal():
            return self._convert_temporal(cells), dict.fromkeys(cells.is_null().arg_true(), _MISSING_TIME)
        labels = to_text(cells)
        if self._has_dates is None:
            self._infer_type(labels.head(50).to_list())
        if not self._has_dates:
            times, errors = self._numbers.parse_chunk(chunk)
            for row in np.flatnonzero(np.isnan(times)).tolist():
                if not is_number(labels[row]):
                    errors[row] = self._describe_label(labels[row])
            return ParsedTimes(times), errors
        timestamps, offsets, errors = self._parse_dates(chunk, labels)
        stamps = timestamps.view("timedelta64[us]") if self._has_durations else timestamps
        times = convert_to_unit(timestamps, self._options.time_unit)
        return ParsedTimes(times, stamps, offsets if self._has_offsets else None), errors

    def _convert_temporal(self, cells: pl.Series) -> ParsedTimes:
        zone, offsets = getattr(cells.dtype, "time_zone", None), None
        stamps = cells.to_numpy().astype("timedelta64[us]" if cells.dtype == pl.Duration else "datetime64[us]")
        if zone:
            offsets = (cells.dt.base_utc_offset() + cells.dt.dst_offset()).dt.total_seconds().cast(float).to_numpy()
        return ParsedTimes(
            convert_to_unit(stamps.view("datetime64[us]"), self._options.time_unit), stamps, offsets, zone
        )

    def _infer_type(self, labels: list[str]) -> None:
        numbers = list(filter(is_number, labels))
        date_count = sum(is_date(label) for label in labels if not is_number(label))
        are_compact_dates = all(re.fullmatch(r"(1[89]|2[01])\d{6}", label) and is_date(label) for label in numbers)
        if numbers and are_compact_dates and self._options.periods != "numbers":
            self._has_dates = True
            self._add_note(f"Times such as {quote_cell(numbers[0])} were read as dates: year, month and day.")
        elif numbers or date_count:
            self._has_dates = date_count > len(numbers)
            self._has_durations = 2 * sum(map(is_duration, labels)) > date_count
            if not self._has_dates and self._options.time_unit != "days":
                self._add_note("The times are numbers, not dates, so --time-unit does not change them.")

    def _parse_dates(self, chunk: CellChunk, labels: pl.Series) -> tuple[Timestamps, FloatArray, InvalidRows]:
        """Return the timestamps in UTC, the offsets in seconds, and the invalid rows."""
        if is_short(labels):
            return self._parse_labels(chunk, labels.to_list())
        timestamps, offsets = np.full(len(labels), "NaT", "datetime64[us]"), np.zeros(len(labels))
        if len(self._orders) > 1 and NUMERIC_DATE.match(labels[0]):
            self._resolve_order(chunk, labels.unique(maintain_order=True).to_list())
        if self._format is None:
            self._format = _find_format(labels[0], self._orders) or ""
        if self._format and self._has_offsets in (None, self._format.endswith("Z")):
            self._has_offsets = self._format.endswith("Z")
            parsed = labels.str.to_datetime(self._format, time_unit="us", strict=False, cache=False)
            timestamps = parsed.to_numpy(writable=True)
        # polars also accepts two-digit years for %Y, so early dates are parsed again.
        rows = np.flatnonzero(~(timestamps >= np.datetime64("1000-01-01")))
        timestamps[rows], offsets[rows], errors = self._parse_labels(chunk, labels[rows].to_list())
        return timestamps, offsets, {int(rows[index]): error for index, error in errors.items()}

    def _parse_labels(self, chunk: CellChunk, labels: list[str]) -> tuple[Timestamps, FloatArray, InvalidRows]:
        """Return the same as `_parse_dates`, parsing each distinct label in Python."""
        microseconds, offsets = dict.fromkeys(labels, 0), dict.fromkeys(labels, 0.0)
        distinct_labels, errors = list(offsets), {}
        self._resolve_order(chunk, distinct_labels)
        lacks_year = is_day_or_year_ambiguous(distinct_labels)
        for label in distinct_labels:
            if lacks_year:
                message = f"{quote_cell(label)} may contain a day or a year. Write the full year."
                errors[label] = InvalidRow(message, is_fatal=True)
            elif isinstance(date := self._parse_label(label, chunk), InvalidRow):
                errors[label] = date
            else:
                offset = date.utcoffset() or timedelta()
                microseconds[label] = (date.replace(tzinfo=None) - EPOCH - offset) // MICROSECOND
                offsets[label] = offset.total_seconds()
        return (
            np.array([microseconds[label] for label in labels], np.int64).view("datetime64[us]"),
            np.array([offsets[label] for label in labels]),
            {row: errors[label] for row, label in enumerate(labels) if label in errors},
        )

    def _resolve_order(self, chunk: CellChunk, labels: list[str]) -> None:
        """Narrow the date orders by `labels`, and by the whole column if a label is still ambiguous."""
        if len(self._orders) > 1:
            self._narrow_orders(labels)
        numeric_dates = filter(NUMERIC_DATE.match, labels)
        if len(self._orders) > 1 and any(len(self._parse_in_each_order(label)) > 1 for label in numeric_dates):
            self._narrow_orders(self._read_all_labels(chunk))

    def _narrow_orders(self, labels: Iterable[str]) -> None:
        possible_orders = infer_date_orders(labels)
        self._orders = [order for order in self._orders if order in possible_orders] or self._orders

    def _read_all_labels(self, current_chunk: CellChunk) -> Iterator[str]:
        for chunk in self._lookahead(current_chunk, [self._column]):
            yield from to_text(chunk.get_cells(self._column)).to_list()

    def _parse_in_each_order(self, label: str) -> dict[datetime, str]:
        orders = self._orders if NUMERIC_DATE.match(label) else self._orders[:1]
        orders_by_date = {date: order for order in orders if (date := parse_date(label, order))}
        return orders_by_date if self._is_strict else dict(list(orders_by_date.items())[:1])

    def _parse_label(self, label: str, chunk: CellChunk) -> datetime | InvalidRow:
        if not (orders_by_date := self._parse_in_each_order(label)):
            return self._describe_label(label)
        if len(orders_by_date) > 1:
            choices = " or ".join(f"{date.date()} (`date_order={order!r}`)" for date, order in orders_by_date.items())
            return InvalidRow(f"{quote_cell(label)} is ambiguous: it may be {choices}.", is_fatal=True)
        (date,) = orders_by_date
        if self._has_offsets is None:
            self._has_offsets = date.tzinfo is not None
        if self._has_offsets != (date.tzinfo is not None):
            return InvalidRow(f"{quote_cell(label)} mixes times with and without a time zone in one column.")
        if date.year >= _MIN_AMBIGUOUS_YEAR and str(date.year) not in label and date.year > self._get_max_year(chunk):
            return date.replace(year=date.year - 100)
        return date

    def _get_max_year(self, chunk: CellChunk) -> int:
        """Return the last year that two digits denote. Consecutive years from 68 to 69 are in one century."""
        if self._max_year is None:
            labels = set(self._read_all_labels(chunk))
            years = {date.year for label in labels for date in self._parse_in_each_order(label)}
            self._max_year = 2068
            while 1969 in years and self._max_year in years:
                self._max_year -= 1
        return self._max_year

    def _describe_label(self, label: str) -> InvalidRow:
        if is_missing(label):
            return _MISSING_TIME
        if not self._has_dates and parse_yearless_date(label):
            return InvalidRow(f"{quote_cell(label)} has no year. Add one, or omit `time`.", is_fatal=True)
        if not self._has_dates:
            problem = "neither a number nor a date" if self._has_dates is None else "not a number"
            return InvalidRow(f"the time {quote_cell(label)} is {problem}.")
        if NUMERIC_DATE.match(label) and is_date(label):
            return InvalidRow(f"{quote_cell(label)} is not a date in the order {self._orders[0]}. See `date_order`.")
        return InvalidRow(f"{quote_cell(label)} is not a date. Write it as 2024-01-31 or 2024-01-31 14:30+01:00.")
