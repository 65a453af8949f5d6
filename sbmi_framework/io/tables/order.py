"""Detection and reversal of tables in descending time order."""

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from . import limits
from .cell_chunks import AddNote, SeriesKey, quote_cell
from .row_times import RowTimeReader
from .table_chunks import UnvalidatedChunk, select_rows

# Plain numbers other than years count as descending times after this many decreases, and only without an increase.
_MIN_DECREASE_COUNT = 3
_MIN_DECREASES_PER_INCREASE = 4
_DECREASE, _INVALID, _INCREASE = -1, 0, 1
_ADVICE = "If the table contains several series or transactions, see --by, --time and --sum-per."


def _reverse_chunk(unvalidated: UnvalidatedChunk, bytes_read: int) -> UnvalidatedChunk:
    last_row = len(unvalidated.chunk.lines) - 1
    errors = {last_row - row: error for row, error in unvalidated.row_errors.items()}
    chunk = select_rows(unvalidated.chunk, slice(None, None, -1), bytes_read=bytes_read)
    return unvalidated._replace(chunk=chunk, row_errors=errors)


class OrderDetector:
    """Counts increases and decreases of the time within each series, and buffers a file while it may be descending."""

    def __init__(self, times: RowTimeReader, add_note: AddNote, *, is_stream: bool) -> None:
        self._times, self._name, self._add_note, self._is_stream = times, quote_cell(times.name), add_note, is_stream
        self._last_times: dict[SeriesKey | None, float] = {}
        self._decrease_count = self._tie_count = self._increase_count = 0
        self._first_lines: dict[int, int] = {}  # of _DECREASE, _INVALID and _INCREASE
        self.is_active = True
        self.is_reversed = False

    @property
    def _is_descending(self) -> bool:
        decrease_count = self._decrease_count
        if self._times.is_certain:
            # One early decrease in a guessed column does not justify rejecting a stream.
            is_premature = self._is_stream and not self._times.is_selected and decrease_count < _MIN_DECREASE_COUNT
            return decrease_count > _MIN_DECREASES_PER_INCREASE * self._increase_count and not is_premature
        are_years = all(time % 1 == 0 and 1500 <= time < 2200 for time in self._last_times.values())
        min_count = 1 if are_years and not self._is_stream else _MIN_DECREASE_COUNT
        return decrease_count >= min_count and not self._increase_count

    def order_chunks(self, chunks: Iterator[UnvalidatedChunk]) -> Iterator[UnvalidatedChunk]:
        buffered: list[UnvalidatedChunk] = []
        row_count = 0
        try:
            for unvalidated in chunks:
                self._count_steps(unvalidated)
                buffered.append(unvalidated)
                row_count += len(unvalidated.chunk.lines)
                if self._is_stream:
                    self._reject_if_descending("A stream cannot be reversed. Sort it oldest first, or pass a file.")
                    self._note_irregular_order()
                    yield buffered.pop()
                if row_count > limits.MAX_REVERSED_ROWS:
                    self._reject_if_descending(f"Above {limits.MAX_REVERSED_ROWS:,} rows, sort the table oldest first.")
                    break
                has_no_times = row_count > limits.SAMPLE_LINE_COUNT and not self._last_times
                min_increase_count = max(self._decrease_count, limits.SAMPLE_LINE_COUNT if self._is_stream else 1)
                if has_no_times or self._increase_count >= min_increase_count:
                    break
            else:
                self.is_reversed = self._is_descending
        except InputError:
            if not self._is_descending:
                yield from buffered
            raise
        self.is_active = False
        if self.is_reversed and self._tie_count >= self._decrease_count and not self._times.is_selected:
            self._reject_if_descending(
                "They repeat, so the row order is ambiguous. Sort the rows oldest first, or specify `time` with `by`, "
                "`sum_per` or `mean_per`."
            )
        self._note_irregular_order()
        if self.is_reversed:
            self._add_note(f"The times in column {self._name} run newest first, so the rows were read in reverse.")
            positions = [unvalidated.chunk.bytes_read for unvalidated in buffered]
            buffered = list(map(_reverse_chunk, reversed(buffered), positions, strict=True))
        while buffered:
            yield buffered.pop(0)
        yield from chunks

    def _reject_if_descending(self, advice: str) -> None:
        if self._is_descending:
            line = self._first_lines[_DECREASE]
            raise InputError(f"Row {line}, column {self._name}: the times run newest first. {advice}")

    def _note_irregular_order(self) -> None:
        # In a selected time column, these cases are errors instead.
        if self._times.is_selected or not self._times.is_certain:
            return
        events = {_INVALID, _INCREASE if self.is_reversed else _DECREASE}
        if lines := [line for event, line in self._first_lines.items() if event in events]:
            problem = f"are invalid or out of order (row {min(lines)}), and the rows were not sorted"
            self._add_note(f"The dates in column {self._name} {problem}. {_ADVICE}")
        elif self._tie_count:
            self._add_note(f"The dates in column {self._name} repeat, and each row counts as one step. {_ADVICE}")

    def _count_steps(self, unvalidated: UnvalidatedChunk) -> None:
        times, lines, keys = unvalidated.sort_keys, unvalidated.chunk.lines, unvalidated.chunk.groups
        assert times is not None
        valid_rows, steps = np.flatnonzero(np.isfinite(times)), np.full(len(times), np.nan)
        if keys is not None:
            for row, time in zip(valid_rows.tolist(), times[valid_rows].tolist(), strict=True):
                steps[row] = time - self._last_times.get(keys[row], np.nan)
                self._last_times[keys[row]] = time
        elif len(valid_rows):
            steps[valid_rows] = np.diff(times[valid_rows], prepend=self._last_times.get(None, np.nan))
            self._last_times[None] = times[valid_rows[-1]]
        self._decrease_count += int((steps < 0).sum())
        self._tie_count += int((steps == 0).sum())
        self._increase_count += int((steps > 0).sum())
        for event, is_event in [(_DECREASE, steps < 0), (_INCREASE, steps > 0), (_INVALID, ~np.isfinite(times))]:
            if is_event.any():
                self._first_lines.setdefault(event, int(lines[is_event.argmax()]))
