"""The univariate non-stationary growth model."""

from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi


@attrs.frozen
class Growth(sbmi.Model):
    """A strongly nonlinear state of which only the square is observed, so that its sign is often ambiguous."""

    # The equations fix the units, so these priors do not depend on the data.
    parameters = {name: sbmi.Parameter(low=0, prior="inverse_gamma(1, 1)") for name in ("obs_var", "state_var")}

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(0, var=1)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * p.t), var=p.state_var)

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x**2 / 20, var=p.obs_var)
