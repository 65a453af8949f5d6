"""Conformance properties of a family. Most are model properties, applied to the family with a signal of order one."""

import math
from typing import Any

import attrs
import numpy as np

from ...checkpoints.components import can_be_rebuilt
from ...contracts import Block, Family
from ...distributions import Normal
from ...models.formula import Formula
from ...numerics import Array
from .. import strategies
from ..fixed_problems import make_fixed_problem
from ..problem import Problem
from ..suite import require, require_array, require_close
from . import models

_MODEL_PROPERTIES = (
    "records_the_same_equations_each_time",
    "uses_every_parameter",
    "uses_every_input",
    "default_priors_lie_in_range",
    "has_valid_variances",
    "observation_density_integrates_to_one",
    "observation_moments_match_its_density",
    "accepts_its_own_simulations",
    "can_be_filtered",
)
_DRAW_COUNT = 2000
# The Dvoretzky-Kiefer-Wolfowitz bound: the empirical CDF of correct draws exceeds it with probability 1e-9.
_MAX_CDF_ERROR = math.sqrt(math.log(2e9) / (2 * _DRAW_COUNT))
# Enough binomial trials, or exposure, for a single count to be informative about the signal.
_INPUT_VALUE = 30.0


@attrs.frozen
class Signal(Block):
    """A stationary AR(1) process with a standard deviation of 0.5."""

    mean: float = 0.0

    def initial(self, p: Any) -> Normal:
        return Normal(0, var=0.25)

    def transition(self, x: Any, p: Any) -> Normal:
        return Normal(0.8 * x, var=0.09)

    def contribution(self, x: Any, p: Any) -> Any:
        return self.mean + x[0]


def _make_model(family: Family, signal_mean: float = 0.0) -> Formula:
    return Formula(Signal(signal_mean), family)


def _make_problem_strategy(family: Family) -> Any:
    return models.make_problem_factory(max_points=1, max_length=1)(_make_model(family))


suite = models.suite.derive(_make_model, _MODEL_PROPERTIES)


@suite.add()
def says_whether_it_counts(family: Family) -> None:
    """`counts` is true if and only if the observation distribution is discrete."""
    (discrete,) = _make_model(family).equations().observation.discrete
    support_type = "discrete" if discrete else "not discrete"
    require(family.counts == discrete, f"counts is {family.counts}, but the distribution is {support_type}.")


@suite.add(problem=_make_problem_strategy)
def ignores_a_gap(family: Family, problem: Problem) -> None:
    """A missing value passes the support check, and has a log density of zero."""
    equations = problem.equations
    evaluate = equations.at(problem.parameters[:, 0], [0.3], [*problem.rows[0, :-1], math.nan])
    require_close("The log density of a missing value", evaluate(equations.observation.log_density(equations.y)), 0.0)
    for condition, requirement in equations.observation.support(equations.y):
        require(evaluate(condition) == 1, f"A missing value is rejected as not {requirement}.")


@suite.add(problem=_make_problem_strategy, seed=models.SEEDS)
def draws_and_cdf_follow_the_density(family: Family, problem: Problem, seed: int) -> None:
    """The CDF and the random draws are consistent with the density. Forecasts and model checks depend on both."""
    if (table := models.tabulate_observation(problem, seed)) is None:
        return
    y, probabilities, evaluate = table
    distribution = problem.equations.observation
    cumulative = np.cumsum(probabilities) - (0 if distribution.discrete[0] else probabilities / 2)
    quantile_indices = np.searchsorted(cumulative, np.array([0.1, 0.5, 0.9]) * cumulative[-1])
    actual = [distribution.cdf(np.full((1, 1), y[index]), evaluate).item() for index in quantile_indices]
    require_close("The distribution function", actual, cumulative[quantile_indices], 0.005)

    def evaluate_per_draw(expressions: Any, **options: Any) -> Array:
        return np.asarray(evaluate(expressions, draws=[np.zeros(_DRAW_COUNT)], **options))

    draws = distribution.sample(evaluate_per_draw, np.random.default_rng(seed))[0]
    empirical_cdf = (draws <= y[quantile_indices, None]).mean(axis=1)
    require_close("The fraction of draws below a quantile", empirical_cdf, cumulative[quantile_indices], _MAX_CDF_ERROR)


def _list_signal_means(family: Family) -> list[float]:
    # At a large signal, much of the mass of a bounded distribution is within rounding error of its upper bound.
    is_bounded = math.isfinite(getattr(_make_model(family).equations().observation, "high", math.inf))
    return [-2.0] if is_bounded else [-2.0, 5.5]


@suite.add(signal_mean=_list_signal_means)
def stays_normalised_far_from_zero(family: Family, signal_mean: float) -> None:
    """The density integrates to one at a signal near -2, and near 5.5, where the factorial of a count overflows."""
    model = _make_model(family, signal_mean)
    models.observation_density_integrates_to_one(model, make_fixed_problem(model, max_points=1, max_length=1), 0)


@suite.add(signal=[1.0, 3.0])
def link_recovers_the_signal(family: Family, signal: float) -> None:
    """`link` preserves missing values, is never infinite, and recovers the signal.

    Its median over draws is within 0.5 of the signal, or up to 1 if the draws are noisy.
    """
    model = _make_model(family)
    equations = model.equations()
    point = strategies.get_central_parameters(model)
    row = np.full(equations.row_width, _INPUT_VALUE)
    evaluate = equations.at(point, [np.full(_DRAW_COUNT, signal)], row)
    y = equations.observation.sample(evaluate, np.random.default_rng(0))[0]
    y[0] = math.nan
    with np.errstate(all="ignore"):
        estimates = family.link(y, dict.fromkeys(family.inputs, np.full(_DRAW_COUNT, _INPUT_VALUE)))
    require_array("The result of link", estimates, (_DRAW_COUNT,), finite=False)
    require(np.isnan(estimates[0]), "link returned a number for a missing value.")
    require(~np.isinf(estimates), "link returned infinity. Return NaN for a value with no information on the signal.")
    require(~np.isnan(estimates).all(), "link returned only NaN.")
    low, median, high = np.nanquantile(estimates, [0.16, 0.5, 0.84])
    require_close("The median of link", median, signal, max(0.5, min((high - low) / 2, 1.0)))


@suite.add()
def can_be_saved(family: Family) -> None:
    """The family can be rebuilt from its options, so that a checkpoint loads without extra arguments."""
    require(can_be_rebuilt(family), f"{family!r} cannot be rebuilt from its fields.")
