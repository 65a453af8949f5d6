"""Reference solutions from textbook filters in NumPy, computed one parameter point at a time.

They share no code with the filters under test.
"""

import functools
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..numerics import Array
from .problem import Problem
from .samples import LinearSample, ScalarSample, SmallNoiseSample
from .state_samples import StateSample
from .user_models import LinearizedModel, run_bootstrap_filter

_RUN_COUNT = 16
_PARTICLE_COUNT = 4096
_MAX_STANDARD_ERRORS = 6


class SamplingError(NamedTuple):
    """Bounds on the Monte Carlo error of a reference solution; zero if it is deterministic. The last axis is points."""

    log_likelihood: Array
    mean: Array
    covariance: Array


class ReferenceSolution(NamedTuple):
    """Likelihood terms and final filtering moments. The solution for a single point has no points axis."""

    terms: dict[str, Array]
    """Each log likelihood term at each row, (rows, points)."""
    mean: Array
    """The filtering mean after the last row, (state size, points)."""
    covariance: Array
    """The filtering covariance after the last row, (state size, state size, points)."""
    error_scale: Array
    """(rows, points): the squared standardized innovation, floored at 1. Approximation error grows with it."""
    sampling_error: SamplingError = SamplingError(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1)))

    @property
    def log_likelihood(self) -> Array:
        return self.terms["predictive"].sum(axis=0)


# The fixed examples share their problems, among properties and among components.
@functools.lru_cache(maxsize=512)
def compute_reference(problem: Problem) -> ReferenceSolution:
    """Return the reference solution at every parameter point of `problem`.

    Linear Gaussian and small-noise models use the Kalman filter, other sample models a discretized state space, and
    other user models a particle filter. Only the Kalman filter gives terms other than "predictive".
    """
    model = problem.model
    solutions = []
    for point_index in range(problem.parameters.shape[1]):
        parameters = {name: values[point_index] for name, values in problem.named_parameters.items()}
        if isinstance(model, LinearSample):
            solutions.append(
                _solve_by_kalman_filter(model, SimpleNamespace(**parameters), _iter_steps(problem, parameters))
            )
        elif isinstance(model, StateSample):
            solutions.append(
                _solve_by_forward_algorithm(model, SimpleNamespace(**parameters), problem.series.observations[:, 0])
            )
        elif isinstance(model, ScalarSample):
            solutions.append(solve_on_lattice(model, SimpleNamespace(**parameters), problem.series.observations[:, 0]))
        elif isinstance(model, SmallNoiseSample) or problem.equations.is_linear_gaussian:
            linearized = LinearizedModel(problem.equations, problem.parameters[:, point_index])
            steps = zip(problem.series.observations, linearized.iter_noiseless_path(problem.rows), strict=True)
            solutions.append(_solve_by_kalman_filter(linearized, None, steps))
        else:
            solutions.append(_solve_by_sampling(problem, problem.parameters[:, point_index]))
    terms, *array_fields, sampling_errors = zip(*solutions, strict=True)
    sampling_error = SamplingError(
        *(np.concatenate(field_values, axis=-1) for field_values in zip(*sampling_errors, strict=True))
    )
    stacked_terms = {name: np.stack([point_terms[name] for point_terms in terms], axis=-1) for name in terms[0]}
    mean, covariance, error_scale = (np.stack(field_values, axis=-1) for field_values in array_fields)
    return ReferenceSolution(stacked_terms, mean, covariance, error_scale, sampling_error)


def _solve_by_sampling(problem: Problem, point: Array) -> ReferenceSolution:
    """Average several bootstrap filter runs. The total log likelihood is stored as the term of the first row."""
    log_likelihoods, x, weights = run_bootstrap_filter(
        problem.equations, point, problem.rows, _RUN_COUNT, _PARTICLE_COUNT
    )
    log_total = np.logaddexp.reduce(log_likelihoods)
    x = np.nan_to_num(x)
    run_weights = np.nan_to_num(np.exp(log_likelihoods - log_total))
    means = (x * weights).sum(axis=-1)
    deviations = x - (means @ run_weights)[:, None, None]
    covariances = np.einsum("irk,jrk->ijr", deviations * weights, deviations)
    # If the runs differ widely, all have missed the most probable paths, so their variance is added to the error.
    # A rare value of a discrete state may occur in no run.
    rare_value_error = 1e-3 * np.array(problem.equations.initial.discrete)
    extra_errors = np.var(log_likelihoods), rare_value_error, np.diag(rare_value_error)
    errors = []
    for estimates, extra_error in zip((log_likelihoods, means, covariances), extra_errors, strict=True):
        error = _MAX_STANDARD_ERRORS * estimates.std(axis=-1) / _RUN_COUNT**0.5 + extra_error
        errors.append(np.nan_to_num(error, nan=np.inf)[..., None])
    terms = {"predictive": np.append(log_total - np.log(_RUN_COUNT), np.zeros(len(problem.rows) - 1))}
    return ReferenceSolution(
        terms, means @ run_weights, covariances @ run_weights, np.ones(len(problem.rows)), SamplingError(*errors)
    )


