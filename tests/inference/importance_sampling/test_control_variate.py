"""The control variate and the forecast without refinement, on a model whose posterior has a closed form."""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.inference.importance_sampling import control_variate, sample_growth
from tests.assertions import assert_same_result
from tests.oracles import LEVELS
from tests.plugins.grid_adapters.test_tracking import make_linear_problem

PARAMETER_COUNT = 6


@pytest.fixture(scope="module")
def problem():
    """Return a regression with its data, and the mean and covariance of its exact posterior."""
    model, y, inputs, design = make_linear_problem(PARAMETER_COUNT, 0.7, length=100)
    covariance = np.linalg.inv(design.T @ design + np.eye(PARAMETER_COUNT) / 9)
    return model, y, inputs, covariance @ design.T @ y, covariance


def compute_error_sd(posterior, means, covariance):
    sds = np.sqrt(covariance.diagonal())
    actual = np.array([posterior.quantile(f"b{k}", LEVELS) for k in range(PARAMETER_COUNT)])
    return np.abs((actual - means[:, None]) / sds[:, None] - stats.norm.ppf(LEVELS)).max()


def test_control_variate_reaches_the_accuracy_with_fewer_filters(problem, monkeypatch):
    model, y, inputs, means, covariance = problem
    plain = sbmi.Engine(model, threads=1).update(y, inputs).result()
    monkeypatch.setattr(control_variate, "estimate_replay_cost", lambda config, pilot: np.inf)
    result = sbmi.Engine(model, threads=1).update(y, inputs).result()
    assert result.grid.size <= plain.grid.size / 3
    assert compute_error_sd(result.posterior, means, covariance) < 1.5 * result.precision.error_sd <= 0.045
    engine = sbmi.Engine(model, threads=1).update(y[:97], {name: values[:97] for name, values in inputs.items()})
    engine.result()
    assert_same_result(engine.update(y[97:], {name: values[97:] for name, values in inputs.items()}).result(), result)


def test_wrong_regression_causes_no_bias(problem, monkeypatch):
    model, y, inputs, means, covariance = problem
    predict_weights = control_variate._WeightRegression.predict_weights
    monkeypatch.setattr(control_variate, "estimate_replay_cost", lambda config, pilot: np.inf)
    monkeypatch.setattr(sample_growth, "_MAX_CONTROLLED_ERROR_RATIO", np.inf)
    monkeypatch.setattr(
        control_variate._WeightRegression,
        "predict_weights",
        lambda self, points, volumes: predict_weights(self, points, volumes) * (points[0] > means[0]),
    )
    result = sbmi.Engine(model, threads=1).update(y, inputs).result()
    assert result.posterior._control_variate is not None
    assert compute_error_sd(result.posterior, means, covariance) < 0.045


def test_forecast_skips_the_refinement_and_ignores_an_earlier_result(problem, monkeypatch):
    model, y, inputs, means, covariance = problem
    # A distant input makes the parameters' uncertainty dominate the forecast.
    future_inputs = {name: [30.0] for name in inputs}
    engine = sbmi.Engine(model, threads=1).update(y, inputs)
    engine.result()
    after_result = engine.forecast(1, future_inputs)
    monkeypatch.delattr(sample_growth.GrowingSample, "grow_to")
    forecast = sbmi.Engine(model, threads=1).update(y, inputs).forecast(1, future_inputs)
    expected_sd = np.sqrt(900 * covariance.sum() + 1)
    assert forecast["y_mean"][0] == pytest.approx(30 * means.sum(), abs=0.05 * expected_sd)
    assert forecast["y_sd"][0] == pytest.approx(expected_sd, rel=0.03)
    assert forecast["y_q0.975"] == pytest.approx(after_result["y_q0.975"], rel=1e-12)
