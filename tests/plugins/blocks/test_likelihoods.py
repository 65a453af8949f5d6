"""Tests of blocks and families at fixed parameters, against statsmodels, SciPy and a textbook filter."""

import attrs
import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.tsa.arima_process import ArmaProcess, arma_pacf
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sbmi_framework as sbmi
from sbmi_framework.numerics import kernels
from sbmi_plugins.filters.shared import gaussian, large_state

RNG = np.random.default_rng(5)
Y = 3 + np.cumsum(RNG.normal(0, 0.5, 70)) + np.sin(np.arange(70)) + RNG.normal(size=70)
Y[[4, 30, 31]] = np.nan
INPUTS = {"a": RNG.normal(size=70), "b": (np.arange(70) > 40) * 1.0}
EXOG = np.column_stack(list(INPUTS.values()))
LEVEL, TREND = "level(start=2, start_var=3)", "trend(start=2, start_var=3)"


def compute_log_evidence(formula, fixed, y=Y):
    model = sbmi.model(formula)
    return sbmi.Engine(model, fixed, threads=1).update(y, {name: INPUTS[name] for name in model.inputs}).log_evidence


def compute_statsmodels_log_evidence(model, parameters, mean, variances):
    """Propagate the initial state one step: statsmodels starts at the first observation, and SBMI before it."""
    model.update(parameters)
    transition, selection = model["transition"], model["selection"]
    noise = selection @ model["state_cov"] @ selection.T
    initial_mean = np.append(mean, np.zeros(model.k_states - 1))
    model.ssm.initialize_known(
        transition @ initial_mean,
        transition @ np.diag(np.broadcast_to(variances, len(initial_mean))) @ transition.T + noise,
    )
    model.ssm.loglikelihood_burn, model.ssm.tolerance = 0, 0
    return model.ssm.loglike()


