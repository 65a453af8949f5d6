"""The seasonal naive forecast, and the mean absolute seasonal difference by which all errors are scaled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...numerics import Array

IntArray = NDArray[np.int64]


class NaiveForecast(NamedTuple):
    """A normal forecast of one component and the scale of its errors. Each array has shape (origins, steps)."""

    mean: Array
    sd: Array
    scale: Array

    def describe(self, levels: Sequence[float]) -> Array:
        """Return the mean, the sd and the quantiles at `levels` along a new last axis."""
        mean, sd = self.mean[..., None], self.sd[..., None]
        return np.concatenate([mean, sd, mean + sd * ndtri(levels)], axis=-1)


def forecast_seasonal_naive(
    y: Array, period_indices: IntArray, season_length: int, origins: IntArray, targets: IntArray
) -> NaiveForecast:
    """Forecast the latest value at the same phase of the season, as a seasonal random walk.

    `period_indices` holds the calendar period of each row of `y`, and `targets` the rows to forecast, with shape
    (origins, steps). Where the past has no value at that phase, or all its seasonal differences are zero, the season
    length is taken to be 1.
    """
    seasonal = _forecast_random_walk(y, period_indices, season_length, origins[:, None], targets, max_season_lag=1)
    nonseasonal = _forecast_random_walk(y, period_indices, 1, origins[:, None], targets, max_season_lag=math.inf)
    scale = np.where(seasonal.scale > 0, seasonal.scale, nonseasonal.scale)
    has_seasonal_forecast = np.isfinite(seasonal.mean) & (seasonal.scale > 0)
    return NaiveForecast(
        np.where(has_seasonal_forecast, seasonal.mean, nonseasonal.mean),
        np.where(has_seasonal_forecast, seasonal.sd, nonseasonal.sd),
        scale,
    )


def _forecast_random_walk(
    y: Array, period_indices: IntArray, season_length: int, origins: IntArray, targets: IntArray, max_season_lag: float
) -> NaiveForecast:
    """Forecast with one season length. Differences across more than `max_season_lag` seasons do not enter the scale."""
    # Sorted by (phase, row), so a row's predecessor is the last observed value at its phase. -1 is a sentinel.
    observed_rows = np.flatnonzero(~np.isnan(y))
    keys = np.append(-1, np.sort(period_indices[observed_rows] % season_length * len(y) + observed_rows))

    def find_latest_values(rows: IntArray, row_limits: IntArray) -> tuple[Array, Array]:
        """Return the last value at each row's phase among the first `row_limits` rows, and its lag in seasons."""
        phases = period_indices[rows] % season_length
        source_phases, source_rows = np.divmod(keys[keys.searchsorted(phases * len(y) + row_limits) - 1], len(y))
        season_lags = np.maximum((period_indices[rows] - period_indices[source_rows]) / season_length, 1)
        return np.where(source_phases == phases, y[source_rows], math.nan), season_lags

    rows = np.arange(len(y))
    previous_values, season_lags = find_latest_values(rows, rows)
    differences = np.where(season_lags <= max_season_lag, abs(y - previous_values) / np.sqrt(season_lags), math.nan)
    difference_count = np.cumsum(~np.isnan(differences))[origins - 1]
    with np.errstate(all="ignore"):
        scale, variance = (np.nancumsum(differences**power)[origins - 1] / difference_count for power in (1, 2))
    mean, season_lags = find_latest_values(targets, origins)
    return NaiveForecast(mean, np.sqrt(variance * season_lags), np.broadcast_to(scale, mean.shape))
