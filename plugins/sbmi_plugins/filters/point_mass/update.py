"""The loop and the update step of the point-mass filter on a uniform lattice.

The lattice is refined until the trapezoid rule resolves the joint density, the prediction times the likelihood.
`lattice` describes the layout of a state, and `prediction` that of a mixture. A trial lattice has a column for each
node and the rows `_X`, `_LOG_JOINT`, `_LOG_PREDICTION` and `_SCRATCH`. Nodes without mass are omitted, so a distance
below `1.5 * spacing` tests whether two nodes are adjacent.
"""

import math
from typing import Any

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import fast_exp, fast_log, jit

from .lattice import COUNT, HEADER_SIZE, RETAINED_NATS, SPACING
from .prediction import PADDING, SIGNIFICANT_NATS, apply_model, compute_mixture_range, evaluate_log_mixture, predict

# How far below its maximum the prediction is computed, in nats: at first, and then if the observation is in its tail.
_CUTOFFS = (56.0, 300.0, 2000.0)
# Within this distance of the cutoff, truncation makes the prediction too low.
_CUTOFF_MARGIN_NATS = 12.0
# The joint density at such nodes must be this far below its maximum.
_NEGLIGIBLE_NATS = 18.0
# The trapezoid rule's error on a Gaussian is 2 exp(-2 pi^2 (sd / spacing)^2); cubic interpolation needs finer nodes.
_MAX_SPACING_SD = 0.8
_MAX_REFINEMENTS = 120

_X, _LOG_JOINT, _LOG_PREDICTION, _SCRATCH = range(4)


@jit
def advance_lattices(transition: Any, observation: Any, is_observed: Any, parameters: Array, lattices: Array) -> Array:
    """Advance `lattices`, (points, state length), in place over the rows that `is_observed` flags as present or not.

    `transition` and `observation` are compiled functions as `apply_model` takes them, and `parameters` is
    (points, parameters). Return the sums over the observed rows of the terms "predictive", "observation",
    "state_prediction" and "state_filtering", as (4, points). The last three are evaluated at the filtered mode. A point
    that fails gets NaN.
    """
    capacity = (lattices.shape[1] - HEADER_SIZE) // 2
    buffer_size = 4 * capacity + 512
    totals = np.zeros((4, len(lattices)))
    tiled_parameters, log_likelihood = np.zeros((parameters.shape[1], buffer_size)), np.zeros((1, buffer_size))
    trial, mixture = np.zeros((4, buffer_size)), np.zeros((4, buffer_size))
    buffers = np.zeros((2, buffer_size)), np.zeros((2, buffer_size)), mixture
    for point in range(len(lattices)):
        state = lattices[point]
        nodes = state[HEADER_SIZE:].reshape(2, capacity)
        for k in range(parameters.shape[1]):
            for j in range(buffer_size):
                tiled_parameters[k, j] = parameters[point, k]
        for t in range(len(is_observed)):
            count, spacing, mode_index, max_spacing = 0, 0.0, 0, 0.0
            for cutoff in _CUTOFFS:
                if not 1 <= state[COUNT] <= capacity:
                    break
                mixture_size, max_spacing = predict(
                    transition, t, tiled_parameters, nodes, int(state[COUNT]), state[SPACING], cutoff, buffers
                )
                count, spacing, mode_index = _resolve_joint_density(
                    observation, t, tiled_parameters, mixture, mixture_size, max_spacing, cutoff, trial, log_likelihood
                )
                if count >= 0:
                    break
            log_mass = (
                _store_lattice(trial, count, spacing, mode_index, max_spacing / 2, state) if count > 0 else math.nan
            )
            if math.isnan(log_mass):
                state[COUNT] = 0
                for term in range(4):
                    totals[term, point] = math.nan
                break
            if is_observed[t]:
                totals[0, point] += log_mass
                totals[1, point] += log_likelihood[0, mode_index]
                totals[2, point] += trial[_LOG_PREDICTION, mode_index]
                totals[3, point] += trial[_LOG_JOINT, mode_index] - log_mass
    return totals


