"""Conformance properties of a grid adapter."""

import math
import numbers
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st

from ...contracts import GridAdapter, GridCheck, Proposal, ScatterAdapter
from ...numerics import Array
from ...posterior.grid import Grid
from .. import strategies
from ..fits import MOVING_POSTERIORS, NARROWING_POSTERIOR, FitScenario
from ..suite import Examples, Suite, call_without_mutation, require, require_close, require_stateless_calls
from .densities import (
    EXTERIOR_DENSITIES,
    FIXED_DENSITIES,
    INTERIOR_DENSITIES,
    UNTILTED_DENSITIES,
    UnimodalDensity,
    unimodal_densities,
)

_MAX_ROUNDS = 60
"""The engine's limit on consecutive proposals from an adapter that declares `settles`."""
_MAX_POINTS = 200_000

suite = Suite()
_grids = strategies.grids(min_nodes=3)
_densities = Examples(FIXED_DENSITIES, unimodal_densities(_grids))
_observation_counts = [1, 100, 100_000]


def _make_check(density: UnimodalDensity, grid: Grid | None = None, **overrides: Any) -> GridCheck:
    """Return a `GridCheck` whose log posterior is `density` on `grid`, by default `density.grid`."""
    grid = grid or density.grid
    log_density = density.evaluate(grid)
    limits = ((-math.inf, math.inf) if grid.tilted else (-250.0, 250.0),) * len(grid.axes)
    # A skewed density represents the posterior of log variances.
    logarithmic = (True,) * len(grid.axes) if density.skewed and not grid.tilted else ()
    return attrs.evolve(
        GridCheck(grid, log_density - log_density.max(), 100, limits, _MAX_POINTS, logarithmic=logarithmic), **overrides
    )


def _collect_proposals(adapter: GridAdapter, density: UnimodalDensity, max_rounds: int, **overrides: Any) -> list[Grid]:
    """Return the successive grids proposed for a fixed posterior, until one is unchanged or `max_rounds` is reached."""
    grids = [density.grid]
    while len(grids) <= max_rounds:
        proposed = adapter.propose(_make_check(density, grids[-1], **overrides)).grid
        require(proposed.size <= _MAX_POINTS, f"The grid reached {proposed.size} points; the limit is {_MAX_POINTS}.")
        if proposed.same_as(grids[-1]):
            break
        grids.append(proposed)
    return grids[1:]


def _require_valid_proposal(proposal: Any, old_grid: Grid) -> None:
    require(isinstance(proposal, Proposal), f"propose returned a {type(proposal).__name__}, not a Proposal.")
    require(isinstance(proposal.grid, Grid), f"proposal.grid is a {type(proposal.grid).__name__}, not a Grid.")
    require(len(proposal.grid.axes) == len(old_grid.axes), f"The proposal has {len(proposal.grid.axes)} axes.")
    for axis in proposal.grid.axes:
        require(
            len(axis) > 1 and np.isfinite(axis).all() and (np.diff(axis) > 0).all(),
            f"An axis needs two or more finite, increasing nodes; got {axis}.",
        )


@suite.add(observations=Examples([*range(41), 10**3, 10**9], st.integers(0, 40) | st.integers(0, 10**9)))
def schedules_checks_ahead(adapter: GridAdapter, observations: int) -> None:
    """`next_check` is deterministic, and returns None or an integer greater than `observations`."""
    next_count = adapter.next_check(observations)
    require(
        next_count is None or (isinstance(next_count, numbers.Integral) and next_count > observations),
        f"next_check returned {next_count!r}.",
    )
    require(adapter.next_check(observations) == next_count, "A second call of next_check returned a different count.")


@suite.add(density=_densities, observations=_observation_counts, costly=[False, True])
def keeps_axes_ordered(adapter: GridAdapter, density: UnimodalDensity, observations: int, costly: bool) -> None:
    """The proposed grid has the same number of axes, each finite and increasing."""
    _require_valid_proposal(
        adapter.propose(_make_check(density, observations=observations, costly=costly)), density.grid
    )


