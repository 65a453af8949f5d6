"""Tests of `regression(x, lags=k)`, against regressions on columns that are lagged in advance."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sbmi_framework as sbmi

RNG = np.random.default_rng(0)
INPUTS = pd.DataFrame(RNG.normal(50, 1, (83, 2)), columns=["a", "b"])
LAGGED = pd.concat([INPUTS[name].shift(lag, fill_value=0) for name in INPUTS for lag in range(3)], axis=1).to_numpy()
SIGNAL = LAGGED @ [1, 3, 2, 0, -1, 0]
Y = (SIGNAL + RNG.normal(0, 0.3, 83))[:80]
Y[[10, 40, 41]] = np.nan
FIXED = {"obs_var": 0.09, "level_var": 0.001}


def test_likelihood_and_coefficients_equal_statsmodels():
    formula = "level(0, 3) + regression(a, b, lags=2, start_var=[4, 5], presample_var=0)"
    result = sbmi.Engine(formula, FIXED).update(Y, INPUTS[:80]).result()
    reference = UnobservedComponents(Y, "llevel", exog=LAGGED[:80], mle_regression=False, loglikelihood_burn=0)
    reference.ssm.initialize_known(np.zeros(7), np.diag([3.001, 4, 4, 4, 5, 5, 5]))
    expected = reference.filter(list(FIXED.values()))
    assert result.log_evidence == pytest.approx(expected.llf_obs.sum(), rel=1e-8)
    named_states = result.to_dict()["named_states"]
    coefficients = [named_states[name]["mean"] for name in ("a", "a_lag_1", "a_lag_2", "b", "b_lag_1", "b_lag_2")]
    assert coefficients == pytest.approx(expected.filtered_state[1:, -1], abs=1e-6)


def test_unknown_earlier_and_missing_inputs_do_not_bias_the_forecast():
    y, inputs = Y.copy(), INPUTS.copy()
    inputs.loc[[10, 40, 41], "a"] = np.nan
    engine = sbmi.Engine("level + regression(a, b, lags=2)", FIXED).update(y[5:], inputs[5:80].to_dict("list"))
    forecast = engine.forecast(3, INPUTS[80:].to_dict("list"))
    assert forecast["y_mean"] == pytest.approx(SIGNAL[80:], abs=0.3)
    assert forecast["y_sd"].max() < 0.4


def test_distributed_lag_without_decay_equals_the_regression():
    actual, expected = (
        sbmi.Engine(f"{block}(a, lags=1, start_var=4, presample_var=9)", {"obs_var": 9} | fixed).update(
            Y, INPUTS[["a"]][:80]
        )
        for block, fixed in (("distributed_lag", {"lag_decay": 0}), ("regression", {}))
    )
    assert actual.log_evidence == pytest.approx(expected.log_evidence)


def test_lags_have_no_continuous_time_form():
    with pytest.raises(sbmi.InputError, match="no continuous-time form"):
        sbmi.model("regression(a, lags=1)", irregular=True)
