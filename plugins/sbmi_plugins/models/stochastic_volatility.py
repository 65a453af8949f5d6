"""The stochastic volatility model: returns whose log variance is a first-order autoregression."""

import math
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Expr, Symbols, where


@attrs.frozen(init=False, eq=False)
class _Return(sbmi.Normal):  # type: ignore[override]
    """A zero-mean normal distribution whose density replaces an observed 0 by `zero_as`.

    Checkpoints store a hash of the class name, so renaming it invalidates them.
    """

    zero_as: float | None

    def __init__(self, variance: Expr, zero_as: float | None) -> None:
        normal = sbmi.Normal(0, var=variance)
        self.__attrs_init__(normal.mean, normal.covariance, zero_as)

    def log_density(self, y: Symbols) -> Expr:
        return super().log_density(where([y[0] == 0], self.zero_as, y))


@attrs.frozen(kw_only=True)
class StochasticVolatility(sbmi.Model):
    """y_t = exp(x_t / 2) noise; x_t = mu + phi (x_{t-1} - mu) + noise; x_0 is stationary."""

    zero_as: float | None = fields.number(None, above=0)
    """The substitute for a return of exactly 0. By default the larger of 1/300 of the first returns' RMS and tick / 3.

    The density at exactly 0 is unbounded as x decreases, which would make the posterior improper.
    """

    # No return is missing on a market holiday: the next one spans it.
    skips_holidays = True
    parameters = {
        "mu": sbmi.Parameter(prior=lambda data: f"normal({2 * math.log(data.magnitude)!r}, 3)"),
        "phi": sbmi.Parameter(-1, 1, prior="beta(5, 1.5, -1, 1)"),
        "state_var": sbmi.Parameter(low=0, prior="log_normal(-3, 1.5)"),
    }

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        return attrs.evolve(self, zero_as=max(data.magnitude / 300, data.tick / 3)) if self.zero_as is None else self

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(p.mu, var=p.state_var / (1 - p.phi**2))

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(p.mu + p.phi * (x - p.mu), var=p.state_var)

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return _Return(np.exp(x), self.zero_as)

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"log_variance": x}
