"""The observation distribution by which the hurdle families describe themselves to the `hurdle` filter."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework.numerics import Expr, Symbols, wrap_all


@attrs.frozen(init=False, eq=False)
class HurdleNormal(sbmi.Normal):  # type: ignore[override]
    """The normal distribution of a nonzero observation. The filter estimates the probability of a zero."""

    period_index: Expr
    """The model's `t`, which unlike the row's does not advance at a repeated local time."""
    periods: tuple[float, ...]
    """The seasonal periods, in rows, on which the probability of a zero may depend."""
    is_count: bool

    def __init__(self, mean: Any, var: Any, period_index: Any, periods: tuple[float, ...], is_count: bool) -> None:
        self.__attrs_init__(wrap_all([mean]), wrap_all([[var]]), wrap_all([period_index])[0], periods, is_count)

    @property
    def discrete(self) -> tuple[bool, ...]:
        return (self.is_count,)

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return sbmi.Poisson(1).support(y) if self.is_count else []


def get_hurdle(equations: sbmi.Equations) -> HurdleNormal | None:
    """Return the untransformed observation distribution if the model has a hurdle family, and otherwise None."""
    observation = equations.untransformed.observation
    return observation if isinstance(observation, HurdleNormal) else None