@suite.add(density=_densities)
def keeps_nodes_exactly(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """A retained node keeps its exact value. A node that moves by a rounding error loses its filter states."""
    for new_axis, old_axis in zip(adapter.propose(_make_check(density)).grid.axes, density.grid.axes, strict=True):
        for node in np.setdiff1d(new_axis, old_axis):
            nearest = old_axis[np.abs(old_axis - node).argmin()]
            require(
                abs(node - nearest) > 1e-9 * np.diff(old_axis).min(), f"The node {nearest:.17g} became {node:.17g}."
            )


@suite.add(density=_densities, observations=_observation_counts)
def keeps_the_mode(adapter: GridAdapter, density: UnimodalDensity, observations: int) -> None:
    """The point of the old grid with the highest posterior density lies within the new grid."""
    mode = density.grid.coordinates[:, density.evaluate(density.grid).argmax()]
    axes = adapter.propose(_make_check(density, observations=observations)).grid.axes
    for index, (axis, coordinate) in enumerate(zip(axes, mode, strict=True)):
        require(
            axis[0] <= coordinate <= axis[-1],
            f"Axis {index} spans {axis[0]:g} to {axis[-1]:g}; the mode is at {coordinate:g}.",
        )


@suite.add(
    density=Examples(UNTILTED_DENSITIES, unimodal_densities(strategies.grids(min_nodes=3, tilted=False))),
    margin=[0.0, 0.001, 0.7],
)
def stays_within_the_limits(adapter: GridAdapter, density: UnimodalDensity, margin: float) -> None:
    """No node lies outside `limits`, here `margin` beyond the ends of each axis, even if the posterior mode does."""
    limits = tuple((axis[0] - margin, axis[-1] + margin) for axis in density.grid.axes)
    for axis, (low, high) in zip(adapter.propose(_make_check(density, limits=limits)).grid.axes, limits, strict=True):
        require(
            low <= axis[0] and axis[-1] <= high, f"An axis spans {axis[[0, -1]]}; its limits are {low:g}, {high:g}."
        )


@suite.add(density=_densities, spare_points=[0, 1, 20])
def fits_in_memory(adapter: GridAdapter, density: UnimodalDensity, spare_points: int) -> None:
    """The proposed grid has at most `most_points` points, here `spare_points` more than the old grid."""
    max_points = density.grid.size + spare_points
    point_count = adapter.propose(_make_check(density, most_points=max_points)).grid.size
    require(point_count <= max_points, f"The proposal has {point_count} points, but most_points is {max_points}.")


def _skip_without_checks(adapter: GridAdapter | ScatterAdapter) -> str | None:
    return "it schedules no checks" if adapter.next_check(0) is None else None


def _compute_masses(density: UnimodalDensity, grid: Grid) -> Array:
    """Return the normalized probability of each point of `grid`, by the trapezoidal rule."""
    log_masses = density.evaluate(grid).ravel() + grid.log_volumes
    return np.asarray(np.exp(log_masses - np.logaddexp.reduce(log_masses)))


@suite.add(density=_densities)
def keeps_the_posterior_mass(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """The points of the old grid that lie outside the new grid have at most 5% of the posterior mass."""
    bounds = np.array([axis[[0, -1]] for axis in adapter.propose(_make_check(density)).grid.axes])
    coordinates = density.grid.coordinates
    is_outside = ((coordinates < bounds[:, :1]) | (coordinates > bounds[:, 1:])).any(axis=0)
    lost_mass = _compute_masses(density, density.grid)[is_outside].sum()
    require(lost_mass <= 0.05, f"The new axes span {bounds.tolist()}, which excludes {lost_mass:.0%} of the mass.")


def _require_moments_after_adaptation(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """Check a fixed Gaussian posterior up to 60 times, and compare its moments on the last grid with the true ones."""
    grid = [density.grid, *_collect_proposals(adapter, density, _MAX_ROUNDS)][-1]
    masses = _compute_masses(density, grid)
    for index, (old_axis, axis) in enumerate(zip(density.grid.axes, grid.axes, strict=True)):
        mean, sd = old_axis[0] + density.centre[index] * np.ptp(old_axis), density.width * np.ptp(old_axis)
        label = f"Axis {index} ends with {len(axis)} nodes from {axis[0]:g} to {axis[-1]:g}. On it, the posterior"
        actual_mean = grid.coordinates[index] @ masses
        require_close(f"{label} mean", actual_mean, mean, 0.5 * sd)
        require_close(f"{label} sd", math.sqrt((grid.coordinates[index] - actual_mean) ** 2 @ masses), sd, 0.25 * sd)


@suite.add(_skip_without_checks, density=EXTERIOR_DENSITIES)
def extends_each_edge(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """Within 60 checks the grid covers a posterior beyond any edge: its mean to 0.5 sd, and its sd to 25%."""
    _require_moments_after_adaptation(adapter, density)


@suite.add(_skip_without_checks, density=INTERIOR_DENSITIES)
def resolves_a_narrow_posterior(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """Within 60 checks the grid resolves a posterior narrower than a cell: its mean to 0.5 sd, and its sd to 25%."""
    _require_moments_after_adaptation(adapter, density)


@suite.add(density=FIXED_DENSITIES)
def reports_an_exceeded_budget(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """`over_budget` is true if `most_points` prevents the grid from growing, and false for a small grid with room."""
    unconstrained = adapter.propose(_make_check(density))
    require(
        not unconstrained.over_budget, f"over_budget is true for {unconstrained.grid.size} of {_MAX_POINTS} points."
    )
    constrained = adapter.propose(_make_check(density, most_points=density.grid.size))
    is_blocked = unconstrained.grid.size > density.grid.size and constrained.grid.same_as(density.grid)
    require(constrained.over_budget or not is_blocked, "most_points prevented a change, but over_budget is false.")


@suite.add(density=_densities, exact_points=[0, 50])
def changes_frame_only_if_affordable(adapter: GridAdapter, density: UnimodalDensity, exact_points: float) -> None:
    """A grid in another frame has at most `exact_points` points. `Grid.with_axes` keeps the frame."""
    grid = adapter.propose(_make_check(density, exact_points=exact_points)).grid
    require(
        grid.shares_frame(density.grid) or grid.size <= exact_points,
        f"The proposal has {grid.size} points in a new frame, but exact_points is {exact_points}.",
    )


@suite.add(density=_densities, finite_fraction=[0.7, 0.3, 0.0])
def copes_with_points_without_weight(adapter: GridAdapter, density: UnimodalDensity, finite_fraction: float) -> None:
    """The proposal is valid when the log posterior is minus infinity at all but the top `finite_fraction` of points."""
    log_posterior = _make_check(density).log_posterior
    log_posterior = np.where(
        log_posterior >= np.quantile(log_posterior, 1 - finite_fraction, method="lower"), log_posterior, -math.inf
    )
    _require_valid_proposal(adapter.propose(_make_check(density, log_posterior=log_posterior)), density.grid)


@suite.add(
    lambda adapter: None if adapter.settles else "it does not declare `settles`",
    density=Examples(INTERIOR_DENSITIES, unimodal_densities(strategies.grids(min_nodes=3, max_dimensions=2))),
    exact_points=[0, math.inf],
)
def reaches_a_fixed_point(adapter: GridAdapter, density: UnimodalDensity, exact_points: float) -> None:
    """For a fixed posterior, the grid stops changing within 60 rounds."""
    shapes = [grid.shape for grid in _collect_proposals(adapter, density, _MAX_ROUNDS, exact_points=exact_points)]
    require(len(shapes) < _MAX_ROUNDS, f"The grid was still changing; its last shapes were {shapes[-4:]}.")


@suite.add(
    density=Examples(
        INTERIOR_DENSITIES[:2],
        unimodal_densities(strategies.grids(min_nodes=3, max_dimensions=1), centres=(0.5, 0.3, 0.0, 1.0)),
    )
)
def does_not_grow_for_ever(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """After 60 checks of a fixed posterior, 60 more increase the number of points by at most 50%."""
    sizes = [grid.size for grid in _collect_proposals(adapter, density, 2 * _MAX_ROUNDS)]
    if len(sizes) == 2 * _MAX_ROUNDS:
        early_size, late_size = max(sizes[:_MAX_ROUNDS]), max(sizes[_MAX_ROUNDS:])
        require(late_size <= 1.5 * early_size, f"The grid grew from {early_size} to {late_size} points.")


@suite.add(density=_densities)
def leaves_its_arguments_unchanged(adapter: GridAdapter, density: UnimodalDensity) -> None:
    """`propose` modifies neither the log posterior nor the grid's axes."""
    call_without_mutation(adapter.propose, _make_check(density, density.grid.with_axes(density.grid.axes)))


@suite.add(density=_densities, other_density=_densities._replace(fixed=FIXED_DENSITIES[:1]))
def keeps_nothing_between_calls(adapter: GridAdapter, density: UnimodalDensity, other_density: UnimodalDensity) -> None:
    """`propose` is stateless: the same check always gives the same proposal."""
    require_stateless_calls(
        lambda: adapter.propose(_make_check(density)), lambda: adapter.propose(_make_check(other_density))
    )


def _select_scenarios(adapter: GridAdapter | ScatterAdapter) -> list[FitScenario]:
    follows_the_posterior = isinstance(adapter, GridAdapter) or adapter.refines
    return [NARROWING_POSTERIOR, *(MOVING_POSTERIORS if follows_the_posterior else ())]


@suite.add(_skip_without_checks, scenario=_select_scenarios)
def fits_near_the_exact_posterior(adapter: GridAdapter | ScatterAdapter, scenario: FitScenario) -> None:
    """In a fit whose posterior narrows, or moves far from the prior, the posterior is within 0.25 sd of the exact one.

    The log evidence is within 0.25 nats. A scatter adapter without `refines` is tested only on the narrowing one.
    """
    scenario.require_accurate_fit(0.25, 0.25, adapter=adapter)
