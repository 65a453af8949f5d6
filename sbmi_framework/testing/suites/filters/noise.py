"""Properties of a `NoisyFilter`, which test the bias and variance of its estimates over many runs."""

import functools
import math
from typing import Any, cast

import attrs
import numpy as np

from ....contracts import Filter, NoisyFilter
from ....models.equations import Equations
from ....numerics import Array
from ...problem import Problem
from ...references import compute_reference
from ...suite import Suite, require, require_close
from ...user_models import run_bootstrap_filter
from .diagnosis import locate_bias
from .harness import EXACT_TOLERANCE, MAX_STANDARD_ERRORS, FilterRun, ModelScope, run_filter

_MIN_RUNS = 100
_MAX_RUNS = 400
_TIME_BUDGET_NANOSECONDS = 5e7
# Above this sd, the mean likelihood over so few runs usually underestimates its expectation severely.
_MAX_LOG_LIKELIHOOD_SD = 1.0
_NEGLIGIBLE_SD = 1e-6
# Four times as many particles halve the sd in theory.
_MAX_SD_RATIO_AFTER_INCREASE = 0.9
_MAX_SD_RATIO_TO_BOOTSTRAP = 2.2

suite = Suite()


def _is_noisy(filter: Filter, equations: Equations) -> bool:
    return isinstance(filter, NoisyFilter) and bool(equations.parameters)


_NOISY = ModelScope("it is not a NoisyFilter, or not on a sample model with parameters", predicate=_is_noisy)
# The bootstrap filter used for comparison is fast only on these models.
_NOISY_WITH_GAUSSIAN_STATE = _NOISY._replace(
    predicate=lambda filter, equations: _is_noisy(filter, equations) and equations.has_gaussian_state
)


def _replicate_point(filter: Filter, problem: Problem, run_count: int | None = None) -> Array:
    """Return near-identical copies of the problem's point, one per run, each with a different random stream."""
    chosen_filter = cast(NoisyFilter, filter.choose(problem.equations))
    nanoseconds_per_run = chosen_filter.particles * len(problem.rows) * chosen_filter.nanoseconds(problem.equations)
    run_indices = np.arange(
        run_count or int(np.clip(_TIME_BUDGET_NANOSECONDS / nanoseconds_per_run, _MIN_RUNS, _MAX_RUNS))
    )
    return problem.parameters + 1e-10 * run_indices * (np.abs(problem.parameters) + 1e-20)


def _get_log_likelihoods(filter_run: FilterRun) -> Array:
    return next(iter(filter_run.log_likelihoods.values()))


def _estimate_sd(log_likelihoods: Array) -> float:
    """Estimate the standard deviation from the interquartile range, assuming normality."""
    return float(np.diff(np.quantile(np.fmax(log_likelihoods, -1e300), [0.25, 0.75]))[0] / 1.35)


@suite.add(**_NOISY(max_points=1, min_length=3, gaps=False))
def draws_from_the_streams(filter: Filter, problem: Problem) -> None:
    """A noisy filter's Monte Carlo error differs between near-identical points, and changes with the seed."""
    replicates = _replicate_point(filter, problem, 8)
    reseeded_equations = attrs.evolve(problem.equations, seed=1)
    filter_run = run_filter(filter, problem, parameters=replicates)
    reference = compute_reference(problem)
    errors = np.abs(_get_log_likelihoods(filter_run) - reference.log_likelihood)
    tolerance = EXACT_TOLERANCE * len(problem.rows) + reference.sampling_error.log_likelihood[0]
    if not errors.max() > tolerance or np.isinf(errors).all():
        return
    advice = "Take every random number from equations.streams(parameters, t)."
    require(
        not np.ptp(_get_log_likelihoods(filter_run)) <= _NEGLIGIBLE_SD,
        f"Neighbouring points all have an error of {errors[0]:.3g} nats. {advice}",
    )
    state = filter_run.filter.initial_state(reseeded_equations, replicates.copy())
    _, terms = filter_run.filter.advance(
        reseeded_equations, replicates.copy(), state, problem.rows, tuple(filter_run.terms)
    )
    reseeded = _get_log_likelihoods(filter_run._replace(terms=dict(terms)))
    require(
        not np.allclose(reseeded, _get_log_likelihoods(filter_run), 0, _NEGLIGIBLE_SD),
        f"A different seed gave the same result. {advice}",
    )


def _require_mean(label: str, weights: Array, values: Array, expected: Array, tolerance: Any) -> None:
    """Require the weighted mean over runs, the last axis of `values`, to match `expected` within its sampling error."""
    values = np.where(weights > 0, values, 0)
    mean = values @ weights / weights.sum()
    standard_error = np.sqrt(np.square((values - mean[..., None]) * weights).sum(axis=-1)) / weights.sum()
    require_close(
        f"{label}, averaged over {len(weights)} runs,", mean, expected, MAX_STANDARD_ERRORS * standard_error + tolerance
    )


