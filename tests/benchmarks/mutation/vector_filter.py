"""An extended Kalman filter for any number of states and observed components, as a plugin author would write it."""

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import depends_on, jacobian


def linearize(equations, moments, parameters, mean, row):
    """Return the value, the Jacobian and the noise covariance at `mean`. The last axis of each is the point."""
    evaluate = equations.at(parameters, mean, row)
    return evaluate(moments.mean), evaluate(jacobian(moments.mean, equations.x)), evaluate(moments.covariance)


def multiply(left, right):
    return np.einsum("ikp,kjp->ijp", left, right)


def condition(mean, covariance, index, value):
    """Condition a Gaussian on its component `index`, and return the new moments and the log density of `value`."""
    variance, residual = covariance[index, index], value - mean[index]
    gain = covariance[:, index] / variance
    log_density = -0.5 * (np.log(2 * np.pi * variance) + residual**2 / variance)
    return mean + gain * residual, covariance - gain[:, None] * covariance[index], log_density


@attrs.frozen
class Example(sbmi.GaussianFilter):
    def refusal(self, equations):
        moments = equations.observation.moments()
        if moments is None or not depends_on(moments.mean, "state"):
            return "it needs an observation whose mean depends on the state"
        return None

    def is_exact(self, equations):
        return equations.is_linear_gaussian

    def advance(self, equations, parameters, state, rows, terms):
        transition, observation = equations.transition.moments(), equations.observation.moments()
        mean, covariance = self.moments(equations, state)
        size = len(mean)
        log_likelihood = np.zeros(state.shape[1])
        for row, y in zip(rows, equations.observed(rows), strict=True):
            mean, matrix, noise = linearize(equations, transition, parameters, mean, row)
            covariance = multiply(multiply(matrix, covariance), matrix.swapaxes(0, 1)) + noise
            if np.isnan(y).all():
                continue
            y_mean, matrix, noise = linearize(equations, observation, parameters, mean, row)
            cross = multiply(matrix, covariance)
            y_covariance = multiply(cross, matrix.swapaxes(0, 1)) + noise
            mean = np.concatenate([mean, y_mean])
            covariance = np.vstack([np.hstack([covariance, cross.swapaxes(0, 1)]), np.hstack([cross, y_covariance])])
            for index in np.flatnonzero(~np.isnan(y)):
                mean, covariance, log_density = condition(mean, covariance, size + index, y[index])
                log_likelihood = log_likelihood + log_density
            mean, covariance = mean[:size], covariance[:size, :size]
        return self.pack(mean, covariance), {"predictive": log_likelihood}
