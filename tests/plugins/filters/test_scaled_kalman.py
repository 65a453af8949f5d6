"""Tests of `scaled_kalman`, and of the predictive distributions, paths and evidence that depend on it."""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi

_rng = np.random.default_rng(0)
Y = 5000 + 30 * (np.cumsum(_rng.normal(0, 0.5, 40)) + _rng.normal(0, 1, 40))
CONJUGATE_FILTER = "scaled_kalman(discount=1, outlier=1e9, bounded=false)"
FIXED_PARAMETERS = {"obs_var": 1, "level_var": 0.25}


def fit_generalised_least_squares(y, steps):
    """Fit by generalised least squares, with flat priors on the mean and the log variance.

    Return the means and covariance of the levels, including `steps` future ones, and the variance factor.
    """
    count, t = len(y), np.arange(1, len(y) + steps + 1)
    level_covariance = FIXED_PARAMETERS["level_var"] * np.minimum.outer(t, t)
    precision = np.linalg.inv(level_covariance[:count, :count] + np.eye(count))
    information = precision.sum()
    mean = precision.sum(axis=0) @ y / information
    factor = (y - mean) @ precision @ (y - mean) / (count - 1)
    gains = level_covariance[:, :count] @ precision
    mean_weights = 1 - gains.sum(axis=1)
    return (
        mean + gains @ (y - mean),
        factor
        * (level_covariance - gains @ level_covariance[:count] + np.outer(mean_weights, mean_weights) / information),
        factor,
    )


def test_matches_conjugate_analysis_without_discounting_or_robustness():
    engine = sbmi.Engine("robust(level)", FIXED_PARAMETERS, filter=CONJUGATE_FILTER).update(Y)
    means, covariance, factor = fit_generalised_least_squares(Y, 40)
    table, variances = engine.forecast(40), covariance.diagonal()
    scales = np.sqrt(variances[40:] + factor)
    np.testing.assert_allclose(table["y_q0.975"], stats.t.ppf(0.975, 39, means[40:], scales), atol=0.01)
    np.testing.assert_allclose(table["y_sd"], stats.t.std(39, 0, scales), rtol=0.002)
    smoothed = engine.smoothed()
    np.testing.assert_allclose(smoothed["level_mean"], means[:40], rtol=1e-6)
    np.testing.assert_allclose(smoothed["level_sd"], np.sqrt(variances[:40]), rtol=1e-4)


def test_paths_follow_joint_predictive_distribution():
    paths = (
        sbmi.Engine("robust(level)", FIXED_PARAMETERS, filter=CONJUGATE_FILTER)
        .update(Y[:9])
        .paths(3, count=40_000, seed=1)
    )
    means, covariance, factor = fit_generalised_least_squares(Y[:9], 3)
    total = stats.t(8, means[9:].sum(), np.sqrt(covariance[9:, 9:].sum() + 3 * factor))
    assert stats.kstest(paths.sum(axis=1), total.cdf).statistic < 0.01


def test_log_robust_equals_robust_on_log_values():
    y = np.exp(Y / 1000)
    log_forecast = (
        sbmi.Engine("robust(level)", FIXED_PARAMETERS, filter=CONJUGATE_FILTER).update(np.log1p(y / 2)).forecast(2)
    )
    table = sbmi.Engine("log_robust(level, shift=2)", FIXED_PARAMETERS, filter=CONJUGATE_FILTER).update(y).forecast(2)
    np.testing.assert_allclose(table["y_q0.025"], 2 * np.expm1(log_forecast["y_q0.025"]), rtol=1e-5)


def test_smoother_ignores_outlier_and_follows_level_shift():
    def smooth_level(perturbation):
        return sbmi.Engine("robust(level)", FIXED_PARAMETERS).update(Y + perturbation).smoothed()["level_mean"]

    t, baseline = np.arange(40), smooth_level(0)
    np.testing.assert_allclose(smooth_level(5000 * (t == 20)), baseline, atol=20)
    np.testing.assert_allclose(smooth_level(5000 * (t > 20)), baseline + 5000 * (t > 21), atol=50)


def test_counts_give_integer_predictions_and_uniform_p_values():
    y = np.random.default_rng(1).normal(3, 1.5, 600).round().clip(0)
    engine = sbmi.Engine("robust(level)", {"obs_var": 1, "level_var": 1e-3}, record=1).update(y)
    trace, paths = engine.trace(), engine.paths(2, count=500, seed=0)
    assert (trace["y_q0.975"][1:] % 1 == 0).all()
    assert stats.kstest(trace["y_p_value"][20:], "uniform").pvalue > 0.01
    assert (paths.min(), np.ptp(paths % 1)) == (0, 0)


def test_kalman_rejects_relative_variances():
    with pytest.raises(sbmi.InputError, match=r"relative.*scaled_kalman"):
        sbmi.Engine("robust(level)", filter="kalman")


def test_tempering_widens_posterior_and_preserves_evidence():
    # With the mean known, the posterior of the variance is an inverse gamma at any power.
    model, y = "level(start=0, start_var=0)", _rng.normal(0, 2, 30)
    priors = {"level_var": 0, "obs_var": "inverse_gamma(2, 3)"}
    result = sbmi.Engine(model, priors, rule="tempered(0.5)").update(y).result()
    expected = stats.invgamma(2 + 30 / 4, scale=3 + y @ y / 4)
    assert result.posterior.quantile("obs_var", 0.975) == pytest.approx(expected.ppf(0.975), rel=0.01)
    assert result.log_evidence == pytest.approx(stats.multivariate_t(None, 1.5 * np.eye(30), 4).logpdf(y), abs=0.01)
    assert "not Bayes' rule" in result.notes[0]


def test_rough_scatter_retains_points_until_weights_degenerate():
    y = np.random.default_rng(2).normal(size=800)
    engine = sbmi.Engine("robust(trend + seasonal(2))", adapter="rough_scatter(points=128)", threads=1)
    initial_points = engine.update(y[:10]).grid.points
    np.testing.assert_array_equal(engine.update(y[10:200]).grid.points, initial_points)
    assert not np.array_equal(engine.update(y[200:]).grid.points, initial_points)
    assert not engine.result().diagnostics
    assert "rough" in engine.result().notes[0]
