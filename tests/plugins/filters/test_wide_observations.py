"""Tests of observations with many components, against statsmodels."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import sbmi_framework as sbmi
from sbmi_framework.numerics import ordered
from sbmi_plugins.filters.ekf import Extended
from sbmi_plugins.filters.kalman import Kalman
from sbmi_plugins.filters.quadrature import Quadrature
from sbmi_plugins.filters.ukf import Unscented

TRANSITION_MATRIX = np.array([[0.8, 0.1], [0, 0.5]])


class Panel(sbmi.Model):
    """A two-factor model with coefficients that are constant, parameter-dependent, row-dependent, and both."""

    parameters = {"decay": sbmi.Parameter(0.1, 3), "noise": sbmi.Parameter(low=0, prior="log_normal(0, 1)")}

    def __init__(self, count, form="vector"):
        self.count, self.form = count, form

    def build_matrices(self, decay, noise, t):
        maturities = np.linspace(0, 2, self.count)
        slopes = [
            [1 + np.sin(t) / 2 if k == 1 else 1, np.exp(-decay * maturity)] for k, maturity in enumerate(maturities)
        ]
        return (
            np.array(slopes),
            [decay * t if k == 2 else maturity for k, maturity in enumerate(maturities)],
            noise * (1 + maturities),
        )

    def initial(self, p):
        return sbmi.Normal([0, 0], var=4)

    def transition(self, x, p):
        return sbmi.Normal(TRANSITION_MATRIX @ x, var=[1, 0.5])

    def observation(self, x, p):
        slopes, intercepts, variances = self.build_matrices(p.decay, p.noise, p.t)
        mean = slopes @ x + intercepts
        if self.form == "list":
            correlated = sbmi.Normal(mean[:3], var=np.diag(variances[:3]) + p.noise * 0.6 * (1 - np.eye(3)))
            return [correlated, *(sbmi.Normal(m, var=v) for m, v in zip(mean[3:], variances[3:], strict=True))]
        return sbmi.Normal(mean, var=np.diag(variances) if self.form == "matrix" else variances)

    def simulate_data(self, length):
        y = self.simulate({"decay": 1.0, "noise": 0.5}, length, seed=0).observations
        y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
        y[3], y[4, 0], y[5, 1] = np.nan, np.nan, np.nan
        return y

    def smooth_with_statsmodels(self, y, decay, noise):
        slopes, intercepts, variances = zip(
            *(self.build_matrices(decay, noise, t + 1) for t in range(len(y))), strict=True
        )
        reference = KalmanSmoother(self.count, 2, tolerance=0)
        reference.bind(np.ascontiguousarray(y))
        covariance = np.diag(variances[0])
        covariance[:3, :3] += noise * 0.6 * (1 - np.eye(3)) * (self.form == "list")
        reference["design"], reference["obs_intercept"] = np.stack(slopes, axis=-1), np.stack(intercepts, axis=-1)
        reference["obs_cov"], reference["transition"], reference["selection"] = covariance, TRANSITION_MATRIX, np.eye(2)
        reference["state_cov"] = np.diag([1, 0.5])
        reference.initialize_known(np.zeros(2), 4 * TRANSITION_MATRIX @ TRANSITION_MATRIX.T + np.diag([1, 0.5]))
        return reference.smooth()


@pytest.mark.parametrize(
    ("filter", "model"),
    [
        *((Kalman(), Panel(*shape)) for shape in [(9,), (73,), (73, "list"), (150, "matrix"), (500,)]),
        *((filter, Panel(73)) for filter in (Extended(), Quadrature(), Unscented())),
    ],
)
def test_likelihood_and_state_match_statsmodels_under_both_rules(filter, model):
    y, equations = model.simulate_data(8), model.equations()
    parameters = np.random.default_rng(1).uniform(0.2, 2, (2, 4200))
    assert filter.refusal(equations) is None
    initial_state = filter.initial_state(equations, parameters)
    state, terms = filter.advance(equations, parameters, initial_state, equations.rows(y), filter.terms)
    mean, covariance = filter.moments(equations, state)
    bmi_log_likelihood = terms["observation"] + terms["state_prediction"] - terms["state_filtering"]
    np.testing.assert_allclose(bmi_log_likelihood, terms["predictive"], rtol=1e-10)
    for point in (130, 4199):
        expected = model.smooth_with_statsmodels(y, *parameters[:, point])
        assert terms["predictive"][point] == pytest.approx(expected.llf, rel=1e-10)
        np.testing.assert_allclose(mean[:, point], expected.filtered_state[:, -1], rtol=1e-8)
        np.testing.assert_allclose(covariance[..., point], expected.filtered_state_cov[..., -1], rtol=1e-8)


@pytest.mark.parametrize("model", [Panel(73, "list"), Panel(500)])
def test_forecast_trace_and_smoothing_match_statsmodels_after_resume(model, tmp_path):
    y, priors = model.simulate_data(8), {"decay": 1.0, "noise": 0.5}
    sbmi.Engine(model, priors, record=4).update(y[:5]).save(tmp_path / "a.sbmi")
    engine = sbmi.load(tmp_path / "a.sbmi", model).update(y[5:])
    expected = model.smooth_with_statsmodels(np.vstack([y, np.full(model.count, np.nan)]), **priors)
    assert engine.log_evidence == pytest.approx(expected.llf, rel=1e-10)
    assert not engine.result().diagnostics
    np.testing.assert_allclose(engine.smoothed()["x[1]_mean"], expected.smoothed_state[1, :8], rtol=1e-7)
    for table, t in ((engine.trace(), 7), (engine.forecast(1), 8)):
        for k in (1, 2, model.count - 1):
            distribution = stats.norm(expected.forecasts[k, t], expected.forecasts_error_cov[k, k, t] ** 0.5)
            assert table[f"y[{k}]_q0.975"][-1] == pytest.approx(distribution.ppf(0.975), rel=1e-7)


def test_posterior_of_73_series_matches_numerical_integration():
    model = Panel(73)
    y, nodes = model.simulate_data(8), np.linspace(-1.3, -0.1, 41)
    result = sbmi.Engine(model, {"decay": 1.0}).update(y).result()
    joint = np.array([model.smooth_with_statsmodels(y, 1.0, np.exp(u)).llf for u in nodes]) + stats.norm.logpdf(nodes)
    assert result.log_evidence == pytest.approx(special.logsumexp(joint) + np.log(0.03), abs=1e-3)
    assert result.posterior.mean("noise") == pytest.approx(special.softmax(joint) @ np.exp(nodes), rel=1e-4)
    assert not result.diagnostics


def test_expression_graph_grows_linearly_with_observation_size():
    def count_nodes(count):
        equations = Panel(count).equations()
        return len(ordered([*equations.scalar_observations.flat, equations.observation.log_density(equations.y)]))

    assert count_nodes(500) < 10.5 * count_nodes(50)


def build_random_walk_model(build_observation, size=1):
    members = {
        "initial": lambda self, p: sbmi.Normal(np.zeros(size), var=1),
        "transition": lambda self, x, p: sbmi.Normal(x, var=1),
        "observation": lambda self, x, p: build_observation(x),
    }
    return type("Wide", (sbmi.Model,), members)()


def test_covariance_is_accurate_for_very_precise_observations():
    engine = sbmi.Engine(build_random_walk_model(lambda x: sbmi.Normal([0.3 * x] * 73, var=1e-18))).update(np.ones(73))
    assert engine.state.covariance[0, 0] == pytest.approx(1e-18 / 73 / 0.09, rel=1e-9, abs=0)


def test_single_negative_variance_is_reported():
    engine = sbmi.Engine(build_random_walk_model(lambda x: sbmi.Normal([x] * 200, var=[1] * 199 + [-1e-6]))).update(
        np.zeros(200)
    )
    with pytest.warns(sbmi.SbmiWarning, match="invalid_model"):
        engine.result()


@pytest.mark.parametrize(
    ("model", "filter", "message"),
    [
        (build_random_walk_model(lambda x: sbmi.Normal([x] * 501, var=1)), None, "500 components"),
        (build_random_walk_model(lambda x: sbmi.Normal([x] * 65, var=np.eye(65) + 1)), None, "correlated"),
        (
            build_random_walk_model(lambda x: sbmi.Normal([x] * 130, var=np.eye(130) + 1)),
            None,
            "130 components are too many for a full covariance",
        ),
        (build_random_walk_model(lambda x: sbmi.Normal(x[0], var=1), size=129), None, "state may have at most 128"),
        (build_random_walk_model(lambda x: [sbmi.Poisson(np.exp(x))] * 73), "ekf", "64 components"),
    ],
)
def test_size_limit_errors_state_the_limit(model, filter, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.Engine(model, filter=filter)
