"""Data and options that could cause unbounded work."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from tests.cli.command import FLOW


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
def test_rounded_returns_give_small_grid_and_zeros_diagnostic():
    returns = np.round(np.random.default_rng(0).normal(0, 0.007, 300), 2)
    result = sbmi.Engine("stochastic_volatility", {"phi": 0.9}, threads=1).update(returns).result()
    (warning,) = result.diagnostics
    assert str(warning).startswith(f"zeros: {(returns == 0).mean():.0%}")
    assert result.posterior.quantile("mu", 0.5) == pytest.approx(np.log(returns.var()), abs=0.3)
    assert result.grid.size < 3000


def test_large_initial_grid_is_thinned_to_same_posterior():
    large_grid_engine, default_engine = (
        sbmi.Engine("local_level", {"state_var": 1500}, grid_size=size, threads=1).update(FLOW)
        for size in (100_000, None)
    )
    assert large_grid_engine.grid.size < 200
    assert large_grid_engine.log_evidence == pytest.approx(default_engine.log_evidence, abs=0.01)


def test_grid_size_is_bounded_if_zeros_begin_after_warm_up():
    returns = np.round(np.random.default_rng(0).normal(0, 0.007, 200), 2)
    engine = sbmi.Engine("stochastic_volatility", threads=1).update([0.01, -0.01] * 5).update(returns)
    assert engine._fit.inference_state.grid.size <= 20_000
