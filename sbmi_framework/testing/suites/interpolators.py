"""Conformance properties of an interpolator."""

from typing import Any, NoReturn

import attrs
import numpy as np
from hypothesis import strategies as st

from ...contracts import GaussianFilter, Interpolator, Surface
from ...numerics import Array
from ...posterior.grid import Grid
from .. import strategies
from ..fits import MOVING_POSTERIORS, NARROWING_POSTERIOR, FitScenario
from ..samples import LINEAR, get_equations
from ..suite import (
    Examples,
    Suite,
    call_without_mutation,
    require,
    require_array,
    require_close,
    require_covariance,
    require_stateless_calls,
)
from .densities import FIXED_DENSITIES, SMOOTH_DENSITIES, UnimodalDensity, unimodal_densities

_MAX_OVERSHOOT_NATS = 30.0

suite = Suite()


@attrs.frozen(eq=False, repr=False)
class GridChange:
    """An interpolation task: a log likelihood on `density.grid`, and the `target` grid that an adapter proposes."""

    density: UnimodalDensity
    target: Grid

    def __repr__(self) -> str:
        return f"{self.density!r}\nto the axes {[axis.tolist() for axis in self.target.axes]}"

    def compute_relative_coordinates(self, grid: Grid) -> list[Array]:
        """Return the coordinates of `grid`, one array per axis, scaled so that the source grid spans 0 to 1."""
        pairs = zip(grid.coordinates, self.density.grid.axes, strict=True)
        return [((coordinates - axis[0]) / np.ptp(axis)).reshape(grid.shape) for coordinates, axis in pairs]

    def make_surface(self, grid: Grid) -> Surface:
        """Return the true values on `grid`. The state is a bivariate Gaussian filter's, in log-Cholesky coordinates."""
        relative_coordinates = self.compute_relative_coordinates(grid)
        first, last = relative_coordinates[0], relative_coordinates[-1]
        state = np.array([1000 + 50 * first - 20 * last, np.sin(last), 6 * first - 9, np.tanh(last), -4 * last**2])
        # The engine applies the same lower bound.
        log_likelihood = np.maximum(self.density.evaluate(grid), -1e100)
        log_prior = -sum((coordinate - 0.4) ** 2 for coordinate in relative_coordinates) - np.zeros(grid.shape)
        return Surface(grid, log_likelihood, log_prior, state)

    def make_arguments(self, shift: float = 0.0) -> tuple[Surface, Grid, Array]:
        """Return the arguments of `interpolate`, with `shift` added to the source log likelihood."""
        source = self.make_surface(self.density.grid)
        source = attrs.evolve(source, log_likelihood=source.log_likelihood + shift)
        return source, self.target, self.make_surface(self.target).log_prior


@st.composite
def _grid_changes(
    draw: st.DrawFn, densities: st.SearchStrategy[UnimodalDensity], extrapolate: bool = True
) -> GridChange:
    """Generate targets that split cells, may drop the first node and, with `extrapolate`, extend the axes."""
    density = draw(densities)
    axes: list[Array] = []
    for nodes in density.grid.axes:
        # The first axis always gains a node; the others may stay as they are.
        cell_indices = st.lists(st.integers(0, len(nodes) - 2), min_size=0 if axes else 1, max_size=3)
        cells = np.array(draw(cell_indices), dtype=int)
        new_nodes = [*(nodes[cells] + draw(st.sampled_from([0.5, 0.1, 0.8])) * np.diff(nodes)[cells])]
        for step_count in draw(st.lists(st.sampled_from([1.0, -1.0, 4.0, -4.0]), max_size=2 if extrapolate else 0)):
            edge = -1 if step_count > 0 else 0
            new_nodes.append(nodes[edge] + step_count * np.diff(nodes)[edge])
        retained_nodes = nodes[draw(st.integers(0, min(len(nodes) - 2, 1))) :]
        axes.append(np.union1d(retained_nodes, np.round(new_nodes, 9)))
    return GridChange(density, density.grid.with_axes(axes))


