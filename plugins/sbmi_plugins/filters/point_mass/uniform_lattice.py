"""The point-mass filter on a uniform lattice, for a scalar state with normal initial and transition distributions."""

import functools
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, jacobian
from sbmi_framework.numerics.kernels import Function

from ..compiled_scan import CompiledScan, CompiledScanMixin
from . import lattice
from .coordinates import from_coordinates, to_coordinates
from .update import advance_lattices

# A compiled `Function` as the kernel takes it: (address, width, extended rows, constants).
_BoundFunction = tuple[int, int, Array, Array]


@attrs.frozen
class UniformLatticeFilter(CompiledScanMixin):
    """Represents the filtering density at up to `nodes` lattice nodes. `lattice` defines the state layout."""

    nodes: int

    terms = ("predictive", "observation", "state_prediction", "state_filtering")

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        mean, variance = equations.at(parameters)([equations.initial.mean[0], equations.initial.covariance[0, 0]])
        return lattice.build_gaussian_state(mean, variance, self.nodes)

    def get_scan(self, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
        return _LatticeScan(equations, [self.terms.index(term) for term in terms])

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        mean, variance = lattice.compute_moments(state)
        return mean[None], variance[None, None]

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        return self.draw_at(equations, state, np.arange(state.shape[1]), rng)

    def draw_at(self, equations: sbmi.Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        positions, weights = lattice.get_nodes_and_weights(state)
        # Each point's cumulative distribution is offset by its index, so that one search serves every draw.
        offset_cdfs = np.minimum(np.cumsum(np.nan_to_num(weights.T), axis=1), 1) + np.arange(state.shape[1])[:, None]
        node_indices = np.searchsorted(offset_cdfs.ravel(), points + rng.random(len(points))) - points * len(positions)
        jitter = state[lattice.SPACING, points] * (rng.random(len(points)) - 0.5)
        return np.asarray(positions[np.clip(node_indices, 0, len(positions) - 1), points] + jitter)[None]

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        return to_coordinates(state)

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        return from_coordinates(coordinates, self.nodes)


class _LatticeScan:
    """A `CompiledScan` over the lattice kernel, which updates lattices of shape (points, state rows) in place."""

    def __init__(self, equations: sbmi.Equations, term_indices: list[int]) -> None:
        self._equations = equations
        self._term_indices = np.array(term_indices, dtype=np.intp)

    def __call__(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        lattices = np.array(state.T, order="C")
        if rowwise:
            term_values = self._run_rowwise(parameters, lattices, rows)
        else:
            transition, observation, is_observed = self._bind_rows(rows)
            term_values = advance_lattices(
                transition, observation, is_observed, np.array(parameters.T, order="C"), lattices
            )
        return np.ascontiguousarray(lattices.T), term_values[self._term_indices]

    def along(self, parameters: Array, state: Array, rows: Array) -> tuple[Array, Array]:
        history = np.empty((len(rows), 1, len(state)))
        row_terms = self._run_rowwise(parameters, np.array(state.T, order="C"), rows, history)
        return history[:, 0].T, row_terms[self._term_indices, :, 0]

    def _run_rowwise(self, parameters: Array, lattices: Array, rows: Array, history: Array | None = None) -> Array:
        """Return all terms, (terms, rows, points), and store the lattices after each row in `history` if given."""
        transition, observation, is_observed = self._bind_rows(rows)
        point_parameters = np.array(parameters.T, order="C")
        row_terms = np.empty((len(UniformLatticeFilter.terms), len(rows), len(lattices)))
        for t in range(len(rows)):
            row_terms[:, t] = advance_lattices(
                _select_row(transition, t),
                _select_row(observation, t),
                is_observed[t : t + 1],
                point_parameters,
                lattices,
            )
            if history is not None:
                history[t] = lattices
        return row_terms

    def _bind_rows(self, rows: Array) -> tuple[_BoundFunction, _BoundFunction, Any]:
        """Return the kernel's transition and observation arguments, and whether each row has an observation."""
        transition, observation = (
            (function.address, function.width, function.extend(rows), function.constants)
            for function in _compile_model_functions(self._equations)
        )
        return transition, observation, ~np.isnan(self._equations.observed(rows)).all(axis=1)


def _select_row(function: _BoundFunction, t: int) -> _BoundFunction:
    address, width, rows, constants = function
    return address, width, rows[t : t + 1], constants


@functools.lru_cache(maxsize=64)
def _compile_model_functions(equations: sbmi.Equations) -> tuple[Function, Function]:
    """Compile the transition's mean, variance and slope, and the observation's log density, as functions of x."""
    mean, variance = equations.transition.mean[0], equations.transition.covariance[0, 0]
    transition = [mean, variance, jacobian(mean, equations.x)[0]]
    observation = [equations.observation.log_density(equations.y)]
    return Function(transition, 1, equations.row_width), Function(observation, 1, equations.row_width)
