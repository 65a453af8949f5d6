"""Piecewise cubic interpolation along one axis of an array, with limiters that make it safe for log densities.

A cubic is exact for a Gaussian log density at any node spacing, so grids can be coarse. But a log density can also fall
by millions within one cell, where an unlimited cubic would overshoot.

The kernels view an array as `lines`, of shape (outer, nodes, inner). A cell is the interval between adjacent nodes.
"""

import math

import numpy as np

from .evaluation import Array
from .jit import jit

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
_NEGLIGIBLE_NATS = 40.0
# Allows for the mode of a Gaussian between nodes that are 5 sd apart.
_MAX_OVERSHOOT_NATS = 3.0


def interpolate(values: Array, axis: int, nodes: Array, targets: Array, *, cubic: bool = True) -> Array:
    """Interpolate along one axis, and extrapolate linearly beyond the end nodes.

    Parameters
    ----------
    values : ndarray
        The values at `nodes` along `axis`.
    axis : int
        A nonnegative axis index.
    nodes : ndarray of shape (n,)
        Increasing coordinates.
    targets : ndarray of shape (m,)
        The coordinates to interpolate at.
    cubic : bool, default True
        If false, interpolate linearly.

    Returns
    -------
    ndarray
        The shape of `values`, with length m along `axis`.
    """
    return _interpolate_axis(values, axis, nodes, targets, None, cubic, math.inf, math.inf)


def interpolate_log(values: Array, axis: int, nodes: Array, targets: Array, shifts: Array | None = None) -> Array:
    """Interpolate a log density along one axis, limiting overshoot so that no tail region can gain significant mass.

    Parameters
    ----------
    values : ndarray
        The log density at `nodes` along `axis`.
    axis : int
        A nonnegative axis index.
    nodes : ndarray of shape (n,)
        Increasing coordinates.
    targets : ndarray of shape (m,)
        The coordinates to interpolate at.
    shifts : ndarray, optional
        One offset for each line along `axis`, which is added to `targets` for that line.

    Returns
    -------
    ndarray
        The shape of `values`, with length m along `axis`.
    """
    lines = _as_lines(values, axis)
    outer, max_index, inner = map(int, np.unravel_index(lines.argmax(), lines.shape))
    max_line, global_max = np.ascontiguousarray(lines[outer, :, inner]), float(lines[outer, max_index, inner])
    nearby_targets = np.linspace(nodes[max(max_index - 1, 0)], nodes[min(max_index + 1, len(nodes) - 1)], 17)
    mode_overshoot = float(interpolate(max_line, 0, nodes, nearby_targets).max()) - global_max
    return _interpolate_axis(
        values, axis, nodes, targets, shifts, True, global_max, max(2 * mode_overshoot, _MAX_OVERSHOOT_NATS)
    )


def _interpolate_axis(
    values: Array,
    axis: int,
    nodes: Array,
    targets: Array,
    shifts: Array | None,
    cubic: bool,
    global_max: float,
    max_overshoot: float,
) -> Array:
    lines = _as_lines(values, axis)
    offsets = np.zeros((len(lines), lines.shape[2])) if shifts is None else shifts.reshape(len(lines), -1).copy()
    result = _interpolate_lines(
        lines, np.array(nodes, float), np.array(targets, float), offsets, cubic, global_max, max_overshoot
    )
    return result.reshape(*values.shape[:axis], len(targets), *values.shape[axis + 1 :])


def integrate_log(log_values: Array, axis: int, nodes: Array) -> Array:
    """Return the logarithm of the integral of `exp(log_values)` along `axis`, which is removed from the shape."""
    lines = _as_lines(log_values, axis)
    result = _integrate_log_lines(
        lines, np.array(nodes), float(lines.max()), (_GAUSS_NODES + 1) / 2, _GAUSS_WEIGHTS / 2
    )
    return result.reshape(log_values.shape[:axis] + log_values.shape[axis + 1 :])


def profile(log_values: Array, axis: int, nodes: Array) -> Array:
    """Compute the profile of a log density along one axis, and the magnitudes of its derivatives.

    The derivatives are partial derivatives along `axis`, so they detect a narrow ridge that a marginal would hide.
    Their absolute values are averaged over each slice, weighted by the density.

    Parameters
    ----------
    log_values : ndarray
        The log density at `nodes` along `axis`.
    axis : int
        A nonnegative axis index.
    nodes : ndarray of shape (n,)
        Increasing coordinates.

    Returns
    -------
    ndarray of shape (3, n)
        For the slice at each node: the maximum, and the mean absolute second and fourth derivatives.
    """
    return _profile_lines(_as_lines(log_values, axis), np.array(nodes))


