"""Nonlinear smoothing against sums over a dense fixed lattice, and against importance sampling."""

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.analysis import smoothing
from sbmi_framework.analysis.smoothing import lattice

LEVELS = (0.025, 0.5, 0.975)


def smooth_by_brute_force(nodes, initial_distribution, mean, sd, likelihood, y):
    """Return the mean, sd and quantiles at each time, by forward-backward sums over the fixed `nodes`."""

    def compute_kernel(t):
        return np.exp(-0.5 * ((nodes - mean(nodes, t)[:, None]) / sd) ** 2)

    likelihoods = [np.ones(len(nodes)) if np.isnan(value) else likelihood(value, nodes) for value in y]
    forward, density = [], initial_distribution.pdf(nodes)
    for t in range(1, len(y) + 1):
        density = density @ compute_kernel(t) * likelihoods[t - 1]
        forward.append(density := density / density.sum())
    summaries, backward = [], np.ones(len(nodes))
    for t in range(len(y), 0, -1):
        weights = forward[t - 1] * backward / (forward[t - 1] @ backward)
        quantiles = np.interp(LEVELS, np.cumsum(weights) - weights / 2, nodes)
        summaries.append([weights @ nodes, np.sqrt(weights @ (nodes - weights @ nodes) ** 2), *quantiles])
        backward = compute_kernel(t) @ (backward * likelihoods[t - 1])
        backward /= backward.max()
    return np.array(summaries[::-1])


def assert_close(actual, expected):
    errors = abs(actual - expected) / expected[:, 1:2]
    assert errors[:, :2].max() < 1e-3
    assert errors[:, 2:].max() < 0.03


def run_lattice_smoother(model, parameters, y):
    equations = model.equations(parameters)
    with np.errstate(all="ignore"):
        return lattice.smooth_states(equations, np.empty(0), equations.rows(y[:, None]), LEVELS)


def test_counts_with_missing_values_match_brute_force_despite_approximate_filter():
    y = np.array([0, 0, 1, 0, 3, np.nan, np.nan, 9, 14, 40, 31, 2, 0, 0.0])
    with pytest.warns(sbmi.SbmiWarning, match="approximate"):
        smoothed = sbmi.Engine("poisson_walk", {"state_var": 0.3}, filter="ekf", correct=False).update(y).smoothed()
    exact = smooth_by_brute_force(
        np.linspace(-12, 8, 900),
        stats.norm(0, 5),
        lambda x, t: x,
        0.3**0.5,
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        y,
    )
    assert_close(smoothed.to_frame().filter(regex="^x_").to_numpy(), exact)


def test_lattice_resolves_small_state_noise():
    y = np.array([0, 1, 2.0] * 6)
    exact = smooth_by_brute_force(
        np.linspace(-6, 6, 700), stats.norm(0, 5), lambda x, t: x, 0.03, lambda y, x: stats.poisson.pmf(y, np.exp(x)), y
    )
    assert_close(run_lattice_smoother(sbmi.model("poisson_walk"), {"state_var": 0.03**2}, y), exact)


@pytest.mark.parametrize("outlier", [1.0, 20.0, 500.0])
def test_lattice_resolves_volatility_around_outlier(outlier):
    model, parameters = sbmi.model("stochastic_volatility"), {"mu": 0.0, "phi": 0.9, "state_var": 0.04}
    y = model.simulate(parameters, 20, seed=1).observations
    y[14] = outlier
    exact = smooth_by_brute_force(
        np.linspace(-4, 14, 900),
        stats.norm(0, (0.04 / 0.19) ** 0.5),
        lambda x, t: 0.9 * x,
        0.2,
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
        y,
    )
    assert_close(run_lattice_smoother(model, parameters, y), exact)


