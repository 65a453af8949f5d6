"""The automatic forecaster: a model average whose members are selected from the calendar and the first values."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from . import classic, members
from .components import select_components
from .periods import find_periods
from .priors import select_priors
from .traits import detect_traits

_MAX_SEASONS = 3
# The members are selected from this many rows: over five years of daily data, or twelve weeks of hourly data.
_SELECTION_ROW_COUNT = 2048
# A longer season that has not begun to repeat would only be confounded with the trend.
_MIN_SECONDARY_CYCLES = 1.25

_CLASSIC_NOTE = (
    "The model is auto(classic=true), an average of ordinary formulas. "
    "It replaces auto when a filter or a grid is specified."
)
_PERIOD_HINT = "Specify dates (--time COLUMN) or the period (--set period=12, or 1 for none)."


def _convert_period(value: Any) -> float | tuple[float, ...] | None:
    """Validate the `period` option, and normalise it to None, one number or an ascending tuple without duplicates."""
    if value is None:
        return None
    periods = tuple(value) if isinstance(value, list | tuple) else (value,)
    is_valid = all(
        isinstance(period, numbers.Real) and not isinstance(period, bool) and (period == 1 or 2 <= float(period) < 1e9)
        for period in periods
    )
    if not is_valid or not 1 <= len(periods) <= _MAX_SEASONS:
        raise sbmi.InputError(
            f"period must be 1 for no season, a number of rows of at least 2, or a list of up to {_MAX_SEASONS} "
            f"periods; got {value!r:.60}."
        )
    unique_periods = sorted({int(period) if float(period).is_integer() else float(period) for period in periods})
    return unique_periods[0] if len(unique_periods) == 1 else tuple(unique_periods)


def _convert_blocks(value: Any) -> tuple[sbmi.Block, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(block, sbmi.Block) for block in value):
        raise sbmi.InputError(
            f"blocks must be a list of blocks; got {value!r:.60}. Add blocks with +, as in 'auto + regression(price)'."
        )
    return tuple(value)


@attrs.frozen
class Auto(sbmi.Average):
    """Automatic forecasting: an average of robust trend and seasonal models of y and log y, or of count models."""

    period: float | tuple[float, ...] | None = attrs.field(default=None, converter=_convert_period)
    """The seasonal period in rows, a list of them, or 1 for none. By default inferred from the dates or the values."""
    classic: bool = fields.flag(False)
    """Whether the members are ordinary formulas under Bayes' rule, which any filter or grid supports."""
    blocks: tuple[sbmi.Block, ...] = attrs.field(default=(), converter=_convert_blocks)
    """Blocks to add to every member. Specify them as in 'auto + regression(price)'."""

    rough_below = 1.0

    @property
    def uses_calendar(self) -> bool:
        return self.period is None

    @property
    def rows_judged(self) -> int:
        return 0 if self.classic else _SELECTION_ROW_COUNT

    def members(self, periods: tuple[float, ...] | None) -> Sequence[Any]:
        return self.choose(periods, np.empty((0, 1))).members

    def notes(self, periods: tuple[float, ...] | None) -> Sequence[str]:
        return self.choose(periods, np.empty((0, 1))).notes

    def simplified(self) -> Self:
        return attrs.evolve(self, classic=True)

    def with_blocks(self, blocks: Sequence[sbmi.Block]) -> Self:
        return attrs.evolve(self, blocks=(*self.blocks, *blocks))

    def choose(self, periods: tuple[float, ...] | None, values: Array) -> sbmi.Average.Choice:
        if self.period is not None:
            periods = self.period if isinstance(self.period, tuple) else (self.period,)
        if self.classic:
            notes = [_CLASSIC_NOTE]
            if periods is None:
                notes.insert(0, f"No season was tried, because there are no regular dates. {_PERIOD_HINT}")
            formulas = classic.build_members(self._drop_redundant_periods(periods or ()), self.blocks)
            return self.Choice(formulas, notes, classic.DEFAULTS)
        is_final = len(values) >= _SELECTION_ROW_COUNT
        traits = detect_traits(values[:, 0], is_final=is_final)
        y = _drop_leading_zeros(values[:, 0]) if traits.needs_hurdle else values[:, 0]
        candidates = self._drop_redundant_periods(find_periods(y) if periods is None else periods)
        selected = candidates if is_final or not len(y) else _select_identifiable_periods(candidates, len(y))
        return self.Choice(
            members.build_members(selected, traits, self.blocks, self._needs_month_edges(periods)),
            list(_generate_season_notes(periods, candidates, selected)),
            select_components(selected, traits, self.blocks),
            select_priors(selected, traits, self.blocks),
        )

    def _needs_month_edges(self, periods: Sequence[float] | None) -> bool:
        """Return whether `periods` are the week and the year of a daily calendar, and `blocks` lack month_edges."""
        is_daily = (
            self.period is None and periods is not None and len(periods) == 2 and periods[0] <= 7 and periods[1] > 200
        )
        return is_daily and not any(block.label == "month_edges" for block in self.blocks)

    def _drop_redundant_periods(self, periods: Sequence[float]) -> tuple[float, ...]:
        """Return `periods` without 1, which means no season, and without those that `blocks` already model."""
        block_periods = [*block.periods for block in self.blocks]
        return tuple(
            period
            for period in periods
            if period > 1 and not any(abs(period / block_period - 1) < 0.01 for block_period in block_periods)
        )


def _drop_leading_zeros(y: Array) -> Array:
    """Return `y` from its first nonzero value on, if it has one. Earlier rows cannot show a season."""
    return y[np.argmax(np.nan_to_num(y) != 0) :]


def _select_identifiable_periods(periods: tuple[float, ...], row_count: int) -> tuple[float, ...]:
    """Return the `periods` of which `row_count` rows contain enough cycles."""
    return tuple(
        period for period in periods if row_count >= period * (1 if period == periods[0] else _MIN_SECONDARY_CYCLES)
    )


def _generate_season_notes(
    specified_periods: Sequence[float] | None, candidates: Sequence[float], selected: Sequence[float]
) -> Iterator[str]:
    if specified_periods is None and candidates:
        detected = " and ".join(f"{period:g}" for period in candidates)
        yield f"There are no regular dates. A season of {detected} rows was detected in the values. {_PERIOD_HINT}"
    elif specified_periods is None:
        yield f"No season was tried: there are no regular dates, and none was detected in the values. {_PERIOD_HINT}"
    for period in candidates[len(selected) :]:
        yield f"The series is still too short to fit the season of {period:g} rows."
