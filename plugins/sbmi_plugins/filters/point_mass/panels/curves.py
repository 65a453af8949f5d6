"""A piecewise quartic log density for adaptive quadrature by Boole's rule.

The density is a list of panels. A panel is an interval with five uniformly spaced nodes, and is bisected where its
error estimate is too large. An array of panels has a row for each, with these columns:

- `LEFT` and `WIDTH`, the interval;
- five from `VALUES` on, the log densities at the nodes;
- `MASS` and `ERROR`, the integral and its error estimate, in units of exp(log_scale);
- `PARENT`, the index of the panel of the previous density that contains it, if it belongs to a prediction integral.

A log density or a mass of NaN is yet to be computed. The filter's state stores the first `STORED_COLUMN_COUNT` columns,
with a width of zero for an unused panel.
"""

import math

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import fast_exp, jit

LEFT, WIDTH, VALUES = 0, 1, 2
MASS, ERROR, PARENT = 7, 8, 9
STORED_COLUMN_COUNT = 7
COLUMN_COUNT = 10
LOG_ZERO = -1e30
"""A finite substitute for the logarithm of zero."""
BOOLE_WEIGHTS = np.array([7, 32, 12, 32, 7]) / 90
TOLERANCE = 4e-4
"""On the difference between two Simpson's rules, relative to the total mass. Boole's rule is far more accurate."""
# The number of subintervals of a panel on which `compute_quantile` treats the log density as linear.
_SLICE_COUNT = 8


@jit
def init_panel(panels: Array, index: int, left: float, right: float, parent: float) -> None:
    for column in range(COLUMN_COUNT):
        panels[index, column] = math.nan
    panels[index, LEFT], panels[index, WIDTH], panels[index, PARENT] = left, right - left, parent


@jit
def split_panel(panels: Array, index: int, new_index: int) -> None:
    """Bisect a panel, reusing its five values. The left half stays at `index`, and the right goes to `new_index`."""
    left, half_width = panels[index, LEFT], panels[index, WIDTH] / 2
    init_panel(panels, new_index, left + half_width, left + 2 * half_width, panels[index, PARENT])
    for k in range(3):
        panels[new_index, VALUES + 2 * k] = panels[index, VALUES + 2 + k]
    panels[index, VALUES + 4], panels[index, VALUES + 2] = panels[index, VALUES + 2], panels[index, VALUES + 1]
    panels[index, VALUES + 1] = panels[index, VALUES + 3] = panels[index, MASS] = math.nan
    panels[index, WIDTH] = half_width


@jit
def can_split(panels: Array, index: int) -> bool:
    """Return whether the panel is wide enough for the floating-point resolution at its position."""
    return bool(panels[index, WIDTH] > 1e-13 * abs(panels[index, LEFT]) + 1e-200)


@jit
def list_pending_nodes(panels: Array, count: int, nodes: Array, node_indices: Array) -> int:
    """List the nodes without a value, and return their count.

    `nodes[0]` gets their positions, and the two rows of `node_indices` their row and column in `panels`.
    """
    size = 0
    for index in range(count):
        if math.isnan(panels[index, MASS]):
            for k in range(5):
                if math.isnan(panels[index, VALUES + k]):
                    nodes[0, size] = panels[index, LEFT] + 0.25 * k * panels[index, WIDTH]
                    node_indices[0, size], node_indices[1, size] = index, VALUES + k
                    size += 1
    return size


@jit
def _find_max_value(panels: Array, index: int) -> tuple[float, int]:
    """Return the panel's maximum log density and the index of its node."""
    max_node = 0
    for k in range(1, 5):
        max_node = k if panels[index, VALUES + k] > panels[index, VALUES + max_node] else max_node
    return panels[index, VALUES + max_node], max_node


@jit
def integrate_panels(panels: Array, count: int, log_scale: float) -> tuple[float, float, float]:
    """Compute the mass and the error of each new panel, in units of exp(`log_scale`).

    Return the log scale, the total mass and the error tolerance per panel. If a new value is far above `log_scale`,
    the scale is raised to it and all panels are integrated again.
    """
    max_value = log_scale
    for index in range(count):
        if math.isnan(panels[index, MASS]):
            max_value = max(max_value, _find_max_value(panels, index)[0])
    is_rescaled = max_value > log_scale + 30
    log_scale, total_mass, mass_lower_bound = max_value if is_rescaled else log_scale, 0.0, 0.0
    for index in range(count):
        if is_rescaled or math.isnan(panels[index, MASS]):
            _integrate_panel(panels, index, log_scale)
        total_mass += panels[index, MASS]
        mass_lower_bound += max(panels[index, MASS] - panels[index, ERROR], 0.0)
    return log_scale, total_mass, TOLERANCE * max(mass_lower_bound, 1e-6 * total_mass)


