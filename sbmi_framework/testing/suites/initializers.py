"""Conformance properties of an initializer."""

import functools
import math
import numbers
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st
lazy from scipy import stats

from ...contracts import Initializer
from ...inference.options import SciPyPrior
from ...numerics import Array
from ...posterior.grid import Grid
from ...posterior.space import Dimension, Space
from .. import strategies
from ..fixed_problems import make_fixed_problem
from ..problem import Problem
from ..references import compute_reference
from ..samples import LEVEL, LINEAR, get_equations
from ..suite import (
    Examples,
    Suite,
    call_without_mutation,
    require,
    require_array,
    require_close,
    require_stateless_calls,
)

suite = Suite()


@attrs.frozen(eq=False, slots=False)
class WarmUpScenario:
    """Priors, and a Gaussian warm-up likelihood.

    Its mean is the priors' quantile at `level`, and its sd is `width` times their interquartile range.
    """

    space: Space
    level: float
    width: float

    def _compute_quantiles(self, level: float) -> Array:
        """Return each prior's quantile on the unconstrained scale, with shape (parameters, 1)."""
        return np.array(
            [
                dimension.to_unconstrained(dimension.prior.quantile(np.array([level])))
                for dimension in self.space.dimensions.values()
            ]
        )

    def build_grid(self, initializer: Initializer, size: int, *, truncate: bool = False) -> Grid:
        """Call `first_grid`. With `truncate`, the posterior is zero above the first prior's 95% quantile."""
        upper_bound = self._compute_quantiles(0.95)[0, 0] if truncate else math.inf

        def evaluate(points: Array) -> Array:
            values = self.compute_log_posterior(initializer, points)
            return np.where(points[0] > upper_bound, -math.inf, values) if truncate else values

        return initializer.first_grid(self.space, size, evaluate)

    def compute_log_posterior(self, initializer: Initializer, points: Array) -> Array:
        log_prior = self.space.log_prior(points)
        if not (initializer.warm_up and self.space.dimensions):
            return log_prior
        centre, scale = self._likelihood_centre_and_scale
        return log_prior - 0.5 * (((points - centre) / scale) ** 2).sum(axis=0)

    @functools.cached_property
    def _likelihood_centre_and_scale(self) -> tuple[Array, Array]:
        interquartile_range = self._compute_quantiles(0.75) - self._compute_quantiles(0.25)
        return self._compute_quantiles(self.level), self.width * interquartile_range

    def find_mode(self, initializer: Initializer) -> Array:
        """Find the posterior mode by a line search per parameter, which suffices because they are independent."""
        centre = self._likelihood_centre_and_scale[0]
        search_axes = np.linspace(self._compute_quantiles(0.001), self._compute_quantiles(0.999), 2001, axis=1)[..., 0]
        mode = []
        for index, search_axis in enumerate(search_axes):
            points = np.repeat(centre, len(search_axis), axis=1)
            points[index] = search_axis
            mode.append(search_axis[self.compute_log_posterior(initializer, points).argmax()])
        return np.array(mode)


def _make_scenarios(_: Initializer) -> Examples:
    def make_space(*distributions: Any) -> Space:
        return Space({f"p{index}": Dimension(SciPyPrior(frozen)) for index, frozen in enumerate(distributions)})

    fixed = [
        WarmUpScenario(make_space(stats.invgamma(0.5, scale=5)), 0.8, 0.1),
        WarmUpScenario(make_space(stats.norm(100, 5), stats.beta(2, 10)), 0.2, 1.0),
    ]
    levels, widths = st.sampled_from([0.5, 0.2, 0.8]), st.sampled_from([1.0, 0.1])
    return Examples(fixed, st.builds(WarmUpScenario, strategies.spaces(max_dimensions=2), levels, widths))


_sizes = [5, 3, 16]


def _require_grid(grid: Grid, dimension_count: int, size: int) -> None:
    require(isinstance(grid, Grid), f"first_grid returned a {type(grid).__name__}, not a Grid.")
    require(
        grid.shape == (size,) * dimension_count, f"The grid has shape {grid.shape}, not {(size,) * dimension_count}."
    )


