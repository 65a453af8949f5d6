"""Marginal distributions of a log density on a Cartesian grid, by spline quadrature."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import Array, splines, trapezoid_weights

# With this subdivision the trapezoid rule gives quantiles within 0.001 sd when nodes are 2 sd apart.
_STEPS_PER_CELL = 48


class Marginal(NamedTuple):
    """A univariate distribution, tabulated at closely spaced `nodes`."""

    nodes: Array
    density: Array
    cdf: Array

    @classmethod
    def from_log_density(cls, nodes: Array, log_density: Array) -> Marginal:
        """Tabulate the spline through an unnormalised `log_density` at `nodes`."""
        fine_nodes = subdivide(nodes, _STEPS_PER_CELL)
        fine_log_density = splines.interpolate_log(log_density, 0, nodes, fine_nodes)
        density = np.exp(fine_log_density - fine_log_density.max())
        cdf = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) * np.diff(fine_nodes) / 2)])
        return cls(fine_nodes, density / cdf[-1], cdf / cdf[-1])

    def quantile(self, levels: Array) -> Array:
        return np.asarray(np.interp(levels, self.cdf, self.nodes))

    def moments(self, values: Array) -> tuple[float, float]:
        """Return the mean and standard deviation of a function that has `values` at the nodes."""
        weights = self.density * trapezoid_weights(self.nodes)
        mean = float(weights @ values)
        return mean, math.sqrt(weights @ (values - mean) ** 2)


def subdivide(nodes: Array, steps_per_cell: int) -> Array:
    """Return `nodes` with each cell divided into `steps_per_cell` equal intervals."""
    return np.append(
        (nodes[:-1, None] + np.diff(nodes)[:, None] * (np.arange(steps_per_cell) / steps_per_cell)).ravel(), nodes[-1]
    )


def compute_quadrature_weights(nodes: Array) -> Array:
    """Return positive trapezoid weights, corrected for the leading error term where the spacing changes.

    The weights are in units of the smallest spacing.
    """
    spacings = np.diff(nodes) / np.diff(nodes).min()
    trapezoid: Array = trapezoid_weights(nodes) / np.diff(nodes).min()
    correction = (
        np.convolve(np.diff(spacings, prepend=spacings[0], append=spacings[-1]), [-1, 0, 1], mode="full")[1:-1] / 12
    )
    return trapezoid + np.clip(correction, -trapezoid / 3, trapezoid / 3)


def integrate_out(log_density: Array, axes: Sequence[Array], retained_axis: int | None = None) -> Array:
    """Return the logarithm of the integral of the density over every axis except `retained_axis`."""
    for axis in reversed(range(len(axes))):
        if axis != retained_axis:
            log_density = splines.integrate_log(log_density, axis, axes[axis])
    return log_density


def compute_linear_marginal(log_density: Array, axes: Sequence[Array], loadings: Array, constant: float) -> Marginal:
    """Return the distribution of `constant + loadings @ u`, where `u` are the grid coordinates.

    The grid is sheared so that the linear combination replaces the axis that contributes most to it: each line along
    that axis is interpolated where the combination takes the same target values. The other axes are then integrated
    out.
    """
    if np.count_nonzero(loadings) == 1:
        lead_axis = int(np.flatnonzero(loadings)[0])
        targets, sheared = axes[lead_axis], log_density
    else:
        marginals = [
            Marginal.from_log_density(nodes, integrate_out(log_density, axes, k)) for k, nodes in enumerate(axes)
        ]
        means, sds = np.array([marginal.moments(marginal.nodes) for marginal in marginals]).T
        lead_axis = int(np.abs(loadings * sds).argmax())
        ratios = loadings / loadings[lead_axis]
        stretch = np.abs(ratios) @ sds / sds[lead_axis]
        targets = ratios @ means + stretch * (subdivide(axes[lead_axis], len(axes)) - means[lead_axis])
        shifts_by_axis = [np.zeros(1) if k == lead_axis else -ratios[k] * nodes for k, nodes in enumerate(axes)]
        shifts = sum(np.ix_(*shifts_by_axis), np.zeros(()))
        sheared = splines.interpolate_log(log_density, lead_axis, axes[lead_axis], targets, shifts)
        positions = shifts + targets.reshape([-1 if k == lead_axis else 1 for k in range(len(axes))])
        sheared = np.where((positions >= axes[lead_axis][0]) & (positions <= axes[lead_axis][-1]), sheared, -math.inf)
    increasing_order = slice(None, None, 1 if loadings[lead_axis] > 0 else -1)
    return Marginal.from_log_density(
        (constant + loadings[lead_axis] * targets)[increasing_order],
        integrate_out(sheared, axes, lead_axis)[increasing_order],
    )
