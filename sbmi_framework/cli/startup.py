"""Process-wide settings that shorten a command's start-up. A library must not make them, so only the command does."""

import atexit
import contextlib
import gc
import importlib.util
import sys
from collections.abc import Iterator

import numpy as np

# SciPy imports every NumPy submodule, although neither it nor SBMI uses these.
_DEFERRED_SUBMODULES = ("f2py", "testing")
_RETAINED_BYTES = 2**24
# Allocations between two runs of the cyclic garbage collector, which by default takes a fifth of a short run.
_GC_THRESHOLD = 100_000
# Allocations before its first run. Imports create about half as many objects, and almost no garbage.
_FIRST_GC_THRESHOLD = 1_000_000


@contextlib.contextmanager
def reduce_garbage_collection() -> Iterator[None]:
    def lower_threshold(phase: str, info: dict[str, int]) -> None:
        gc.set_threshold(_GC_THRESHOLD)

    previous_thresholds = gc.get_threshold()
    gc.set_threshold(_FIRST_GC_THRESHOLD)
    gc.callbacks.append(lower_threshold)
    try:
        yield
    finally:
        # Moving every object to the oldest generation avoids a collection at the restored threshold.
        gc.freeze()
        gc.unfreeze()
        gc.callbacks.remove(lower_threshold)
        gc.set_threshold(*previous_thresholds)
        # Skip the collection at interpreter exit too.
        atexit.unregister(gc.freeze)
        atexit.register(gc.freeze)


def retain_freed_memory() -> None:
    """Make glibc reuse the memory of temporary arrays, which otherwise cost a page fault per 4 KiB each time.

    Freeing a large block raises its thresholds for returning memory to the system. See `mallopt(3)`.
    """
    np.empty(_RETAINED_BYTES, np.uint8)


def defer_unused_imports() -> None:
    """Make each of `_DEFERRED_SUBMODULES` load on its first attribute access."""
    for name in _DEFERRED_SUBMODULES:
        if f"numpy.{name}" not in sys.modules and (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)
