"""A fast approximate posterior summary, for every row of a stream.

Weighted sums over the points replace the multidimensional spline integration of the full posterior.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..numerics import Array
from ..numerics.jit import fast_exp, fast_log, jit
from ..numerics.splines import evaluate_cubic, fit_cubic
from ..numerics.weighted import interpolate_quantiles
from .grid import Grid
from .marginals import compute_quadrature_weights
from .points import Points
from .space import Space

Indices = NDArray[np.intp]

# Both thresholds are slightly stricter than those of the diagnostics `edge` and `coarse`.
_EDGE_NATS = 8.0
_MAX_SPACING_IN_SD = 2.3

# Most points of a grid are below this, and skipping them is faster than a vectorised `exp` of all.
_NEGLIGIBLE_NATS = 60.0

_BINS_PER_CELL = 4
_MAX_BIN_OFFSET = 400
_layout_cache: weakref.WeakKeyDictionary[Points, object] = weakref.WeakKeyDictionary()


class InterimSummary(NamedTuple):
    """The normalised weights, log normaliser and marginal quantiles of a posterior."""

    weights: Array
    log_normaliser: float
    quantiles: Array
    """The quantiles on the natural scale, (parameters, levels)."""
    is_resolved: bool
    """Whether the points clearly cover and resolve the posterior. If false, the full diagnostics must decide."""


def _get_cached_layout[Sample: Points, Layout](points: Sample, build_layout: Callable[[Sample], Layout]) -> Layout:
    """Return `build_layout(points)`, cached for as long as `points` exists."""
    if (layout := _layout_cache.get(points)) is None:
        layout = _layout_cache[points] = build_layout(points)
    return layout  # type: ignore[return-value]


def summarize_importance_sample(space: Space, points: Points, weights: Array, levels: Array) -> Array:
    """Return the quantiles on the natural scale, (parameters, levels)."""
    order, sorted_points = _get_cached_layout(
        points, lambda sample: (np.argsort(sample.points), np.sort(sample.points))
    )
    quantiles = [
        interpolate_quantiles(values, sorted_weights, levels)
        for values, sorted_weights in zip(sorted_points, weights[order], strict=True)
    ]
    return space.to_natural(np.array(quantiles).reshape(-1, len(levels)))


class _Projection(NamedTuple):
    """One parameter as a function of the grid: `sign * parameter = nodes + shifts`.

    `nodes` runs along the lead axis, which changes the parameter most per cell. `shifts`, (outer, inner), has one value
    per line along that axis. `shape` is the grid's shape as (outer, lead axis, inner).
    """

    shape: tuple[int, int, int]
    nodes: Array
    widths: Array
    shifts: Array
    bins: Indices
    """The bin index of each line, (outer, inner). Lines with nearly equal shifts share a bin and are summed."""
    sign: float

    @classmethod
    def from_grid(cls, grid: Grid, index: int) -> _Projection:
        loadings = (np.eye(len(grid.axes)) if grid.basis is None else grid.basis)[index]
        cell_widths = np.abs(loadings) * [np.diff(nodes).min() for nodes in grid.axes]
        lead_axis = int(cell_widths.argmax())
        sign = math.copysign(1, loadings[lead_axis])
        shape = (math.prod(grid.shape[:lead_axis]), grid.shape[lead_axis], -1)
        nodes = sign * loadings[lead_axis] * grid.axes[lead_axis]
        lines = sign * grid.points[index].reshape(shape)
        shifts = lines[:, 0] - nodes[0]
        # The bins are uniform near the median shift, and widen towards the outer nodes.
        bins = np.arcsinh((shifts - np.median(shifts)) / cell_widths[lead_axis] / 8) * 8 * _BINS_PER_CELL
        bins = np.clip(bins + 0.37, -_MAX_BIN_OFFSET, _MAX_BIN_OFFSET).round().astype(np.intp)
        return cls(lines.shape, nodes, compute_quadrature_weights(nodes), shifts, bins - bins.min(), sign)


class _GridLayout(NamedTuple):
    """The inputs of `summarize_grid` that do not depend on the density."""

    volumes: Array
    log_volume_unit: float
    """The logarithm of the unit of `volumes`."""
    shape: Indices
    nodes: Array
    """The concatenated axes."""
    projections: list[_Projection]

    @classmethod
    def from_grid(cls, grid: Grid) -> _GridLayout:
        volumes = np.ravel(math.prod(np.ix_(*map(compute_quadrature_weights, grid.axes)))).astype(float)
        log_volume_unit = grid.log_determinant + sum(math.log(np.diff(nodes).min()) for nodes in grid.axes)
        projections = [_Projection.from_grid(grid, index) for index in range(len(grid.axes))]
        nodes = np.concatenate([np.empty(0), *grid.axes])
        return cls(volumes, log_volume_unit, np.array(grid.shape, np.intp), nodes, projections)


def summarize_grid(space: Space, grid: Grid, log_density: Array, levels: Array) -> InterimSummary:
    """Summarise `log_density`, (grid.size,). `levels` must be symmetric about 0.5."""
    return summarize_grid_densities(space, grid, [log_density], levels)[0]


def summarize_grid_densities(
    space: Space, grid: Grid, log_densities: Sequence[Array], levels: Array
) -> list[InterimSummary]:
    """Apply `summarize_grid` to each of `log_densities`."""
    layout = _get_cached_layout(grid, _GridLayout.from_grid)
    all_weights = np.empty((len(log_densities), grid.size))
    log_normalisers, resolved_flags = [], []
    for log_density, weights in zip(log_densities, all_weights, strict=True):
        max_index = int(log_density.argmax())
        log_normalisers.append(_fill_weights(log_density, max_index, layout.volumes, weights) + layout.log_volume_unit)
        resolved_flags.append(_is_resolved(log_density, max_index, layout.shape, layout.nodes))
    quantiles = np.empty((len(layout.projections), len(log_densities), len(levels)))
    for index, (shape, nodes, widths, shifts, bins, sign) in enumerate(layout.projections):
        for weights, row_quantiles in zip(all_weights.reshape(-1, *shape), quantiles[index], strict=True):
            _fill_projected_quantiles(weights, nodes, widths, shifts, bins, levels, row_quantiles)
        if sign < 0:
            quantiles[index] = -quantiles[index, :, ::-1]
    natural_quantiles = space.to_natural(quantiles.reshape(-1, len(log_densities) * len(levels)))
    natural_quantiles = natural_quantiles.reshape(-1, len(log_densities), len(levels))
    return [
        InterimSummary(weights, log_normalisers[index], natural_quantiles[:, index], resolved_flags[index])
        for index, weights in enumerate(all_weights)
    ]


@jit
def _fill_weights(log_density: Array, max_index: int, volumes: Array, weights: Array) -> float:
    """Fill `weights` with the normalised product of density and volume, and return the log of the normaliser."""
    max_log_density, total = log_density[max_index], 0.0
    for point in range(len(weights)):
        weights[point] = 0.0
        if log_density[point] - max_log_density > -_NEGLIGIBLE_NATS:
            weights[point] = math.exp(log_density[point] - max_log_density) * volumes[point]
            total += weights[point]
    for point in range(len(weights)):
        weights[point] *= 1 / total
    return float(max_log_density + math.log(total))


@jit
def _is_resolved(log_density: Array, max_index: int, shape: Indices, nodes: Array) -> bool:
    """Return whether the density is low on every face of the grid, and the cells at its maximum are narrow enough."""
    stride = len(log_density)
    axis_offset = 0
    max_log_density = log_density[max_index]
    for length in shape:
        stride //= length
        for start in range(0, len(log_density), stride * length):
            for point in range(start, start + stride):
                if max(log_density[point], log_density[point + stride * (length - 1)]) > max_log_density - _EDGE_NATS:
                    return False
        node_index = axis_offset + max_index // stride % length
        left_spacing, right_spacing = (
            nodes[node_index] - nodes[node_index - 1],
            nodes[node_index + 1] - nodes[node_index],
        )
        slope_change = (max_log_density - log_density[max_index - stride]) / left_spacing + (
            max_log_density - log_density[max_index + stride]
        ) / right_spacing
        if not slope_change * (left_spacing + right_spacing) / 2 < _MAX_SPACING_IN_SD**2:
            return False
        axis_offset += length
    return True


@jit
def _fill_projected_quantiles(
    weights: Array, nodes: Array, widths: Array, shifts: Array, bins: Indices, levels: Array, quantiles: Array
) -> None:
    """Fill `quantiles` with those of `nodes + shifts` under `weights`, (outer, nodes, inner).

    The masses in each bin define a distribution along the lead axis, by a spline through their log density. The result
    is the quantiles of the mixture of these shifted distributions.
    """
    bin_count, node_count = 0, len(nodes)
    for outer in range(weights.shape[0]):
        for inner in range(weights.shape[2]):
            bin_count = max(bin_count, bins[outer, inner] + 1)
    # Each bin's row holds the mass at each node, then the total mass, then the sum of mass times shift.
    masses = np.zeros((bin_count, node_count + 2))
    for outer in range(weights.shape[0]):
        for inner in range(weights.shape[2]):
            bin_index, total = bins[outer, inner], 0.0
            for node in range(node_count):
                masses[bin_index, node] += weights[outer, node, inner]
                total += weights[outer, node, inner]
            masses[bin_index, node_count] += total
            masses[bin_index, node_count + 1] += total * shifts[outer, inner]
    # Tabulate each bin's unnormalised CDF by the midpoint rule. The last column of `masses` becomes the mean shift.
    steps_per_cell = 24 if bin_count == 1 else 8
    cdfs = np.zeros((bin_count, (node_count - 1) * steps_per_cell + 1))
    log_densities = np.zeros(node_count)
    low, high = math.inf, -math.inf
    for bin_index in range(bin_count):
        if masses[bin_index, node_count] > 1e-6:
            masses[bin_index, node_count + 1] /= masses[bin_index, node_count]
            low, high = (
                min(low, nodes[0] + masses[bin_index, node_count + 1]),
                max(high, nodes[-1] + masses[bin_index, node_count + 1]),
            )
            for node in range(node_count):
                log_densities[node] = fast_log(masses[bin_index, node] / widths[node] + 1e-300)
            for cell in range(node_count - 1):
                if masses[bin_index, cell] + masses[bin_index, cell + 1] > 1e-7:
                    cubic, left = fit_cubic(nodes, log_densities, cell), nodes[cell]
                    step = (nodes[cell + 1] - left) / steps_per_cell
                    upper_bound = max(log_densities[cell], log_densities[cell + 1]) + 3
                    step_masses = cdfs[bin_index, cell * steps_per_cell + 1 :]
                    for step_index in range(steps_per_cell):
                        log_density = evaluate_cubic(cubic, left + (np.int32(step_index) + 0.5) * step)
                        step_masses[step_index] = step * fast_exp(min(log_density, upper_bound))
            total = 0.0
            for step_index in range(cdfs.shape[1]):
                total += cdfs[bin_index, step_index]
                cdfs[bin_index, step_index] = total
    # Bisect the mixture's CDF. The inner loop is a binary search for the cell that contains x.
    for level_index in range(len(levels)):
        lower, upper = low, high
        for _ in range(36):
            quantiles[level_index], total = (lower + upper) / 2, 0.0
            for bin_index in range(bin_count):
                if cdfs[bin_index, -1] > 0:
                    x, cell, end_node = quantiles[level_index] - masses[bin_index, node_count + 1], 0, node_count - 1
                    while end_node - cell > 1:
                        middle_node = (cell + end_node) // 2
                        cell, end_node = (middle_node, end_node) if nodes[middle_node] <= x else (cell, middle_node)
                    position = steps_per_cell * (
                        cell + min(max((x - nodes[cell]) / (nodes[end_node] - nodes[cell]), 0.0), 1 - 1e-9)
                    )
                    step_index = int(position)
                    mass = cdfs[bin_index, step_index] + (position - step_index) * (
                        cdfs[bin_index, step_index + 1] - cdfs[bin_index, step_index]
                    )
                    total += mass / cdfs[bin_index, -1] * masses[bin_index, node_count]
            lower, upper = (
                (quantiles[level_index], upper) if total < levels[level_index] else (lower, quantiles[level_index])
            )
