"""The Kalman filter."""

import attrs

import sbmi_framework as sbmi
from sbmi_framework.numerics import Gaussian

from .shared.gaussian import Step, SymbolicGaussianFilter, predict_linearly, update_linearly


@attrs.frozen
class Kalman(SymbolicGaussianFilter):
    """The Kalman filter: exact for linear Gaussian models of any size.

    Matrices may vary in time, and any component of the observation may be missing.
    """

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if not equations.has_linear_transition:
            return "the transition is not linear in the state with a state-independent variance"
        is_linear = equations.untransformed.has_linear_observation
        return None if is_linear else "the observation is not linear and Gaussian in the state"

    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        predicted = predict_linearly(equations, previous)
        return update_linearly(equations, predicted, predicted.mean)
