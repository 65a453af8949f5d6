"""The one-step prediction of a linear Gaussian model's observation, from the moments of the previous state."""

import functools

import numpy as np

from ..distributions import Normal
from ..models.equations import Equations
from ..numerics import Array, Symbols, jacobian, product, substitute


@functools.lru_cache(maxsize=64)
def get_normal_marginals(equations: Equations) -> tuple[Symbols, Symbols]:
    """Return expressions for the mean and the variance of each Gaussian observation component, given the state."""
    parts = [part for part in equations.observation.split() if isinstance(part, Normal)]
    return np.hstack([part.mean for part in parts]), np.hstack([part.covariance.diagonal() for part in parts])


def predict_linear_moments(
    equations: Equations, parameters: Array, mean: Array, covariance: Array, row: Array
) -> tuple[Array, Array]:
    """Return the next observation's mean and variance, each (components, cases).

    `mean` and `covariance` are the previous state's. The cases may differ in their parameters or in their row.
    """
    prediction = equations.at(parameters, mean, row)(_trace_one_step_prediction(equations))
    gradients = prediction[:, 2:]
    return prediction[:, 0], prediction[:, 1] + (np.einsum("kin,ijn->kjn", gradients, covariance) * gradients).sum(
        axis=1
    )


@functools.lru_cache(maxsize=64)
def _trace_one_step_prediction(equations: Equations) -> Symbols:
    """Return `[mean, variance, *gradient of the mean]` of each component, conditional on the previous state."""
    means, variances = get_normal_marginals(equations)
    x = equations.x
    observation_matrix = jacobian(means, x)
    predicted_means = substitute(means, x, equations.transition.mean)
    transition_variances = (product(observation_matrix, equations.transition.covariance) * observation_matrix).sum(
        axis=1
    )
    return np.column_stack([predicted_means, variances + transition_variances, jacobian(predicted_means, x)])
