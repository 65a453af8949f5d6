"""The built-in priors, against SciPy, and errors in prior specifications."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import sbmi_framework as sbmi

SCIPY_EQUIVALENTS = {
    "inverse_gamma(2.5, 3)": stats.invgamma(2.5, scale=3),
    "gamma(0.7, rate=4)": stats.gamma(0.7, scale=0.25),
    "normal(-3, 2)": stats.norm(-3, 2),
    "log_normal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "half_normal(3)": stats.halfnorm(scale=3),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "log_uniform(0.001, 50)": stats.loguniform(0.001, 50),
    "beta(2, 3)": stats.beta(2, 3),
    "beta(20, 1.5, -1, 1)": stats.beta(20, 1.5, -1, 2),
}


@pytest.mark.parametrize("spec", SCIPY_EQUIVALENTS)
def test_prior_matches_scipy_and_unconstrained_density_integrates_to_one(spec):
    prior = sbmi.component("prior", spec)
    expected = SCIPY_EQUIVALENTS[spec]
    levels = np.array([1e-6, 0.1, 0.5, 0.99])
    np.testing.assert_allclose(prior.quantile(levels), expected.ppf(levels), rtol=1e-8)
    np.testing.assert_allclose(
        prior.log_density(expected.ppf(levels)), expected.logpdf(expected.ppf(levels)), atol=1e-8
    )
    u = np.linspace(-40, 40, 8001)
    assert integrate.trapezoid(np.exp(sbmi.Dimension(prior).log_prior(u)), u) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("gama(1, 1)", "Did you mean 'gamma'"),
        ("gamma(1)", r"gamma\(shape, rate\).*missing"),
        ("gamma(-1, 1)", "shape must be a finite number above 0"),
        ("uniform(2, 1)", "low must be below high"),
        ("gamma(__import__('os').getpid(), 1)", "plain numbers"),
        ("gamma(1, 1) + 2", "after the closing bracket"),
        ("gamma(1, 1", "brackets"),
    ],
)
def test_invalid_spec_raises_descriptive_error(spec, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.component("prior", spec)
