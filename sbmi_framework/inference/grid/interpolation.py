"""Interpolation of the log likelihood and the filter state to new grid points.

The interpolation error is estimated here rather than by the interpolator, so that the diagnostics hold for any
interpolator.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...contracts import Surface
from ...errors import InferenceError
from ...numerics import Array, splines
from ...posterior.grid import Grid
from ..config import ResolvedConfig
from ..state import InferenceState

# A zero likelihood is interpolated as this many nats below the minimum, where it has no weight.
_NONFINITE_PENALTY_NATS = 1000.0


def interpolate_new_points(
    config: ResolvedConfig,
    inference_state: InferenceState,
    source_grid: Grid,
    target_grid: Grid,
    log_prior: Array,
    new_indices: NDArray[np.intp],
) -> tuple[Array, Array, Array]:
    """Return `(state, log_likelihood, uncertainty)` at the points `new_indices` of `target_grid`.

    `inference_state` holds the values on `source_grid`, and `log_prior` covers all of `target_grid`.
    """
    if not target_grid.shares_frame(source_grid):
        raise InferenceError(
            f"{type(config.options.adapter).__name__} changed the grid's frame in a proposal that adds more "
            "points than `GridCheck.exact_points`. Interpolation requires the same frame."
        )
    filter, equations, shape = config.runner.filter, config.equations, source_grid.shape
    with np.errstate(all="ignore"):
        coordinates = filter.unconstrain(equations, inference_state.bank.state)
        is_valid = np.isfinite(inference_state.log_likelihood) & np.isfinite(coordinates).all(axis=0)
        source_surface = Surface(
            source_grid,
            _replace_nonfinite(np.where(is_valid, inference_state.log_likelihood, math.nan)).reshape(shape),
            _replace_nonfinite(inference_state.log_prior).reshape(shape),
            np.where(is_valid, coordinates, coordinates[:, [inference_state.log_posterior.argmax()]]).reshape(
                -1, *shape
            ),
        )
        log_likelihood, coordinates = config.options.interpolator.interpolate(
            source_surface, target_grid, _replace_nonfinite(log_prior).reshape(target_grid.shape)
        )
        uncertainty = _estimate_likelihood_error(
            source_surface, inference_state.uncertainty.reshape(shape), target_grid, log_likelihood
        )
        means, covariances = filter.moments(equations, inference_state.bank.state)
        means, variances = np.where(is_valid, [means, np.einsum("iin->in", covariances)], 0).reshape(2, -1, *shape)
        uncertainty += _estimate_state_error(source_grid, means, variances, target_grid)
        state = filter.constrain(equations, np.take(coordinates.reshape(-1, target_grid.size), new_indices, axis=1))
    return state, log_likelihood.ravel()[new_indices], uncertainty.ravel()[new_indices]


def _replace_nonfinite(log_values: Array) -> Array:
    is_finite = np.isfinite(log_values)
    # Differences of values near the largest float would overflow.
    return np.maximum(
        np.where(is_finite, log_values, log_values.min(where=is_finite, initial=0) - _NONFINITE_PENALTY_NATS), -1e100
    )


def _estimate_likelihood_error(
    source_surface: Surface, source_error: Array, target_grid: Grid, interpolated: Array
) -> Array:
    """Return the error of the log likelihood `interpolated` on `target_grid`, in nats.

    It is the sum of the neighbouring nodes' `source_error`, the remainder of cubic interpolation, and the distance of
    `interpolated` from the cubic interpolant.
    """
    cubic_values, error = source_surface.log_likelihood, source_error
    for axis, (nodes, target_nodes) in enumerate(zip(source_surface.grid.axes, target_grid.axes, strict=True)):
        if not np.array_equal(nodes, target_nodes):
            error = splines.interpolate(error, axis, nodes, np.clip(target_nodes, nodes[0], nodes[-1]), cubic=False)
            error += _estimate_cubic_remainder(cubic_values, axis, nodes, target_nodes)
            cubic_values = splines.interpolate_log(cubic_values, axis, nodes, target_nodes)
    return error + np.abs(interpolated - cubic_values)


def _estimate_state_error(source_grid: Grid, means: Array, variances: Array, target_grid: Grid) -> Array:
    """Return the log likelihood, in nats, that later observations may lose to the error of the interpolated state.

    An error of one sd costs about one nat. `means` and `variances` have shape (state components, *source_grid.shape).
    """
    error = np.zeros(means.shape)
    log_sds = 0.5 * np.log(np.maximum(variances, 1e-300))
    for axis, (nodes, target_nodes) in enumerate(zip(source_grid.axes, target_grid.axes, strict=True), start=1):
        if not np.array_equal(nodes, target_nodes):
            clipped_nodes = np.clip(target_nodes, nodes[0], nodes[-1])
            remainder = _estimate_cubic_remainder(means, axis, nodes, target_nodes)
            error, means, log_sds = (
                splines.interpolate(array, axis, nodes, clipped_nodes, cubic=False) for array in (error, means, log_sds)
            )
            error += remainder
    # A component that is known exactly has a mean that differs by rounding alone.
    return np.minimum(error / (np.exp(log_sds) + 1e-9 * np.abs(means)), 10).max(axis=0)


def _estimate_cubic_remainder(values: Array, axis: int, nodes: Array, target_nodes: Array) -> Array:
    """Return the magnitude of the first term of Newton's interpolation formula that a cubic omits."""
    order = min(4, len(nodes) - 1)
    divided_differences = np.moveaxis(values, axis, -1)
    for level in range(1, order + 1):
        divided_differences = np.diff(divided_differences) / (nodes[level:] - nodes[:-level])
    stencil_starts = np.clip(np.searchsorted(nodes, target_nodes) - order // 2, 0, len(nodes) - order)
    distance_products = np.abs(target_nodes[:, None] - nodes[stencil_starts[:, None] + np.arange(order)]).prod(axis=1)
    # Two stencils contain the cubic's nodes. Use the smoother one, since the other may span a discontinuity.
    magnitudes = [
        np.abs(divided_differences[..., np.clip(start, 0, divided_differences.shape[-1] - 1)])
        for start in (stencil_starts - 1, stencil_starts)
    ]
    return np.asarray(np.moveaxis(np.minimum(*magnitudes) * distance_products, -1, axis))
