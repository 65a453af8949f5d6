"""Moments and quantiles of mixtures, against SciPy's distributions."""

import numpy as np
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import exp, log
from sbmi_framework.predictive.marginals import BoundedDistribution, ModelMixture, NormalMixture, back_transform

CASE_WEIGHTS, MEMBER_WEIGHTS = np.array([0.3, 0.7]), np.array([0.6, 0.4])
MEANS, SDS = np.array([[2.0, 2.5], [3.0, 2.2], [1.5, 1.6]]), np.array([[0.2, 0.1], [0.3, 0.25], [0.05, 0.2]])
CASES = stats.norm(MEANS, SDS), stats.lognorm(SDS, scale=np.exp(MEANS))


def build_mixture():
    normal = NormalMixture(CASE_WEIGHTS, MEANS, SDS**2)
    log_normal = back_transform(normal, sbmi.Transformed(sbmi.Normal(0, var=1), forward=log, inverse=exp))
    return ModelMixture(MEMBER_WEIGHTS, [normal, log_normal])


def average_cases(values):
    return MEMBER_WEIGHTS @ (np.array(values) @ CASE_WEIGHTS)


def test_moments_within_distant_bounds_are_those_of_the_mixture():
    mean, sd = BoundedDistribution(build_mixture(), -100, True, np.full(3, 1e6), False).moments()
    expected_mean = average_cases([cases.mean() for cases in CASES])
    expected_square = average_cases([cases.var() + cases.mean() ** 2 for cases in CASES])
    np.testing.assert_allclose([mean, sd], [expected_mean, np.sqrt(expected_square - expected_mean**2)], rtol=1e-8)


def test_moments_are_winsorised_for_each_component():
    limits = np.array([0.0, -1.0, -2.0])
    moments = BoundedDistribution(build_mixture(), -100, True, limits, False).moments()
    np.testing.assert_allclose(moments, [limits, np.zeros(3)], atol=1e-6)


def test_quantiles_invert_the_cdf():
    levels = np.array([0.001, 0.3, 0.59, 0.61, 0.999])
    for level, quantiles in zip(levels, build_mixture().quantiles(levels).T, strict=True):
        np.testing.assert_allclose(average_cases([cases.cdf(quantiles[:, None]) for cases in CASES]), level, rtol=1e-8)
