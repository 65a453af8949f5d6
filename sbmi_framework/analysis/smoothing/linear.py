"""The exact smoother of a linear Gaussian model: the modified Bryson-Frazier (adjoint) recursion.

It inverts no covariance matrix. Arrays have the leading axes (points, rows), as in `linear_kernels`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...contracts import ScaledFilter
from ...models.equations import Equations
from ...numerics import Array, Symbols, jacobian, substitute
from .gaussian import (
    SmoothedBlock,
    compute_rts_step,
    compute_square_root,
    get_diagonals,
    make_row_evaluator,
    split_into_blocks,
)
from .linear_kernels import run_backward_pass, run_forward_pass

# The adjoint form's rounding error grows with the square of this variance ratio. Above it, an RTS step is used.
_DIFFUSE_VARIANCE_RATIO = 1e3


class _System(NamedTuple):
    """The model's coefficients at some rows, in the order of the arguments of `run_forward_pass`."""

    pattern: Any
    transition: Array
    noise_pattern: Any
    noise: Array
    drift: Array
    observation_terms: Array
    """`Equations.scalar_observations`."""
    observed: Array

    def build_matrices(self, t: int) -> Array:
        """Return the dense transition matrix and noise covariance of row `t`: (2, points, n, n)."""
        point_count, _, size = self.drift.shape
        matrices = np.zeros((2, point_count, size, size))
        for matrix, pattern, values in zip(matrices, self[:4:2], self[1:4:2], strict=True):
            matrix[:, *pattern.T] = values[:, min(t, values.shape[1] - 1)]
        return matrices


class _ForwardPass(NamedTuple):
    """The outputs of `run_forward_pass`."""

    predicted: Array
    updates: Array
    means: Array
    covariances: Array


def smooth_states(
    equations: Equations,
    parameters: Array,
    rows: Array,
    adjustments: ScaledFilter.Adjustments | None = None,
    profile_effects: Array | None = None,
) -> Iterator[SmoothedBlock]:
    """Yield the smoothed moments, last block first. `adjustments` are a `ScaledFilter`'s changes to the variances.

    The `profile_effects`, (profiles, rows, points), are treated as known.
    """
    size, point_count = equations.state_size, parameters.shape[1]
    blocks = split_into_blocks(rows, point_count * (size + 2) * (size + 2 * equations.observation_size))
    evaluate_system = _make_system_evaluator(equations, parameters, adjustments, profile_effects)
    initial = equations.initial.mean, equations.initial.covariance
    initial_mean, initial_covariance = (
        make_row_evaluator(equations, part, parameters)(rows[:1])[0] for part in initial
    )
    start_moments = [(initial_mean, initial_covariance)]
    for block in blocks[:-1]:
        *_, means, covariances = _run_filter(evaluate_system(block), *start_moments[-1], 1)
        start_moments.append((means[:, 0], covariances[:, 0]))
    # The adjoint variables: the gradient and negative Hessian of the later rows' log likelihood in the filtered mean.
    score, information = np.zeros((point_count, size)), np.zeros((point_count, size, size))
    # The row after the current block: its system, and its predicted mean, smoothed mean and smoothed covariance.
    next_row: tuple[_System, Array, Array, Array] | None = None
    for block in reversed(blocks):
        system = evaluate_system(block)
        forward = _run_filter(system, *start_moments.pop(), len(block))
        scores, informations = np.empty_like(forward.means), np.empty_like(forward.covariances)
        run_backward_pass(
            *system[:2], system.observation_terms, forward.updates, score, information, scores, informations
        )
        means = forward.means + np.matvec(forward.covariances, scores)
        covariances = np.matmul(forward.covariances @ informations, forward.covariances, out=informations)
        np.subtract(forward.covariances, covariances, out=covariances)
        predicted_means, predicted_variances = np.moveaxis(forward.predicted, 2, 0)
        if next_row is None:
            diffuse_variances = _DIFFUSE_VARIANCE_RATIO * predicted_variances[:, -1:]
        # The second term prevents the rounding error of an exactly known component from counting as variance.
        bounds = diffuse_variances + 1e-12 * predicted_variances.max(axis=2, keepdims=True)
        is_diffuse = (get_diagonals(forward.covariances) > bounds).any(axis=2)
        for t in np.flatnonzero(is_diffuse.any(axis=0))[::-1]:
            if t + 1 < len(block):
                matrices = system.build_matrices(t + 1)
                next_moments = predicted_means[:, t + 1], means[:, t + 1], covariances[:, t + 1]
            elif next_row is not None:
                matrices, next_moments = next_row[0].build_matrices(0), next_row[1:]
            else:
                continue
            points = is_diffuse[:, t]
            (transition, noise), root = matrices[:, points], compute_square_root(forward.covariances[points, t])
            predicted_mean, next_mean, next_covariance = (moment[points] for moment in next_moments)
            gain, covariances[points, t] = compute_rts_step(root, transition @ root, noise, next_covariance)
            means[points, t] = forward.means[points, t] + np.matvec(gain, next_mean - predicted_mean)
        next_row = system, predicted_means[:, 0], means[:, 0], covariances[:, 0].copy()
        if adjustments is not None:
            covariances *= adjustments.factors[_get_row_indices(block)].T[..., None, None]
        yield SmoothedBlock(block, means.T, covariances.T)