def _iter_steps(problem: Problem, parameters: dict[str, float]) -> Iterator[tuple[Array, Any]]:
    """Yield `(y, p)` for each row, where the namespace `p` holds the parameters, inputs, `t` and `dt`."""
    series = problem.series
    for index, y in enumerate(series.observations):
        inputs = {name: values[index] for name, values in series.inputs.items()}
        dt = series.time[index] - series.time[index - 1] if index else 1.0
        yield y, SimpleNamespace(**parameters, **inputs, t=index + 1, dt=dt)


def _compute_multivariate_normal_log_density(x: Array, mean: Array, covariance: Array) -> float:
    squared_distance = (x - mean) @ np.linalg.solve(covariance, x - mean)
    return float(-0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + squared_distance))


def _solve_by_kalman_filter(
    model: LinearSample | LinearizedModel, parameters: Any, steps: Iterator[tuple[Array, Any]]
) -> ReferenceSolution:
    """Run the Kalman filter for x' ~ N(F x + b, Q) and y ~ N(H x + d, R), skipping missing components of y."""
    mean, covariance = (np.array(part, dtype=float) for part in model.get_initial_moments(parameters))
    terms, error_scale = [], []
    for y, p in steps:
        F, b, Q = (np.array(part, dtype=float) for part in model.get_transition(p))
        H, d, R = (np.array(part, dtype=float) for part in model.get_observation(p))
        predicted_mean = F @ mean + b
        predicted_covariance = F @ covariance @ F.T + Q
        observed = ~np.isnan(y)
        y, H, R = (y - d)[observed], H[observed], R[np.ix_(observed, observed)]
        innovation = y - H @ predicted_mean
        innovation_covariance = H @ predicted_covariance @ H.T + R
        gain = predicted_covariance @ H.T @ np.linalg.inv(innovation_covariance)
        mean = predicted_mean + gain @ innovation
        covariance = predicted_covariance - gain @ H @ predicted_covariance
        terms.append(
            {
                "predictive": _compute_multivariate_normal_log_density(y, H @ predicted_mean, innovation_covariance),
                "observation": _compute_multivariate_normal_log_density(y, H @ mean, R),
                "state_prediction": _compute_multivariate_normal_log_density(
                    mean, predicted_mean, predicted_covariance
                ),
                "state_filtering": _compute_multivariate_normal_log_density(mean, mean, covariance),
            }
        )
        error_scale.append(max(innovation @ np.linalg.solve(innovation_covariance, innovation), 1))
    return ReferenceSolution(
        {name: np.array([row[name] for row in terms]) for name in terms[0]}, mean, covariance, np.array(error_scale)
    )


def _solve_by_forward_algorithm(model: StateSample, p: Any, observations: Array) -> ReferenceSolution:
    """Run the forward algorithm of a hidden Markov model on `model.states`."""
    probabilities = model.initial_probabilities
    transition_matrix = model.compute_transition_matrix(p)
    predictive = []
    for y in observations:
        likelihood = 1 if np.isnan(y) else np.exp(model.log_density(y, model.states, p))
        probabilities = probabilities @ transition_matrix * likelihood
        predictive.append(np.log(probabilities.sum()))
        probabilities /= probabilities.sum()
    mean = model.states @ probabilities
    deviations = model.states - mean[:, None]
    return ReferenceSolution(
        {"predictive": np.array(predictive)}, mean, deviations * probabilities @ deviations.T, np.ones(len(predictive))
    )


def solve_on_lattice(model: ScalarSample, p: Any, observations: Array) -> ReferenceSolution:
    """Run a point-mass filter on a fixed, dense lattice of scalar states."""
    x, spacing = np.linspace(-15, 15, 301, retstep=True)
    probabilities = np.exp(-0.5 * x**2) * spacing / np.sqrt(2 * np.pi)
    predictive = []
    transition_matrix = np.exp(-0.5 * (x[:, None] - model.drift(x, p)) ** 2 / p.q) * spacing / np.sqrt(2 * np.pi * p.q)
    for y in observations:
        likelihood = 1 if np.isnan(y) else np.exp(model.log_density(y, x, p))
        probabilities = transition_matrix @ probabilities * likelihood
        predictive.append(np.log(probabilities.sum()))
        probabilities /= probabilities.sum()
    mean = probabilities @ x
    variance = probabilities @ (x - mean) ** 2
    return ReferenceSolution(
        {"predictive": np.array(predictive)}, np.array([mean]), np.array([[variance]]), np.ones(len(predictive))
    )
