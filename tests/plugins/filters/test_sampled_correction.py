"""Tests of bias correction by sampling for a vector state, and of the particle filter's paths."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.analysis.smoothing.non_gaussian import smooth_by_paths
from sbmi_framework.analysis.state_quantities import get_state_quantities
from sbmi_framework.inference.correction.bias_model import FittedBias
from sbmi_plugins.filters.shared.sampling import _allocate_particles
from sbmi_plugins.filters.shared.sampling.path_sampler import PathSampler


class StudentTTrend(sbmi.Model):
    """A local linear trend with Student-t observation noise and a large offset."""

    parameters = {"df": sbmi.Parameter(low=0, prior="log_normal(1, 0.7)")}

    def initial(self, p):
        return sbmi.Normal([1e6, 0], var=[25, 1])

    def transition(self, x, p):
        return sbmi.Normal([x[0] + x[1], x[1]], var=[0.02, 0.01])

    def observation(self, x, p):
        return sbmi.StudentT(p.df, x[0], 0.3)


def integrate_over_precisions(y, df):
    """Return the log likelihood by summing over a lattice of noise precisions, given which `y` is jointly normal."""
    t, is_observed = np.arange(1, len(y) + 1), ~np.isnan(y)
    lags = np.maximum(t[:, None] - t, 0)
    signal_covariance = (25 + np.outer(t, t) + 0.02 * np.minimum.outer(t, t) + 0.01 * lags @ lags.T)[
        np.ix_(is_observed, is_observed)
    ]
    u = np.array(list(itertools.product(np.arange(-14, 3.5, 1.0), repeat=is_observed.sum())))
    covariances, residual = (
        signal_covariance + 0.09 * np.exp(-u)[..., None] * np.eye(is_observed.sum()),
        y[is_observed] - 1e6,
    )
    squares = np.linalg.solve(covariances, residual) @ residual
    normal = -0.5 * (np.linalg.slogdet(2 * np.pi * covariances)[1] + squares)
    return special.logsumexp(normal + stats.loggamma(df / 2, -np.log(df / 2)).logpdf(u).sum(axis=1))


@pytest.mark.parametrize("y", [[0.2, 0.9, np.nan, 9, 2.4], [-8, 0.9, np.nan, 1.9, 2.4]], ids=["late", "first"])
def test_sampled_likelihood_with_outlier_matches_integral_over_precisions(y):
    y = np.array(y) + 1e6
    equations = StudentTTrend().equations()
    df = np.array([[1.5]])
    rows = equations.rows(y[:, None])
    expected = integrate_over_precisions(y, 1.5)
    actual, error = sbmi.component("filter", "auto").choose(equations).sampled_log_likelihood(equations, df, rows)
    assert error[0] < 0.05
    assert actual[0] == pytest.approx(expected, abs=0.08)
    particle = sbmi.component("filter", "particle(particles=100000)")
    total = particle.advance(equations, df, particle.initial_state(equations, df), rows, particle.terms)[1]
    assert total["predictive"][0] == pytest.approx(expected, abs=0.08)


def sample_with_varying_counts(equations, parameters, y, particle_counts):
    """Return the log of the mean likelihood over the runs of 64 copies of one point."""
    sampler = PathSampler(equations, np.tile(parameters, 64), equations.rows(y[:, None]), max(particle_counts))
    sampler.fit_sites()
    log_likelihoods = sampler.sample(np.random.default_rng(0), particle_counts).increments.sum(axis=0)
    return special.logsumexp(log_likelihoods) - np.log(log_likelihoods.size)


def test_student_t_likelihood_is_unbiased_with_varying_particle_counts():
    y = np.full(26, np.nan)
    y[[6, 9, 15, 25]] = 1e6 + np.array([0.2, 9, 1.9, 2.4])
    actual = sample_with_varying_counts(StudentTTrend().equations(), [[1.5]], y, [8, 32, 4, 16])
    assert actual == pytest.approx(integrate_over_precisions(y, 1.5), abs=0.05)


class OverdispersedCounts(sbmi.Model):
    """Poisson counts. The second state component is white noise, so its row of the transition matrix is zero."""

    parameters = {"noise_var": sbmi.Parameter(low=0)}

    def initial(self, p):
        return sbmi.Normal([0, 0], var=[1, 1])

    def transition(self, x, p):
        return sbmi.Normal([x[0], 0], var=[0, p.noise_var])

    def observation(self, x, p):
        return sbmi.Poisson(np.exp(x[0] + x[1]))


def test_count_likelihood_is_unbiased_with_varying_particle_counts():
    y = np.random.default_rng(0).poisson(1.5, 40).astype(float)
    nodes = np.linspace(-7, 7, 201)
    weights = stats.norm.pdf(nodes) * (nodes[1] - nodes[0])
    rates = np.exp(nodes[:, None] + np.sqrt(0.5) * nodes)
    expected = np.log((stats.poisson.pmf(y[:, None, None], rates) @ weights).prod(axis=0) @ weights)
    actual = sample_with_varying_counts(OverdispersedCounts().equations(), [[0.5]], y, [16, 64, 32])
    assert actual == pytest.approx(expected, abs=0.01)


def test_particles_are_concentrated_on_noisy_intervals():
    increments = np.random.default_rng(0).normal(0, 0.01, (60, 4, 8))
    assert set(_allocate_particles(increments, 5, 100)[0]) == {5}
    increments[30] *= 30
    multiples, variance_ratio = _allocate_particles(increments, 20, 100)
    assert multiples[30] > 6 * np.median(multiples)
    assert multiples.mean() < 8
    assert variance_ratio == pytest.approx(1 / 20, rel=0.2)
    assert _allocate_particles(increments, 20, 3)[0].mean() < 3.5


def test_vector_state_warns_only_when_correction_is_disabled():
    y = StudentTTrend().simulate({"df": 2}, 40, seed=1).observations
    y[[7, 20]] += 30, np.nan
    engine = sbmi.Engine(StudentTTrend(), threads=1).update(y)
    result = engine.result()
    particle_result = sbmi.Engine(StudentTTrend(), filter="particle", accuracy=0.1).update(y).result()
    assert (result.diagnostics, result.correction.filter) == ((), "importance sampling")
    assert result.log_evidence == pytest.approx(particle_result.log_evidence, abs=0.1)
    assert result.posterior.quantile("df", 0.5) == pytest.approx(
        particle_result.posterior.quantile("df", 0.5), rel=0.04
    )
    with pytest.warns(sbmi.SbmiWarning, match="approximate: .* correction is off"):
        engine.result(correct=False)


@pytest.mark.parametrize("site_count", [150, 600], ids=["exact", "inducing_sites"])
def test_fitted_bias_smooths_noise_and_estimates_its_residual(site_count):
    rng = np.random.default_rng(0)
    training_points = rng.normal(size=(2, site_count))
    test_points = rng.normal(size=(2, 5000)) / 1.5
    ones = np.ones(site_count)
    inputs = np.vstack([training_points, ones])
    values = np.tanh(training_points[0]) + rng.normal(0, 0.2, site_count)
    fitted = FittedBias.fit(inputs, values, 0.2 * ones, 0 * ones)
    actual = fitted(test_points, np.ones(5000))
    assert np.std(actual - np.tanh(test_points[0])) < 0.07
    # With so few points, the sum is evaluated without the compiled kernel.
    np.testing.assert_allclose(fitted(test_points[:, :9], np.ones(9)), actual[:9], atol=1e-7)
    assert 0.02 < fitted.compute_rms_error(ones) < 0.1
    assert FittedBias.fit(inputs, values, 0.01 * ones, 0 * ones).compute_rms_error(ones) > 0.15


def test_particle_paths_match_smoother_moments():
    model, fixed = sbmi.model("local_level", x0_mean=0, x0_var=4), {"obs_var": 1, "state_var": 0.3}
    y, equations = model.simulate(fixed, 25, seed=0).observations, model.equations()
    point, rng = np.array([fixed[name] for name in equations.parameters], dtype=float), np.random.default_rng(0)
    paths = sbmi.component("filter", "particle").draw_paths(equations, point, equations.rows(y[:, None]), 2000, rng)
    steps = np.arange(1, 26)
    prior = 4 + 0.3 * np.minimum.outer(steps, steps)
    gain = np.linalg.solve(prior + np.eye(25), prior)
    np.testing.assert_allclose(paths[:, 0].mean(axis=1), gain @ y, atol=0.07)
    np.testing.assert_allclose(np.cov(paths[:, 0]), gain, atol=0.06)


@pytest.mark.parametrize(("state_var", "warns"), [(1, False), (1e-5, True)])
def test_smoothing_warns_of_path_degeneracy(state_var, warns, monkeypatch):
    """With a nearly constant level, resampling leaves few distinct ancestors."""
    monkeypatch.setattr("sbmi_plugins.filters.particle._PARTICLES_FOR_PATHS", 16)
    equations, warnings = sbmi.model("local_level", x0_mean=0, x0_var=4).equations(), []
    point = np.array([[{"obs_var": 0.01, "state_var": state_var}[name]] for name in equations.parameters])
    rows = equations.rows(np.linspace(0, 3, 30)[:, None])
    filter = sbmi.component("filter", "particle(particles=16)")
    smooth_by_paths(get_state_quantities(equations), filter, point, np.ones((2, 1)), rows, warnings)
    assert [warning.partition(":")[0] for warning in warnings] == (["thin_paths"] if warns else [])
