"""Tests of `gaussian_sum` and `point_mass` with non-normal transitions, against brute-force integration."""

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from tests.state_cases import (
    SWITCHING_MODEL,
    CustomModel,
    create_student_t_walk,
    enumerate_regime_paths,
    run_filter,
    smooth_on_lattice,
)

SERIES_WITH_JUMPS = np.array([0.3, -0.5, 0.1, 14.0, 13.2, np.nan, 14.5, 13.0, 2.0, 13.5])
SPIKE_AND_SLAB = CustomModel(
    lambda x, p: sbmi.Mixture([0.9, 0.1], [sbmi.Normal(x, var=0), sbmi.Normal(x, var=100 * p.q)])
)
WALKS = {
    "cauchy": (create_student_t_walk(1), stats.cauchy(0, 0.5).cdf),
    "t": (create_student_t_walk(5), stats.t(5, 0, 0.5).cdf),
    "spike_and_slab": (SPIKE_AND_SLAB, lambda step: 0.9 * (step > 0) + 0.1 * stats.norm.cdf(step, 0, 50**0.5)),
    "laplace": (
        CustomModel(lambda x, p: sbmi.LogDensity(lambda z: -abs(z - x) / p.q - np.log(2 * p.q))),
        stats.laplace(0, 0.5).cdf,
    ),
    "uniform": (
        CustomModel(lambda x, p: sbmi.LogDensity(lambda z: -np.log(2 * p.q) if abs(z - x) < p.q else -np.inf)),
        stats.uniform(-0.5, 1).cdf,
    ),
}


@pytest.mark.parametrize(
    ("filter", "walk", "tolerance"),
    [
        *(("point_mass", walk, 5e-3) for walk in WALKS),
        ("gaussian_sum", "cauchy", 0.06),
        ("gaussian_sum", "t", 0.15),
        ("gaussian_sum", "spike_and_slab", 0.01),
    ],
)
def test_random_walk_with_jumps_matches_dense_lattice(filter, walk, tolerance):
    model, cdf = WALKS[walk]
    y = SERIES_WITH_JUMPS / {"uniform": 10, "laplace": 2}.get(walk, 1)
    expected, x, masses = smooth_on_lattice(cdf, stats.norm.pdf, y)
    actual, mean, _ = run_filter(filter, model, y)
    assert actual == pytest.approx(expected, abs=tolerance)
    assert mean[0] == pytest.approx(masses[-1] @ x, abs=tolerance)


@pytest.mark.parametrize("scale", [1e-5, 0.3, 1e3])
def test_cauchy_transition_matches_voigt_profile_at_any_scale(scale):
    for y in (0.5, 1e5):
        actual = run_filter("point_mass", create_student_t_walk(1), np.array([y]), (scale, 1.0))[0]
        assert actual == pytest.approx(np.log(special.voigt_profile(y, 2**0.5, scale)), abs=2e-3)


def test_extreme_value_is_split_between_jump_and_outlier():
    model = CustomModel(lambda x, p: sbmi.StudentT(1, x, p.q), lambda x, p: sbmi.StudentT(1, x, p.r))
    actual, mean, _ = run_filter("point_mass", model, np.array([1e5]))
    assert actual == pytest.approx(np.log(special.voigt_profile(1e5, 1, 1.5)), abs=2e-3)
    assert mean[0] == pytest.approx(1e5 / 3, rel=0.01)


@pytest.mark.parametrize("df", [1, 4, 60])
def test_gaussian_sum_is_robust_to_gross_outliers(df):
    model = CustomModel(lambda x, p: sbmi.Normal(x, var=p.q), lambda x, p: sbmi.StudentT(df, x, p.r))
    y = np.array([0.3, -0.5, 1e7, 0.4, 3.5, np.nan, 1.2, -900.0, 0.8])
    expected, x, masses = smooth_on_lattice(
        stats.norm(0, 0.5**0.5).cdf, lambda y, x: np.exp(stats.t.logpdf(y - x, df) + 300 * (y > 1e6)), y
    )
    actual, mean, _ = run_filter("gaussian_sum", model, y)
    assert actual + 300 == pytest.approx(expected, abs=0.02)
    assert mean[0] == pytest.approx(masses[-1] @ x, abs=0.02)


