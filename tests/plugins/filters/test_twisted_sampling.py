"""The twisted particle filter, against exact likelihoods."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_plugins.filters.shared.sampling.nonlinear import sample_twisted_log_likelihoods

PARAMETERS = np.array([[0.04, 0.05, 0.06]])


class SineDrift(sbmi.Model):
    parameters = {"state_var": sbmi.Parameter(low=0)}

    def initial(self, p):
        return sbmi.Normal(1, var=0.1)

    def transition(self, x, p):
        return sbmi.Normal(0.8 * x + 0.3 * np.sin(x), var=p.state_var * (1 + 0.1 * x * x))

    def observation(self, x, p):
        return sbmi.Normal(x + 0.1 * x**3, var=0.05)


class SquaredObservation(SineDrift):
    """The sign of the path is not identified."""

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def observation(self, x, p):
        return sbmi.Normal(x * x, var=0.05)


class SingularTrend(SineDrift):
    def initial(self, p):
        return sbmi.Normal([0, 0], var=[1, 1])

    def transition(self, x, p):
        return sbmi.Normal([x[0] + x[1], 0.9 * x[1]], var=[0, p.state_var])

    def observation(self, x, p):
        return sbmi.Normal([x[0], x[0] - x[1]], var=[1, 2])


def simulate_rows(model, row_count):
    observations = model.simulate({"state_var": 0.05}, row_count, seed=0).observations.reshape(row_count, -1)
    observations[5:8, 0] = np.nan
    return model.equations().rows(observations)


@pytest.mark.parametrize(
    ("model", "row_count", "exact_filter", "tolerance"),
    [(SineDrift(), 100, "point_mass", 0.3), (SingularTrend(), 47, "kalman", 1e-6)],
)
def test_estimates_match_exact_likelihood(model, row_count, exact_filter, tolerance):
    equations, rows, filter = model.equations(), simulate_rows(model, row_count), sbmi.component("filter", exact_filter)
    state = filter.initial_state(equations, PARAMETERS)
    expected = filter.advance(equations, PARAMETERS, state, rows, ("predictive",))[1]["predictive"]
    estimates = sample_twisted_log_likelihoods(equations, PARAMETERS.repeat(16, axis=1), rows, np.random.default_rng(0))
    ratios = np.exp(estimates.T.reshape(3, -1) - expected[:, None])
    assert ratios.mean(axis=1) == pytest.approx(1, abs=tolerance / 3)
    assert ratios.std() < 2 * tolerance


def test_multimodal_path_is_rejected():
    model = SquaredObservation()
    rows = simulate_rows(model, 30)
    assert sample_twisted_log_likelihoods(model.equations(), PARAMETERS, rows, np.random.default_rng(0)) is None
