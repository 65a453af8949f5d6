"""A directory with one ordinary checkpoint per series. Each file's notes hold its key, so there is no index file."""

import contextlib
import datetime
import decimal
import hashlib
import json
import math
import numbers
import os
import re
import tempfile
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import checkpoints
from ..checkpoints import FileVersion, container
from ..errors import InputError
from ..execution.machine import get_available_memory
from ..io.tables.cell_types import normalize_name
from ..timeaxis.zones import DAY

SUFFIX = ".sbmi"
_MAX_STEM_LENGTH = 40


def encode_key(key: Any) -> Any:
    """Return a series key as a JSON value, which is the same for equal keys and in every run."""
    if isinstance(key, np.datetime64):
        key = key.astype("datetime64[us]").item()
    if key is None or isinstance(key, str):
        return key
    if isinstance(key, numbers.Real | np.bool_) and math.isfinite(key):
        return int(key) if key == int(key) else float(key)  # type: ignore[arg-type]
    if isinstance(key, tuple):
        return list(map(encode_key, key))
    if isinstance(key, datetime.date):
        return {"date": key.isoformat().removesuffix("T00:00:00")}
    text = str(sorted(json.dumps(encode_key(member)) for member in key) if isinstance(key, frozenset) else key)
    if f"{id(key):x}" in text.lower():
        raise InputError(
            f"The key {text:.60} has no stable string form, so no file can be named after it. Use a string key."
        )
    return {type(key).__name__: text}


def _decode_key(encoded_key: Any) -> Any:
    """Invert `encode_key`, except that a type other than a string, a number or a tuple becomes a string."""
    if isinstance(encoded_key, list):
        return tuple(map(_decode_key, encoded_key))
    return " ".join(map(str, encoded_key.values())) if isinstance(encoded_key, dict) else encoded_key


def _make_file_name(key: Hashable) -> str:
    """Return a readable stem plus a digest that distinguishes keys, also on a case-insensitive file system."""
    encoded_key = encode_key(key)
    words = re.findall("[a-z0-9]+", str(_decode_key(encoded_key)).lower())
    digest = hashlib.sha256(json.dumps(encoded_key).encode()).hexdigest()[:16]
    return f"{'_'.join(words)[:_MAX_STEM_LENGTH] or 'series'}-{digest}{SUFFIX}"


def make_file_names(keys: Iterable[Hashable]) -> dict[Hashable, str]:
    """Return each key's file name. Raises `InputError` if two keys collide."""
    file_names = {key: _make_file_name(key) for key in keys}
    keys_by_name: dict[str, Hashable] = {}
    for key, name in file_names.items():
        if (other_key := keys_by_name.setdefault(name, key)) is not key:
            raise InputError(
                f"The keys {other_key!r:.60} and {key!r:.60} would share a file. Use keys whose string forms differ."
            )
    return file_names


class SeriesCheckpoint(NamedTuple):
    """The checkpoint of one series. The fields after `path` come from its notes and are not validated."""

    path: Path
    encoded_key: Any
    update_digest: Any
    """The `compute_update_digest` of the last update that the series processed."""
    update_row_count: Any = None

    @property
    def modification_time(self) -> int:
        """The file's modification time in nanoseconds, or 0 if it is unavailable."""
        try:
            return self.path.stat().st_mtime_ns
        except OSError:
            return 0

    def read_bytes(self) -> bytes:
        try:
            if not self.path.is_file() or self.path.stat().st_size > get_available_memory() // 4:
                raise InputError(
                    f"Cannot load {self.path}: it is not a regular file, or is too large for this machine."
                )
            return self.path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot load {self.path}: {error.strerror}.") from None

    def read_notes(self) -> dict[str, Any]:
        return _read_notes_if_valid(self.path)


def _read_notes_if_valid(path: Path) -> dict[str, Any]:
    """Return no notes for a damaged file. Loading it later fails only its own series."""
    try:
        return checkpoints.read_notes(path)
    except InputError:
        return {}


def list_checkpoints(directory: str | os.PathLike[str]) -> list[SeriesCheckpoint]:
    """Return the checkpoints in `directory`. The key of one that was saved individually is its file's stem."""
    try:
        paths = sorted(path for path in Path(directory).iterdir() if path.suffix == SUFFIX and path.name[0] != ".")
    except OSError as error:
        raise InputError(f"Cannot resume from the directory {directory}: {error.strerror}.") from None
    series_checkpoints = []
    for path in paths:
        series_notes = _read_notes_if_valid(path).get("series")
        # A checkpoint that was loaded and saved under another name no longer belongs to that series.
        if not isinstance(series_notes, dict) or series_notes["file"] != path.name:
            series_notes = {}
        series_checkpoints.append(
            SeriesCheckpoint(
                path, series_notes.get("key", path.stem), series_notes.get("digest"), series_notes.get("rows")
            )
        )
    return series_checkpoints


