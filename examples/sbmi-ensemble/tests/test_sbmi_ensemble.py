import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.testing import conformance_tests

test_conformance = conformance_tests("filter", "ensemble", examples=4)

MODEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
EQUATIONS = MODEL.equations()
SERIES = MODEL.simulate({"obs_var": 1, "state_var": 0.5}, 40, seed=0).observations


def compute_log_likelihood(filter_spec, parameters):
    filter = sbmi.component("filter", filter_spec)
    state = filter.initial_state(EQUATIONS, parameters)
    _, terms = filter.advance(EQUATIONS, parameters, state, EQUATIONS.rows(SERIES[:, None]), ("predictive",))
    return terms["predictive"]


def compute_exact_log_likelihood(obs_var, state_var):
    """Evaluate the joint normal log density of the full series."""
    t = np.arange(1, len(SERIES) + 1)
    covariance = 4 + state_var * np.minimum.outer(t, t) + obs_var * np.eye(len(t))
    return -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + SERIES @ np.linalg.solve(covariance, SERIES))


def test_error_decreases_with_ensemble_size():
    def compute_rmse(members):
        log_likelihoods = [
            compute_log_likelihood(f"ensemble({members}, {seed})", np.array([[1.0], [0.5]])) for seed in range(6)
        ]
        return np.sqrt(np.mean((np.array(log_likelihoods) - compute_exact_log_likelihood(1, 0.5)) ** 2))

    large_ensemble_rmse = compute_rmse(4096)
    assert large_ensemble_rmse < 0.1
    assert large_ensemble_rmse < compute_rmse(16) / 4


def test_common_random_numbers_make_the_likelihood_smooth():
    variances = np.geomspace(0.3, 0.8, 200)
    log_likelihoods = compute_log_likelihood("ensemble(members=32)", np.array([np.ones(200), variances]))
    assert np.abs(np.diff(log_likelihoods, 3)).max() < 1e-5


def test_count_model_is_rejected_with_advice():
    with pytest.raises(sbmi.InputError, match=r"needs a Gaussian observation.*point_mass"):
        sbmi.Engine("poisson_walk", filter="ensemble")