def _run_filter(system: _System, mean: Array, covariance: Array, output_count: int) -> _ForwardPass:
    """Filter the rows of `system`. `output_count` is their number, or 1 to retain only the last."""
    point_count, size = mean.shape
    shapes = (2, size), (system.observed.shape[1], size + 2), (size,), (size, size)
    outputs = _ForwardPass(*(np.empty((point_count, output_count, *shape)) for shape in shapes))
    run_forward_pass(*system, np.array(mean, order="C"), np.array(covariance, order="C"), *outputs)
    return outputs


def _make_system_evaluator(
    equations: Equations, parameters: Array, adjustments: ScaledFilter.Adjustments | None, effects: Array | None
) -> Callable[[Array], _System]:
    """Return a function from rows to their coefficients, which include `adjustments` and the profiles' `effects`."""
    transition, x = equations.transition, equations.x
    matrix = jacobian(transition.mean, x)
    is_noisy = _find_nonzero_entries(transition.covariance) | np.eye(len(x), dtype=bool)
    pattern, noise_pattern = (np.argwhere(mask).copy() for mask in (_find_nonzero_entries(matrix), is_noisy))
    drift = substitute(transition.mean, x, np.zeros(len(x)))
    parts = matrix[*pattern.T], transition.covariance[is_noisy], drift, equations.scalar_observations
    evaluators = [make_row_evaluator(equations, part, parameters) for part in parts]

    def evaluate_system(rows: Array) -> _System:
        slopes, noise, drift, observation_terms = (evaluate(rows) for evaluate in evaluators)
        if adjustments is not None:
            noise, observation_terms = noise.copy(), observation_terms.copy()
            is_level = (noise_pattern == adjustments.component).all(axis=1)
            noise[..., is_level] += adjustments.state[_get_row_indices(rows), :, None]
            observation_terms[:, :, 0, -1] += adjustments.observation[_get_row_indices(rows)]
        if equations.profiles is not None and effects is not None:
            drift = drift.copy()
            drift[:, :, equations.profiles.components] = np.moveaxis(effects[:, _get_row_indices(rows)], 0, -1)
        slopes, noise, drift, observation_terms = map(_to_kernel_layout, (slopes, noise, drift, observation_terms))
        observed = np.array(equations.observed(rows), order="C")
        return _System(pattern, slopes, noise_pattern, noise, drift, observation_terms, observed)

    return evaluate_system


def _find_nonzero_entries(matrix: Symbols) -> Any:
    return np.array([[entry.op != "constant" or entry.value != 0 for entry in row] for row in matrix])


def _to_kernel_layout(values: Array) -> Array:
    """Convert (rows, points, ...) to a contiguous (points, rows, ...), with a single row if the rows are broadcast."""
    return np.array((values if values.strides[0] else values[:1]).swapaxes(0, 1), order="C")


def _get_row_indices(rows: Array) -> Any:
    return rows[:, 0].astype(np.intp) - 1