def _make_fixed_changes(densities: list[UnimodalDensity], extrapolate: bool = True) -> list[GridChange]:
    """For each density, split every cell off-centre; and with `extrapolate`, move the last axis in each direction."""
    changes = []
    for density in densities:
        axes = density.grid.axes
        targets = [[np.union1d(nodes, np.round(nodes[:-1] + 0.2 * np.diff(nodes), 9)) for nodes in axes]]
        if extrapolate:
            nodes, step_counts = axes[-1], np.array([1.0, 4.0])
            targets.append([*axes[:-1], np.append(nodes[2:], nodes[-1] + step_counts * np.diff(nodes)[-1])])
            targets.append([*axes[:-1], np.append(nodes[0] - step_counts[::-1] * np.diff(nodes)[0], nodes[:-2])])
        changes += [GridChange(density, density.grid.with_axes(target)) for target in targets]
    return changes


_all_changes = Examples(_make_fixed_changes(FIXED_DENSITIES), _grid_changes(unimodal_densities(strategies.grids())))
_smooth_changes = Examples(
    _make_fixed_changes(SMOOTH_DENSITIES), _grid_changes(unimodal_densities(strategies.grids(), widths=(1.0, 0.5)))
)
_work_amounts = Examples([0, 1, 10**9], st.integers(0, 10**12))
_interior_changes = _make_fixed_changes(SMOOTH_DENSITIES, extrapolate=False)


@suite.add(change=_all_changes)
def returns_the_documented_shapes(interpolator: Interpolator, change: GridChange) -> None:
    """The results are finite and have the target's shape, even from two nodes or a log likelihood as low as -1e100."""
    log_likelihood, state = interpolator.interpolate(*change.make_arguments())
    require_array("The log likelihood", log_likelihood, change.target.shape)
    require_array("The state", state, change.make_surface(change.target).state.shape)


@suite.add(change=_smooth_changes)
def is_exact_at_existing_points(interpolator: Interpolator, change: GridChange) -> None:
    """Points that are in both grids keep their log likelihood and state."""
    log_likelihood, state = interpolator.interpolate(*change.make_arguments())
    surface = change.make_surface(change.target)
    is_existing = (change.target.positions_in(change.density.grid) >= 0).reshape(change.target.shape)
    for name, actual, expected in (
        ("log likelihood", log_likelihood, surface.log_likelihood),
        ("state", state, surface.state),
    ):
        require_close(
            f"The {name} at existing points",
            actual[..., is_existing],
            expected[..., is_existing],
            1e-6 * (1 + np.abs(expected[..., is_existing])),
        )


@suite.add(
    change=Examples(
        _interior_changes,
        _grid_changes(unimodal_densities(strategies.grids(min_nodes=6), widths=(1.0, 0.5)), extrapolate=False),
    )
)
def follows_a_smooth_surface(interpolator: Interpolator, change: GridChange) -> None:
    """Between the nodes of a smooth surface, the error is at most the largest difference between adjacent nodes."""
    source, expected = change.make_surface(change.density.grid), change.make_surface(change.target)
    log_likelihood, state = interpolator.interpolate(*change.make_arguments())

    def compute_max_difference(values: Array) -> float:
        return float(sum(np.abs(np.diff(values, axis=axis)).max() for axis in range(values.ndim)))

    tolerance = compute_max_difference(source.log_likelihood) + compute_max_difference(source.log_prior)
    require_close("The log likelihood", log_likelihood, expected.log_likelihood, tolerance)
    for row, actual in enumerate(state):
        require_close(f"Row {row} of the state", actual, expected.state[row], compute_max_difference(source.state[row]))


def _make_planar_surface(change: GridChange, grid: Grid) -> Surface:
    """Return a surface whose values are all affine in the coordinates, with a different slope on each axis."""
    coordinates = change.compute_relative_coordinates(grid)
    plane = np.sum([(-2.0) ** index * values for index, values in enumerate(coordinates)], axis=0)
    return Surface(grid, 3 * plane - 20, -plane, np.array([5 + plane, -coordinates[-1]]))


@suite.add(change=_interior_changes)
def reproduces_a_plane(interpolator: Interpolator, change: GridChange) -> None:
    """Inside the grid, a planar log likelihood is reproduced with at most half the error of the nearest node's value.

    The error of a planar state is at most that of the nearest node's state.
    """
    source, expected = (_make_planar_surface(change, grid) for grid in (change.density.grid, change.target))
    axis_pairs = zip(source.grid.axes, change.target.axes, strict=True)
    nearest = np.ix_(*(np.abs(nodes[:, None] - targets).argmin(axis=0) for nodes, targets in axis_pairs))
    log_likelihood, state = interpolator.interpolate(source, change.target, expected.log_prior)
    nearest_error = np.abs(source.log_likelihood[nearest] - expected.log_likelihood).max()
    require_close("The log likelihood", log_likelihood, expected.log_likelihood, nearest_error / 2)
    for row, (actual, expected_row) in enumerate(zip(state, expected.state, strict=True)):
        nearest_error = np.abs(source.state[row][nearest] - expected_row).max()
        require_close(f"Row {row} of the state", actual, expected_row, nearest_error + 1e-9)


