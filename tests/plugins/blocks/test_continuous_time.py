"""Tests of continuous-time blocks against dense Gaussian processes built from their covariance functions."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import sbmi_framework as sbmi
from sbmi_framework.registry.discovery import get_registry
from tests.assertions import assert_same_result
from tests.cli.command import run_command, run_json, write_csv_columns

RNG = np.random.default_rng(3)
# The steps range from zero to many length scales.
TIMES = 7 + np.cumsum([0, 0.7, *RNG.permutation([0, 0, 1e-6, 1e-3, 0.02, 30, *RNG.exponential(size=22)])])
Y = 2 + np.sin(TIMES) + RNG.normal(0, 0.5, len(TIMES))
Y[5] = np.nan
PRICE = RNG.normal(size=len(TIMES))
NOISE_VARIANCE = 0.3


def make_matern_kernel(order, variance, length):
    def kernel(s, t):
        r = np.sqrt(2 * order) * np.maximum(abs(s - t), 1e-30) / length
        return variance * 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)

    return kernel


def compute_level_kernel(s, t):
    return 3 + 0.2 * np.minimum(s, t)


def compute_trend_kernel(s, t):
    early, late = np.minimum(s, t), np.maximum(s, t)
    return compute_level_kernel(s, t) + 0.5 * s * t + 0.04 * early**2 * (3 * late - early) / 6


def make_damped_trend_kernel(factor):
    """Return the kernel in which a slope shock at time u moves the level at time t by `compute_response(t - u)`."""

    def compute_response(lag):
        return np.expm1(np.log(factor) * lag) / np.log(factor)

    def integrate_responses(s, t):
        return (
            min(s, t)
            * integrate.fixed_quad(
                lambda u: compute_response(s - min(s, t) * u) * compute_response(t - min(s, t) * u), 0, 1, n=60
            )[0]
        )

    return lambda s, t: (
        compute_level_kernel(s, t)
        + 0.5 * compute_response(s) * compute_response(t)
        + 0.04 * np.vectorize(integrate_responses)(s, t)
    )


def make_seasonal_kernel(period, harmonics):
    def kernel(s, t):
        return (2 + 0.05 * np.minimum(s, t)) * sum(
            np.cos(2 * np.pi * j * (s - t) / period) for j in range(1, harmonics + 1)
        )

    return kernel


TREND = "trend(start=0, start_var=3, slope_start_var=0.5"
TREND_PARAMETERS = {"level_var": 0.2, "slope_var": 0.04}
MATERN_PARAMETERS = {"matern_var": 1.7, "matern_length": 2.2}
BLOCKS = {
    "level(start=0, start_var=3)": ({"level_var": 0.2}, compute_level_kernel),
    f"{TREND})": (TREND_PARAMETERS, compute_trend_kernel),
    f"{TREND}, damped=true)": (TREND_PARAMETERS | {"slope_damping": 0.7}, make_damped_trend_kernel(0.7)),
    f"{TREND}, damping=0.995)": (TREND_PARAMETERS, make_damped_trend_kernel(0.995)),
    f"{TREND}, damped=true, name=t)": (
        {"t_level_var": 0.2, "t_slope_var": 0.04, "t_slope_damping": 1},
        compute_trend_kernel,
    ),
    "seasonal(1.5, harmonics=3, start_var=2)": ({"seasonal_var": 0.05}, make_seasonal_kernel(1.5, 3)),
    "cycle": (
        {"cycle_var": 0.4, "damping": 0.8, "frequency": 5.0},
        lambda s, t: 0.4 / -np.log(0.8**2) * 0.8 ** abs(s - t) * np.cos(5 * (s - t)),
    ),
    "regression(price, start_var=3, drift=true)": (
        {"price_var": 0.2},
        lambda s, t: compute_level_kernel(s, t) * np.outer(PRICE, PRICE),
    ),
    "regression(price, start_var=3)": ({}, lambda s, t: 3 * np.outer(PRICE, PRICE)),
    **{f"matern({order})": (MATERN_PARAMETERS, make_matern_kernel(order, 1.7, 2.2)) for order in (0.5, 1.5, 2.5)},
}


def compute_covariance(kernel, times):
    """Evaluate the kernel on `times`, with x_0 one step before the first observation, as long as the next step."""
    elapsed = times - (2 * TIMES[0] - TIMES[1])
    return kernel(elapsed[:, None], elapsed)


def compute_dense_log_evidence(kernel, times=TIMES):
    observed = ~np.isnan(Y)
    joint_covariance = compute_covariance(kernel, times) + NOISE_VARIANCE * np.eye(len(Y))
    return stats.multivariate_normal(cov=joint_covariance[np.ix_(observed, observed)]).logpdf(Y[observed])


def fit_formula(formula, fixed, irregular=True):
    model = sbmi.model(formula, irregular=irregular)
    return sbmi.Engine(model, fixed | {"obs_var": NOISE_VARIANCE}, threads=1).update(
        Y, dict.fromkeys(model.inputs, PRICE), time=TIMES if irregular else None
    )


@pytest.mark.parametrize("formula", BLOCKS)
def test_block_matches_dense_gaussian_process(formula):
    fixed, kernel = BLOCKS[formula]
    assert fit_formula(formula, fixed).log_evidence == pytest.approx(compute_dense_log_evidence(kernel), abs=1e-7)


def test_matern_uses_row_indices_without_irregular():
    actual = fit_formula("matern(2.5)", MATERN_PARAMETERS, irregular=False).log_evidence
    assert actual == pytest.approx(
        compute_dense_log_evidence(make_matern_kernel(2.5, 1.7, 2.2), np.arange(len(Y))), abs=1e-7
    )


def test_sum_of_blocks_is_forecast_and_smoothed_at_arbitrary_times():
    formula = "level(start=0, start_var=3) + matern(1.5) + seasonal(1.5, harmonics=1, start_var=2)"
    engine = fit_formula(formula, {"level_var": 0.2, "seasonal_var": 0.05} | MATERN_PARAMETERS)
    interior_times, future_times = np.array([TIMES[0] + 0.1, TIMES[3], 20.5, 20.5]), TIMES[-1] + np.array([0, 0.3, 4])
    times, observed = np.concatenate([TIMES, interior_times, future_times]), np.flatnonzero(~np.isnan(Y))
    joint_covariance = sum(
        compute_covariance(kernel, times)
        for kernel in (compute_level_kernel, make_matern_kernel(1.5, 1.7, 2.2), make_seasonal_kernel(1.5, 1))
    )
    gain = np.linalg.solve(
        joint_covariance[np.ix_(observed, observed)] + NOISE_VARIANCE * np.eye(len(observed)),
        joint_covariance[observed],
    ).T
    mean, variance = (
        (gain @ Y[observed])[len(Y) :],
        (joint_covariance - gain @ joint_covariance[observed]).diagonal()[len(Y) :],
    )
    smoothed, forecast = engine.smoothed(time=times[len(Y) :]), engine.forecast(3, time=future_times)
    np.testing.assert_allclose(smoothed["time"], times[len(Y) :])
    np.testing.assert_allclose([smoothed["signal_mean"], smoothed["signal_sd"] ** 2], [mean, variance], atol=1e-7)
    np.testing.assert_allclose(
        [forecast["y_mean"], forecast["y_sd"] ** 2 - NOISE_VARIANCE], [mean[4:], variance[4:]], atol=1e-7
    )
    with pytest.raises(sbmi.InputError, match="before the first observation"):
        engine.smoothed(time=[TIMES[0] - 5])
    with pytest.raises(sbmi.InputError, match="irregular=true"):
        fit_formula("matern(2.5)", MATERN_PARAMETERS, irregular=False).smoothed(time=[3.5])


def test_default_priors_are_invariant_to_time_unit():
    """With a time unit 60 times smaller, the default priors must describe the same processes."""
    formula = "trend(damped=true) + seasonal({}, harmonics=1) + matern + cycle + regression(price, drift=true)"
    levels = np.array([0.1, 0.5, 0.9])
    log_likelihoods = []
    for unit in (1, 60):
        model = sbmi.model(formula.format(6 * unit), irregular=True)
        scale = model.data_scale(Y[:, None], {"price": PRICE, "dt": unit * np.diff(TIMES, prepend=0)})
        model = model.with_defaults(scale)
        priors = {name: parameter.prior(scale) for name, parameter in model.parameters.items()}
        quantiles = np.array([sbmi.component("prior", prior).quantile(levels) for prior in priors.values()])
        equations, kalman = model.equations(), sbmi.component("filter", "kalman")
        rows = equations.rows(Y[:, None], {"price": PRICE}, dt=unit * np.diff(TIMES, prepend=TIMES[0] - 1))
        state = kalman.initial_state(equations, quantiles)
        log_likelihoods.append(kalman.advance(equations, quantiles, state, rows, ("predictive",))[1]["predictive"])
    np.testing.assert_allclose(*log_likelihoods, rtol=1e-6)


def test_engine_scales_default_priors_to_time_steps():
    model = sbmi.model("matern", irregular=True)
    hours, minutes = (
        sbmi.Engine(model, {"obs_var": NOISE_VARIANCE}, threads=1).update(Y, time=unit * TIMES) for unit in (1, 60)
    )
    assert minutes.log_evidence == pytest.approx(hours.log_evidence, abs=1e-3)
    lengths = [engine.posterior.quantile("matern_length", 0.5) for engine in (hours, minutes)]
    assert lengths[1] == pytest.approx(60 * lengths[0], rel=0.01)


@attrs.frozen
class OrnsteinUhlenbeck(sbmi.Block):
    def initial(self, p):
        return sbmi.Normal(0, var=1.7)

    def transition(self, x, p):
        return sbmi.Normal(np.exp(-p.dt / 2.2) * x, var=-1.7 * np.expm1(-2 * p.dt / 2.2))

    def contribution(self, x, p):
        return x[0]


def test_block_using_dt_needs_no_continuous_time_declaration():
    engine = sbmi.Engine(sbmi.Formula(OrnsteinUhlenbeck(), irregular=True), {"obs_var": NOISE_VARIANCE}).update(
        Y, time=TIMES
    )
    assert engine.log_evidence == pytest.approx(compute_dense_log_evidence(make_matern_kernel(0.5, 1.7, 2.2)), abs=1e-7)


@pytest.mark.parametrize(
    ("formula", "expected_token", "expected_message"),
    [
        ("level + arma(1, 0)", "arma", "arma moves by rows"),
        ("level + seasonal(7)", "seasonal", "harmonics"),
        ("level + common(cycle + arma)", "arma", "arma moves by rows"),
        ("level + matern(order=1)", "order", "0.5, 1.5 or 2.5"),
        ("level + matern(irregular=true)", "irregular", "whole formula"),
    ],
)
def test_invalid_irregular_formula_error_points_to_token(formula, expected_token, expected_message):
    with pytest.raises(sbmi.InputError) as error_info:
        sbmi.model(formula, irregular=True)
    _, formula_line, pointer, problem = str(error_info.value).split("\n")
    assert formula_line[pointer.index("^") : len(pointer)] == expected_token
    assert expected_message in problem


def test_equivalent_irregular_specifications_give_equal_models():
    model = sbmi.model("level + seasonal(1, harmonics=2)", irregular=True)
    assert model == sbmi.model("normal(level + seasonal(1, harmonics=2), irregular=true)")
    assert model == sbmi.Formula(sbmi.block("level") + sbmi.block("seasonal", 1, harmonics=2), irregular=True)
    assert model == sbmi.model(get_registry().describe("model", model))
    assert model == sbmi.model("level(irregular=true)") + sbmi.block("seasonal(1, 2)")
    with pytest.raises(sbmi.InputError, match="irregular=true"):
        sbmi.Engine("level + seasonal(1, harmonics=2)")


@pytest.mark.parametrize("saved_at", [1, 12, 70])
def test_repeated_dates_are_accepted_across_updates_and_checkpoints(saved_at, tmp_path):
    hours = np.cumsum(np.random.default_rng(0).integers(0, 9, 90))
    hours[[12, 70]] = hours[[11, 69]]
    y = pd.Series(
        np.sin(hours / 20) + np.cos(np.arange(90.0) ** 2) / 5, pd.Timestamp("2020") + pd.to_timedelta(hours, "h")
    )
    model, path = sbmi.model("matern", irregular=True), tmp_path / "a.sbmi"
    sbmi.Engine(model, {"obs_var": 0.02}, threads=1).update(y[:saved_at]).save(path)
    expected = sbmi.Engine(model, {"obs_var": 0.02}, threads=1).update(y.to_numpy(), time=hours / 24).result()
    actual = sbmi.load(path).update(y[saved_at:]).result()
    assert_same_result(actual, sbmi.Engine(model, {"obs_var": 0.02}, threads=1).update(y).result())
    assert actual.log_evidence == pytest.approx(expected.log_evidence, abs=1e-6)
    assert actual.notes == ()


def test_command_accepts_and_suggests_irregular_setting(tmp_path):
    data = write_csv_columns(tmp_path / "a.csv", "when,y", TIMES, Y)
    flags = ["--time", "when", "--column", "y", "--model", "matern(1.5)", "--prior", f"obs_var={NOISE_VARIANCE}"]
    flags += [word for name, value in MATERN_PARAMETERS.items() for word in ("--prior", f"{name}={value}")]
    actual = run_json("fit", data, *flags, "--set", "irregular=true")
    assert actual["log_evidence"] == pytest.approx(
        compute_dense_log_evidence(make_matern_kernel(1.5, 1.7, 2.2)), abs=1e-7
    )
    assert "irregular=true" in run_command("fit", data, *flags, status=2).stderr
    distinct = write_csv_columns(tmp_path / "b.csv", "when,y", TIMES + np.arange(len(Y)) / 100, Y)
    assert "irregular=true" in " ".join(run_json("fit", distinct, *flags)["notes"])
