"""The loop and the update step of the point-mass filter on adaptive panels.

Panels are added and bisected until Boole's rule resolves the joint density, the prediction times the likelihood.
`transition`, `summary` and `observation` are the compiled functions of `densities`, and `t` is the index of the data
row. `buffers` serves the prediction integrals, and `joint_buffers` the joint density. `curves` describes the panels.
"""

import math
from typing import Any

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import jit

from ..densities import LOCATION, PROBABILITY, SCALE
from ..prediction import apply_model
from . import curves
from .curves import ERROR, LEFT, LOG_ZERO, MASS, VALUES, WIDTH
from .prediction import Workspace, compute_log_prediction, compute_tail_fraction, load_source

# Panels are retained down to a mass this far below the total.
_CUTOFF_NATS = 40.0
# The levels of the predictive quantiles that bound the initial panels.
_INITIAL_LEVELS = (1e-3, 0.1, 0.5, 0.9, 1 - 1e-3)
_MAX_REFINEMENTS = 120
_PROBE_COUNT = 31
# Heavy tails never fall by `_CUTOFF_NATS`, and are extended until they hold this fraction of the mass.
_MIN_TAIL_MASS = 1e-7


@jit
def advance_panels(
    transition: Any,
    summary: Any,
    observation: Any,
    is_observed: Any,
    parameters: Array,
    states: Array,
    buffers: Workspace,
    joint_buffers: Workspace,
) -> Array:
    """Advance `states`, (points, panels, stored columns), in place. `is_observed` has a flag for each row.

    Return the sums over the observed rows of the terms "predictive", "observation", "state_prediction" and
    "state_filtering", as (4, points). The last three are evaluated at the filtered mode. A point that fails gets NaN.
    """
    totals = np.zeros((4, len(states)))
    for point in range(len(states)):
        for k in range(parameters.shape[1]):
            buffers.parameters[k].fill(parameters[point, k])
        for t in range(len(is_observed)):
            source_count = load_source(summary, t, states[point], buffers)
            count, log_mass, mode, log_joint, log_likelihood = _resolve_joint_density(
                transition, observation, t, is_observed[t], source_count, buffers, joint_buffers
            )
            # An observation that only the previous density's far tail explains may depend on the truncated part.
            is_valid = (
                count > 0
                and compute_tail_fraction(transition, t, source_count, mode, math.exp(8 - _CUTOFF_NATS), buffers) < 0.5
            )
            if not (is_valid and _store_panels(joint_buffers.panels, count, log_mass, states[point])):
                states[point].fill(math.nan)
                totals[:, point].fill(math.nan)
                break
            if is_observed[t]:
                totals[0, point] += log_mass
                totals[1, point] += log_likelihood
                totals[2, point] += log_joint - log_likelihood
                totals[3, point] += log_joint - log_mass
    return totals


