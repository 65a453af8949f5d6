"""Tests of the distributions of angles against SciPy and direct sums, and of densities on a circle."""

import math

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import evaluate, symbols, wrap_all

MEAN, SPREAD = symbols("state", 2)
Y = symbols("row", 1)
GRID = np.linspace(-math.pi, math.pi, 20_001)


def make_evaluator(mean, spread, case_count=1):
    state = np.repeat([[mean], [spread]], case_count, axis=1).astype(float)
    return lambda expressions, **groups: evaluate(expressions, state=state, **groups)


def compute_wrapped_normal_log_density(y, mean, sd):
    return special.logsumexp(stats.norm(mean, sd).logpdf(y + math.tau * np.arange(-30, 31)[:, None]), axis=0)


def compute_von_mises_log_density(y, mean, concentration):
    return concentration * (np.cos(y - mean) - 1) - math.log(math.tau * special.i0e(concentration))


CASES = [
    *((sbmi.WrappedNormal(MEAN, sd=SPREAD), compute_wrapped_normal_log_density, sd) for sd in (0.02, 1, 2.5, 6, 20)),
    *((sbmi.VonMises(MEAN, SPREAD), compute_von_mises_log_density, kappa) for kappa in (0, 0.5, 4, 14.9, 15.1, 2000)),
]


@pytest.mark.parametrize(("distribution", "compute_log_density", "spread"), CASES)
def test_density_cdf_draws_and_moments_match_reference(distribution, compute_log_density, spread):
    mean = 3.13 + math.tau
    values, expected = make_evaluator(mean, spread), compute_log_density(GRID, mean, spread)
    for shift in (0, math.tau):
        actual = values(distribution.log_density(Y), row=[GRID + shift])
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=2e-8)
    assert values(distribution.log_density(wrap_all([math.nan]))) == 0

    masses = (np.exp(expected[1:]) + np.exp(expected[:-1])) / 2 * np.diff(GRID)
    y, levels = GRID[1:][19::20], masses.cumsum()[19::20]
    np.testing.assert_allclose(distribution.cdf(y[None], values)[0], levels, atol=2e-5)
    (draws,) = distribution.sample(make_evaluator(mean, spread, 20_000), np.random.default_rng(0))
    np.testing.assert_allclose(np.searchsorted(np.sort(draws), y) / len(draws), levels, atol=0.012)
    resultant_length = masses @ np.cos((GRID[1:] + GRID[:-1]) / 2 - mean)
    assert np.exp(-values(distribution.moments().covariance).item() / 2) == pytest.approx(resultant_length, abs=1e-6)


def test_mixture_moments_use_the_shorter_arc():
    mixture = sbmi.Mixture([0.5, 0.5], [sbmi.WrappedNormal(3.1, var=0.01), sbmi.WrappedNormal(-3.1, var=0.01)])
    mean, variance = (evaluate(moment).item() for moment in mixture.moments())
    assert (mean, variance) == pytest.approx((math.pi, 0.01 + (math.pi - 3.1) ** 2))


def test_invalid_arguments_are_rejected():
    with pytest.raises(TypeError, match="exactly one of `var` and `sd`"):
        sbmi.WrappedNormal(0, 1)
    with pytest.raises(ValueError, match="`mean` must be a scalar"):
        sbmi.VonMises([0, 1], 2)
    for distribution in (sbmi.WrappedNormal(0, var=-1), sbmi.VonMises(0, -1)):
        assert [evaluate(condition) for condition, _ in distribution.faults()] == [1]
        assert np.isnan(evaluate(distribution.log_density(wrap_all([0.5]))))


@pytest.mark.parametrize("low", [-math.pi, 0])
@pytest.mark.parametrize("sd", [1e-3, 0.03, 0.5])
@pytest.mark.parametrize("total_mass", [1, 2])
def test_total_mass_of_a_log_density_on_a_circle_is_accurate_for_every_mean(low, sd, total_mass):
    def compute_log_density(y):
        residual = (y - MEAN + math.pi) % math.tau - math.pi
        return -0.5 * (residual / sd) ** 2 + math.log(total_mass / (sd * math.sqrt(math.tau)))

    means = low + np.concatenate([np.linspace(0, math.tau, 41), sd * np.array([-3, -1, -0.2, 0.2, 1, 3])])
    distribution = sbmi.LogDensity(compute_log_density, low=low, high=low + math.tau)
    actual = distribution.compute_total_mass(lambda expressions: evaluate(expressions, state=[means]))
    np.testing.assert_allclose(actual, total_mass, rtol=0.01)
