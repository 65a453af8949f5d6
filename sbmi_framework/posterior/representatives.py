"""Compression of a posterior to a few weighted points, for computations much more expensive than filtering.

Points are selected by stratified sampling, and reweighted by exponential tilting to match the posterior's moments.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from ..numerics import Array
from .base import Posterior
from .thinning import sample_stratified, standardise

_NEGLIGIBLE_WEIGHT = 1e-9
_POINTS_PER_MOMENT = 3
# Regularises the weights when the sample cannot match a moment, such as one that a far tail dominates.
_RIDGE_PENALTY = 0.01
_NEWTON_STEPS = 25


def select_representative_points(posterior: Posterior, count: int) -> tuple[NDArray[np.intp], Array]:
    """Return the indices of at most `count` points, and two rows of weights for them, each summing to one.

    The rows come from independent samples, so their difference estimates the error of their mean.
    """
    significant_indices = np.flatnonzero(posterior.weights > _NEGLIGIBLE_WEIGHT)
    points, weights = (
        posterior.grid.points[:, significant_indices],
        posterior.weights[significant_indices] / posterior.weights[significant_indices].sum(),
    )
    if len(significant_indices) <= count:
        return significant_indices, np.array([weights, weights])
    sample_size = count // 2
    samples = sample_stratified(points, weights, np.random.default_rng([0, 0x5B31]).random((2, sample_size)))
    features = _compute_moment_features(standardise(points, weights), weights, sample_size // _POINTS_PER_MOMENT)
    selected_indices, inverse_indices = np.unique(samples, return_inverse=True)
    sample_weights = [
        np.bincount(inverse, _compute_tilted_weights(features[:, sample]), len(selected_indices))
        for sample, inverse in zip(samples, inverse_indices, strict=True)
    ]
    return significant_indices[selected_indices], np.array(sample_weights)


def _compute_moment_features(scores: Array, weights: Array, max_count: int) -> Array:
    """Return monomials of the standardised coordinates `scores`, lowest degree first, as (features, points).

    Each is standardised under `weights`. The linear ones are always included, even beyond `max_count`.
    """
    axes = range(len(scores))
    monomials = [(i,) * power for power in (1, 2) for i in axes] + list(itertools.combinations(axes, 2))
    monomials += [(i,) * power for power in (3, 4) for i in axes]
    features = np.array([scores[list(monomial)].prod(axis=0) for monomial in monomials[: max(max_count, len(scores))]])
    features -= (features @ weights)[:, None]
    return np.asarray(features / np.maximum(np.sqrt(features**2 @ weights), 1e-9)[:, None])


def _compute_tilted_weights(features: Array) -> Array:
    """Return the maximum-entropy weights under which each row of `features` has a mean near zero.

    The Lagrange multipliers are found by damped Newton steps.
    """
    multipliers, weights = np.zeros(len(features)), np.full(features.shape[1], 1 / features.shape[1])
    for _ in range(_NEWTON_STEPS):
        means = features @ weights
        hessian = (features * weights) @ features.T - np.outer(means, means) + _RIDGE_PENALTY * np.eye(len(means))
        step = np.linalg.solve(hessian, means + _RIDGE_PENALTY * multipliers)
        multipliers = multipliers - step / max(abs(step @ features).max(), 1)
        weights = np.exp(multipliers @ features - np.logaddexp.reduce(multipliers @ features))
    return weights
