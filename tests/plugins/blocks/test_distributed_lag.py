import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi

VALUES = {"obs_var": 0.25, "level_var": 0.01}


def test_equals_a_regression_on_the_moving_average():
    rng = np.random.default_rng(0)
    x = pd.Series(rng.normal(3, 1, 80))
    average = x.ewm(alpha=0.3, adjust=False).mean()
    y = 2 * average.to_numpy() + rng.normal(0, 0.5, 80)
    level = "level(start=0, start_var=10)"

    expected = sbmi.Engine(f"{level} + regression(x, start_var=9)", VALUES).update(y, {"x": average}).result()
    engine = sbmi.Engine(f"{level} + distributed_lag(x, start_var=9)", VALUES | {"lag_decay": 0.7})
    actual = engine.update(y, {"x": x}).result()

    assert actual.log_evidence == pytest.approx(expected.log_evidence, abs=1e-8)
    assert actual.to_dict()["named_states"]["x"]["mean"] == pytest.approx(
        expected.to_dict()["named_states"]["x"]["mean"]
    )


def test_missing_row_without_inputs_keeps_the_effect():
    """In a steady state, a row without an observation or an input changes no forecast."""
    x, y = np.full(30, 2.0), np.full(30, 6.0)
    x[-2] = y[-2] = np.nan
    engine = sbmi.Engine("distributed_lag(x, start_var=100)", {"obs_var": 1, "lag_decay": 0.7}).update(y, {"x": x})
    assert engine.forecast(1, {"x": [2.0]})["y_mean"][0] == pytest.approx(6, abs=0.01)
