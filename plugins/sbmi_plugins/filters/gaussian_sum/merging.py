"""Gaussian mixture reduction by Runnalls' greedy algorithm, which merges pairs by moment matching.

A pool is an array with one weighted Gaussian, of dimension n, in each of its first `count` rows. The columns are:

- `WEIGHT`;
- `REGIME`, the index of the regime;
- `ORIGIN`, which is equal for Gaussians that descend from the same prior Gaussian by the same transition branch;
- from `MEAN` on, the n entries of the mean and then the n * n entries of the covariance, by rows.

Indices are cast to `np.uint64` in inner loops, so that numba omits its check for negative indices.
"""

import math

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import lean_jit
from sbmi_framework.numerics.jit import fast_log, jit

from .tables import IndexArray

WEIGHT, REGIME, ORIGIN, MEAN = range(4)
# As a fraction of the group's total weight.
_NEGLIGIBLE_COST = 1e-3


@lean_jit
def copy_row(source: Array, source_row: int, target: Array, target_row: int) -> None:
    for k in range(np.uint64(source.shape[1])):
        target[target_row, k] = source[source_row, k]


@jit
def reduce_mixture(pool: Array, count: int, n: int, key_column: int, max_size: int) -> int:
    """Reduce each group of rows with equal values in `key_column` to at most `max_size` rows, in place.

    Rows with zero weight are dropped. Return the new count.
    """
    members, is_grouped = np.empty(count, np.int64), np.zeros(count, np.bool_)
    for first_row in range(count):
        if is_grouped[first_row]:
            continue
        size = 0
        for row in range(first_row, count):
            if pool[row, key_column] == pool[first_row, key_column]:
                is_grouped[row], members[size] = True, row
                size += pool[row, WEIGHT] > 0
        if size > 3 * max_size and key_column == ORIGIN:
            size = _merge_neighbours(pool, members, size, n)
        if size > max_size:
            _reduce_group(pool, members, size, n, max_size)
    new_count = 0
    for row in range(count):
        if pool[row, WEIGHT] > 0:
            if new_count < row:
                copy_row(pool, row, pool, new_count)
            new_count += 1
    return new_count


@jit
def _merge_neighbours(pool: Array, members: IndexArray, size: int, n: int) -> int:
    """Merge consecutive rows among `members[:size]` where the cost is negligible. Return the new size.

    Most quadrature nodes of a shock resemble the next one or have almost no weight, and a linear pass finds those.
    """
    total_weight, last = 0.0, 0
    for member in range(size):
        total_weight += pool[members[member], WEIGHT]
    for member in range(1, size):
        if _compute_merge_cost(pool, members[last], members[member], n) < _NEGLIGIBLE_COST * total_weight:
            _merge_pair(pool, members[last], members[member], n)
        else:
            last += 1
            members[last] = members[member]
    return last + 1


@jit
def _reduce_group(pool: Array, members: IndexArray, size: int, n: int, max_size: int) -> None:
    """Merge the cheapest pair among the rows `members[:size]` until `max_size` remain."""
    # Only the strict lower triangle is used.
    costs = np.empty((size, size))
    for a in range(size):
        for b in range(a):
            costs[a, b] = _compute_merge_cost(pool, members[a], members[b], n)
    while size > max_size:
        min_cost, removed, retained = math.inf, 1, 0
        for a in range(size):
            for b in range(a):
                if costs[a, b] < min_cost:
                    min_cost, removed, retained = costs[a, b], a, b
        _merge_pair(pool, members[retained], members[removed], n)
        # The last member takes the index of the removed one. The costs are updated only if another merge follows.
        size -= 1
        members[removed] = members[size]
        for other in range(size if size > max_size else 0):
            if other != removed and removed < size:
                costs[max(removed, other), min(removed, other)] = costs[size, other]
        for other in range(size if size > max_size else 0):
            if other != retained:
                costs[max(retained, other), min(retained, other)] = _compute_merge_cost(
                    pool, members[retained], members[other], n
                )


@lean_jit
def _compute_merge_cost(pool: Array, a: int, b: int, n: int) -> float:
    """Return twice Runnalls' bound on the Kullback-Leibler divergence from merging the rows `a` and `b`.

    Only the diagonals of the covariances are used, which takes O(n) operations instead of O(n^3).
    """
    fraction_b = pool[b, WEIGHT] / (pool[a, WEIGHT] + pool[b, WEIGHT])
    # The determinant of each covariance over that of the merged one.
    ratio_a = ratio_b = 1.0
    for i in range(n):
        diagonal, mean = np.uint64(MEAN + n + i * (n + 1)), np.uint64(MEAN + i)
        difference = pool[a, mean] - pool[b, mean]
        merged_variance = (1 - fraction_b) * (
            pool[a, diagonal] + fraction_b * difference * difference
        ) + fraction_b * pool[b, diagonal]
        if merged_variance > 1e-300:
            precision = 1 / merged_variance
            ratio_a *= max(pool[a, diagonal] * precision, 1e-30)
            ratio_b *= max(pool[b, diagonal] * precision, 1e-30)
    return float(-pool[a, WEIGHT] * fast_log(ratio_a + 1e-300) - pool[b, WEIGHT] * fast_log(ratio_b + 1e-300))


@lean_jit
def _merge_pair(pool: Array, retained: int, removed: int, n: int) -> None:
    """Store the pair's weight, mean and covariance in the row `retained`, and zero the weight of `removed`."""
    total_weight = pool[retained, WEIGHT] + pool[removed, WEIGHT]
    fraction_a, fraction_b = pool[retained, WEIGHT] / total_weight, pool[removed, WEIGHT] / total_weight
    a, b = pool[retained], pool[removed]
    # The mean of `b` is overwritten with the difference between the means.
    for i in range(n):
        b[MEAN + i] -= a[MEAN + i]
        a[MEAN + i] += fraction_b * b[MEAN + i]
    for i in range(n):
        start, scaled_difference = np.uint64(MEAN + n + i * n), fraction_a * fraction_b * b[MEAN + i]
        for j in range(np.uint64(n)):
            a[start + j] = (
                fraction_a * a[start + j] + fraction_b * b[start + j] + scaled_difference * b[np.uint64(MEAN) + j]
            )
    a[WEIGHT], b[WEIGHT] = total_weight, 0.0
