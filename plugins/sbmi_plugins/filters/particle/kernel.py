"""The particle filter's loop: sequential importance sampling with adaptive systematic resampling.

The proposal is compiled. The particles of one point fill the vector lanes, and the points are processed in turn.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, ordered, substitute, symbols, where
from sbmi_framework.numerics.jit import call_block, jit
from sbmi_framework.numerics.kernels import Function
from sbmi_framework.numerics.resampling import effective_share, resample, reweigh
from sbmi_framework.numerics.streams import Keys, fill_normal, subkey, uniform

from .proposals import ParticleStep

MIN_PARTICLES = 16
# A proposal with at least this many expression nodes is compiled for half as many lanes.
_LARGE_NODE_COUNT = 400
# Nanoseconds per operation and particle. The first group are library calls, which take one lane at a time.
_COSTS = dict.fromkeys(("sin", "cos", "tanh", "arctan", "log1p", "expm1", "gammaln", "erfc", "power"), 15.0)
_COSTS |= {"exp": 0.5, "log": 0.7, "divide": 0.3, "sqrt": 0.4}


class ParticleHistory(NamedTuple):
    """Output buffers for the genealogy of one point's particles."""

    particles: Array
    """The particles after each row, (rows, values, particles)."""
    parents: Any
    """The index of each particle's parent, (rows, particles)."""


class ParticleKernel:
    """A proposal, compiled on first use, that advances particles over rows.

    A state has the shape (size + 1, particles, points): the `size` values of each particle, and then its weight. The
    weights of a point have a mean of 1.
    """

    def __init__(
        self, propose: Callable[[sbmi.Equations, sbmi.Noise], ParticleStep], equations: sbmi.Equations
    ) -> None:
        noise = sbmi.Noise()
        values, log_weight = propose(equations, noise)
        self.size, self._variate_count = len(values), noise.count
        # A particle that has left the model's domain has a non-finite norm, and gets no weight.
        state_norm = sum(abs(value) for value in values[: equations.state_size])
        outputs = [*values, where(state_norm < math.inf, log_weight, math.nan)]
        # The compiled function reads the normal variates after the particle's values.
        inputs = symbols("state", self.size + noise.count)
        outputs = list(substitute(outputs, symbols(noise.group, noise.count), inputs[self.size :]))
        self._shared_nodes = _find_shared_nodes(outputs)
        self._outputs = list(substitute(outputs, self._shared_nodes, symbols("row", len(self._shared_nodes))))
        self._row_width = equations.row_width
        self._nodes = ordered(self._outputs)
        self._functions: tuple[Function, Function] | None = None

    @property
    def nanoseconds(self) -> float:
        """The estimated time per particle and row."""
        costs = [_COSTS.get(node.op, 0.05) for node in self._nodes]
        for loop in (node for node in self._nodes if node.op == "iterate"):
            # A loop with an exit condition stops long before its iteration limit.
            iteration_count = loop.value if loop.args[-1].op == "constant" else loop.value / 40
            body = ordered(loop.args, lambda node: not node.groups <= {"state", "row"})
            costs += [iteration_count * _COSTS.get(node.op, 0.05) for node in body]
        return 3 + self._variate_count + self.size / 2 + sum(costs)

    def __call__(
        self,
        keys: Keys,
        parameters: Array,
        state: Array,
        rows: Array,
        rowwise: bool = False,
        history: ParticleHistory | None = None,
    ) -> tuple[Array, Array]:
        """Return the state after `rows`, and the log predictive densities.

        Those have the shape (rows, points) if `rowwise`, and are otherwise summed to (1, points). `keys` has a random
        key for each point. A `ParticleHistory`, if passed, is filled in place.
        """
        # The compiled code does no bounds checks.
        is_valid = len(state) == self.size + 1 and state.shape[1] >= MIN_PARTICLES and not state.shape[1] % 2
        if not (is_valid and state.shape[2] == parameters.shape[1] == len(keys) and rows.shape[1] == self._row_width):
            raise ValueError(
                f"the shapes of `parameters` {parameters.shape}, `state` {state.shape} and `rows` {rows.shape} do not "
                f"match this particle filter: expected {len(keys)} points, a state of shape ({self.size + 1}, "
                f"particles, points) with an even particle count of at least {MIN_PARTICLES}, and rows of width "
                f"{self._row_width}"
            )
        if self._functions is None:
            lane_count = MIN_PARTICLES if len(self._nodes) < _LARGE_NODE_COUNT else MIN_PARTICLES // 2
            self._functions = (
                Function(self._shared_nodes or [0], 0, self._row_width, width=1),
                Function(self._outputs, self.size + self._variate_count, len(self._shared_nodes), width=lane_count),
            )
        shared, proposal = self._functions
        states = np.array(np.moveaxis(state, 2, 0), dtype=float, order="C")
        log_predictive = np.zeros((len(rows) if rowwise else 1, len(keys)))
        _advance_particles(
            keys,
            np.array(parameters.T[..., None], dtype=float, order="C"),
            states,
            log_predictive,
            np.array(shared.extend(rows), dtype=float),
            shared.address,
            shared.constants,
            max(len(self._shared_nodes), 1),
            proposal.address,
            proposal.constants,
            proposal.width,
            self._variate_count,
            *(history or (np.empty((0, 0, 0)), np.empty((0, 0), np.uint32))),
        )
        return np.ascontiguousarray(np.moveaxis(states, 0, 2)), log_predictive


