"""The long-run variance factor, which calibrates forecasts of several steps.

The filter's own factor is that of recent one-step errors, with little weight on the large ones. A distant forecast's
error is a sum of many errors. It also reflects their tails, any correlation among them, and the variance's return to
its usual level. An exponential moving sum of the standardised errors measures all three.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sbmi_framework.numerics import Array, Expr, maximum, sqrt, symbols, where

from ..shared.large_state import SignalUpdate

# The moving sum spans about ten rows, and its variance is estimated from about 500 rows.
_SUM_DECAY = 0.9
_DISCOUNT = 0.998
# From this many errors on, the estimate is used, and is that of a Student-t scale with `_DF` degrees of freedom.
_MIN_ERROR_COUNT = 30
_DF = 4


class LongRunState(NamedTuple):
    """The auxiliary state rows of the long-run factor."""

    moving_sum: Any
    """The moving sum of the standardised errors. Uncorrelated errors give it their own variance."""
    sum_of_squares: Any
    """The discounted sum of its squares."""
    error_count: Any
    """The discounted number of those squares."""
    first_step_variance: Any
    """The relative predictive variance of the first row since the last observation; 0 after an observation."""


def add_long_run_factor(
    kalman_update: SignalUpdate, kalman_outputs: Mapping[str, Expr], y: Expr, noise_variance: Expr
) -> tuple[SignalUpdate, dict[str, Expr]]:
    """Return the update and outputs in which the variance after the first forecast step grows by the drift ratio."""
    own_count, kalman_count = len(LongRunState._fields), len(kalman_update.auxiliary)
    signal_mean, signal_variance, *inputs = symbols("state", 2 + own_count + kalman_count)
    previous = LongRunState(*inputs[:own_count])
    update, outputs = kalman_update.substitute(
        kalman_outputs, symbols("state", 2 + kalman_count), [signal_mean, signal_variance, *inputs[own_count:]]
    )

    is_observed = update.covariance_gain < 0
    standardised_error = update.mean_gain / sqrt(maximum(-update.covariance_gain, 1e-300))
    moving_sum = _SUM_DECAY * previous.moving_sum + (1 - _SUM_DECAY**2) ** 0.5 * standardised_error
    estimate = previous.sum_of_squares / maximum(previous.error_count, 1)
    is_established = (previous.error_count > _MIN_ERROR_COUNT) & (estimate > 0)
    square = moving_sum * moving_sum
    square *= where(is_established, (_DF + 1) * estimate / (_DF * estimate + square), 1)

    variance = signal_variance + noise_variance
    first_step_variance = where(previous.first_step_variance > 0, previous.first_step_variance, variance)
    drift_factor = where(is_established, sqrt(estimate * outputs["factor"]), outputs["factor"])
    outputs["variance"] += maximum(variance - first_step_variance, 0) * (drift_factor - outputs["factor"])
    updated = LongRunState(
        where(is_observed, moving_sum, previous.moving_sum),
        where(is_observed, _DISCOUNT * previous.sum_of_squares + square, previous.sum_of_squares),
        where(is_observed, _DISCOUNT * previous.error_count + 1, previous.error_count),
        where(y == y, 0, first_step_variance),
    )
    return update._replace(auxiliary=[*updated, *update.auxiliary]), outputs


def compute_drift_ratio(state: LongRunState, factor: Array) -> Array:
    """Return `Scale.drift_ratio`. The long-run estimate is noisy, so it is shrunk halfway to `factor`, in logarithm."""
    estimate = state.sum_of_squares / np.maximum(state.error_count, 1)
    return np.where((state.error_count > _MIN_ERROR_COUNT) & (estimate > 0), np.sqrt(np.abs(estimate) / factor), 1.0)
