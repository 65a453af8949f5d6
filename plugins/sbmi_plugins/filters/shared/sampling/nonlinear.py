"""A twisted particle filter for a nonlinear transition with Gaussian noise (Vihola, Helske and Franks, 2020).

Newton's method finds the mode of the state path. The Gaussian approximation there gives each step a proposal that
depends on all later rows. The variance of the log likelihood then grows far more slowly with the series' length than
an ordinary particle filter's does.

A step is x_t = f(x_{t-1}) + L z_t with standard normal z_t, so the noise covariance may be singular. Step 0 draws the
initial state. A path has shape (rows + 1, points, n).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, Symbols, factorise, jacobian, ordered

from ...particle import Particle
from .path_sampler import RUN_COUNT, resample_systematically

_PARTICLES_PER_RUN = 32
_RESAMPLING_INTERVAL = 16
_START_PATH_COUNT = 16
# Newton steps from a sampled path, and from the mode at another parameter point. The estimate is unbiased regardless.
_SEARCH_STEP_COUNT = 12
_REFIT_STEP_COUNT = 3
# Modes that differ by more than this many posterior sds are distinct.
_MODE_TOLERANCE_SD = 1.0
_MAX_MATRIX_ENTRIES = 2**21


class _Expressions(NamedTuple):
    """The model's functions of the state."""

    initial_root: Symbols
    transition_root: Symbols
    transition_slope: Symbols
    log_density: Expr
    gradient: Symbols
    hessian: Symbols


class _Proposal(NamedTuple):
    """A Gaussian approximation around `path`. The leading axes of every array are (rows + 1, points).

    With a = f(x_{t-1}) - path[t], z_t is normal with mean `shift - gain @ a` and covariance `root @ root.T`. With
    d = x_t - path[t], the later rows have a log likelihood of about `d @ (gradient - precision @ d / 2)` + constant.
    """

    path: Array
    shift: Array
    gain: Array
    root: Array
    gradient: Array
    precision: Array


def supports_twisting(equations: sbmi.Equations) -> bool:
    """Return whether the state's distributions are normal and the model is differentiable."""
    if not (equations.has_gaussian_state and equations.observation.has_density):
        return False
    nodes = ordered([*equations.transition.mean, equations.observation.log_density(equations.y)])
    return not any(node.op == "iterate" for node in nodes)