@jit
def _resolve_joint_density(
    observation: Any,
    t: int,
    parameters: Array,
    mixture: Array,
    mixture_size: int,
    max_spacing: float,
    cutoff: float,
    trial: Array,
    log_likelihood: Array,
) -> tuple[int, float, int]:
    """Fill `trial`, starting on the prediction's full range and refining around the modes until they are resolved.

    Return the count of nodes, their spacing and the index of the highest. The count is -1 if `cutoff` is too small,
    and 0 on failure.
    """
    capacity = trial.shape[1] - PADDING
    low, high, max_log_peak = compute_mixture_range(mixture, mixture_size, cutoff)
    spacing = max(max_spacing, 2 * (high - low) / capacity)
    if not 1e-14 * max(abs(low), abs(high)) < spacing < math.inf:
        return 0, 0.0, 0
    # With three significant bits in the spacing, every node at every refinement is an exact multiple of it.
    unit = 2.0 ** (math.floor(math.log2(spacing)) - 2)
    spacing = math.floor(spacing / unit) * unit
    first_index, count = np.floor(low / spacing), int((high - low) / spacing) + 2
    x, log_joint, log_prediction = trial[_X], trial[_LOG_JOINT], trial[_LOG_PREDICTION]
    for j in range(count):
        x[j] = (first_index + j) * spacing
    for _ in range(_MAX_REFINEMENTS):
        evaluate_log_mixture(
            mixture, mixture_size, max_log_peak, cutoff, x[:count], spacing, trial[_SCRATCH], log_prediction
        )
        apply_model(observation, t, parameters, trial, count, log_likelihood)
        mode_index = 0
        for j in range(count):
            value = log_prediction[j] + log_likelihood[0, j]
            log_joint[j] = value if value < math.inf else -math.inf
            mode_index = j if log_joint[j] > log_joint[mode_index] else mode_index
        # Nodes where the prediction is truncated must be negligible, and must not distort the tails for later steps.
        min_reliable, max_truncated_joint = max_log_peak - cutoff + _CUTOFF_MARGIN_NATS, -math.inf
        for j in range(count):
            if log_prediction[j] < min_reliable:
                max_truncated_joint = max(max_truncated_joint, log_joint[j])
        if not max_truncated_joint < log_joint[mode_index] - _NEGLIGIBLE_NATS:
            return -1, 0.0, 0
        spacing_ratio, is_nonsmooth = _measure_resolution(trial, count, spacing, mode_index)
        if spacing_ratio <= 1 and not is_nonsmooth:
            for j in range(count):
                log_joint[j] = log_joint[j] if log_prediction[j] >= min_reliable else -math.inf
            return count, spacing, mode_index
        factor = 2 if spacing_ratio <= 2 else 4 if spacing_ratio <= 4 else 8
        if spacing / factor < 1e-14 * abs(x[mode_index]):
            break
        refined_count, factor = _refine_lattice(
            trial, count, spacing, mode_index, factor, capacity if spacing_ratio > 1 else capacity // 3
        )
        if factor == 1:
            # An unresolved discontinuity causes little error if the mass is spread over many nodes.
            return (count if spacing_ratio <= 2 or not is_nonsmooth else 0), spacing, mode_index
        count, spacing = refined_count, spacing / factor
    return 0, 0.0, 0


@jit
def _estimate_upper_bound(log_joint: Array, count: int, j: int) -> float:
    """Return `log_joint[j]`, plus a conservative margin at a local maximum, since the mode may lie between nodes."""
    left, right = log_joint[j - 1 if j > 0 else j + 1], log_joint[j + 1 if j + 1 < count else j - 1]
    if log_joint[j] >= max(left, right) and log_joint[j] > -math.inf:
        return float(log_joint[j] + (2 * log_joint[j] - left - right) / 2)
    return float(log_joint[j])


@jit
def _measure_resolution(trial: Array, count: int, spacing: float, mode_index: int) -> tuple[float, bool]:
    """Return `spacing` over the spacing that the curvature allows, and whether the density has a kink or a jump."""
    x, log_joint, mass = trial[_X], trial[_LOG_JOINT], trial[_SCRATCH]
    max_log_joint, max_curvature = log_joint[mode_index], 0.0
    for j in range(count):
        mass[j] = fast_exp(log_joint[j] - max_log_joint)
    total = alternating_sum = 0.0
    sign = 1.0
    for j in range(count):
        total, alternating_sum, sign = total + mass[j], alternating_sum + sign * mass[j], -sign
        if 0 < j < count - 1 and x[j + 1] - x[j - 1] < 2.5 * spacing:
            curvature = abs(2 * log_joint[j] - log_joint[j - 1] - log_joint[j + 1])
            depth = max_log_joint - _estimate_upper_bound(log_joint, count, j)
            if curvature < math.inf and depth < SIGNIFICANT_NATS:
                max_curvature = max(max_curvature, curvature / (1 + max(depth, 0.0)))
    # The odd and the even nodes each give the integral at twice the spacing, so their difference estimates the error.
    return math.sqrt(max_curvature) / _MAX_SPACING_SD if total > 1.01 else 8.0, abs(alternating_sum) > 2e-3 * total


