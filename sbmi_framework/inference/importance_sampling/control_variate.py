"""A control variate that reduces the error of an importance sample's quantiles without running more filters.

A regression on the pilot predicts each point's weight. The predicted weights are summed over the filtered points, and
over a sample that is several times larger. The difference has an expected value of zero, so adding it to the
estimate causes no bias, however poor the regression is. If the regression is good, it cancels most of the error.
"""

import math
from collections.abc import Callable

import numpy as np

from ...numerics import Array
from ...posterior.weighted import SignedSample
from ..config import ResolvedConfig
from ..replay import estimate_replay_cost
from ..state import InferenceState
from .adaptation import quantise_log_density

# The number of points with a predicted weight, per filtered point and in total.
_SIZE_RATIO, _MAX_SIZE = 8, 2**20
# A replay must cost this much per parameter, in the units of `estimate_replay_cost`: a few times a predicted point.
_MIN_COST_PER_PARAMETER = 2000
# It must also outweigh the regression, which every snapshot repeats at a cost that is quadratic in the feature count.
_MIN_COST_PER_FEATURE_PAIR = 0.8
_MIN_POINTS_PER_FEATURE = 12
_DEGREE = 3
# The features are polynomials of a score that saturates at this many sd, so that they cannot grow in the tails.
_SATURATION_SD = 3.0
# Weights are predicted only in the bounding box of the pilot's points above this log weight, relative to the mean.
_MIN_LOG_WEIGHT = -5.0
# No predicted weight exceeds this quantile of the pilot's weights, which bounds the effect of extrapolation.
_MAX_WEIGHT_LEVEL = 0.995
_RIDGE = 1e-8
_CHUNK_SIZE = 4096


class ControlVariate:
    """The control variate for samples from the proposal of `pilot`.

    `draw_points(start, end)` returns a range of the sample's points and their negative log proposal density.
    """

    def __init__(self, pilot: InferenceState, draw_points: Callable[[int, int], tuple[Array, Array]]) -> None:
        self._regression = _WeightRegression(pilot)
        self._draw_points = draw_points
        self._points = pilot.grid.points[:, :0]
        self._predicted_weights = np.empty(0)

    @staticmethod
    def is_worthwhile(config: ResolvedConfig, pilot: InferenceState) -> bool:
        """Return whether replays are expensive enough, and `pilot` is large enough for the regression."""
        parameter_count = len(config.space.dimensions)
        feature_count = math.comb(_DEGREE * parameter_count + 2, 2) + 2 * parameter_count
        min_cost = max(_MIN_COST_PER_PARAMETER * parameter_count, _MIN_COST_PER_FEATURE_PAIR * feature_count**2)
        return (
            estimate_replay_cost(config, pilot) >= min_cost
            and np.isfinite(pilot.log_posterior).sum() >= _MIN_POINTS_PER_FEATURE * feature_count
        )

    def build_sample(self, filtered_count: int) -> SignedSample:
        """Return the mean of the predicted weights over all points, minus that over the first `filtered_count`."""
        size = max(min(_SIZE_RATIO * filtered_count, _MAX_SIZE), filtered_count)
        if size > len(self._predicted_weights):
            points, log_volumes = self._draw_points(len(self._predicted_weights), size)
            self._points = np.hstack([self._points, points])
            self._predicted_weights = np.append(
                self._predicted_weights, self._regression.predict_weights(points, log_volumes)
            )
        weights = self._predicted_weights / size
        weights[:filtered_count] -= self._predicted_weights[:filtered_count] / filtered_count
        return SignedSample(self._points, weights)


class _WeightRegression:
    """A weighted regression of the pilot's log posterior: a quadratic form in powers of each parameter's score."""

    def __init__(self, pilot: InferenceState) -> None:
        is_finite = np.isfinite(pilot.log_posterior)
        points = pilot.grid.points[:, is_finite]
        log_posterior = quantise_log_density(pilot.log_posterior[is_finite] + pilot.offset)
        log_volumes = pilot.grid.log_volumes[is_finite] + math.log(pilot.grid.size)
        log_mean_weight = np.logaddexp.reduce(log_posterior + log_volumes) - math.log(pilot.grid.size)
        log_weights = np.maximum(log_posterior + log_volumes - log_mean_weight, -1e3)
        weights = np.exp(log_weights) / pilot.grid.size
        self._centre = (points @ weights)[:, None]
        self._scale = _SATURATION_SD * np.sqrt(np.square(points - self._centre) @ weights)[:, None] + 1e-300
        significant_points = points[:, log_weights > _MIN_LOG_WEIGHT]
        self._low, self._high = (function(significant_points, axis=1)[:, None] for function in (np.min, np.max))
        self._max_log_weight = float(np.quantile(log_weights, _MAX_WEIGHT_LEVEL))

        powers, tail_features = self._compute_features(points)
        rows, columns = np.tril_indices(len(powers))
        design = np.vstack([powers[rows] * powers[columns], tail_features])
        targets = log_weights - log_volumes
        relevance = (1 + np.maximum(-log_weights, 0)) ** -4
        # The second fit also attends to the points of low weight for which the first predicts a high one.
        predicted = _solve_ridge(design, targets, relevance) @ design + log_volumes
        excess = np.exp(np.minimum(predicted, 0)) / (1 + np.maximum(predicted - log_weights, 0))
        coefficients = _solve_ridge(design, targets, np.maximum(relevance, excess))
        self._quadratic_form = np.zeros((len(powers), len(powers)))
        self._quadratic_form[rows, columns], self._tail_coefficients = np.split(coefficients, [len(rows)])

    def predict_weights(self, points: Array, log_volumes: Array) -> Array:
        """Return weights whose mean is about one. `log_volumes` is the negative log density of the proposal."""
        weights = np.empty(len(log_volumes))
        for start in range(0, len(weights), _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            powers, tail_features = self._compute_features(points[:, chunk])
            predicted = np.einsum("in,in->n", self._quadratic_form @ powers, powers)
            predicted += self._tail_coefficients @ tail_features + log_volumes[chunk]
            is_inside = ((points[:, chunk] >= self._low) & (points[:, chunk] <= self._high)).all(axis=0)
            weights[chunk] = is_inside * np.exp(np.fmin(predicted, self._max_log_weight))
        return weights

    def _compute_features(self, points: Array) -> tuple[Array, Array]:
        """Return a constant and the powers of each saturated score, and two features that are linear in each tail."""
        scores = (points - self._centre) / self._scale
        norms = np.sqrt(1 + scores * scores)
        powers = [scores / norms]
        while len(powers) < _DEGREE:
            powers.append(powers[-1] * powers[0])
        return np.vstack([np.ones(points.shape[1]), *powers]), np.vstack([scores, norms])


def _solve_ridge(design: Array, targets: Array, weights: Array) -> Array:
    """Return the weighted least squares coefficients of `targets` on `design`, of shape (features, points)."""
    weighted_design = design * np.sqrt(weights)
    gram = weighted_design @ weighted_design.T
    return np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal() + 1e-100), design @ (weights * targets))
