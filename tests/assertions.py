"""An assertion that two results are equal, and a simulated series to fit."""

import numpy as np


def assert_same_result(actual, expected):
    assert actual.observations == expected.observations
    assert actual.grid._describe() == expected.grid._describe()
    assert [diagnostic.code for diagnostic in actual.diagnostics] == [
        diagnostic.code for diagnostic in expected.diagnostics
    ]
    assert (actual.settings, actual.failed_points) == (expected.settings, expected.failed_points)
    np.testing.assert_allclose(_flatten_result(actual), _flatten_result(expected), rtol=1e-9, atol=1e-9)


def _flatten_result(result):
    arrays = result.log_evidence, result.grid.points, result.posterior.weights, *result.state
    return np.concatenate([np.ravel(array) for array in arrays])


def simulate_level_series(length, seed=0):
    """Simulate a local level with a state sd of 0.5 and an observation sd of 1."""
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(0, 0.5, length)) + rng.normal(size=length)