def match_checkpoints(
    series_checkpoints: Iterable[SeriesCheckpoint], keys: Iterable[Hashable], *, are_column_names: bool = False
) -> dict[Hashable, SeriesCheckpoint]:
    """Return the checkpoints of `keys`, followed by the remaining checkpoints under their stored keys.

    If `are_column_names`, each key is or ends with a column name, which is matched ignoring case and spaces.
    """
    unmatched = {checkpoint.path.name: checkpoint for checkpoint in series_checkpoints}
    file_names = make_file_names(keys)
    matches = {key: unmatched.pop(name) for key, name in file_names.items() if name in unmatched}
    # The command's keys are all strings, so the key "1" of a file must match the key 1 of a data frame.
    for normalize_key in (_to_string_key, _to_parsed_key, *([_to_column_key] if are_column_names else [])):
        names_by_key: dict[Hashable, list[str]] = {}
        for name, checkpoint in unmatched.items():
            names_by_key.setdefault(normalize_key(_decode_key(checkpoint.encoded_key)), []).append(name)
        for key in file_names:
            if key in matches:
                continue
            encoded_key = encode_key(key)
            equivalent_names = names_by_key.get(normalize_key(_decode_key(encoded_key)), ())
            candidates = [name for name in equivalent_names if name in unmatched]
            if len(candidates) != 1:
                continue
            has_other_type = _is_string_key(encoded_key) != _is_string_key(unmatched[candidates[0]].encoded_key)
            if has_other_type or normalize_key is _to_column_key:
                matches[key] = unmatched.pop(candidates[0])
    for checkpoint in unmatched.values():
        key = _decode_key(checkpoint.encoded_key)
        matches[checkpoint.path.name if key in matches else key] = checkpoint
    return matches


def _is_string_key(encoded_key: Any) -> bool:
    return all(map(_is_string_key, encoded_key)) if isinstance(encoded_key, list) else isinstance(encoded_key, str)


def _to_string_key(key: Any) -> Hashable:
    return tuple(map(_to_string_key, key)) if isinstance(key, tuple) else str(key)


def _to_column_key(key: Any) -> Hashable:
    *parts, name = key if isinstance(key, tuple) and key else (key,)
    return (*map(str, parts), normalize_name(str(name)))


def _to_parsed_key(key: Any) -> Hashable:
    """Parse `key` as a table reader would: 007 is 7, TRUE is 1, and a date equals its midnight."""
    if isinstance(key, tuple):
        return tuple(map(_to_parsed_key, key))
    text = {"true": "1", "false": "0"}.get(str(key).lower(), str(key))
    with contextlib.suppress(ArithmeticError):
        if (number := decimal.Decimal(text)).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return text


def prepare_directory(directory: str | os.PathLike[str]) -> Path:
    """Create `directory` if necessary, and check that it is writable before any series is fitted."""
    try:
        Path(directory).mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot save to the directory {directory}: {reason}.") from None
    return Path(directory)


def list_newest_first(series_checkpoints: Iterable[SeriesCheckpoint]) -> list[SeriesCheckpoint]:
    """A series that had no rows in the latest table stores the settings of an earlier one."""
    return sorted(series_checkpoints, key=lambda checkpoint: checkpoint.modification_time, reverse=True)


def is_checkpoint(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` is a regular file that starts like a checkpoint."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(len(container.MAGIC)) == container.MAGIC
    return False


def compute_update_digest(update: Mapping[str, Any], row_count: int | None = None) -> str:
    """Hash the data, inputs and times of `update`, or only their first `row_count` rows."""
    inputs = update["inputs"]
    arrays = [update["data"], *(inputs.values() if isinstance(inputs, dict) else ())]
    if (times := update["time"]) is not None:
        # The digest is stored, and every release has hashed dates in days.
        arrays.append(times.values if times.kind == "numbers" else times.values / DAY)
    return hashlib.sha256(b"".join(np.atleast_1d(array)[:row_count].tobytes() for array in arrays)).hexdigest()[:32]


def write_checkpoint(
    checkpoint: SeriesCheckpoint, content: bytes, notes: Mapping[str, Any], expected_version: FileVersion | None
) -> None:
    """Write `content` to `checkpoint.path`, adding `notes` and the other fields of `checkpoint` to its notes."""
    series_notes = {
        "key": checkpoint.encoded_key,
        "digest": checkpoint.update_digest,
        "rows": checkpoint.update_row_count,
        "file": checkpoint.path.name,
    }
    container.write_with_notes(checkpoint.path, content, {**notes, "series": series_notes}, expected_version)
