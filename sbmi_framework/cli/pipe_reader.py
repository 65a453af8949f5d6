"""Reading a pipe without blocking, so that signals and timed saves are handled while it has no data."""

import contextlib
import io
import os
import queue
import stat
import sys
import threading
from collections.abc import Callable
from typing import IO, cast

from ..errors import InputError
from ..io.tables.source import CHUNK_BYTES
from .request import STANDARD_INPUT

_POLL_SECONDS = 0.1


class PipeReader(io.RawIOBase):
    """Reads a pipe on a background thread, and calls `on_idle` periodically while no data arrive."""

    def __init__(self, source: int | str, on_idle: Callable[[], None]) -> None:
        self._on_idle = on_idle
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(maxsize=1)
        self._is_exhausted = False
        threading.Thread(target=self._enqueue_chunks, args=(source,), daemon=True).start()

    def _enqueue_chunks(self, source: int | str) -> None:
        # Use the raw descriptor: a thread that is blocked inside a buffered reader aborts interpreter shutdown.
        try:
            descriptor = os.open(source, os.O_RDONLY) if isinstance(source, str) else source
            while chunk := os.read(descriptor, CHUNK_BYTES):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)

    def read1(self, size: int = CHUNK_BYTES) -> bytes:
        while not self._is_exhausted:
            try:
                chunk = self._chunks.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._on_idle()
                continue
            self._is_exhausted = not chunk or isinstance(chunk, OSError)
            if isinstance(chunk, OSError):
                raise chunk
            return chunk
        return b""


def open_data(data: str, on_idle: Callable[[], None]) -> str | IO[bytes]:
    """Return the table reader's source for a path or "-". A pipe or device is wrapped in a `PipeReader`."""
    if data == STANDARD_INPUT and sys.stdin is None:
        raise InputError("Standard input is closed. Pipe the data in, or name a file.")
    with contextlib.suppress(OSError, ValueError):
        source = sys.stdin.fileno() if data == STANDARD_INPUT else data
        mode = os.stat(source).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            return cast(IO[bytes], PipeReader(source, on_idle))
    return sys.stdin.buffer if data == STANDARD_INPUT else data