def _as_lines(values: Array, axis: int) -> Array:
    """Reshape `values` to a writable C-contiguous array of shape (outer, length of `axis`, inner)."""
    lines = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
    return np.array(lines, float, order="C", copy=None if lines.flags.writeable else True)


@jit
def cubic_in_cell(nodes: Array, line: Array, cell: int, x: float) -> float:
    """Evaluate the limited cubic through the two nodes on each side of `x`.

    Parameters
    ----------
    nodes, line : ndarray of shape (n,)
        Increasing coordinates, and the values at them.
    cell : int
        The index such that `nodes[cell] <= x <= nodes[cell + 1]`.
    x : float

    Returns
    -------
    float
        The interpolated value, or the nearer node's value if either end of the cell is not finite.
    """
    if math.isfinite(line[cell] + line[cell + 1]):
        return evaluate_cubic(fit_cubic(nodes, line, cell), x)
    return line[cell if x - nodes[cell] < nodes[cell + 1] - x else cell + 1]  # type: ignore[no-any-return]


@jit
def fit_cubic(nodes: Array, line: Array, cell: int) -> tuple[float, ...]:
    """Return the coefficients of the cubic in a `cell` whose ends are finite, for `evaluate_cubic`."""
    left, right, left_value, right_value = nodes[cell], nodes[cell + 1], line[cell], line[cell + 1]
    slope = (right_value - left_value) / (right - left)
    previous_node = nodes[cell - 1] if cell > 0 else math.nan
    next_node = nodes[cell + 2] if cell + 2 < len(nodes) else math.nan
    slope_before = (left_value - line[max(cell - 1, 0)]) / (left - previous_node)
    slope_after = (line[min(cell + 2, len(nodes) - 1)] - right_value) / (next_node - right)
    curvature_before = (slope - slope_before) / (right - previous_node)
    curvature_after = (slope_after - slope) / (next_node - left)
    # The curvature is linear in x. These are its value at `left` and its slope.
    curvature, curvature_slope = 0.0, 0.0
    if math.isfinite(curvature_before) and math.isfinite(curvature_after):
        # Limit the curvatures, so that a steep drop on one side does not distort the entire cell.
        max_curvature = 8 * min(abs(curvature_before), abs(curvature_after)) + 1 / ((right - left) * (right - left))
        curvature_before = min(max(curvature_before, -max_curvature), max_curvature)
        curvature_after = min(max(curvature_after, -max_curvature), max_curvature)
        curvature_slope = (curvature_after - curvature_before) / (next_node - previous_node)
        curvature = curvature_before + curvature_slope * (left - previous_node)
    elif math.isfinite(curvature_before):
        curvature, slope_after = curvature_before, 0.0
    elif math.isfinite(curvature_after):
        curvature, slope_before = curvature_after, 0.0
    else:
        slope_before, slope_after = 0.0, 0.0
    return left, right, left_value, right_value, slope_before, slope, slope_after, curvature, curvature_slope


