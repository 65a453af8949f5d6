"""The scores of quantile forecasts, and the standard errors of their means."""

import math
from collections.abc import Sequence

import numpy as np
lazy from scipy.fft import dct

from ...numerics import Array

SCORED_LEVELS = (0.025, *(k / 10 for k in range(1, 10)), 0.975)
LOSSES = ("crps", "mase", "msis")
SCORES = (*LOSSES, "coverage")

# With these limits on the number of cosines, overlapping forecasts bias a standard error down by about 6% at most.
_ORIGINS_PER_COSINE = 1.5
_BANDWIDTH_FACTOR = 0.6
_MIN_COSINES = 2


def compute_scores(y: Array, quantiles: Array, scale: Array) -> Array:
    """Return `SCORES` along a new last axis. The last axis of `quantiles` corresponds to `SCORED_LEVELS`.

    Scores are NaN where `y` is missing or `scale` is not positive. A non-finite forecast has infinite losses.
    """
    deciles = np.array(SCORED_LEVELS[1:-1])
    lower, upper = quantiles[..., 0], quantiles[..., -1]
    with np.errstate(all="ignore"):
        errors = y[..., None] - quantiles[..., 1:-1]
        exceedance = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        crps = 2 * np.maximum(deciles * errors, (deciles - 1) * errors).mean(axis=-1)
        interval_score = upper - lower + exceedance / SCORED_LEVELS[0]
        losses = np.stack([crps, abs(errors[..., len(deciles) // 2]), interval_score], axis=-1) / scale[..., None]
    scores = np.concatenate([np.where(np.isnan(losses), math.inf, losses), (exceedance == 0)[..., None]], axis=-1)
    return np.where((np.isnan(y) | ~(scale > 0))[..., None], math.nan, scores)


def compute_nanmean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Like `np.nanmean`, but without a warning where all `values` are NaN."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nansum(values, axis=axis) / (~np.isnan(values)).sum(axis=axis))


def compute_pooled_mean(series: Sequence[Array]) -> Array:
    """Average with equal weight per series. Each has shape (origins, steps, ...), with NaN where it is unscored."""
    return compute_nanmean(np.array([compute_nanmean(values, (0, 1)) for values in series]), 0)


def compute_standard_error(series: Sequence[Array], overlap: int) -> Array:
    """Return the standard error of `compute_pooled_mean`, or NaN if there are too few origins.

    The errors of `overlap` consecutive origins share observations. Series may have common shocks or persistent
    differences, so the result is the larger of the standard error over time, with the series aligned at their ends,
    and that between series.
    """
    series = [values for values in series if not np.isnan(values).all()] or series[:1]
    means = np.array([compute_nanmean(values, (0, 1)) for values in series])
    contributions = np.zeros((max(map(len, series)), *means.shape[1:]))
    with np.errstate(all="ignore"):
        for values, series_mean in zip(series, means, strict=True):
            scored_counts = (~np.isnan(values)).sum(axis=(0, 1))
            contributions[-len(values) :] += np.nansum(values - series_mean, axis=1) / scored_counts
        error = _estimate_sum_standard_error(contributions / len(series), overlap)
        if len(series) > 1:
            error = np.fmax(error, means.std(axis=0, ddof=1) / math.sqrt(len(series)))
    return np.where(np.isfinite(means).all(axis=0), error, math.nan)


def _estimate_sum_standard_error(terms: Array, overlap: int) -> Array:
    """Apply the equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson, 2018) along the first axis."""
    term_count = len(terms)
    cosine_count = int(min(_BANDWIDTH_FACTOR * term_count ** (2 / 3), term_count / (_ORIGINS_PER_COSINE * overlap)))
    if cosine_count < _MIN_COSINES:
        return np.full(terms.shape[1:], math.nan)
    return np.asarray(
        np.sqrt(term_count * np.square(dct(terms, axis=0, norm="ortho")[1 : cosine_count + 1]).mean(axis=0))
    )
