"""Node selection for one axis of the tracking adapter: extension, bisection of cells and greedy coarsening.

A cell is the interval between adjacent nodes. Its depth is how far, in nats, its maximum may be below the peak of the
log density. Its resolution is the reciprocal of the maximum width that it may have.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import jit
from sbmi_framework.numerics.splines import cubic_in_cell

Mask = NDArray[np.bool_]

# The ratio between successive steps when the axis is extended.
_STEP_GROWTH = 1.5
# Removing one node per pass takes quadratic time, so an axis longer than this first loses many nodes per pass.
_BULK_REMOVAL_THRESHOLD = 512
# Symmetry and uniform spacing make exact ties common. Numbers closer than this are tied regardless of rounding.
_TIE_TOLERANCE = 2.0**-24


class AxisSettings(NamedTuple):
    """The requirements on one axis. All are floats, so that the kernels compile once."""

    spacing: float
    """The maximum cell width near the peak, in conditional standard deviations."""
    tolerance: float
    """The maximum error, in nats, of cubic interpolation near the peak."""
    reach: float
    """The depth, in nats, that the axis must cover."""
    node_quota: float
    """The node count above which the least useful nodes are removed."""
    far_spacing: float
    """The maximum spacing of nodes outside the mass, relative to their distance from it; infinite to require none."""
    dimensions: float
    """The number of grid axes that the depth estimate assumes."""
    depth_exponent: float = 0.5
    """The maximum width of a cell grows as (1 + depth / 4) to this power."""
    hysteresis: float = 6.0
    """A cell is negligible if its depth exceeds `reach` by this, so that nodes are not added and removed repeatedly."""
    min_extent: float = 0.0
    """The minimum distance from the peak to each end of the axis."""
    max_merged_width: float = math.inf
    """The maximum width of a cell that coarsening creates within the mass."""


@jit
def plan_axis(nodes: Array, profile: Array, lower_limit: float, upper_limit: float, settings: AxisSettings) -> Array:
    """Return the new nodes of an axis, all between `lower_limit` and `upper_limit`.

    `profile`, of shape (3, nodes), is the `splines.profile` of a log density whose peak is 0.
    """
    # Only loops and `np.empty` are used: every other NumPy function would add to the compilation time.
    log_density = np.empty(len(nodes))
    peak_index = 0
    for i in range(len(log_density)):
        log_density[i] = np.rint(profile[0, i] / _TIE_TOLERANCE) * _TIE_TOLERANCE
        peak_index = i if log_density[i] > log_density[peak_index] else peak_index
    min_extent = settings.min_extent * (1 - _TIE_TOLERANCE)
    node_count = len(nodes)
    peak = nodes[peak_index]
    depth, resolution = _assess_cells(nodes, log_density, profile[1], profile[2], settings)
    new_nodes = np.empty(2 * node_count + 4)
    new_count = 0

    # Extend the lower end by up to two nodes.
    if log_density[0] > -settings.reach or peak - nodes[0] < min_extent:
        step = nodes[1] - nodes[0] if log_density[0] > -settings.reach else (peak - nodes[0]) / 2
        for distance in (step * (1 + _STEP_GROWTH) * _STEP_GROWTH, step * _STEP_GROWTH):
            node = max(nodes[0] - distance, lower_limit)
            if node < nodes[0] and (new_count == 0 or nodes[0] - distance > lower_limit):
                new_nodes[new_count] = node
                new_count += 1

    # Bisect the cells that are too wide, and remove nodes that exceed the quota.
    planned_count = new_count + node_count
    is_split = np.empty(node_count, np.bool_)
    is_split[node_count - 1] = False
    for cell in range(node_count - 1):
        width = nodes[cell + 1] - nodes[cell]
        is_resolvable = width > 1e-11 * max(abs(nodes[cell]), abs(nodes[cell + 1]))
        is_split[cell] = depth[cell] < settings.reach and resolution[cell] * width > 1 and is_resolvable
        planned_count += is_split[cell]
    excess_count = planned_count - int(settings.node_quota)
    is_retained = _select_retained_nodes(nodes, log_density, depth, resolution, is_split, excess_count, settings)
    for i in range(node_count):
        if is_retained[i]:
            new_nodes[new_count] = nodes[i]
            new_count += 1
        if is_split[i]:
            new_nodes[new_count] = (nodes[i] + nodes[i + 1]) / 2
            new_count += 1

    # Extend the upper end by up to two nodes.
    if log_density[-1] > -settings.reach or nodes[-1] - peak < min_extent:
        step = nodes[-1] - nodes[-2] if log_density[-1] > -settings.reach else (nodes[-1] - peak) / 2
        for distance in (step * _STEP_GROWTH, step * (1 + _STEP_GROWTH) * _STEP_GROWTH):
            node = min(nodes[-1] + distance, upper_limit)
            if node > new_nodes[new_count - 1]:
                new_nodes[new_count] = node
                new_count += 1
    return new_nodes[:new_count]


@jit
def _is_local_maximum(values: Array, i: int) -> bool:
    return bool(0 < i < len(values) - 1 and values[i] > max(values[i - 1], values[i + 1]))


@jit
def _assess_cells(
    nodes: Array, log_density: Array, curvature: Array, fourth_derivative: Array, settings: AxisSettings
) -> tuple[Array, Array]:
    """Return the depth and the resolution of each cell, both of shape (nodes - 1,)."""
    depth = np.empty(len(nodes) - 1)
    resolution = np.empty(len(nodes) - 1)
    mass = 0.0
    for cell in range(len(depth)):
        mass += (math.exp(log_density[cell]) + math.exp(log_density[cell + 1])) * (nodes[cell + 1] - nodes[cell]) / 2
    for cell in range(len(depth)):
        endpoint_max = max(log_density[cell], log_density[cell + 1])
        width = nodes[cell + 1] - nodes[cell]
        # How far the log density inside the cell may exceed `endpoint_max`.
        overshoot = 0.0
        for fraction in (0.25, 0.5, 0.75):
            interpolated = cubic_in_cell(nodes, log_density, cell, nodes[cell] + fraction * width)
            if interpolated > endpoint_max:
                overshoot = max(overshoot, interpolated - endpoint_max)
        # At a local maximum, allow for a parabola with its conditional curvature, at any offset from the nodes.
        for endpoint in (cell, cell + 1):
            if _is_local_maximum(log_density, endpoint):
                overshoot = max(overshoot, curvature[endpoint] * width * width / 16)
        # A diverging filter's likelihood is irregular at every scale, so ignore peaks much narrower than the main one.
        overshoot = min(overshoot, (10 * width / min(mass / 2.5, settings.max_merged_width / 5)) ** 2.0 / 8)
        # A peak between these nodes is likely to lie between the nodes of the other axes too.
        depth[cell] = max(-endpoint_max - 2 * settings.dimensions * overshoot, 0)
        # A Gaussian's mass is 2.5 sd times its peak density. That scale applies on a plateau, which has no curvature.
        base_resolution = max(math.sqrt(max(curvature[cell], curvature[cell + 1])), 2.5 / mass)
        if math.isinf(log_density[cell] + log_density[cell + 1]):
            # The support ends inside this cell, and only a narrow cell locates the boundary.
            base_resolution = max(base_resolution, 40 * math.exp(-depth[cell]) / mass)
        base_resolution /= settings.spacing
        # The cubic's error is 3/128 of the fourth derivative times width^4. The cap prevents refinement on noise.
        cubic_resolution = (
            3 / 128 * min(fourth_derivative[cell], fourth_derivative[cell + 1]) / settings.tolerance
        ) ** 0.25
        peak_resolution = max(base_resolution, min(cubic_resolution, 3 * base_resolution))
        resolution[cell] = peak_resolution / (1 + min(depth[cell], 1e6) / 4) ** settings.depth_exponent
    return depth, resolution


@jit
def _select_retained_nodes(
    nodes: Array,
    log_density: Array,
    depth: Array,
    resolution: Array,
    is_split: Mask,
    excess_count: int,
    settings: AxisSettings,
) -> Mask:
    """Remove up to `excess_count` nodes in order of increasing cost, and return the mask of those that remain.

    A node is removable only if its cost is below `max_cost`, which is zero for a required node.
    """
    node_count = len(nodes)
    negligible_depth = settings.reach + settings.hysteresis
    is_significant = np.empty(node_count, np.bool_)
    is_retained = np.empty(node_count, np.bool_)
    retained_indices = np.empty(node_count, np.int64)
    for i in range(node_count):
        is_significant[i] = False
        is_retained[i] = True
        retained_indices[i] = i
    for cell in range(node_count - 1):
        # A minor mode retains its neighbours: later data may favour it, and without them it would be refined again.
        if (
            depth[cell] < negligible_depth
            or _is_local_maximum(log_density, cell)
            or _is_local_maximum(log_density, cell + 1)
        ):
            is_significant[cell] = is_significant[cell + 1] = True

    # The distance from each node to the nearest significant one. The spacing of far nodes becomes proportional to it.
    distance = np.empty(node_count)
    nearest_below, nearest_above = -math.inf, math.inf
    for i in range(node_count):
        nearest_below = nodes[i] if is_significant[i] else nearest_below
        distance[i] = nodes[i] - nearest_below
    for i in range(node_count - 1, -1, -1):
        nearest_above = nodes[i] if is_significant[i] else nearest_above
        distance[i] = min(distance[i], nearest_above - nodes[i])

    retained_count = node_count
    min_count = max(node_count - excess_count, 5)
    while retained_count > min_count:
        bulk_count = retained_count - max(min_count, _BULK_REMOVAL_THRESHOLD)
        min_cost, best_position = math.inf, -1
        for position in range(retained_count):
            node = retained_indices[position]
            left = retained_indices[max(position - 1, 0)]
            right = retained_indices[min(position + 1, retained_count - 1)]
            # Summarise the cells that the removal of `node` would merge.
            min_depth = math.inf
            max_resolution = 0.0
            has_split = False
            for cell in range(left, right):
                min_depth = min(min_depth, depth[cell])
                max_resolution = max(max_resolution, resolution[cell])
                has_split |= is_split[cell]
            width = nodes[right] - nodes[left]
            if position in (0, retained_count - 1):
                cost = 3.0
                max_cost = math.inf if min_depth > negligible_depth and math.isinf(settings.far_spacing) else 0.0
            elif distance[node] > 0:
                cost = width / (distance[node] + min(distance[left], distance[right]))
                max_cost = settings.far_spacing
            else:
                is_near_mode = (
                    _is_local_maximum(log_density, left)
                    or _is_local_maximum(log_density, node)
                    or _is_local_maximum(log_density, right)
                )
                is_too_wide = width > settings.max_merged_width and min_depth < settings.reach
                cost = 4 * width * max_resolution
                max_cost = 0.0 if has_split or is_near_mode or is_too_wide else 3.2
            if bulk_count > 0 and cost * (1 + _TIE_TOLERANCE) < max_cost and is_retained[left]:
                is_retained[node] = False
                bulk_count -= 1
                min_cost, best_position = -math.inf, position
            elif cost * (1 + _TIE_TOLERANCE) < min(min_cost, max_cost):
                min_cost, best_position = cost, position
        if best_position < 0:
            break
        is_retained[retained_indices[best_position]] = False
        retained_count = 0
        for i in range(node_count):
            if is_retained[i]:
                retained_indices[retained_count] = i
                retained_count += 1
    return is_retained
