"""The recursion of the Gaussian-sum filter.

At each row, every Gaussian takes a Kalman step for every branch of the transition and the observation, and the
resulting mixture is reduced. `merging` describes the layout of a pool of Gaussians, `mixtures` that of a state, and
`tables` the model's tables and coefficients. n is the number of continuous state components.

Indices are cast to `np.uint64` in inner loops, so that numba omits its check for negative indices.
"""

import math

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import lean_jit
from sbmi_framework.numerics.jit import fast_exp, fast_log, jit

from .merging import MEAN, ORIGIN, REGIME, WEIGHT, copy_row, reduce_mixture
from .student_t import MAX_NODE_COUNT, SHOCK_NODE_COUNT, compute_shock_nodes, integrate_noise_precision
from .tables import ZERO_INDEX, ObservationTable, TransitionTable

MAX_GAUSSIANS_PER_ORIGIN = 3
"""The Gaussians of one origin are first reduced to this many, which avoids comparing all pairs in a regime."""
# The Joseph form is used where the noise is less than this fraction of the innovation variance.
_JOSEPH_THRESHOLD = 1e-4


@jit
def advance_mixtures(
    transitions: TransitionTable,
    observations: ObservationTable,
    observation_size: int,
    fixed: Array,
    varying: Array,
    states: Array,
    pool_capacity: int,
) -> Array:
    """Advance `states`, (points, regimes, Gaussians, values), in place. Return the log likelihoods, (points,).

    The coefficients are `fixed`, (points, coefficients), and `varying`, (points, rows, coefficients). `pool_capacity`
    must bound the number of Gaussians within a step. A point that fails gets NaN.
    """
    n, max_per_regime = transitions.intercept.shape[1], states.shape[2]
    # Each stage reads `pool` and writes `buffer`, and then the two are swapped.
    pool, buffer = np.empty((pool_capacity, MEAN + n + n * n)), np.empty((pool_capacity, MEAN + n + n * n))
    coefficients, log_likelihoods = np.empty(fixed.shape[1] + varying.shape[2]), np.zeros(len(states))
    nodes, scratch = np.empty((2, MAX_NODE_COUNT)), np.empty((n + 2, n))
    for point in range(len(states)):
        count = _load_pool(states[point], pool, n)
        for k in range(fixed.shape[1]):
            coefficients[k] = fixed[point, k]
        for t in range(varying.shape[1]):
            for k in range(varying.shape[2]):
                coefficients[fixed.shape[1] + k] = varying[point, t, k]
            count = _predict(transitions, coefficients, pool, count, buffer, scratch)
            pool, buffer = buffer, pool
            is_expanded = False
            for component in range(n):
                if _has_shock(transitions, component):
                    if is_expanded:
                        count = reduce_mixture(pool, count, n, ORIGIN, MAX_GAUSSIANS_PER_ORIGIN)
                    count = _expand_shock(transitions, component, coefficients, pool, count, buffer, nodes)
                    pool, buffer = buffer, pool
                    is_expanded = True
            for component in range(observation_size):
                updated_count, log_density = _update(
                    observations, component, coefficients, pool, count, buffer, nodes, scratch
                )
                if updated_count >= 0:
                    count = updated_count
                    pool, buffer = buffer, pool
                    log_likelihoods[point] += log_density
                    if component + 1 < observation_size:
                        count = reduce_mixture(pool, count, n, ORIGIN, MAX_GAUSSIANS_PER_ORIGIN)
            if is_expanded:
                count = reduce_mixture(pool, count, n, ORIGIN, MAX_GAUSSIANS_PER_ORIGIN)
            count = reduce_mixture(pool, count, n, REGIME, max_per_regime)
        _store_pool(pool, count, states[point], n)
        if count == 0:
            log_likelihoods[point] = math.nan
    return log_likelihoods


@jit
def _load_pool(state: Array, pool: Array, n: int) -> int:
    """Unpack one point's Gaussians of positive weight into `pool`. Return their count."""
    count = 0
    for regime in range(state.shape[0]):
        for slot in range(state.shape[1]):
            if state[regime, slot, 0] > 0:
                pool[count, WEIGHT], pool[count, REGIME] = state[regime, slot, 0], regime
                packed_index = 1 + n
                for i in range(n):
                    pool[count, MEAN + i] = state[regime, slot, 1 + i]
                    for j in range(i + 1):
                        entry = state[regime, slot, packed_index]
                        pool[count, MEAN + n + i * n + j] = pool[count, MEAN + n + j * n + i] = entry
                        packed_index += 1
                count += 1
    return count


