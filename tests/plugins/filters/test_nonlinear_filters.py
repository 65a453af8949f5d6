"""Tests of the filters on nonlinear and non-Gaussian models, against dense numerical integration."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import sbmi_framework as sbmi
from tests.oracles import (
    compute_local_level_log_likelihood,
    estimate_second_order_walk_log_likelihood,
    run_dense_filter,
)


def run_filter(model, filter, parameters, y, inputs=None):
    """Filter `y` at one parameter point. Return the log likelihood, and the last filtered mean and covariance."""
    equations = model.equations()
    filter = sbmi.component("filter", filter)
    point = np.array([[parameters[name]] for name in equations.parameters], dtype=float).reshape(-1, 1)
    rows = equations.rows(np.array(y, dtype=float).reshape(len(y), -1), inputs)
    state, terms = filter.advance(equations, point, filter.initial_state(equations, point), rows, ("predictive",))
    mean, covariance = filter.moments(equations, state)
    return terms["predictive"][0], mean[:, 0], covariance[..., 0]


@pytest.mark.parametrize(("obs_var", "state_var"), [(1, 1), (1, 10), (0.1, 0.5), (10, 0.2)])
def test_point_mass_tracks_bimodal_growth_model(obs_var, state_var):
    model, parameters = sbmi.model("growth"), {"obs_var": obs_var, "state_var": state_var}
    y, x = model.simulate(parameters, 15, seed=3).observations, np.linspace(-33, 33, 2800)
    expected, density = run_dense_filter(
        x,
        stats.norm.logpdf(x),
        lambda t: (0.5 * x + 25 * x / (1 + x**2) + 8 * math.cos(1.2 * t), state_var),
        stats.norm(x**2 / 20, math.sqrt(obs_var)).logpdf(y[:, None]),
        min_density=1e-20,
    )
    actual, mean, _ = run_filter(model, "point_mass", parameters, y)
    assert actual == pytest.approx(expected, abs=0.01)
    assert mean[0] == pytest.approx(density @ x / density.sum(), abs=0.02)


@pytest.mark.parametrize("state_var", [0.001, 0.02, 0.5])
def test_point_mass_on_returns_with_zeros_and_a_crash(state_var):
    y, x = np.random.default_rng(0).normal(size=200), np.linspace(-14, 14, 2500)
    y[[20, 21, 90]], y[100] = 0, -20
    expected, _ = run_dense_filter(
        x,
        stats.norm(0, math.sqrt(state_var / (1 - 0.95**2))).logpdf(x),
        lambda t: (0.95 * x, state_var),
        stats.norm(0, np.exp(x / 2)).logpdf(y[:, None]),
    )
    actual = run_filter(
        sbmi.model("stochastic_volatility"), "point_mass", {"mu": 0, "phi": 0.95, "state_var": state_var}, y
    )[0]
    assert actual == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("level", "state_var"), [(-3, 0.05), (0, 1e-4), (5, 0.01), (1, 0.3)])
def test_point_mass_on_counts(level, state_var):
    y = sbmi.model("poisson_walk", x0_mean=level, x0_var=0).simulate({"state_var": state_var}, 150, seed=1).observations
    x = np.linspace(-15, 10, 3500)
    expected, _ = run_dense_filter(
        x, stats.norm(0, 2).logpdf(x), lambda t: (x, state_var), stats.poisson.logpmf(y[:, None], np.exp(x))
    )
    actual = run_filter(sbmi.model("poisson_walk", x0_var=4), "point_mass", {"state_var": state_var}, y)[0]
    assert actual == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("count", "variance", "tolerance"), [(0, 0.1, 0.001), (3, 0.3, 0.004), (40, 2, 0.003), (0, 4, 0.1)]
)
def test_single_node_quadrature_gives_second_order_moments_for_count(count, variance, tolerance):
    x = np.linspace(-15, 8, 20_001)
    joint = stats.norm(0, math.sqrt(variance)).pdf(x) * stats.poisson.pmf(count, np.exp(x)) * (x[1] - x[0])
    mean = joint @ x / joint.sum()
    sd = math.sqrt(joint @ (x - mean) ** 2 / joint.sum())
    actual = run_filter(sbmi.model("poisson_walk", x0_var=0), "quadrature(nodes=1)", {"state_var": variance}, [count])
    assert actual[0] == pytest.approx(math.log(joint.sum()), abs=tolerance)
    assert [actual[1][0], math.sqrt(actual[2][0, 0])] == pytest.approx([mean, sd], abs=2 * tolerance * sd)


def test_single_node_quadrature_rejects_density_with_unstable_derivatives():
    with pytest.raises(sbmi.InputError, match="powers and exponentials"):
        sbmi.Engine("negative_binomial(level)", filter="quadrature(nodes=1)")


class HeavyTails(sbmi.Model):
    def __init__(self, log_density):
        self.log_density = log_density

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0.3)

    def observation(self, x, p):
        return sbmi.LogDensity(lambda y: self.log_density(y - x))


@pytest.mark.parametrize(
    ("log_density", "scipy_distribution", "tolerance"),
    [
        (lambda e: -np.log(0.1 * math.pi * (1 + (e / 0.1) ** 2)), stats.cauchy(0, 0.1), 0.02),
        (lambda e: -abs(e) / 0.5, stats.laplace(0, 0.5), 0.03),
        (lambda e: -math.log(2) if abs(e) < 1 else -math.inf, stats.uniform(-1, 2), 0.1),
    ],
    ids=["cauchy", "laplace", "uniform"],
)
def test_point_mass_with_heavy_tailed_or_nonsmooth_observation_density(log_density, scipy_distribution, tolerance):
    rng, x = np.random.default_rng(0), np.linspace(-10, 10, 3000)
    y = np.cumsum(rng.normal(0, 0.5, 40)) + scipy_distribution.rvs(40, random_state=rng)
    expected, _ = run_dense_filter(
        x, stats.norm.logpdf(x), lambda t: (x, 0.3), scipy_distribution.logpdf(y[:, None] - x)
    )
    assert run_filter(HeavyTails(log_density), "point_mass", {}, y)[0] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("obs_var", "state_var", "jump"), [(1, 1e-12, 0), (1e-12, 1, 0), (1, 0.01, 40), (1e-3, 1e9, 0)]
)
def test_point_mass_adapts_range_and_spacing(obs_var, state_var, jump):
    model, parameters = sbmi.model("local_level", x0_mean=0, x0_var=1e4), {"obs_var": obs_var, "state_var": state_var}
    y = model.simulate(parameters, 300, seed=0).observations + jump * (np.arange(300) > 150)
    expected = compute_local_level_log_likelihood(
        y, np.array([obs_var], float), np.array([state_var], float), 0.0, 1e4
    )[0]
    # A jump that costs thousands of nats is tracked through extrapolated tails, so its error is relative.
    assert run_filter(model, "point_mass", parameters, y)[0] == pytest.approx(
        expected, abs=0.02, rel=5e-4 if jump else 0
    )


@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_point_mass_adds_no_diffusion_to_constant_state(rate):
    y, x = np.random.default_rng(0).poisson(rate, 1000), np.linspace(-15, 5, 4001)
    log_joint = stats.norm(0, 2).logpdf(x) + y.sum() * x - len(y) * np.exp(x) - special.gammaln(y + 1).sum()
    actual = run_filter(sbmi.model("poisson_walk", x0_var=4), "point_mass", {"state_var": 1e-12}, y)[0]
    assert actual == pytest.approx(special.logsumexp(log_joint) + math.log(x[1] - x[0]), abs=0.05)


@pytest.mark.parametrize(
    ("model", "parameters", "y", "likelihood"),
    [
        (
            "stochastic_volatility",
            {"mu": 0, "phi": 0.6, "state_var": 0.64},
            1e4,
            lambda y, x: stats.norm(0, np.exp(x / 2)).logpdf(y),
        ),
        ("poisson_walk(x0_var=0)", {"state_var": 1}, 1e6, lambda y, x: stats.poisson.logpmf(y, np.exp(x))),
        ("poisson_walk(x0_var=0)", {"state_var": 1}, 0, lambda y, x: stats.poisson.logpmf(y, np.exp(x))),
    ],
)
def test_quadrature_is_accurate_far_in_the_tail(model, parameters, y, likelihood):
    x = np.linspace(-10, 25, 700_001)
    log_joint = stats.norm.logpdf(x) + likelihood(y, x)
    weights = special.softmax(log_joint)
    actual, mean, covariance = run_filter(sbmi.model(model), "quadrature", parameters, [y])
    assert actual == pytest.approx(special.logsumexp(log_joint) + math.log(x[1] - x[0]), abs=2e-3)
    assert covariance[0, 0] == pytest.approx(weights @ (x - weights @ x) ** 2, rel=0.02)
    assert mean[0] == pytest.approx(weights @ x, abs=0.01 * math.sqrt(covariance[0, 0]))


class ObfuscatedLinearModel(sbmi.Model):
    """A linear Gaussian model. With `hide_linearity`, it is written so that filters cannot detect its linearity."""

    def __init__(self, hide_linearity):
        self.hide_linearity = hide_linearity

    def initial(self, p):
        return sbmi.Normal([0, 1, 0], var=[2, 1, 0.5])

    def transition(self, x, p):
        first = x[0] + (np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2 - 1) * self.hide_linearity
        return sbmi.Normal([0.9 * first + 0.2 * x[1], 0.7 * x[1] - x[2], 0.4 * x[2]], var=[0.3, 0.2, 0.1])

    def observation(self, x, p):
        means = [x[0] + 2 * x[2], x[1] - x[0]]
        if not self.hide_linearity:
            return sbmi.Normal(means, var=1)
        return [sbmi.LogDensity(lambda y, m=mean: -0.5 * ((y - m) ** 2 + math.log(2 * math.pi))) for mean in means]


def test_numerical_quadrature_reduces_to_kalman_for_vector_states():
    y = ObfuscatedLinearModel(False).simulate({}, 30, seed=0).observations
    y[3], y[7, 0], y[9, 1] = np.nan, np.nan, np.nan
    for actual, expected in zip(
        run_filter(ObfuscatedLinearModel(True), "quadrature", {}, y),
        run_filter(ObfuscatedLinearModel(False), "kalman", {}, y),
        strict=True,
    ):
        np.testing.assert_allclose(actual, expected, atol=1e-8)


def test_ekf_takes_a_scoring_step_and_iterates_to_the_mode():
    model, inputs = sbmi.model("binomial_walk", x0_var=3), {"trials": 10}
    _, mean, covariance = run_filter(model, "ekf", {"state_var": 1}, [9], inputs)
    variance = 1 / (1 / 4 + 10 * 0.25)
    assert (mean[0], covariance[0, 0]) == pytest.approx((variance * (9 - 5), variance))
    mode = optimize.brentq(lambda x: 9 - 10 * special.expit(x) - x / 4, 0, 5)
    precision = 1 / 4 + 10 * special.expit(mode) * special.expit(-mode)
    laplace = stats.binom(10, special.expit(mode)).logpmf(9) - mode**2 / 8 - 0.5 * math.log(4 * precision)
    actual, mean, _ = run_filter(model, "ekf(iterations=30)", {"state_var": 1}, [9], inputs)
    assert (actual, mean[0]) == pytest.approx((laplace, mode))


@pytest.mark.parametrize("filter", ["ukf", "quadrature"])
def test_sigma_points_give_exact_moments_of_quadratic_transition(filter):
    class Square(HeavyTails):
        def transition(self, x, p):
            return sbmi.Normal((x + 2) ** 2, var=0.3)

        def observation(self, x, p):
            return sbmi.Normal(x, var=1)

    _, mean, covariance = run_filter(Square(None), filter, {}, [math.nan])
    assert (mean[0], covariance[0, 0]) == pytest.approx((stats.ncx2(1, 4).mean(), stats.ncx2(1, 4).var() + 0.3))


def test_refined_likelihood_matches_reference_importance_sampler():
    trials = np.full(120, 2)
    y = np.random.default_rng(1).binomial(trials, special.expit(np.sin(np.arange(120) / 20) - 1)).astype(float)
    equations, variances = sbmi.model("binomial_walk", order=2).equations(), np.array([[1e-5, 1e-3]])
    rows = equations.rows(y[:, None], {"trials": trials})
    actual = sbmi.component("filter", "quadrature").refined_log_likelihood(equations, variances, rows)
    np.testing.assert_allclose(
        actual, [estimate_second_order_walk_log_likelihood(y, trials, v, 4, 0.01) for v in variances[0]], atol=0.04
    )


def test_refined_likelihood_is_accurate_over_long_run_of_zeros():
    trials, y = np.ones(200), np.zeros(200)
    y[[3, 9, 10, 22]] = 1
    equations = sbmi.model("binomial_walk", order=2).equations()
    rows = equations.rows(y[:, None], {"trials": trials})
    actual = sbmi.component("filter", "quadrature").refined_log_likelihood(equations, np.array([[1e-4]]), rows)
    assert actual[0] == pytest.approx(
        estimate_second_order_walk_log_likelihood(y, trials, 1e-4, 4, 0.01, 40_000), abs=0.12
    )


@pytest.mark.parametrize("filter", ["kalman", "ekf", "ukf"])
def test_moment_filters_reject_stochastic_volatility(filter):
    with pytest.raises(sbmi.InputError, match=r"(gain is zero|not linear).*would work: .*quadrature, point_mass"):
        sbmi.Engine("stochastic_volatility", filter=filter)


@pytest.mark.parametrize(
    ("model", "filter"),
    [
        ("local_trend", "kalman"),
        ("growth", "point_mass"),
        ("poisson_walk", "point_mass"),
        ("stochastic_volatility", "quadrature(nodes=1)"),
        ("negative_binomial(level)", "quadrature(nodes=3)"),
        ("binomial_walk(order=2)", "quadrature(nodes=3)"),
        ("student_t(level)", "quadrature"),
        ("student_t(trend + seasonal(12))", "quadrature"),
    ],
)
def test_auto_selects_expected_filter(model, filter):
    assert sbmi.component("filter", "auto").choose(sbmi.model(model).equations()) == sbmi.component("filter", filter)
