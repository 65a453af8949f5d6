"""Filter properties that compare its results with the reference solutions.

A `ModelScope` selects the sample models of a property, and calling it gives the arguments of `suite.add` that generate
problems on them. A tolerance is multiplied by the solution's `error_scale`, the squared standardised innovation with a
minimum of 1, because approximation errors grow with it. A reference's own `sampling_error` is added.
"""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from ....contracts import Filter
from ....contracts.filter import resolve_filter
from ....models.equations import Equations
from ...fixed_problems import make_fixed_problem
from ...problem import Problem
from ...references import compute_reference
from ...samples import LEVEL, LINEAR, SMALL_NOISE, WIDE
from ...suite import Suite, call_without_mutation, require, require_array, require_close
from ...user_models import USER_MODELS
from .diagnosis import locate_failure
from .harness import (
    ACCEPTED,
    EXACT_TOLERANCE,
    MAX_STANDARD_ERRORS,
    NOISELESS,
    ModelScope,
    is_noiseless,
    require_moments,
    run_filter,
    to_standard_deviations,
)

# In nats per observation.
_REFINED_TOLERANCE = 0.05
_SAMPLED_TOLERANCE = 0.01
_SMALL_NOISE_TOLERANCE = 1e-3

suite = Suite()


def _should_match_kalman(filter: Filter, equations: Equations) -> bool:
    return is_noiseless(filter, equations) and not filter.learns_scale


_LINEAR = ModelScope(
    "it is noisy, learns a scale, or rejects every linear Gaussian sample model", (*LINEAR, *WIDE), _should_match_kalman
)


def _compare_likelihood(filter: Filter, tolerance: float, problem: Problem) -> None:
    solution = compute_reference(problem)
    for label, actual in run_filter(filter, problem).log_likelihoods.items():
        # The constant allows for rounding when `tolerance` is 0.
        max_error = (tolerance + 1e-11) * solution.error_scale.sum(axis=0) + solution.sampling_error.log_likelihood
        require_close(label, actual, solution.log_likelihood, max_error)


def _compare_moments(filter: Filter, tolerance: float, problem: Problem) -> None:
    solution = compute_reference(problem)
    actual = run_filter(filter, problem).moments
    max_error = to_standard_deviations(tolerance * solution.error_scale.max(axis=0))
    require_moments(
        f"After row {len(problem.series.time)}",
        actual,
        (solution.mean, solution.covariance),
        max_error,
        solution.sampling_error[1:],
    )


def _require_accuracy(
    filter: Filter, problem: Problem, tolerance: float, *comparisons: Callable[[Filter, float, Problem], None]
) -> None:
    """Apply `comparisons`, by default both. A failure says whether the prediction or the update is wrong."""
    with locate_failure(
        problem,
        functools.partial(_compare_moments, filter, tolerance),
        functools.partial(_compare_likelihood, filter, tolerance),
    ):
        for compare in comparisons or (_compare_likelihood, _compare_moments):
            compare(filter, tolerance, problem)


@suite.add(**NOISELESS(max_length=1, every_model=True))
def starts_from_the_initial_law(filter: Filter, problem: Problem) -> None:
    """The moments of the initial state are those of x_0."""
    equations = problem.equations
    filter = filter.choose(equations)
    evaluate = equations.at(problem.parameters)
    actual = filter.moments(equations, filter.initial_state(equations, problem.parameters.copy()))
    if (initial_moments := equations.initial.moments()) is not None:
        expected = evaluate(initial_moments.mean), evaluate(initial_moments.covariance)
        require_moments("Before the first row", actual, expected, to_standard_deviations(filter.tolerance))


@suite.add(**_LINEAR(gaps=False, every_model=True, edge_cases=True))
def reduces_to_kalman(filter: Filter, problem: Problem) -> None:
    """On a linear Gaussian model, its terms give the Kalman filter's log likelihood to within `tolerance`."""
    _require_accuracy(filter, problem, filter.choose(problem.equations).tolerance, _compare_likelihood)


