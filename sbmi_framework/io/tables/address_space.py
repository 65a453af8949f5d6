"""Configuration of polars for a process with an address-space limit (`ulimit -v`)."""

import ctypes
import os
import sys
from contextlib import suppress

_M_ARENA_MAX = -8  # from glibc's malloc.h


def limit_reserved_address_space() -> None:
    """Minimise polars' threads and allocator arenas if RLIMIT_AS is set. Call this before polars is imported.

    glibc reserves 64 MiB per thread, which for polars totals 800 MB on two cores, and polars aborts the process if an
    allocation fails. The user's environment variables take precedence.
    """
    if sys.platform != "linux" or "polars" in sys.modules:
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    os.environ.setdefault("_RJEM_MALLOC_CONF", "background_thread:false,narenas:1")
    if "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError):  # musl has neither arenas nor `mallopt`
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
