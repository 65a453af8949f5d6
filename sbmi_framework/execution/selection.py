"""Selection of the executor from the `threads` and `dask` options."""

from typing import Any

from ..errors import InputError
from .bank import Executor, ThreadExecutor
from .cluster import connect
from .machine import count_available_cores
from .shards import DaskExecutor


def choose_executor(threads: int | None, dask: Any) -> Executor:
    """Return a Dask executor if `dask` is set, or else a thread executor, by default with one thread per core."""
    if threads is not None and (not isinstance(threads, int) or threads < 1):
        raise InputError(f"`threads` must be an integer of at least 1; got {threads!r}.")
    if dask is None:
        return ThreadExecutor(threads or count_available_cores())
    return DaskExecutor(connect(dask))
