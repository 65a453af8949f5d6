"""The distributed lag block: a regression whose effect builds up and decays geometrically."""

from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi

from .regression import Regression


@attrs.frozen(init=False)
class DistributedLag(Regression):
    """A regression on exponential moving averages of the inputs, as of a building's demand on the temperature.

    The coefficients are the long-run effects. The parameter lag_decay is the weight that the effect retains per row.
    """

    label = "lag"

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        return {"lag_decay": sbmi.Parameter(0, 1)} | super().parameters

    def initial(self, p: Any) -> sbmi.Normal:
        return _append_state(super().initial(p), 0)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        regression = super().transition(x[:-1], p)
        inputs, is_complete = self._read_optional_inputs(p)
        target = self._compute_effect(regression.mean, inputs)
        # A row without an observation may lack inputs, and then keeps the effect. Before the first row, the inputs are
        # taken to equal those of that row.
        decay = np.where(is_complete, np.where(p.t > 1, p.lag_decay, 0), 1)
        return _append_state(regression, decay * x[-1] + (1 - decay) * target)

    def contribution(self, x: Any, p: Any) -> Any:
        return x[-1]

    def in_continuous_time(self) -> None:
        return None


def _append_state(distribution: sbmi.Normal, mean: Any) -> sbmi.Normal:
    """Return `distribution` with one more component, which has no noise."""
    return sbmi.Normal([*distribution.mean, mean], var=[*distribution.covariance.diagonal(), 0])
