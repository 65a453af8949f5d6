"""Detection of seasonal periods without a calendar, by harmonic F tests on the prewhitened periodogram."""

import functools

import numpy as np
from scipy.special import betainc

from sbmi_framework.numerics import Array

_MIN_CYCLES = 2.5
_MIN_ROWS = 12
# These share half of the prior probability. The other half is inversely proportional to the period.
_CALENDAR_PERIODS = (4, 5, 6, 7, 12, 13, 24, 48, 52, 52.1775, 96, 144, 168, 288, 336, 365, 365.25)
# Each period is tested with each of these numbers of leading harmonics.
_HARMONIC_COUNTS = np.array([1, 2, 3, 4, 6, 12, 26])
# The approximate fraction of nonseasonal series in which a period is detected.
_FALSE_POSITIVE_RATE = 0.01
# The offsets, in Fourier frequencies, from which the background spectrum around a harmonic is estimated.
_BACKGROUND_OFFSETS = np.array([-6, -5, -4, -3, -2, 2, 3, 4, 5, 6])
_ZERO_PADDING_FACTOR = 16


def find_periods(values: Array) -> tuple[float, ...]:
    """Return up to two periods, in rows and in ascending order. Missing `values` are NaN."""
    # A few more rows rarely change the result, so it is recomputed only when the length has grown by a sixteenth.
    row_count = len(values) - len(values) % 2 ** max(len(values).bit_length() - 5, 0)
    return _find_periods_cached(values[:row_count].tobytes())


@functools.lru_cache(maxsize=16)
def _find_periods_cached(value_bytes: bytes) -> tuple[float, ...]:
    """Detect a period in the detrended values, regress its harmonics out, and detect a second in the residuals."""
    values = np.frombuffer(value_bytes)
    is_observed = np.isfinite(values)
    if is_observed.sum() < _MIN_ROWS:
        return ()
    if (values[is_observed] > 0).all():
        values = np.log(values)
    values = values / (np.abs(values[is_observed]).max() or 1)
    t = np.arange(len(values))
    residuals = values - np.polyval(np.polyfit(t[is_observed], values[is_observed], 1), t)
    first_period = _find_dominant_period(residuals) if np.nanstd(residuals) > 1e-12 else None
    if first_period is None:
        return ()
    angles = 2 * np.pi / first_period * np.outer(t, np.arange(min(int(first_period / 2), _HARMONIC_COUNTS[-1]) + 1))
    design = np.hstack([np.cos(angles), np.sin(angles), t[:, None] / len(t)])
    residuals = residuals - design @ np.linalg.lstsq(design[is_observed], residuals[is_observed], rcond=1e-8)[0]
    second_period = _find_dominant_period(residuals) if np.nanstd(residuals) > 1e-12 else None
    if second_period is None:
        return (first_period,)
    shorter, longer = sorted([first_period, second_period])
    if longer <= 2 * _HARMONIC_COUNTS[-1] and longer % shorter == 0:
        # The harmonics of the longer season include those of the shorter.
        return (longer,)
    # A season whose shape changes leaks power to nearby periods, which are not a second season.
    return (shorter, longer) if longer >= 3 * shorter and longer in _CALENDAR_PERIODS else (first_period,)


def _find_dominant_period(values: Array) -> float | None:
    """Return the period whose leading harmonics are most significant in an F test, or None if none is significant."""
    whitened = _prewhiten_series(values)
    row_count = len(whitened)
    fft_size = _ZERO_PADDING_FACTOR * row_count
    integer_periods = range(2, int(len(values) / _MIN_CYCLES) + 1)
    calendar_periods = [period for period in _CALENDAR_PERIODS if period <= integer_periods[-1]]
    periods = np.array(sorted({*integer_periods, *calendar_periods}), dtype=float)
    # Each value is the fraction of the variance that one sinusoid explains.
    power = 2 * np.abs(np.fft.fft(whitened, fft_size)) ** 2 / (row_count * (whitened @ whitened) + 1e-300)

    # These arrays have shape (periods, harmonics).
    harmonics = np.arange(1, _HARMONIC_COUNTS[-1] + 1)
    bins = np.rint(fft_size * harmonics / periods[:, None]).astype(int)
    # Power is measured relative to the local background, so that a broad spectral peak is not detected as a season.
    background_bins = (bins[..., None] + _ZERO_PADDING_FACTOR * _BACKGROUND_OFFSETS) % fft_size
    background = np.median(power[background_bins], axis=-1) / np.log(2)
    # A harmonic has two degrees of freedom below the Nyquist frequency, one at it and none above it.
    harmonic_df = np.sign(periods[:, None] - 2 * harmonics) + 1
    variance_fractions = power[bins % fft_size] / np.maximum(background * row_count / 2, 1) * harmonic_df / 2

    # These have shape (periods, harmonic counts).
    r_squared = np.cumsum(variance_fractions, axis=1)[:, _HARMONIC_COUNTS - 1]
    model_df = np.cumsum(harmonic_df, axis=1)[:, _HARMONIC_COUNTS - 1]
    residual_df = (np.isfinite(values).sum() - 3 - model_df).clip(1)
    p_values = betainc(residual_df / 2, model_df / 2, np.clip(1 - r_squared, 1e-3, 1))

    # A Bonferroni correction over the distinct tests of each period, weighted by the period's prior probability.
    test_counts = 1 + (np.diff(model_df, axis=1) > 0).sum(axis=1)
    is_calendar = np.isin(periods, _CALENDAR_PERIODS)
    prior = is_calendar / max(int(is_calendar.sum()), 1) / 2 + 1 / periods / (1 / periods).sum() / 2
    adjusted_p_values = (p_values.min(axis=1) + 1e-300) * test_counts / prior
    best_index = int(np.lexsort([-r_squared.max(axis=1).round(1), adjusted_p_values])[0])
    return float(periods[best_index]) if adjusted_p_values[best_index] < _FALSE_POSITIVE_RATE else None


def _prewhiten_series(values: Array) -> Array:
    """Return the winsorised and centred AR(1) residuals of `values`, with zeros for missing values."""
    filled = np.nan_to_num(values)
    autocorrelation = max(float(filled[1:] @ filled[:-1] / (filled @ filled)), 0)
    residuals = values[1:] - autocorrelation * values[:-1]
    if np.isnan(residuals).all():
        return np.zeros(len(residuals))
    residuals = np.clip(residuals, *np.nanquantile(residuals, [0.02, 0.98]))
    return np.asarray(np.nan_to_num(residuals - np.nanmean(residuals)))
