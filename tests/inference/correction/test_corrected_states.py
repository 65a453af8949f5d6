"""States, forecasts and smoothing under an approximate filter, against brute force."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import evaluate, symbols
from sbmi_plugins.filters.shared.hermite import Hermite
from sbmi_plugins.shared.scale_mixture import StudentTObservation, integrate_scale_mixture
from tests.plugins.filters.test_sampled_correction import StudentTTrend

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
LEVELS = [0.025, 0.5, 0.975]


def build_prior_covariance(step_count):
    """Return the prior covariance of the levels of `StudentTTrend`."""
    t = np.arange(1, step_count + 1)
    lags = np.maximum(t[:, None] - t, 0)
    return 25 + np.outer(t, t) + 0.02 * np.minimum.outer(t, t) + 0.01 * lags @ lags.T


def enumerate_level_posteriors(y, dfs):
    """Return `(weights, means, sds)` of the levels up to one row ahead, on a lattice over the noise precisions."""
    prior, count = build_prior_covariance(len(y) + 1), len(y)
    log_precisions = np.array(list(itertools.product(np.arange(-13, 3.5, 1.15), repeat=count)))
    covariances = prior[:count, :count] + 0.09 * np.exp(-log_precisions)[..., None] * np.eye(count)
    inverses = np.linalg.inv(covariances)
    log_likelihood = -0.5 * (np.linalg.slogdet(covariances)[1] + inverses @ y @ y)
    log_priors = [stats.loggamma(df / 2, -np.log(df / 2)).logpdf(log_precisions).sum(axis=1) for df in dfs]
    gains = prior[:, :count] @ inverses
    variances = prior.diagonal() - (gains * prior[:, :count]).sum(axis=-1)
    return special.softmax(log_likelihood + np.array(log_priors)), gains @ y, np.sqrt(variances)


def compute_mixture_quantiles(weights, means, sds):
    is_significant = weights > 1e-9

    def cdf(x):
        return weights[is_significant] @ special.ndtr((x - means[is_significant]) / sds[is_significant])

    return np.array([optimize.brentq(lambda x, p=p: cdf(x) - p, -99, 99) for p in LEVELS])


def get_quantiles(table, name, row):
    return np.array([table[f"{name}_q{level}"][row] for level in LEVELS]) - 1e6


def test_early_outlier_does_not_bias_state_forecast_or_smoother():
    y = np.array([0.9, 4.5, 1.3, 1.5])
    dfs = np.exp(1 + 0.7 * stats.norm.ppf((np.arange(16) + 0.5) / 16))
    joint, means, sds = enumerate_level_posteriors(y, dfs)
    expected_first, expected_last, expected_forecast = (
        compute_mixture_quantiles(joint.sum(axis=0), means[:, t], sds[:, t]) for t in (0, 3, 4)
    )
    engine, mean = sbmi.Engine(StudentTTrend(), threads=1).update(y + 1e6), joint.sum(axis=0) @ means[:, 3]
    width = expected_forecast[2] - expected_forecast[0]
    assert abs(engine.result(correct=False).state.mean[0] - 1e6 - mean) > 0.02 * (expected_last[2] - expected_last[0])
    assert not engine.result().diagnostics
    assert engine.result().state.mean[0] - 1e6 == pytest.approx(mean, abs=0.01 * (expected_last[2] - expected_last[0]))
    forecast, smoothed = engine.forecast(1), engine.smoothed(integrated=True)
    np.testing.assert_allclose(get_quantiles(forecast, "x[0]", 0), expected_forecast, atol=0.03 * width)
    rng = np.random.default_rng(0)
    df, node = np.divmod(rng.choice(joint.size, 200_000, p=joint.ravel()), joint.shape[1])
    draws = rng.normal(means[node, 4], sds[node, 4]) + 0.3 * rng.standard_t(dfs[df])
    np.testing.assert_allclose(get_quantiles(forecast, "y", 0), np.quantile(draws, LEVELS), atol=0.04 * width)
    np.testing.assert_allclose(
        get_quantiles(smoothed, "x[0]", 0), expected_first, atol=0.03 * (expected_first[2] - expected_first[0])
    )
    assert not smoothed.warnings


class PoissonTrend(StudentTTrend):
    parameters = {}

    def initial(self, p):
        return sbmi.Normal([0, 0], var=[25, 1])

    def observation(self, x, p):
        return sbmi.Poisson(np.exp(x[0]))


def test_states_of_sparse_counts_match_importance_weighted_prior_paths():
    y, rng = np.array([2, 0, np.nan, 0, 0, 0]), np.random.default_rng(0)
    paths = rng.multivariate_normal(np.zeros(6), build_prior_covariance(6), 600_000)
    log_weights = np.nansum(y * paths - np.exp(paths) - special.gammaln(y + 1), axis=1)
    weights = special.softmax(log_weights)
    expected = np.quantile(paths, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    engine = sbmi.Engine(PoissonTrend(), threads=1).update(y)
    result, smoothed = engine.result(), engine.smoothed()
    assert result.log_evidence == pytest.approx(special.logsumexp(log_weights) - np.log(len(log_weights)), abs=0.06)
    assert result.state.mean[0] == pytest.approx(weights @ paths[:, -1], abs=0.1)
    assert result.state.covariance[0, 0] == pytest.approx(np.cov(paths[:, -1], aweights=weights), rel=0.08)
    for row in (0, 2, 5):
        width = expected[2, row] - expected[0, row]
        np.testing.assert_allclose(get_quantiles(smoothed, "x[0]", row) + 1e6, expected[:, row], atol=0.05 * width)


def filter_on_lattice(x, state_mass, step_var, densities):
    """Return the log likelihood and last filtering distribution of a random walk, batched like each of `densities`."""
    kernel, log_likelihood = stats.norm.pdf(x[:, None], x, step_var**0.5) * (x[1] - x[0]), 0
    for density in densities:
        state_mass = state_mass @ kernel * density
        log_likelihood, state_mass = (
            log_likelihood + np.log(state_mass.sum(axis=-1)),
            state_mass / state_mass.sum(axis=-1, keepdims=True),
        )
    return log_likelihood, state_mass


def test_correction_removes_bias_from_outlier_in_first_row():
    rng = np.random.default_rng(2)
    y = np.cumsum(rng.normal(0, 0.1, 150)) + 0.3 * rng.standard_t(4, 150)
    y[0] = 15
    priors = {"level_var": 0.01, "obs_var": "log_normal(-2, 1)", "df": "log_normal(2, 1)"}
    engine = sbmi.Engine("student_t(level(start=0, start_var=100))", priors, threads=1).update(y)
    result, x = engine.result(), np.arange(-5, 18, 0.09)
    log_var, log_df = np.linspace(-3.8, -1.5, 16)[:, None, None], np.linspace(0, 2.2, 16)[:, None]
    distribution = stats.t(np.exp(log_df), x, np.exp(log_var / 2))
    log_likelihood, final_mass = filter_on_lattice(x, stats.norm.pdf(x, 0, 10) * 0.09, 0.01, map(distribution.pdf, y))
    log_weights = log_likelihood + (stats.norm.logpdf(log_var, -2) + stats.norm.logpdf(log_df, 2))[..., 0]
    weights = special.softmax(log_weights)
    assert not result.diagnostics
    assert result.correction.log_evidence > 3
    assert result.log_evidence == pytest.approx(special.logsumexp(log_weights) + np.log(2.3 * 2.2 / 15**2), abs=0.06)
    median = np.interp(0.5, np.cumsum(weights.sum(axis=0)), log_df[:, 0] + 2.2 / 30)
    assert np.log(result.posterior.quantile("df", 0.5)) == pytest.approx(median, abs=0.03)
    assert result.state.mean[0] == pytest.approx((weights * (final_mass @ x)).sum(), abs=0.01)


def test_quantiles_of_scalar_state_include_skew():
    y, x = np.array([3.0, 1, 0, 0, 0, 0, 0, 0]), np.arange(-25, 8, 0.05)
    engine = sbmi.Engine("poisson(level(start=0, start_var=1))", {"level_var": 1}, filter="quadrature").update(y)
    final_mass = filter_on_lattice(x, stats.norm.pdf(x) * 0.05, 1, stats.poisson.pmf(y[:, None], np.exp(x)))[1]
    expected = np.interp(LEVELS, np.cumsum(final_mass), x + 0.025)
    corrected, uncorrected = (
        engine.result(correct=correct).to_dict()["named_states"]["level"]["quantiles"] for correct in (True, False)
    )
    np.testing.assert_allclose(list(corrected.values()), expected, atol=0.15)
    assert np.abs(list(uncorrected.values()) - expected).max() > 0.5


def test_quick_reference_is_exact_or_returns_nan():
    rng, x = np.random.default_rng(0), np.arange(-40, 8, 0.05)
    y = rng.poisson(np.exp(1 + np.sin(np.arange(80) / 9))).astype(float)
    y[30], y[50:56] = np.nan, 0
    equations, variances = sbmi.model("poisson(level(start=0, start_var=1))").equations(), np.array([[0.005, 0.05, 9]])
    state, log_likelihood = Hermite().initial_state(equations, variances), 0
    for rows in np.split(equations.rows(y[:, None]), [5, 40]):
        state, term_values = Hermite().advance(equations, variances, state, rows, Hermite.terms)
        log_likelihood += term_values["predictive"]
    densities = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(x)), nan=1)
    expected = [filter_on_lattice(x, stats.norm.pdf(x) * 0.05, variance, densities)[0] for variance in variances[0, :2]]
    np.testing.assert_allclose(log_likelihood, [*expected, np.nan], atol=0.005)


@pytest.mark.parametrize("df", [0.7, 4, 60])
def test_precision_quadrature_is_accurate_for_any_residual(df):
    residual, scale = np.array(list(itertools.product([0, 3, 6, 12, 1e3, 1e7], [1e-3, 1, 30]))).T
    u = np.linspace(-70, 5, 7501)[:, None]
    normal = stats.norm.logpdf(residual, 0, np.sqrt(1 + scale**2 * np.exp(-u)))
    expected = special.logsumexp(stats.loggamma(df / 2, -np.log(df / 2)).logpdf(u) + normal, axis=0) + np.log(0.01)
    r, s = symbols("state", 2)
    actual = evaluate(integrate_scale_mixture(r, 1, StudentTObservation(r, df, s)).log_density, state=[residual, scale])
    np.testing.assert_allclose(actual, expected, atol=0.01)
