"""The paper's three grid adaptation rules: external addition, external deletion and internal addition."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, trapezoid_weights
from sbmi_framework.numerics.jit import jit

Schedule = float | tuple[tuple[float, float], ...] | Callable[[int], float]
"""A constant, linearly interpolated (observation count, value) pairs, or a function of the observation count."""


def _make_schedule_field(default: float) -> Any:
    def convert_schedule(value: Any, field: Any) -> Schedule:
        if callable(value):
            return value  # type: ignore[no-any-return]
        table = np.array([(0, value)] if np.isscalar(value) else value, dtype=float)
        if (
            table.shape[1:] != (2,)
            or not ((table[:, 1] >= 0) & (table[:, 1] <= 1)).all()
            or (np.diff(table[:, 0]) <= 0).any()
        ):
            raise sbmi.InputError(
                f"{field.name} must be from 0 to 1, or (observation count, value) pairs in increasing order of count, "
                f"such as [(0, 0.35), (500, 0.2)]; got {value!r}."
            )
        return float(table[0, 1]) if len(table) == 1 else tuple(map(tuple, table.tolist()))

    return attrs.field(default=default, converter=attrs.Converter(convert_schedule, takes_field=True))


def _evaluate_schedule(schedule: Schedule, observation_count: int) -> float:
    if isinstance(schedule, tuple):
        return float(np.interp(observation_count, *np.array(schedule).T))
    return float(schedule(observation_count) if callable(schedule) else schedule)


@attrs.frozen
class Threshold(sbmi.GridAdapter):
    """Adds and removes nodes by thresholds on each axis's marginal density, relative to its peak."""

    extend: Schedule = _make_schedule_field(0.2)
    """External addition: if the density at an end node exceeds this, a node is added one step beyond it."""
    drop: Schedule = _make_schedule_field(0.001)
    """External deletion: end nodes are removed while their density is below this."""
    split: Schedule = _make_schedule_field(0.35)
    """Internal addition: if the densities at adjacent nodes differ by more than this, their midpoint is added."""
    every: int = fields.number(1, at_least=1, whole=True)
    """The number of observations between checks."""
    min_spacing: float = fields.number(1e-6, above=0)
    """The minimum node spacing that a split may create, on the unconstrained scale."""
    max_points: int = fields.number(250_000, at_least=3, whole=True)
    """No nodes are added if the grid would then have more points than this."""

    def next_check(self, observations: int) -> int:
        return observations + self.every

    def propose(self, check: sbmi.GridCheck) -> sbmi.Proposal:
        grid = check.grid
        extend, drop, split = (
            _evaluate_schedule(schedule, check.observations) for schedule in (self.extend, self.drop, self.split)
        )
        mass = np.exp(check.log_posterior + (grid.log_volumes - grid.log_volumes.max()).reshape(grid.shape))
        # `pruned_axes` applies deletion only. It is the fallback if the additions exceed the size limit.
        adapted_axes, pruned_axes = [], []
        for axis, (nodes, (lower_limit, upper_limit)) in enumerate(zip(grid.axes, check.limits, strict=True)):
            marginal = np.moveaxis(mass, axis, 0).reshape(len(nodes), -1).sum(axis=1) / trapezoid_weights(nodes)
            marginal /= marginal.max()
            new_nodes = _apply_rules(nodes, marginal, extend, drop, split, self.min_spacing)
            adapted_axes.append(new_nodes[(new_nodes >= lower_limit) & (new_nodes <= upper_limit)])
            pruned_axes.append(_apply_rules(nodes, marginal, math.inf, drop, math.inf, self.min_spacing))
        has_additions = sum(map(len, adapted_axes)) > sum(map(len, pruned_axes))
        over_budget = has_additions and math.prod(map(len, adapted_axes)) > min(self.max_points, check.most_points)
        return sbmi.Proposal(grid.with_axes(pruned_axes if over_budget else adapted_axes), over_budget)


@jit
def _apply_rules(nodes: Array, marginal: Array, extend: float, drop: float, split: float, min_spacing: float) -> Array:
    """Return the new nodes of one axis. `marginal` is the density at `nodes`, scaled to a maximum of 1."""
    first, last = 0, len(nodes) - 1
    # The peak's neighbours are retained, or a posterior narrower than a step would leave no interval to interpolate in.
    while first + 2 < last and marginal[first] < drop and marginal[first + 1] < 1:
        first += 1
    while first + 2 < last and marginal[last] < drop and marginal[last - 1] < 1:
        last -= 1
    new_nodes = np.empty(2 * len(nodes) + 1)
    new_count = 0
    if first == 0 and marginal[0] > extend:
        new_nodes[0] = 2 * nodes[0] - nodes[1]
        new_count = 1
    for i in range(first, last + 1):
        new_nodes[new_count] = nodes[i]
        new_count += 1
        if i < last and abs(marginal[i + 1] - marginal[i]) > split:
            midpoint = (nodes[i] + nodes[i + 1]) / 2
            if min(midpoint - nodes[i], nodes[i + 1] - midpoint) >= min_spacing:
                new_nodes[new_count] = midpoint
                new_count += 1
    if last == len(nodes) - 1 and marginal[last] > extend:
        new_nodes[new_count] = 2 * nodes[last] - nodes[last - 1]
        new_count += 1
    return new_nodes[:new_count]
