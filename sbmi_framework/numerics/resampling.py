"""Particle reweighting and systematic resampling, for compiled kernels.

Weights are normalised to a mean of 1. Their number is even, because reductions use one accumulator for the even indices
and one for the odd.
"""

import math
from typing import Any

import numpy as np

from .evaluation import Array
from .jit import fast_exp, jit


@jit
def reweigh(weights: Array, logs: Array) -> tuple[float, bool]:
    """Multiply `weights` by `exp(logs)` in place, and renormalise them to a mean of 1.

    Parameters
    ----------
    weights : ndarray of shape (particles,)
    logs : ndarray of shape (particles,)
        The log weight increments, which are overwritten. NaN and +inf are invalid, and give a weight of zero.

    Returns
    -------
    log_mean : float
        The log of the mean weight before renormalisation. NaN if every increment is invalid.
    is_valid : bool
        Whether every increment is valid and some weight is positive.
    """
    count = len(weights)
    invalid_count = 0
    even_max = odd_max = -math.inf
    for i in range(count):
        invalid_count += not logs[i] < math.inf
        logs[i] = logs[i] if (logs[i] < math.inf) & (weights[i] > 0) else -math.inf
    for i in range(count // 2):
        even_max, odd_max = max(even_max, logs[2 * i]), max(odd_max, logs[2 * i + 1])
    max_log = max(even_max, odd_max)
    if max_log == -math.inf:
        return (math.nan if invalid_count == count else -math.inf), False
    for i in range(count):
        weights[i] *= fast_exp(logs[i] - max_log)
    even_sum = odd_sum = 0.0
    for i in range(count // 2):
        even_sum, odd_sum = even_sum + weights[2 * i], odd_sum + weights[2 * i + 1]
    mean = (even_sum + odd_sum) / count
    inverse_mean = 1 / mean
    for i in range(count):
        weights[i] = weights[i] * inverse_mean if weights[i] * inverse_mean > 1e-250 else 0.0
    return max_log + math.log(mean), invalid_count == 0


@jit
def effective_share(weights: Array) -> float:
    """Return the effective sample size divided by the number of particles."""
    even_sum = odd_sum = 0.0
    for i in range(len(weights) // 2):
        even_sum, odd_sum = even_sum + weights[2 * i] ** 2, odd_sum + weights[2 * i + 1] ** 2
    return len(weights) / (even_sum + odd_sum)


@jit
def resample(weights: Array, level: float, parents: Any, source: Array, target: Array) -> None:
    """Resample the columns of `source` into `target` systematically, and reset `weights` to 1.

    Parameters
    ----------
    weights : ndarray of shape (particles,)
    level : float
        A uniform random number in [0, 1).
    parents : uint32 ndarray of shape (particles + 1,)
        Receives the ancestor indices. The last element is scratch space.
    source, target : ndarray of shape (rows, particles)
    """
    count = len(weights)
    cumulative_weight = level
    last_positive_index = 0
    for i in range(count + 1):
        parents[i] = 0
    # Each particle writes its index at the position of its first offspring. If it has none, the next particle
    # overwrites that entry. A running maximum then fills the other positions, so the loops need no branches.
    for i in range(count):
        parents[np.uint64(min(int(cumulative_weight), count))] = i
        cumulative_weight += weights[i]
        last_positive_index = i if weights[i] > 0 else last_positive_index
    parent = 0
    for i in range(count):
        parent = max(parent, int(parents[i]))
        # Rounding must not assign the last position to a particle with zero weight.
        parents[i], weights[i] = min(parent, last_positive_index), 1.0
    for row in range(len(source)):
        for i in range(count):
            target[row, i] = source[row, parents[i]]
