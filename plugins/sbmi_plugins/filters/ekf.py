"""The extended Kalman filter, optionally iterated."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Gaussian, Symbols, iterate

from .shared.gaussian import (
    Step,
    SymbolicGaussianFilter,
    check_moment_filter_support,
    predict_linearly,
    update_linearly,
)

# Iteration stops when the squared change of the mean is at most this fraction of the filtered variance.
_CONVERGENCE_TOLERANCE = 1e-16


@attrs.frozen
class Extended(SymbolicGaussianFilter):
    """The extended Kalman filter, which linearises the model at the current mean.

    For counts it uses their conditional mean and variance, which is a Fisher scoring step.
    """

    iterations: int = fields.number(1, at_least=1, at_most=1000, whole=True)
    """The maximum number of updates per observation, each linearised at the previous one's mean. They converge to the
    mode.
    """

    def refusal(self, equations: sbmi.Equations) -> str | None:
        return check_moment_filter_support(equations)

    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        predicted = predict_linearly(equations, previous)

        def update_linearisation_point(linearisation_point: Symbols) -> tuple[list[Any], Any]:
            """Return the next linearisation point, and whether to continue iterating."""
            mean, covariance = update_linearly(equations, predicted, linearisation_point).filtered
            return list(mean), sum((mean - linearisation_point) ** 2) > _CONVERGENCE_TOLERANCE * covariance.trace()

        linearisation_point = predicted.mean
        if self.iterations > 1:
            linearisation_point = iterate(update_linearisation_point, list(predicted.mean), self.iterations - 1)
        return update_linearly(equations, predicted, linearisation_point)
