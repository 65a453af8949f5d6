"""The compiled passes of the linear smoother. A sparse transition makes each step quadratic in the state size.

Arrays have the leading axes (points, rows). A coefficient array has a single row if it is the same at all rows.
`pattern`, (entries, 2), holds the indices of the nonzero entries of a matrix, and a coefficient array their values.
"""

from typing import Any

import numpy as np

from ...numerics import Array
from ...numerics.jit import jit


@jit
def run_forward_pass(
    pattern: Any,
    transition: Array,
    noise_pattern: Any,
    noise: Array,
    drift: Array,
    observation_terms: Array,
    observed: Array,
    last_mean: Array,
    last_covariance: Array,
    predicted: Array,
    updates: Array,
    means: Array,
    covariances: Array,
) -> None:
    """Run the Kalman filter with sequential scalar updates in Joseph form. Missing components are skipped.

    `last_mean` and `last_covariance` are updated in place. The arguments after them are outputs: `predicted` holds the
    predicted mean and variances, and `updates` each component's gain, innovation and precision. With a single row,
    the outputs retain only the last one.
    """
    size = last_mean.shape[1]
    workspace, cross_covariance = np.empty((size, size)), np.empty(size)
    for point in range(len(last_mean)):
        mean, covariance = last_mean[point], last_covariance[point]
        for t in range(len(observed)):
            out = min(t, means.shape[1] - 1)
            _propagate(pattern, 0, transition[point, min(t, transition.shape[1] - 1)], mean, covariance, workspace)
            for entry in range(len(noise_pattern)):
                value = noise[point, min(t, noise.shape[1] - 1), entry]
                covariance[noise_pattern[entry, 0], noise_pattern[entry, 1]] += value
            for i in range(size):
                mean[i] += drift[point, min(t, drift.shape[1] - 1), i]
                predicted[point, out, 0, i], predicted[point, out, 1, i] = mean[i], covariance[i, i]
            for component in range(observed.shape[1]):
                terms = observation_terms[point, min(t, observation_terms.shape[1] - 1), component]
                update = updates[point, out, component]
                update[size + 1] = 0.0
                if observed[t, component] != observed[t, component]:
                    continue
                _multiply_vector(covariance, terms, cross_covariance)
                noise_variance = max(terms[size + 1], 0.0)
                variance, innovation, magnitude = noise_variance, observed[t, component] - terms[size], 0.0
                for i in range(size):
                    variance += terms[i] * cross_covariance[i]
                    innovation -= terms[i] * mean[i]
                    magnitude += terms[i] * terms[i] * predicted[point, out, 1, i]
                # An observation whose variance is zero up to rounding carries no information.
                if variance <= (0.0 if noise_variance > 0 else 1e-14 * magnitude):
                    continue
                update[size], update[size + 1] = innovation, 1 / variance
                for i in range(size):
                    update[i] = cross_covariance[i] / variance
                    mean[i] += update[i] * innovation
                _update_joseph(covariance, update, terms, noise_variance, cross_covariance)
            if means.shape[1] > 1 or t == len(observed) - 1:
                _store_moments(mean, covariance, means[point, out], covariances[point, out])


@jit
def run_backward_pass(
    pattern: Any,
    transition: Array,
    observation_terms: Array,
    updates: Array,
    first_score: Array,
    first_information: Array,
    scores: Array,
    informations: Array,
) -> None:
    """Fill `scores` and `informations` with the adjoint variables of each row's filtered state.

    `first_score` and `first_information` enter as those of the last row, and leave as those before the first row.
    """
    size = first_score.shape[1]
    workspace, product = np.empty((size, size)), np.empty(size)
    for point in range(len(first_score)):
        score, information = first_score[point], first_information[point]
        for t in range(scores.shape[1] - 1, -1, -1):
            _store_moments(score, information, scores[point, t], informations[point, t])
            for component in range(updates.shape[2] - 1, -1, -1):
                terms = observation_terms[point, min(t, observation_terms.shape[1] - 1), component]
                update = updates[point, t, component]
                if update[size + 1] == 0:
                    continue
                residual = update[size] * update[size + 1]
                for i in range(size):
                    residual -= update[i] * score[i]
                for i in range(size):
                    score[i] += terms[i] * residual
                _multiply_vector(information, update, product)
                _update_joseph(information, terms, update, update[size + 1], product)
            _propagate(pattern, 1, transition[point, min(t, transition.shape[1] - 1)], score, information, workspace)


@jit
def _propagate(pattern: Any, axis: int, values: Array, vector: Array, matrix: Array, workspace: Array) -> None:
    """Replace v by F v and the symmetric M by F M F', in place. If `axis` is 1, F is the transpose of the pattern."""
    size = len(vector)
    for i in range(size):
        workspace[0, i], vector[i] = vector[i], 0.0
    for entry in range(len(pattern)):
        vector[pattern[entry, axis]] += values[entry] * workspace[0, pattern[entry, 1 - axis]]
    # Each pass replaces M by (F M)'.
    for _ in range(2):
        for i in range(size):
            for j in range(size):
                workspace[i, j] = 0.0
        for entry in range(len(pattern)):
            target, source, value = pattern[entry, axis], pattern[entry, 1 - axis], values[entry]
            for j in range(size):
                workspace[target, j] += value * matrix[source, j]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = workspace[j, i]


@jit
def _multiply_vector(matrix: Array, vector: Array, product: Array) -> None:
    """Store v' M in `product`. `vector` may be longer than the matrix."""
    for j in range(len(product)):
        product[j] = 0.0
    for i in range(len(product)):
        value = vector[i]
        for j in range(len(product) if value != 0 else 0):
            product[j] += value * matrix[i, j]


@jit
def _update_joseph(matrix: Array, a: Array, b: Array, weight: float, product: Array) -> None:
    """Replace M by (I - a b') M (I - b a') + `weight` a a', given b' M in `product`."""
    for i in range(len(product)):
        value, projection = a[i], 0.0
        for j in range(len(product)):
            matrix[i, j] -= value * product[j]
        for j in range(len(product)):
            projection += matrix[i, j] * b[j]
        factor = weight * value - projection
        for j in range(len(product)):
            matrix[i, j] += factor * a[j]


@jit
def _store_moments(vector: Array, matrix: Array, target_vector: Array, target_matrix: Array) -> None:
    for i in range(len(vector)):
        target_vector[i] = vector[i]
        for j in range(len(vector)):
            target_matrix[i, j] = matrix[i, j]
