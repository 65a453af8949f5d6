"""The local linear trend block, with an optionally damped slope."""

import math
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import where, wrap_all

from .shared.continuous import compute_mean_decay, convert_block, make_damping_parameter
from .shared.correlation import CorrelatedInnovations
from .shared.initial_level import InitialLevelBlock
from .shared.size import make_optional_flag_field, make_size_parameter

# Below this decay the level's variance is computed by a series, because its closed form cancels.
_SERIES_THRESHOLD = 0.05
_SERIES_COEFFICIENTS = (127 / 181440, -1 / 320, 31 / 2520, -1 / 24, 7 / 60, -1 / 4, 1 / 3)


@attrs.frozen
class Trend(InitialLevelBlock):
    """A local linear trend: at each step the level increases by the previous slope. Both have noise."""

    damped: bool = fields.flag(False)
    """Whether the slope is multiplied by the parameter slope_damping at each step, so that forecasts level off."""
    slope_start_var: float | None = fields.number(None, at_least=0)
    """The variance of the zero-mean initial slope. By default start_var if set, else from the first differences."""
    damping: float | None = fields.number(None, at_least=0, at_most=0.999)
    """A fixed factor by which the slope is multiplied at each step, instead of the parameter slope_damping."""
    learn_size: bool | None = make_optional_flag_field()
    """Whether the initial slope's sd is multiplied by the parameter slope_size. By default true, unless it is set."""
    correlated: bool = fields.flag(False)
    """Whether the innovations of several series have learnt correlations, level_correlation and slope_correlation."""

    def __attrs_post_init__(self) -> None:
        if self.damped and self.damping is not None:
            raise sbmi.InputError("damping fixes the factor that damped=true would estimate. Give only one of them.")

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        # A shock to a damped slope moves the level by 1 / (1 - damping) times its size in total: about one step.
        slope_fraction = 1e-3 if self.damping is None else (1 - self.damping) ** 2
        variances = {
            "level_var": sbmi.Parameter.variance(0.1, spread=3, per_time=1),
            "slope_var": sbmi.Parameter.variance(slope_fraction, spread=3, per_time=3),
        }
        damping = {"slope_damping": sbmi.Parameter(0, 1, "beta(9, 1.5)")} if self.damped else {}
        return variances | damping | ({"slope_size": make_size_parameter(-1.2, 1.2)} if self.learn_size else {})

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        block = super().with_defaults(data)
        if self.start_var is None and self.slope_start_var is None:
            variance = 4 * (data.step**2 + data.drift**2) / data.interval**2
            return attrs.evolve(block, slope_start_var=variance, learn_size=self.learn_size is not False)
        return block

    def simplified(self) -> Self:
        uses_defaults = (self.start_var, self.slope_start_var, self.learn_size) == (None, None, None)
        return attrs.evolve(self, learn_size=False) if uses_defaults else self

    def initial(self, p: Any) -> sbmi.Normal:
        slope_var = self.start_var if self.slope_start_var is None else self.slope_start_var
        size = p.slope_size if self.learn_size else 1
        return sbmi.Normal([self.start, 0], var=[self.start_var, (slope_var or 0) * size * size])

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        level, slope = x
        return sbmi.Normal([level + slope, self._get_damping(p) * slope], var=[p.level_var, p.slope_var])

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0]

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"level": x[0], "slope": x[1]}

    def couple(self, series_count: int) -> CorrelatedInnovations | None:
        return CorrelatedInnovations(["level", "slope"], series_count) if self.correlated else None

    def in_continuous_time(self) -> sbmi.Block:
        return convert_block(self, ContinuousTrend)

    def _get_damping(self, p: Any) -> Any:
        if self.damped:
            return p.slope_damping
        return 1 if self.damping is None else self.damping


class ContinuousTrend(Trend):
    """The continuous-time trend, whose slope is a Brownian motion or, if damped, an Ornstein-Uhlenbeck process.

    The level is the integral of the slope plus an independent Brownian motion.
    """

    label = "trend"

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        parameters = super().parameters
        if self.damped:
            parameters["slope_damping"] = make_damping_parameter(6)
        elif self.damping is not None:
            parameters["slope_var"] = sbmi.Parameter(low=0, prior=self._build_slope_prior)
        return parameters

    def refusal(self) -> str | None:
        if self.correlated and self.damped:
            return "correlated=true requires one damping for all series in continuous time. Use damping=VALUE."
        return "damping must be above 0 in continuous time." if self.damping == 0 else None

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        level, slope = x
        dt = p.dt
        decay = -np.log(self._get_damping(p)) * dt
        mean_decay = compute_mean_decay(decay)
        mean_squared_decay = compute_mean_decay(2 * decay)
        series = np.polyval(_SERIES_COEFFICIENTS, wrap_all([decay]))[0]
        # The squared response of the level to a slope shock, averaged over the step, with time in units of `dt`.
        mean_squared_response = where(
            decay < _SERIES_THRESHOLD, series, (1 - 2 * mean_decay + mean_squared_decay) / (decay * decay)
        )
        cross_covariance = p.slope_var * (dt * mean_decay) ** 2 / 2
        covariance = [
            [p.level_var * dt + p.slope_var * dt**3 * mean_squared_response, cross_covariance],
            [cross_covariance, p.slope_var * dt * mean_squared_decay],
        ]
        return sbmi.Normal([level + dt * mean_decay * slope, np.exp(-decay) * slope], var=covariance)

    def _build_slope_prior(self, data: sbmi.DataScale) -> Any:
        decayed_fraction = -math.expm1(math.log(self.damping or 1) * data.interval)
        return sbmi.Parameter.variance(decayed_fraction**2, spread=3, per_time=3).prior(data)
