"""The damped stochastic cycle block, whose period is a parameter."""

import math
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi

from .shared.continuous import compute_mean_decay, convert_block, make_damping_parameter
from .shared.rotation import rotate_pair


@attrs.frozen
class Cycle(sbmi.Block):
    """A damped stochastic cycle of unknown period, such as a business cycle.

    At each step its two states are rotated by `frequency` radians and multiplied by `damping`. The initial distribution
    is the stationary one. `cycle_period` is reported as a derived quantity.
    """

    is_stationary = True
    parameters = {
        "cycle_var": sbmi.Parameter.variance(0.1, spread=3),
        "damping": sbmi.Parameter(0, 1, "beta(4, 1.5)"),
        # In radians per row. The prior median is a period of 8 rows, and 5% of the periods exceed 50 rows.
        "frequency": sbmi.Parameter(0, math.pi, f"beta(1.2, 3, 0, {math.pi!r})"),
    }

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal([0, 0], var=p.cycle_var / (1 - p.damping**2))

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(rotate_pair(x, p.frequency, p.damping), var=p.cycle_var)

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0]

    def derived(self, p: Any) -> dict[str, Any]:
        return {"cycle_period": 2 * math.pi / p.frequency}

    def in_continuous_time(self) -> sbmi.Block:
        return convert_block(self, ContinuousCycle)


class ContinuousCycle(Cycle):
    """Harvey's continuous-time cycle. Damping, frequency and variance are per unit time; the frequency is unbounded."""

    label = "cycle"
    parameters = {
        "cycle_var": sbmi.Parameter.variance(0.1, spread=3, per_time=1),
        "damping": make_damping_parameter(3),
        # The prior median is a period of 12 typical time steps.
        "frequency": sbmi.Parameter(low=0, prior=lambda data: f"log_normal({math.log(0.5 / data.interval)!r}, 1)"),
    }

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal([0, 0], var=p.cycle_var / (-2 * np.log(p.damping)))

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        decay = -np.log(p.damping) * p.dt
        return sbmi.Normal(
            rotate_pair(x, p.frequency * p.dt, np.exp(-decay)), var=p.cycle_var * p.dt * compute_mean_decay(2 * decay)
        )
