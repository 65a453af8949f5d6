"""The default priors of the members of `auto`. They depend on the periods, and not on the units of the data."""

import math
from collections.abc import Mapping, Sequence

import sbmi_framework as sbmi

from ...blocks.distributed_lag import DistributedLag
from ...blocks.regression import Regression
from .members import format_block_name, has_profile_members
from .traits import SeriesTraits

# Prior medians of standard deviations, in units of the typical error, for a series with one row per seasonal cycle.
_NOISE_SD = 0.6
_LEVEL_SD = 0.7
_TRANSIENT_SD = 0.17
_INITIAL_SLOPE_SD = 0.5
_LONG_PERIOD_SLOPE_SD = 0.1
_SLOPE_CHANGE_SD = 0.025
_SEASON_SD = 1.5
_SEASON_CHANGE_SD = 0.05
# The same per row, for a member without a slope or an autoregression. Order sizes vary far more than their mean does.
_STEADY_LEVEL_SD = 0.135
_INTERMITTENT_LEVEL_SD = 0.005
# The equivalents for counts, as scales of half-normal priors on the log mean.
_COUNT_LEVEL_SD = 0.1
_COUNT_TRANSIENT_SD = 0.25
_COUNT_SEASON_SD = 0.35
_COUNT_SEASON_CHANGE_SD = 0.02
# The typical fraction by which the slope decays over one such row.
_SLOPE_DECAY = 0.1


def select_priors(
    periods: Sequence[float], traits: SeriesTraits, extra_blocks: Sequence[sbmi.Block]
) -> Mapping[str, str | float]:
    """Return the prior specification of every parameter that any member may have."""
    # A trend changes at a rate per seasonal cycle, so its change per row decreases with the period.
    row_scale = max(periods, default=1) ** -0.5
    priors: dict[str, str | float]
    if traits.is_count:
        priors = {
            "level_var": _format_gamma_variance_prior(_COUNT_LEVEL_SD * row_scale),
            "passing_var": _format_gamma_variance_prior(_COUNT_TRANSIENT_SD),
            "passing_ar_partial_1": "uniform(0, 0.9)",
            "dispersion": "log_normal(1.5, 2)",
        }
    else:
        priors = {
            "obs_var": _format_variance_prior(_NOISE_SD, 0.85),
            "level_var": _format_variance_prior(_LEVEL_SD * row_scale, 0.85),
            "steady_var": _format_variance_prior(
                _INTERMITTENT_LEVEL_SD if traits.is_intermittent else _STEADY_LEVEL_SD, 1.5
            ),
            "slope_var": _format_variance_prior(_SLOPE_CHANGE_SD * row_scale, 1.5),
            # A size parameter multiplies the block's default initial sd, which is 2.
            "slope_size": _format_log_normal(_INITIAL_SLOPE_SD / 2 * row_scale, 1.2),
            # The median of 1 - beta(a, 0.8) is approximately 0.5 / a.
            "slope_damping": f"beta({0.5 / (_SLOPE_DECAY * row_scale):.4g}, 0.8)",
            # At a higher sampling rate, more of each change is transient, and it persists for more rows.
            "passing_var": _format_variance_prior(_TRANSIENT_SD * row_scale**-0.8, 1.25),
            "passing_ar_partial_1": f"beta({max(0.8 / row_scale, 1):.3g}, 1, 0, {1 - 0.05 * row_scale:.3g})",
            "passing_ar_partial_2": "uniform(-0.8, 0.2)",
        }
    if has_profile_members(periods, traits):
        priors |= {
            # Only the ratios of the variances matter, and the initial slope is soon forgotten. Fixing both leaves fewer
            # dimensions for the points to cover.
            "passing_var": float(f"{(_TRANSIENT_SD * row_scale**-0.8) ** 2:.3g}"),
            "slope_size": float(f"{_LONG_PERIOD_SLOPE_SD / 2 * row_scale:.3g}"),
            "obs_var": _format_variance_prior(_NOISE_SD, 1.3),
            # One-step errors favour a smoother transient, which then reverts too soon.
            "passing_ar_partial_2": "uniform(-0.35, 0.1)",
            "profile_1_gain": "beta(0.4, 1)",
        }
        for block in extra_blocks:
            if isinstance(block, Regression):
                # The median delay of its distributed lag is about a tenth of the shortest season.
                priors[f"{block.name or DistributedLag.label}_decay"] = f"beta({max(min(periods) / 12, 1):.3g}, 1)"
    for period in periods:
        # A season's change is divided among its harmonics, and a longer season changes more slowly.
        change_scale = min(periods) / period / math.sqrt(period / 2)
        if traits.is_count:
            size_prior = f"half_normal({_COUNT_SEASON_SD / 2})"
            variance_prior = _format_gamma_variance_prior(_COUNT_SEASON_CHANGE_SD * change_scale)
        else:
            size_prior = _format_log_normal(_SEASON_SD / 2, 1.2)
            variance_prior = _format_variance_prior(_SEASON_CHANGE_SD * change_scale, 1.2)
        for name in ("seasonal", format_block_name(period)):
            priors[f"{name}_size"] = size_prior
            priors[f"{name}_var"] = variance_prior
            priors[f"{name}_smoothness"] = "uniform(0, 3)"
    return priors


def _format_log_normal(median: float, log_sd: float) -> str:
    return f"log_normal({math.log(median):.3g}, {log_sd})"


def _format_variance_prior(median_sd: float, log_sd: float) -> str:
    """Return the prior of a variance whose square root is log-normal with these parameters."""
    return _format_log_normal(median_sd**2, 2 * log_sd)


def _format_gamma_variance_prior(scale: float) -> str:
    """Return the prior of a variance whose square root is half-normal with this scale.

    With a heavier tail, the exponential of a state would have no mean.
    """
    return f"gamma(0.5, {0.5 / scale**2:.3g})"