@suite.add(change=_smooth_changes, shift=[100.0, -5000.0])
def ignores_a_constant(interpolator: Interpolator, change: GridChange, shift: float) -> None:
    """Adding a constant to the source log likelihood adds the same constant to the result."""
    unshifted = interpolator.interpolate(*change.make_arguments())[0].copy()
    shifted = interpolator.interpolate(*change.make_arguments(shift))[0]
    require_close("The log likelihood minus the constant", shifted - shift, unshifted, 1e-4 * (1 + np.abs(unshifted)))


@suite.add(change=_all_changes)
def does_not_invent_evidence(interpolator: Interpolator, change: GridChange) -> None:
    """No result is over 30 nats above the true maximum on either grid, even near a steep drop or when extrapolating."""
    source, expected = change.make_surface(change.density.grid), change.make_surface(change.target)
    true_max = max(source.log_likelihood.max(), expected.log_likelihood.max())
    interpolated_max = interpolator.interpolate(*change.make_arguments())[0].max()
    tolerance = _MAX_OVERSHOOT_NATS + np.ptp(expected.log_prior) + 1e-9 * abs(true_max)
    require(
        interpolated_max <= true_max + tolerance,
        f"The log likelihood reaches {interpolated_max:.6g}; the true maximum is {true_max:.6g}.",
    )


class _StubGaussianFilter(GaussianFilter):
    """Provides the `constrain` and `moments` methods of `GaussianFilter`."""

    def advance(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError("only the map from coordinates to states is used")


@suite.add(change=_all_changes)
def gives_valid_filter_states(interpolator: Interpolator, change: GridChange) -> None:
    """Read as a Gaussian filter's coordinates, the interpolated states give finite means and valid covariances."""
    equations = get_equations(LINEAR[-1])
    filter = _StubGaussianFilter()
    source, expected = change.make_surface(change.density.grid), change.make_surface(change.target)
    coordinates = interpolator.interpolate(*change.make_arguments())[1].reshape(len(source.state), -1)
    mean, covariance = filter.moments(equations, filter.constrain(equations, coordinates))
    require(np.isfinite(mean), "A mean is NaN or infinite.")
    require_covariance("The covariance", covariance)
    for row, actual in enumerate(coordinates):
        values = np.append(source.state[row], expected.state[row])
        is_out_of_range = np.abs(actual - values.mean()).max() > 20 * np.ptp(values)
        require(
            not is_out_of_range,
            f"Row {row} spans {actual.min():g} to {actual.max():g}, not {values.min():g} to {values.max():g}.",
        )


@suite.add(work=_work_amounts, extra_work=_work_amounts)
def replay_budget_never_shrinks(interpolator: Interpolator, work: int, extra_work: int) -> None:
    """The replay budget is nonnegative, and nondecreasing in the forward work."""
    budget, later_budget = interpolator.replay_budget(work), interpolator.replay_budget(work + extra_work)
    require(0 <= budget <= later_budget, f"The budgets are {budget!r} and then {later_budget!r}.")


@suite.add(change=_all_changes)
def leaves_its_arguments_unchanged(interpolator: Interpolator, change: GridChange) -> None:
    """`interpolate` does not modify its arguments."""
    call_without_mutation(interpolator.interpolate, *change.make_arguments())


@suite.add(change=_smooth_changes)
def keeps_nothing_between_calls(interpolator: Interpolator, change: GridChange) -> None:
    """`interpolate` is stateless: the same call gives the same result, in arrays that no later call overwrites."""
    require_stateless_calls(
        lambda: interpolator.interpolate(*change.make_arguments()),
        lambda: interpolator.interpolate(*change.make_arguments(1.0)),
    )


@suite.add(scenario=[NARROWING_POSTERIOR, *MOVING_POSTERIORS])
def fits_near_the_exact_posterior(interpolator: Interpolator, scenario: FitScenario) -> None:
    """In a fit whose posterior narrows, or moves far from the prior, the posterior is within 1 sd of the exact one."""
    scenario.require_accurate_fit(1.0, 2.0, interpolator=interpolator)
