"""A safeguarded secant solver for the quantiles of a mixture."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..numerics import Array

_MAX_ITERATIONS = 200
# The tolerance on the normal score of the CDF.
_TOLERANCE = 1e-10
# A step from a larger error is verified, in case the CDF is not smooth there.
_MAX_LAST_STEP = 1e-6


def solve_quantiles(
    cdf: Callable[[Array, Any], Array],
    levels: Array,
    bracket: tuple[Array, Array],
    centre: Array,
    scale: Array,
    start: Array,
) -> Array:
    """Solve `cdf(y) = levels` for y, of shape (components, levels). `levels` may differ among the components.

    `cdf(y, components)` is called only for the components that are still unsolved, with NaN at their solved levels.
    `bracket` holds lower and upper bounds on y, `start` is the initial estimate, and `centre` and `scale` are the
    distribution's approximate location and width.

    The secant method runs on normal scores, in which a normal CDF is linear. It falls back to bisection when a step
    leaves the bracket or reduces the error too little.
    """
    low, high = bracket
    y = np.clip(start, low, high)
    target_scores = np.broadcast_to(ndtri(levels), y.shape)
    scale = np.maximum(scale, 1e-13 * abs(centre) + 1e-300)
    quantiles = np.empty(y.shape)
    unsolved = np.arange(len(y))
    previous_y, previous_error = np.full(y.shape, np.nan), np.full(y.shape, np.inf)
    is_open = np.ones(y.shape, bool)
    with np.errstate(all="ignore"):
        for iteration in range(_MAX_ITERATIONS):
            error = ndtri(cdf(np.where(is_open, y, np.nan), unsolved).clip(0, 1)) - target_scores[unsolved]
            low, high = np.where(error < 0, y, low), np.where(error < 0, high, y)
            is_unconverged = is_open & (abs(error) > _TOLERANCE) & (high - low > 1e-13 * abs(y))
            secant = y - error * ((y - previous_y) / (error - previous_error) if iteration else scale)
            accept_secant = (
                (secant > low) & (secant < high) & ((abs(error) < 0.7 * abs(previous_error)) | (iteration == 1))
            )
            next_y = secant
            if (is_unconverged > accept_secant).any():
                # Under a vague prior the bracket spans a hundred orders of magnitude, so it is bisected on an arcsinh
                # scale.
                midpoint = (np.arcsinh((low - centre) / scale) + np.arcsinh((high - centre) / scale)) / 2
                next_y = np.where(accept_secant, secant, centre + scale * np.sinh(midpoint))
            # The error after a secant step is about the product of the two errors before it.
            is_last_step = accept_secant & (abs(error) < _MAX_LAST_STEP) & (abs(error * previous_error) < _TOLERANCE)
            previous_y, previous_error = y, error
            quantiles[unsolved] = y = np.where(is_unconverged, next_y, y)
            is_open = is_unconverged > is_last_step
            if not (is_active := is_open.any(axis=1)).any():
                break
            if not is_active.all():
                solver_state = unsolved, y, previous_y, previous_error, low, high, centre, scale, is_open
                unsolved, y, previous_y, previous_error, low, high, centre, scale, is_open = (
                    array[is_active] for array in solver_state
                )
    return quantiles
