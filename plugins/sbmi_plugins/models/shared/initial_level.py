"""The default distribution of x_0 for models whose state is on the data's scale."""

from typing import Any, Self

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields


@attrs.frozen(kw_only=True)
class InitialLevel(sbmi.Model):
    """The base class of models whose initial level is normal, with defaults from the first observations."""

    x0_mean: float | None = fields.number(None)
    """The mean of the level before the first observation. By default, the first observed value."""
    x0_var: float | None = fields.number(None, at_least=0)
    """The variance of that level. By default (10 typical steps)^2 + (first observed value - x0_mean)^2."""

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        if self.x0_mean is not None and self.x0_var is not None:
            return self
        mean = data.first if self.x0_mean is None else self.x0_mean
        variance = (10 * data.step) ** 2 + (data.first - mean) ** 2 if self.x0_var is None else self.x0_var
        return attrs.evolve(self, x0_mean=mean, x0_var=variance)

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(self.x0_mean, var=self.x0_var)
