"""Tests of log densities, CDFs and samples against SciPy."""

import math

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import evaluate, symbols, wrap_all

(X,) = symbols("state", 1)
CASES = {
    "normal": (sbmi.Normal(X, sd=np.exp(X / 2)), stats.norm(1.5, math.exp(0.75))),
    "poisson": (sbmi.Poisson(3 * np.exp(X)), stats.poisson(3 * math.exp(1.5))),
    "binomial": (sbmi.Binomial(9, probability=1 / X), stats.binom(9, 1 / 1.5)),
    "cauchy": (
        sbmi.LogDensity(lambda y: -math.log(math.pi * 1e-3 * (1 + ((y - 100 * X) / 1e-3) ** 2))),
        stats.cauchy(150, 1e-3),
    ),
    "gamma": (
        sbmi.LogDensity(lambda y: -0.5 * np.log(math.pi * y / X) - X * y, low=0),
        stats.gamma(0.5, scale=1 / 1.5),
    ),
    "geometric": (
        sbmi.LogDensity(lambda y: np.log(1 / X) + (y - 1) * np.log(1 - 1 / X), low=1, discrete=True),
        stats.geom(1 / 1.5),
    ),
    "large counts": (
        sbmi.LogDensity(lambda y: y * np.log(1e6 * X) - 1e6 * X - special.gammaln(y + 1), low=0, discrete=True),
        stats.poisson(1.5e6),
    ),
}


def make_evaluator(case_count):
    return lambda expressions: evaluate(expressions, state=np.full((1, case_count), 1.5))


@pytest.mark.parametrize("name", CASES)
def test_density_cdf_and_draws_match_scipy(name):
    distribution, reference = CASES[name]
    y = reference.ppf([0.02, 0.3, 0.7, 0.99])
    expected = reference.logpmf(y) if distribution.discrete[0] else reference.logpdf(y)
    np.testing.assert_allclose(
        [make_evaluator(1)(distribution.log_density(wrap_all([value])))[0] for value in y], expected, atol=1e-7
    )
    np.testing.assert_allclose(distribution.cdf(y[None], make_evaluator(4))[0], reference.cdf(y), atol=3e-3)
    draws = distribution.sample(make_evaluator(2000), np.random.default_rng(0))[0]
    np.testing.assert_allclose((draws[:, None] <= y).mean(axis=0), reference.cdf(y), atol=0.035)
    assert make_evaluator(1)(distribution.log_density(wrap_all([math.nan]))) == 0


def test_partly_missing_vector_has_marginal_density():
    covariance = np.array([[2, 0.5, 0.9], [0.5, 1, 0.1], [0.9, 0.1, 3]])
    actual = make_evaluator(1)(sbmi.Normal([X, 0, 1], var=covariance).log_density(wrap_all([0.2, math.nan, -1])))
    assert actual[0] == pytest.approx(stats.multivariate_normal([1.5, 1], covariance[::2, ::2]).logpdf([0.2, -1]))
