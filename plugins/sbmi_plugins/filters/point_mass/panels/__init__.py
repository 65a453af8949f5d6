"""The point-mass filter on adaptive panels, for a continuous scalar state with non-normal distributions.

A Cauchy transition has both a far narrower peak and far wider tails than the filtering density, so no uniform lattice
suffices. Here the density is stored on panels of any width, and each value is an adaptive integral over the previous
density.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np
lazy from scipy.special import ndtr

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

from ..densities import CompiledDensities, compile_densities
from . import curves
from .curves import BOOLE_WEIGHTS, LEFT, STORED_COLUMN_COUNT, VALUES, WIDTH
from .prediction import Workspace, allocate_workspace, sample_previous_states
from .update import advance_panels

# The levels of the quantiles that are the interpolation coordinates, as z-scores.
_QUANTILE_Z_SCORES = np.linspace(-5.6, 5.6, 161)


@attrs.frozen
class PanelFilter(sbmi.Filter):
    """Represents the filtering density on up to `capacity` panels, each with five nodes for Boole's rule.

    A panel array has shape (points, capacity, columns): the left edge, the width and the log density at each node.
    """

    capacity: int

    terms = ("predictive", "observation", "state_prediction", "state_filtering")

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if any(equations.observation.circular):
            return "an angle's likelihood has a peak in every turn, so the state must be normal"
        for distribution in (equations.initial, equations.transition):
            for _, alternative in distribution.alternatives():
                if alternative.discrete[0] or alternative.split()[0].bulk() is None:
                    name = type(alternative.split()[0]).__name__
                    return f"it requires the density of a continuous state, which this {name} does not provide"
        return None

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        """Apply the initial distribution as a transition from one narrow panel, with no observation."""
        state = np.zeros((self.capacity * STORED_COLUMN_COUNT, parameters.shape[1]))
        state[WIDTH] = 1e-100
        state[VALUES:STORED_COLUMN_COUNT] = -math.log(1e-100)
        missing_row = np.full((1, equations.row_width), np.nan)
        return self._run_kernel(equations, compile_densities(equations, "initial"), parameters, state, missing_row)[0]

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, totals = self._run_kernel(equations, compile_densities(equations, "transition"), parameters, state, rows)
        return state, {term: totals[self.terms.index(term)] for term in terms}

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        nodes, weights = _get_nodes_and_weights(self._to_panel_array(state))
        mean = (weights * nodes).sum(axis=(1, 2))
        return mean[None], (weights * (nodes - mean[:, None, None]) ** 2).sum(axis=(1, 2))[None, None]

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        return curves.compute_quantiles(self._to_panel_array(state), rng.random((state.shape[1], 1))).T

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw paths by forward filtering, backward sampling."""
        point = parameters[:, None]
        model_functions = compile_densities(equations, "transition")
        states = [self.initial_state(equations, point)]
        for row in rows:
            states.append(self.advance(equations, point, states[-1], row[None], ())[0])
        buffers = self._allocate_workspace(model_functions)
        state_paths = np.empty((len(rows), 1, count))
        buffers.parameters[:] = equations.at(point)(model_functions.fixed)
        state_paths[-1] = curves.compute_quantiles(self._to_panel_array(states[-1]), rng.random((1, count)))
        transition, location_scale, _ = model_functions.bind_rows(rows)
        for t in reversed(range(1, len(rows))):
            levels = rng.random((count, model_functions.alternative_count, 2))
            state_paths[t - 1] = sample_previous_states(
                transition, location_scale, t, self._to_panel_array(states[t])[0], state_paths[t, 0], levels, buffers
            )
        return state_paths

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        """Return the median, and the logarithms of the differences between consecutive fixed quantiles."""
        quantile_values = curves.compute_quantiles(
            self._to_panel_array(state), np.tile(ndtr(_QUANTILE_Z_SCORES), (state.shape[1], 1))
        ).T
        return np.vstack(
            [quantile_values[len(quantile_values) // 2], np.log(np.maximum(np.diff(quantile_values, axis=0), 1e-100))]
        )

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        panel_array = np.zeros((coordinates.shape[1], self.capacity, STORED_COLUMN_COUNT))
        panel_count = next(count for count in (40, 20) if count <= self.capacity)
        for point_panels, (median, *log_spacings) in zip(panel_array[:, :panel_count], coordinates.T, strict=True):
            spacings = np.maximum(np.exp(np.clip(log_spacings, -230, 100)), 1e-12 * abs(median))
            half = len(spacings) // 2
            quantile_values = median + np.concatenate(
                [-np.cumsum(spacings[half - 1 :: -1])[::-1], [0], np.cumsum(spacings[half:])]
            )
            edges = quantile_values[:: len(spacings) // panel_count]
            point_panels[:, LEFT] = edges[:-1]
            point_panels[:, WIDTH] = np.maximum(np.diff(edges), 1e-100)
            log_density = -0.5 * ((_QUANTILE_Z_SCORES[1:] + _QUANTILE_Z_SCORES[:-1]) / 2) ** 2 - np.log(spacings)
            point_panels[:, VALUES:] = np.interp(
                _get_nodes(point_panels), (quantile_values[1:] + quantile_values[:-1]) / 2, log_density
            )
            point_panels[:, VALUES:] -= math.log(
                point_panels[:, WIDTH] @ np.exp(point_panels[:, VALUES:]) @ BOOLE_WEIGHTS
            )
        return _as_state(panel_array)

    def _run_kernel(
        self,
        equations: sbmi.Equations,
        model_functions: CompiledDensities,
        parameters: Array,
        state: Array,
        rows: Array,
    ) -> tuple[Array, Array]:
        """Return the state after `rows`, and the sums of all four terms, (4, points)."""
        is_observed = ~np.isnan(equations.observed(rows)).all(axis=1)
        panel_array = self._to_panel_array(state)
        static_values = np.ascontiguousarray(equations.at(parameters)(model_functions.fixed).T)
        transition, location_scale, observation = model_functions.bind_rows(rows)
        totals = advance_panels(
            transition,
            location_scale,
            observation,
            is_observed,
            static_values,
            panel_array,
            self._allocate_workspace(model_functions),
            self._allocate_workspace(model_functions),
        )
        return _as_state(panel_array), totals

    def _allocate_workspace(self, model_functions: CompiledDensities) -> Workspace:
        return allocate_workspace(self.capacity, model_functions.alternative_count, len(model_functions.fixed))

    def _to_panel_array(self, state: Array) -> Array:
        return np.array(state.T, order="C").reshape(-1, self.capacity, STORED_COLUMN_COUNT)


def _as_state(panel_array: Array) -> Array:
    return np.ascontiguousarray(panel_array.reshape(len(panel_array), panel_array.shape[1] * STORED_COLUMN_COUNT).T)


def _get_nodes(panel_array: Array) -> Array:
    return panel_array[..., [LEFT]] + panel_array[..., [WIDTH]] * np.linspace(0, 1, 5)


def _get_nodes_and_weights(panel_array: Array) -> tuple[Array, Array]:
    """Return the nodes and their normalised probability masses, both (points, capacity, 5)."""
    weights = panel_array[..., [WIDTH]] * BOOLE_WEIGHTS * np.exp(panel_array[..., VALUES:])
    return _get_nodes(panel_array), weights / weights.sum(axis=(1, 2), keepdims=True)
