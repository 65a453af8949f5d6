"""Worker pools with a common interface: processes on this machine, or a Dask cluster."""

import contextlib
import signal
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol

lazy import loky
lazy from distributed import KilledWorker

from ..execution.cluster import POLL_SECONDS, check_connection, get_connection_errors, make_cluster_error

# The processes already occupy all cores.
_SINGLE_THREAD_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers whose parent was killed exit after this time.
_IDLE_TIMEOUT_SECONDS = 60
# In batches. An adaptive cluster grows only if its queue is longer than the current workers need.
_QUEUE_LENGTH_PER_WORKER = 4
_MIN_QUEUE_LENGTH = 256


class Pool(Protocol):
    worker_count: int
    max_pending_batches: int
    """The maximum number of batches that are submitted but not finished. Later data are not read until then."""
    worker_errors: tuple[type[BaseException], ...]
    """The exceptions that a task raises if its worker died."""
    connection_errors: tuple[type[BaseException], ...]
    """The exceptions that a task raises if the entire pool is unreachable."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def wait_for_any(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        """Block until at least one of `futures` is done, and return those that are."""

    def close(self) -> None: ...


class ProcessPool:
    """Local processes. Short fits run mostly Python code, which threads cannot parallelise.

    loky neither forks nor imports `__main__`.
    """

    def __init__(self, worker_count: int) -> None:
        self.worker_count = worker_count
        self.max_pending_batches = 2 * worker_count
        self.worker_errors: tuple[type[BaseException], ...] = (loky.BrokenProcessPool,)
        self.connection_errors: tuple[type[BaseException], ...] = ()
        self._executor: Any = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start the processes on first use, and restart them after a crash."""
        if self._executor is not None:
            try:
                return self._executor.submit(function, *arguments)  # type: ignore[no-any-return]
            except loky.BrokenProcessPool:
                self.close()
        self._executor = loky.ProcessPoolExecutor(
            self.worker_count,
            timeout=_IDLE_TIMEOUT_SECONDS,
            initializer=_ignore_interrupts,
            env=_SINGLE_THREAD_ENVIRONMENT,
        )
        return self._executor.submit(function, *arguments)  # type: ignore[no-any-return]

    def wait_for_any(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        return wait(futures, return_when=FIRST_COMPLETED).done

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)


def _ignore_interrupts() -> None:
    """Only the parent process handles SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class ClusterPool:
    """A Dask cluster. Its scheduler retries the tasks of a lost worker, and fails a task that keeps killing workers."""

    def __init__(self, client: Any) -> None:
        self.worker_errors: tuple[type[BaseException], ...] = (KilledWorker,)
        self.connection_errors = get_connection_errors()
        try:
            self.worker_count = max(sum(client.nthreads().values()), 1)
        except self.connection_errors as error:
            raise make_cluster_error(error) from None
        self.max_pending_batches = max(_QUEUE_LENGTH_PER_WORKER * self.worker_count, _MIN_QUEUE_LENGTH)
        self._client = client
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(function, *arguments)  # type: ignore[no-any-return]

    def wait_for_any(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        while not (done := wait(futures, POLL_SECONDS, FIRST_COMPLETED).done):
            check_connection(self._client)
        return done

    def close(self) -> None:
        with contextlib.suppress(*self.connection_errors):
            self._executor.shutdown(wait=False)
