"""A regression surrogate that evaluates new points from the online points when there is no history to replay."""

import math

import numpy as np

from ...numerics import Array
from ..config import ResolvedConfig
from ..noise import is_noisy
from ..replay import Evaluator
from ..state import InferenceState

# The regression uses the points within this many nats of the peak, plus one nat per parameter.
_MAX_DEPTH_NATS = 10.0
_RIDGE = 1e-9


class RegressionSurrogate(Evaluator):
    """A weighted ridge regression of the log likelihood and the filter state on the parameters.

    The features are a full quadratic and, for each parameter, its cube, its fourth power and its natural value. These
    fit the skew, and the plateau where the likelihood stops depending on the parameter.
    """

    is_exact = False

    def __init__(self, config: ResolvedConfig, inference_state: InferenceState) -> None:
        super().__init__(config, None)
        filter, parameter_count = config.runner.filter, len(config.space.dimensions)
        with np.errstate(all="ignore"):
            coordinates = filter.unconstrain(config.equations, inference_state.bank.state)
        depth = np.where(np.isfinite(coordinates).all(axis=0), -inference_state.log_posterior, math.inf)
        # Quantised so that rounding errors cannot change the weights, which the regression would amplify.
        depth = np.round(8 * (depth - depth.min())) / 8
        # After a surprising observation few points are near the peak, so lower ones must be used too.
        min_point_count = min((parameter_count + 4) ** 2 * 2, int(np.isfinite(depth).sum()))
        max_depth = max(_MAX_DEPTH_NATS + parameter_count, np.sort(depth)[min_point_count - 1])
        training_indices = np.flatnonzero(depth <= max_depth)
        points = inference_state.grid.points[:, training_indices]
        weights = np.exp(-4 * depth[training_indices] / max_depth)
        self._bounds = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        self._centre = points.mean(axis=1, keepdims=True)
        self._scale = points.std(axis=1, keepdims=True) + 1e-300
        natural_points = config.space.to_natural(points)
        self._natural_scaling = (
            natural_points.mean(axis=1, keepdims=True),
            np.ptp(natural_points, axis=1, keepdims=True) + 1e-300,
        )
        design = self._build_features(points)
        gram = (design * weights) @ design.T
        self._inverse_gram = np.linalg.inv(gram + _RIDGE * np.diag(gram.diagonal() + 1))
        pseudoinverse = self._inverse_gram @ (design * weights)
        self._offset = inference_state.offset
        log_likelihood = inference_state.log_likelihood[training_indices]
        self._likelihood_coefficients = pseudoinverse @ log_likelihood
        self._training_data = (points, inference_state.bank.state[:, training_indices])
        self._state_coefficients = None if is_noisy(config) else pseudoinverse @ coordinates[:, training_indices].T
        mean_squared_error = np.average(
            np.square(log_likelihood - self._likelihood_coefficients @ design), weights=weights
        )
        self._residual_sd = math.sqrt(
            mean_squared_error + self._compute_state_error(*self._training_data, design, weights)
        )
        self._inherited_uncertainty = float(np.average(inference_state.uncertainty[training_indices], weights=weights))

    def _run_filters(self, points: Array, parameters: Array) -> tuple[Array, Array, Array]:
        clipped_points = np.clip(points, *self._bounds)
        design = self._build_features(clipped_points)
        # There is no data outside the bounds. The surrogate decreases there, so that it creates no spurious mode.
        squared_distance = np.square((points - clipped_points) / self._scale).sum(axis=0)
        leverage = (self._inverse_gram @ design * design).sum(axis=0)
        uncertainty = np.hypot(
            self._inherited_uncertainty, self._residual_sd * np.sqrt(1 + np.abs(leverage))
        ) + np.sqrt(squared_distance)
        state = self._predict_states(points, design)
        return (
            state,
            self._offset + self._likelihood_coefficients @ design - 2 * squared_distance,
            np.minimum(uncertainty, 2 + squared_distance),
        )

    def _predict_states(self, points: Array, design: Array) -> Array:
        if self._state_coefficients is None:
            # Particle states cannot be averaged, so each point copies the state of its nearest neighbour.
            training_scores, scores = (
                (array - self._centre) / self._scale for array in (self._training_data[0], points)
            )
            return self._training_data[1][
                :, (np.square(training_scores).sum(axis=0) - 2 * scores.T @ training_scores).argmin(axis=1)
            ]
        with np.errstate(all="ignore"):
            return self.config.runner.filter.constrain(self.config.equations, self._state_coefficients.T @ design)

    def _build_features(self, points: Array) -> Array:
        """Return the design matrix, of shape (features, points)."""
        scores = (points - self._centre) / self._scale
        row_indices, column_indices = np.tril_indices(len(points))
        natural_scores = (self.config.space.to_natural(points) - self._natural_scaling[0]) / self._natural_scaling[1]
        squares = scores * scores
        ones = np.ones(points.shape[1])
        return np.vstack(
            [
                ones,
                scores,
                scores[row_indices] * scores[column_indices],
                squares * scores,
                squares * squares,
                natural_scores,
            ]
        )

    def _compute_state_error(self, points: Array, state: Array, design: Array, weights: Array) -> float:
        """Return the mean squared error of the fitted state in sds. One sd costs later observations about one nat."""
        filter, equations = self.config.runner.filter, self.config.equations
        with np.errstate(all="ignore"):
            mean, covariance = filter.moments(equations, state)
            fitted_mean = filter.moments(equations, self._predict_states(points, design))[0]
            scores = np.abs(fitted_mean - mean) / (np.sqrt(np.einsum("iin->in", covariance)) + 1e-9 * np.abs(mean))
        return float(np.average(np.minimum(np.nan_to_num(scores).max(axis=0), 10) ** 2, weights=weights))
