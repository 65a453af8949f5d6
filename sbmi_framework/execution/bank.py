"""Filter banks, which hold the filter states of a set of points, and the executor that runs them on threads."""

import collections
import functools
import os
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import attrs
import numpy as np

from ..numerics import Array
from .runner import Runner

# For a shorter chunk, dispatching to a thread costs more than it saves.
_MIN_CHUNK_SECONDS = 3e-4
# The last chunks are this fraction of a thread's points, which bounds how long the other threads are idle.
_MIN_CHUNK_FRACTION = 1 / 16


class Bank(Protocol):
    """The immutable filter states of a set of points. `parameters` and `state` have a column per point."""

    @property
    def parameters(self) -> Array: ...

    @property
    def state(self) -> Array: ...

    def advance(self, rows: Array, rowwise: bool = False) -> tuple[Bank, Array]:
        """Return the bank after `rows`, and the log-likelihood increments in the layout of `Runner.advance`."""


class Executor(Protocol):
    """A factory of banks, which determines where their filters run."""

    def create_bank(self, runner: Runner, parameters: Array, state: Array) -> Bank: ...


@attrs.frozen
class ThreadExecutor:
    """The in-process executor. Kernels release the GIL, so plain threads suffice, and they are safe across a fork."""

    thread_count: int

    def create_bank(self, runner: Runner, parameters: Array, state: Array) -> Bank:
        return _LocalBank(runner, parameters, state, self.thread_count)


@attrs.define(eq=False)
class _LocalBank:
    runner: Runner
    parameters: Array
    state: Array
    thread_count: int

    def advance(self, rows: Array, rowwise: bool = False) -> tuple[Bank, Array]:
        point_count = self.state.shape[1]
        # Before the first timing, assume one nanosecond per entry of the filter state.
        seconds_per_step = _seconds_per_step.get(self.runner, 1e-9 * len(self.state))
        min_chunk_size = max(
            _MIN_CHUNK_SECONDS / max(seconds_per_step * len(rows), 1e-12), 2 if self.runner.filter.costly else 32
        )
        if self.thread_count == 1 or point_count < 2 * min_chunk_size:
            state, increments = self._advance_timed(self.parameters, self.state, rows, rowwise)
        else:
            state, increments = (
                np.empty_like(self.state),
                np.empty(self.runner.get_output_shape(len(rows), point_count, rowwise)),
            )

            def advance_chunk(chunk: slice) -> None:
                parameters, chunk_state = (
                    np.ascontiguousarray(array[:, chunk]) for array in (self.parameters, self.state)
                )
                state[:, chunk], increments[..., chunk] = self._advance_timed(parameters, chunk_state, rows, rowwise)

            _run_chunks(
                advance_chunk, _iter_chunks(point_count, int(min_chunk_size), self.thread_count), self.thread_count
            )
        return _LocalBank(self.runner, self.parameters, state, self.thread_count), increments

    def _advance_timed(self, parameters: Array, state: Array, rows: Array, rowwise: bool) -> tuple[Array, Array]:
        """Run the filter and update its timing estimate, which affects the chunk sizes but never the result."""
        start_time = time.perf_counter()
        result = self.runner.advance(parameters, state, rows, rowwise)
        if step_count := state.shape[1] * len(rows):
            seconds_per_step = (time.perf_counter() - start_time) / step_count
            # The estimate decreases at once but increases slowly, since a call may include compilation or a process
            # pause.
            _seconds_per_step[self.runner] = min(
                seconds_per_step, 2 * _seconds_per_step.get(self.runner, 4e-9 * len(state))
            )
        return result


_seconds_per_step: weakref.WeakKeyDictionary[Runner, float] = weakref.WeakKeyDictionary()


def _iter_chunks(point_count: int, min_chunk_size: int, thread_count: int) -> Iterator[slice]:
    """Yield slices of decreasing size. Large ones reduce overhead, and small ones let the threads finish together."""
    start = 0
    min_chunk_size = max(min_chunk_size, int(_MIN_CHUNK_FRACTION * point_count / thread_count))
    while remaining_count := point_count - start:
        size = (
            remaining_count
            if remaining_count < 2 * min_chunk_size
            else max(remaining_count // (2 * thread_count), min_chunk_size)
        )
        yield slice(start, start + size)
        start += size


def _run_chunks(process_chunk: Callable[[slice], None], chunks: Iterable[slice], thread_count: int) -> None:
    """Process `chunks` on `thread_count` threads, including the calling one.

    If the caller only waited, the threads that it woke could start on the same core.
    """
    queue = collections.deque(chunks)

    def drain_queue() -> None:
        try:
            while (chunk := _pop_chunk(queue)) is not None:
                process_chunk(chunk)
        finally:
            # After an error or an interrupt, the other threads stop too.
            queue.clear()

    futures = [
        _get_thread_pool(thread_count - 1, os.getpid()).submit(drain_queue)
        for _ in range(min(thread_count, len(queue)) - 1)
    ]
    drain_queue()
    for future in futures:
        if not future.cancel():
            future.result()


def _pop_chunk(queue: collections.deque[slice]) -> slice | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


@functools.cache
def _get_thread_pool(thread_count: int, process_id: int) -> ThreadPoolExecutor:
    """Return a cached pool. `process_id` is in the key because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(thread_count, thread_name_prefix="sbmi")
