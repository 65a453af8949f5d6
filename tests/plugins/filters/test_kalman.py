"""Tests of the Kalman filter, and of other filters on linear Gaussian models, against statsmodels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import sbmi_framework as sbmi

GAUSSIAN_FILTERS = ["ekf", "ekf(iterations=5)", "ukf", "ukf(augmented=true)", "quadrature"]


class RandomSystem:
    """A random model with dense matrices, intercepts, an input, a time-varying transition, and missing values."""

    def __init__(self, seed, state_size, observation_size, length=40):
        rng = np.random.default_rng(seed)
        self.transition = rng.normal(size=(state_size, state_size)) * 0.6 / np.sqrt(state_size)
        self.observation = rng.normal(size=(observation_size, state_size))
        self.state_cov, self.obs_cov, self.x0_cov = (
            (root := rng.normal(size=(n, n))) @ root.T + 0.1 * np.eye(n)
            for n in (state_size, observation_size, state_size)
        )
        self.x0_mean = rng.normal(size=state_size)
        self.drift = rng.normal(size=state_size)
        self.effect = rng.normal(size=observation_size)
        self.inputs = {"u": rng.normal(size=length)}
        self.y = 3 * rng.normal(size=(length, observation_size))
        self.y[rng.random(self.y.shape) < 0.25] = self.y[:2] = np.nan

    def build_matrices(self, p):
        return {
            "transition": self.transition * np.cos(p.t / 9),
            "state_intercept": self.drift,
            "state_cov": self.state_cov * p.q,
            "observation": self.observation,
            "obs_intercept": self.effect * p.u,
            "obs_cov": self.obs_cov * p.r,
        }

    def build_model(self):
        parameters = dict.fromkeys("qr", sbmi.Parameter(low=0))
        return sbmi.model(
            "linear_gaussian",
            matrices=self.build_matrices,
            parameters=parameters,
            x0_mean=self.x0_mean,
            x0_cov=self.x0_cov,
            inputs=["u"],
        )

    def run(self, filter, parameters, rule="bayes"):
        equations = self.build_model().equations()
        filter = sbmi.component("filter", filter)
        rule = sbmi.component("rule", rule)
        rows = equations.rows(self.y, self.inputs)
        state, terms = filter.advance(
            equations, parameters, filter.initial_state(equations, parameters), rows, rule.terms
        )
        return rule.increments(terms), *filter.moments(equations, state)

    def run_statsmodels(self, q, r):
        length, state_size = len(self.y), len(self.x0_mean)
        # In statsmodels, the transition at index t follows observation t + 1, and the initial distribution is that of
        # x_1.
        transitions = self.transition[..., None] * np.cos(np.arange(1, length + 2) / 9)
        reference = KalmanFilter(self.y.shape[1], state_size, tolerance=0)
        reference.bind(self.y.copy())
        reference["transition"], reference["state_intercept"] = transitions[..., 1:], self.drift
        reference["selection"], reference["state_cov"] = np.eye(state_size), q * self.state_cov
        reference["design"], reference["obs_cov"] = self.observation, r * self.obs_cov
        reference["obs_intercept"] = np.outer(self.effect, self.inputs["u"])
        first_transition = transitions[..., 0]
        reference.initialize_known(
            first_transition @ self.x0_mean + self.drift,
            first_transition @ self.x0_cov @ first_transition.T + q * self.state_cov,
        )
        result = reference.filter()
        return result.llf, result.filtered_state[:, -1], result.filtered_state_cov[..., -1]


PARAMETERS = np.array([[0.05, 1.3, 20], [2.0, 0.4, 0.01]])


def assert_matches_statsmodels(system, filter, rule, tolerance):
    outputs = system.run(filter, PARAMETERS, rule)
    for column, point in enumerate(PARAMETERS.T):
        for actual, expected in zip(outputs, system.run_statsmodels(*point), strict=True):
            np.testing.assert_allclose(actual[..., column], expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rule", ["bayes", "bmi"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (4, 2)])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_kalman_equals_statsmodels_under_both_rules(shape, rule, seed):
    assert_matches_statsmodels(RandomSystem(seed, *shape), "kalman", rule, 1e-9)


def test_model_too_large_to_compile_equals_statsmodels():
    assert_matches_statsmodels(RandomSystem(0, 20, 2, length=6), "kalman", "bayes", 1e-9)


@pytest.mark.parametrize("rule", ["bayes", "bmi"])
@pytest.mark.parametrize("filter", GAUSSIAN_FILTERS)
def test_every_gaussian_filter_reduces_to_kalman(filter, rule):
    assert_matches_statsmodels(RandomSystem(1, 3, 2), filter, rule, 1e-8)


@pytest.mark.parametrize("rule", ["bayes", "bmi"])
def test_point_mass_reduces_to_kalman(rule):
    assert_matches_statsmodels(RandomSystem(2, 1, 2), "point_mass", rule, 1e-4)


def test_bmi_equals_bayes_when_the_state_covariance_is_singular():
    model = sbmi.model("local_trend", period=4, x0_mean=0, x0_var=0, effect_var=0)
    fixed = {"obs_var": 1e-3, "level_var": 0.5, "slope_var": 0.0, "seasonal_var": 0.1}
    y = model.simulate(fixed, 30, seed=0).observations
    bayes, bmi = (sbmi.Engine(model, fixed, rule=rule).update(y).log_evidence for rule in ("bayes", "bmi"))
    assert bmi == pytest.approx(bayes, abs=1e-8)


@pytest.mark.parametrize("filter", ["kalman", "ekf", "ukf", "ukf(augmented=true)", "quadrature"])
def test_covariances_stay_valid_over_a_million_steps_near_a_unit_root_without_observation_noise(filter):
    def build_matrices(p):
        return {"transition": [[p.phi, 1], [0, p.phi]], "state_cov": [1e-8, 1], "observation": [1, 0.3], "obs_cov": p.r}

    parameters = {"phi": sbmi.Parameter(), "r": sbmi.Parameter()}
    equations = sbmi.model(
        "linear_gaussian", matrices=build_matrices, parameters=parameters, x0_mean=[0, 0], x0_cov=1e8
    ).equations()
    filter = sbmi.component("filter", filter)
    points = np.array([[1 - 1e-9, 1, 1 - 1e-9, 0.5], [0, 0, 1e6, 1e-30]])
    state = filter.initial_state(equations, points)
    rng = np.random.default_rng(0)
    for length in (1, 1, 8, 990, 999_000):
        state, terms = filter.advance(
            equations, points, state, equations.rows(rng.normal(size=(length, 1))), ("predictive",)
        )
        covariances = filter.moments(equations, state)[1].T
        eigenvalues = np.linalg.eigvalsh(covariances)
        assert np.isfinite(terms["predictive"]).all()
        assert (covariances == covariances.mT).all()
        # The first steps subtract values as large as the initial variance, and inherit their rounding error.
        assert (eigenvalues[:, 0] >= -1e-14 * (1e8 if length == 1 else eigenvalues[:, 1])).all()
