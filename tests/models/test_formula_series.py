"""Tests of formulas on several series, against statsmodels and against separate fits of each series."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.registry.discovery import get_registry
from tests.assertions import assert_same_result
from tests.cli.command import run_command, run_json

RNG = np.random.default_rng(2)
RANDOM_WALK = np.cumsum(RNG.normal(size=60))
FRAME = pd.DataFrame(
    np.outer(RANDOM_WALK, [1, 0.5, -2]) + RNG.normal(size=(60, 3)), columns=["north", "south", "far east"]
)
FRAME.iloc[[3, 20, 21], 1] = FRAME.iloc[30] = FRAME.iloc[-1, 0] = np.nan
NOISE = [0.9, 0.4, 1.3]
COMMON_LEVEL = "common(level(start=0, start_var=4))"
FIXED = {"loading": [1, 0.5, -2], "obs_var": NOISE, "level_var": 1}


def test_a_common_factor_equals_statsmodels():
    """In statsmodels the factor has unit innovation variance, and the first loading is free."""
    reference = DynamicFactor(FRAME.to_numpy(), k_factors=1, factor_order=2)
    reference.ssm.tolerance = 0
    # Partial autocorrelations of 0.8 and -0.25 give these coefficients.
    values = [1.5, 0.75, -3, *NOISE, 1.0, -0.25]
    fixed = {"loading": [1, 0.5, -2], "obs_var": NOISE, "arma_var": 2.25, "ar_partial_1": 0.8, "ar_partial_2": -0.25}
    engine = sbmi.Engine("common(arma(2, 0))", fixed, threads=1).update(FRAME)
    assert engine.log_evidence == pytest.approx(reference.loglike(values), rel=1e-9)
    filtered = reference.filter(values)
    assert engine.result().named_states["signal_north"]["mean"] == pytest.approx(1.5 * filtered.filtered_state[0, -1])
    forecast = engine.forecast(2)
    np.testing.assert_allclose([forecast[f"y[{name}]_mean"] for name in FRAME], filtered.forecast(2).T)


def test_two_factors_with_idiosyncratic_errors_equal_statsmodels():
    reference = DynamicFactor(FRAME.to_numpy(), k_factors=2, factor_order=1, error_order=1)
    reference.ssm.tolerance = 0
    first_loadings, second_loadings, error_coefficients = [1, 0.5, -2], [0.2, 1, 0.3], [0.3, -0.4, 0.6]
    expected = reference.loglike(
        [*np.ravel([first_loadings, second_loadings], "F"), *NOISE, 0.9, 0, 0, 0.5, *error_coefficients]
    )
    fixed = {"loading": first_loadings, "arma_var": 1, "ar_partial_1": 0.9, "obs_var": 0}
    fixed |= {"b_loading": second_loadings, "b_arma_var": 1, "b_ar_partial_1": 0.5}
    fixed |= {
        f"{name}_{k}": values[k]
        for name, values in (("arma_var", NOISE), ("ar_partial_1", error_coefficients))
        for k in range(3)
    }
    engine = sbmi.Engine("common(arma(1, 0)) + arma(1, 0) + common(arma(1, 0), name=b)", fixed, threads=1)
    assert engine.update(FRAME).log_evidence == pytest.approx(expected, rel=1e-9)


def test_series_without_common_block_match_separate_fits():
    frame, fixed = np.exp(FRAME[["north", "south"]] / 9) * [1, 1e4], {"obs_var": [0.02, 0.01], "level_var": 0.01}
    joint_engine = sbmi.Engine("log_normal(level)", fixed, threads=1).update(frame)
    assert joint_engine.result().settings["filter"] == "kalman"
    separate_engines = [
        sbmi.Engine("log_normal(level)", fixed | {"obs_var": noise}, threads=1).update(frame[name])
        for name, noise in zip(frame, fixed["obs_var"], strict=True)
    ]
    # A series with missing values lengthens the joint warm-up, which shifts the default initial state slightly.
    assert joint_engine.log_evidence == pytest.approx(sum(engine.log_evidence for engine in separate_engines), abs=0.5)
    for name, engine in zip(frame, separate_engines, strict=True):
        for statistic in ("mean", "sd", "q0.975"):
            np.testing.assert_allclose(
                joint_engine.forecast(2)[f"y[{name}]_{statistic}"], engine.forecast(2)[f"y_{statistic}"], 1e-6
            )


def test_common_plus_per_series_level_is_shift_invariant():
    frame = FRAME + np.array([1e4, -300, 0])
    fixed = FIXED | {"own_var": 0}
    engine = sbmi.Engine("common(level) + level(name=own)", fixed, threads=1).update(frame)
    centred = sbmi.Engine("common(level) + level(name=own)", fixed, threads=1).update(FRAME)
    assert engine.log_evidence == pytest.approx(centred.log_evidence, abs=1e-6)


def test_names_have_series_suffixes():
    model = sbmi.model("binomial(common(trend(0, 1), name=slow) + arma(1, 0))", series=["a", "b"])
    equations = model.equations({"slow_loading_0": 1})
    assert " ".join(equations.parameters) == (
        "slow_level_var slow_slope_var slow_loading_1 arma_var_0 arma_var_1 ar_partial_1_0 ar_partial_1_1"
    )
    assert " ".join(equations.named_states) == "slow_level slow_slope arma_a arma_b signal_a signal_b"
    assert " ".join(equations.contributions) == "slow arma_a arma_b"
    assert (list(equations.derived), model.inputs) == (["ar_1_0", "ar_1_1"], ("trials_0", "trials_1"))
    assert sbmi.model(get_registry().describe("model", model), series=["a", "b"]) == model
    assert sbmi.Common(sbmi.block("level")) + sbmi.block("cycle") == sbmi.model("common(level) + cycle")


@attrs.frozen
class Pair(sbmi.Block):
    parameters = {"pair_var": sbmi.Parameter.variance(size=2)}

    def initial(self, p):
        return sbmi.Normal([0, 0], var=p.pair_var)

    def transition(self, x, p):
        return self.initial(p)

    def contribution(self, x, p):
        return x[0] + x[1]


def test_vector_parameter_has_series_as_last_index():
    equations = sbmi.Formula(Pair(), series=2).equations({"pair_var_0": [1, 2], "pair_var_1": [3, 4], "obs_var": 1})
    assert equations.at([])(equations.initial.covariance).diagonal().tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize("split_index", [5, 40])
def test_checkpoint_preserves_columns_and_defaults(split_index, tmp_path):
    text, path = "common(level) + level(name=own)", tmp_path / "a.sbmi"
    priors = {"obs_var": NOISE, "own_var": 0, "level_var": 1, "loading_2": -2}
    sbmi.Engine(text, priors, threads=1).update(FRAME[:split_index]).save(path)
    expected = sbmi.Engine(text, priors, threads=1).update(FRAME).result()
    assert_same_result(sbmi.load(path).update(FRAME[split_index:]).result(), expected)
    assert_same_result(sbmi.load(path, text).update(FRAME[split_index:]).result(), expected)
    assert "loading_1 (south)" in expected.summary()
    assert "level(name='own', start=[" in expected.settings["model"]


def test_columns_are_matched_by_name():
    engine = sbmi.Engine(COMMON_LEVEL, FIXED, threads=1).update(FRAME[:30])
    with pytest.raises(sbmi.InputError, match="north"):
        engine.update(FRAME[30:].rename(columns={"north": "west"}))
    engine.update(FRAME.iloc[30:-1, ::-1]).update(FRAME.iloc[-1, ::-1])
    assert engine.log_evidence == pytest.approx(sbmi.Engine(COMMON_LEVEL, FIXED).update(FRAME.to_numpy()).log_evidence)


@pytest.mark.parametrize(
    ("text", "priors", "columns", "expected_text"),
    [
        ("level", {"obs_var_3": 1}, 3, "obs_var_3"),
        ("level", {"obs_var_1": 1}, 1, "obs_var_1"),
        ("level", {"obs_var": [1, 2]}, 3, "3 components"),
        ("common(level + common(cycle))", {}, 3, "cannot be nested"),
        ("common(level) + arma(1, 0)", {}, 12, r"--prior obs_var=.*common\("),
        ("robust(level)", {}, 2, "one series"),
        ("common(level)", {}, 1, "for several series"),
        ("common(level) + common(cycle)", {}, 3, "'loading' is declared twice"),
    ],
)
def test_invalid_multiseries_formula_is_rejected(text, priors, columns, expected_text):
    with pytest.raises(sbmi.InputError, match=expected_text):
        sbmi.Engine(text, priors).update(RNG.normal(size=(5, columns)))


def test_tables_and_plots_use_the_columns_names():
    engine = sbmi.Engine(COMMON_LEVEL, FIXED | {"obs_var_1": "log_normal(0, 1)"}, threads=1, record=5).update(FRAME)
    assert "y[far east]_p_value" in engine.trace()
    np.testing.assert_array_equal(engine.smoothed()["y[south]"], FRAME["south"])
    titles = " ".join(axes.get_title("left") for axes in plots.sheet(engine, forecast=2).axes)
    assert all(expected_text in titles for expected_text in ("far east", "obs_var_1 (south)", "common"))


def test_fit_command_accepts_several_columns(tmp_path):
    FRAME.to_csv(data := tmp_path / "a.csv", index=False, na_rep="NA")
    pd.concat([FRAME.assign(site=site) for site in "ab"]).to_csv(sites := tmp_path / "b.csv", index=False)
    flags = ["--model", COMMON_LEVEL, *(word for name in FRAME for word in ("--column", name)), "--threads", 1]
    flags += [word for name, value in FIXED.items() for word in ("--prior", f"{name}={value}")]
    expected = sbmi.Engine(COMMON_LEVEL, FIXED).update(FRAME).log_evidence
    assert run_json("fit", data, *flags)["log_evidence"] == pytest.approx(expected)
    assert run_json("fit", sites, *flags, "--by", "site")["series"]["b"]["log_evidence"] == pytest.approx(expected)
    assert "obs_var_1 (south)" in run_command("fit", sites, *flags, "--by", "site").stdout
    assert "Forecast of far east" in run_command("fit", data, *flags, "--forecast", 1).stdout


def test_fit_many_backtest_and_impact_preserve_series_names():
    expected = sbmi.Engine(COMMON_LEVEL, FIXED, threads=1).update(FRAME[:50])
    model = sbmi.model(COMMON_LEVEL, series=list(FRAME))
    fits = sbmi.fit_many(model, {"a": FRAME[:50], "b": FRAME.iloc[:50, ::-1]}, FIXED, forecast=1, threads=1)
    assert [fit.log_evidence for fit in fits.values()] == pytest.approx([expected.log_evidence] * 2)
    forecast = expected.forecast(1)["y[south]_mean"][0]
    backtest = sbmi.backtest(COMMON_LEVEL, FRAME, priors=FIXED, steps=1, start=50, threads=1)
    assert backtest.forecasts["y[south]_mean"][0] == pytest.approx(forecast)
    effects = sbmi.impact(COMMON_LEVEL, FRAME, since=51, priors=FIXED, threads=1).effects
    assert effects["counterfactual[south]_mean"][0] == pytest.approx(forecast, abs=0.05)
    assert expected.paths(2, count=5, seed=0).shape == (5, 2, 3)


@pytest.mark.filterwarnings("ignore:approximate")
def test_sequential_quadrature_matches_numerical_integration_for_counts():
    """Six series share a level, and a row has a missing value. A fine lattice gives the exact likelihood."""
    rng, loadings = np.random.default_rng(1), np.linspace(1, 0.5, 6)
    y = rng.poisson(np.exp(np.outer(2 + np.cumsum(rng.normal(0, 0.2, 25)), loadings))).astype(float)
    y[4, 2] = np.nan
    x, exact = np.linspace(-3, 6, 901), 0
    mass, transition_matrix = stats.norm(2, 1).pdf(x) / 100, stats.norm(0, 0.2).pdf(x[:, None] - x) / 100
    for row in y:
        mass = transition_matrix @ mass * np.nanprod(stats.poisson(np.exp(np.outer(x, loadings))).pmf(row), axis=1)
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum()
    fixed = {"loading": loadings, "level_var": 0.04}
    engine = sbmi.Engine("poisson(common(level(2, 1)))", fixed, filter="sequential_quadrature", threads=1).update(y)
    assert engine.result(correct=False).log_evidence == pytest.approx(exact, abs=0.3)


def test_many_count_series_default_to_sequential_quadrature():
    equations = attrs.evolve(sbmi.model("poisson(common(level) + level)"), series=tuple("abcdef")).equations()
    assert sbmi.component("filter", "auto").choose(equations) == sbmi.component("filter", "sequential_quadrature")


def test_heavy_tailed_series_use_sequential_quadrature_with_correction():
    """Two series share a level, and one has an outlier. A fine lattice gives the exact likelihood."""
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.5, 25))[:, None] + rng.standard_t(4, (25, 2))
    y[10, 1] += 8
    x, exact = np.linspace(-12, 12, 1201), 0
    mass, transition_matrix = stats.norm(0, 1).pdf(x) / 50, stats.norm(0, 0.5).pdf(x[:, None] - x) / 50
    for row in y:
        mass = transition_matrix @ mass * stats.t(4).pdf(row - x[:, None]).prod(axis=1)
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum()
    model = attrs.evolve(sbmi.model("student_t(common(level(0, 1)))"), series=("a", "b"))
    chosen = sbmi.component("filter", "auto").choose(model.equations({"loading_0": 1}))
    assert chosen == sbmi.component("filter", "sequential_quadrature")
    fixed = {"loading": 1, "level_var": 0.25, "obs_var": 1, "df": 4}
    assert sbmi.Engine(model, fixed, filter=chosen).update(y).log_evidence == pytest.approx(exact, abs=0.01)