@suite.add(**_LINEAR(gaps=False, every_model=True, edge_cases=True))
def has_kalmans_moments(filter: Filter, problem: Problem) -> None:
    """On a linear Gaussian model, its filtered mean and covariance are the Kalman filter's to within `tolerance`."""
    _require_accuracy(filter, problem, filter.choose(problem.equations).tolerance, _compare_moments)


@suite.add(**ACCEPTED(every_model=True, edge_cases=True))
def handles_gaps(filter: Filter, problem: Problem) -> None:
    """A row of NaN advances the state and adds nothing to the likelihood.

    A partly observed row uses its observed values.
    """
    # A noisy filter may draw non-Gaussian noise by importance sampling. `has_no_bias` tests those weights.
    if problem.equations.has_gaussian_state or is_noiseless(filter.choose(problem.equations), problem.equations):
        all_missing = attrs.evolve(problem.series, observations=np.full_like(problem.series.observations, math.nan))
        for label, actual in run_filter(filter, attrs.evolve(problem, series=all_missing)).log_likelihoods.items():
            require_close(f"With every observation missing: {label}", actual, np.zeros(actual.shape), 1e-6)
    if problem.equations.is_linear_gaussian and _should_match_kalman(
        filter.choose(problem.equations), problem.equations
    ):
        _require_accuracy(filter, problem, filter.choose(problem.equations).tolerance)


_WITH_INITIAL_VARIANCE = _LINEAR._replace(
    candidates=(LEVEL, *WIDE),
    predicate=lambda filter, equations: _should_match_kalman(filter, equations) and not USER_MODELS.get(),
)


def _list_known_state_problems(filter: Filter) -> list[Problem]:
    problems = []
    for model in _WITH_INITIAL_VARIANCE.select_models(filter):
        problem = make_fixed_problem(model, max_points=2, gaps=False)
        parameters = problem.parameters.copy()
        parameters[problem.equations.parameters.index("v")] = 0
        problems.append(attrs.evolve(problem, parameters=parameters))
    return problems


@suite.add(_WITH_INITIAL_VARIANCE.get_skip_reason, problem=_list_known_state_problems)
def handles_a_known_initial_state(filter: Filter, problem: Problem) -> None:
    """It agrees with the Kalman filter for a zero initial covariance, where a plain Cholesky factorization fails."""
    _require_accuracy(filter, problem, filter.choose(problem.equations).tolerance)


_SMALL_NOISE = ModelScope(
    "it is noisy, learns a scale, or rejects every nonlinear Gaussian sample model", SMALL_NOISE, _should_match_kalman
)


@suite.add(
    _SMALL_NOISE.get_skip_reason,
    problem=lambda filter: [make_fixed_problem(_SMALL_NOISE.select_models(filter)[0])],
)
def is_exact_for_small_noise(filter: Filter, problem: Problem) -> None:
    """On a smooth nonlinear model with noise of sd 0.0001, its error is at most `tolerance` + 0.001 nats per row."""
    _require_accuracy(filter, problem, filter.choose(problem.equations).tolerance + _SMALL_NOISE_TOLERANCE)


_EXACT = ModelScope(
    "it is noisy, or `is_exact` is false for every sample model",
    # The reference solutions know no profiles.
    predicate=lambda filter, equations: (
        is_noiseless(filter, equations) and filter.is_exact(equations) and equations.profiles is None
    ),
)


@suite.add(**_EXACT(every_model=True))
def is_exact_where_it_says(filter: Filter, problem: Problem) -> None:
    """Where `is_exact` is true, the filter is within 0.002 nats per observation of the reference solution."""
    _require_accuracy(filter, problem, EXACT_TOLERANCE)


