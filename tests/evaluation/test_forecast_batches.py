"""Backtests that summarise many origins at once, compared with one forecast at a time."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.evaluation.backtests import single_series


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize("has_zeros", [False, True])
def test_batched_forecasts_equal_single_forecasts(monkeypatch, has_zeros):
    y = 40 + np.cumsum(np.random.default_rng(0).normal(size=60))
    y[:40], y[44] = y[:40].round(), np.nan
    y[1::6] *= not has_zeros

    def compute_forecasts():
        backtest = sbmi.backtest("auto(period=1)", y, steps=4, start=30, adapter="rough_scatter(points=128)", threads=1)
        return backtest.forecasts.to_frame().select_dtypes("number")

    actual = compute_forecasts()
    monkeypatch.setattr(single_series, "supports_batching", lambda forecast: False)
    np.testing.assert_allclose(actual, compute_forecasts(), rtol=1e-7)
