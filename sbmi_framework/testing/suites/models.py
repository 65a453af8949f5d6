"""Conformance properties of a model."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st
lazy from scipy import linalg

from ...contracts import Model, Prior
from ...inference.options import as_prior
from ...models.equations import TIME_COLUMNS, Equations
from ...models.parameters import DataScale
from ...models.rows import make_rows
from ...models.simulation import sample_initial_state
from ...models.vectors import expand_parameters
from ...numerics import Array, Expr, depends_on, jacobian, ordered
from ...registry.discovery import component
from .. import strategies
from ..fixed_problems import make_fixed_points, make_fixed_problem
from ..problem import Problem
from ..suite import Examples, Suite, require, require_close, require_covariance
from .filters.harness import run_filter

_MAX_SUPPORT_RADIUS = 200_000
_DIFFUSE_VARIANCE_RATIO = 5

suite = Suite()
_magnitudes = st.sampled_from([1.0, 1e-4, 1e6])
_scales = Examples(
    [DataScale(0.0, 1e-4, 1e-4), DataScale(-3.0, 1e6, 1e6)],
    st.builds(DataScale, st.sampled_from([0.0, -3.0, 1e6]), _magnitudes, _magnitudes),
)
SEEDS = Examples([0], st.integers(0, 99))


def make_problem_factory(**options: Any) -> Any:
    """Return a function that maps a model to fixed and generated problems. `options` go to `strategies.problems`."""
    return lambda model: Examples(
        [make_fixed_problem(model, **options)], strategies.problems(st.just(model), **options)
    )


def _collect_expressions(equations: Equations) -> list[Expr]:
    distributions = equations.initial, equations.transition
    state_expressions = [*distribution.expressions() for distribution in distributions]
    gains = equations.profiles.gains if equations.profiles else ()
    return [*state_expressions, *gains, equations.observation.log_density(equations.y)]


def _find_symbol_indices(expressions: Iterable[Expr], group: str) -> set[int]:
    """Return the indices of the symbols of `group`, "parameter" or "row", on which `expressions` depend."""
    return {node.value[1] for node in ordered(list(expressions)) if node.op == "symbol" and node.value[0] == group}


@suite.add()
def records_the_same_equations_each_time(model: Model) -> None:
    """The model's distributions can be recorded, and depend on no random numbers or mutable state."""
    first, second = _collect_expressions(model.equations()), _collect_expressions(model.equations())
    # Expressions are interned, so equal expressions are identical objects.
    require(list(map(id, first)) == list(map(id, second)), "Two calls of equations() returned different expressions.")


@suite.add()
def uses_every_parameter(model: Model) -> None:
    """Each parameter appears in a distribution. An unused parameter cannot be inferred from data."""
    equations = model.equations()
    used_indices = _find_symbol_indices(_collect_expressions(equations), "parameter")
    for index, name in enumerate(equations.parameters):
        require(index in used_indices, f"No distribution uses {name}.")


@suite.add(lambda model: None if model.inputs else "it has no inputs")
def uses_every_input(model: Model) -> None:
    """Each input that the user must supply appears in a distribution. A dated one may only set a default."""
    equations = model.equations()
    used_columns = _find_symbol_indices(_collect_expressions(equations), "row")
    for column, name in enumerate(equations.inputs, start=len(TIME_COLUMNS)):
        require(column in used_columns or name in model.dated_inputs, f"No distribution uses the input {name}.")


@suite.add(scale=_scales)
def default_priors_lie_in_range(model: Model, scale: DataScale) -> None:
    """For any data scale, each default prior can be built and its support lies within the parameter's range."""
    for name, parameter in expand_parameters(model.with_defaults(scale).parameters).items():
        if parameter.prior is not None:
            prior = as_prior(name, parameter.prior(scale) if callable(parameter.prior) else parameter.prior)
            low, high = prior.support if isinstance(prior, Prior) else (prior, prior)
            expected_range = f"({parameter.low:g}, {parameter.high:g})"
            require(
                parameter.low <= low and high <= parameter.high, f"The prior of {name} extends beyond {expected_range}."
            )