@pytest.mark.parametrize(("obs_var", "state_var"), [(1.0, 1.0), (0.1, 10.0)])
def test_lattice_resolves_bimodal_growth_model(obs_var, state_var):
    model, parameters = sbmi.model("growth"), {"obs_var": obs_var, "state_var": state_var}
    y = model.simulate(parameters, 14, seed=5).observations
    y[-2] = np.nan
    exact = smooth_by_brute_force(
        np.linspace(-28, 28, 1800),
        stats.norm(),
        lambda x, t: 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t),
        state_var**0.5,
        lambda y, x: stats.norm.pdf(y, x**2 / 20, obs_var**0.5),
        y,
    )
    assert exact[:, 1].max() > 2 * np.median(exact[:, 1]), "the series must have a time at which the sign is ambiguous"
    assert_close(run_lattice_smoother(model, parameters, y), exact)


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize(("order", "state_var"), [(2, 0.002), (1, 0.0)])
@pytest.mark.parametrize("can_draw_paths", [True, False])
def test_fallback_draws_paths_or_warns_of_gaussian_approximation(order, state_var, can_draw_paths, monkeypatch):
    if not can_draw_paths:
        monkeypatch.setattr(type(sbmi.component("filter", "quadrature")), "draw_paths", sbmi.Filter.draw_paths)
    y = np.array([0, 1, 0, 2, 1, np.nan, 2, 1, 2, 3, 2, 3])
    model = sbmi.model("binomial_walk", order=order, x0_var=1)
    engine = sbmi.Engine(model, {"state_var": state_var}, filter="quadrature", correct=False)
    smoothed = engine.update(y, {"trials": 3}).smoothed()
    rng = np.random.default_rng(0)
    slopes = rng.normal(0, 0.1, (100_000, 1)) + np.cumsum(rng.normal(0, state_var**0.5, (100_000, len(y))), axis=1)
    paths = rng.normal(size=(100_000, 1)) + np.cumsum(slopes, axis=1) * (order - 1)
    weights = np.exp(np.nansum(y * paths + 3 * special.log_expit(-paths), axis=1))
    mean = np.average(paths, axis=0, weights=weights)
    sd = np.sqrt(np.average((paths - mean) ** 2, axis=0, weights=weights))
    name = "x[0]" if order == 2 else "x"
    assert (abs(smoothed[f"{name}_mean"] - mean) < (0.1 if can_draw_paths else 0.2) * sd).all()
    np.testing.assert_allclose(smoothed[f"{name}_sd"], sd, rtol=0.1)
    assert any("Gaussian approximation" in warning for warning in smoothed.warnings) != can_draw_paths


def test_shared_lattice_agrees_with_one_lattice_per_point(monkeypatch):
    model = sbmi.model("poisson_walk")
    y = model.simulate({"state_var": 0.2}, 12, seed=1).observations
    engine = sbmi.Engine(model, {"state_var": "log_normal(-1.5, 0.7)"}).update(y)
    expected, at_mode = engine.smoothed(), engine.smoothed(integrated=False)
    monkeypatch.setattr(smoothing, "_EXPENSIVE_ROW_BUDGET", 0)

    def compute_max_error(table):
        return max((abs(table[name] - expected[name]) / expected["x_sd"]).max() for name in ("x_q0.025", "x_q0.975"))

    assert 0 < compute_max_error(engine.smoothed()) < min(0.1, compute_max_error(at_mode) / 2)


def test_smoothing_without_integration_uses_posterior_mode():
    model = sbmi.model("local_level", x0_mean=0, x0_var=9)
    y = model.simulate({"obs_var": 1, "state_var": 0.2}, 30, seed=0).observations
    engine = sbmi.Engine(model).update(y)
    mode, t = engine.posterior.mode(), np.arange(1, 31)
    covariance = 9 + mode["state_var"] * np.minimum.outer(t, t)
    expected = covariance @ np.linalg.solve(covariance + mode["obs_var"] * np.eye(30), y)
    np.testing.assert_allclose(engine.smoothed(integrated=False)["x_mean"], expected, atol=1e-9)


@pytest.mark.parametrize(("history", "cause"), [(0, "no rows were stored"), (15, "discarded at observation 15")])
def test_missing_history_error_names_remedy(history, cause):
    engine = sbmi.Engine("local_level", history=history).update(np.sin(np.arange(20)))
    with pytest.raises(sbmi.InputError, match=f"{cause}.*`history`"):
        engine.smoothed()