STRUCTURAL_CASES = {
    LEVEL: ({"level": "llevel"}, [0.7, 0.2], 3),
    TREND: ({"level": "lltrend"}, [0.7, 0.2, 0.01], 3),
    "trend(2, 3, slope_start_var=0.1)": ({"level": "lltrend"}, [0.7, 0.2, 0.01], [3, 0.1]),
    f"{LEVEL} + seasonal(4, start_var=2)": ({"level": "llevel", "seasonal": 4}, [0.7, 0.2, 0.05], [3, 2, 2, 2]),
    f"{TREND} + seasonal(52, start_var=3)": ({"level": "lltrend", "seasonal": 52}, [0.7, 0.2, 0.01, 0.05], 3),
    "trend(2, 1e7) + seasonal(30, start_var=1e7)": ({"level": "lltrend", "seasonal": 30}, [0.7, 0.2, 0.01, 0.05], 1e7),
    f"{LEVEL} + seasonal(6.28, harmonics=2, start_var=3) + seasonal(365, harmonics=12, start_var=3)": (
        {"level": "llevel", "freq_seasonal": [{"period": 6.28, "harmonics": 2}, {"period": 365, "harmonics": 12}]},
        [0.7, 0.2, 0.05, 0.003],
        3,
    ),
    f"{LEVEL} + regression(a, b, start_var=[4, 5])": (
        {"level": "llevel", "exog": EXOG, "mle_regression": False},
        [0.7, 0.2],
        [3, 4, 5],
    ),
    f"{LEVEL} + cycle": (
        {"level": "llevel", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
        {"obs_var": 0.7, "level_var": 0.2, "cycle_var": 0.36, "frequency": 0.9, "damping": 0.8},
        [3, 1, 1],
    ),
}


@pytest.mark.parametrize("formula", STRUCTURAL_CASES)
def test_structural_blocks_equal_statsmodels(formula):
    options, values, variances = STRUCTURAL_CASES[formula]
    fixed = values if isinstance(values, dict) else dict(zip(sbmi.model(formula).parameters, values, strict=True))
    expected = compute_statsmodels_log_evidence(UnobservedComponents(Y, **options), list(fixed.values()), 2, variances)
    assert compute_log_evidence(formula, fixed) == pytest.approx(expected, rel=1e-8)


def test_damped_trend_equals_statsmodels():
    reference_model = MLEModel(Y, k_states=2)
    reference_model["design"], reference_model["transition"], reference_model["selection"] = (
        [[1, 0]],
        [[1, 1], [0, 0.8]],
        np.eye(2),
    )
    reference_model["obs_cov"], reference_model["state_cov"] = [[0.7]], np.diag([0.2, 0.01])
    fixed = {"obs_var": 0.7, "level_var": 0.2, "slope_var": 0.01, "slope_damping": 0.8}
    assert compute_log_evidence("trend(2, 3, damped=true)", fixed) == pytest.approx(
        compute_statsmodels_log_evidence(reference_model, [], 2, 3), rel=1e-10
    )


def test_drifting_coefficients_equal_statsmodels():
    reference_model = MLEModel(Y, k_states=2)
    reference_model["design"], reference_model["transition"], reference_model["selection"] = (
        EXOG.T[None],
        np.eye(2),
        np.eye(2),
    )
    reference_model["obs_cov"], reference_model["state_cov"] = [[0.7]], np.diag([0.2, 0.01])
    actual = compute_log_evidence(
        "regression(a, b, start_var=4, drift=true)", {"obs_var": 0.7, "a_var": 0.2, "b_var": 0.01}
    )
    assert actual == pytest.approx(compute_statsmodels_log_evidence(reference_model, [], 0, 4), rel=1e-10)


@pytest.mark.parametrize(("ar", "ma"), [([0.9], []), ([], [-0.6, 0.5]), ([0.8, -0.9, 0.4], [0.7]), ([0.5], [0.9] * 3)])
def test_arma_equals_statsmodels(ar, ma):
    partials = {
        f"{prefix}_partial_{k}": r for prefix, rs in (("ar", ar), ("ma", ma)) for k, r in enumerate(rs, start=1)
    }
    formula, fixed = f"arma({len(ar)}, {len(ma)})", {"obs_var": 0.7, "arma_var": 0.4, **partials}
    derived = sbmi.model(formula).equations(fixed).derived
    phi, theta = (
        [float(value) for name, value in derived.items() if name.startswith(prefix)] for prefix in ("ar", "ma")
    )
    process = ArmaProcess.from_coeffs(phi, theta)
    assert process.isstationary
    assert process.isinvertible
    np.testing.assert_allclose(arma_pacf(process.ar, [1], len(ar) + 1)[1:], ar)
    reference_model = SARIMAX(Y, order=(len(ar), 0, len(ma)), measurement_error=True, tolerance=0)
    assert compute_log_evidence(formula, fixed) == pytest.approx(
        reference_model.loglike([*phi, *theta, 0.7, 0.4]), rel=1e-9
    )


FAMILIES = {
    "normal": ({"obs_var": 0.3}, 2.5, lambda s: stats.norm(s, 0.3**0.5).pdf(2.5)),
    "log_normal": ({"obs_var": 0.3}, 2.5, lambda s: stats.lognorm(0.3**0.5, scale=np.exp(s)).pdf(2.5)),
    "student_t": ({"obs_var": 0.3, "df": 4}, 2.5, lambda s: stats.t(4, s, 0.3**0.5).pdf(2.5)),
    "poisson": ({}, 6.0, lambda s: stats.poisson(np.exp(s)).pmf(6)),
    "negative_binomial": ({"dispersion": 2.5}, 6.0, lambda s: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(s))).pmf(6)),
    "binomial": ({}, 6.0, lambda s: stats.binom(9, 1 / (1 + np.exp(-s))).pmf(6)),
    "zero_inflated_poisson": ({"zero_probability": 0.2}, 0.0, lambda s: 0.2 + 0.8 * stats.poisson(np.exp(s)).pmf(0)),
    "zero_inflated_negative_binomial": (
        {"dispersion": 2.5, "zero_probability": 0.2},
        6.0,
        lambda s: 0.8 * stats.nbinom(2.5, 2.5 / (2.5 + np.exp(s))).pmf(6),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_family_log_density_matches_scipy(family):
    fixed, y, compute_density = FAMILIES[family]
    equations, signals = sbmi.model(f"{family}(level)").equations(fixed), np.linspace(-2, 3, 7)
    row = equations.rows(np.array([[y]]), {"trials": 9})[0]
    actual = equations.at([0.1], [signals], row)(equations.observation.log_density(equations.y))
    np.testing.assert_allclose(actual, np.log(compute_density(signals)), rtol=1e-12)


@pytest.mark.parametrize("dispersion", [0.05, 3, 999, 1001, 1e6])
def test_negative_binomial_matches_scipy(dispersion):
    equations = sbmi.model("negative_binomial(level)").equations({"dispersion": dispersion, "level_var": 1})
    distribution, reference, y = (
        equations.observation,
        stats.nbinom(dispersion, dispersion / (dispersion + 7)),
        np.arange(40.0),
    )
    values = equations.at([], [np.full(40, np.log(7))], [1, 1, y])
    np.testing.assert_allclose(values(distribution.log_density(equations.y)), reference.logpmf(y), atol=1e-8)
    np.testing.assert_allclose(distribution.cdf(y[None], values)[0], reference.cdf(y), atol=1e-9)
    np.testing.assert_allclose(
        [values(moment).flat[0] for moment in distribution.moments()], reference.stats(), rtol=1e-8
    )
    draws = distribution.sample(equations.at([], [np.full(20_000, np.log(7))]), np.random.default_rng(0))[0]
    assert np.abs((draws <= y[:, None]).mean(axis=1) - reference.cdf(y)).max() < 0.015


def test_negative_binomial_tends_to_poisson_for_large_dispersion():
    equations = sbmi.model("negative_binomial(level)").equations({"dispersion": 1e18, "level_var": 1})
    actual = equations.at([], [2.0], [1, 1, 11])(equations.observation.log_density(equations.y))
    assert actual == pytest.approx(stats.poisson(np.exp(2)).logpmf(11), abs=1e-12)


def test_log_normal_equals_normal_model_of_log_values():
    log_values = Y / 5
    log_normal_engine, normal_engine = (
        sbmi.Engine(formula, threads=1, record=1).update(data)
        for formula, data in (("log_normal(level)", np.exp(log_values)), ("level", log_values))
    )
    assert log_normal_engine.result().settings["filter"] == "kalman"
    assert not log_normal_engine.result().diagnostics
    assert log_normal_engine.log_evidence == pytest.approx(normal_engine.log_evidence - np.nansum(log_values), abs=1e-6)
    for actual, expected in (
        (log_normal_engine.forecast(3), normal_engine.forecast(3)),
        (log_normal_engine.trace(), normal_engine.trace()),
    ):
        for column in ("y_q0.025", "y_q0.5", "y_q0.975"):
            np.testing.assert_allclose(actual[column], np.exp(expected[column]), rtol=1e-6)
        np.testing.assert_allclose(actual["x_q0.975"], expected["x_q0.975"], rtol=1e-6)
    np.testing.assert_allclose(log_normal_engine.trace()["y_p_value"], normal_engine.trace()["y_p_value"], rtol=1e-6)
    np.testing.assert_allclose(log_normal_engine.smoothed()["x_mean"], normal_engine.smoothed()["x_mean"], rtol=1e-6)
    np.testing.assert_array_equal(log_normal_engine.smoothed()["y"], np.exp(log_values))


def test_log_normal_forecast_matches_closed_form_at_fixed_parameters():
    engine = sbmi.Engine("log_normal(level(1, 0.2))", {"obs_var": 0.1, "level_var": 0.05}).update([np.nan])
    distribution, actual = stats.lognorm(0.4**0.5, scale=np.e), engine.forecast(1)
    expected = [distribution.mean(), distribution.std(), distribution.ppf(0.025)]
    np.testing.assert_allclose([actual[name][0] for name in ("y_mean", "y_sd", "y_q0.025")], expected, rtol=1e-8)


def test_log_normal_forecast_mean_is_between_quantiles_for_short_series():
    actual = sbmi.Engine("log_normal(level)").update([3, 5, 4, 9, 6, 8]).forecast(6)
    assert ((actual["y_q0.5"] < actual["y_mean"]) & (actual["y_mean"] < actual["y_q0.975"])).all()


@pytest.mark.parametrize("y", [0.0, -2.0])
def test_log_normal_rejects_nonpositive_values(y):
    with pytest.raises(sbmi.InputError, match=r"Observation 2 .*a positive number"):
        sbmi.Engine("log_normal(level)").update([1.0, y])


@attrs.frozen
class LogitNormalModel(sbmi.Model):
    inverse: object = lambda z: 1 / (1 + np.exp(-z))

    def initial(self, p):
        return sbmi.Normal(0.5, var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0.5)

    def observation(self, x, p):
        return sbmi.Transformed(sbmi.Normal(x, var=0.5), forward=lambda y: np.log(y / (1 - y)), inverse=self.inverse)


def test_custom_model_supports_arbitrary_transform():
    def compute_density(y):
        return stats.norm(0.5, 2**0.5).pdf(np.log(y / (1 - y))) / (y * (1 - y))

    assert sbmi.Engine(LogitNormalModel()).update(0.8).log_evidence == pytest.approx(np.log(compute_density(0.8)))
    assert sbmi.Engine(LogitNormalModel(), filter="point_mass").update(0.8).log_evidence == pytest.approx(
        np.log(compute_density(0.8)), 1e-3
    )
    mean = integrate.quad(lambda y: y * compute_density(y), 0, 1)[0]
    assert sbmi.Engine(LogitNormalModel()).forecast(1)["y_mean"][0] == pytest.approx(mean, rel=1e-5)
    with pytest.raises(sbmi.InputError, match="finite and increases"):
        sbmi.Engine(LogitNormalModel()).update(1.5)
    with pytest.raises(sbmi.InputError, match="to undo"):
        sbmi.Engine(LogitNormalModel(np.exp)).update(0.8)


class IrregularStructureModel(sbmi.Model):
    """Covers every case of the looped kernel: a state copied once, twice or never, and time-varying coefficients."""

    parameters = {"v": sbmi.Parameter(0, 1), "w": sbmi.Parameter(0, 1)}
    inputs = ("a",)

    def initial(self, p):
        return sbmi.Normal([1, 0, 0, 2, 0], var=[1, 2, 0, p.v, 1])

    def transition(self, x, p):
        noise = np.diag([p.v * p.dt, 0, 0.1, 0.2, 0.3])
        noise[2, 3] = noise[3, 2] = 0.1
        return sbmi.Normal([x[1] + p.w, x[0], x[0], 0.3 * x[4] + p.w * np.cos(p.t) * x[3] - 0.2 * x[1], 1], var=noise)

    def observation(self, x, p):
        return sbmi.Normal(x[0] + p.a * x[2] + p.w * x[3] + p.a, var=p.v)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (IrregularStructureModel(), "kalman"),
        ("poisson(level + seasonal(3) + regression(a))", "quadrature"),
        ("level + seasonal(6)", "kalman"),
    ],
)
def test_looped_scan_equals_traced_scan(model, name):
    equations, filter = sbmi.model(model).equations(), sbmi.component("filter", name)
    rng = np.random.default_rng(1)
    inputs = {"a": np.where(np.isnan(Y), np.nan, INPUTS["a"] / 3)}
    rows = equations.rows(np.abs(Y).round()[:, None], inputs, dt=rng.uniform(0.5, 2, len(Y)))
    parameters = rng.uniform(0.1, 0.6, (len(equations.parameters), 11))
    parameters[0, 3] = np.nan
    initial_state, looped = (
        filter.initial_state(equations, parameters),
        large_state.LoopedScan.from_step(filter.step, equations),
    )
    expected, totals = filter.advance(equations, parameters, initial_state, rows, ("predictive",))
    assert np.isnan(totals["predictive"]).tolist() == [point == 3 for point in range(11)]
    intermediate_state, first_totals = looped(parameters, initial_state, rows[:17])
    state, row_terms = looped(parameters, intermediate_state, rows[17:], rowwise=True)
    np.testing.assert_allclose(first_totals[0] + row_terms[0].sum(axis=0), totals["predictive"], rtol=1e-10)
    np.testing.assert_allclose(np.delete(state, 3, 1), np.delete(expected, 3, 1), atol=1e-10)
    np.testing.assert_array_equal(looped(parameters, initial_state, rows)[0], state)


@pytest.mark.filterwarnings("ignore:approximate")
@pytest.mark.parametrize("family", ["normal", "log_normal", "poisson"])
def test_large_states_use_neither_traced_scan_nor_interpreter(family, monkeypatch):
    monkeypatch.delattr(gaussian, "Scan")
    monkeypatch.delattr(kernels, "_interpret")
    model = sbmi.model(f"{family}(level + seasonal(60))")
    engine = sbmi.Engine(model, dict.fromkeys(model.parameters, 0.01), threads=1).update(np.abs(Y).round() + 1)
    assert np.isfinite(engine.result(correct=False).log_evidence)
