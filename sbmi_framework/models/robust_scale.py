"""Estimation of a formula's `DataScale` that is robust to outliers, seasonality, trends and constant runs."""

import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from ..numerics import Array
from .parameters import MAX_WARM_UP_COUNT, UNIT_SCALE, DataScale

_MIN_WARM_UP_COUNT = 20
# The median absolute deviation of a standard normal distribution.
_NORMAL_MAD = 0.6745
_OUTLIER_THRESHOLD_SDS = 4
_MIN_RESIDUAL_COUNT = 6
# Differences below this fraction of the values' magnitude are rounding error.
_RELATIVE_TOLERANCE = 1e-13


def compute_robust_warm_up_length(values: Array, periods: Sequence[float], *, count_repeats: bool) -> int | None:
    """Return the number of rows that hold 20 values more than the longest period, or None if more are needed.

    A value equal to its predecessor is counted only if `count_repeats` is true.
    """
    observed_indices = np.flatnonzero(~np.isnan(values))[:MAX_WARM_UP_COUNT]
    observed = values[observed_indices]
    is_counted = count_repeats | (np.abs(np.diff(observed, prepend=math.inf)) > _RELATIVE_TOLERANCE * np.abs(observed))
    is_sufficient = np.cumsum(is_counted) >= _MIN_WARM_UP_COUNT + max(periods, default=0)
    is_sufficient[MAX_WARM_UP_COUNT - 1 :] = True
    return int(observed_indices[is_sufficient.argmax()]) + 1 if is_sufficient.any() else None


def estimate_robust_scale(
    values: Array,
    inputs: Mapping[str, Array],
    periods: Sequence[float] = (),
    flat_step: float | None = None,
    time_steps: Array | None = None,
) -> DataScale:
    """Estimate the scale of one series, (rows,), with NaN for missing values.

    The result's `step` excludes the variation that a trend, the seasonal periods and the inputs explain. For a constant
    series it is `flat_step`, or else the magnitude of the values. If `time_steps` holds each row's `dt`, `periods` are
    in time units, and `step` and `drift` refer to the median interval instead of one row.
    """
    input_scales = {name: estimate_robust_scale(column, {}, time_steps=time_steps) for name, column in inputs.items()}
    observed_indices = np.flatnonzero(np.isfinite(values))
    interval = 1.0 if time_steps is None else compute_median_interval(values, time_steps)
    if not observed_indices.size:
        return attrs.evolve(UNIT_SCALE, inputs=input_scales, interval=interval)
    times = observed_indices if time_steps is None else np.cumsum(time_steps)[observed_indices] / interval
    observed = values[observed_indices]
    times = times - times[0]
    periods = [period / interval for period in periods]
    tolerance = _RELATIVE_TOLERANCE * float(np.median(np.abs(observed)))
    differences = np.diff(observed)
    differences = differences[np.abs(differences) > tolerance]
    if not differences.size:
        magnitude = abs(float(observed[0])) or 1.0
        return DataScale(
            float(observed[0]),
            flat_step or magnitude,
            magnitude,
            input_scales,
            all_zero=not observed.any(),
            interval=interval,
        )
    lags = periods if time_steps is None else ()
    step_candidates = [
        _compute_trimmed_rms(differences),
        *map(_compute_trimmed_rms, _iter_residual_differences(values, inputs, lags, tolerance)),
    ]
    step = min(candidate for candidate in step_candidates if candidate > tolerance)
    first, drift = _fit_theil_sen_line(times, observed)
    # The second largest deviation ignores a single outlier, but not a peak that recurs every season.
    deviations = np.sort(np.abs(observed - first - drift * times))
    spread = max(float(deviations[-2]), step)
    if (cycle_count := (times[-1] + 1) / max(periods, default=1)) < 1:
        # An apparent trend may be part of a seasonal cycle that has not been observed in full.
        spread = (spread + abs(drift) * times[-1]) / max(cycle_count, 0.1)
    return DataScale(
        first, step, math.hypot(first, spread), input_scales, drift=drift, spread=float(spread), interval=interval
    )


def compute_median_interval(values: Array, time_steps: Array) -> float:
    """Return the median of the positive time intervals between observed values, or 1 if there are none."""
    intervals = np.diff(np.cumsum(time_steps)[np.isfinite(values)])
    return float(np.median(intervals[intervals > 0])) if (intervals > 0).any() else 1.0


def _compute_trimmed_rms(values: Array) -> float:
    """Return the root mean square of the values within `_OUTLIER_THRESHOLD_SDS` robust sds of zero."""
    magnitudes = np.abs(values)
    # The lower median, so that two ordinary differences outweigh the two differences around an outlier.
    median = np.quantile(magnitudes, 0.5, method="lower")
    inliers = magnitudes[magnitudes <= _OUTLIER_THRESHOLD_SDS / _NORMAL_MAD * median]
    return math.hypot(*inliers) / math.sqrt(len(inliers))


def _fit_theil_sen_line(times: Array, values: Array) -> tuple[float, float]:
    """Return `(intercept, slope)` by the Theil-Sen estimator, whose slope is the median over all pairs of points."""
    # Subsample: a regressor is observed at every row, which with missing values can far exceed the warm-up count.
    subsample = slice(None, None, 1 + len(times) // (MAX_WARM_UP_COUNT + 1))
    earlier, later = np.triu_indices(len(times[subsample]), k=1)
    rises = values[subsample][later] - values[subsample][earlier]
    spans = times[subsample][later] - times[subsample][earlier]
    slope = np.median(rises[spans > 0] / spans[spans > 0]) if spans.any() else 0.0
    return float(np.median(values - slope * times)), float(slope)


def _iter_residual_differences(
    values: Array, inputs: Mapping[str, Array], periods: Sequence[float], tolerance: float
) -> Iterator[Array]:
    """Yield several sets of residuals of the first differences.

    The differences are used as they are, differenced again, and differenced at each seasonal lag. Each version is
    centred and, if there are inputs, also regressed on them. All are scaled to have equal variance for white noise.
    """
    differences = np.diff(np.column_stack([values, *inputs.values()]), axis=0)
    differences[~(np.abs(differences[:, 0]) > tolerance)] = np.nan
    noise_gain_by_lag = {1: math.sqrt(3)} | {round(period): math.sqrt(2) for period in periods}
    second_differences = ((differences[lag:] - differences[:-lag]) / gain for lag, gain in noise_gain_by_lag.items())
    for table in (differences, *second_differences):
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) >= _MIN_RESIDUAL_COUNT:
            yield table[:, 0] - np.median(table[:, 0])
        if inputs and len(table) >= _MIN_RESIDUAL_COUNT + 2 * len(inputs):
            yield _compute_irls_residuals(table[:, 0], table[:, 1:])


def _compute_irls_residuals(target: Array, regressors: Array) -> Array:
    """Return the residuals of a robust regression with an intercept, by iteratively reweighted least squares."""
    design = np.column_stack([np.ones(len(target)), regressors / (np.abs(regressors).max(axis=0) + 1e-300)])
    residuals = target - np.median(target)
    for _ in range(10):
        weights = 1 / np.hypot(1, residuals / (2 * _compute_trimmed_rms(residuals) or math.inf))
        residuals = target - design @ np.linalg.lstsq(design * weights[:, None], target * weights)[0]
    return residuals
