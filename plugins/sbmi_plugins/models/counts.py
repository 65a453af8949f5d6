"""Binomial and Poisson models whose log odds or log rate is a random walk."""

from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields


@attrs.frozen(kw_only=True)
class BinomialWalk(sbmi.Model):
    """y_t ~ Binomial(trials, logistic(x_t)), where x is a random walk of order 1 or 2.

    For order 2, x_t = 2 x_{t-1} - x_{t-2} + noise. The state is x_t and x_t - x_{t-1}, which reduces rounding error.
    """

    order: int = fields.number(1, at_least=1, at_most=2, whole=True)
    """1 for a random walk, or 2 for one whose slope is a random walk."""
    x0_mean: float = fields.number(0.0)
    """The mean of the initial state."""
    x0_var: float = fields.number(4.0, at_least=0)
    """The variance of the initial state."""
    slope_var: float = fields.number(0.01, at_least=0)
    """For order 2, the variance of x_0 - x_{-1}."""

    inputs = ("trials",)

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        return {
            "state_var": sbmi.Parameter(low=0, prior="log_normal(-4, 2.5)" if self.order == 1 else "log_normal(-9, 3)")
        }

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal([self.x0_mean, 0][: self.order], var=[self.x0_var, self.slope_var][: self.order])

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        if self.order == 1:
            return sbmi.Normal(x, var=p.state_var)
        return sbmi.Normal([x[0] + x[1], x[1]], var=p.state_var * np.ones((2, 2)))

    def observation(self, x: Any, p: Any) -> sbmi.Binomial:
        return sbmi.Binomial(p.trials, logit=x if self.order == 1 else x[0])

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"log_odds": x} if self.order == 1 else {"log_odds": x[0], "slope": x[1]}


@attrs.frozen(kw_only=True)
class PoissonWalk(sbmi.Model):
    """y_t ~ Poisson(exp(x_t)), where x is a random walk."""

    x0_mean: float = fields.number(0.0)
    """The mean of the initial state."""
    x0_var: float = fields.number(25.0, at_least=0)
    """The variance of the initial state."""
    irregular: bool = fields.flag(False)
    """Whether `state_var` is per unit of time, and so grows with the time step."""

    parameters = {"state_var": sbmi.Parameter(low=0, prior="log_normal(-4, 2.5)")}

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(self.x0_mean, var=self.x0_var)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.state_var * (p.dt if self.irregular else 1))

    def observation(self, x: Any, p: Any) -> sbmi.Poisson:
        return sbmi.Poisson(np.exp(x))

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"log_rate": x}
