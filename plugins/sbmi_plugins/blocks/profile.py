"""The profile block: seasonal exponential smoothing, with one effect per seasonal index."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields

# A year of hours. Every parameter point stores the whole table.
MAX_PERIOD = 8800


@attrs.frozen
class SeasonalProfile(sbmi.Block):
    """A seasonal pattern of any shape, with one effect per row of the period, updated by exponential smoothing.

    The cost of a row does not depend on the period.
    """

    period: float = fields.number(at_least=2, at_most=MAX_PERIOD)
    """The season length in rows. It need not be an integer."""

    label = "profile"
    parameters = {"profile_gain": sbmi.Parameter(0, 1, "beta(0.5, 1)")}

    @property
    def periods(self) -> tuple[float]:
        return (self.period,)

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(0, var=0)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(0, var=0)

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0]

    def profile(self, p: Any) -> sbmi.Profile:
        return sbmi.Profile(self.period, p.profile_gain)