@jit
def _store_pool(pool: Array, count: int, state: Array, n: int) -> None:
    """Pack `pool` into one point's `state`, which becomes NaN if the pool is empty."""
    state.fill(0.0 if count else math.nan)
    next_slot = np.zeros(len(state), np.int64)
    for row in range(count):
        regime, packed_index = int(pool[row, REGIME]), 1 + n
        state[regime, next_slot[regime], 0] = pool[row, WEIGHT]
        for i in range(n):
            state[regime, next_slot[regime], 1 + i] = pool[row, MEAN + i]
            for j in range(i + 1):
                state[regime, next_slot[regime], packed_index] = pool[row, MEAN + n + i * n + j]
                packed_index += 1
        next_slot[regime] += 1


@jit
def _predict(
    transitions: TransitionTable, coefficients: Array, pool: Array, count: int, out: Array, scratch: Array
) -> int:
    """Write F m + c and F P F' + Q to `out` for each Gaussian and branch, skipping the zeros of F.

    Return the new count, or 0 if a weight is negative or NaN.
    """
    n, new_count, branch_count = transitions.intercept.shape[1], 0, len(transitions.source)
    for row in range(count):
        old = pool[row]
        for branch in range(branch_count):
            weight = old[WEIGHT] * coefficients[transitions.weight[branch]]
            if transitions.source[branch] != old[REGIME] or weight == 0:
                continue
            if not weight > 0:
                return 0
            new, slope, noise = out[new_count], transitions.slope[branch], transitions.covariance[branch]
            new[WEIGHT], new[REGIME], new[ORIGIN] = weight, transitions.target[branch], row * branch_count + branch
            # The mean, the lower triangle of Q, and F P in `scratch`.
            for i in range(n):
                new[MEAN + i] = coefficients[transitions.intercept[branch, i]]
                for j in range(np.uint64(n)):
                    scratch[i, j] = 0.0
                for j in range(np.uint64(i + 1)):
                    new[np.uint64(MEAN + n + i * n) + j] = coefficients[np.uint64(noise[i, j])]
                for k in range(np.uint64(n)):
                    if slope[i, k] != ZERO_INDEX:
                        entry, start = coefficients[slope[i, k]], np.uint64(MEAN + n) + k * np.uint64(n)
                        new[MEAN + i] += entry * old[np.uint64(MEAN) + k]
                        for j in range(np.uint64(n)):
                            scratch[i, j] += entry * old[start + j]
            # Add F (F P)' to the lower triangle, and mirror it.
            for i in range(n):
                for k in range(np.uint64(n)):
                    if slope[i, k] != ZERO_INDEX:
                        entry, start = coefficients[slope[i, k]], np.uint64(MEAN + n + i * n)
                        for j in range(np.uint64(i + 1)):
                            new[start + j] += entry * scratch[j, k]
                for j in range(i):
                    new[np.uint64(MEAN + n + j * n + i)] = new[np.uint64(MEAN + n + i * n + j)]
            new_count += 1
    return new_count


@lean_jit
def _has_shock(transitions: TransitionTable, component: int) -> bool:
    has_shock = False
    for branch in range(len(transitions.source)):
        has_shock = has_shock or transitions.df[branch, component] != ZERO_INDEX
    return has_shock


@jit
def _expand_shock(
    transitions: TransitionTable, component: int, coefficients: Array, pool: Array, count: int, out: Array, nodes: Array
) -> int:
    """Write to `out` a copy of each Gaussian for each node of its branch's shock on `component`. Return the count."""
    n, new_count, cached_df_index = transitions.intercept.shape[1], 0, ZERO_INDEX
    for row in range(count):
        branch = int(pool[row, ORIGIN]) % len(transitions.source)
        df_index, scale = transitions.df[branch, component], coefficients[transitions.scale[branch, component]]
        if df_index not in (ZERO_INDEX, cached_df_index):
            compute_shock_nodes(coefficients[df_index], nodes)
            cached_df_index = df_index
        for node in range(1 if df_index == ZERO_INDEX else SHOCK_NODE_COUNT):
            copy_row(pool, row, out, new_count)
            if df_index != ZERO_INDEX:
                out[new_count, WEIGHT] *= nodes[0, node]
                out[new_count, MEAN + n + component * (n + 1)] += scale * scale * nodes[1, node]
            new_count += 1
    return new_count


