"""Forecasts against closed forms and simulation, and validation of their arguments."""

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.analysis import forecasting
from sbmi_framework.predictive.marginals import NormalMixture

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

Y = np.array([1.2, -0.7, 0.3, 2.5, -1.1, 0.4])


@pytest.mark.parametrize(("max_points", "tolerance"), [(100_000, 1e-4), (15, 0.1)])
def test_unknown_variance_gives_student_t_forecast(max_points, tolerance, monkeypatch):
    monkeypatch.setattr(forecasting, "_MAX_POINTS", max_points)
    model = sbmi.model("local_level", x0_mean=0, x0_var=0)
    engine = sbmi.Engine(model, {"obs_var": "inverse_gamma(2, 3)", "state_var": 0}).update(Y)
    shape, scale = 2 + len(Y) / 2, 3 + Y @ Y / 2
    exact = stats.t(2 * shape, scale=np.sqrt(scale / shape))
    forecast = engine.forecast(2, levels=[0.99, 0.1])
    np.testing.assert_allclose(forecast["y_q0.99"], exact.ppf(0.99), rtol=tolerance)
    np.testing.assert_allclose(forecast["y_q0.1"], exact.ppf(0.1), rtol=tolerance)
    np.testing.assert_allclose(forecast["y_sd"], exact.std(), rtol=tolerance)


def test_count_forecast_matches_prior_predictive_simulation():
    model = sbmi.model("poisson_walk", x0_mean=2, x0_var=0.1)
    forecast = sbmi.Engine(model, {"state_var": "log_normal(-4, 1.5)"}, filter="quadrature").forecast(
        6, levels=[0.2, 0.9]
    )
    rng = np.random.default_rng(0)
    x = rng.normal(2, np.sqrt(0.1 + 6 * rng.lognormal(-4, 1.5, 400_000)))
    assert forecast["x_q0.9"][-1] == pytest.approx(np.quantile(x, 0.9), abs=0.03)
    counts = rng.poisson(np.exp(np.minimum(x, 30)))
    for level in (0.2, 0.9):
        actual = forecast[f"y_q{level}"][-1]
        assert np.mean(counts < actual) - 0.01 < level < np.mean(counts <= actual) + 0.01


@attrs.frozen
class InputDrivenModel(sbmi.Model):
    inputs = ("drift", "offset")

    def initial(self, p):
        return sbmi.Normal(0, var=0)

    def transition(self, x, p):
        return sbmi.Normal(x + p.drift, var=p.dt)

    def observation(self, x, p):
        return sbmi.Normal(x + p.offset + p.t, var=1)


@pytest.fixture
def input_driven_engine():
    return sbmi.Engine(InputDrivenModel()).update([np.nan], {"drift": 1, "offset": 0}, time=np.datetime64("2020-01-01"))


def test_forecast_uses_future_inputs_and_times_without_changing_engine(input_driven_engine):
    dates = np.array(["2020-01-03", "2020-01-10"], dtype="datetime64[D]")
    for _ in range(2):
        forecast = input_driven_engine.forecast(2, {"drift": [2, 4], "offset": 100}, time=dates)
        np.testing.assert_allclose(forecast["y_mean"], [105, 110])
        np.testing.assert_allclose(forecast["y_sd"] ** 2, [4, 11])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "an integer from 1"),
        ({"steps": 2.5}, "an integer from 1"),
        ({"steps": 10**12}, "an integer from 1"),
        ({"inputs": None}, "needs the input 'drift'"),
        ({"inputs": {"drift": 1, "offset": [1, np.nan]}}, "Observation 3.*future input 'offset'"),
        ({"time": np.array(["2019-01-01", "2021-01-01"], dtype="datetime64[D]")}, "not after the last observation's"),
        ({"levels": [5, 95]}, "between 0 and 1"),
    ],
)
def test_invalid_forecast_arguments_are_rejected(input_driven_engine, arguments, message):
    with pytest.raises(sbmi.InputError, match=message):
        input_driven_engine.forecast(**{"steps": 2, "inputs": {"drift": 1, "offset": 1}} | arguments)


def test_future_times_require_observation_times():
    with pytest.raises(sbmi.InputError, match="`time` to update"):
        sbmi.Engine("local_level").update(Y).forecast(1, time=[9])


def test_forecast_includes_diagnostics_of_fit():
    engine = sbmi.Engine("local_level", {"obs_var": "log_normal(0, 0.1)", "state_var": 0}, adapter="fixed")
    assert engine.update(Y * 100).forecast(1).warnings[0].startswith("edge")


class SquareRootModel(sbmi.Model):
    def initial(self, p):
        return sbmi.Normal(1, var=0.01)

    def transition(self, x, p):
        return sbmi.Normal(np.sqrt(x), var=1)

    def observation(self, x, p):
        return sbmi.Normal(x, var=1)


def test_paths_that_leave_the_domain_are_counted():
    engine = sbmi.Engine(SquareRootModel(), filter="ekf")
    assert engine.forecast(2).warnings[-1].startswith("lost_paths: 3,")
    with pytest.raises(sbmi.InferenceError, match="fewer steps"):
        engine.forecast(300)


@pytest.mark.parametrize("seed", range(5))
def test_mixture_quantiles_are_accurate_across_extreme_scales(seed):
    rng = np.random.default_rng(seed)
    weights, means, sds = rng.dirichlet(np.full(40, 0.3)), rng.normal(0, 50, 40), np.exp(rng.uniform(-3, 100, 40))
    levels = [1e-4, 0.025, 0.3, 0.5, 0.975]
    with np.errstate(all="ignore"):
        quantiles = NormalMixture(weights, means[None], sds[None] ** 2).describe(levels)[0, 2:]
    np.testing.assert_allclose(stats.norm.cdf(quantiles[:, None], means, sds) @ weights, levels, rtol=1e-8)


def test_mixture_quantiles_of_point_masses():
    with np.errstate(all="ignore"):
        actual = NormalMixture(np.array([0.3, 0.7]), np.array([[-2.0, 5.0]]), np.zeros((1, 2))).describe([0.1, 0.5])
    np.testing.assert_allclose(actual[0, 2:], [-2, 5])
