"""Tests of the outputs for an angle that crosses pi, against the Kalman filter on the unwrapped values."""

import math

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.numerics import wrap_angle
from sbmi_framework.predictive.angles import AngularSample
from sbmi_framework.predictive.marginals import mix_distributions

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

Y = math.pi + np.random.default_rng(0).normal(0, 0.1, 60)
OPTIONS = {"filter": "ekf", "correct": False}


@attrs.frozen
class Heading(sbmi.Model):
    is_wrapped: bool
    parameters = {}

    def initial(self, p):
        return sbmi.Normal(3, sd=0.2)

    def transition(self, x, p):
        return sbmi.Normal(x, sd=0.02)

    def observation(self, x, p):
        return (sbmi.WrappedNormal if self.is_wrapped else sbmi.Normal)(x, sd=0.1)


@pytest.fixture(scope="module")
def engines():
    return (
        sbmi.Engine(Heading(True), record=1, **OPTIONS).update(wrap_angle(Y)),
        sbmi.Engine(Heading(False), record=1).update(Y),
    )


@pytest.mark.parametrize(
    "build_table", [lambda engine: engine.forecast(3), sbmi.Engine.trace], ids=["forecast", "trace"]
)
def test_predictions_match_the_unwrapped_model(engines, build_table):
    actual, expected = map(build_table, engines)
    assert (abs(actual["y_mean"]) <= math.pi).all()
    np.testing.assert_allclose(wrap_angle(actual["y_mean"] - expected["y_mean"]), 0, atol=0.02)
    np.testing.assert_allclose(actual["y_sd"], expected["y_sd"], rtol=0.1)
    for column in ("y_q0.025", "y_q0.5", "y_q0.975"):
        np.testing.assert_allclose(actual[column] - actual["y_mean"], expected[column] - expected["y_mean"], atol=0.05)


def test_p_values_and_smoothed_states_match_the_unwrapped_model(engines):
    actual, expected = engines
    np.testing.assert_allclose(actual.trace()["y_p_value"], expected.trace()["y_p_value"], atol=0.04)
    np.testing.assert_allclose(actual.smoothed()["x_mean"], expected.smoothed()["x_mean"], atol=1e-3)


def test_residual_checks_report_an_outlier_but_not_the_crossings(engines):
    assert engines[0].result().misfits == ()
    y = wrap_angle(Y + (np.arange(60) == 40))
    (misfit,) = sbmi.Engine(Heading(True), **OPTIONS).update(y).result().misfits
    assert (misfit.code, list(misfit.observations)) == ("outlier", [41])


def test_backtest_and_impact_match_the_unwrapped_model():
    cases = (Heading(True), wrap_angle(Y)), (Heading(False), Y)
    actual, expected = (sbmi.backtest(model, y, steps=1, start=45, **OPTIONS).scores for model, y in cases)
    np.testing.assert_allclose(actual["crps"], expected["crps"], rtol=0.05)
    actual, expected = (sbmi.impact(model, y, since=55, **OPTIONS).effects for model, y in cases)
    for column in ("effect_q0.5", "total_q0.5"):
        np.testing.assert_allclose(actual[column], expected[column], atol=0.02)


def test_average_of_models_pools_angles_on_both_sides_of_pi():
    members = [AngularSample(np.array([[angle, angle]]), circular=(True,)) for angle in (3.0, -3.1)]
    mean, sd = mix_distributions(np.array([0.5, 0.5]), members).describe(())[0]
    assert (mean, sd) == pytest.approx(((math.tau - 0.1) / 2, (math.tau - 6.1) / 2))


def test_plots_of_an_angle_have_no_jump(engines):
    for figure in (plots.decomposition(engines[0], forecast=3), plots.predictions(engines[0])):
        assert all(np.ptp(axes.get_ylim()) < 1.5 for axes in figure.axes)


def test_diffuse_initial_angle_is_tracked_in_one_turn(engines):
    class UnknownHeading(Heading):
        def initial(self, p):
            return sbmi.Normal(0, var=1e4)

    engine = sbmi.Engine(UnknownHeading(True)).update(wrap_angle(Y))
    errors = wrap_angle(engine.smoothed()["x_mean"] - engines[1].smoothed()["x_mean"])
    np.testing.assert_allclose(errors, 0, atol=0.02)
    assert engine.state.covariance == pytest.approx(engines[1].state.covariance, rel=0.2)
