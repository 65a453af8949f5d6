"""Scheduling of per-series tasks on local processes or a cluster, such that one series' failure affects no other."""

import time
import warnings
from collections.abc import Hashable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol

from ..errors import InferenceError, SbmiError, SbmiWarning
from ..execution.cluster import connect, make_cluster_error
from ..execution.machine import count_available_cores
from ..execution.serialization import pack, unpack
from .pools import ClusterPool, Pool, ProcessPool

# Processes are started only for more work than this, since each takes over a second to import numba and load kernels.
_MIN_PARALLEL_SECONDS = 4.0
# Batches amortise the overhead of a task, about a millisecond, but must be small enough for workers to finish together.
_MAX_BATCH_SIZE = 16
_BATCHES_PER_WORKER = 8
_MAX_BATCH_BYTES = 2**24
_MAX_PENDING_BYTES = 2**29


class TaskSpec(Protocol):
    """The specification that all series share. It is sent to the workers."""

    @property
    def shared_objects(self) -> list[object]:
        """The caller's model, priors and components."""

    def check(self) -> None:
        """Raise an exception if no task could run in this process."""

    def run(self, task: Any, threads: int | None) -> Any:
        """Return the outcome of one series. An error is part of the outcome and is not raised."""


class BatchJob(Protocol):
    """The caller's side of a batch, which supplies tasks and receives outcomes."""

    @property
    def spec(self) -> TaskSpec: ...

    @property
    def remaining_count(self) -> int:
        """The number of series without an outcome."""

    def iter_pending_tasks(self) -> Iterator[tuple[Hashable, Any]]:
        """Yield `(key, task)` for each series without an outcome."""

    def get_task_size(self, task: Any) -> int:
        """Return the approximate size of `task` in bytes."""

    def record_outcome(self, key: Hashable, outcome: Any) -> None: ...

    def record_failure(self, key: Hashable, error: SbmiError) -> None: ...


def run_job(job: BatchJob, threads: int | None, dask: Any) -> None:
    """Run `job` on `threads` local cores or on the cluster `dask`, until every series has finished or failed."""
    if dask is None:
        _run_locally(job, threads or count_available_cores())
    else:
        _run_on_pool(ClusterPool(connect(dask)), job)


def _run_locally(job: BatchJob, core_count: int) -> None:
    """Start in this process, which fills the kernel cache for the workers and measures whether they are needed."""
    start_time = 0.0
    for timed_count, (key, task) in enumerate(job.iter_pending_tasks()):
        job.record_outcome(key, job.spec.run(task, core_count))
        if timed_count == 0:
            # The first fit may include compilation, so it is not timed.
            start_time = time.perf_counter()
            continue
        remaining_seconds = (time.perf_counter() - start_time) / timed_count * job.remaining_count
        if min(core_count, job.remaining_count) > 1 and remaining_seconds > _MIN_PARALLEL_SECONDS:
            break
    else:
        return
    try:
        _run_on_pool(ProcessPool(min(core_count, job.remaining_count)), job)
    except Exception as error:
        message = f"Fitting continues in one process, because worker processes could not be used. {error}"
        warnings.warn(message, SbmiWarning, stacklevel=5)
        for key, task in job.iter_pending_tasks():
            job.record_outcome(key, job.spec.run(task, core_count))


def _run_on_pool(pool: Pool, job: BatchJob) -> None:
    try:
        serialized_spec = pack(job.spec, job.spec.shared_objects)
        try:
            # An empty batch shows whether a worker can load the model, so that no series is blamed for that.
            _run_batch_and_wait(pool, serialized_spec, [])
        except (*pool.worker_errors, *pool.connection_errors) as error:
            raise InferenceError(f"No worker could load the model: {error!r:.300}.") from None
        try:
            _run_in_batches(pool, serialized_spec, job)
            _retry_individually(pool, serialized_spec, job)
        except pool.connection_errors as error:
            for key, _ in job.iter_pending_tasks():
                job.record_failure(key, make_cluster_error(error))
    finally:
        pool.close()


def _run_batch_and_wait(pool: Pool, serialized_spec: bytes, tasks: list[Any]) -> Any:
    return pool.wait_for_any([pool.submit(_run_batch, serialized_spec, tasks)]).pop().result()


def _run_in_batches(pool: Pool, serialized_spec: bytes, job: BatchJob) -> None:
    """Run all tasks, with a bounded number of batches and bytes in transit. Those of a crashed worker stay pending."""
    batch_size = max(min(job.remaining_count // (_BATCHES_PER_WORKER * pool.worker_count), _MAX_BATCH_SIZE), 1)
    batches = _iter_batches(job, batch_size)
    # For each submitted batch, the size of its tasks by key.
    pending: dict[Future[Any], dict[Hashable, int]] = {}
    pending_bytes = 0
    while True:
        while (
            len(pending) < pool.max_pending_batches
            and pending_bytes < _MAX_PENDING_BYTES
            and (batch := next(batches, None))
        ):
            task_sizes = {key: job.get_task_size(task) for key, task in batch.items()}
            pending[pool.submit(_run_batch, serialized_spec, list(batch.values()))] = task_sizes
            pending_bytes += sum(task_sizes.values())
        if not pending:
            return
        completed = pool.wait_for_any(pending)
        # Successful batches come first, so that their outcomes are recorded even if the pool is lost.
        for future in sorted(completed, key=lambda future: future.cancelled() or future.exception() is not None):
            task_sizes = pending.pop(future)
            pending_bytes -= sum(task_sizes.values())
            if not isinstance(future.exception(), pool.worker_errors):
                for key, outcome in zip(task_sizes, future.result(), strict=True):
                    job.record_outcome(key, outcome)


def _iter_batches(job: BatchJob, batch_size: int) -> Iterator[dict[Hashable, Any]]:
    """Yield the pending tasks by key. The last batch may be empty."""
    batch: dict[Hashable, Any] = {}
    for key, task in job.iter_pending_tasks():
        batch[key] = task
        if len(batch) == batch_size or sum(map(job.get_task_size, batch.values())) > _MAX_BATCH_BYTES:
            yield batch
            batch = {}
    yield batch


def _retry_individually(pool: Pool, serialized_spec: bytes, job: BatchJob) -> None:
    """A crash also loses the tasks that ran with it. Run one at a time, only the series that causes it fails."""
    for key, task in job.iter_pending_tasks():
        try:
            job.record_outcome(key, _run_batch_and_wait(pool, serialized_spec, [task])[0])
        except pool.worker_errors:
            job.record_failure(
                key, InferenceError("The worker died on this series, perhaps for lack of memory. Fit it alone.")
            )


def _run_batch(serialized_spec: bytes, tasks: list[Any]) -> list[Any]:
    """The worker's entry point. An empty batch only validates the specification."""
    spec: TaskSpec = unpack(serialized_spec)
    if not tasks:
        spec.check()
    return [spec.run(task, 1) for task in tasks]