@suite.add(scale=_scales, other_scale=_scales)
def fills_its_defaults_once(model: Model, scale: DataScale, other_scale: DataScale) -> None:
    """`with_defaults` is idempotent, keeps the inputs, and adds parameters only if `simplified` prevents that.

    Called on its own result, it returns `self`.
    """
    resolved_model = model.with_defaults(scale)
    require(
        resolved_model.with_defaults(other_scale) is resolved_model,
        "A second call of with_defaults returned a new model instead of self.",
    )
    keeps_parameters = list(model.simplified().with_defaults(scale).parameters) == list(model.parameters)
    keeps_names = (
        keeps_parameters
        and resolved_model.parameters.keys() >= model.parameters.keys()
        and tuple(resolved_model.inputs) == tuple(model.inputs)
    )
    require(keeps_names, "with_defaults changed the names of the parameters or of the inputs.")


def _make_points(model: Model) -> Examples:
    points = np.hsplit(make_fixed_points(model, 3), 3)
    return Examples(points, strategies.parameters(model, max_points=1))


@suite.add(point=_make_points, seed=SEEDS)
def has_valid_variances(model: Model, point: Array, seed: int) -> None:
    """At plausible parameters, every mean is finite and every covariance is symmetric and positive semidefinite."""
    equations = model.equations()
    rng = np.random.default_rng(seed)
    row = np.ones(equations.row_width)
    x = np.zeros((equations.state_size, 1))
    for name in ("initial", "transition", "observation"):
        distribution = getattr(equations, name)
        evaluate = equations.at(point, x, row)
        for is_invalid, description in (*part.faults() for part in distribution.walk()):
            require(evaluate(is_invalid) != 1, f"`{name}` has {description}.")
        if (moments := distribution.moments()) is not None:
            require(np.isfinite(evaluate(moments.mean)), f"The mean of `{name}` is NaN or infinite.")
            require_covariance(f"The covariance of `{name}`", evaluate(moments.covariance))
        if name != "observation":
            x = distribution.sample(evaluate, rng)


class Dynamics(NamedTuple):
    """The matrices of a linear transition at one parameter point, for a step with `dt` and every input equal to 1."""

    initial_covariance: Array
    transition_matrix: Array
    noise_covariance: Array


def evaluate_dynamics(model: Model) -> Dynamics:
    equations = model.equations()
    point = make_fixed_points(model, 1)[:, 0]
    evaluate = equations.at(point, np.zeros(equations.state_size), np.ones(equations.row_width))
    return Dynamics(
        evaluate(equations.initial.covariance),
        evaluate(jacobian(equations.transition.mean, equations.x)),
        evaluate(equations.transition.covariance),
    )


def _skip_without_stationary_start(model: Model) -> str | None:
    """Return None only if the initial covariance appears to be a formula for the stationary one."""
    equations = model.equations()
    if not (equations.has_gaussian_state and equations.has_linear_transition):
        return "its transition is not linear and Gaussian"
    transition = [*equations.transition.mean, *equations.transition.covariance.flat]
    initial_indices = _find_symbol_indices(equations.initial.covariance.flat, "parameter")
    if not initial_indices or not initial_indices <= _find_symbol_indices(transition, "parameter"):
        return "its initial covariance is not a function of the transition's parameters"
    if depends_on(transition, "row"):
        return "its transition varies with the row"
    covariance, matrix, noise_covariance = evaluate_dynamics(model)
    if not (np.isfinite(matrix).all() and np.abs(np.linalg.eigvals(matrix)).max() < 1 - 1e-6):
        return "it has no stationary distribution"
    stationary_covariance = linalg.solve_discrete_lyapunov(matrix, np.nan_to_num(noise_covariance))
    if np.trace(covariance) > _DIFFUSE_VARIANCE_RATIO * np.trace(stationary_covariance):
        return "its initial distribution is diffuse"
    is_one_step = np.allclose(covariance, noise_covariance, atol=0)
    return "its initial covariance is that of one step's noise" if is_one_step else None


@suite.add(_skip_without_stationary_start)
def starts_from_its_stationary_covariance(model: Model) -> None:
    """An initial covariance that is computed from a stable transition's parameters is unchanged by a step."""
    covariance, matrix, noise_covariance = evaluate_dynamics(model)
    next_covariance = matrix @ covariance @ matrix.T + noise_covariance
    require_close("After one step, the covariance", next_covariance, covariance, 1e-6 * np.abs(covariance).max())


