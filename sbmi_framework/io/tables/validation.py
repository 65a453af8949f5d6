"""Truncation of each series at its first invalid or out-of-order row."""

import math

from ...errors import InputError
from .cell_chunks import InvalidRow, InvalidRows, SeriesKey, quote_cell
from .table_chunks import TableChunk, select_rows


class RowValidator:
    """Tracks the last time and the failure of each series across chunks."""

    def __init__(self, time_name: str, *, checks_order: bool) -> None:
        self._time_name, self._checks_order = quote_cell(time_name), checks_order
        self._last_times: dict[SeriesKey | None, float] = {}
        self._failed_keys: set[SeriesKey] = set()

    def filter_rows(self, chunk: TableChunk, errors: InvalidRows) -> tuple[TableChunk, InvalidRow | None]:
        """Return the valid rows, and the error that ends the table after them."""
        times = chunk.times if self._checks_order else None
        if not (errors or self._failed_keys):
            if times is None:
                return chunk, None
            last_time = self._last_times.get(None, -math.inf)
            if chunk.groups is None and times[0] > last_time and (times[1:] > times[:-1]).all():
                self._last_times[None] = times[-1]
                return chunk, None
        valid_rows: list[int] = []
        failures: dict[SeriesKey, InputError] = {}
        for row, key in enumerate(chunk.groups or [None] * len(chunk.lines)):
            error = errors.get(row)
            if times is not None and not error:
                last_time, self._last_times[key] = self._last_times.get(key, -math.inf), times[row]
                if times[row] <= last_time:
                    error = self._describe_order(chunk, row, is_repeated=times[row] == last_time)
            if error and (error.is_fatal or chunk.groups is None):
                return select_rows(chunk, valid_rows, failures=failures), error
            if key in self._failed_keys:
                continue
            if error:
                self._failed_keys.add(key)
                failures[key] = InputError(error.message)
            else:
                valid_rows.append(row)
        return select_rows(chunk, valid_rows, failures=failures), None

    def _describe_order(self, chunk: TableChunk, row: int, *, is_repeated: bool) -> InvalidRow:
        assert chunk.time_labels is not None
        problem = (
            "repeats the previous one" if is_repeated else "is earlier than the previous one. Sort the rows by time"
        )
        return InvalidRow(
            f"Row {chunk.lines[row]}, column {self._time_name}: the time {quote_cell(chunk.time_labels[row])} "
            f"{problem}. For transactions specify `sum_per` or `mean_per`, and for several series `by`."
        )
