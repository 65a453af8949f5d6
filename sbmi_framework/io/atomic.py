"""Atomic file replacement: after a kill or a power failure, the path has either the old content or the new."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

lazy from filelock import lock_descriptor

_LOCK_POLL_SECONDS = 0.005


def replace_file(path: str | os.PathLike[str], chunks: Iterable[bytes | memoryview]) -> None:
    """Write `chunks` to a temporary file, sync it, and rename it to `path`.

    Symbolic links and permissions are preserved. `chunks` is iterated while other writers of `path` are locked out.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError("it is a directory or a device, not a file")
    # The name is fixed, so that the next writer reuses the file that a killed one left.
    temporary_path = target.with_name(f".{target.name}.part")
    with _open_locked(temporary_path) as file:
        try:
            file.truncate()
            with contextlib.suppress(OSError):
                os.chmod(temporary_path, stat.S_IMODE(target.stat().st_mode) | stat.S_IWUSR)
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            with contextlib.suppress(OSError):
                temporary_path.unlink()
            raise
        if sys.platform == "win32":
            file.close()
        os.replace(temporary_path, target)
    _sync_directory(target.parent)


def _open_locked(path: Path) -> BinaryIO:
    """Open `path` for writing under an exclusive lock, which ends when the file is closed or the process dies.

    The temporary file itself is locked, because a `FileLock` would leave its lock file beside every output.
    """
    flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    while True:
        file = os.fdopen(os.open(path, flags, 0o666), "wb")
        if sys.platform != "win32":
            # Some network file systems do not support locks.
            with contextlib.suppress(OSError):
                lock_descriptor(file.fileno(), poll_interval=_LOCK_POLL_SECONDS)
        # The previous holder of the lock may have renamed this file to the target.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _sync_directory(directory: Path) -> None:
    """Make a rename in `directory` durable, on systems that support it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
