"""The INLA initializer: its Laplace likelihood and its initial grid."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import sbmi_framework as sbmi
from tests.oracles import compute_reference_error, load_reference_case
from tests.plugins.filters.test_kalman import PARAMETERS, RandomSystem

INLA = sbmi.component("initializer", "inla")


def test_log_likelihood_is_exact_for_linear_gaussian_models():
    system = RandomSystem(4, 3, 2, length=12)
    equations = system.build_model().equations()
    actual = INLA.log_likelihood(equations, PARAMETERS, equations.rows(system.y, system.inputs))
    np.testing.assert_allclose(actual, [system.run_statsmodels(*point)[0] for point in PARAMETERS.T], atol=1e-7)


@pytest.mark.parametrize("model", ["binomial_walk", "stochastic_volatility"])
def test_log_likelihood_matches_dense_laplace_approximation(model):
    t = np.arange(1, 7)
    if model == "binomial_walk":
        y, inputs, point = np.array([0.0, 2, 2, 1, 2, 0]), {"trials": 2}, [0.5]
        covariance = 4 + 0.5 * np.minimum.outer(t, t)
        log_likelihood, curvature = (
            (lambda x: stats.binom.logpmf(y, 2, special.expit(x))),
            (lambda x: 2 * stats.logistic.pdf(x)),
        )
    else:
        y, inputs, point = np.array([0.3, -1, 0.1, 12, 2, -0.5]), None, [0, 0.8, 0.36]
        covariance = 0.8 ** np.abs(np.subtract.outer(t, t))
        log_likelihood, curvature = (
            (lambda x: stats.norm.logpdf(y, 0, np.exp(x / 2))),
            (lambda x: y**2 * np.exp(-x) / 2),
        )
    optimum = optimize.minimize(
        lambda x: -log_likelihood(x).sum() - stats.multivariate_normal(cov=covariance).logpdf(x), np.zeros(6)
    )
    hessian = np.linalg.inv(covariance) + np.diag(curvature(optimum.x))
    expected = -optimum.fun + 3 * math.log(2 * math.pi) - 0.5 * np.linalg.slogdet(hessian)[1]
    equations = sbmi.model(model).equations()
    actual = INLA.log_likelihood(equations, np.array(point, float)[:, None], equations.rows(y[:, None], inputs))
    assert actual[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("options", [{"initializer": "inla"}, {"initializer": "inla(100)", "adapter": "fixed"}])
def test_sequential_update_after_inla_matches_reference(options):
    case, data = load_reference_case("nile_prior3")
    engine = sbmi.Engine(sbmi.model("local_level", **case["set"]), case["priors"], **options).update(data.flow)
    assert compute_reference_error(case, engine.posterior) < 0.01
    assert engine.log_evidence == pytest.approx(case["exact"]["log_evidence"], abs=0.01)


def test_grid_is_aligned_with_hessian_for_correlated_posterior():
    posterior = stats.multivariate_normal([3, -40], [[1, 9.9], [9.9, 100]])
    space = sbmi.Space({name: sbmi.Dimension(sbmi.component("prior", "normal(0, 100)")) for name in "ab"})
    grid = INLA.first_grid(space, 15, lambda points: posterior.logpdf(points.T))
    np.testing.assert_allclose(grid.origin, posterior.mean, atol=1e-3)
    np.testing.assert_allclose(grid.basis @ grid.basis.T, posterior.cov, rtol=1e-3)


def test_nonlinear_transition_is_rejected():
    with pytest.raises(sbmi.InputError, match="inla initializer requires a linear"):
        sbmi.Engine("growth", initializer="inla").update(np.ones(10))


def test_basis_is_independent_of_rounding_for_equal_eigenvalues():
    space = sbmi.Space({name: sbmi.Dimension(sbmi.component("prior", "normal(0, 3)")) for name in "abc"})

    def compute_basis(seed):
        precision = 0.95 + 0.05 * np.eye(3) + np.random.default_rng(seed).normal(0, 1e-14, (3, 3))
        inla = sbmi.component("initializer", "inla")
        return inla.first_grid(space, 5, lambda u: -50 * np.sum(u * (precision @ u), axis=0)).basis

    np.testing.assert_allclose(compute_basis(0), compute_basis(1), atol=1e-6)
