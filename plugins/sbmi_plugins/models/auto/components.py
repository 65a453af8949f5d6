"""The default adapter, update rule and filter of the members of `auto`."""

from collections.abc import Sequence

import sbmi_framework as sbmi

from .members import has_profile_members, includes_profile
from .traits import SeriesTraits

# The discount factor of the variance estimate, for a series with one row per seasonal cycle.
_DISCOUNT = 0.88
# The same for daily and finer data, whose errors have heavy tails.
_FREQUENT_DISCOUNT = 0.95
# The sizes of intermittent demand are skewed, so a few of them say little about a change of variance.
_INTERMITTENT_DISCOUNT = 0.97

_POINT_COUNT = 512
# The cost of a point is quadratic in the number of states. If the periods sum to more than this, the count is halved.
_LARGE_PERIOD_SUM = 30
# A long period comes with many rows, whose one-step errors are only a rough guide to distant forecasts. So the weights
# are tempered more, and the points follow them more closely, until more rows change the forecasts little.
_LONG_PERIOD_RULE = "tempered(power=0.15)"
_LONG_PERIOD_SAMPLE_OPTIONS = "points=256, first_check=384, growth=2, sparse_from=1536, min_effective_size=30"


def select_components(
    periods: Sequence[float], traits: SeriesTraits, extra_blocks: Sequence[sbmi.Block]
) -> dict[str, str]:
    """Return the specifications of the components, for the ascending `periods` in rows."""
    point_count = _POINT_COUNT // 2 if sum(periods) > _LARGE_PERIOD_SUM else _POINT_COUNT
    components = {"adapter": f"rough_scatter(points={point_count})", "rule": "tempered(power=0.5)"}
    if traits.is_count:
        return components
    if has_profiles := has_profile_members(periods, traits):
        # A second redraw improves only the parameters of added blocks, such as the factors of rare holidays.
        adapter = f"rough_scatter({_LONG_PERIOD_SAMPLE_OPTIONS}, max_redraws={2 if extra_blocks else 1})"
        components = {"adapter": adapter, "rule": _LONG_PERIOD_RULE}
    is_frequent = has_profiles and len(periods) > 1
    discount = (_FREQUENT_DISCOUNT if is_frequent else _DISCOUNT) ** min(periods, default=1) ** -0.5
    options = f"discount={max(discount, _INTERMITTENT_DISCOUNT * traits.is_intermittent):.3f}"
    if is_frequent:
        # A holiday can last for most of the shortest season, and is no level shift.
        options += f", df=4, patience={round(periods[0]) + 1}"
    spec = f"{'innovations' if has_profiles or includes_profile(extra_blocks) else 'scaled_kalman'}({options})"
    return components | {"filter": f"hurdle(sizes={spec!r})" if traits.needs_hurdle else spec}
