"""The predictive density at one value of the state: the Chapman-Kolmogorov integral, by adaptive quadrature.

The integrand is the previous filtering density, called the source, times the transition density. Each alternative
(mixture component) of the transition is integrated separately. `transition` and `summary` are the first two compiled
functions of `densities`, and `t` is the index of the data row. `curves` describes an array of panels.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import fast_log, jit

from ..densities import LOCATION, MIN_NOISE_SD, NEXT_STATE, PREVIOUS_STATE, SCALE
from ..prediction import PADDING, apply_model
from . import curves
from .curves import COLUMN_COUNT, ERROR, LEFT, LOG_ZERO, MASS, PARENT, WIDTH

_MAX_REFINEMENTS = 80


class Workspace(NamedTuple):
    """Preallocated buffers. All but the two arrays of panels have a column for each node."""

    source: Array
    """The panels of the previous filtering density."""
    summaries: Array
    """Each alternative's probability, location and scale. Node k of the source's panel i is in column 5 * i + k."""
    panels: Array
    """The panels of the function that is being integrated."""
    nodes: Array
    """The three input rows of the compiled functions."""
    node_indices: Any
    """The row and the column in `panels` of each of `nodes`."""
    log_densities: Array
    """The output of a compiled density, with a row for each alternative."""
    parameters: Array
    """The current point's parameters of the compiled functions, repeated in each column."""


def allocate_workspace(capacity: int, alternative_count: int, parameter_count: int) -> Workspace:
    """Allocate the buffers for a state of at most `capacity` panels."""
    max_panels = 2 * capacity + 200
    max_nodes = 5 * max_panels + PADDING
    return Workspace(
        np.zeros((capacity, COLUMN_COUNT)),
        np.zeros((3 * alternative_count, max_nodes)),
        np.zeros((max_panels, COLUMN_COUNT)),
        np.zeros((3, max_nodes)),
        np.zeros((2, max_nodes), np.int64),
        np.zeros((alternative_count, max_nodes)),
        np.zeros((parameter_count, max_nodes)),
    )


@jit
def load_source(summary: Any, t: int, state: Array, buffers: Workspace) -> int:
    """Fill `buffers.source` and `buffers.summaries` from one point's `state`. Return the count of panels."""
    count = curves.load_panels(state, buffers.source)
    if count:
        # Noise of a thousandth of the density's width adds a millionth to its variance. That width is estimated as
        # the reciprocal of the maximum density.
        density_width = math.inf
        for index in range(count):
            density_width = min(density_width, buffers.source[index, WIDTH] / (buffers.source[index, MASS] + 1e-300))
            for k in range(5):
                buffers.nodes[PREVIOUS_STATE, 5 * index + k] = (
                    buffers.source[index, LEFT] + 0.25 * k * buffers.source[index, WIDTH]
                )
        buffers.nodes[MIN_NOISE_SD].fill(4e-4 * density_width)
        apply_model(summary, t, buffers.parameters, buffers.nodes, 5 * count, buffers.summaries)
    return count


@jit
def _integrate_alternative(
    transition: Any, t: int, source_count: int, alternative: int, x: float, log_tolerance: float, buffers: Workspace
) -> tuple[float, int]:
    """Return the log of one alternative's contribution to the density at `x`, and the count of the integrand's panels.

    The integrand is left in `buffers.panels`, and the result is NaN if it does not fit. `log_tolerance` is the log of
    an absolute error that is negligible.
    """
    source, panels, nodes = buffers.source, buffers.panels, buffers.nodes
    node_indices, log_densities = buffers.node_indices, buffers.log_densities
    count = _init_integrand_panels(source, source_count, buffers.summaries, alternative, x, panels)
    log_scale, total_mass = -math.inf, 0.0
    for _ in range(_MAX_REFINEMENTS):
        node_count = curves.list_pending_nodes(panels, count, nodes, node_indices)
        for k in range(node_count):
            nodes[NEXT_STATE, k] = x
        apply_model(transition, t, buffers.parameters, nodes, node_count, log_densities)
        for k in range(node_count):
            value = log_densities[alternative, k] + curves.interpolate_panel(
                source, int(panels[node_indices[0, k], PARENT]), nodes[PREVIOUS_STATE, k]
            )
            panels[node_indices[0, k], node_indices[1, k]] = value if LOG_ZERO < value < math.inf else LOG_ZERO
        log_scale, total_mass, tolerance = curves.integrate_panels(panels, count, log_scale)
        if log_scale <= LOG_ZERO:
            return -math.inf, count
        tolerance = max(tolerance, math.exp(min(log_tolerance - log_scale, 600.0)))
        previous_count = count
        for index in range(previous_count):
            if panels[index, ERROR] > tolerance and curves.can_split(panels, index):
                if count == len(panels):
                    return math.nan, count
                curves.split_panel(panels, index, count)
                count += 1
        if count == previous_count:
            break
    return log_scale + fast_log(total_mass), count


