"""The built-in named models, against statsmodels, closed forms and their own equations."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sbmi_framework as sbmi


def test_local_trend_with_seasons_and_a_regressor_equals_statsmodels():
    model = sbmi.model(
        "local_trend", period=4, regressors="price", x0_mean=3, x0_var=5, effect_var=2, coefficient_var=7
    )
    fixed = {"obs_var": 0.5, "level_var": 0.2, "slope_var": 0.01, "seasonal_var": 0.05}
    price = np.random.default_rng(0).normal(size=50)
    y = model.simulate(fixed, 50, inputs={"price": price}, seed=1).observations
    y[10] = np.nan
    # A leading missing value makes the first state of statsmodels correspond to x_0.
    reference = UnobservedComponents(
        np.append(np.nan, y),
        "lltrend",
        seasonal=4,
        exog=np.append(0, price),
        mle_regression=False,
        loglikelihood_burn=0,
    )
    reference.initialize_known(np.array([3.0, 0, 0, 0, 0, 0]), np.diag([5.0, 2, 2, 2, 2, 7]))
    reference.loglikelihood_burn = 0
    price[10] = np.nan
    actual = sbmi.Engine(model, fixed).update(y, {"price": price}).log_evidence
    assert actual == pytest.approx(reference.loglike(list(fixed.values())), abs=1e-9)


def test_ar1_noise_likelihood_matches_closed_form():
    y = np.random.default_rng(0).normal(size=12)
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    expected = stats.multivariate_normal(np.full(12, 0.4), 0.5 / (1 - 0.64) * 0.8**lags + 0.3 * np.eye(12)).logpdf(y)
    fixed = {"mu": 0.4, "phi": 0.8, "obs_var": 0.3, "state_var": 0.5}
    assert sbmi.Engine("ar1_noise", fixed).update(y).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "parameters", "compute_state_noise", "standardise_observations"),
    [
        ("local_level", {"obs_var": 4}, lambda x, t: np.diff(x), lambda y, x: (y - x) / 2),
        (
            "stochastic_volatility",
            {"mu": 1, "phi": 0.5},
            lambda x, t: x[1:] - 0.5 - 0.5 * x[:-1],
            lambda y, x: y / np.exp(x / 2),
        ),
        (
            "growth",
            {"obs_var": 4},
            lambda x, t: x[1:] - x[:-1] * (0.5 + 25 / (1 + x[:-1] ** 2)) - 8 * np.cos(1.2 * t),
            lambda y, x: (y - x**2 / 20) / 2,
        ),
        (
            "poisson_walk(x0_mean=9, x0_var=0)",
            {},
            lambda x, t: np.diff(x),
            lambda y, x: (y - np.exp(x)) / np.exp(x / 2),
        ),
    ],
)
def test_simulations_follow_the_equations(name, parameters, compute_state_noise, standardise_observations):
    simulation = sbmi.model(name).simulate({**parameters, "state_var": 1e-4}, 1000, seed=0)
    x, y = simulation.states, simulation.observations
    assert stats.kstest(compute_state_noise(x, np.arange(2, 1001)) / 0.01, "norm").pvalue > 0.001
    assert stats.kstest(standardise_observations(y, x), "norm").pvalue > 0.001


def test_second_order_walk_has_normal_second_differences():
    simulation = sbmi.model("binomial_walk", order=2).simulate({"state_var": 1e-4}, 1000, inputs={"trials": 3}, seed=0)
    assert stats.kstest(np.diff(simulation.states[:, 0], 2) / 0.01, "norm").pvalue > 0.001
    assert set(simulation.observations) <= {0, 1, 2, 3}
