"""Classification of a series from its first values, which determines the families that are worth fitting."""

from typing import NamedTuple

import numpy as np

from sbmi_framework.numerics import Array

# Above this, the discreteness of counts is negligible relative to their noise.
_MAX_SMALL_COUNT = 8
# The numbers of trailing values whose median and minimum are compared with that limit.
_MEDIAN_WINDOW = 60
_MINIMUM_WINDOW = 6
# The minimum number of observations from which a series is classified as counts.
_MIN_COUNT_OBSERVATIONS = 8
# A run of zeros is excessive if its expected number of occurrences among independent values is below this.
_ZERO_RUN_SIGNIFICANCE = 1e-3
_MIN_FREQUENT_ZERO_FRACTION = 0.2


class SeriesTraits(NamedTuple):
    is_count: bool = False
    """Whether the nonzero values are small counts."""
    allows_log: bool = True
    """Whether a robust member on the log scale is applicable."""
    needs_hurdle: bool = False
    """Whether zeros may need a model of their own."""
    is_intermittent: bool = False
    """Whether zeros are frequent. The nonzero values are then often too skewed for y, and too close to 0 for log y."""


def detect_traits(values: Array, *, is_final: bool) -> SeriesTraits:
    """Classify a series, whose missing `values` are NaN.

    If `is_final`, only a later value that a member rejects can revise the result.
    """
    observed = values[~np.isnan(values)]
    if not observed.any():
        return SeriesTraits(allows_log=not observed.size, needs_hurdle=is_final)
    if observed.min() < 0:
        # Among values of both signs, an occasional zero is an ordinary value.
        return SeriesTraits(allows_log=False, needs_hurdle=_has_excess_zeros(observed))
    if len(observed) >= _MIN_COUNT_OBSERVATIONS and (observed == observed.round()).all() and _are_small(observed):
        return SeriesTraits(is_count=True, allows_log=False, needs_hurdle=_has_excess_zeros(observed))
    return SeriesTraits(needs_hurdle=not observed.all(), is_intermittent=_has_frequent_zeros(np.trim_zeros(observed)))


def _are_small(counts: Array) -> bool:
    """Return whether the recent nonzero `counts` are small, and `counts` have zeros or about a Poisson variance.

    The second condition excludes rounded measurements.
    """
    sizes, recent = counts[counts > 0][-_MEDIAN_WINDOW:], counts[-_MEDIAN_WINDOW:]
    has_poisson_variance = np.square(np.diff(recent)).sum() / 2 >= 0.3 * recent[1:].sum()
    is_small = max(float(np.median(sizes)), recent[-_MINIMUM_WINDOW:].min()) <= _MAX_SMALL_COUNT
    return bool(is_small and (has_poisson_variance or not recent.all()))


def _has_frequent_zeros(observed: Array) -> bool:
    return bool((observed == 0).mean() > _MIN_FREQUENT_ZERO_FRACTION)


def _has_excess_zeros(observed: Array) -> bool:
    """Return whether zeros are too frequent for the size of the other values, or have an improbably long run."""
    nonzero_indices = np.flatnonzero(observed)
    zero_count = len(observed) - len(nonzero_indices)
    # In a geometric distribution, the probability of zero is the reciprocal of the mean nonzero value.
    mean_size = np.abs(observed[nonzero_indices]).mean() if (observed == observed.round()).all() else np.inf
    if _has_frequent_zeros(observed) and zero_count / len(observed) > 2 / mean_size:
        return True
    run_length = np.diff(nonzero_indices, prepend=-1, append=len(observed)).max() - 1
    other_zero_fraction = (zero_count - run_length + 1) / (len(observed) - run_length + 2)
    return bool(len(nonzero_indices) * other_zero_fraction**run_length < _ZERO_RUN_SIGNIFICANCE)
