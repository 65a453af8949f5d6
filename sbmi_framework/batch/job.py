"""The caller's side of a batch: it creates a task per series, collects the outcomes and writes the checkpoints."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..api.result import Result
from ..checkpoints import FileVersion, container
from ..errors import InputError, SbmiError
from .checkpoint_directory import (
    SeriesCheckpoint,
    compute_update_digest,
    encode_key,
    is_checkpoint,
    list_checkpoints,
    make_file_names,
    prepare_directory,
    write_checkpoint,
)
from .fitting import FitSpec, Outcome, TableOutput, Task, capture_error, to_series_error
from .keyed_tables import KeyedResults, KeyedTables
from .result_serialization import ResultDeserializer
from .series import Update, attach_column_names, normalize_future, normalize_update
from .transactions import Transactions

# Data without times are recognised as repeated by this many distinct values, or by a longer series that varies.
# Other data, such as a week of zeros, may be equal by chance.
_MIN_DISTINCT_VALUES = 4
_MIN_VARYING_VALUES = 30


class Fits(KeyedResults):
    """A dict from each series' key to its `Result`, or to the error that the series raised.

    `to_frame()` and `to_table()` concatenate the series' parameter estimates. `forecasts` and `smoothed` have the same
    methods.

    Attributes
    ----------
    forecasts, smoothed : dict of key to Table or SbmiError
        The tables, if they were requested. An error replaces a table that could not be computed.
    saved : dict of key to Path or SbmiError
        The checkpoints' paths, if `save` was passed. An error replaces a checkpoint that could not be written.
    """

    def __init__(self, *results: Any) -> None:
        super().__init__(*results)
        self.forecasts = KeyedTables()
        self.smoothed = KeyedTables()
        self.saved: dict[Hashable, Path | SbmiError] = {}


class _SeriesOutputs(NamedTuple):
    result: Result | SbmiError
    forecast: TableOutput
    smoothed: TableOutput
    checkpoint_path: Path | SbmiError | None


class Job:
    """The state of one batch of fits. Each checkpoint is written as soon as its outcome arrives.

    `series` and `futures` map keys to the arguments of `update` and `forecast`, or to an error. `checkpoints` are those
    of the directory `resume`, and `save` is the output directory. Unless `overwrite` is set, it must hold no other
    series.
    """

    def __init__(
        self,
        spec: FitSpec,
        series: Mapping[Any, Any],
        futures: Mapping[Any, Any],
        checkpoints: Mapping[Hashable, SeriesCheckpoint],
        save: str | os.PathLike[str] | None,
        resume: str | os.PathLike[str] | None,
        *,
        overwrite: bool = False,
        detects_repeats: bool = True,
    ) -> None:
        self._detects_repeats = detects_repeats
        self.spec = spec
        self.make_notes: Callable[[Hashable], Mapping[str, Any]] = lambda key: {}
        """Returns additional notes for a series' checkpoint. It is called after the series is fitted."""
        self.processed_rows: dict[Hashable, range] = {}
        """The `Outcome.processed_rows` of each series."""
        self.revised_keys: set[Hashable] = set()
        """The series with a note on the rows that `only_new` skipped."""
        self.skipped_keys: set[Hashable] = set()
        """The series whose update was skipped, because their checkpoint's last update had the same data and times."""
        self.notes: dict[Hashable, tuple[str, ...]] = {}
        """The `Outcome.notes` of each series."""
        self.empty_start_keys: set[Hashable] = set()
        """The series with periods without rows between their checkpoint and the table."""

        self._series = series
        self._futures = futures
        self._checkpoints = checkpoints
        self._keys = list(dict.fromkeys([*self._series, *checkpoints]))
        self._keys_with_data = set(self._series)
        self._file_names = {key: checkpoint.path.name for key, checkpoint in checkpoints.items()}
        if save is not None:
            self._file_names |= make_file_names(key for key in self._keys if key not in checkpoints)
        self._output_directory = None if save is None else prepare_directory(save)
        self._resume_directory = None if resume is None else Path(resume)
        self._obsolete_paths = self._find_obsolete_checkpoints(overwrite=overwrite)
        # A file in the resumed directory may be replaced only while it has the version that was read.
        self._file_versions: dict[Hashable, FileVersion] = {}
        # The digest and the row count of each update.
        self._update_signatures: dict[Hashable, tuple[str, int]] = {}
        self._deserializer = ResultDeserializer(spec.shared_objects)
        self._outputs: dict[Hashable, _SeriesOutputs] = {}

    def _find_obsolete_checkpoints(self, *, overwrite: bool) -> set[Path]:
        """Return the output directory's checkpoints that `overwrite` deletes unless this batch replaces them."""
        directory = self._output_directory
        if directory is None or (self._resume_directory and directory.samefile(self._resume_directory)):
            return set()
        existing, file_names = list_checkpoints(directory), set(self._file_names.values())
        if overwrite:
            return {checkpoint.path for checkpoint in existing if is_checkpoint(checkpoint.path)}
        if others := [checkpoint for checkpoint in existing if checkpoint.path.name not in file_names]:
            raise InputError(
                f"The directory {directory} holds {len(others):,} other series, such as {others[0].encoded_key!r:.60}. "
                "Resume it to add series, save to another directory, or specify `overwrite=True` to delete them."
            )
        return set()

    def delete_obsolete_checkpoints(self) -> None:
        """Call this after all series have finished. Nothing is deleted unless a checkpoint was written."""
        saved_paths = {output.checkpoint_path for output in self._outputs.values()}
        if any(isinstance(path, Path) for path in saved_paths):
            for path in self._obsolete_paths - saved_paths:
                try:
                    path.unlink(missing_ok=True)
                except OSError as error:
                    raise InputError(f"Cannot delete the earlier checkpoint {path}: {error.strerror}.") from None

    @property
    def remaining_count(self) -> int:
        return len(self._keys) - len(self._outputs)

    def iter_pending_tasks(self) -> Iterator[tuple[Hashable, Task]]:
        """Yield `(key, task)` for each series without an outcome. One whose data cannot be read is marked as failed."""
        for key in self._keys:
            if key in self._outputs:
                continue
            try:
                task = self._create_task(key)
            except Exception as error:
                self.record_failure(key, to_series_error(error))
            else:
                yield key, task

    def _create_task(self, key: Hashable) -> Task:
        checkpoint = self._checkpoints.get(key)
        update = self._prepare_update(key, checkpoint) if key in self._keys_with_data else None
        future = capture_error(lambda: normalize_future(self._futures.get(key, {})))
        content = b"" if checkpoint is None else checkpoint.read_bytes()
        if self._resume_directory is not None and self._output_directory is not None:
            self._file_versions[key] = FileVersion.from_content(self._resume_directory / self._file_names[key], content)
        return Task(update, future, content, "" if checkpoint is None else str(checkpoint.path))

    def _prepare_update(self, key: Hashable, checkpoint: SeriesCheckpoint | None) -> Update | Transactions | None:
        """Return None if the checkpoint's last update was the same, so that an interrupted run can be repeated."""
        if isinstance(series := self._series[key], Transactions):
            return series
        update = normalize_update(series)
        if checkpoint or self._output_directory:
            digest = compute_update_digest(update)
            self._update_signatures[key] = digest, len(np.atleast_1d(update["data"]))
            is_recognized = checkpoint is not None and (
                update["time"] is not None or (self._detects_repeats and _starts_with_last_update(update, checkpoint))
            )
            if checkpoint and is_recognized and checkpoint.update_digest == digest:
                self.skipped_keys.add(key)
                return None
            if checkpoint and is_recognized and update["time"] is None:
                raise InputError(
                    f"The data begin with the {checkpoint.update_row_count:,} rows of the checkpoint's last update, "
                    "which would count twice. Pass only the new rows."
                )
        return attach_column_names(update, series, self.spec.columns)

    def get_task_size(self, task: Task) -> int:
        return len(task.checkpoint)

    def record_failure(self, key: Hashable, error: SbmiError) -> None:
        self.record_outcome(key, Outcome(error))

    def record_outcome(self, key: Hashable, outcome: Outcome) -> None:
        self.processed_rows[key] = outcome.processed_rows
        self.notes[key] = outcome.notes
        if outcome.has_empty_start:
            self.empty_start_keys.add(key)
        if outcome.has_revisions:
            self.revised_keys.add(key)
        checkpoint_path = capture_error(lambda: self._save_checkpoint(key, outcome.checkpoint))
        payload = outcome.result
        result = (
            payload
            if isinstance(payload, SbmiError)
            else capture_error(lambda: self._deserializer.deserialize(payload))
        )
        self._outputs[key] = _SeriesOutputs(result, outcome.forecast, outcome.smoothed, checkpoint_path)

    def _save_checkpoint(self, key: Hashable, content: bytes | SbmiError | None) -> Path | SbmiError | None:
        """A series without new `content` keeps its previous checkpoint, which is copied if the directory is another."""
        if self._output_directory is None:
            return None
        path = self._output_directory / self._file_names[key]
        previous_checkpoint = self._checkpoints.get(key)
        if isinstance(content, bytes):
            encoded_key = previous_checkpoint.encoded_key if previous_checkpoint else encode_key(key)
            checkpoint = SeriesCheckpoint(path, encoded_key, *self._update_signatures.get(key, (None, None)))
            write_checkpoint(checkpoint, content, self.make_notes(key), self._file_versions.get(key))
            return path
        if previous_checkpoint and not (path.exists() and path.samefile(previous_checkpoint.path)):
            container.replace_checkpoint(path, [previous_checkpoint.read_bytes()])
        return content or (path if previous_checkpoint else None)

    def collect_results(self) -> Fits:
        """Return the outputs of all series, which must have finished."""

        def get_output_or_error(key: Hashable, output: Any) -> Any:
            # A requested output is None only if the series failed.
            return fits[key] if output is None else output

        fits = Fits()
        for key in self._keys:
            outputs = self._outputs[key]
            fits[key] = outputs.result
            if self.spec.forecast:
                fits.forecasts[key] = get_output_or_error(key, outputs.forecast)
            if self.spec.smoothed:
                fits.smoothed[key] = get_output_or_error(key, outputs.smoothed)
            if self.spec.should_save:
                fits.saved[key] = get_output_or_error(key, outputs.checkpoint_path)
        return fits


def _starts_with_last_update(update: Mapping[str, Any], checkpoint: SeriesCheckpoint) -> bool:
    row_count = checkpoint.update_row_count if isinstance(checkpoint.update_row_count, int) else None
    values = np.atleast_1d(update["data"])[:row_count]
    distinct_count = len(np.unique(values))
    is_distinctive = distinct_count >= _MIN_DISTINCT_VALUES or (
        distinct_count > 1 and values.size >= _MIN_VARYING_VALUES
    )
    return is_distinctive and compute_update_digest(update, row_count) == checkpoint.update_digest
