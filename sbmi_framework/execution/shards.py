"""The Dask executor: a bank's filters are split into shards that stay on the cluster's workers.

Each shard is the result of a chain of deterministic tasks, the first of which holds its initial state. The scheduler
can therefore recompute exactly what a lost worker held. Chains are restarted periodically, or they would grow with the
stream.
"""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import attrs
import numpy as np
lazy from distributed import KilledWorker

from ..models.equations import Equations
from ..numerics import Array, ordered
from .bank import Bank
from .cluster import check_connection, gather, get_connection_errors, make_cluster_error
from .runner import Runner
from .serialization import pack, unpack

# A chain is restarted at this many chunks or bytes of rows, which the scheduler stores once per shard.
_MAX_CHAIN_LENGTH = 256
_CHAIN_BYTES = 2 << 20
# Dask warns of tasks above 10 MB.
_SHARD_BYTES = 6 << 20
_CHUNK_BYTES = 1 << 20
# Kernels process blocks of points, so a smaller shard is no faster.
_MIN_SHARD_SIZE = 16


@attrs.frozen(eq=False)
class DaskExecutor:
    """The executor whose banks run on the cluster of `client`."""

    client: Any

    def create_bank(self, runner: Runner, parameters: Array, state: Array) -> Bank:
        return _ShardedBank(self.client, runner, parameters, state)


@attrs.frozen(eq=False)
class _Shard:
    """The data of one task on a worker. It is not a tuple, which Dask would search for tasks."""

    components: bytes
    equations: bytes
    parameters: Array
    state: Array
    increments: Array | None = None

    def __sizeof__(self) -> int:
        """Return the size in bytes, from which the scheduler estimates the cost of a transfer."""
        return self.parameters.nbytes + self.state.nbytes


def advance_shard(shard: _Shard, rows: Array, rowwise: bool) -> _Shard:
    """Advance `shard` through `rows`. This is the task that runs on a worker."""
    filter, rule = unpack(shard.components)
    runner = Runner(filter, rule, unpack(shard.equations)[-1])
    # Deserialised arrays may be read-only, for which numba would compile again.
    arrays = (np.require(array, float, ("C", "W", "A")) for array in (shard.parameters, shard.state, rows))
    parameters, state, rows = arrays
    state, increments = runner.advance(parameters, state, rows, rowwise)
    return attrs.evolve(shard, state=state, increments=increments)


class _Chain(NamedTuple):
    futures: list[Any]
    """The last task of each shard."""
    chunks: tuple[Array, ...]
    """The chunks of rows since the start of the chain."""


@attrs.frozen(eq=False, slots=False)
class _ShardedBank:
    client: Any
    runner: Runner
    parameters: Array
    initial_state: Array
    """The state at the start of the chain."""
    chain: _Chain | None = None

    @functools.cached_property
    def state(self) -> Array:
        if self.chain is None:
            return self.initial_state
        try:
            return np.concatenate(self._fetch_attribute(self.chain.futures, "state"), axis=1)
        except _get_cluster_errors():
            # Recompute locally, so that the engine can still be read and saved without the cluster.
            return self.runner.advance(self.parameters, self.initial_state, np.concatenate(self.chain.chunks))[0]

    def advance(self, rows: Array, rowwise: bool = False) -> tuple[Bank, Array]:
        point_count = self.initial_state.shape[1]
        bank = self
        total = np.zeros(self.runner.get_output_shape(len(rows), point_count, rowwise))
        chunk_length = max(_CHUNK_BYTES // (rows.itemsize * rows.shape[1]), 1)
        try:
            for start in range(0, len(rows) if point_count else 0, chunk_length):
                chunk = rows[start : start + chunk_length].copy()
                bank, increments = bank._advance_chunk(chunk, rowwise)
                if rowwise:
                    total[:, start : start + chunk_length] = increments
                else:
                    total = self.runner.discount.compute_total_retention(chunk) * total + increments
        except _get_cluster_errors() as error:
            raise make_cluster_error(error) from error
        return bank, total

    def _advance_chunk(self, chunk: Array, rowwise: bool) -> tuple[_ShardedBank, Array]:
        chain = self.chain
        submit = functools.partial(self.client.submit, advance_shard, pure=False)
        check_connection(self.client)
        chunks: tuple[Array, ...]
        if (
            chain is None
            or len(chain.chunks) >= _MAX_CHAIN_LENGTH
            or sum(past_chunk.nbytes for past_chunk in chain.chunks) >= _CHAIN_BYTES
        ):
            initial_state, chunks = self.state, ()
            futures = [
                submit(shard, chunk, rowwise, **placement)
                for shard, placement in self._split_into_shards(initial_state)
            ]
        else:
            initial_state, chunks = self.initial_state, chain.chunks
            futures = [submit(future, chunk, rowwise) for future in chain.futures]
        increments = np.concatenate(self._fetch_attribute(futures, "increments"), axis=-1)
        return attrs.evolve(self, initial_state=initial_state, chain=_Chain(futures, (*chunks, chunk))), increments

    def _split_into_shards(self, state: Array) -> list[tuple[_Shard, dict[str, Any]]]:
        """Return `(shard, submit options)` pairs, assigned round-robin to the worker threads.

        A shard moves only if its worker is lost or overloaded.
        """
        thread_counts = self.client.nthreads()
        slots = [
            worker
            for thread_index in range(max(thread_counts.values(), default=0))
            for worker in thread_counts
            if thread_counts[worker] > thread_index
        ]
        point_count = state.shape[1]
        min_shard_count = math.ceil((state.nbytes + self.parameters.nbytes) / _SHARD_BYTES)
        shards_per_slot = math.ceil(min_shard_count / max(len(slots), 1))
        shard_count = max(
            min(shards_per_slot * len(slots), point_count // _MIN_SHARD_SIZE), min(min_shard_count, point_count), 1
        )
        components = (self.runner.filter, self.runner.rule)
        payloads = pack(components, components), _pack_equations(self.runner.equations)
        array_pairs = zip(
            *(np.array_split(array, shard_count, axis=1) for array in (self.parameters, state)), strict=True
        )
        placements = [{"workers": [worker], "allow_other_workers": True} for worker in slots] or [{}]
        return [
            (_Shard(*payloads, parameters.copy(), shard_state.copy()), placement)
            for (parameters, shard_state), placement in zip(array_pairs, itertools.cycle(placements))
        ]

    def _fetch_attribute(self, futures: list[Any], name: str) -> list[Array]:
        return gather(self.client, self.client.map(operator.attrgetter(name), futures, pure=False))


@functools.lru_cache(maxsize=16)
def _pack_equations(equations: Equations) -> bytes:
    """Pickle `equations` once, so that a worker recognises the bytes.

    The graph's nodes come first, in topological order, to limit pickle's recursion depth.
    """
    roots = [*equations.initial.expressions(), *equations.transition.expressions()]
    nodes = ordered([*roots, equations.observation.log_density(equations.y)])
    return pack((nodes, equations), [equations.observation, *equations.state_laws])


def _get_cluster_errors() -> tuple[type[BaseException], ...]:
    return KilledWorker, *get_connection_errors()
