"""The posterior on a Cartesian grid, with spline interpolation of the log density between the nodes."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array, splines, trapezoid_weights
from .base import LEVELS, Posterior
from .grid import Grid
from .interim_summary import InterimSummary, summarize_grid
from .marginals import Marginal, compute_linear_marginal, compute_quadrature_weights, integrate_out, subdivide

_POINTS_PER_GRID_COPY = 30_000
# For each number of grid copies, the multiplier of the most uniform Korobov lattice in two to five dimensions.
_KOROBOV_MULTIPLIERS = {17: 7, 61: 25, 251: 97}
_MAX_TOTAL_POINTS = 25_000_000
# With this many effective points a function's quantiles are within about 0.01 sd.
_TARGET_EFFECTIVE_POINTS = 15_000
_NEGLIGIBLE_NATS = 16.0
_EDGE_NATS = 8.0
# Truncating this much of a Gaussian's tail moves the nearer end of its 95% interval by 0.03 sd.
_MAX_TRUNCATED_MASS = 0.002
_MAX_SPACING_IN_SD = 2.5
_NEIGHBOUR_NATS = 10.0


class GridPosterior(Posterior):
    """A posterior whose log density is known at the points of a `Grid`."""

    grid: Grid

    @property
    def _shaped_log_density(self) -> Array:
        """The log density, with one array axis per grid axis."""
        return self._log_density.reshape(self.grid.shape)

    @functools.cached_property
    def weights(self) -> Array:
        volumes = math.prod(np.ix_(*map(compute_quadrature_weights, self.grid.axes)))
        weights = np.ravel(np.exp(self._shaped_log_density - self._shaped_log_density.max()) * volumes)
        return weights / weights.sum()

    @functools.cached_property
    def log_normaliser(self) -> float:
        return float(integrate_out(self._shaped_log_density, self.grid.axes)) + self.grid.log_determinant

    def _compute_interim_summary(self) -> InterimSummary:
        return summarize_grid(self._space, self.grid, self._log_density, np.array(LEVELS))

    def _find_mode(self) -> Array:
        log_density, axes = self._shaped_log_density, list(self.grid.axes)
        # Repeatedly refine a window around the maximum, wide enough for the cubic stencil and for a ridge.
        for _ in range(9 if axes else 0):
            max_index = np.unravel_index(log_density.argmax(), log_density.shape)
            for axis, nodes in enumerate(axes):
                radius = 3 if len(axes) <= 4 else 2
                axes[axis] = subdivide(nodes[max(max_index[axis] - radius, 0) : max_index[axis] + radius + 1], 2)
                log_density = splines.interpolate_log(log_density, axis, nodes, axes[axis])
        mode_coordinates = np.array(
            [nodes[i] for nodes, i in zip(axes, np.unravel_index(log_density.argmax(), log_density.shape), strict=True)]
        )
        return self.grid.to_points(mode_coordinates[:, None])

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        centres, widths, weights = self._compute_fine_cells(min(count, _TARGET_EFFECTIVE_POINTS))
        cell_indices = rng.choice(len(weights), size=count, p=weights)
        return self._sample_in_cells(centres[:, cell_indices], widths[:, cell_indices], rng)

    def _get_weighted_points(self) -> tuple[Array, Array]:
        centres, widths, weights = self._compute_fine_cells(_TARGET_EFFECTIVE_POINTS)
        # Without jitter, a function of one axis would take only a few distinct values.
        return self._sample_in_cells(centres, widths, np.random.default_rng(0)), weights

    def _sample_in_cells(self, centres: Array, widths: Array, rng: np.random.Generator) -> Array:
        """Draw one uniform point in each cell. `centres` and `widths` have the shape (dimensions, cells)."""
        return self.grid.to_points(centres + widths * (rng.random(centres.shape) - 0.5))

    def _compute_fine_cells(self, min_effective_count: int) -> tuple[Array, Array, Array]:
        """Discretise the spline density into small cells, and return their `(centres, widths, weights)`.

        `centres` and `widths` are grid coordinates of shape (dimensions, cells), and `weights` sum to one.

        Spreading each node's mass over its own cell would widen a ridge, and subdividing many axes is too expensive. So
        the density is evaluated on shifted copies of the grid, whose offsets form a Korobov lattice and thus cover the
        cells evenly along each axis.
        """
        log_density, axes = self._crop_and_refine()
        mass = np.exp(log_density - log_density.max()) * math.prod(np.ix_(*map(compute_quadrature_weights, axes)))
        effective_count = mass.sum() ** 2 / np.sum(mass**2)
        allowed_copy_counts = [n for n in _KOROBOV_MULTIPLIERS if n * log_density.size <= _MAX_TOTAL_POINTS] or [
            min(_KOROBOV_MULTIPLIERS)
        ]
        copy_count = next(
            (n for n in allowed_copy_counts if n * effective_count >= min_effective_count), allowed_copy_counts[-1]
        )
        centres: list[Array] = []
        widths: list[Array] = []
        log_weights = []
        for copy_index in range(copy_count):
            offsets = [
                (copy_index * _KOROBOV_MULTIPLIERS[copy_count] ** axis % copy_count + 0.5) / copy_count
                for axis in range(len(axes))
            ]
            shifted_log_density = log_density
            spacings = [np.diff(nodes) for nodes in axes]
            targets = [
                nodes[:-1] + offset * spacing for nodes, offset, spacing in zip(axes, offsets, spacings, strict=True)
            ]
            for axis, nodes in enumerate(axes):
                shifted_log_density = splines.interpolate_log(shifted_log_density, axis, nodes, targets[axis])
            significant_indices = np.argwhere(
                shifted_log_density > min(log_density.max(), shifted_log_density.max()) - _NEGLIGIBLE_NATS
            ).T
            for destination, axis_arrays in ((centres, targets), (widths, spacings)):
                destination.append(
                    np.reshape(
                        [axis_array[index] for axis_array, index in zip(axis_arrays, significant_indices, strict=True)],
                        significant_indices.shape,
                    )
                )
            log_weights.append(shifted_log_density[tuple(significant_indices)] + np.log(widths[-1]).sum(axis=0))
        joined_log_weights = np.concatenate(log_weights)
        weights = np.exp(joined_log_weights - joined_log_weights.max())
        return np.hstack(centres), np.hstack(widths) / copy_count, weights / weights.sum()

    def _crop_and_refine(self) -> tuple[Array, list[Array]]:
        """Return `(log_density, axes)` cropped to the posterior mass, with axes subdivided if they have few nodes."""
        log_density, axes = self._shaped_log_density, []
        for axis, nodes in enumerate(self.grid.axes):
            significant_indices = np.flatnonzero(
                splines.profile(log_density, axis, nodes)[0] > log_density.max() - _NEGLIGIBLE_NATS
            )
            cropped_nodes = nodes[max(significant_indices[0] - 1, 0) : significant_indices[-1] + 2]
            axes.append(
                subdivide(
                    cropped_nodes,
                    int(np.clip(_POINTS_PER_GRID_COPY ** (1 / len(self.names)) / len(cropped_nodes), 1, 16)),
                )
            )
            log_density = splines.interpolate_log(log_density, axis, nodes, axes[-1])
        return log_density, axes

    def _compute_marginal(self, index: int) -> Marginal:
        grid = self.grid
        loadings = (np.eye(len(self.names)) if grid.basis is None else grid.basis)[index]
        constant = 0.0 if grid.origin is None else grid.origin[index]
        return compute_linear_marginal(self._shaped_log_density, grid.axes, loadings, constant)

    def _iter_diagnostics(self, adapting: bool) -> Iterator[Diagnostic]:
        grid = self.grid
        log_posterior = self._shaped_log_density - self._shaped_log_density.max()
        truncated_edges, coarse_axes = [], []
        for axis, (name, nodes) in enumerate(zip(self._space.dimensions, grid.axes, strict=True)):
            name = f"the rotated axis {axis + 1}" if grid.tilted else name
            max_log_density, curvature, _ = splines.profile(log_posterior, axis, nodes)
            mass = self.weights.reshape(grid.shape).sum(axis=tuple(set(range(len(grid.axes))) - {axis}))
            truncated_edges += [
                f"the {side} end of {name}"
                for side, inward in (("low", slice(None)), ("high", slice(None, None, -1)))
                if max_log_density[inward][0] > -_EDGE_NATS
                and _estimate_truncated_mass(nodes[inward], mass[inward]) > _MAX_TRUNCATED_MASS
            ]
            if mass @ np.sqrt(curvature * np.gradient(nodes) ** 2) > _MAX_SPACING_IN_SD or mass.max() > 0.95:
                coarse_axes.append(name)
        if grid.tilted and self._is_near_mass(np.isinf(self._space.on_grid(grid)[1])):
            truncated_edges.append("the limit of floating point")
        if truncated_edges:
            advice = (
                "Check for constant data, use a prior with lighter tails, or rescale the data."
                if adapting
                else "Use the default adapter, with enough points, or a prior that covers the data."
            )
            yield Diagnostic(
                DiagnosticCode.EDGE, f"The grid truncates the posterior at {' and '.join(truncated_edges)}. {advice}"
            )
        if coarse_axes:
            yield Diagnostic(
                DiagnosticCode.COARSE,
                f"The grid is too coarse for the posterior along {' and '.join(coarse_axes)}. "
                "Use the default adapter, with enough points, or a larger --grid-size.",
            )

    def _is_near_mass(self, point_mask: NDArray[np.bool_]) -> bool:
        is_marked = point_mask.reshape(self.grid.shape)
        is_significant = self._shaped_log_density > self._shaped_log_density.max() - _NEIGHBOUR_NATS
        masks_by_axis = (
            (np.moveaxis(is_marked, axis, 0), np.moveaxis(is_significant, axis, 0)) for axis in range(is_marked.ndim)
        )
        return any(
            (marked[1:] & significant[:-1]).any() or (marked[:-1] & significant[1:]).any()
            for marked, significant in masks_by_axis
        )


def _estimate_truncated_mass(nodes: Array, mass: Array) -> float:
    """Estimate the mass beyond `nodes[0]` by extrapolating the exponential decay of the marginal in the first cell."""
    edge_density, inner_density = (mass / np.abs(trapezoid_weights(nodes)))[:2]
    if not 0 < edge_density < inner_density:
        return math.inf if edge_density else 0.0
    return float(edge_density * abs(nodes[1] - nodes[0]) / (math.log(inner_density) - math.log(edge_density)))
