"""Detection of a seasonal period from the autocorrelations of the residuals, or from the times of outliers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..numerics import Array

# A lenient z-score: it only selects the advice once a correlation is significant, and a calendar season is likely.
_CALENDAR_Z_THRESHOLD = 2.5
_SPECTRAL_SIGNIFICANCE_LEVEL = 0.003
_MIN_CORRELATION = 0.1
_MIN_RECURRENCES = 3


def is_close_period(period: float, reference: float) -> bool:
    return abs(period / reference - 1) < 0.02


def find_recurrence_period(outlier_times: Array, periods: Sequence[float]) -> float | None:
    """Return the shortest of `periods` with which most `outlier_times` recur, which indicates a sharp season."""
    if len(outlier_times) < _MIN_RECURRENCES:
        return None
    for period in sorted(periods):
        # Require a distance of one period, not of any multiple: many holidays are Mondays.
        has_neighbour = (np.abs(np.abs(outlier_times[:, None] - outlier_times) - period) < 1).any(axis=1)
        if has_neighbour.mean() > 0.7 and np.ptp(outlier_times) > 1.5 * period:
            return period
    return None


class Correlogram(NamedTuple):
    """Autocorrelations of the residuals. Each array has shape (lags,), and index 0 is lag 1."""

    correlations: Array
    standard_errors: Array
    is_significant: NDArray[np.bool_]

    def find_season(
        self, calendar_periods: Sequence[float], model_periods: Sequence[float]
    ) -> tuple[int, float] | None:
        """Return `(lag, period)`: the lag that indicates a season and the season's period. None if there is none."""
        unmodelled_periods = [
            period
            for period in calendar_periods
            if not any(is_close_period(model_period, period) for model_period in model_periods)
        ]
        if not self.is_significant.any():
            period = next(filter(self._has_spectral_peak, unmodelled_periods), None)
            return None if period is None else (round(period), period)
        peak_lag = self._find_peak_lag()
        # Multiples of a period are peaks too, and the peak of a sharp season may be off by one lag.
        for period in (*unmodelled_periods, *model_periods) if peak_lag else ():
            cycle_count = max(round(peak_lag / period), 1)
            is_near_multiple = abs(peak_lag - cycle_count * period) <= 0.1 * period
            if is_near_multiple or (period in unmodelled_periods and period % peak_lag == 0):
                lag = round(period) if self._compute_z_score(period) > _CALENDAR_Z_THRESHOLD else peak_lag
                return lag, period
        best_period = max(unmodelled_periods, key=self._compute_z_score, default=None)
        if best_period is not None and self._compute_z_score(best_period) > _CALENDAR_Z_THRESHOLD:
            return round(best_period), best_period
        if (smooth_period := next(filter(self._has_spectral_peak, unmodelled_periods), None)) is not None:
            return round(smooth_period), smooth_period
        # With only two cycles of data the full lag is unavailable, but the correlation at half of it is negative.
        for period in unmodelled_periods:
            half_lag = round(period / 2)
            if (
                2 < half_lag <= len(self.correlations) < period
                and self.is_significant[half_lag - 1]
                and self.correlations[half_lag - 1] < 0
            ):
                return half_lag, period
        return (peak_lag, peak_lag) if peak_lag else None

    def _flag_lags_after_trough(self) -> NDArray[np.bool_]:
        """Flag the lags that are preceded by a much lower correlation, as a seasonal peak is."""
        return np.minimum.accumulate(self.correlations) < 0.3 * self.correlations

    def _compute_z_score(self, period: float) -> float:
        """Return the z-score of the sum of the correlations at the multiples of `period`."""
        indices = np.rint(np.arange(period, len(self.correlations) + 0.5, period)).astype(int) - 1
        if not indices.size or self.correlations[indices[0]] <= 0 or not self._flag_lags_after_trough()[indices[0]]:
            return 0.0
        return float(self.correlations[indices].sum() / math.hypot(*self.standard_errors[indices]))

    def _has_spectral_peak(self, period: float) -> bool:
        """Test the spectral density at `period`: a smooth season in a short series is significant at no single lag."""
        if not (period <= len(self.correlations) and self._compute_z_score(period) > 0):
            return False
        cosine_weights = 2 * np.cos(2 * np.pi / period * np.arange(1, len(self.correlations) + 1))
        degrees_of_freedom = 2 / np.square(cosine_weights * self.standard_errors).sum()
        p_value = chdtrc(degrees_of_freedom, degrees_of_freedom * max(1 + cosine_weights @ self.correlations, 0))
        return bool(p_value < _SPECTRAL_SIGNIFICANCE_LEVEL and self.correlations[round(period) - 1] > _MIN_CORRELATION)

    def _find_peak_lag(self) -> int:
        """Return the lag of the dominant seasonal peak, or 0 if there is none."""
        correlations = self.correlations
        follows_trough = self._flag_lags_after_trough()
        is_peak = self.is_significant & follows_trough & (correlations > 0)
        is_peak &= (correlations >= np.append(correlations[1:], 0)) & (correlations >= np.append(1, correlations[:-1]))
        if not (is_peak.any() and correlations[is_peak].max() > 0.4 * np.abs(correlations).max()):
            return 0
        # A smooth season has a broad peak, but only the multiples of the true lag hit all later peaks (a comb filter).
        comb_sums = [
            correlations[lag - 1 :: lag].sum() / math.sqrt(len(correlations) // lag)
            for lag in range(1, len(correlations) + 1)
        ]
        is_candidate = follows_trough & (correlations > 0.5 * correlations[is_peak].max())
        return int(np.argmax(np.where(is_candidate, comb_sums, -math.inf))) + 1
