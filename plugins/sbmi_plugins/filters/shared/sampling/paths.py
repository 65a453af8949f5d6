"""Draws of whole state paths given all rows: the path sampler, then Durbin and Koopman's simulation smoother.

Given the signals or noise precisions that a particle's ancestors drew, the model is linear and Gaussian.
"""

import math
from typing import Any

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, depends_on, jacobian, substitute

from . import passes
from .path_sampler import RUN_COUNT, PathSampler, resample_systematically
from .sites import EXACT_SITE_PRECISION, compile_model

_PATHS_PER_RUN = 4


def draw_paths(
    equations: sbmi.Equations,
    parameters: Array,
    rows: Array,
    path_count: int,
    particle_count: int,
    rng: np.random.Generator,
) -> Array:
    """Return (rows, state size, path_count) for the one point `parameters`; all NaN if no particle has weight."""
    # Each copy of the point adds `RUN_COUNT` independent runs.
    sampler = PathSampler(
        equations, np.tile(parameters[:, None], -(-path_count // (_PATHS_PER_RUN * RUN_COUNT))), rows, particle_count
    )
    sampler.fit_sites()
    increments, log_weights, draws = sampler.sample(rng, return_draws=True)
    pooled_log_weights = np.fmax(log_weights + increments.sum(axis=0)[:, None], -math.inf).ravel()
    if draws is None or not np.isfinite(pooled_log_weights).any():
        return np.full((len(rows), equations.state_size, path_count), math.nan)
    # The particles of a run are made adjacent, so that systematic resampling stratifies by run.
    order = np.arange(len(pooled_log_weights)).reshape(log_weights.shape).transpose(2, 0, 1).ravel()
    particle_indices = order[
        resample_systematically(np.exp(pooled_log_weights - pooled_log_weights.max())[None, order], path_count, rng)[0]
    ]
    draws, copy_indices = draws.reshape(len(rows), -1)[:, particle_indices], particle_indices % log_weights.shape[-1]
    centres, variances = (
        sampler.get_slot(slot)[:, copy_indices] for slot in (passes.SITE_CENTRE, passes.SMOOTHED_VARIANCE)
    )
    if compile_model(equations).is_student_t:
        return _run_simulation_smoother(equations, parameters, rows, centres, draws, rng)
    is_observed = ~np.isnan(equations.observed(rows)).all(axis=1, keepdims=True)
    precisions = np.where(is_observed & (variances > 0), EXACT_SITE_PRECISION / variances, 0)
    return _run_simulation_smoother(equations, parameters, rows, centres + draws, precisions, rng)


def _run_simulation_smoother(
    equations: sbmi.Equations,
    parameters: Array,
    rows: Array,
    observations: Array,
    precisions: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw paths given Gaussian `observations` of the signal with these `precisions`, both (rows, paths).

    An unconditional zero-mean path and its observations are simulated. The smoothed mean given the difference between
    the actual and the simulated observations is then added to that path. Return (rows, state size, paths).
    """

    def evaluate_by_row(expressions: Any) -> Array:
        input_rows = rows if depends_on(expressions, "row") else rows[:1]
        values = np.moveaxis(equations.at(parameters, row=input_rows.T)(expressions), -1, 0)
        return np.broadcast_to(values, (len(rows), *values.shape[1:]))

    transition, x, (row_count, path_count) = equations.transition, equations.x, observations.shape
    slopes, noise_covariances = evaluate_by_row(jacobian(transition.mean, x)), evaluate_by_row(transition.covariance)
    intercepts = evaluate_by_row(substitute(transition.mean, x, np.zeros(len(x))))[..., None]
    # An input may be missing along with its observation, whose site is then flat.
    loadings = np.nan_to_num(evaluate_by_row(jacobian(compile_model(equations).signal, x)))
    initial_mean = evaluate_by_row(equations.initial.mean)[0]
    initial_covariance = evaluate_by_row(equations.initial.covariance)[0]

    paths = np.empty((row_count, len(x), path_count))
    x0 = _compute_square_roots(initial_covariance) @ rng.standard_normal((len(x), path_count))
    noise_roots = np.broadcast_to(
        _compute_square_roots(noise_covariances if depends_on(transition.covariance, "row") else noise_covariances[0]),
        noise_covariances.shape,
    )
    for t in range(row_count):
        paths[t] = slopes[t] @ (paths[t - 1] if t else x0) + noise_roots[t] @ rng.standard_normal(x0.shape)
    errors = np.where(precisions > 0, rng.standard_normal(observations.shape) / np.sqrt(precisions), 0)

    smoother = PathSampler(equations, np.tile(parameters[:, None], path_count), rows, 0)
    smoother.smooth_observations(observations - np.einsum("ti,tip->tp", loadings, paths) - errors, precisions)
    gains, gradient, increments = smoother.get_slot(passes.GRADIENT_GAIN), np.zeros(x0.shape), np.empty(paths.shape)
    # Disturbance smoothing: an increment is the intercept plus the smoothed transition noise.
    for t in reversed(range(row_count)):
        gradient += loadings[t, :, None] * gains[t]
        increments[t], gradient = intercepts[t] + noise_covariances[t] @ gradient, slopes[t].T @ gradient
    smoothed_mean = initial_mean[:, None] + initial_covariance @ gradient
    for t in range(row_count):
        smoothed_mean = slopes[t] @ smoothed_mean + increments[t]
        paths[t] += smoothed_mean
    return paths


def _compute_square_roots(covariances: Array) -> Array:
    """Return R with R R' equal to each of `covariances`, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :])
