"""The backward step of forward filtering, backward sampling for the Gaussian-sum filter."""

import numpy as np

from sbmi_framework.numerics import Array

from .mixtures import Mixtures, draw_column_indices, draw_normal
from .student_t import SHOCK_NODE_COUNT, compute_shock_nodes
from .tables import ZERO_INDEX, IndexArray, TransitionTable

MAX_SHOCKS = 2
"""The limit on Student-t shocks per branch, since every combination of their nodes is evaluated for every path."""


def sample_previous_states(
    transitions: TransitionTable,
    coefficients: Array,
    filtered: Mixtures,
    next_regimes: IndexArray,
    next_states: Array,
    rng: np.random.Generator,
) -> tuple[IndexArray, Array]:
    """Draw the regimes, (paths,), and the continuous states, (paths, n), at t given those at t + 1.

    `filtered` is the filtering distribution at t for one point. `coefficients` has the values that `transitions`
    indexes, for the row t + 1.
    """
    candidates = [
        _list_candidates(transitions, coefficients, filtered, branch) for branch in range(len(transitions.source))
    ]
    source, target, weight, mean, covariance, slope, intercept, noise_covariance = map(
        np.concatenate, zip(*candidates, strict=True)
    )
    predicted_covariance = slope @ covariance @ slope.mT + noise_covariance
    # A direction with zero variance gets a jitter, which is the same for every candidate.
    jitter = (
        1e-12 * np.einsum("kii->ki", predicted_covariance) + 1e-20 * (next_states * next_states).mean(axis=0) + 1e-200
    )
    whitening = np.linalg.inv(
        np.linalg.cholesky(predicted_covariance + jitter[..., None] * np.eye(next_states.shape[1]))
    )
    # (candidates, paths, n)
    residuals = (next_states - ((slope @ mean[..., None])[..., 0] + intercept)[:, None]) @ whitening.mT
    log_constants = np.log(weight) + np.log(np.einsum("kii->ki", whitening)).sum(axis=1)
    log_weights = np.where(
        target == next_regimes[:, None], log_constants - 0.5 * (residuals * residuals).sum(axis=2).T, -np.inf
    )
    selected = draw_column_indices(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), rng)
    gain = covariance @ slope.mT @ whitening.mT
    conditional_means = mean[selected] + np.einsum(
        "nij,nj->ni", gain[selected], residuals[selected, np.arange(len(next_states))]
    )
    return source[selected], draw_normal(conditional_means, covariance - gain @ gain.mT, selected, rng)


def _list_candidates(transitions: TransitionTable, coefficients: Array, filtered: Mixtures, branch: int) -> list[Array]:
    """Enumerate the pairs of a filtered Gaussian that can take `branch` and a quadrature node of the branch's shocks.

    Return arrays over the pairs: source regime, target regime, weight, filtered mean, filtered covariance, slope,
    intercept and noise covariance.
    """
    node_weights = coefficients[transitions.weight[branch]][None]
    noise_covariances = coefficients[transitions.covariance[branch]][None]
    nodes = np.empty((2, SHOCK_NODE_COUNT))
    for component in np.flatnonzero(transitions.df[branch] != ZERO_INDEX):
        compute_shock_nodes(coefficients[transitions.df[branch, component]], nodes)
        shock_variances = np.tile(nodes[1], len(node_weights)) * coefficients[transitions.scale[branch, component]] ** 2
        node_weights = np.outer(node_weights, nodes[0]).ravel()
        noise_covariances = noise_covariances.repeat(SHOCK_NODE_COUNT, axis=0)
        noise_covariances[:, component, component] += shock_variances
    weights, means, covariances = (field[0, transitions.source[branch]] for field in filtered)
    gaussian, node = np.nonzero(np.outer(weights, node_weights) > 0)
    branches = np.full(len(gaussian), branch)
    return [
        transitions.source[branches],
        transitions.target[branches],
        weights[gaussian] * node_weights[node],
        means[gaussian],
        covariances[gaussian],
        coefficients[transitions.slope[branches]],
        coefficients[transitions.intercept[branches]],
        noise_covariances[node],
    ]
