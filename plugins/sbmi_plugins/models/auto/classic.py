"""The members of `auto(classic=true)`: ordinary formulas, which any filter, update rule or grid adapter supports."""

import math
from collections.abc import Sequence

import sbmi_framework as sbmi

# A forecast averages over the parameters, so it needs far fewer points than their quantiles do.
DEFAULTS = {"adapter": "scatter(points=512, max_points=16384)", "accuracy": 0.25}
# The limits of the usual damping range in exponential smoothing: time constants of 5 and 50 rows.
_SHORT_TREND = "trend(damping=0.8)"
_LONG_TREND = "trend(damping=0.98)"
# A longer season is assumed to be smooth and uses harmonics, which keeps its state small.
_MAX_DUMMY_PERIOD = 12
_MAX_PRIMARY_HARMONICS = 6
_MAX_SECONDARY_HARMONICS = 4


def build_members(periods: Sequence[float], extra_blocks: Sequence[sbmi.Block]) -> list[sbmi.Formula]:
    """Return the member formulas for the ascending seasonal `periods`, each with `extra_blocks` appended."""
    seasons = _make_seasonal_specs(periods)

    def build_member(specs: Sequence[str], family: str = "normal") -> sbmi.Formula:
        return sbmi.Formula([*(sbmi.block(spec).simplified() for spec in specs), *extra_blocks], family)

    def build_linear_and_log_members(*specs: str) -> list[sbmi.Formula]:
        return [build_member(specs), build_member(specs, "log_normal")]

    members = [
        *build_linear_and_log_members(_SHORT_TREND, *seasons),
        *build_linear_and_log_members(_LONG_TREND, *seasons),
        # The undamped trend has no log-scale member: linear growth can persist, but exponential growth cannot.
        build_member(["trend", *seasons]),
    ]
    if seasons:
        # The longest season is the uncertain one: it may be absent, or the series too short to identify it.
        members += build_linear_and_log_members(_LONG_TREND, *seasons[:-1])
    return members


def _make_seasonal_specs(periods: Sequence[float]) -> list[str]:
    specs = []
    for shorter_period, period in zip([None, *periods], periods, strict=False):
        if shorter_period is None and period <= _MAX_DUMMY_PERIOD and period % 1 == 0:
            specs.append(f"seasonal({period})")
            continue
        if shorter_period is None:
            max_harmonics = _MAX_PRIMARY_HARMONICS
        else:
            # A harmonic at the frequency of the shorter season would duplicate it.
            max_harmonics = min(_MAX_SECONDARY_HARMONICS, math.ceil(period / shorter_period) - 1)
        specs.append(f"seasonal({round(period, 4)}, harmonics={min(max_harmonics, int(period / 2))})")
    return specs
