"""Simulated local-level series."""

import numpy as np

VARIANCES = {"obs_var": 4.0, "state_var": 0.25}
INITIAL_STATE = {"x0_mean": 0.0, "x0_var": 100.0}
VAGUE_PRIORS = dict.fromkeys(VARIANCES, "inverse_gamma(0.1, 1)")
CHUNK_SIZE = 10_000


def generate_chunks(length, *, drifting=False):
    """Yield the series in chunks of `CHUNK_SIZE` rows, so that memory use is constant.

    If `drifting`, both variances grow as 1 + t / 10,000, so the posterior does not converge at any length.
    """
    rng, level = np.random.default_rng(0), 0.0
    for start_index in range(0, length, CHUNK_SIZE):
        t = np.arange(start_index, min(start_index + CHUNK_SIZE, length))
        noise, increments = rng.normal(size=(2, len(t))) * np.sqrt(
            np.outer([*VARIANCES.values()], 1 + drifting * t / 1e4)
        )
        levels = level + np.cumsum(increments)
        level = levels[-1]
        yield levels + noise


def simulate_series(length):
    """Return a series with constant variances as one array."""
    return np.concatenate(list(generate_chunks(length)))