def _require_mean_moments(
    label: str, weights: Array, actual: tuple[Array, Array], expected: tuple[Array, Array], tolerances: tuple[Any, Any]
) -> None:
    """Apply `_require_mean` to the runs' means, and to their second moments about the expected mean."""
    (means, covariances), (mean, covariance) = actual, expected
    sd = np.sqrt(covariance.diagonal())
    deviations = means - mean[:, None]
    _require_mean(f"{label}, the mean", weights, means, mean, 0.02 * sd + 1e-12 * np.abs(mean) + tolerances[0])
    second_moments = covariances + deviations * deviations[:, None]
    _require_mean(
        f"{label}, the covariance", weights, second_moments, covariance, 0.04 * np.outer(sd, sd) + tolerances[1]
    )


@suite.add(**_NOISY(max_points=1, every_model=True))
def has_no_bias(filter: Filter, problem: Problem) -> None:
    """Averaged over many runs, a noisy filter's likelihood and moments are exact to within six standard errors."""
    with locate_bias(problem, functools.partial(_compare_mean_of_runs, filter)):
        _compare_mean_of_runs(filter, problem)


def _compare_mean_of_runs(filter: Filter, problem: Problem) -> None:
    replicates = _replicate_point(filter, problem)
    equations = problem.equations
    reference = compute_reference(problem)
    filter_run = run_filter(filter, problem, parameters=replicates)
    uniform_weights = np.ones(replicates.shape[1])
    # A rare regime may occur in no run.
    rare_regime_tolerance = 1e-3 * (np.array(equations.initial.categories) > 0)
    if (initial_moments := equations.initial.moments()) is not None:
        initial_state = filter_run.filter.initial_state(equations, replicates.copy())
        evaluate = equations.at(replicates[:, 0])
        expected = evaluate(initial_moments.mean), evaluate(initial_moments.covariance)
        _require_mean_moments(
            "Before the first row",
            uniform_weights,
            filter_run.filter.moments(equations, initial_state),
            expected,
            (0, 0),
        )
    errors = _get_log_likelihoods(filter_run) - reference.log_likelihood
    require(errors < math.inf, "The log likelihood is NaN or infinite.")
    tolerance = EXACT_TOLERANCE * len(problem.rows) + reference.sampling_error.log_likelihood[0]
    if not (
        _estimate_sd(errors) < _MAX_LOG_LIKELIHOOD_SD
        and np.median(errors) > -math.inf
        and tolerance < _MAX_LOG_LIKELIHOOD_SD
    ):
        # By Markov's inequality, an unbiased estimate is four times too high in at most a quarter of the runs.
        require(
            not np.median(errors) > tolerance + math.log(4), f"The log likelihood is {np.median(errors):.3g} too high."
        )
        return
    likelihood_ratios = np.exp(np.minimum(errors, 100))
    _require_mean("The ratio to the exact likelihood", uniform_weights, likelihood_ratios, np.array(1.0), tolerance)
    moment_tolerances = (
        reference.sampling_error.mean[..., 0] + rare_regime_tolerance,
        reference.sampling_error.covariance[..., 0] + np.diag(rare_regime_tolerance),
    )
    expected = reference.mean[..., 0], reference.covariance[..., 0]
    _require_mean_moments("After the last row", likelihood_ratios, filter_run.moments, expected, moment_tolerances)


@suite.add(**_NOISY_WITH_GAUSSIAN_STATE(max_points=1, min_length=6, gaps=False))
def has_no_needless_noise(filter: Filter, problem: Problem) -> None:
    """A noisy filter's log likelihood sd is at most about twice that of a bootstrap filter with as many particles."""
    filter_run = run_filter(filter, problem, parameters=_replicate_point(filter, problem))
    particle_count = cast(NoisyFilter, filter_run.filter).particles
    sd = _estimate_sd(_get_log_likelihoods(filter_run))
    bootstrap_log_likelihoods, _, _ = run_bootstrap_filter(
        problem.equations, problem.parameters[:, 0], problem.rows, 2 * _MIN_RUNS, particle_count
    )
    bootstrap_sd = _estimate_sd(bootstrap_log_likelihoods)
    require(
        sd <= _MAX_SD_RATIO_TO_BOOTSTRAP * bootstrap_sd + _NEGLIGIBLE_SD,
        f"With {particle_count} particles the sd is {sd:.3g} nats, against {bootstrap_sd:.3g} for a bootstrap filter. "
        "Check that the filter resamples.",
    )


@suite.add(**_NOISY(max_points=1, min_length=3, max_length=5, gaps=False))
def gains_from_more_particles(filter: Filter, problem: Problem) -> None:
    """`with_particles` increases the particle count, and four times as many particles reduce the log likelihood sd."""
    replicates = _replicate_point(filter, problem)
    base_filter = cast(NoisyFilter, filter.choose(problem.equations))
    larger_filter = base_filter.with_particles(4 * base_filter.particles)
    require(
        larger_filter.particles > base_filter.particles,
        "with_particles did not increase the particle count. Make `particles` an attrs field.",
    )
    base_sd, larger_sd = (
        _estimate_sd(_get_log_likelihoods(run_filter(candidate, problem, parameters=replicates)))
        for candidate in (base_filter, larger_filter)
    )
    require(
        larger_sd <= _MAX_SD_RATIO_AFTER_INCREASE * base_sd + _NEGLIGIBLE_SD,
        f"The sd is {base_sd:.3g} nats with {base_filter.particles} particles, "
        f"and {larger_sd:.3g} with {larger_filter.particles}.",
    )