@jit
def _resolve_joint_density(
    transition: Any,
    observation: Any,
    t: int,
    is_observed: bool,
    source_count: int,
    buffers: Workspace,
    joint_buffers: Workspace,
) -> tuple[int, float, float, float, float]:
    """Fill `joint_buffers.panels` with the joint density.

    Return the count of panels, which is 0 on failure; the log of their integral; and the position, log joint density
    and log likelihood of the highest node.
    """
    panels, nodes = joint_buffers.panels, joint_buffers.nodes
    node_indices, log_likelihoods = joint_buffers.node_indices, joint_buffers.log_densities
    edges = _estimate_predictive_quantiles(source_count, buffers)
    median, span = edges[2], edges[4] - edges[0]
    if not 0 < span < math.inf:
        return 0, 0.0, 0.0, 0.0, 0.0
    peak, peak_sd = (
        _find_likelihood_peak(observation, t, median, span, buffers, joint_buffers)
        if is_observed
        else (median, math.inf)
    )
    # A likelihood that is narrow or far from the prediction could otherwise fall between the nodes.
    if peak_sd < span / 8 or (peak_sd < math.inf and not edges[0] < peak < edges[4]):
        edges[5], edges[6], edges[7] = peak - 3 * peak_sd, peak, peak + 3 * peak_sd
    count, leftmost, rightmost = _init_panels_from_edges(edges, panels)
    max_log_joint, mode, mode_log_likelihood = LOG_ZERO, median, 0.0
    log_scale, total_mass = -math.inf, 0.0
    max_log_prediction = compute_log_prediction(transition, t, source_count, median, -math.inf, buffers)
    for _ in range(_MAX_REFINEMENTS):
        node_count = curves.list_pending_nodes(panels, count, nodes, node_indices)
        if is_observed:
            apply_model(observation, t, buffers.parameters, nodes, node_count, log_likelihoods)
        previous_x = log_prediction = math.nan
        for k in range(node_count):
            x, log_likelihood = nodes[0, k], log_likelihoods[0, k] if is_observed else 0.0
            log_joint = LOG_ZERO
            if LOG_ZERO < log_likelihood < math.inf:
                # Adjacent panels share an end node, whose prediction is reused.
                if x != previous_x:
                    log_tolerance = max_log_joint - log_likelihood - _CUTOFF_NATS - 20
                    if -math.inf < max_log_prediction < log_tolerance:
                        # The node is negligible even under the largest prediction so far, so the integral is skipped.
                        log_prediction = max_log_prediction
                    else:
                        log_prediction = compute_log_prediction(transition, t, source_count, x, log_tolerance, buffers)
                    previous_x = x
                    max_log_prediction = max(max_log_prediction, log_prediction)
                if math.isnan(log_prediction):
                    return 0, 0.0, 0.0, 0.0, 0.0
                log_joint = max(log_prediction + log_likelihood, LOG_ZERO)
            panels[node_indices[0, k], node_indices[1, k]] = log_joint
            if log_joint > max_log_joint:
                max_log_joint, mode, mode_log_likelihood = log_joint, x, log_likelihood
        log_scale, total_mass, tolerance = curves.integrate_panels(panels, count, log_scale)
        previous_count = count
        count, leftmost, rightmost = _refine_panels(
            panels, count, leftmost, rightmost, log_scale, total_mass, tolerance, len(buffers.source)
        )
        if count < 0 or max_log_joint <= LOG_ZERO:
            break
        if count == previous_count:
            return count, log_scale + math.log(total_mass), mode, max_log_joint, mode_log_likelihood
    return 0, 0.0, 0.0, 0.0, 0.0


@jit
def _refine_panels(
    panels: Array,
    count: int,
    leftmost: int,
    rightmost: int,
    log_scale: float,
    total_mass: float,
    tolerance: float,
    state_capacity: int,
) -> tuple[int, int, int]:
    """Add a panel at each end that still has mass, and bisect the inaccurate panels.

    Return the new count, which is -1 if `panels` is full, and the indices of the leftmost and rightmost panels.
    """
    previous_count = count
    for side in range(2):
        end = rightmost if side else leftmost
        left, width, end_value = panels[end, LEFT], panels[end, WIDTH], panels[end, VALUES + 4 * side]
        decrease = panels[end, VALUES + 1 + 2 * side] - end_value
        min_fraction = _MIN_TAIL_MASS if 0 < decrease < 1 else math.exp(-_CUTOFF_NATS)
        if width * math.exp(end_value - log_scale) > min_fraction * total_mass and count < len(panels):
            start = left + width if side else left - 3 * width
            curves.init_panel(panels, count, start, start + 3 * width, 0)
            if side:
                rightmost = count
            else:
                leftmost = count
            count += 1
    for index in range(previous_count):
        depth = -math.log(panels[index, MASS] / total_mass + 1e-300)
        # Later observations can move mass into the tails, so their shape is resolved too, with a looser tolerance.
        is_nonsmooth = (
            depth < 0.7 * _CUTOFF_NATS
            and 0.2 + depth / 40 < abs(curves.compute_fourth_difference(panels, index)) < -LOG_ZERO / 10
        )
        is_inaccurate = panels[index, ERROR] > tolerance or (is_nonsmooth and count < state_capacity)
        if is_inaccurate and curves.can_split(panels, index):
            if count == len(panels):
                return -1, leftmost, rightmost
            curves.split_panel(panels, index, count)
            if rightmost == index:
                rightmost = count
            count += 1
    return count, leftmost, rightmost