@jit
def evaluate_cubic(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate the result of `fit_cubic` at `x`. It has no branch, so a loop over `x` vectorises."""
    left, right, left_value, right_value, slope_before, slope, slope_after, curvature, curvature_slope = coefficients
    value = left_value + (x - left) * (slope + (curvature + curvature_slope * (x - left)) * (x - right))
    # An extremum inside the cell is bounded by the linear extrapolations from the adjacent cells.
    left_extrapolation = left_value + slope_before * (x - left)
    right_extrapolation = right_value + slope_after * (x - right)
    upper_bound = max(left_value, right_value, min(left_extrapolation, right_extrapolation))
    lower_bound = min(left_value, right_value, max(left_extrapolation, right_extrapolation))
    return min(max(value, lower_bound), upper_bound)


@jit
def _compute_upper_bound(line: Array, cell: int, global_max: float, max_overshoot: float) -> float:
    """Bound the interpolant in `cell`: halfway from its higher end to `global_max`, plus `max_overshoot`.

    Between two steep drops an unbounded cubic can overshoot by billions.
    """
    return float((max(line[cell], line[cell + 1]) + global_max) / 2 + max_overshoot)


@jit
def _interpolate_lines(
    lines: Array, nodes: Array, targets: Array, shifts: Array, cubic: bool, global_max: float, max_overshoot: float
) -> Array:
    result = np.empty((lines.shape[0], len(targets), lines.shape[2]))
    line = np.empty(len(nodes))
    for outer in range(lines.shape[0]):
        for inner in range(lines.shape[2]):
            for i in range(len(nodes)):
                line[i] = lines[outer, i, inner]
            cell = 0
            for target_index in range(len(targets)):
                x = targets[target_index] + shifts[outer, inner]
                while cell > 0 and x < nodes[cell]:
                    cell -= 1
                while cell + 2 < len(nodes) and x >= nodes[cell + 1]:
                    cell += 1
                fraction = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
                if fraction == 0 or fraction == 1:
                    value = line[cell + int(fraction)]
                elif cubic and 0 < fraction < 1:
                    value = min(
                        cubic_in_cell(nodes, line, cell, x), _compute_upper_bound(line, cell, global_max, max_overshoot)
                    )
                else:
                    value = line[cell] + fraction * (line[cell + 1] - line[cell])
                result[outer, target_index, inner] = value
    return result


@jit
def _integrate_log_lines(
    lines: Array, nodes: Array, global_max: float, gauss_nodes: Array, gauss_weights: Array
) -> Array:
    """Integrate each line by Gauss-Legendre quadrature in every cell, with a running log-sum-exp."""
    result = np.empty((lines.shape[0], lines.shape[2]))
    line = np.empty(len(nodes))
    for outer in range(lines.shape[0]):
        for inner in range(lines.shape[2]):
            line_max = -math.inf
            for i in range(len(nodes)):
                line[i] = lines[outer, i, inner]
                line_max = max(line_max, line[i])
            log_scale, total = line_max, 0.0
            for cell in range(len(nodes) - 1):
                if max(line[cell], line[cell + 1]) > line_max - _NEGLIGIBLE_NATS:
                    width = nodes[cell + 1] - nodes[cell]
                    for k in range(len(gauss_nodes)):
                        value = cubic_in_cell(nodes, line, cell, nodes[cell] + width * gauss_nodes[k])
                        value = min(value, _compute_upper_bound(line, cell, global_max, _MAX_OVERSHOOT_NATS))
                        if value > log_scale:
                            log_scale, total = value, total * math.exp(log_scale - value)
                        # The lower bound keeps a peak that is much narrower than its cell from integrating to zero.
                        total += width * gauss_weights[k] * math.exp(max(value - log_scale, -_NEGLIGIBLE_NATS))
            result[outer, inner] = log_scale + math.log(total) if total > 0 else -math.inf
    return result


@jit
def _profile_lines(lines: Array, nodes: Array) -> Array:
    node_count = len(nodes)
    result, stencils = np.empty((3, node_count)), np.empty((2, 5))
    for i in range(node_count):
        slice_max = -math.inf
        for outer in range(lines.shape[0]):
            for inner in range(lines.shape[2]):
                slice_max = max(slice_max, lines[outer, i, inner])
        result[0, i], result[1, i], result[2, i] = slice_max, 0.0, 0.0
        stencil_starts = _fill_stencil(nodes, i, 2, stencils[0]), _fill_stencil(nodes, i, 4, stencils[1])
        mass = 1e-300
        for outer in range(lines.shape[0]):
            for inner in range(lines.shape[2]):
                # Points with lower density have negligible weight, but their finite differences can be huge.
                if lines[outer, i, inner] > slice_max - 6:
                    relative_density = math.exp(lines[outer, i, inner] - slice_max)
                    mass += relative_density
                    for stencil_index in range(2):
                        derivative = 0.0
                        for k in range(3 + 2 * stencil_index if stencil_starts[stencil_index] >= 0 else 0):
                            derivative += (
                                stencils[stencil_index, k] * lines[outer, stencil_starts[stencil_index] + k, inner]
                            )
                        if math.isfinite(derivative):
                            result[1 + stencil_index, i] += relative_density * abs(derivative)
        result[1, i], result[2, i] = result[1, i] / mass, result[2, i] / mass
    return result


@jit
def _fill_stencil(nodes: Array, centre: int, order: int, weights: Array) -> int:
    """Fill `weights` with the finite-difference stencil of the derivative of `order` around node `centre`.

    Return the index of the stencil's first node, which is negative if there are too few nodes.
    """
    start = min(max(centre - order // 2, 0), len(nodes) - order - 1)
    for k in range(order + 1 if start >= 0 else 0):
        weights[k] = k + 1.0
        for j in range(order + 1):
            if j != k:
                weights[k] *= (j + 1) / (nodes[start + k] - nodes[start + j])
        weights[k] /= order + 1
    return start
