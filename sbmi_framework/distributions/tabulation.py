"""Numerical CDFs and quantiles of a distribution defined by its log density, by the trapezoid rule."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..numerics import Array, Expr, evaluate, ordered, substitute, symbols

# The offsets span 30 orders of magnitude, because the location and the scale are unknown.
_COARSE_OFFSETS = np.geomspace(1e-15, 1e15, 200)
# In units of the peak's half-width: uniform near the peak, then geometric to cover Cauchy tails.
_FINE_OFFSETS = np.sinh(np.linspace(0, 14, 300))[1:]
_DENSE_INTEGER_COUNT = 400
_CASES_PER_CHUNK = 1024
_MAX_MODE_COUNT = 3
# A smaller rise of the log density, in nats, may be rounding error.
_MIN_PROMINENCE = 1e-6


class Density(NamedTuple):
    """A log density expression, with the values of its symbols other than y for each case."""

    expression: Expr
    arguments: Array
    """Shape (arguments, cases, 1)."""
    low: float
    high: float
    is_integer: bool

    @classmethod
    def from_expression(
        cls, log_density: Expr, values: Callable[[Any], Array], low: float, high: float, is_integer: bool
    ) -> Density:
        expression, argument_symbols = _extract_arguments(log_density)
        arguments = values([*argument_symbols, 0])
        return cls(expression, arguments.reshape(len(arguments), -1, 1), low, high, is_integer)

    def evaluate(self, nodes: Array) -> Array:
        """Return log densities of shape (cases, nodes), with minus infinity if not finite or outside the support."""
        log_densities = evaluate(self.expression, argument=self.arguments, y=[nodes])
        np.copyto(
            log_densities, -math.inf, where=~np.isfinite(log_densities) | (nodes < self.low) | (nodes > self.high)
        )
        return log_densities


@functools.lru_cache(maxsize=64)
def _extract_arguments(log_density: Expr) -> tuple[Expr, list[Expr]]:
    """Replace the symbols other than y by one group. Return the new expression and the replaced symbols."""
    arguments = [node for node in ordered([log_density]) if node.op == "symbol" and node.value[0] != "y"]
    return substitute(log_density, arguments, symbols("argument", len(arguments))), arguments


class TabulatedDistributions:
    """The distribution of each case, tabulated on nodes that are concentrated around its modes."""

    def __init__(self, density: Density) -> None:
        self._density = density

    def cdf(self, y: Array) -> Array:
        if self._density.is_integer:
            return self._interpolate_tables(np.floor(y), np.interp)
        return self._interpolate_tables(y, lambda point, nodes, levels: np.interp(point, nodes, levels, left=0))

    def quantile(self, level: Array) -> Array:
        quantiles = self._interpolate_tables(level, lambda point, nodes, levels: np.interp(point, levels, nodes))
        return np.ceil(quantiles) + 0.0 if self._density.is_integer else quantiles

    def compute_total_mass(self) -> Array:
        """Return the integral of each case's density, before normalisation."""
        return self._tabulate(self._density.arguments)[1][:, -1]

    def _interpolate_tables(self, points: Array, interpolate: Callable[[float, Array, Array], Any]) -> Array:
        """Return `interpolate(point, nodes, cdf_values)` for each case."""
        results: list[float] = []
        for start in range(0, len(points), _CASES_PER_CHUNK):
            cases = slice(start, start + _CASES_PER_CHUNK)
            nodes, masses = self._tabulate(self._density.arguments[:, cases])
            results += map(interpolate, points[cases], nodes, masses / masses[:, -1:], strict=True)
        return np.array(results)

    def _tabulate(self, arguments: Array) -> tuple[Array, Array]:
        """Return the nodes and the cumulative mass at them, both of shape (cases, nodes)."""
        modes = self._find_modes(arguments)
        nodes = np.sort(np.hstack([self._build_fine_nodes(mode, arguments) for mode in modes]), axis=1)
        density = np.exp(self._evaluate_log_density(nodes, arguments))
        spacings = np.diff(nodes, axis=1)
        cell_masses = spacings * (density[:, 1:] + density[:, :-1]) / 2
        if self._density.is_integer:
            # Convert the trapezoid integral to a sum over integers, and prepend a node with zero mass.
            cell_masses = np.hstack([density[:, :1], cell_masses + np.diff(density, axis=1) / 2])
            nodes = np.hstack([nodes[:, :1] - 1, nodes])
        else:
            # The cells adjacent to a mode have negligible mass, but a pole at the mode would inflate their estimate.
            for mode in modes:
                cell_masses[(nodes[:, 1:] == mode) | (nodes[:, :-1] == mode)] = 0
        return nodes, np.hstack([np.zeros_like(modes[0]), np.cumsum(cell_masses, axis=1)])

    def _find_modes(self, arguments: Array) -> list[Array]:
        """Return the highest local maxima that the coarse nodes separate, each of shape (cases, 1).

        A density on a circle has one at each end of its support if its peak is near the cut. A case with fewer maxima
        than another repeats its first.
        """
        nodes = self._build_symmetric_nodes(np.zeros((arguments.shape[1], 1)), _COARSE_OFFSETS)
        log_densities = self._evaluate_log_density(nodes, arguments)
        # Nodes that were projected onto the lower bound are duplicates, which would resemble a plateau.
        log_densities[:, :-1][nodes[:, 1:] == self._density.low] = -math.inf
        padded = np.pad(log_densities, [(0, 0), (1, 1)], constant_values=-math.inf)
        is_peak = (log_densities > padded[:, :-2] + _MIN_PROMINENCE) & (log_densities >= padded[:, 2:])
        peak_heights = np.where(is_peak & (not self._density.is_integer), log_densities, -math.inf)
        indices = [log_densities.argmax(axis=1)[:, None]]
        while len(indices) < _MAX_MODE_COUNT:
            np.put_along_axis(peak_heights, indices[-1], -math.inf, axis=1)
            if not (has_peak := np.isfinite(peak_heights).any(axis=1)).any():
                break
            indices.append(np.where(has_peak[:, None], peak_heights.argmax(axis=1)[:, None], indices[0]))
        return [self._refine_mode(nodes, mode_indices, arguments) for mode_indices in indices]

    def _refine_mode(self, nodes: Array, mode_indices: Any, arguments: Array) -> Array:
        """Return the maximum between the neighbours of each case's node at `mode_indices`."""
        mode = np.take_along_axis(nodes, mode_indices, axis=1)
        for _ in range(11):
            lower_bracket = np.where(nodes < mode, nodes, nodes[:, :1]).max(axis=1)
            upper_bracket = np.where(nodes > mode, nodes, nodes[:, -1:]).min(axis=1)
            nodes = self._project_to_support(np.linspace(lower_bracket, upper_bracket, 21, axis=1))
            mode_indices = self._evaluate_log_density(nodes, arguments).argmax(axis=1)[:, None]
            mode = np.take_along_axis(nodes, mode_indices, axis=1)
        return mode

    def _build_fine_nodes(self, mode: Array, arguments: Array) -> Array:
        """Return quadrature nodes that resolve the peak at `mode`."""
        nodes = self._build_symmetric_nodes(mode, _COARSE_OFFSETS)
        log_densities = self._evaluate_log_density(nodes, arguments)
        # Where the density rises again, the mass belongs to another peak.
        heights = np.where(nodes == mode, math.inf, log_densities)
        for side in (np.s_[:, len(_COARSE_OFFSETS) :], np.s_[:, len(_COARSE_OFFSETS) :: -1]):
            log_densities[side][heights[side] > np.minimum.accumulate(heights[side], axis=1) + 1] = -math.inf
        mass = np.exp(log_densities) * np.abs(nodes - mode)
        # The scale is the distance with the most mass per decade. This is valid even if the density has a pole.
        width = np.abs(np.take_along_axis(nodes, mass.argmax(axis=1)[:, None], axis=1) - mode)
        if self._density.is_integer:
            dense_offsets = np.arange(1.0, _DENSE_INTEGER_COUNT)
            offsets = np.hstack([dense_offsets + 0 * width, _DENSE_INTEGER_COUNT + width * _FINE_OFFSETS])
        else:
            offsets = width * np.concatenate([np.geomspace(1e-10, 0.04, 60), _FINE_OFFSETS])
        return self._build_symmetric_nodes(mode, offsets)

    def _build_symmetric_nodes(self, centre: Array, offsets: Array) -> Array:
        return self._project_to_support(np.hstack([(centre - offsets)[:, ::-1], centre, centre + offsets]))

    def _project_to_support(self, nodes: Array) -> Array:
        return np.clip(np.round(nodes) if self._density.is_integer else nodes, self._density.low, self._density.high)

    def _evaluate_log_density(self, nodes: Array, arguments: Array) -> Array:
        return self._density._replace(arguments=arguments).evaluate(nodes)
