"""Multi-start Newton maximisation with finite-difference derivatives and a line search.

A root is a square root of the covariance of the Laplace approximation at a point, (dimensions, dimensions).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..contracts import Mode
from ..numerics import Array
from .noise import perturb_points
from .replay import Evaluator

Mask = NDArray[np.bool_]
LogDensity = Callable[[Array], Array]

_MAX_ITERATIONS = 44
# Far from a mode, the mixed derivatives take most of the evaluations and hardly improve the step.
_DIAGONAL_ITERATIONS = 4
# In standard deviations: large relative to a filter's rounding error, and small relative to the skew.
_DIFFERENCE_STEP = 0.15
# Under noise with an sd of 1, a stencil this wide still gives the curvature to within 25%.
_NOISY_DIFFERENCE_STEP, _MAX_NOISY_ITERATIONS = 3.0, 10
_LINE_SEARCH_MULTIPLIERS = np.array([8, 3, 1.6, 1, 0.5, 0.2, 0.05, 0.01])
_CONVERGENCE_NATS = 0.02


def maximize_from_starts(
    evaluator: Evaluator, log_density: LogDensity, starts: Array, known_modes: Sequence[Mode] = ()
) -> list[Mode]:
    """Return the modes reached from `known_modes` and from the columns of `starts`, highest mass first."""
    prior_scales, noise_sd = evaluator.config.space._prior_widths, evaluator.noise_sd
    initial_root = np.diag(0.3 * prior_scales * _DIFFERENCE_STEP / _compute_difference_step(noise_sd)) * (
        4 if noise_sd else 1
    )
    points = [*(mode.point for mode in known_modes), *starts.T]
    roots = [mode.root for mode in known_modes] + [initial_root] * starts.shape[1]
    diagonal_iteration_count = _DIAGONAL_ITERATIONS if starts.shape[1] > 1 and not noise_sd else 0
    return maximize(evaluator, log_density, np.array(points), np.array(roots), diagonal_iteration_count)


def _compute_difference_step(noise_sd: float) -> float:
    return max(_NOISY_DIFFERENCE_STEP * math.sqrt(noise_sd), _DIFFERENCE_STEP)


def maximize(
    evaluator: Evaluator, log_density: LogDensity, points: Array, roots: Array, diagonal_iteration_count: int = 0
) -> list[Mode]:
    """Return the distinct modes reached from `points`, (starts, dimensions), highest mass first.

    Differences are taken along the columns of `roots`, which adapt to the curvature. Both arrays may be overwritten.
    The first `diagonal_iteration_count` iterations omit the mixed second derivatives.
    """
    space, prior_scales, noise_sd = evaluator.config.space, evaluator.config.space._prior_widths, evaluator.noise_sd
    log_densities, active = np.full(len(points), -math.inf), np.arange(len(points))
    is_retained = np.ones(len(points), bool)
    for iteration in range(_MAX_NOISY_ITERATIONS if noise_sd else _MAX_ITERATIONS):
        is_diagonal = iteration < diagonal_iteration_count
        current_values, steps, new_roots, is_stable = _compute_newton_steps(
            log_density, points[active], roots[active], prior_scales, _compute_difference_step(noise_sd), is_diagonal
        )
        candidates = points[active, None] + _LINE_SEARCH_MULTIPLIERS[:, None] * steps[:, None]
        candidate_values = evaluate_density(log_density, candidates)
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(candidate_values.max(axis=1) - current_values, nan=0)
        points[active] = np.where(
            gains[:, None] > 0, candidates[range(len(active)), candidate_values.argmax(axis=1)], points[active]
        )
        log_densities[active], roots[active] = np.maximum(current_values, candidate_values.max(axis=1)), new_roots
        if space._ordered:
            order = np.arange(len(points))[:, None], space._compute_label_permutation(points.T).T
            points, roots = points[order], roots[order]
        is_retained &= np.isfinite(log_densities) & ~_find_duplicates(
            points, roots, np.where(is_retained, log_densities, -math.inf)
        )
        active = active[is_retained[active] & ((gains > _CONVERGENCE_NATS + 3 * noise_sd) | ~is_stable | is_diagonal)]
        if not active.size:
            break
    if noise_sd:
        # The maximum of many noisy values is biased upwards, so evaluate again with new random numbers.
        replicate_values = evaluate_density(log_density, np.moveaxis(perturb_points(points), 1, 2))
        log_densities = np.logaddexp.reduce(replicate_values, axis=1) - math.log(replicate_values.shape[1])
        is_retained &= np.isfinite(log_densities)
    log_masses = log_densities + np.linalg.slogdet(roots)[1] + len(prior_scales) / 2 * math.log(2 * math.pi)
    ranked_indices = [index for index in np.argsort(-log_masses, kind="stable") if is_retained[index]]
    return [
        Mode(points[index], roots[index], float(log_densities[index]), float(log_masses[index]))
        for index in ranked_indices
    ]


def _compute_newton_steps(
    log_density: LogDensity, points: Array, roots: Array, prior_scales: Array, difference_step: float, is_diagonal: bool
) -> tuple[Array, Array, Array, Mask]:
    """Return the log densities, the ascent steps, the new roots, and whether the old roots matched the curvature."""
    dimension_count = len(prior_scales)
    identity, (first, second) = np.eye(dimension_count), np.tril_indices(0 if is_diagonal else dimension_count, -1)
    stencil = difference_step * np.vstack(
        [np.zeros(dimension_count), identity, -identity, identity[first] + identity[second]]
    )
    values = evaluate_density(log_density, points[:, None] + stencil @ roots.mT)
    with np.errstate(invalid="ignore"):
        changes = values[:, 1:] - values[:, :1]
    # Next to a discontinuity the stencil shrinks, and the point does not move.
    is_valid = np.asarray((np.abs(changes) < 1e100).all(axis=1))
    forward, backward, cross = np.split(
        np.where(is_valid[:, None], changes, 0), [dimension_count, 2 * dimension_count], axis=1
    )
    second_differences = (forward + backward)[:, None] * identity
    second_differences[:, first, second] = second_differences[:, second, first] = (
        cross - forward[:, first] - forward[:, second]
    )
    scaled_roots = roots / prior_scales[:, None]
    # On a plateau, a tenth of the prior's precision keeps the covariance bounded.
    curvatures, directions = np.linalg.eigh(
        0.1 * scaled_roots.mT @ scaled_roots - second_differences / difference_step**2
    )
    curvatures = np.where(is_valid[:, None], np.clip(np.abs(curvatures), 1 / 16, 1e8), 16)
    whitening = directions / np.sqrt(curvatures)[:, None]
    steps = (roots @ whitening @ whitening.mT @ (forward - backward)[..., None])[..., 0] / (2 * difference_step)
    steps /= np.maximum(np.abs(steps / prior_scales).max(axis=1, keepdims=True), 1)
    # Rounding error decides the eigenvectors of equal curvatures, so the roots are rotated back from them.
    return values[:, 0], steps, roots @ whitening @ directions.mT, np.abs(np.log(curvatures)).max(axis=1) < 1.5


def evaluate_density(log_density: LogDensity, points: Array) -> Array:
    """Evaluate `log_density` at `points`, (..., dimensions)."""
    return log_density(np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T)).reshape(points.shape[:-1])


def _find_duplicates(points: Array, roots: Array, log_densities: Array) -> Mask:
    """Return a mask of the points within two sd of a point with a higher density."""
    if len(points) == 1:
        return np.zeros(1, bool)
    try:
        inverses = np.linalg.inv(roots)
    except np.linalg.LinAlgError:
        inverses = np.linalg.pinv(roots, rcond=1e-300)
    whitened_differences = inverses @ (points.T - points[..., None])
    rank = np.argsort(np.argsort(-log_densities, kind="stable"))
    return np.asarray(((np.square(whitened_differences).sum(axis=1) < 4) & (rank[:, None] < rank)).any(axis=0))