def tabulate_observation(problem: Problem, seed: int) -> tuple[Array, Array, Any] | None:
    """Discretize a scalar observation distribution, conditional on a simulated state.

    Returns `(y, probabilities, evaluate)`: the quadrature nodes, the probability mass of each, and an evaluator of
    expressions at that state. Returns None if a discrete support is too wide to enumerate.
    """
    equations = problem.equations
    rng = np.random.default_rng(seed)
    distribution = equations.observation
    point = problem.parameters[:, :1]
    row = problem.rows[0]
    x = equations.transition.sample(equations.at(point, sample_initial_state(equations, point, rng), row), rng)
    draws = distribution.sample(equations.at(np.repeat(point, 9, axis=1), x, row), np.random.default_rng(seed))[0]
    centre, draw_range = np.median(draws), np.ptp(draws)
    if distribution.discrete[0]:
        if (radius := 2000 + 100 * draw_range) > _MAX_SUPPORT_RADIUS:
            return None
        y = np.round(centre) + np.arange(-int(radius), int(radius))
        widths = np.ones_like(y)
    else:
        # Spacing is uniform near the centre, geometric in the tails, and finer near a bound, where a pole may lie.
        edges = centre + draw_range * np.sinh(np.linspace(-16, 16, 16_001))
        bounds: tuple[float, ...] = getattr(distribution, "low", math.inf), getattr(distribution, "high", math.inf)
        if distribution.circular[0]:
            # The density is periodic, so the nodes span one turn.
            edges, bounds = np.unique(np.clip(edges + draws[0] - centre, draws[0] - math.pi, draws[0] + math.pi)), ()
        for bound in filter(math.isfinite, bounds):
            edges = np.union1d(edges, bound + draw_range * np.outer([-1, 1], [0, *np.geomspace(1e-30, 1, 3000)]))
        y, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    evaluate = equations.at(point, x, [*row[:-1, None] + 0 * y, y])
    in_support = np.all(
        [evaluate(condition) != 0 for condition, _ in distribution.support(equations.y)] or [y == y], axis=0
    )
    density = np.exp(evaluate(distribution.log_density(equations.y)))
    return y, np.where(in_support & np.isfinite(density), density * widths, 0), equations.at(point, x, row)


def _skip_vector_observation(model: Model) -> str | None:
    return None if model.equations().observation_size == 1 else "its observation has several components"


@suite.add(_skip_vector_observation, problem=make_problem_factory(max_points=1, max_length=1), seed=SEEDS)
def observation_density_integrates_to_one(model: Model, problem: Problem, seed: int) -> None:
    """The observation density sums or integrates to one. Otherwise the evidence is wrong."""
    if table := tabulate_observation(problem, seed):
        require_close("The total probability", table[1].sum(), 1.0, 2e-3)


def _skip_without_moments(model: Model) -> str | None:
    if any(model.equations().observation.circular):
        return "its observation has an angle, whose moments are those of an approximating wrapped normal"
    return _skip_vector_observation(model) or (
        "its observation declares no moments" if model.equations().observation.moments() is None else None
    )


@suite.add(_skip_without_moments, problem=make_problem_factory(max_points=1, max_length=1), seed=SEEDS)
def observation_moments_match_its_density(model: Model, problem: Problem, seed: int) -> None:
    """The observation's declared mean and variance match its density, so that all filters use the same model."""
    if table := tabulate_observation(problem, seed):
        y, probabilities, evaluate = table
        mean = probabilities @ y / probabilities.sum()
        variance = probabilities @ (y - mean) ** 2 / probabilities.sum()
        declared = [evaluate(moment).item() for moment in problem.equations.observation.moments() or ()]
        require_close("The declared mean", declared[0], mean, 0.01 * math.sqrt(variance) + 1e-12)
        require_close("The declared variance", declared[1], variance, 0.02 * variance + 1e-12)


@suite.add(problem=make_problem_factory(max_points=1, gaps=False))
def accepts_its_own_simulations(model: Model, problem: Problem) -> None:
    """A series simulated from the model is finite and lies within the declared support."""
    require(np.isfinite(problem.series.observations), "The simulated series contains NaN or infinity.")
    make_rows(problem.equations, problem.series.observations, problem.series.inputs, 1)


@suite.add(problem=make_problem_factory(max_points=1, min_length=3))
def can_be_filtered(model: Model, problem: Problem) -> None:
    """The default filter accepts the model, and gives a simulated series a finite log likelihood at the true
    parameters.
    """
    equations = problem.equations
    filter = component("filter", "auto").choose(equations)
    reason = filter.refusal(equations)
    require(reason is None, f"No filter is suitable; the last candidate rejects the model because {reason}.")
    log_likelihood = run_filter(filter, problem, terms=("predictive",)).terms["predictive"]
    require(np.isfinite(log_likelihood), f"{filter!r} gave the log likelihood {log_likelihood}.")
