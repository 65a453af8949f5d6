"""Selection of the sites at which a filter's bias is measured. They cover the posterior and a margin around it."""

import math

import numpy as np

from ...numerics import Array
from ..state import InferenceState

MAX_DEPTH_NATS = 25.0
"""No site is placed further below the posterior's peak."""
# The sites' spread is over 1.4 times the posterior's, so they still cover it after this much change.
_MAX_SHIFT_SD = 0.5
_MAX_SD_RATIO = 1.2


def compute_tempering_power(parameter_count: int) -> float:
    """Return the power of the posterior from which sites are drawn, so that they extend beyond the 95% interval.

    For a Gaussian posterior, the effective sample size of the sites is then at least 40% of their number.
    """
    return max(1 - math.sqrt(1 - 0.4 ** (2 / max(parameter_count, 1))), 1 / 3)


def compute_site_weights(depths: Array, parameter_count: int) -> Array:
    """Return the importance weights that take sites from the tempered posterior to the exact one, given `depths`."""
    return np.exp((compute_tempering_power(parameter_count) - 1) * depths)


def compute_weights(inference_state: InferenceState, bias: Array) -> Array:
    """Return the normalised posterior weights after adding `bias`, which has one value per point."""
    log_weights = inference_state.log_posterior + bias + inference_state.grid.log_volumes
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def sample_exploration_points(
    inference_state: InferenceState, bias: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw `count` points from a widened Gaussian approximation of the posterior.

    Where the filter diverges its posterior has no mass, so no other site would be placed there.
    """
    points, weights = inference_state.grid.points, compute_weights(inference_state, bias)
    if not count or not len(points):
        return points[:, :0]
    mean = (points @ weights)[:, None]
    covariance = ((points - mean) * weights) @ (points - mean).T / compute_tempering_power(len(points))
    cholesky_factor = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-300))
    return np.asarray(mean + cholesky_factor @ rng.standard_normal((len(points), count)))


def select_site_indices(inference_state: InferenceState, bias: Array, count: int, visited: set[bytes]) -> list[int]:
    """Return the indices of up to `count` points not in `visited`, sampled by weight without replacement.

    This is Gumbel top-k sampling. A point's Gumbel noise is a hash of its position, so results are reproducible and
    successive results share most of their sites.
    """
    grid = inference_state.grid
    hashes = np.zeros(grid.size, dtype=np.uint64)
    for position in grid.coordinates:
        # Single precision, so that rounding differences between runs do not change the hash.
        hashes = (hashes ^ position.astype(np.float32).view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    uniform = ((hashes >> np.uint64(12)) + 0.5) / 2.0**52
    log_posterior = inference_state.log_posterior + bias
    scores = compute_tempering_power(len(grid.points)) * log_posterior + grid.log_volumes - np.log(-np.log(uniform))
    min_log_posterior = log_posterior.max() - MAX_DEPTH_NATS
    ranked_indices = [
        index for index in np.argsort(-scores)[: count + len(visited)] if log_posterior[index] > min_log_posterior
    ]
    return [index for index in ranked_indices if grid.points[:, index].tobytes() not in visited][:count]


def has_moved(before: InferenceState, after: InferenceState) -> bool:
    """Return whether sites that covered `before` may miss a part of `after`. A new mode increases the sd."""
    (old_mean, old_sd), (mean, sd) = _compute_mean_and_sd(before), _compute_mean_and_sd(after)
    return bool(((np.abs(mean - old_mean) > _MAX_SHIFT_SD * old_sd) | (sd > _MAX_SD_RATIO * old_sd)).any())


def _compute_mean_and_sd(inference_state: InferenceState) -> tuple[Array, Array]:
    points, weights = inference_state.grid.points, compute_weights(inference_state, np.zeros(inference_state.grid.size))
    mean = points @ weights
    return mean, np.sqrt((points - mean[:, None]) ** 2 @ weights)