@jit
def _integrate_panel(panels: Array, index: int, log_scale: float) -> None:
    max_value, max_node = _find_max_value(panels, index)
    column, width = VALUES + min(max(max_node, 1), 3), panels[index, WIDTH]
    curvature = 2 * panels[index, column] - panels[index, column - 1] - panels[index, column + 1]
    curvature = curvature if 0 < curvature < -LOG_ZERO / 10 else 0.0
    if max_value + curvature < log_scale - 100:
        panels[index, MASS] = panels[index, ERROR] = 0.0
        return
    outer_sum = fast_exp(panels[index, VALUES] - log_scale) + fast_exp(panels[index, VALUES + 4] - log_scale)
    inner_sum = fast_exp(panels[index, VALUES + 1] - log_scale) + fast_exp(panels[index, VALUES + 3] - log_scale)
    centre = fast_exp(panels[index, VALUES + 2] - log_scale)
    panels[index, MASS] = width * (7 * outer_sum + 32 * inner_sum + 12 * centre) / 90
    # With high curvature the two Simpson's rules may agree by chance, and a far higher mode may lie between two nodes.
    mode_error = fast_exp(min(max_value + curvature - log_scale, 100.0)) * (
        1.0 if curvature > 2 else 0.005 * curvature**3
    )
    panels[index, ERROR] = width * max(abs(outer_sum - 4 * inner_sum + 6 * centre) / 12, mode_error)


@jit
def compute_fourth_difference(panels: Array, index: int) -> float:
    """Return the fourth difference of the panel's log densities, which is zero for a Gaussian."""
    outer_sum, inner_sum = (
        panels[index, VALUES] + panels[index, VALUES + 4],
        panels[index, VALUES + 1] + panels[index, VALUES + 3],
    )
    return float(outer_sum - 4 * inner_sum + 6 * panels[index, VALUES + 2])


@jit
def interpolate_panel(panels: Array, index: int, x: float) -> float:
    """Return the log density at `x`: by the quartic through the five values, or linearly if that would oscillate."""
    # `s` is the distance from the middle node, in node spacings.
    s, fourth_difference = (
        4 * (x - panels[index, LEFT]) / panels[index, WIDTH] - 2,
        compute_fourth_difference(panels, index),
    )
    if not abs(fourth_difference) < 5:
        cell = min(max(int(s + 2), 0), 3)
        fraction = min(max(s + 2 - cell, 0.0), 1.0)
        return float((1 - fraction) * panels[index, VALUES + cell] + fraction * panels[index, VALUES + cell + 1])
    left, centre, right = panels[index, VALUES + 1], panels[index, VALUES + 2], panels[index, VALUES + 3]
    third_difference = panels[index, VALUES + 4] - panels[index, VALUES] - 2 * (right - left)
    higher_terms = (s * s - 1) * (third_difference / 12 + s * fourth_difference / 24)
    return float(centre + s * ((right - left) / 2 + s * (right + left - 2 * centre) / 2 + higher_terms))


@jit
def compute_quantile(panels: Array, count: int, level: float) -> float:
    """Invert the cumulative mass of integrated `panels`, taken in array order.

    If they are not sorted by position the result is no quantile, but for a uniform `level` it is still a valid draw.
    """
    total_mass = 0.0
    for index in range(count):
        total_mass += panels[index, MASS]
    remaining, index = level * total_mass, 0
    while index < count - 1 and remaining >= panels[index, MASS]:
        remaining, index = remaining - panels[index, MASS], index + 1
    left, slice_width, max_value = (
        panels[index, LEFT],
        panels[index, WIDTH] / _SLICE_COUNT,
        _find_max_value(panels, index)[0],
    )
    slice_masses = np.empty(_SLICE_COUNT)
    for k in range(_SLICE_COUNT):
        slice_masses[k] = (
            fast_exp(interpolate_panel(panels, index, left + (k + 0.5) * slice_width) - max_value) + 1e-300
        )
    remaining, k = min(remaining / panels[index, MASS], 1.0) * slice_masses.sum(), 0
    while k < _SLICE_COUNT - 1 and remaining >= slice_masses[k]:
        remaining, k = remaining - slice_masses[k], k + 1
    # Within the slice the density is exponential, with this log slope per slice.
    slope = interpolate_panel(panels, index, left + (k + 1) * slice_width) - interpolate_panel(
        panels, index, left + k * slice_width
    )
    slope, fraction = min(max(slope, -30.0), 30.0), min(remaining / slice_masses[k], 1.0)
    return float(
        left + slice_width * (k + (math.log1p(fraction * math.expm1(slope)) / slope if abs(slope) > 1e-9 else fraction))
    )


@jit
def load_panels(state: Array, panels: Array) -> int:
    """Copy the used panels of one point's `state`, integrate them and normalise their masses. Return their count."""
    count = 0
    while count < len(state) and state[count, WIDTH] > 0:
        for column in range(STORED_COLUMN_COUNT):
            panels[count, column] = state[count, column]
        panels[count, MASS] = math.nan
        count += 1
    total_mass = integrate_panels(panels, count, -math.inf)[1]
    for index in range(count):
        panels[index, MASS] /= total_mass
    return count


@jit
def compute_quantiles(states: Array, levels: Array) -> Array:
    """Return the quantiles of `states`, (points, panels, stored columns), at `levels`, (points, levels).

    The result has the shape of `levels`, with NaN for a failed point.
    """
    panels, values = np.empty((states.shape[1], COLUMN_COUNT)), np.full(levels.shape, math.nan)
    for point in range(len(states)):
        count = load_panels(states[point], panels)
        for k in range(levels.shape[1] if count else 0):
            values[point, k] = compute_quantile(panels, count, levels[point, k])
    return values
