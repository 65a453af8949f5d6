"""Tests of `var` and of `correlated=true`, against statsmodels and SciPy."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.varmax import VARMAX

import sbmi_framework as sbmi
from sbmi_framework.models.vectors import expand_parameters
from sbmi_framework.numerics import jacobian
from sbmi_plugins.blocks.shared.correlation import CorrelationMatrix

Y = np.random.default_rng(1).normal(size=(40, 3))
Y[[3, 17, 18], 0] = Y[17] = Y[30, 1] = np.nan


def fix_parameters(model):
    """Return random values for the parameters of `model`, and the same with the derived quantities added."""
    rng = np.random.default_rng(2)
    fixed = {
        name: rng.uniform(-0.8, 0.8) if "partial" in name else rng.uniform(0.3, 0.9)
        for name in expand_parameters(model.parameters)
    }
    return fixed, fixed | {name: float(value) for name, value in model.equations(fixed).derived.items()}


def build_covariance(values, prefix, size):
    correlation = np.eye(size)
    for i, j in itertools.combinations(range(size), 2):
        correlation[i, j] = correlation[j, i] = values[f"{prefix}_correlation_{i}_{j}"]
    sds = np.sqrt([values[f"{prefix}_var_{i}"] for i in range(size)])
    return correlation * np.outer(sds, sds)


def compute_log_evidence(model, fixed, **options):
    return sbmi.Engine(model, fixed, threads=1).update(Y[:, : len(model.series)], **options).log_evidence


@pytest.mark.parametrize(("order", "size"), [(1, 3), (3, 2)])
def test_var_likelihood_equals_statsmodels(order, size):
    model = sbmi.model(f"var({order}, start=0.4, start_var=0)", series=size)
    fixed, values = fix_parameters(model)
    coefficients = [values[f"ar_{k + 1}_{i}_{j}"] for i, k, j in np.ndindex(size, order, size)]
    root = np.linalg.cholesky(build_covariance(values, "innovation", size))
    reference = VARMAX(Y[:, :size] - 0.4, order=(order, 0), trend="n", tolerance=0)
    expected = reference.loglike(np.array([*coefficients, *root[np.tril_indices(size)]]))
    assert compute_log_evidence(model, fixed) == pytest.approx(expected, rel=1e-9)


def test_var_is_stationary_at_extreme_parameters():
    equations = sbmi.model("var(2, constant=false)", series=3).equations()
    points = np.random.default_rng(0).choice([-0.99, 0.99, 0.2], (len(equations.parameters), 50))
    points[:3] = abs(points[:3])
    matrices = equations.at(points)(jacobian(equations.transition.mean, equations.x))
    assert abs(np.linalg.eigvals(np.moveaxis(matrices, -1, 0))).max() < 1


def test_var_of_one_series_has_the_coefficients_of_arma():
    var_equations = sbmi.model("var(2)").equations({"ar_partial_1_0_0": 0.6, "ar_partial_2_0_0": -0.5})
    actual = var_equations.at([2.0])(list(var_equations.derived.values()))
    assert actual == pytest.approx([0.6 * 1.5, -0.5])


def compute_reference_log_evidence(values, design, transition, noise, initial_covariance):
    reference = MLEModel(Y, k_states=len(transition), tolerance=0)
    reference["design"], reference["transition"], reference["state_cov"] = design, transition, noise
    reference["selection"] = np.eye(len(transition))
    reference["obs_cov"] = np.diag([values[f"obs_var_{i}"] for i in range(3)])
    reference.ssm.initialize_known(np.zeros(len(transition)), transition @ initial_covariance @ transition.T + noise)
    return reference.ssm.loglike()


def test_correlated_level_equals_statsmodels():
    model = sbmi.model("level(0, 2, correlated=true, name=base)", series=3)
    fixed, values = fix_parameters(model)
    unit = np.eye(3)
    expected = compute_reference_log_evidence(values, unit, unit, build_covariance(values, "base", 3), 2 * unit)
    assert compute_log_evidence(model, fixed) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("irregular", [False, True])
def test_correlated_trend_equals_statsmodels(irregular):
    model = sbmi.model("trend(0, 2, correlated=true)", series=3, irregular=irregular)
    fixed, values = fix_parameters(model)
    dt = 0.5 if irregular else 1
    slope_weights = [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]] if irregular else np.diag([0, 1])
    noise = np.kron(np.diag([dt, 0]), build_covariance(values, "level", 3))
    noise += np.kron(slope_weights, build_covariance(values, "slope", 3))
    transition = np.kron([[1, dt], [0, 1]], np.eye(3))
    expected = compute_reference_log_evidence(values, np.eye(3, 6), transition, noise, 2 * np.eye(6))
    assert compute_log_evidence(model, fixed, time=dt * np.arange(len(Y))) == pytest.approx(expected, rel=1e-9)


def test_correlated_arma_equals_statsmodels():
    model = sbmi.model("arma(2, 1, correlated=true)", series=3)
    fixed, values = fix_parameters(model)
    transition = linalg.block_diag(*([[values[f"ar_1_{i}"], 1], [values[f"ar_2_{i}"], 0]] for i in range(3)))
    selection = linalg.block_diag(*([[1], [values[f"ma_1_{i}"]]] for i in range(3)))
    noise = selection @ build_covariance(values, "arma", 3) @ selection.T
    stationary_covariance = linalg.solve_discrete_lyapunov(transition, noise)
    expected = compute_reference_log_evidence(values, np.eye(6)[::2], transition, noise, stationary_covariance)
    assert compute_log_evidence(model, fixed) == pytest.approx(expected, rel=1e-9)


def test_default_prior_gives_every_pair_the_lkj_marginal():
    """Under LKJ(1), each correlation of n series is beta(n / 2, n / 2) on (-1, 1)."""
    equations = sbmi.model("level(correlated=true)", series=4).equations({"obs_var": 1, "level_var": 1})
    rng = np.random.default_rng(0)
    parameters = CorrelationMatrix("level", 4).parameters.values()
    points = np.array([sbmi.component("prior", parameter.prior).quantile(rng.random(4000)) for parameter in parameters])
    for correlations in equations.at(points)(list(equations.derived.values())):
        assert stats.kstest(correlations, stats.beta(2, 2, -1, 2).cdf).pvalue > 0.001


def test_prior_may_name_a_pair_of_series_before_any_data():
    engine = sbmi.Engine("level(correlated=true)", {"level_partial_correlation_1_2": 0.5})
    assert engine.update(Y[:3]).observations == 3


def test_correlated_trend_rejects_learnt_damping_in_continuous_time():
    with pytest.raises(sbmi.InputError, match="one damping for all series"):
        sbmi.model("trend(correlated=true, damped=true)", irregular=True)
