"""The window of latest rows that determines the filter state.

Exact methods are slow, so they run on that window only.
"""

import numpy as np

from ...contracts import Filter
from ...numerics import Array
from ..config import ResolvedConfig

_MIN_WINDOW_LENGTH = 64
_STATE_TOLERANCE_SD = 0.005


def find_sufficient_window(
    config: ResolvedConfig, parameters: Array, weights: Array, state: Array, rows: Array, *, max_length: float
) -> Array | None:
    """Return a suffix of `rows` from which the filter also reaches `state`, or None if it would exceed `max_length`."""
    filter, length = config.runner.filter, _MIN_WINDOW_LENGTH

    def compute_mean_and_sd(state: Array) -> Array:
        mean, covariance = filter.moments(config.equations, state)
        return np.array([mean, np.sqrt(np.abs(np.einsum("iin->in", covariance)))])

    with np.errstate(all="ignore"):
        expected = compute_mean_and_sd(state)
        while length <= max_length:
            absolute_error = np.abs(
                compute_mean_and_sd(run_filter(config, filter, parameters, rows[-length:])) - expected
            )
            if (
                np.where(absolute_error == 0, 0, absolute_error / expected[1]).max(axis=(0, 1)) @ weights
                < _STATE_TOLERANCE_SD
            ):
                return rows[-length:]
            length *= 2
    return None


def run_filter(config: ResolvedConfig, filter: Filter, parameters: Array, rows: Array) -> Array:
    """Return the state after `rows`, starting from the initial state."""
    initial_state = filter.initial_state(config.equations, parameters)
    return filter.advance(config.equations, parameters, initial_state, rows, filter.terms[:1])[0]
