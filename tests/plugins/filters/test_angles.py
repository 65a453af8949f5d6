"""Tests of the Gaussian filters on angles, against models without a branch cut and a lattice on the circle."""

import math

import attrs
import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import wrap_angle
from sbmi_plugins.filters.ekf import Extended
from sbmi_plugins.filters.ukf import Unscented

NO_PARAMETERS = np.empty((0, 1))


@attrs.frozen
class Target(sbmi.Model):
    """A position near (-10, 0). Unless `is_wrapped`, the bearing is from 0 to 2 pi, and far from both."""

    is_wrapped: bool
    parameters = {}

    def initial(self, p):
        return sbmi.Normal([-10, 0], var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0.1)

    def observation(self, x, p):
        if self.is_wrapped:
            return [sbmi.Normal(np.hypot(*x), sd=0.3), sbmi.WrappedNormal(np.arctan2(x[1], x[0]), sd=0.05)]
        return sbmi.Normal([np.hypot(*x), math.pi + np.arctan(x[1] / x[0])], sd=[0.3, 0.05])


class DiffuseHeading(sbmi.Model):
    parameters = {}

    def initial(self, p):
        return sbmi.WrappedNormal(3, var=4)

    def transition(self, x, p):
        return sbmi.WrappedNormal(x, var=1)

    def observation(self, x, p):
        return sbmi.WrappedNormal(x, var=1)


def run_filter(filter, model, y):
    equations = model.equations()
    initial_state = filter.initial_state(equations, NO_PARAMETERS)
    state, totals = filter.advance(equations, NO_PARAMETERS, initial_state, equations.rows(y), ("predictive",))
    return np.append(state, totals["predictive"])


@pytest.mark.parametrize("filter", [Extended(iterations=3), Unscented()], ids=["ekf", "ukf"])
def test_range_and_bearing_match_the_model_without_a_branch_cut(filter):
    y = np.random.default_rng(0).normal([10, math.pi], [0.3, 0.05], (30, 2))
    y[5, 0] = y[9, 1] = y[12] = math.nan
    wrapped_y = np.column_stack([y[:, 0], wrap_angle(y[:, 1])])
    assert (abs(np.diff(wrapped_y[:, 1])) > 6).sum() > 5
    np.testing.assert_allclose(run_filter(filter, Target(True), wrapped_y), run_filter(filter, Target(False), y))


def test_diffuse_prediction_sums_all_windings_and_updates_along_the_shorter_arc():
    mean, variance, log_likelihood = run_filter(Unscented(), DiffuseHeading(), np.array([[-2.0]]))
    assert (mean, variance) == pytest.approx((3 + 5 / 6 * (math.tau - 5), 5 / 6))
    windings = -2 + math.tau * np.arange(-9, 10)
    assert log_likelihood == pytest.approx(special.logsumexp(stats.norm(3, math.sqrt(6)).logpdf(windings)))


class TwoSensors(DiffuseHeading):
    def initial(self, p):
        return sbmi.Normal(3, var=99)

    def observation(self, x, p):
        return [sbmi.WrappedNormal(x, var=0.04), sbmi.WrappedNormal(x, var=0.04)]


def test_two_readings_opposite_the_prediction_take_the_same_turn():
    y = np.array([3 + math.pi - 0.3, 3 - math.pi + 0.1])
    mean, _, log_likelihood = run_filter(Extended(), TwoSensors(), wrap_angle(y)[None])
    assert mean == pytest.approx(3 + 100 / 100.02 * (math.pi - 0.1))
    windings = y + math.tau * (np.array(list(np.ndindex(21, 21))) - 10)
    log_densities = stats.multivariate_normal([3, 3], 100 + 0.04 * np.eye(2)).logpdf(windings)
    assert log_likelihood == pytest.approx(special.logsumexp(log_densities), abs=0.01)


class Compass(sbmi.Model):
    parameters = {"noise_sd": sbmi.Parameter(low=0, prior="log_normal(-1, 1)")}

    def initial(self, p):
        return sbmi.Normal(0, sd=10)

    def transition(self, x, p):
        return sbmi.Normal(x, sd=0.2)

    def observation(self, x, p):
        return sbmi.VonMises(x, 1 / p.noise_sd**2)


def compute_compass_log_likelihoods(noise_sds, y):
    """Filter on a lattice around the circle, where the initial state is uniform and a step is a convolution."""
    angles = np.linspace(0, math.tau, 512, endpoint=False)
    step_spectrum = np.exp(-((0.2 * np.arange(257)) ** 2) / 2)
    masses, log_likelihoods = np.full((len(noise_sds), 512), 1 / 512), 0
    for value in y:
        masses = abs(np.fft.irfft(np.fft.rfft(masses) * step_spectrum))
        masses *= stats.vonmises.pdf(value - angles, 1 / noise_sds[:, None] ** 2)
        log_likelihoods += np.log(masses.sum(axis=1))
        masses /= masses.sum(axis=1, keepdims=True)
    return log_likelihoods


def test_default_fit_of_a_diffuse_angle_matches_a_circular_lattice():
    rng = np.random.default_rng(1)
    y = wrap_angle(2 + rng.normal(0, 0.2, 60).cumsum() + rng.vonmises(0, 3, 60))
    log_sds = np.linspace(-3, 1, 401)
    densities = np.exp(compute_compass_log_likelihoods(np.exp(log_sds), y)) * stats.norm(-1).pdf(log_sds)
    levels = [0.025, 0.5, 0.975]
    expected = np.interp(levels, (densities.cumsum() - densities / 2) / densities.sum(), log_sds)

    result = sbmi.Engine(Compass()).update(y).result()

    assert not result.diagnostics
    tolerance = 0.05 * (expected[2] - expected[0]) / 4
    assert np.log(result.posterior.quantile("noise_sd", levels)) == pytest.approx(expected, abs=tolerance)
    assert result.log_evidence == pytest.approx(math.log(np.trapezoid(densities, log_sds)), abs=0.05)
