"""Blocks whose state or parameters span several rows or series resume from a checkpoint exactly."""

import numpy as np
import pytest

import sbmi_framework as sbmi

RNG = np.random.default_rng(4)
VALUES, INPUT = RNG.normal(size=(40, 2)), RNG.normal(size=40)
VALUES[[7, 29], 0] = np.nan


@pytest.mark.parametrize(
    ("formula", "series_count", "fixed"),
    [
        ("arima(0, 1, 0, seasonal=[0, 1, 0], period=2)", 1, {}),
        ("var(1)", 2, {"innovation_var": 1} | {f"ar_partial_1_{i}_{j}": 0.3 for i, j in np.ndindex(2, 2)}),
        ("regression(x, lags=2)", 1, {}),
    ],
)
def test_resumed_fit_equals_one_pass(formula, series_count, fixed, tmp_path):
    def select_inputs(rows):
        return dict.fromkeys(sbmi.model(formula).inputs, INPUT[rows])

    def update_engine(engine, rows):
        return engine.update(VALUES[rows, :series_count], select_inputs(rows))

    expected = update_engine(sbmi.Engine(formula, fixed, threads=1), slice(None))
    update_engine(sbmi.Engine(formula, fixed, threads=1), slice(31)).save(tmp_path / "fit.npz")
    actual = update_engine(sbmi.load(tmp_path / "fit.npz"), slice(31, None))
    assert actual.log_evidence == pytest.approx(expected.log_evidence, rel=1e-12)
    actual_paths, expected_paths = (
        engine.paths(2, select_inputs(slice(2)), count=3, seed=0) for engine in (actual, expected)
    )
    np.testing.assert_array_equal(actual_paths, expected_paths)
