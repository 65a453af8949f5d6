"""Diagnostics of invalid models and of unsuitable default priors."""

import numpy as np
import pytest
from scipy import special

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

RNG = np.random.default_rng(0)
RANDOM_WALK = np.cumsum(RNG.normal(0, 0.5, 100)) + RNG.normal(size=100)


def fit_and_get_codes(model, y, inputs=None):
    return [diagnostic.code for diagnostic in sbmi.Engine(model).update(y, inputs).result().diagnostics]


class CustomModel(sbmi.Model):
    parameters = {"r": sbmi.Parameter(low=0, prior="log_normal(0, 1)")}

    def __init__(self, noise=0.25, create_distribution=lambda x, r: sbmi.Normal(x[0], var=r)):
        self.noise, self.create_distribution = noise, create_distribution

    vector_state = True

    def initial(self, p):
        return sbmi.Normal(np.zeros(len(np.atleast_1d(self.noise))), var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=self.noise)

    def observation(self, x, p):
        return self.create_distribution(x, p.r)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [([[1, 3], [3, 1]], ["invalid_model"]), ([[1, 0.9], [0, 1]], ["invalid_model"]), ([[1, 1], [1, 1]], [])],
)
def test_invalid_covariance_is_diagnosed(noise, expected):
    assert fit_and_get_codes(CustomModel(noise), RANDOM_WALK) == expected


@pytest.mark.parametrize("normalised", [True, False])
def test_unnormalised_density_is_diagnosed(normalised):
    def create_student_t(x, r):
        constant = normalised * (-special.betaln(0.5, 2) - 0.5 * np.log(4 * r))
        return sbmi.LogDensity(lambda y: constant - 2.5 * np.log1p((y - x[0]) ** 2 / r / 4))

    assert fit_and_get_codes(CustomModel(create_distribution=create_student_t), RANDOM_WALK[:30]) == (
        [] if normalised else ["invalid_model"]
    )


@pytest.mark.parametrize("y", [np.zeros(30), np.full(300, 5.0), np.append(1e-6 * RANDOM_WALK[:12], 1e3 * RANDOM_WALK)])
def test_unrepresentative_warm_up_triggers_default_prior_diagnostic(y):
    assert "default_prior" in fit_and_get_codes("local_level", y)


def test_values_that_differ_by_rounding_do_not_end_the_warm_up():
    exact, rounded = (
        sbmi.Engine("local_level").update([*[0.3, other] * 5, *RANDOM_WALK]) for other in (0.3, 0.1 + 0.2)
    )
    assert rounded.log_evidence == pytest.approx(exact.log_evidence)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_coefficient_default_scales_with_regressor_units(unit):
    price = 5 + np.random.default_rng(1).normal(size=100)
    engine = sbmi.Engine(sbmi.model("local_trend", regressors="price")).update(
        RANDOM_WALK + 4 * price, {"price": price * unit}
    )
    assert engine.state.mean[-1] * unit == pytest.approx(4, abs=0.4)


def test_counts_constant_at_bound_have_no_diagnostics():
    assert fit_and_get_codes("poisson_walk", np.zeros(50)) == []
    assert fit_and_get_codes("binomial_walk", np.full(40, 10), {"trials": 10}) == []


def test_posterior_at_minimum_variance_triggers_edge_diagnostic():
    engine = sbmi.Engine("local_level", dict.fromkeys(["obs_var", "state_var"], "log_normal(0, 4)"))
    assert "edge" in [diagnostic.code for diagnostic in engine.update(np.full(300, 5.0)).result().diagnostics]
