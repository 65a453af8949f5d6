"""The local level block: a random walk."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields

from .shared.continuous import convert_block
from .shared.correlation import CorrelatedInnovations
from .shared.initial_level import InitialLevelBlock


@attrs.frozen
class Level(InitialLevelBlock):
    """A random walk. With level_var fixed at 0 it is a constant."""

    correlated: bool = fields.flag(False)
    """Whether the innovations of several series have a learnt correlation matrix, level_correlation."""

    parameters = {"level_var": sbmi.Parameter.variance(0.1, spread=3, per_time=1)}

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(self.start, var=self.start_var)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.level_var)

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0]

    def couple(self, series_count: int) -> CorrelatedInnovations | None:
        return CorrelatedInnovations(["level"], series_count) if self.correlated else None

    def in_continuous_time(self) -> sbmi.Block:
        return convert_block(self, ContinuousLevel)


class ContinuousLevel(Level):
    """The continuous-time level: a Brownian motion."""

    label = "level"

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.level_var * p.dt)
