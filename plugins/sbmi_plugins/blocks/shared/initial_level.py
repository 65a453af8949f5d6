"""The options for the initial distribution of a level."""

import math
from typing import Self

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields

# In standard deviations of the noise. An initial mean of 0 then has no effect, and later variances keep six digits.
_DIFFUSE_SD = 1e5


@attrs.frozen
class InitialLevelBlock(sbmi.Block):
    """The base class of blocks whose first state is a level."""

    start: float | None = fields.number(None)
    """The mean of the level before the first observation. By default it is estimated from the first observations."""
    start_var: float | None = fields.number(None, at_least=0)
    """The variance of the initial level. By default it covers the first observations, their season and regressors."""

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        if self.start is not None and self.start_var is not None:
            return self
        start = data.first if self.start is None else self.start
        sd = math.hypot(5 * data.spread, 5 * data.drift, data.offset, data.first - start, _DIFFUSE_SD * data.relative)
        return attrs.evolve(self, start=start, start_var=sd * sd if self.start_var is None else self.start_var)