@jit
def _update(
    observations: ObservationTable,
    component: int,
    coefficients: Array,
    pool: Array,
    count: int,
    out: Array,
    nodes: Array,
    scratch: Array,
) -> tuple[int, float]:
    """Condition `pool` on one `component` of the observation, and write the normalised mixture to `out`.

    Return the new count and the log predictive density. The count is -1 if the component is missing, and 0 on failure.
    """
    n, new_count, max_log_weight = observations.slope.shape[1], 0, -math.inf
    slope, cross_covariance = scratch[n], scratch[n + 1]
    for branch in range(len(observations.component)):
        if observations.component[branch] != component:
            continue
        if math.isnan(coefficients[observations.residual[branch]]):
            return -1, 0.0
        noise_variance, df = coefficients[observations.variance[branch]], coefficients[observations.df[branch]]
        for i in range(n):
            slope[i] = coefficients[observations.slope[branch, i]]
        for row in range(count):
            old = pool[row]
            if old[REGIME] != observations.regime[branch]:
                continue
            residual, signal_variance = coefficients[observations.residual[branch]], 0.0
            cross_covariance.fill(0.0)
            for i in range(n):
                if slope[i] != 0:
                    residual -= slope[i] * old[MEAN + i]
                    for j in range(np.uint64(n)):
                        cross_covariance[j] += slope[i] * old[np.uint64(MEAN + n + i * n) + j]
            for i in range(n):
                signal_variance += slope[i] * cross_covariance[i]
            log_density, far_change, near_change, far_probability = integrate_noise_precision(
                residual, max(signal_variance, 0.0), noise_variance, df, nodes
            )
            if math.isnan(log_density):
                return 0, math.nan
            # Student-t noise gives two Gaussians, each with its own relative change of the Kalman gain.
            for gain_change, probability in ((near_change, 1 - far_probability), (far_change, far_probability)):
                weight = old[WEIGHT] * coefficients[observations.weight[branch]] * probability
                if weight > 0:
                    new, precision = out[new_count], 1 / (signal_variance + noise_variance)
                    _apply_kalman_update(
                        old,
                        new,
                        slope,
                        cross_covariance,
                        residual,
                        (1 + gain_change) * precision,
                        (noise_variance - signal_variance * gain_change) * precision,
                    )
                    # A log weight, until the normalisation below.
                    new[WEIGHT] = fast_log(weight) + log_density
                    max_log_weight, new_count = max(max_log_weight, new[WEIGHT]), new_count + 1
    total_weight = 0.0
    for row in range(new_count):
        out[row, WEIGHT] = fast_exp(out[row, WEIGHT] - max_log_weight)
        total_weight += out[row, WEIGHT]
    for row in range(new_count):
        out[row, WEIGHT] /= total_weight
    return new_count, max_log_weight + fast_log(total_weight)


@lean_jit
def _apply_kalman_update(
    old: Array,
    new: Array,
    slope: Array,
    cross_covariance: Array,
    residual: float,
    precision: float,
    noise_fraction: float,
) -> None:
    """Update the pool row `old` into `new`.

    The innovation variance is 1 / `precision`, and `noise_fraction` is the observation noise's fraction of it.
    """
    n = len(slope)
    new[REGIME], new[ORIGIN] = old[REGIME], old[ORIGIN]
    for i in range(n):
        gain, start = cross_covariance[i] * precision, np.uint64(MEAN + n + i * n)
        new[MEAN + i] = old[MEAN + i] + gain * residual
        for j in range(np.uint64(n)):
            new[start + j] = old[start + j] - gain * cross_covariance[j]
        # The Joseph form recovers the digits that cancel when the observation is far more precise than the prediction.
        if noise_fraction < _JOSEPH_THRESHOLD:
            error = -cross_covariance[i] * noise_fraction
            for j in range(np.uint64(n)):
                error += slope[j] * new[start + j]
            for j in range(np.uint64(n)):
                new[start + j] -= error * precision * cross_covariance[j]