@jit
def _refine_lattice(
    trial: Array, count: int, spacing: float, mode_index: int, factor: int, capacity: int
) -> tuple[int, int]:
    """Split the cells that may hold mass into `factor` subcells, and drop the other cells. Only `trial[_X]` is set.

    Return the new count and the factor, which is halved until the nodes fit in `capacity`. With a factor of 1 the
    lattice is unchanged.
    """
    x, log_joint, cell_starts = trial[_X], trial[_LOG_JOINT], trial[_SCRATCH]
    threshold, cell_count = log_joint[mode_index] - RETAINED_NATS, 0
    for j in range(count - 1):
        has_mass = (
            max(_estimate_upper_bound(log_joint, count, j), _estimate_upper_bound(log_joint, count, j + 1)) > threshold
        )
        if has_mass and x[j + 1] - x[j] < 1.5 * spacing:
            cell_starts[cell_count] = x[j]
            cell_count += 1
    while factor > 1 and not 0 < cell_count * (factor + 1) <= capacity:
        factor //= 2
    size = 0
    for cell in range(cell_count if factor > 1 else 0):
        for k in range(1 if size and x[size - 1] == cell_starts[cell] else 0, factor + 1):
            x[size] = cell_starts[cell] + k * (spacing / factor)
            size += 1
    return size, factor


@jit
def _store_lattice(
    trial: Array, count: int, spacing: float, mode_index: int, max_spacing: float, state: Array
) -> float:
    """Store the highest nodes in `state`. Return the log of the integral, or NaN if the significant ones do not fit."""
    capacity = (len(state) - HEADER_SIZE) // 2
    x, log_joint, mass = trial[_X], trial[_LOG_JOINT], trial[_SCRATCH]
    max_log_joint, total = log_joint[mode_index], 0.0
    for j in range(count):
        mass[j] = fast_exp(log_joint[j] - max_log_joint)
    for j in range(count):
        total += mass[j]
    log_integral, depth, stored_spacing = max_log_joint + math.log(total * spacing), RETAINED_NATS, spacing
    while depth > 8:
        size, min_mass = 0, math.exp(-depth)
        for j in range(count):
            if mass[j] > min_mass:
                if size < capacity:
                    state[HEADER_SIZE + size] = x[j]
                    state[HEADER_SIZE + capacity + size] = (
                        log_joint[j] - max_log_joint if stored_spacing == spacing else fast_log(mass[j])
                    )
                size += 1
        if size <= capacity:
            for j in range(size, int(state[COUNT])):
                state[HEADER_SIZE + j] = state[HEADER_SIZE + capacity + j] = 0
            state[COUNT], state[SPACING] = size, stored_spacing
            return float(log_integral)
        # A wide density with one discontinuity may be coarsened, since noise that wide would smooth it anyway.
        if depth < SIGNIFICANT_NATS and 2 * stored_spacing <= max_spacing:
            count, stored_spacing = _coarsen_lattice(x, mass, count, stored_spacing), 2 * stored_spacing
        else:
            depth *= 0.75
    return math.nan


@jit
def _coarsen_lattice(x: Array, mass: Array, count: int, spacing: float) -> int:
    """Drop every other node in place, giving half its mass to each neighbour. Return the new count."""
    size, carry = 0, 0.0
    for j in range(count):
        is_adjacent = size > 0 and x[j] - x[size - 1] < 2.5 * spacing
        if x[j] % (2 * spacing) == 0:
            x[size], mass[size] = x[j], (mass[j] + carry * is_adjacent) / 2
            size += 1
        else:
            carry = mass[j] / 2
            mass[max(size - 1, 0)] += carry / 2 * is_adjacent
    return size
