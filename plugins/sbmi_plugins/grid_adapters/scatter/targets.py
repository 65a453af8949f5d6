"""Target weights for fitting the proposal: the posterior, reweighted towards the regions that need more points."""

import math

import numpy as np
from numpy.typing import NDArray

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array
lazy from sbmi_framework.numerics.elementwise import compute_exp

from .proposal import resample_and_sort

# The reported quantile levels, and the half-widths of the finite differences that estimate the density at them.
_LEVELS = np.array([0.025, 0.5, 0.975])
_HALF_WIDTHS = np.array([0.012, 0.1, 0.012])
# 0 minimises the sum of the quantiles' variances. A higher value favours the largest, which the stopping rule uses.
_WORST_CASE_EXPONENT = 0.7
_RESAMPLED_COUNT = 4096


def compute_tempering_power(dimension_count: int) -> float:
    """Return the power of the likelihood in the target. Tempering exposes plateaus and minor modes in the tails."""
    return 1 - min(0.5, dimension_count**-0.5)


def compute_tempered_weights(check: sbmi.ScatterCheck) -> Array:
    """Return normalised importance weights for the tempered posterior.

    If their effective sample size (ESS) is too low, they are raised to a power below one, found by bisection. The
    target is then intermediate between the current proposal and the posterior.
    """
    dimension_count, point_count = check.points.shape
    log_weights = check.log_prior + compute_tempering_power(dimension_count) * check.log_likelihood + check.log_volumes
    log_weights -= log_weights.max()
    # At least 8 effective points per dimension and 4% of the sample, but at most half of the points with any weight.
    min_ess = min(max(8 * dimension_count, min(point_count, 8192) / 25), np.isfinite(log_weights).sum() / 2)

    def compute_weights(log_power: float) -> Array:
        weights = compute_exp(log_weights * math.exp(log_power))
        weights /= weights.sum()
        return weights

    def has_min_ess(weights: Array) -> bool:
        return bool(min_ess * (weights @ weights) <= 1)

    weights = compute_weights(0)
    if has_min_ess(weights):
        return weights
    # At this log power the largest 2 * min_ess weights are within a factor exp(1 / e), so the ESS exceeds min_ess.
    low = -math.log1p(-np.sort(log_weights)[-math.ceil(2 * min_ess)]) - 1
    high = 0.0
    for _ in range(10):
        midpoint = (low + high) / 2
        if has_min_ess(compute_weights(midpoint)):
            low = midpoint
        else:
            high = midpoint
    return compute_weights(low)


def compute_quantile_weights(check: sbmi.ScatterCheck) -> Array:
    """Return normalised weights for the optimal proposal for the reported quantiles: posterior times influence.

    The influence of a point on a quantile is (indicator(point < quantile) - level) / density(quantile). The tails
    therefore get many more points than their mass, especially a tail whose quantile lies on a low-density plateau.
    """
    log_weights = check.log_prior + check.log_likelihood + check.log_volumes
    weights: Array = compute_exp(log_weights - log_weights.max())
    weights /= weights.sum()
    levels = np.r_[_LEVELS - _HALF_WIDTHS, _LEVELS, _LEVELS + _HALF_WIDTHS]
    points = resample_and_sort(check.points, weights, _RESAMPLED_COUNT)
    low, quantiles, high = np.split(points[:, (levels * _RESAMPLED_COUNT).astype(int)], 3, axis=1)
    variances = points.var(axis=1) + 1e-300
    # Proportional to 1 / density^2 at each quantile, in units of the marginal's variance.
    squared_sparsity = np.square((high - low) / _HALF_WIDTHS) / variances[:, None]
    importance = squared_sparsity * (squared_sparsity * np.sqrt(_LEVELS * (1 - _LEVELS))) ** _WORST_CASE_EXPONENT
    squared_influence = np.full(len(weights), 1e-300)
    for level, thresholds, factors in zip(_LEVELS, quantiles.T, importance.T, strict=True):
        squared_influence += level**2 * factors.sum() + (1 - 2 * level) * factors @ (check.points < thresholds[:, None])
    weights *= np.sqrt(squared_influence)
    return np.asarray(weights / weights.sum())


def thin_sample(weights: Array, max_count: int) -> tuple[NDArray[np.intp], Array]:
    """Return the indices of at most `max_count` points, and their new normalised weights.

    Points with a weight of at least 1 / `max_count` are all retained. The others are sampled systematically.
    """
    indices = np.flatnonzero(np.diff(np.floor(np.cumsum(np.minimum(weights * max_count, 1)) + 0.5), prepend=0))
    thinned_weights = np.maximum(weights[indices], 1 / max_count)
    return indices, thinned_weights / thinned_weights.sum()