@jit
def _init_integrand_panels(
    source: Array, source_count: int, summaries: Array, alternative: int, x: float, panels: Array
) -> int:
    """Create a panel for each of the source's, and return their count.

    A panel is split where a narrow transition leads to `x`, since that mode could otherwise fall between the nodes.
    """
    count = 0
    for index in range(source_count):
        left, width = source[index, LEFT], source[index, WIDTH]
        boundary = left
        for node in range(5 * index, 5 * index + 4):
            location, next_location = (
                summaries[3 * alternative + LOCATION, node],
                summaries[3 * alternative + LOCATION, node + 1],
            )
            if (
                min(location, next_location) <= x <= max(location, next_location)
                and abs(next_location - location) > summaries[3 * alternative + SCALE, node]
            ):
                boundary = left + 0.25 * width * (node - 5 * index + (x - location) / (next_location - location))
        if left < boundary < left + width:
            curves.init_panel(panels, count, left, boundary, index)
            count += 1
        else:
            boundary = left
        curves.init_panel(panels, count, boundary, left + width, index)
        count += 1
    return count


@jit
def compute_log_prediction(
    transition: Any, t: int, source_count: int, x: float, log_tolerance: float, buffers: Workspace
) -> float:
    """Return the log predictive density at `x`, or NaN on failure. `load_source` must have filled `buffers`."""
    log_total = -math.inf
    for alternative in range(len(buffers.log_densities)):
        log_total = np.logaddexp(
            log_total, _integrate_alternative(transition, t, source_count, alternative, x, log_tolerance, buffers)[0]
        )
    return log_total


@jit
def compute_tail_fraction(
    transition: Any, t: int, source_count: int, x: float, mass_threshold: float, buffers: Workspace
) -> float:
    """Return the fraction of the prediction at `x` that comes from source panels with a mass below `mass_threshold`."""
    log_total, fraction = compute_log_prediction(transition, t, source_count, x, -math.inf, buffers), 0.0
    for alternative in range(len(buffers.log_densities)):
        log_contribution, count = _integrate_alternative(
            transition, t, source_count, alternative, x, -math.inf, buffers
        )
        total_mass = tail_mass = 0.0
        for index in range(count):
            total_mass += buffers.panels[index, MASS]
            tail_mass += buffers.panels[index, MASS] * (
                buffers.source[int(buffers.panels[index, PARENT]), MASS] < mass_threshold
            )
        fraction += math.exp(log_contribution - log_total) * tail_mass / (total_mass + 1e-300)
    return fraction


@jit
def sample_previous_states(
    transition: Any, summary: Any, t: int, state: Array, next_states: Array, uniforms: Array, buffers: Workspace
) -> Array:
    """Draw a predecessor for each of `next_states`, (paths,), as in forward filtering, backward sampling.

    `state` is one point's filtering density before the row `t`. `uniforms` is (paths, alternatives, 2): one variate to
    select the alternative by reservoir sampling, and one to draw from its integrand.
    """
    source_count, previous_states = load_source(summary, t, state, buffers), np.full(len(next_states), math.nan)
    for path in range(len(next_states)):
        log_total = -math.inf
        for alternative in range(len(buffers.log_densities)):
            log_contribution, count = _integrate_alternative(
                transition, t, source_count, alternative, next_states[path], -math.inf, buffers
            )
            log_total = np.logaddexp(log_total, log_contribution)
            if uniforms[path, alternative, 0] < math.exp(log_contribution - log_total):
                previous_states[path] = curves.compute_quantile(buffers.panels, count, uniforms[path, alternative, 1])
    return previous_states
