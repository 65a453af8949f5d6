"""The families with normal noise whose scale the filter estimates, allowing for outliers and jumps."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array


@attrs.frozen
class Robust(sbmi.Family):
    """The signal plus noise. All variances are multiples of one time-varying scale, and outliers are downweighted."""

    has_relative_variances = True
    parameters = {"obs_var": sbmi.Parameter.variance(0.5, spread=1.5)}

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Normal(signal, var=p.obs_var)


@attrs.frozen
class LogRobust(Robust):
    """The robust family applied to log y."""

    shift: float = fields.number(0.0, at_least=0)
    """If positive, the signal models log(1 + y / shift), so that y may be zero."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        distribution = super().observation(signal, p)
        if not self.shift:
            return sbmi.Transformed(distribution, forward=np.log, inverse=np.exp)
        shift = self.shift
        return sbmi.Transformed(
            distribution, forward=lambda y: np.log(1 + y / shift), inverse=lambda z: shift * (np.exp(z) - 1)
        )

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.log1p(y / self.shift) if self.shift else np.log(y)
