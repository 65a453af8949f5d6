"""The unscented Kalman filter."""

import math

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import (
    Array,
    Gaussian,
    Symbols,
    factorise,
    is_affine,
    symmetric,
    where,
    wrap_all,
    wrap_angle,
)

from .shared.gaussian import (
    Innovation,
    Step,
    SymbolicGaussianFilter,
    average_noise,
    check_moment_filter_support,
    compute_weighted_moments,
    evaluate_moments,
    predict_from_points,
)

# The time to trace a step is cubic in the state size.
_MAX_STATE_SIZE = 32


@attrs.frozen
class Unscented(SymbolicGaussianFilter):
    """The unscented Kalman filter, which propagates sigma points through the model.

    No weight is negative, so covariances stay positive semi-definite.
    """

    augmented: bool = fields.flag(False)
    """Whether the sigma points also span the process noise, and are reused for the update instead of being regenerated.
    """
    kappa: float | None = fields.number(None, at_least=0)
    """The central point's weight is kappa / (n + kappa) in n dimensions. The default is max(3 - n, 0)."""

    tolerance = 1e-7

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if equations.state_size > _MAX_STATE_SIZE:
            return f"the state has more than {_MAX_STATE_SIZE} components"
        return check_moment_filter_support(equations)

    def predict(self, equations: sbmi.Equations, previous: Gaussian) -> Gaussian:
        return self._predict_with_points(equations, previous)[0]

    def _predict_with_points(self, equations: sbmi.Equations, previous: Gaussian) -> tuple[Gaussian, Array, Symbols]:
        """Return the predicted moments, and the weights and sigma points that represent them."""
        size = equations.state_size
        weights, standard_points = self._build_sigma_points(2 * size if self.augmented else size)
        previous_points = previous.mean + standard_points[:, :size] @ _compute_root(previous.covariance).T
        if self.augmented:
            conditionals = [
                evaluate_moments(equations, equations.transition.moments(), point) for point in previous_points
            ]
            points = np.array(
                [
                    conditional.mean + _compute_root(conditional.covariance) @ z
                    for conditional, z in zip(conditionals, standard_points[:, size:], strict=True)
                ]
            )
            predicted = compute_weighted_moments(weights, points)
        else:
            predicted = predict_from_points(equations, weights, previous_points)
            points = predicted.mean + standard_points @ _compute_root(predicted.covariance).T
        return predicted, weights, points

    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        predicted, weights, points = self._predict_with_points(equations, previous)
        conditionals = [evaluate_moments(equations, equations.observation.moments(), point) for point in points]
        means = np.array([conditional.mean for conditional in conditionals])
        means = _unwrap_sigma_points(equations, means)
        predicted_y, signal_covariance = compute_weighted_moments(weights, means)
        innovation = Innovation.from_moments(
            equations, predicted_y, signal_covariance, average_noise(weights, conditionals)
        )
        state_deviations = points - predicted.mean
        y_deviations = where(innovation.present, means - predicted_y, 0)
        gain = innovation.compute_gain((y_deviations.T * weights) @ state_deviations)
        mean = predicted.mean + innovation.deviation @ gain
        # A sum of squares, because rounding could make P - K S K' indefinite.
        residuals = state_deviations - y_deviations @ gain
        covariance = symmetric((residuals.T * weights) @ residuals + gain.T @ innovation.noise @ gain)
        return Step(predicted, Gaussian(mean, covariance), innovation.compute_log_predictive(equations, mean))

    def _build_sigma_points(self, size: int) -> tuple[Array, Symbols]:
        """Return weights and points that match the first two moments of a standard normal in `size` dimensions."""
        kappa = max(3 - size, 0) if self.kappa is None else self.kappa
        points = math.sqrt(size + kappa) * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        return np.array([kappa, *[0.5] * (2 * size)]) / (size + kappa), wrap_all(points)


def _unwrap_sigma_points(equations: sbmi.Equations, means: Symbols) -> Symbols:
    """Shift each angle in `means`, (points, components), by a multiple of 2 pi to within pi of the central point's.

    An angle that is affine in the state has no branch cut, so it may spread further.
    """
    moments = equations.observation.moments()
    assert moments is not None, "`refusal` rejects observations without moments"
    has_branch_cut = [
        is_angle and not is_affine(mean, "state")
        for is_angle, mean in zip(equations.observation.circular, moments.mean, strict=True)
    ]
    return where(has_branch_cut, means[0] + wrap_angle(means - means[0]), means)  # type: ignore[no-any-return]


def _compute_root(covariance: Symbols) -> Symbols:
    return factorise(covariance, singular=True).root()
