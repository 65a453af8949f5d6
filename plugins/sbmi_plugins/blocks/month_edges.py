"""The month_edges block: a regression on the first and last days of each month, computed from the dates."""

import functools
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from .shared.size import make_size_parameter

_ONE_DAY = np.timedelta64(1, "D")
# The dates of an effect are computed for blocks of this many days, so that the rows of a stream share them.
_BLOCK_DAYS = 1024


def _shift_dates(dates: Any, day_count: int) -> Any:
    return dates + day_count * _ONE_DAY


# For each effect: its dates, given the first and the last day of each month.
_EFFECT_DATES: dict[str, Callable[[Any, Any], Any]] = {
    "month_first_day": lambda first, last: first,
    "month_first_weekday": lambda first, last: np.busday_offset(first, 0, "forward"),
    "month_early_days": lambda first, last: [_shift_dates(first, 1), _shift_dates(first, 2)],
    "month_late_days": lambda first, last: [_shift_dates(last, -2), _shift_dates(last, -1)],
    "month_last_weekday": lambda first, last: np.busday_offset(last, 0, "backward"),
    "month_last_day": lambda first, last: last,
}


@attrs.frozen
class MonthEdges(sbmi.Block):
    """Peaks or dips at the start and the end of each month. It needs dates, but no inputs.

    Each edge has three effects, which add up: its day, its nearest Monday to Friday, and the two days next to it. They
    are constant states, which shrink to zero with the parameter month_edges_size if the data show no such effect.
    """

    start_var: float | None = fields.number(None, at_least=0)
    """The prior variance of the effects, whose square root is multiplied by the parameter month_edges_size.

    By default it is about the variance of the noise.
    """
    allows_durations: bool = fields.flag(False)
    """Whether the times may be durations instead of dates. They then count from the start of a month."""

    parameters = {"month_edges_size": make_size_parameter(-1, 1.5)}

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.dated_inputs)

    @property
    def dated_inputs(self) -> dict[str, Callable[[Any, Any], Array]]:
        return {f"month_edges({effect})": _EffectInput(effect, self.allows_durations) for effect in _EFFECT_DATES}

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        if self.start_var is not None:
            return self
        return attrs.evolve(self, start_var=1.0 if data.relative else data.step**2 / 2)

    def initial(self, p: Any) -> sbmi.Normal:
        size = p.month_edges_size
        return sbmi.Normal(np.zeros(len(_EFFECT_DATES)), var=(self.start_var or 0) * size * size)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=0)

    def contribution(self, x: Any, p: Any) -> Any:
        return sum(effect * p[name] for effect, name in zip(x, self.inputs, strict=True))

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return dict(zip(_EFFECT_DATES, x, strict=True))

    def in_continuous_time(self) -> Self:
        return self


@attrs.frozen
class _EffectInput:
    """The dated input of one effect."""

    effect: str
    allows_durations: bool

    def __call__(self, starts: Any, ends: Any) -> Array:
        return _count_effect_days(self.effect, starts, ends)


def _count_effect_days(effect: str, starts: Any, ends: Any) -> Array:
    """Return the number of days with `effect` in each period. A period shorter than a day counts as its day."""
    first_days = starts.astype("datetime64[D]").view(np.int64)
    end_days = np.maximum(ends.astype("datetime64[D]").view(np.int64), first_days + 1)
    days = _list_effect_days(effect, int(first_days.min()) // _BLOCK_DAYS, int(end_days.max()) // _BLOCK_DAYS)
    return np.asarray(days.searchsorted(end_days) - days.searchsorted(first_days), float)


@functools.lru_cache(maxsize=32)
def _list_effect_days(effect: str, first_block: int, last_block: int) -> Any:
    """Return the ascending day numbers of `effect`, in all months that overlap these blocks of days."""
    start, stop = np.array([first_block * _BLOCK_DAYS, (last_block + 1) * _BLOCK_DAYS + 31], "datetime64[D]")
    months = np.arange(start, stop, dtype="datetime64[M]")
    month_ends = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - _ONE_DAY
    return np.sort(_EFFECT_DATES[effect](months.astype("datetime64[D]"), month_ends), axis=None).view(np.int64)
