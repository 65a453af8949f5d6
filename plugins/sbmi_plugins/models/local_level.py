"""The local level model: a random walk observed with noise."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields

from .shared.initial_level import InitialLevel


@attrs.frozen(kw_only=True)
class LocalLevel(InitialLevel):
    """x_t = x_{t-1} + noise; y_t = x_t + noise."""

    irregular: bool = fields.flag(False)
    """Whether `state_var` is per unit of time, and so grows with the time step."""

    parameters = {"obs_var": sbmi.Parameter.variance(), "state_var": sbmi.Parameter.variance(0.02)}

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.state_var * (p.dt if self.irregular else 1))

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.obs_var)

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"level": x}
