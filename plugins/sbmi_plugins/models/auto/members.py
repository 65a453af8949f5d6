"""The members of `auto`.

A member is trend + autoregression + seasons, and its parameters determine how much each contributes. It is fitted to y
and to log y, or with a negative binomial likelihood to counts. A series with zeros has hurdle families. Harmonics suit
a smooth or noisy season. Profiles suit a sharp one, or a weekend with its own daily shape, so a long period gets both.

`periods` are in rows and in ascending order.
"""

import functools
import math
from collections.abc import Sequence

import attrs

import sbmi_framework as sbmi

from ...blocks.distributed_lag import DistributedLag
from ...blocks.profile import MAX_PERIOD, SeasonalProfile
from ...blocks.regression import Regression
from .traits import SeriesTraits

# A season of this many rows gets profile members too. If it is the shortest, as in hourly data, transients are smooth,
# and without AR(2) the slope would fit them.
_MIN_LONG_PERIOD = 20
# A season of up to 53 rows has all its harmonics, and so any shape. A longer one is assumed to be smoother.
_MAX_HARMONICS = 26
_LONG_SEASON_HARMONICS = 16
_MAX_SECONDARY_HARMONICS = 10
# The limits where profile members fit the sharper shapes: for one long season, and for the day and the week.
_SINGLE_SEASON_HARMONICS = (12,)
_SUBDAILY_HARMONICS = (6, 3)
_MAX_HURDLE_PERIODS = 3
# The prior sd of a month's edge effects on the log mean of counts.
_COUNT_MONTH_EDGE_SD = 0.2


def has_profile_members(periods: Sequence[float], traits: SeriesTraits) -> bool:
    return max(periods, default=1) >= _MIN_LONG_PERIOD and not traits.is_count


def includes_profile(blocks: Sequence[sbmi.Block]) -> bool:
    return any(isinstance(block, SeasonalProfile) for block in blocks)


def format_block_name(period: float) -> str:
    return f"seasonal_{round(period, 4):.10g}".replace(".", "_")


def build_members(
    periods: tuple[float, ...], traits: SeriesTraits, extra_blocks: Sequence[sbmi.Block], has_month_edges: bool
) -> Sequence[sbmi.Formula]:
    """Return the member formulas, each with `extra_blocks` appended."""
    extra_periods = tuple(*block.periods for block in extra_blocks)
    members = _build_base_members(periods, traits, extra_periods, bool(extra_blocks), has_month_edges)
    if not extra_blocks:
        return members
    variants = [(member, extra_blocks) for member in members]
    # At a high sampling rate, the one-step likelihood sees only an input's immediate effect, which may be a small part.
    if _has_long_cycles(periods) and (delayed_blocks := _delay_first_regression(extra_blocks)):
        variants += [(member, delayed_blocks) for member in members if includes_profile(member.blocks)]
    return [attrs.evolve(member, blocks=(*member.blocks, *blocks)) for member, blocks in variants]


def _has_long_cycles(periods: Sequence[float]) -> bool:
    """Return whether even the shortest season has many rows, as in sub-daily and weekly data."""
    return min(periods, default=1) >= _MIN_LONG_PERIOD


def _delay_first_regression(blocks: Sequence[sbmi.Block]) -> list[sbmi.Block] | None:
    """Return `blocks` with a distributed lag in place of the first static regression, or None if there is none."""
    if not any(isinstance(block, DistributedLag) for block in blocks):
        for position, block in enumerate(blocks):
            if type(block) is Regression and not block.drift:
                delayed = DistributedLag(**attrs.asdict(block, recurse=False))
                return [*blocks[:position], delayed, *blocks[position + 1 :]]
    return None


@functools.lru_cache(maxsize=64)
def _build_base_members(
    periods: tuple[float, ...],
    traits: SeriesTraits,
    extra_periods: tuple[float, ...],
    has_extra_blocks: bool,
    has_month_edges: bool,
) -> list[sbmi.Formula]:
    is_count = traits.is_count
    hurdle_periods = sorted(round(period, 4) for period in (*periods, *extra_periods))[:_MAX_HURDLE_PERIODS]

    def format_family(name: str) -> str:
        """Give all members a hurdle or none, since a probability of zero is not comparable with a density there."""
        return f"{name}_hurdle(periods={hurdle_periods})" if traits.needs_hurdle else name

    # Counts have no units, so their initial distributions are fixed and need no warm-up.
    level = sbmi.block("level(start=0, start_var=9)" if is_count else "trend(damped=true)")
    seasons = _build_seasonal_blocks(periods, is_count, needs_names=bool(extra_periods) or len(periods) > 1)
    transient = sbmi.block("arma", 2 if not is_count and _has_long_cycles(periods) else 1, name="passing")
    steady_level = sbmi.block("level", name="steady")
    edge_options = {"start_var": _COUNT_MONTH_EDGE_SD**2} if is_count else {}
    edges = [sbmi.block("month_edges", allows_durations=True, **edge_options)] if has_month_edges else []

    family = "negative_binomial" if is_count else format_family("robust")
    families = [family, format_family("log_robust")] if traits.allows_log else [family]
    members = [sbmi.Formula([level, transient, *seasons, *edges], name) for name in families]
    if has_profile_members(periods, traits) and (profiles := _build_profile_blocks(periods)):
        members += [sbmi.Formula([level, transient, *profiles], name) for name in families]
    if seasons:
        # The longest season is the uncertain one. One member without it suffices, because the others can shrink it.
        members.append(sbmi.Formula([level, transient, *seasons[:-1]], family))
    if has_extra_blocks and not is_count:
        # Inputs often explain all the drift. An impact's interval is too wide unless some member allows for that.
        members.append(sbmi.Formula([steady_level, *seasons], family))
    if traits.is_intermittent:
        members.append(sbmi.Formula([steady_level], format_family("cube_root_robust")))
    if is_count and traits.needs_hurdle:
        integer_family = f"robust_hurdle(periods={hurdle_periods}, integer=true)"
        members.append(sbmi.Formula([sbmi.block("level"), transient, *seasons], integer_family))
    return members


def _build_seasonal_blocks(periods: Sequence[float], is_count: bool, needs_names: bool) -> list[sbmi.Block]:
    options = {"start_var": 4, "learn_size": True} if is_count else {}
    blocks = []
    for shorter_period, period in zip([None, *periods], periods, strict=False):
        if shorter_period is None:
            harmonics = int(period / 2) if period / 2 < _MAX_HARMONICS + 1 else _LONG_SEASON_HARMONICS
        else:
            # A harmonic at the frequency of the shorter season would duplicate it.
            harmonics = min(_MAX_SECONDARY_HARMONICS, math.ceil(period / shorter_period) - 1, int(period / 2))
        if _has_long_cycles(periods) and not is_count:
            limits = _SUBDAILY_HARMONICS if len(periods) > 1 else _SINGLE_SEASON_HARMONICS
            harmonics = min(harmonics, limits[shorter_period is not None])
        name = format_block_name(period) if needs_names else None
        blocks.append(
            sbmi.block("seasonal", round(period, 4), harmonics, learn_smoothness=harmonics > 1, name=name, **options)
        )
    return blocks


def _build_profile_blocks(periods: Sequence[float]) -> list[sbmi.Block]:
    """Round each period to a multiple of the shortest, so that an index of a year of days keeps its weekday."""
    lengths = dict.fromkeys(round(periods[0] * round(period / periods[0]), 4) for period in periods)
    return [
        SeasonalProfile(length, name=f"profile_{position}")
        for position, length in enumerate(lengths, start=1)
        if length <= MAX_PERIOD
    ]