_WITH_REFERENCE = ModelScope(
    "it has no reference filter for any sample model on which it is approximate",
    predicate=lambda filter, equations: not filter.is_exact(equations) and filter.reference(equations) is not None,
)


@suite.add(**_WITH_REFERENCE(max_points=2))
def names_an_exact_reference(filter: Filter, problem: Problem) -> None:
    """The filter that `reference` returns accepts the model, is exact on it, and provides at least the same terms."""
    equations = problem.equations
    reference = filter.choose(equations).reference(equations)
    assert reference is not None, "the scope contains only models with a reference"
    _, rejection_reason = resolve_filter(reference, equations)
    require(rejection_reason is None, f"{reference!r} rejects the model: {rejection_reason}.")
    require(reference.is_exact(equations), f"is_exact of {reference!r} is false for this model.")
    missing_terms = set(filter.choose(equations).terms) - set(reference.terms)
    require(
        not missing_terms, f"{reference!r} lacks the terms {sorted(missing_terms)}, which the user's rule may need."
    )
    if is_noiseless(reference, equations):
        _compare_likelihood(reference, EXACT_TOLERANCE, problem)


def _is_approximate_with_method(method_name: str, filter: Filter, equations: Equations) -> bool:
    """Return whether `filter` is approximate on the model and its optional method `method_name` returns a value."""
    parameters = np.full((len(equations.parameters), 1), 0.5)
    rows = equations.rows(np.ones((1, equations.observation_size)), dict.fromkeys(equations.inputs, 1.0))
    return not filter.is_exact(equations) and getattr(filter, method_name)(equations, parameters, rows) is not None


_WITH_SAMPLED_LIKELIHOOD = ModelScope(
    "it has no sampled likelihood for any sample model on which it is approximate",
    predicate=functools.partial(_is_approximate_with_method, "sampled_log_likelihood"),
)
_WITH_REFINED_LIKELIHOOD = ModelScope(
    "it has no refined likelihood for any sample model on which it is approximate",
    predicate=functools.partial(_is_approximate_with_method, "refined_log_likelihood"),
)


@suite.add(**_WITH_SAMPLED_LIKELIHOOD(max_points=2))
def samples_the_true_likelihood(filter: Filter, problem: Problem) -> None:
    """`sampled_log_likelihood` errs by at most six reported standard errors plus 0.01 nats per observation."""
    solution = compute_reference(problem)
    filter = filter.choose(problem.equations)
    actual = call_without_mutation(
        filter.sampled_log_likelihood, problem.equations, problem.parameters.copy(), problem.rows
    )
    if actual is not None:
        for label, part in zip(("The sampled log likelihood", "Its standard error"), actual, strict=True):
            require_array(label, part, solution.log_likelihood.shape)
        max_error = (
            MAX_STANDARD_ERRORS * actual[1]
            + _SAMPLED_TOLERANCE * solution.error_scale.sum(axis=0)
            + solution.sampling_error.log_likelihood
        )
        require_close("The sampled log likelihood", actual[0], solution.log_likelihood, max_error)


@suite.add(**_WITH_REFINED_LIKELIHOOD())
def refines_towards_the_truth(filter: Filter, problem: Problem) -> None:
    """`refined_log_likelihood` errs by at most 0.05 nats per observation, or by no more than the filter does."""
    solution = compute_reference(problem)
    unrefined = run_filter(filter, problem)
    actual = call_without_mutation(
        unrefined.filter.refined_log_likelihood, unrefined.equations, problem.parameters.copy(), problem.rows
    )
    if actual is not None:
        require_array("The refined log likelihood", actual, solution.log_likelihood.shape)
        error = np.abs(next(iter(unrefined.log_likelihoods.values())) - solution.log_likelihood)
        max_error = (
            np.fmax(error, _REFINED_TOLERANCE * solution.error_scale.sum(axis=0))
            + solution.sampling_error.log_likelihood
        )
        require_close("The refined log likelihood", actual, solution.log_likelihood, max_error)
