"""Posterior draws on fixed grids, so that no adapter can substitute an easier grid."""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.inference.options import as_prior
from sbmi_framework.posterior.cartesian import GridPosterior
from sbmi_framework.posterior.space import Dimension, Space

DRAW_COUNT = 100_000


def draw_from_grid(axes, log_density):
    grid, space = sbmi.Grid(axes), Space({f"b{k}": Dimension(as_prior("b", "normal(0, 1)")) for k in range(len(axes))})
    return np.array(list(GridPosterior(space, grid, log_density(grid.points), {}).draw(DRAW_COUNT, seed=0).values()))


@pytest.mark.parametrize("correlation", [0.5, -0.2])
def test_draws_match_gaussian_on_axis_aligned_grid_with_two_sd_spacing(correlation):
    precision = correlation + (1 - correlation) * np.eye(5)
    covariance = np.linalg.inv(precision)
    half_width = 4.5 * covariance[0, 0] ** 0.5
    draws = draw_from_grid(
        [np.arange(-half_width, half_width + 2, 2.0)] * 5, lambda u: -0.5 * np.sum(u * (precision @ u), axis=0)
    )
    variances, directions = np.linalg.eigh(covariance)
    whitened = directions.T @ draws / np.sqrt(variances)[:, None]
    np.testing.assert_allclose(np.cov(whitened), np.eye(5), atol=0.02)
    assert max(stats.kstest(sample, "norm").statistic for sample in whitened) < 0.007


def test_draws_preserve_width_of_narrow_curved_ridge_on_uneven_axes():
    def compute_log_density(u):
        return -0.5 * (u[0] ** 2 + ((u[1] - 0.1 * u[0] ** 2) / 0.3) ** 2 + u[2] ** 2)

    uneven_nodes = np.array([-6, -4, -2, -1, 0, 0.5, 1, 3, 5, 7.0])
    a, b, c = draw_from_grid([np.linspace(-5, 5, 15), np.arange(-2, 4.5, 0.5), uneven_nodes], compute_log_density)
    assert max(stats.kstest(sample, "norm").statistic for sample in (a, (b - 0.1 * a**2) / 0.3, c)) < 0.007
