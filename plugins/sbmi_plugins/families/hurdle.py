"""The robust families for series with exact zeros: one model for whether y is zero, and another for its size."""

import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, where

from ..shared.hurdle import HurdleNormal
from .robust import Robust

_MAX_PERIOD_COUNT = 3
# This puts zero in the domain of the logarithm, and changes no value above 1e-84.
_OFFSET = 1e-100
# Below this the cube root is smoothed, because its density would be infinite at zero.
_CUBE_ROOT_UNIT = 1e-9


def _convert_periods(value: Any) -> tuple[float, ...]:
    periods = tuple(value) if isinstance(value, list | tuple) else (value,)
    if len(periods) > _MAX_PERIOD_COUNT or not all(
        isinstance(period, numbers.Real) and 2 <= float(period) < 1e9 for period in periods
    ):
        raise sbmi.InputError(f"periods must list up to {_MAX_PERIOD_COUNT} numbers of at least 2; got {value!r:.60}.")
    return periods


@attrs.frozen
class _HurdleFamily(Robust):
    periods: tuple[float, ...] = attrs.field(default=(), converter=_convert_periods)
    """The seasonal periods, in rows, with which zeros may recur, as at night or on Sundays."""


@attrs.frozen
class RobustHurdle(_HurdleFamily):
    """Zero with a probability that the filter estimates, and otherwise a value from the robust family."""

    integer: bool = fields.flag(False)
    """Whether y must be a count. The evidence is then a probability, comparable with that of the count families."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return HurdleNormal(signal, p.obs_var, p.t, self.periods, self.integer)


@attrs.frozen
class LogRobustHurdle(_HurdleFamily):
    """Zero with a probability that the filter estimates, and otherwise a value from the log_robust family."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Transformed(
            HurdleNormal(signal, p.obs_var, p.t, self.periods, is_count=False),
            forward=lambda y: np.log(y + _OFFSET),
            inverse=lambda z: np.exp(z) - _OFFSET,
        )

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.where(y > 0, np.log(y), np.nan)


@attrs.frozen
class CubeRootRobustHurdle(_HurdleFamily):
    """As robust_hurdle, for the cube root of y, which is nearly normal if the nonzero values are gamma distributed."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Transformed(
            HurdleNormal(signal, p.obs_var, p.t, self.periods, is_count=False),
            forward=_compute_smooth_cube_root,
            inverse=lambda z: _CUBE_ROOT_UNIT * z * (3 + 4 * z * z),
        )

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.where(y != 0, np.sinh(np.arcsinh(y / _CUBE_ROOT_UNIT) / 3), np.nan)


def _compute_smooth_cube_root(y: Any) -> Any:
    """Return sinh(asinh(y / unit) / 3), which is proportional to the cube root except near zero, where it is linear."""
    sign, ratio = where(y < 0, -1, 1), y / _CUBE_ROOT_UNIT
    root = (sign * ratio + np.sqrt(ratio * ratio + 1)) ** (1 / 3)
    return sign * (root - 1 / root) / 2
