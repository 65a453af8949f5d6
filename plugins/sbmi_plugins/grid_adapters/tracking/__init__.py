"""The default grid adapter, which adapts the grid to the support and curvature of the posterior.

`axis` selects the nodes of each axis, and `frame` decides whether to rotate the grid. Far nodes are sparse nodes
outside the posterior mass, which detect a distant mode.
"""

import math

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, splines

from .axis import AxisSettings, plan_axis
from .frame import propose_reframed_grid

# Keyed by the number of parameters. Cubic interpolation of the log density stays accurate on coarse grids, which makes
# five parameters feasible.
_DEFAULT_SETTINGS = {
    1: AxisSettings(spacing=0.7, tolerance=0.002, reach=16.0, node_quota=80.0, far_spacing=1.1, dimensions=1.0),
    2: AxisSettings(spacing=1.0, tolerance=0.003, reach=14.0, node_quota=48.0, far_spacing=1.5, dimensions=2.0),
    3: AxisSettings(spacing=1.5, tolerance=0.006, reach=11.0, node_quota=22.0, far_spacing=4.0, dimensions=3.0),
    4: AxisSettings(spacing=1.8, tolerance=0.02, reach=10.0, node_quota=12.0, far_spacing=math.inf, dimensions=4.0),
    5: AxisSettings(spacing=2.0, tolerance=0.05, reach=9.0, node_quota=9.0, far_spacing=math.inf, dimensions=5.0),
}
# With a mode search, a grid needs no far nodes, and its tails need not resolve a minor mode.
_MODE_SEARCH_SETTINGS = _DEFAULT_SETTINGS[4]._replace(reach=8.0, node_quota=11.0, depth_exponent=1.0, hysteresis=3.0)
_DEFAULT_MAX_POINTS = {1: 2_000, 2: 40_000, 3: 200_000, 4: 500_000, 5: 1_000_000}
_EXPENSIVE_FILTER_DIVISOR = 4
# Under prior-data conflict, the global mode can lie beyond a region of very low density, far outside the prior's range.
# Far nodes extend this far from the peak: in log units on a logarithmic axis, and otherwise in posterior widths.
_FAR_NODE_EXTENT = 12.0
# A check costs more than filtering dozens of rows. Twice the observations narrow a posterior by only 30%.
_MAX_EARLY_INTERVAL = 4


@attrs.frozen
class Tracking(sbmi.GridAdapter):
    """Extends, refines and coarsens each axis, and rotates the grid along a narrow ridge if replay is possible.

    Options that are None get defaults that depend on the number of parameters.
    """

    spacing: float | None = fields.number(None, above=0)
    """The maximum node spacing near the peak, in conditional standard deviations."""
    reach: float | None = fields.number(None, above=0)
    """The grid covers the region whose log density is within this many nats of the peak."""
    max_points: int | None = fields.number(None, at_least=3, whole=True)
    """The maximum number of grid points."""
    longest_wait: int = fields.number(256, at_least=1, whole=True)
    """The maximum number of observations between checks.

    Checks follow observations 1, 2 and every fourth, and later occur each time the series grows by a sixteenth.
    """

    settles = True

    def next_check(self, observations: int) -> int:
        early_interval = min(max(observations, 1), _MAX_EARLY_INTERVAL)
        return observations + min(max(observations // 16, early_interval), self.longest_wait)

    def propose(self, check: sbmi.GridCheck) -> sbmi.Proposal:
        grid = check.grid
        # An expensive filter gets the coarser settings of one more parameter.
        defaults = _DEFAULT_SETTINGS[min(len(grid.axes) + check.costly, 5)]
        max_points = _DEFAULT_MAX_POINTS[min(len(grid.axes), 5)] // (_EXPENSIVE_FILTER_DIVISOR if check.costly else 1)
        if check.searched and defaults.far_spacing < math.inf:
            defaults = _MODE_SEARCH_SETTINGS._replace(dimensions=defaults.dimensions)
        max_points = min(self.max_points or max_points, check.most_points)
        node_quota = min(defaults.node_quota, float(int(max_points ** (1 / len(grid.axes)))))
        settings = defaults._replace(
            spacing=self.spacing or defaults.spacing, reach=self.reach or defaults.reach, node_quota=node_quota
        )
        profiles = [splines.profile(check.log_posterior, axis, nodes) for axis, nodes in enumerate(grid.axes)]
        for attempt in range(8):
            axes = [
                plan_axis(nodes, profile, *limits, _resolve_axis_settings(settings, check, axis, profile[0]))
                for axis, (nodes, profile, limits) in enumerate(zip(grid.axes, profiles, check.limits, strict=True))
            ]
            point_count = math.prod(map(len, axes))
            # A grid without far nodes always exceeds its node quota, so it is reframed only when it grows.
            may_reframe = point_count > grid.size or not check.searched
            if attempt == 0 and may_reframe and point_count > min(1.5 * node_quota ** len(axes), max_points):
                reframed = propose_reframed_grid(check, profiles, settings)
                if reframed is not None and reframed.size <= min(check.exact_points, max_points):
                    return sbmi.Proposal(reframed)
            if point_count <= max_points:
                is_unchanged = all(new.tobytes() == old.tobytes() for new, old in zip(axes, grid.axes, strict=True))
                return sbmi.Proposal(grid if is_unchanged else grid.with_axes(axes), over_budget=attempt > 1)
            # Over `max_points`, the first retry drops optional nodes. Later ones also coarsen and shorten the axes.
            if attempt:
                settings = settings._replace(spacing=1.25 * settings.spacing, reach=0.9 * settings.reach)
            settings = settings._replace(node_quota=0.0, far_spacing=math.inf, tolerance=4 * settings.tolerance)
        return sbmi.Proposal(grid, over_budget=True)


def _resolve_axis_settings(
    settings: AxisSettings, check: sbmi.GridCheck, axis: int, log_profile: Array
) -> AxisSettings:
    """Set the fields that depend on the axis. `log_profile` is the maximum log posterior at each of its nodes."""
    if math.isinf(settings.far_spacing):
        return settings
    is_logarithmic = bool(check.logarithmic) and check.logarithmic[axis]
    central_nodes = check.grid.axes[axis][log_profile > -2]
    extent = _FAR_NODE_EXTENT if is_logarithmic else float(_FAR_NODE_EXTENT * (central_nodes[-1] - central_nodes[0]))
    return settings._replace(
        # A far node with extrapolated values cannot detect a mode.
        min_extent=extent if check.exact_points >= check.grid.size else 0.0,
        # However flat the current posterior is, a likelihood's features on a log scale are about one unit wide.
        max_merged_width=settings.spacing if is_logarithmic else math.inf,
    )
