"""The public strategies, and the kit's reference solutions compared with independent computations."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.testing import strategies
from sbmi_framework.testing.fits import FitScenario
from sbmi_framework.testing.references import compute_reference
from sbmi_framework.testing.samples import LEVEL, NONLINEAR, RANDOM_WALK, VARIANCE, ScalarSample


@given(strategies.problems(strategies.models(linear=True), max_points=1))
def test_kalman_reference_matches_joint_normal_distribution(problem):
    model, series = problem.model, problem.series
    parameters = {name: values[0] for name, values in problem.named_parameters.items()}
    mean, covariance = map(np.array, model.get_initial_moments(SimpleNamespace(**parameters)))
    state_size = len(mean)
    # `mean` and `covariance` describe the current state followed by every observation so far.
    # The model is x' ~ N(F x + b, Q) and y ~ N(H x + d, R).
    for index, row in enumerate(problem.rows):
        inputs = {name: values[index] for name, values in series.inputs.items()}
        p = SimpleNamespace(**parameters, **inputs, t=row[0], dt=row[1])
        F, b, Q = map(np.array, model.get_transition(p))
        H, d, R = map(np.array, model.get_observation(p))
        joint_transition = np.eye(len(mean))
        joint_transition[:state_size, :state_size] = F
        mean, covariance = joint_transition @ mean, joint_transition @ covariance @ joint_transition.T
        mean[:state_size] += b
        covariance[:state_size, :state_size] += Q
        augmentation = np.vstack([np.eye(len(mean)), H @ np.eye(state_size, len(mean))])
        mean, covariance = augmentation @ mean, augmentation @ covariance @ augmentation.T
        mean[-len(H) :] += d
        covariance[-len(H) :, -len(H) :] += R
    y = series.observations.ravel()
    observed_indices = state_size + np.flatnonzero(~np.isnan(y))
    reference = compute_reference(problem)
    observed_covariance, y = covariance[np.ix_(observed_indices, observed_indices)], y[~np.isnan(y)]
    expected = stats.multivariate_normal.logpdf(y, mean[observed_indices], observed_covariance) if len(y) else 0
    gain = np.linalg.solve(observed_covariance, covariance[observed_indices, :state_size]).T
    assert reference.log_likelihood[0] == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(
        reference.mean[:, 0], mean[:state_size] + gain @ (y - mean[observed_indices]), rtol=1e-7, atol=1e-9
    )
    np.testing.assert_allclose(
        reference.covariance[..., 0],
        covariance[:state_size, :state_size] - gain @ observed_covariance @ gain.T,
        rtol=1e-6,
    )


def test_exact_posterior_matches_importance_sampling():
    scenario = FitScenario(RANDOM_WALK, {"q": 0.5, "r": 2.0}, {"q": 0, "r": 0}, 0.7, 12)
    log_variances = np.random.default_rng(0).normal(0, 0.7, (2, 40_000))
    q, r = np.exp(log_variances)
    mean, variance, log_weights = 0, q, 0
    for y in scenario.observations:
        variance = variance + q
        log_weights += stats.norm.logpdf(y, mean, np.sqrt(variance + r))
        mean, variance = mean + variance / (variance + r) * (y - mean), variance * r / (variance + r)
    weights = np.exp(log_weights)
    quantiles, _, log_evidence = scenario.exact_summary
    expected = [np.quantile(row, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf") for row in log_variances]
    np.testing.assert_allclose(quantiles, expected, atol=0.03)
    assert log_evidence == pytest.approx(np.log(weights.mean()), abs=0.02)


def test_lattice_reference_matches_kalman_reference():
    level = ScalarSample(
        "",
        {"q": VARIANCE},
        lambda x, p: x,
        lambda x, p: sbmi.Normal(x, var=2),
        lambda y, x, p: stats.norm.logpdf(y, x, 2**0.5),
    )
    series = strategies.Series(np.array([[1.0], [np.nan], [-2.0], [0.5]]), {}, np.arange(4.0))
    lattice = compute_reference(strategies.Problem(level, np.array([[0.3]]), series))
    kalman = compute_reference(strategies.Problem(LEVEL, np.array([[0.0], [1.0], [0.3], [2.0]]), series))
    for field in ("log_likelihood", "mean", "covariance"):
        np.testing.assert_allclose(getattr(lattice, field), getattr(kalman, field), rtol=1e-9)


@pytest.mark.parametrize("model", NONLINEAR, ids=lambda model: model.description.partition(":")[0])
def test_sample_numpy_density_matches_its_distribution(model):
    equations, x = model.equations(), np.linspace(-3, 3, 7)
    evaluate = equations.at(np.full((len(model.parameters), 1), 0.7), [x], [1, 1, 2.0])
    expected = model.log_density(2.0, x, SimpleNamespace(q=0.7, r=0.7))
    np.testing.assert_allclose(evaluate(equations.observation.log_density(equations.y)), expected)


@given(st.data())
def test_series_and_parameters_support_non_sample_model(data):
    model = sbmi.model("binomial_walk")
    points = data.draw(strategies.parameters(model, min_points=2, max_points=3))
    series = data.draw(strategies.series(model, min_length=3, max_length=5, gaps=False))
    assert points.shape in ((1, 2), (1, 3))
    assert (points > 0).all()
    assert 3 <= len(series.time) <= 5
    assert (np.diff(series.time) > 0).all()
    assert ((series.observations[:, 0] >= 0) & (series.observations[:, 0] <= series.inputs["trials"])).all()


@given(strategies.grids(min_dimensions=2, min_nodes=3, max_nodes=4, tilted=True))
def test_grids_respect_size_and_tilt_arguments(grid):
    assert len(grid.axes) in (2, 3)
    assert set(grid.shape) <= {3, 4}
    assert grid.tilted
    assert np.isfinite(grid.log_determinant)


@given(strategies.spaces())
def test_spaces_have_finite_log_prior_at_medians(space):
    medians = [
        dimension.to_unconstrained(dimension.prior.quantile(np.array([0.5]))) for dimension in space.dimensions.values()
    ]
    assert np.isfinite(space.log_prior(np.array(medians))).all()