@suite.add()
def declares_its_warm_up(initializer: Initializer) -> None:
    """`warm_up` is a nonnegative integer."""
    row_count = initializer.warm_up
    require(isinstance(row_count, numbers.Integral) and row_count >= 0, f"warm_up is {row_count!r}.")


@suite.add(scenario=_make_scenarios, size=_sizes)
def gives_the_size_asked_for(initializer: Initializer, scenario: WarmUpScenario, size: int) -> None:
    """The grid has an axis of `size` nodes for each parameter."""
    _require_grid(scenario.build_grid(initializer, size), len(scenario.space.dimensions), size)


@suite.add()
def copes_without_parameters(initializer: Initializer) -> None:
    """When every parameter is fixed, the grid has no axes."""
    _require_grid(WarmUpScenario(Space({}), 0.5, 1.0).build_grid(initializer, 5), 0, 5)


@suite.add(scenario=_make_scenarios, size=_sizes)
def stays_within_the_limits(initializer: Initializer, scenario: WarmUpScenario, size: int) -> None:
    """Untilted axes lie within `Dimension.limits`, and at least one grid point has a finite log posterior."""
    grid = scenario.build_grid(initializer, size)
    require(
        np.isfinite(scenario.compute_log_posterior(initializer, grid.points)).any(),
        "No grid point has a finite log posterior.",
    )
    for axis, (name, dimension) in zip(grid.axes, scenario.space.dimensions.items(), strict=True):
        low, high = dimension.limits
        inside = grid.tilted or (low <= axis[0] and axis[-1] <= high)
        require(inside, f"The axis of {name} spans {axis[[0, -1]]}, beyond its limits {low:g} and {high:g}.")


@suite.add(scenario=_make_scenarios)
def covers_the_mode(initializer: Initializer, scenario: WarmUpScenario) -> None:
    """The grid spans the mode, on the unconstrained scale, of the posterior after the warm-up."""
    points = scenario.build_grid(initializer, 9).points
    for name, values, mode in zip(scenario.space.dimensions, points, scenario.find_mode(initializer), strict=True):
        low, high = values.min(), values.max()
        require(low <= mode <= high, f"The grid spans {low:g} to {high:g} in {name}, whose mode is at {mode:g}.")


@suite.add(scenario=_make_scenarios)
def copes_with_points_without_weight(initializer: Initializer, scenario: WarmUpScenario) -> None:
    """`first_grid` returns a grid when the filter fails in a region, here above the first prior's 95% quantile."""
    _require_grid(scenario.build_grid(initializer, 5, truncate=True), len(scenario.space.dimensions), 5)


@suite.add(scenario=_make_scenarios, other_scenario=_make_scenarios)
def keeps_nothing_between_calls(
    initializer: Initializer, scenario: WarmUpScenario, other_scenario: WarmUpScenario
) -> None:
    """`first_grid` is stateless: the same call always gives the same grid, so any random numbers are seeded."""
    require_stateless_calls(
        lambda: scenario.build_grid(initializer, 5), lambda: other_scenario.build_grid(initializer, 5)
    )


def _skip_without_log_likelihood(initializer: Initializer) -> str | None:
    equations = get_equations(LEVEL)
    log_likelihood = initializer.log_likelihood(
        equations, np.ones((len(equations.parameters), 1)), equations.rows(np.ones((1, 1)))
    )
    return "it delegates the warm-up likelihood to the filter" if log_likelihood is None else None


def _make_linear_problems(_: Initializer) -> Examples:
    return Examples(
        [make_fixed_problem(model) for model in LINEAR], strategies.problems(strategies.models(linear=True))
    )


@suite.add(_skip_without_log_likelihood, problem=_make_linear_problems)
def likelihood_reduces_to_kalman(initializer: Initializer, problem: Problem) -> None:
    """`log_likelihood` equals the Kalman filter's on a linear Gaussian model, including with missing values."""
    actual = call_without_mutation(
        initializer.log_likelihood, problem.equations, problem.parameters.copy(), problem.rows
    )
    if actual is not None:
        reference = compute_reference(problem)
        require_array("The log likelihood", actual, reference.log_likelihood.shape)
        require_close("The log likelihood", actual, reference.log_likelihood, 1e-5 * reference.error_scale.sum(axis=0))
