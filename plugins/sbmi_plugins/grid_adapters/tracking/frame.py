"""Frame selection for the tracking adapter: rotating the grid along a ridge, and reverting to an axis-aligned grid."""

import math

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

from .axis import AxisSettings

# A new frame requires a replay at every point, so it must reduce the grid size by at least this factor.
_MIN_SIZE_REDUCTION = 4.0
# On a straight ridge the curvature equals the inverse covariance. A larger ratio indicates a curved ridge, which no
# rotation can follow.
_MAX_CURVATURE_RATIO = 4.0


def propose_reframed_grid(check: sbmi.GridCheck, profiles: list[Array], settings: AxisSettings) -> sbmi.Grid | None:
    """Return a grid around the posterior in a much more efficient frame, or None to retain the current frame.

    `profiles` holds the `splines.profile` of each axis.
    """
    grid = check.grid
    if len(grid.axes) < 2 or not check.exact_points:
        return None
    weights = np.exp(check.log_posterior.ravel() + grid.log_volumes - grid.log_volumes.max())
    weights /= weights.sum()
    # Moments from a small effective sample do not determine the direction of a ridge.
    if weights @ weights > 0.5 ** len(grid.axes) / 2:
        return None
    mean = grid.coordinates @ weights
    deviations = grid.coordinates - mean[:, None]
    covariance = (deviations * weights) @ deviations.T
    covariance += 1e-9 * np.diag(covariance.diagonal()) + 1e-300 * np.eye(len(mean))
    is_correlated = _compute_size_inflation(covariance) > _MIN_SIZE_REDUCTION
    if not (is_correlated or grid.tilted):
        return None
    half_axis = np.arange(0, math.sqrt(2 * settings.reach) + settings.spacing, 0.9 * settings.spacing)
    standard_nodes = np.concatenate([-half_axis[:0:-1], half_axis])
    centre = grid.to_points(mean[:, None])[:, 0]
    basis = np.eye(len(mean)) if grid.basis is None else grid.basis

    curvatures = np.array([np.average(curvature, weights=np.exp(log_maxima)) for log_maxima, curvature, _ in profiles])
    is_straight = (curvatures < _MAX_CURVATURE_RATIO * np.linalg.inv(covariance).diagonal()).all()
    if is_straight and is_correlated:
        return sbmi.Grid([standard_nodes] * len(mean), centre, basis @ np.linalg.cholesky(covariance))
    aligned_covariance = basis @ covariance @ basis.T
    if grid.tilted and not is_straight and _compute_size_inflation(aligned_covariance) < _MIN_SIZE_REDUCTION:
        return sbmi.Grid(centre[:, None] + np.sqrt(aligned_covariance.diagonal())[:, None] * standard_nodes)
    return None


def _compute_size_inflation(covariance: Array) -> float:
    """Return the factor by which correlation enlarges a Gaussian's grid: the product of marginal / conditional sds."""
    return float(np.sqrt(covariance.diagonal() * np.linalg.inv(covariance).diagonal()).prod())
