"""The holidays block: a regression on public holiday indicators that are computed from the dates."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from .shared.holiday_dates import Region, to_identifier
from .shared.holiday_inputs import HolidayInput, HolidaySchedule
from .shared.size import make_size_parameter

# The prior correlation of any two holiday effects, so that an unobserved holiday is predicted from the observed ones.
_EFFECT_CORRELATION = 0.5
# The default prior sd of an effect if variances are relative, in standard deviations of the noise.
_DEFAULT_RELATIVE_SD = 3.0
# With more named holidays, the default adjacent days share two effects, because a step is quadratic in the state size.
_MAX_HOLIDAYS_WITH_ADJACENT_EFFECTS = 20
_LEGACY_VERSION = 1
_ROW_LENGTH_INPUT = "holidays(row length)"


def _compute_lengths_in_days(starts: Any, ends: Any) -> Array:
    return np.asarray((ends - starts) / np.timedelta64(1, "D"))


def _to_optional_string(value: Any) -> str | None:
    return None if value is None else str(value)


def _to_string_tuple(value: Any) -> tuple[str, ...]:
    return tuple(map(str, value)) if isinstance(value, list | tuple) else (str(value),)


def _to_name_date_pairs(value: Any) -> tuple[tuple[str, str], ...]:
    return tuple((str(name), str(np.datetime64(day, "D"))) for name, day in value)


@attrs.frozen
class Holidays(sbmi.Block):
    """An effect for each public holiday of a country, as in holidays(US). It needs dates, but no inputs.

    The effects are constant states with a correlated prior, so an unobserved holiday is predicted from the observed
    ones. On a weekend, whose usual level differs, an effect is multiplied by the parameter holidays_weekend. On a
    substitute day off it is multiplied by holidays_substitute.
    """

    country: str = attrs.field(converter=str)
    """The ISO code of the country, such as US, DE or IN, or the code of a market, such as NYSE."""
    subdivision: str | None = attrs.field(default=None, converter=_to_optional_string)
    """The code of a state or province, as in holidays(DE, BY)."""
    categories: tuple[str, ...] = attrs.field(default=(), converter=_to_string_tuple, kw_only=True)
    """The categories in the holidays package, such as [public, unofficial]. By default, public holidays."""
    before: int | None = fields.number(None, at_least=0, at_most=7, whole=True)
    """The number of days before each holiday that have separate effects. See `adjacent` for the default."""
    after: int | None = fields.number(None, at_least=0, at_most=7, whole=True)
    """The number of days after each holiday that have separate effects. See `adjacent` for the default."""
    pooled: bool = fields.flag(False)
    """Whether all holidays share one effect. This is faster, and suits a short series."""
    weeks_end: bool | None = attrs.field(default=None, validator=attrs.validators.in_((None, True, False)))
    """Whether a weekly row is dated by its last day, not its first. By default, true for Friday, Saturday or Sunday.

    It does not apply to pandas periods, whose days are known.
    """
    start_var: float | None = fields.number(None, at_least=0)
    """The prior variance of the effects, whose square root is multiplied by the parameter holidays_size.

    By default it is estimated from the spread of the first observations.
    """
    adjacent: bool = attrs.field(kw_only=True, validator=attrs.validators.in_((True, False)))
    """Whether at least one day on each side of a holiday has an effect, which shrinks to zero if the data show none.

    The prior sd of those effects is multiplied by the parameter holidays_adjacent. By default true, unless `before`,
    `after` or `start_var` is set.
    """
    learn_substitute: bool | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.in_((None, True, False))
    )
    """Whether holidays_substitute is a parameter, and not 1. By default true, unless all other parameters are fixed."""
    has_long_rows: bool = attrs.field(default=False, kw_only=True, repr=False)
    """Whether a row spans several days, so that `adjacent` would only repeat the holidays' effects. SBMI sets this."""
    version: int = attrs.field(
        default=2,
        kw_only=True,
        repr=False,
        validator=attrs.validators.in_((_LEGACY_VERSION, 2)),
        metadata={"stored": True, "if_absent": _LEGACY_VERSION},
    )
    """The version of the block's equations and dates. SBMI sets this, so that a checkpoint resumes with its own."""
    known: tuple[tuple[str, str], ...] = attrs.field(
        converter=_to_name_date_pairs, kw_only=True, repr=False, metadata={"stored": True}
    )
    """The holidays with separate effects, each with one of its dates.

    SBMI sets this and checkpoints store it, so that the effects keep their meaning if a later version of the holidays
    package renames or adds a holiday.
    """

    @adjacent.default
    def _is_adjacent_by_default(self) -> bool:
        return (self.before, self.after, self.start_var) == (None, None, None)

    @known.default
    def _find_default_holidays(self) -> tuple[tuple[str, str], ...]:
        return () if self.pooled is True else self._region.find_recurring_holidays()

    def __attrs_post_init__(self) -> None:
        # None only selects the default of `adjacent`. Checkpoints store and compare the numbers.
        for name in ("before", "after"):
            object.__setattr__(self, name, getattr(self, name) or 0)
        # Loading any year validates the country, the subdivision and the categories.
        self._region.get_holidays(2020)

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        parameters = {"holidays_size": make_size_parameter(0, 1.5)}
        if self._is_legacy:
            return parameters | {"holidays_weekend": sbmi.Parameter(0, 1)}
        # Both factors may exceed 1: a shop's weekend is busier than its weekdays.
        parameters["holidays_weekend"] = sbmi.Parameter(0, 3, "beta(2, 5, 0, 3)")
        if self.learn_substitute:
            parameters["holidays_substitute"] = sbmi.Parameter(0, 1.5, "beta(3, 2, 0, 1.5)")
        if self._has_adjacent_states:
            parameters["holidays_adjacent"] = sbmi.Parameter(0, 1, "beta(0.7, 2)")
        return parameters

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.dated_inputs)

    @functools.cached_property
    def dated_inputs(self) -> dict[str, Callable[[Any, Any], Array]]:
        schedule = HolidaySchedule(self._region, self.known, self._list_effects(self._has_adjacent_inputs))
        columns = range(len(schedule.effects) + (2 if self._is_legacy else 3))
        functions: dict[str, Callable[[Any, Any], Array]] = {
            self._format_input_name(column): HolidayInput(schedule, column, self.weeks_end) for column in columns
        }
        return functions | ({_ROW_LENGTH_INPUT: _compute_lengths_in_days} if self._has_adjacent_inputs else {})

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        block = attrs.evolve(self, learn_substitute=True) if self._has_default_substitute else self
        if self.start_var is not None:
            return block
        has_long_rows = _ROW_LENGTH_INPUT in data.inputs and data.inputs[_ROW_LENGTH_INPUT].first > 1
        start_var = (_DEFAULT_RELATIVE_SD if data.relative else data.spread) ** 2
        return attrs.evolve(block, start_var=start_var, has_long_rows=has_long_rows and not (self.before or self.after))

    def simplified(self) -> Self:
        return attrs.evolve(self, learn_substitute=False) if self._has_default_substitute else self

    def initial(self, p: Any) -> sbmi.Normal:
        offsets = np.array([offset for offset, _ in self._effects])
        holiday_var = (self.start_var or 0) * p.holidays_size * p.holidays_size
        adjacent_var = holiday_var * p.holidays_adjacent**2 if self._has_adjacent_states else holiday_var
        covariance = np.zeros((len(offsets), len(offsets)), object)
        for offset in set(offsets):
            indices = np.flatnonzero(offsets == offset)
            variance = adjacent_var if offset else holiday_var
            covariance[np.ix_(indices, indices)] = _EFFECT_CORRELATION * variance
            covariance[indices, indices] = variance
        return sbmi.Normal(np.zeros(len(offsets)), var=covariance)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=0)

    def contribution(self, x: Any, p: Any) -> Any:
        inputs = [p[name] for name in self.inputs]
        effects = [effect * day_count for effect, day_count in zip(x, inputs, strict=False)]
        weekend_fraction, substitute_fraction, *other_inputs = inputs[
            len(self._list_effects(self._has_adjacent_inputs)) :
        ]
        weekend_change = p.holidays_weekend - 1
        if self._is_legacy:
            substitute_change, adjacent_weight = -p.holidays_weekend, 1
        else:
            substitute_change = p.holidays_substitute - 1 if self.learn_substitute else 0
            adjacent_weight = 1 + other_inputs[0] * weekend_change
        holiday_weight = 1 + weekend_fraction * weekend_change + substitute_fraction * substitute_change
        holiday_count = len(self.known) + 1
        return holiday_weight * sum(effects[:holiday_count]) + adjacent_weight * sum(effects[holiday_count:])

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return dict(zip(map(self._format_effect_name, self._effects), x, strict=True))

    def in_continuous_time(self) -> Self:
        return self

    @property
    def _is_legacy(self) -> bool:
        return self.version == _LEGACY_VERSION

    @property
    def _has_default_substitute(self) -> bool:
        return self.learn_substitute is None and not self._is_legacy

    @property
    def _has_adjacent_inputs(self) -> bool:
        return self.adjacent and not self._is_legacy

    @property
    def _has_adjacent_states(self) -> bool:
        # The inputs are fixed before the calendar is known, so only the states depend on it.
        return self._has_adjacent_inputs and not self.has_long_rows

    @property
    def _region(self) -> Region:
        return Region(self.country, self.subdivision, self.categories, self._is_legacy)

    @functools.cached_property
    def _effects(self) -> tuple[tuple[int, int | None], ...]:
        """The effect that each state holds."""
        return self._list_effects(self._has_adjacent_states)

    def _list_effects(self, is_adjacent: bool) -> tuple[tuple[int, int | None], ...]:
        """Return a value for `HolidaySchedule.effects`. Those of the holidays themselves come first."""
        min_day_count = int(is_adjacent)
        offsets = *range(-(self.before or min_day_count), 0), *range(1, (self.after or min_day_count) + 1)
        indices = *range(len(self.known)), None
        is_pooled = is_adjacent and len(self.known) > _MAX_HOLIDAYS_WITH_ADJACENT_EFFECTS
        return *itertools.product([0], indices), *itertools.product(offsets, [None] if is_pooled else indices)

    def _format_effect_name(self, effect: tuple[int, int | None]) -> str:
        offset, index = effect
        if index is None:
            name = "other_holiday" if (offset, 0) in self._effects else "holiday"
        else:
            name = to_identifier(self.known[index][0])
        return f"{name}_{abs(offset)}_{'after' if offset > 0 else 'before'}" if offset else name

    def _format_input_name(self, column: int) -> str:
        """Return a name that includes every option that affects the input, because blocks share inputs by name."""
        options = [
            self.country,
            self.subdivision,
            *self.categories,
            self.before,
            self.after,
            self.pooled,
            self.weeks_end,
        ]
        options += [] if self._is_legacy else [self.adjacent]
        return f"holidays({', '.join(map(str, options))})[{column}]"
