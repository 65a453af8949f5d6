"""The CPU cores and the memory that are available to this process."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

lazy import loky

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def count_available_cores() -> int:
    """Return the minimum of the machine's core count, the process's CPU affinity and a container's quota."""
    return int(loky.cpu_count())


def get_available_memory() -> int:
    """Return the minimum of the physical memory, the cgroup limits and the remainder under `ulimit`, in bytes."""
    limits = [*_read_cgroup_limits(), *_iter_process_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=8 << 30)


@functools.cache
def _read_cgroup_limits() -> tuple[int, ...]:
    """Cached, because it reads several files and a small fit takes only milliseconds."""
    return tuple(_iter_cgroup_limits())


def _iter_cgroup_limits() -> Iterator[int]:
    # Inside a container the process's cgroup is the root one, whatever path the kernel reports.
    groups = [("", "/"), ("memory", "/")]
    with contextlib.suppress(OSError, IndexError):
        entries = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
        groups += [(line[1], line[2]) for line in entries if not line[1] or "memory" in line[1].split(",")]
    for controllers, path in dict.fromkeys(groups):
        file_name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for directory in (group, *group.parents):
            # The file may be absent, or contain "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((_CGROUPS / controllers / directory / file_name).read_text())


def _iter_process_limits() -> Iterator[int]:
    try:
        import resource
    except ImportError:  # on Windows
        return
    for limit_kind, usage_key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(limit_kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - _read_initial_usage(usage_key), 0)


@functools.cache
def _read_initial_usage(key: str) -> int:
    """Return the field `key` of /proc/self/status in bytes, as of the first call, so that every fit has the same limit.

    The libraries alone use a gigabyte of address space.
    """
    with contextlib.suppress(OSError, ValueError, IndexError):
        return 1024 * int((_PROCESS / "status").read_text().split(f"{key}:")[1].split()[0])
    return 0
