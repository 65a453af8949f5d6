"""Inverse-CDF selection, stratified resampling and quantiles of weighted samples, in NumPy.

`resampling` has the systematic resampler for use inside compiled kernels.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .evaluation import Array


def compute_stratified_levels(count: int, offsets: float | Array = 0.5) -> Array:
    """Return one level in each of `count` equal strata of [0, 1).

    `offsets` is the relative position within each stratum. A scalar gives systematic resampling, and independent
    uniform numbers of shape (..., count) give stratified resampling.
    """
    return (np.arange(count, dtype=float) + offsets) / count


def select_indices(weights: Array, thresholds: Sequence[float] | Array) -> NDArray[np.intp]:
    """Return, for each threshold, the first index at which the cumulative sum of `weights` reaches it.

    If `weights` sum to one, this is the inverse CDF at the levels `thresholds`. A threshold above the sum, which
    rounding can cause, selects the last index. The result has the shape of `thresholds`.
    """
    return np.asarray(np.searchsorted(np.cumsum(weights)[:-1], thresholds))


def select_indices_unnormalised(weights: Array, levels: Array) -> NDArray[np.intp]:
    """Return the inverse CDF at `levels` in [0, 1], as indices, for `weights` with any positive sum."""
    cumulative_weights = np.cumsum(weights)
    return np.asarray(np.searchsorted(cumulative_weights, levels * cumulative_weights[-1]))


def interpolate_quantiles(sorted_values: Array, weights: Array, levels: Sequence[float] | Array) -> Array:
    """Return weighted quantiles by linear interpolation, with each value at the midpoint of its step of the CDF.

    `weights` sum to one and are in the order of `sorted_values`. Some may be negative. Equal weights give
    Hazen's quantiles.
    """
    return np.asarray(np.interp(levels, np.maximum.accumulate(np.cumsum(weights) - weights / 2), sorted_values))
