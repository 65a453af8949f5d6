"""Spline interpolation and integration of log densities."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sbmi_framework.numerics import splines
from sbmi_framework.posterior.marginals import compute_linear_marginal, integrate_out

UNEVEN_NODES = np.array([-30, -9, -6, -4, -2.5, -1, 0.7, 2, 3.5, 5, 8, 20])


def test_a_gaussian_integrates_exactly_on_a_coarse_uneven_axis():
    assert splines.integrate_log(stats.norm(0.2, 1).logpdf(UNEVEN_NODES), 0, UNEVEN_NODES) == pytest.approx(0, abs=1e-5)


def test_a_cubic_is_reproduced_between_inner_nodes():
    nodes, targets = np.array([0, 0.5, 1.2, 1.5, 2.4, 3]), np.linspace(0.5, 2.4, 9)
    cubic = np.poly1d([0.3, 1, 2, -1])
    np.testing.assert_allclose(splines.interpolate(cubic(nodes), 0, nodes, targets), cubic(targets))


@given(st.lists(st.floats(-40, 40), min_size=12, max_size=12))
def test_interpolation_in_far_tails_has_bounded_overshoot(log_depths):
    values = np.array([-0.5 * UNEVEN_NODES**2, -100 - np.exp(log_depths)])
    assert splines.interpolate_log(values, 1, UNEVEN_NODES, np.linspace(-30, 20, 500))[1].max() < -40
    assert splines.integrate_log(values, 1, UNEVEN_NODES)[1] < -40


def test_zero_density_stays_zero():
    values = np.array([[-math.inf] * 4, [-math.inf, 0, 0, -math.inf]])
    np.testing.assert_allclose(splines.integrate_log(values, 1, np.arange(4.0))[0], -math.inf)
    assert splines.integrate_log(values, 1, np.arange(4.0))[1] == pytest.approx(math.log(2), abs=0.3)


@pytest.mark.parametrize("loadings", [(1, 0, 0), (0, -2, 0), (1, 1, 1), (0.3, -2, 1)])
def test_linear_marginals_of_correlated_gaussian_match_closed_form(loadings):
    covariance = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]])
    axes, loadings = [UNEVEN_NODES] * 3, np.array(loadings, dtype=float)
    log_density = stats.multivariate_normal(cov=covariance).logpdf(np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    expected, levels = stats.norm(5, math.sqrt(loadings @ covariance @ loadings)), np.array([0.025, 0.5, 0.975])
    actual = compute_linear_marginal(log_density, axes, loadings, 5).quantile(levels)
    np.testing.assert_allclose(actual, expected.ppf(levels), atol=0.005 * expected.std())
    assert integrate_out(log_density, axes) == pytest.approx(0, abs=1e-3)
