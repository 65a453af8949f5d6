"""Progress display for long computations in a Jupyter notebook."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ..analysis.fit_tables import extend_and_record, reselect_members
from ..inference.fit import Fit
from ..numerics import Array

_FIRST_CHUNK_ROWS = 64
_TARGET_CHUNK_SECONDS = 0.5
_DISPLAY_DELAY_SECONDS = 2.0
"""The delay before progress is first displayed."""


@contextlib.contextmanager
def display_progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that displays a progress message, in a notebook only and after an initial delay."""
    display_handle = None
    start_time = time.monotonic()
    next_display_time = start_time + _DISPLAY_DELAY_SECONDS if _is_in_notebook() else math.inf

    def report_progress(message: str) -> None:
        nonlocal display_handle, next_display_time
        if (now := time.monotonic()) >= next_display_time:
            display_handle = _display_text(display_handle, f"{message}, after {now - start_time:.0f} s")
            next_display_time = now + _TARGET_CHUNK_SECONDS / 2

    try:
        yield report_progress
    finally:
        if display_handle is not None:
            _display_text(display_handle, "")


def extend_with_progress(fit: Fit, rows: Array) -> Fit:
    """Apply `reselect_members` and `extend_and_record`. In a notebook, display the progress between chunks of rows."""
    fit, rows = reselect_members(fit, rows)
    if len(rows) <= _FIRST_CHUNK_ROWS or not _is_in_notebook():
        return extend_and_record(fit, rows)
    processed_count = 0
    chunk_size = _FIRST_CHUNK_ROWS
    with display_progress() as report_progress:
        while processed_count < len(rows):
            start_time = time.monotonic()
            fit = extend_and_record(fit, rows[processed_count : processed_count + chunk_size])
            processed_count += chunk_size
            elapsed_seconds = max(time.monotonic() - start_time, 1e-6)
            chunk_size = max(1, min(4 * chunk_size, int(chunk_size * _TARGET_CHUNK_SECONDS / elapsed_seconds)))
            if processed_count < len(rows):
                report_progress(f"Fitting: {processed_count:,} of {len(rows):,} observations")
    return fit


def _is_in_notebook() -> bool:
    """A notebook has already imported IPython, and its shell has a kernel, unlike a terminal's."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _display_text(display_handle: Any, text: str) -> Any:
    """Display `text` and return the IPython display handle, which is created if `display_handle` is None."""
    if display_handle is None:
        return sys.modules["IPython.display"].display({"text/plain": text}, raw=True, display_id=True)
    display_handle.update({"text/plain": text}, raw=True)
    return display_handle