def _find_shared_nodes(outputs: list[Expr]) -> list[Expr]:
    """Return the outermost nodes that are equal for all particles of a point, which are computed once per row."""

    def is_shared(node: Expr) -> bool:
        return bool(node.groups) and node.groups <= {"parameter", "row"}

    operands = (*node.args for node in ordered(outputs, lambda node: not is_shared(node)))
    return list(dict.fromkeys(filter(is_shared, [*outputs, *operands])))


@jit
def _advance_particles(
    keys: Keys,
    parameters: Array,
    states: Array,
    log_predictive: Array,
    rows: Array,
    shared_address: int,
    shared_constants: Array,
    shared_count: int,
    proposal_address: int,
    proposal_constants: Array,
    lane_count: int,
    variate_count: int,
    particle_history: Array,
    parent_history: Any,
) -> None:
    """Advance `states`, (points, values + 1, particles), in place, and add to `log_predictive`.

    `parameters` is (points, parameters, 1). The two histories are the fields of a `ParticleHistory`, or empty.
    """
    size, particle_count = states.shape[1] - 1, states.shape[2]
    # The proposal reads the values and variates from `current`, and writes the values and log weights to `proposed`.
    current, proposed = (
        np.empty((size + variate_count + 1, particle_count)),
        np.empty((size + variate_count + 1, particle_count)),
    )
    shared_values, parents = np.empty((shared_count, 1)), np.empty(particle_count + 1, np.uint32)
    shared_row = shared_values.reshape(1, shared_count)
    for point in range(len(keys)):
        theta, weights = parameters[point], states[point, size]
        _copy_rows(states[point], current, size)
        for t in range(len(rows)):
            # The key depends on the row's time step, so splitting the rows over several calls changes nothing.
            key = subkey(keys[point], np.int64(rows[t, 0]))
            call_block(shared_address, theta, theta, shared_values, 0, rows[t : t + 1], shared_constants)
            fill_normal(key, current[size : size + variate_count].reshape(-1))
            for start in range(0, particle_count, lane_count):
                call_block(
                    proposal_address,
                    current,
                    current,
                    proposed,
                    min(start, particle_count - lane_count),
                    shared_row,
                    proposal_constants,
                )
            log_mean_weight, all_valid = reweigh(weights, proposed[size])
            log_predictive[min(t, len(log_predictive) - 1), point] += log_mean_weight
            should_resample = math.isfinite(log_mean_weight) and (not all_valid or effective_share(weights) < 0.5)
            if should_resample:
                resample(weights, uniform(subkey(key, -1)), parents, proposed[:size], current[:size])
            else:
                current, proposed = proposed, current
            if len(particle_history):
                _copy_rows(current, particle_history[t], size)
                for i in range(particle_count):
                    parent_history[t, i] = parents[i] if should_resample else i
        _copy_rows(current, states[point], size)


@jit
def _copy_rows(source: Array, target: Array, row_count: int) -> None:
    for row in range(row_count):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]