def sample_twisted_log_likelihoods(
    equations: sbmi.Equations, parameters: Array, rows: Array, rng: np.random.Generator
) -> Array | None:
    """Return the log likelihood estimates of independent runs, (runs, points), or None if the path is multimodal."""
    if (mode := _find_unique_mode(equations, np.median(parameters, axis=1), rows, rng)) is None:
        return None
    chunk_size = max(_MAX_MATRIX_ENTRIES // (len(rows) * equations.state_size**2), 1)
    estimates = []
    for start in range(0, parameters.shape[1], chunk_size):
        chunk = parameters[:, start : start + chunk_size]
        path = mode.repeat(chunk.shape[1], axis=1)
        for _ in range(_REFIT_STEP_COUNT):
            proposal, path = _take_newton_step(equations, chunk, rows, path)
        estimates.append(_run_particles(equations, chunk, rows, proposal, rng))
    return np.hstack(estimates)


def _find_unique_mode(equations: sbmi.Equations, point: Array, rows: Array, rng: np.random.Generator) -> Array | None:
    """Return the mode of the path, (rows + 1, 1, n), if Newton's method reaches it from every sampled path.

    A proposal around one of several modes would omit the others' mass, and its variance would not show that.
    """
    samples = Particle().draw_paths(equations, point, rows, _START_PATH_COUNT, rng).transpose(0, 2, 1)
    path, parameters = np.concatenate([samples[:1], samples]), point[:, None].repeat(_START_PATH_COUNT, axis=1)
    for _ in range(_SEARCH_STEP_COUNT):
        path = _take_newton_step(equations, parameters, rows, path)[1]
    mode = np.median(path, axis=1, keepdims=True)
    tolerance = _MODE_TOLERANCE_SD * samples.std(axis=1, keepdims=True) + 1e-9 * np.abs(mode[1:])
    return mode if (np.abs(path - mode)[1:] <= tolerance).all() else None


@functools.lru_cache(maxsize=64)
def _build_expressions(equations: sbmi.Equations) -> _Expressions:
    log_density = equations.observation.log_density_anywhere(equations.y)
    gradient = jacobian(log_density, equations.x)
    return _Expressions(
        factorise(equations.initial.covariance, singular=True).root(),
        factorise(equations.transition.covariance, singular=True).root(),
        jacobian(equations.transition.mean, equations.x),
        log_density,
        gradient,
        jacobian(gradient, equations.x),
    )


def _take_newton_step(
    equations: sbmi.Equations, parameters: Array, rows: Array, path: Array
) -> tuple[_Proposal, Array]:
    """Return the Gaussian approximation around `path`, by a backward information filter, and its mean."""
    expressions, size = _build_expressions(equations), equations.state_size

    def evaluate_steps(expression: Symbols, x: Array, initial: Symbols | None = None) -> Array:
        """Evaluate `expression` at every row, after `initial` or zero for step 0. Nonfinite values become zero."""
        values = equations.at(parameters[:, None], x.transpose(2, 0, 1), rows.T[..., None])(expression)
        first = np.zeros_like(values[..., :1, :]) if initial is None else equations.at(parameters[:, None])(initial)
        return _zero_nonfinite(np.moveaxis(np.concatenate([first, values], axis=-2), (-2, -1), (0, 1)).copy())

    defects = (evaluate_steps(equations.transition.mean, path[:-1], equations.initial.mean) - path)[..., None]
    noise_roots = evaluate_steps(expressions.transition_root, path[:-1], expressions.initial_root)
    slopes = evaluate_steps(expressions.transition_slope, path[:-1])
    row_gradients = evaluate_steps(expressions.gradient, path[1:])[..., None]
    # Negative curvature is removed, so that every proposal is a proper distribution.
    curvatures, axes = np.linalg.eigh(-evaluate_steps(expressions.hessian, path[1:]))
    row_precisions = axes * np.maximum(curvatures, 0)[..., None, :] @ axes.mT

    shifts, gradients = np.zeros((2, *defects.shape))
    gains, roots, precisions = np.zeros((3, *slopes.shape))
    for step in reversed(range(len(path))):
        precision, gradient = precisions[step] + row_precisions[step], gradients[step] + row_gradients[step]
        coupling = noise_roots[step].mT @ precision
        curvatures, axes = np.linalg.eigh(_zero_nonfinite(coupling @ noise_roots[step]))
        roots[step] = axes / np.sqrt(1 + np.maximum(curvatures, 0))[:, None]
        covariance = roots[step] @ roots[step].mT
        shifts[step], gains[step] = covariance @ (noise_roots[step].mT @ gradient), covariance @ coupling
        if step:
            # Integrate over z, and then substitute the linearised transition.
            precision, gradient = precision - coupling.mT @ gains[step], gradient - coupling.mT @ shifts[step]
            precision = (precision + precision.mT) / 2
            precisions[step - 1] = slopes[step].mT @ precision @ slopes[step]
            gradients[step - 1] = slopes[step].mT @ (gradient - precision @ defects[step])

    closed_loop = np.eye(size) - noise_roots @ gains
    deviations, transfers = closed_loop @ defects + noise_roots @ shifts, closed_loop @ slopes
    for step in range(1, len(path)):
        deviations[step] += transfers[step] @ deviations[step - 1]
    return _Proposal(path, shifts, gains, roots, gradients, precisions), path + deviations[..., 0]


def _run_particles(
    equations: sbmi.Equations, parameters: Array, rows: Array, proposal: _Proposal, rng: np.random.Generator
) -> Array:
    """Return each run's log likelihood estimate, (runs, points). Particles have shape (points, n, particles)."""
    expressions, point_count = _build_expressions(equations), parameters.shape[1]
    x = np.zeros((point_count, equations.state_size, RUN_COUNT * _PARTICLES_PER_RUN))
    log_weights = np.zeros((point_count * RUN_COUNT, _PARTICLES_PER_RUN))
    log_determinants = np.linalg.slogdet(proposal.root).logabsdet.sum(axis=0)
    log_likelihoods = log_determinants.repeat(RUN_COUNT)
    mean, noise_root = equations.initial.mean, expressions.initial_root
    for step, row in enumerate([np.zeros(equations.row_width), *rows]):
        path, shift, gain, root, gradient, precision = (array[step] for array in proposal)
        evaluate = equations.at(parameters[..., None], x.swapaxes(0, 1), row)
        predicted, normals = evaluate(mean).swapaxes(0, 1), rng.standard_normal(x.shape)
        z = shift - gain @ (predicted - path[..., None]) + root @ normals
        x = predicted + np.einsum("ijpm,pjm->pim", evaluate(noise_root), z)
        increments = (normals * normals - z * z).sum(axis=1) / 2
        if step:
            increments += equations.at(parameters[..., None], x.swapaxes(0, 1), row)(expressions.log_density)
        log_weights = np.fmax(log_weights + increments.reshape(log_weights.shape), -math.inf)
        if step % _RESAMPLING_INTERVAL == _RESAMPLING_INTERVAL - 1:
            deviations = x - path[..., None]
            lookahead = _zero_nonfinite((deviations * (gradient - precision @ deviations / 2)).sum(axis=1))
            lookahead = lookahead.reshape(log_weights.shape)
            log_totals = np.logaddexp.reduce(log_weights + lookahead, axis=1)
            log_likelihoods += log_totals - math.log(_PARTICLES_PER_RUN)
            weights = np.exp(log_weights + lookahead - log_totals[:, None])
            indices = resample_systematically(weights, _PARTICLES_PER_RUN, rng)
            log_weights = -np.take_along_axis(lookahead, indices, axis=1)
            run_starts = _PARTICLES_PER_RUN * np.arange(RUN_COUNT)[:, None]
            flat_indices = (indices.reshape(point_count, RUN_COUNT, -1) + run_starts).reshape(point_count, 1, -1)
            x = np.take_along_axis(x, flat_indices, axis=2)
        mean, noise_root = equations.transition.mean, expressions.transition_root
    log_likelihoods += np.logaddexp.reduce(log_weights, axis=1) - math.log(_PARTICLES_PER_RUN)
    return np.asarray(log_likelihoods.reshape(point_count, RUN_COUNT).T)


def _zero_nonfinite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