def test_switching_vector_state_is_exact_with_enough_components():
    y = np.array([0.2, 1.0, 5.0, 3.1, 4.0, -1.0])
    expected, means = enumerate_regime_paths(y)
    actual, mean, _ = run_filter("gaussian_sum(components=64)", SWITCHING_MODEL, y)
    assert [actual, *mean] == pytest.approx([expected, *means[-1]], abs=1e-9)
    assert run_filter("gaussian_sum", SWITCHING_MODEL, y)[0] == pytest.approx(expected, abs=0.03)
    engine = sbmi.Engine(SWITCHING_MODEL, priors={"q": 0.5, "r": 1.0})
    engine.update(y)
    assert engine.log_evidence == pytest.approx(expected, abs=0.05)
    smoothed = engine.smoothed()
    assert smoothed["x[0]_p1"] == pytest.approx(means[:, 0], abs=0.04)
    assert np.column_stack([smoothed["x[1]_mean"], smoothed["x[2]_mean"]]) == pytest.approx(means[:, 1:], abs=0.1)


@pytest.mark.parametrize("filter", ["point_mass", "gaussian_sum"])
def test_smoothed_median_preserves_jumps(filter):
    _, x, masses = smooth_on_lattice(WALKS["cauchy"][1], stats.norm.pdf, SERIES_WITH_JUMPS)
    engine = sbmi.Engine(create_student_t_walk(1), priors={"q": 0.5, "r": 1.0}, filter=filter)
    engine.update(SERIES_WITH_JUMPS)
    medians = x[(np.cumsum(masses, axis=1) < 0.5).sum(axis=1)]
    assert engine.smoothed()["x_q0.5"] == pytest.approx(medians, abs=0.1)


def test_log_normal_state_matches_kalman_on_log_scale():
    def to_log_normal(distribution):
        return sbmi.Transformed(distribution, forward=np.log, inverse=np.exp)

    model = CustomModel(
        lambda x, p: to_log_normal(sbmi.Normal(np.log(x), var=p.q)),
        lambda x, p: sbmi.Normal(np.log(x), var=p.r),
        lambda p: to_log_normal(sbmi.Normal(0, var=1)),
    )
    y = SERIES_WITH_JUMPS[:6] / 5
    expected = run_filter("kalman", CustomModel(lambda x, p: sbmi.Normal(x, var=p.q)), y)[0]
    assert run_filter("point_mass", model, y)[0] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("is_start_deterministic", [True, False])
def test_count_state_matches_forward_backward_algorithm(is_start_deterministic):
    model = CustomModel(
        lambda x, p: sbmi.Poisson(3 + p.q * x),
        lambda x, p: sbmi.Binomial(x, probability=p.r / 2),
        lambda p: sbmi.Normal(20, var=0) if is_start_deterministic else sbmi.Poisson(20),
    )
    y, x = np.array([5, 0, np.nan, 19, 4.0]), np.arange(150)
    transition_matrix = stats.poisson.pmf(x, 3 + 0.5 * x[:, None])
    likelihoods = [np.ones(len(x)) if np.isnan(count) else stats.binom.pmf(count, x, 0.5) for count in y]
    first_state_joint = (
        (x == 20 if is_start_deterministic else stats.poisson.pmf(x, 20)) @ transition_matrix * likelihoods[0]
    )
    first_state_joint *= np.linalg.multi_dot(
        [*(transition_matrix * likelihood for likelihood in likelihoods[1:]), np.ones(len(x))]
    )
    engine = sbmi.Engine(model, priors={"q": 0.5, "r": 1.0}).update(y)
    assert engine.result().log_evidence == pytest.approx(np.log(first_state_joint.sum()), abs=1e-6)
    assert engine.smoothed()["x_mean"][0] == pytest.approx(first_state_joint @ x / first_state_joint.sum(), abs=0.15)
    filter = sbmi.component("filter", "point_mass")
    inference_state = engine.result()._snapshot.inference_state
    restored = filter.constrain(model.equations(), filter.unconstrain(model.equations(), inference_state.bank.state))
    assert np.prod(np.split(restored, 2), axis=0) == pytest.approx(
        np.prod(np.split(inference_state.bank.state, 2), axis=0)
    )


def test_count_state_supports_absorption_at_zero():
    model = CustomModel(
        lambda x, p: sbmi.Binomial(2, probability=x / 2), lambda x, p: sbmi.Poisson(x), lambda p: sbmi.Normal(1, var=0)
    )
    chain = stats.binom.pmf(np.arange(3), 2, np.arange(3)[:, None] / 2) * np.exp(-np.arange(3))
    assert run_filter("point_mass", model, np.zeros(3))[0] == pytest.approx(
        np.log(np.linalg.matrix_power(chain, 3)[1].sum())
    )
