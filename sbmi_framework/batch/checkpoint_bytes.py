"""Checkpoints as bytes, and a checkpoint that embeds the one before its last period.

An observation cannot be retracted from a fit. To add rows to the last aggregated period, a resume therefore continues
from the embedded checkpoint. `load` ignores it.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..api.engine import Engine
from ..checkpoints import FileVersion, container, read_notes
from ..checkpoints.validation import translate_load_errors

_PREVIOUS_ARRAY = "previous_checkpoint"
_WORD_BYTES = 8


@contextlib.contextmanager
def create_temporary_file(content: bytes | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "series.sbmi")
        if content is not None:
            path.write_bytes(content)
        yield path


def save_to_bytes(engine: Engine) -> bytes:
    with create_temporary_file() as path:
        engine.save(path)
        return path.read_bytes()


def save_with_previous(
    engine: Engine,
    path: str | os.PathLike[str],
    notes: Mapping[str, Any],
    previous: bytes,
    expected_version: FileVersion | None = None,
) -> FileVersion:
    """Save `engine` with additional `notes`, and embed the checkpoint `previous` unless it is empty."""
    with create_temporary_file() as temporary_path:
        engine.save(temporary_path)
        contents = container.read_checkpoint(temporary_path)
    header, arrays = contents.header | {"notes": {**contents.header["notes"], **notes}}, contents.arrays
    if previous:
        # Arrays hold 64-bit floats: the length, and then the zero-padded bytes.
        words = np.frombuffer(previous + bytes(-len(previous) % _WORD_BYTES), "<f8")
        arrays[_PREVIOUS_ARRAY] = np.concatenate([[float(len(previous))], words])
    return container.write(path, header, arrays, expected_version)


class SavedSeries(NamedTuple):
    """The parts of a checkpoint that `load` does not expose. The defaults describe a new series."""

    notes: Mapping[str, Any] = {}
    previous: bytes = b""
    """The embedded checkpoint. Empty if there is none."""
    file_version: FileVersion | None = None

    @classmethod
    def from_path(cls, path: str | os.PathLike[str]) -> Self:
        with translate_load_errors(path):
            contents = container.read_checkpoint(path)
        words = contents.arrays.get(_PREVIOUS_ARRAY, np.zeros(0)).astype("<f8").ravel()
        previous = words[1:].tobytes()[: int(words[0])] if len(words) and np.isfinite(words[0]) else b""
        return cls(read_notes(path), previous, contents.file_version)
