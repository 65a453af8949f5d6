"""Incremental updates of an engine, in slices short enough to print, save or handle a signal between them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...api.engine import Engine
from ...api.interim_reports import InterimReporter, Report
from ...api.internal import get_fit, save_with_notes
from ...api.result import Result
from ...api.staged_update import commit_fit, compute_updated_fit
from ...batch.series import restore_time_zone, to_update
from ...checkpoints import container
from ...errors import InferenceError, InputError, RowError
from ...inference.alignment import create_batch
from ...inference.overlap import OverlapDetector
from ...io.tables import TableChunk
from ...models.update_arguments import Batch
from ...timeaxis.calendar import IntArray
from ...timeaxis.time_index import MIN_RETAINED_ROWS
from .. import terminal
from ..plan import RunPlan
from ..results import FittedSeries
from ..signals import SignalHandler
from ..watchdog import STATE_LOCK
lazy from .aggregated_series import AggregatedSeries

_TARGET_SLICE_SECONDS = 0.2
_INITIAL_SLICE_LENGTH = 16
# An average that selects its members by value would fit and discard several sets of them in shorter first slices.
_SELECTION_SLICE_LENGTH = 512
_MAX_FORCED_SLICE_LENGTH = 64
_MIN_SAVE_INTERVAL_SECONDS = 5.0
# A large checkpoint is written less often, so that saving takes at most a twentieth of the time.
_SAVE_INTERVAL_FACTOR = 20


class SaveError(InputError):
    """The checkpoint could not be written."""


class Feeder:
    """Passes a table's rows to an engine, prints the lines of --every, and saves checkpoints."""

    def __init__(
        self, engine: Engine, plan: RunPlan, signals: SignalHandler, aggregated_series: AggregatedSeries | None
    ) -> None:
        self._plan = plan
        self._signals = signals
        self._output = plan.output
        self._metadata = plan.metadata
        self._aggregated_series = aggregated_series
        self.has_observed_values = engine.observations > 0
        self.is_stream = False
        """Whether the source is not seekable."""
        self.has_new_totals = False
        """Whether a transaction table has changed the last period, even if that is pending."""
        self.column_notes: dict[str, Any] = {}
        """The result of `build_column_notes`, which is saved with the checkpoint."""
        self.has_unverified_rows: Callable[[], bool] = lambda: False
        """Whether rows were read from a compressed stream whose checksum has not arrived yet."""
        self._are_lines_hidden = not self._output.as_json and terminal.is_output_redirected_to_file()
        """Whether the lines cannot reach the terminal, where they would overwrite a progress bar."""
        self.final_alerts: dict[str, Any] = {"alerts": []} if self._output.every else {}
        """With --every, the key of the final line for the rows after the last interim line."""
        self._verified_checkpoint: bytes | None = None
        """The checkpoint file before the first save with unverified rows. It is empty if there was no file."""
        selection = get_fit(engine).selection
        self._slice_length = (
            _SELECTION_SLICE_LENGTH if selection and selection.average.rows_judged else _INITIAL_SLICE_LENGTH
        )
        self._saved_row_count: int | None = None
        self._next_save_time = -math.inf
        self._labelled_statistics: object = None
        """The residual statistics for which `metadata.marks` was last computed."""
        self._has_unfitted_totals = False
        """Whether the checkpoint's last period has been reopened, and the table's periods are being processed."""
        self.set_engine(engine)

    def set_engine(self, engine: Engine) -> None:
        self.engine = engine
        self.resumed_row_count = self.row_count
        """The number of rows that came from a checkpoint."""
        self.overlap = OverlapDetector(get_fit(engine), only_new=self._plan.request.only_new)
        every = self._output.every
        self._reporter = InterimReporter(engine, every, self._build_interim_entry) if every else None

    @property
    def row_count(self) -> int:
        """The number of input rows that the engine has processed, including those of earlier runs."""
        return get_fit(self.engine).time_index.count_input_rows(self.engine.observations)

    @property
    def has_new_rows(self) -> bool:
        return self.row_count > self.resumed_row_count

    def process_chunks(self, chunks: Iterable[TableChunk], update_progress: terminal.ProgressCallback) -> None:
        """Update the engine. Even after an exception, it has processed all rows up to `metadata.last_row`."""
        previous_bytes_read = 0
        for chunk in self._iter_periods(chunks, self._aggregated_series) if self._aggregated_series else chunks:
            self._signals.raise_if_signalled()
            if (batch := self._build_batch(chunk)) is None:
                update_progress(chunk.bytes_total and chunk.bytes_read / chunk.bytes_total, "reading")
                previous_bytes_read = chunk.bytes_read
                continue
            line_numbers = chunk.lines
            try:
                start = self.overlap.count_old_rows(batch)
            except RowError as error:
                raise InputError(f"{self._describe_row(batch, line_numbers, error.index)}: {error.reason}") from None
            while start < len(line_numbers):
                start = self._process_next_slice(batch, line_numbers, start)
                bytes_done = previous_bytes_read + (chunk.bytes_read - previous_bytes_read) * start / len(line_numbers)
                fraction = chunk.bytes_total and bytes_done / chunk.bytes_total
                update_progress(fraction, f"{self.engine.observations:,} observations")
                self._signals.raise_if_signalled()
            previous_bytes_read = chunk.bytes_read

    def _iter_periods(self, chunks: Iterable[TableChunk], series: AggregatedSeries) -> Iterator[TableChunk]:
        """Replace the table's periods by those that continue the checkpoint, whose last period may have new rows."""
        for chunk in chunks:
            if not len(chunk.lines):
                yield chunk
            elif continuation := series.plan_update(self.engine, chunk):
                engine = series.load_previous_engine() if continuation.rewinds else None
                with STATE_LOCK:
                    if engine:
                        self.set_engine(engine)
                    self._has_unfitted_totals = True
                yield from series.iter_periods(self.engine, continuation)
                self.has_new_totals = continuation.is_changed
                self._has_unfitted_totals, self._saved_row_count = False, None

    def _build_batch(self, chunk: TableChunk) -> Batch | None:
        """Return None if `chunk` has no rows to process."""
        if not len(chunk.lines):
            return None
        fit = get_fit(self.engine)
        return create_batch(fit, **restore_time_zone(to_update(chunk, self._plan.request.time_unit), fit))

    def _describe_row(self, batch: Batch, line_numbers: IntArray, index: int) -> str:
        if batch.times is None or not self._plan.is_reshaped:
            return f"Row {line_numbers[index]}"
        if aggregation := self._plan.recipe.aggregation:
            return aggregation.format_location(batch.times, index)
        return f"Row {line_numbers[index]} at {batch.times.format_label(index)}"

    def _process_next_slice(self, batch: Batch, line_numbers: IntArray, start: int) -> int:
        """Process rows from `start`, at most up to the next due output, and return the end index.

        The slice length adapts to the measured throughput.
        """
        count, save_interval = self.engine.observations, self._output.save_every
        # The reporter's events keep its slices short, and its sums should not depend on the timing.
        length = max(self._slice_length, _MAX_FORCED_SLICE_LENGTH) if self._reporter else self._slice_length
        length = min(length, len(line_numbers) - start)
        if save_interval:
            length = min(length, save_interval - count % save_interval)
        if self._reporter:
            # No line is printed before the first observed value.
            max_length = length if self.has_observed_values else 1
            length = self._reporter.count_batch_rows(batch.slice_rows(slice(start, start + max_length)))
        start_time = time.monotonic()
        end = self._process_rows(batch, line_numbers, start, start + length)
        target_length = (end - start) * _TARGET_SLICE_SECONDS / max(time.monotonic() - start_time, 1e-6)
        # If the fixed cost of a slice exceeds the target, single rows would multiply the total time.
        min_length = min(1 + count // 8, _MAX_FORCED_SLICE_LENGTH)
        self._slice_length = max(min_length, int(min(2 * self._slice_length, target_length)))
        return end

    def _process_rows(self, batch: Batch, line_numbers: IntArray, start: int, end: int) -> int:
        """Process the rows `start:end` or leading ones of them, and return the end index.

        If a row fails, those before it are processed before an error names it.
        """
        batch_slice = batch.slice_rows(slice(start, end))
        try:
            update = self._reporter and self._reporter.compute_update(batch_slice)
            fit = update.fit if update else compute_updated_fit(self.engine, batch_slice)
        except RowError as error:
            failed_index = start + error.index
            while start < failed_index:
                start = self._process_rows(batch, line_numbers, start, failed_index)
            raise InputError(f"{self._describe_row(batch, line_numbers, failed_index)}: {error.reason}") from None
        except InferenceError as error:
            if end - start == 1:
                raise InferenceError(f"{self._describe_row(batch, line_numbers, start)}: {error}") from None
            # The error has no row index, so find the row by bisection.
            return self._process_rows(batch, line_numbers, start, (start + end) // 2)
        # The reporter may have stopped early, at a row that needs a full report.
        end = start + update.row_count if update else end
        previous_count, previous_row_count = self.engine.observations, self.row_count
        with STATE_LOCK:
            if self._reporter and update:
                self._reporter.commit_update(update)
            else:
                commit_fit(self.engine, fit)
            self._record_rows(batch.slice_rows(slice(start, end)), line_numbers[start:end].tolist(), previous_row_count)
        # Save first, so that the consumer of a line can rely on the checkpoint that is due with it. Missing rows that
        # are inserted for absent periods can make the count skip the exact multiple.
        if (interval := self._output.save_every) and fit.observation_count // interval > previous_count // interval:
            self.save_checkpoint()
        self._save_if_due()
        if self._reporter and update and self.has_observed_values:
            self._print_reports(self._reporter.build_reports(update), line_numbers[start:end].tolist())
        return end

    def _record_rows(self, batch: Batch, line_numbers: list[int], previous_row_count: int) -> None:
        if not self.has_observed_values:
            values = get_fit(self.engine).config.equations.observed(batch.rows)
            self.has_observed_values = not np.isnan(values).all()
        self._metadata.last_row = line_numbers[-1]
        if not self._plan.recipe.aggregation:
            self._metadata.add_lines(line_numbers, previous_row_count)
        self._prune_line_numbers()

    def _prune_line_numbers(self) -> None:
        """Discard old line numbers, after storing the labels of the rows that a misfit may still refer to."""
        metadata, fit = self._metadata, get_fit(self.engine)
        statistics = [
            member.inference_state.residual_statistics
            for member in fit.fits
            if member.inference_state and member.inference_state.residual_statistics
        ]
        if statistics and statistics[0] is not self._labelled_statistics:
            self._labelled_statistics = statistics[0]
            referenced_steps = [*member_statistics.referenced_rows for member_statistics in statistics]
            labels = metadata.describe_observations(referenced_steps, fit.time_index, fit.observation_count)
            metadata.marks = {str(t): label for t, label in labels.items()}
        del metadata.lines[:-MIN_RETAINED_ROWS]

    def _print_reports(self, reports: dict[int, Report], line_numbers: list[int]) -> None:
        if entries := [report | {"row": line_numbers[index], "final": False} for index, report in reports.items()]:
            if not self._are_lines_hidden:
                terminal.remove_progress_bars()
            terminal.print_json(*entries, stderr=self._output.as_json)

    def flush_alerts(self) -> None:
        """Set `final_alerts`, at the end of the input."""
        if self._reporter and (detector := self._reporter.check_remaining_rows()):
            with STATE_LOCK:
                self.final_alerts = {"alerts": self._reporter.commit_alerts(detector)}
                self._saved_row_count = None

    def run_periodic_tasks(self) -> None:
        """Handle a pending signal and a timed save. It is also called while the input is idle."""
        self._signals.raise_if_signalled()
        self._save_if_due()

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._next_save_time and self.has_new_rows:
            self.save_checkpoint()

    def save_checkpoint(self) -> None:
        """Write --save, unless nothing has been observed, or nothing has changed since the last save."""
        with STATE_LOCK:
            if self._output.save is None or not self.has_observed_values or self._saved_row_count == self.row_count:
                return
            if self._has_unfitted_totals and not self.has_new_rows:
                return  # the engine still lacks the checkpoint's last period
            start_time = time.monotonic()
            try:
                self._write_checkpoint(self._output.save)
            except (InputError, OSError) as error:
                raise SaveError(str(error)) from None
            self._saved_row_count = self.row_count
        now = time.monotonic()
        self._next_save_time = now + max(_MIN_SAVE_INTERVAL_SECONDS, _SAVE_INTERVAL_FACTOR * (now - start_time))

    def _write_checkpoint(self, path: str) -> None:
        if not self.has_unverified_rows():
            self._verified_checkpoint = None
        elif self._verified_checkpoint is None:
            self._verified_checkpoint = Path(path).read_bytes() if Path(path).exists() else b""
        alert_notes = self._reporter.build_notes() if self._reporter else {}
        save = self._aggregated_series.save_checkpoint if self._aggregated_series else save_with_notes
        save(self.engine, path, self._metadata.to_notes() | self.column_notes | alert_notes)

    def revert_unverified_saves(self) -> None:
        if not self._output.save or self._verified_checkpoint is None:
            return
        if self._verified_checkpoint:
            container.replace_checkpoint(Path(self._output.save), [self._verified_checkpoint])
        else:
            Path(self._output.save).unlink(missing_ok=True)

    def _build_interim_entry(self, result: Result) -> dict[str, Any]:
        entry = FittedSeries(result, self._metadata, self.resumed_row_count).build_entry()
        return {key: value for key, value in entry.items() if key != "settings"}
