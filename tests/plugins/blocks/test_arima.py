"""Tests of the ARIMA block, against statsmodels."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import sbmi_framework as sbmi
from sbmi_framework.models.model import build_equations
from sbmi_framework.timeaxis.stepping import Rewind

RNG = np.random.default_rng(3)
Y = 3 + np.cumsum(RNG.normal(0, 0.5, 60)) + np.sin(np.arange(60) * np.pi / 2) + RNG.normal(size=60)
Y[[20, 33, 34, 58]] = np.nan
NONSEASONAL = (0, 0, 0, 0)


def format_arima(order, seasonal_order, options=""):
    seasonal = f", seasonal={list(seasonal_order[:3])}, period={seasonal_order[3]}" if seasonal_order[3] else ""
    return f"arima({', '.join(map(str, order))}{seasonal}{options})"


def fix_parameters(model):
    """Return values for all parameters of `model`, and its coefficients and variance in the order of statsmodels."""
    names = [name for name in model.parameters if "partial" in name]
    fixed = dict(zip(names, np.random.default_rng(0).uniform(-0.8, 0.8, len(names)), strict=True)) | {"arima_var": 1.3}
    return fixed, [*(float(value) for value in model.equations(fixed).derived.values()), 1.3]


@pytest.mark.parametrize(
    ("order", "seasonal_order"),
    [
        ((3, 0, 1), NONSEASONAL),
        ((2, 1, 2), NONSEASONAL),
        ((0, 2, 0), NONSEASONAL),
        ((1, 0, 1), (2, 0, 1, 3)),
        ((1, 1, 0), (1, 1, 1, 4)),
        ((0, 1, 1), (0, 1, 1, 12)),
    ],
)
def test_likelihood_and_forecast_equal_statsmodels(order, seasonal_order):
    """Both condition on the first d + D m values, which statsmodels leaves out of its likelihood."""
    model = sbmi.model(format_arima(order, seasonal_order, ", constant=false, start=0, start_var=1e8"))
    fixed, coefficients = fix_parameters(model)
    expected = SARIMAX(Y, order=order, seasonal_order=seasonal_order, initial_variance=1e8).filter(coefficients)
    burn_count = expected.loglikelihood_burn
    engine = sbmi.Engine(model, fixed, threads=1)
    initial_log_evidence = engine.update(Y[:burn_count]).log_evidence if burn_count else 0
    assert engine.update(Y[burn_count:]).log_evidence - initial_log_evidence == pytest.approx(expected.llf, abs=1e-4)
    forecast, expected_forecast = engine.forecast(14), expected.get_forecast(14)
    assert forecast["y_mean"] == pytest.approx(expected_forecast.predicted_mean, abs=1e-4)
    assert forecast["y_sd"] == pytest.approx(expected_forecast.se_mean, rel=1e-5)


@pytest.mark.parametrize(("order", "regressor"), [((1, 0, 1), np.ones(60)), ((1, 1, 0), np.arange(1.0, 61))])
def test_constant_is_the_mean_or_the_drift(order, regressor):
    model = sbmi.model(format_arima(order, NONSEASONAL, ", constant=true, start=0, start_var=1e8"))
    fixed, coefficients = fix_parameters(model)
    reference = SARIMAX(Y, regressor, order=order, mle_regression=False, initial_variance=1e8).filter(coefficients)
    result = sbmi.Engine(model, fixed, threads=1).update(Y).result()
    assert result.log_evidence == pytest.approx(reference.llf_obs.sum(), abs=1e-4)
    assert result.to_dict()["named_states"]["constant"]["mean"] == pytest.approx(reference.filtered_state[-1, -1])


def test_default_forecast_follows_the_location_and_scale_of_the_data():
    engine, scaled_engine = (sbmi.Engine("arima(1, 0, 0)").update(values) for values in (Y, 1e9 + 1e6 * Y))
    assert (scaled_engine.forecast(30)["y_mean"] - 1e9) / 1e6 == pytest.approx(engine.forecast(30)["y_mean"], abs=0.02)


@pytest.mark.parametrize(
    ("formula", "has_noise"),
    [
        ("arima", False),
        ("log_normal(arima)", False),
        ("var", False),
        ("student_t(arima)", True),
        ("arima + cycle", True),
    ],
)
def test_observation_noise_is_absent_only_from_a_whole_gaussian_formula(formula, has_noise):
    assert ("obs_var" in sbmi.model(formula).parameters) == has_noise


@pytest.mark.parametrize("formula", ["level + arima", "arima(0, 1, 1) + trend", "var + level", "arima + var"])
def test_sum_starts_at_the_level_of_the_data(formula):
    equations = sbmi.model(formula).with_defaults(sbmi.DataScale(1000.0, 1.0, 1000.0)).equations()
    parameters = np.full(len(equations.parameters), 0.5)
    initial_mean = equations.at(parameters)(equations.initial.mean)
    assert equations.at(parameters, initial_mean)(equations.observation.mean) == pytest.approx([1000])


@pytest.mark.parametrize("d", [0, 1])
def test_repeated_local_hour_has_a_positive_predictive_variance(d):
    model = sbmi.model(f"arima(0, {d}, 0, seasonal=[0, 1, 0], period=3)")
    equations = build_equations(model, {"arima_var": 9}, [Rewind(5, 1)])
    evaluate = equations.at(np.empty(0), np.ones(equations.state_size), [5, 1, 0])
    assert evaluate(equations.transition.covariance[0, 0]) == 9


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("arima(0, 1, 1, seasonal=[0, 1, 1])", "period=12"),
        ("arima(0, 1, 1, period=12)", "requires seasonal orders"),
        ("arima(0, 1, 1, seasonal=[0, 1, 1, 12])", "three integers"),
        ("arima(0, 1, 1, seasonal=[0, 0.5, 1], period=4)", "three integers"),
        ("arima(0, 2, 1, constant=true)", "0 or 1; got 2"),
        ("arima(0, 1, 1, seasonal=[0, 1, 1], period=365)", "367 states"),
        ("arima(1, 1, 0, irregular=true)", "no continuous-time form"),
    ],
)
def test_invalid_options_are_rejected(formula, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.model(formula)


def test_state_that_is_observed_without_noise_is_exact():
    y = np.exp(np.random.default_rng(0).normal(size=40).cumsum() / 10)
    engine = sbmi.Engine("log_normal(arima(0, 1, 1))", {"arima_var": 0.01, "ma_partial_1": 0.3}).update(y)
    state = engine.result().named_states["arima"]
    assert (state["mean"], state["sd"]) == (pytest.approx(np.log(y[-1]), rel=1e-14), 0)
    assert engine.update([np.nan]).result().named_states["arima"]["sd"] == pytest.approx(0.1)