@jit
def _estimate_predictive_quantiles(source_count: int, buffers: Workspace) -> Array:
    """Return approximate quantiles of the prediction at `_INITIAL_LEVELS`, followed by three NaN for further edges.

    Each source panel and alternative contributes two weighted points, two scales to either side of its location.
    """
    alternative_count = len(buffers.log_densities)
    positions, weights = np.empty(2 * source_count * alternative_count), np.empty(2 * source_count * alternative_count)
    for i in range(len(positions)):
        panel, offset = i // 2 % source_count, 3 * (i // 2 // source_count)
        sign, node = 2 * (i % 2) - 1, 5 * panel + 1 + 2 * (i % 2)
        positions[i] = buffers.summaries[offset + LOCATION, node] + 2 * sign * buffers.summaries[offset + SCALE, node]
        weight = buffers.source[panel, MASS] * buffers.summaries[offset + PROBABILITY, node] / 2
        weights[i] = weight if weight > 0 and math.isfinite(positions[i]) else 0.0
    edges = np.full(len(_INITIAL_LEVELS) + 3, math.nan)
    for i in range(len(positions)):
        cdf = 0.0
        for j in range(len(positions)):
            cdf += weights[j] if positions[j] <= positions[i] else 0.0
        for k in range(len(_INITIAL_LEVELS)):
            if weights[i] > 0 and cdf >= _INITIAL_LEVELS[k] and not positions[i] >= edges[k]:
                edges[k] = positions[i]
    return edges


@jit
def _find_likelihood_peak(
    observation: Any, t: int, centre: float, span: float, buffers: Workspace, joint_buffers: Workspace
) -> tuple[float, float]:
    """Return the likelihood's mode by iterated grid search, and the sd from its curvature; infinite without a mode."""
    x, log_likelihoods = joint_buffers.nodes[0], joint_buffers.log_densities[0]
    for k in range(_PROBE_COUNT):
        x[k] = centre + span / 8 * math.sinh(1.5 * (k - _PROBE_COUNT // 2))
    for _ in range(12):
        apply_model(observation, t, buffers.parameters, joint_buffers.nodes, _PROBE_COUNT, joint_buffers.log_densities)
        best = _PROBE_COUNT // 2
        for k in range(_PROBE_COUNT):
            best = k if log_likelihoods[k] > log_likelihoods[best] or math.isnan(log_likelihoods[best]) else best
        if best in (0, _PROBE_COUNT - 1):
            break
        low, high = x[best - 1], x[best + 1]
        curvature = 2 * log_likelihoods[best] - log_likelihoods[best - 1] - log_likelihoods[best + 1]
        if curvature < 1:
            return x[best], (high - low) / 2 / math.sqrt(curvature) if curvature > 1e-3 else math.inf
        for k in range(_PROBE_COUNT):
            x[k] = low + (high - low) * k / (_PROBE_COUNT - 1)
    return centre, math.inf


@jit
def _init_panels_from_edges(edges: Array, panels: Array) -> tuple[int, int, int]:
    """Create panels between the finite, unsorted `edges`. Return their count and the leftmost and rightmost indices."""
    count, left = 0, -math.inf
    while True:
        right = math.inf
        for edge in edges:
            right = edge if left < edge < right else right
        if right == math.inf:
            return count, 0, count - 1
        if left > -math.inf:
            curves.init_panel(panels, count, left, right, 0)
            count += 1
        left = right


@jit
def _store_panels(panels: Array, count: int, log_mass: float, state: Array) -> bool:
    """Store the panels of largest mass, normalised and sorted. Return False if the significant ones do not fit."""
    total_mass = 0.0
    for index in range(count):
        total_mass += panels[index, MASS]
    min_mass, retained_count = math.exp(-_CUTOFF_NATS) * total_mass / 8, count + len(state)
    while retained_count > len(state):
        min_mass, retained_count = 8 * min_mass, 0
        for index in range(count):
            retained_count += panels[index, MASS] > min_mass
    state.fill(0.0)
    for index in range(count):
        if panels[index, MASS] > min_mass:
            rank = 0
            for other in range(count):
                precedes = panels[other, LEFT] < panels[index, LEFT] or (
                    panels[other, LEFT] == panels[index, LEFT] and other < index
                )
                rank += panels[other, MASS] > min_mass and precedes
            state[rank, LEFT], state[rank, WIDTH] = panels[index, LEFT], panels[index, WIDTH]
            for k in range(VALUES, VALUES + 5):
                state[rank, k] = max(panels[index, k] - log_mass, LOG_ZERO)
    return bool(retained_count > 0 and min_mass < 1e-5 * total_mass)
