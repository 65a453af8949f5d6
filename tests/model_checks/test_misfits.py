"""Misfits are detected, located and reported, and data from the model itself rarely trigger one."""

import attrs
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.inference.residuals.scores import compute_normal_scores
from tests.assertions import simulate_level_series
from tests.cli.command import FLOW, YEARS, run_command, run_json, write_csv_columns
from tests.oracles import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

TRUE_PARAMETERS = {"obs_var": 1, "state_var": 0.25}
LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
VOLATILITY = {"phi": 0.95, "state_var": 0.05}


def fit_misfits(y, model="local_level", priors=None, **options):
    return {
        misfit.code: misfit for misfit in sbmi.Engine(model, priors, threads=1, **options).update(y).result().misfits
    }


def replace_values(y, indices, values):
    y = y.copy()
    y[indices] = values
    return y


def sample_variance_change(length, start, factor):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(0, 0.1, length)) + rng.normal(size=length) * np.where(
        np.arange(length) < start, 1, factor
    )


def compute_residuals(model, parameters, y):
    config = sbmi.Engine(model, parameters).update(y)._fit.config
    point = np.empty((0, 1))
    return compute_normal_scores(
        config, point, config.runner.initial_state(point), config.equations.rows(y.reshape(len(y), -1))
    )


def test_residuals_of_linear_model_equal_standardised_innovations():
    y = replace_values(simulate_level_series(60), [7], np.nan)
    reference_model = UnobservedComponents(y, "llevel")
    reference_model.initialize_known(np.zeros(1), np.array([[4.25]]))
    expected = reference_model.filter([1, 0.25]).standardized_forecasts_error[0]
    np.testing.assert_allclose(
        compute_residuals(LEVEL, TRUE_PARAMETERS, y)[0], replace_values(expected, [7], np.nan), atol=1e-6
    )


class LogDensityLevel(sbmi.Model):
    """`LEVEL`, in a form that hides its linearity."""

    def initial(self, p):
        return sbmi.Normal(0, var=4)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0.25)

    def observation(self, x, p):
        return sbmi.LogDensity(lambda y: -0.5 * ((y - x) ** 2 + np.log(2 * np.pi)))


def test_sampled_residuals_approximate_exact_residuals():
    y = simulate_level_series(300)
    sampled, exact = compute_residuals(LogDensityLevel(), {}, y), compute_residuals(LEVEL, TRUE_PARAMETERS, y)
    assert np.std(sampled - exact) < 0.3
    assert sampled.std() == pytest.approx(exact.std(), rel=0.05)


def test_false_positive_rate_is_low():
    has_misfit = [
        bool(fit_misfits(simulate_level_series(20 + 10 * seed, seed), LEVEL, TRUE_PARAMETERS)) for seed in range(100)
    ]
    assert sum(has_misfit) <= 5
    assert not fit_misfits(FLOW)


@pytest.mark.parametrize("indices", [[0], [1], [50], [99], [3, 20, 21, 60, 80]])
@pytest.mark.parametrize("is_sentinel", [True, False])
def test_outliers_are_reported_despite_inflating_variance(indices, is_sentinel):
    y = replace_values(FLOW, indices, -9999 if is_sentinel else 10 * FLOW[indices])
    actual = fit_misfits(y)
    assert list(actual) == ["outlier"]
    assert actual["outlier"].observations == tuple(index + 1 for index in indices)
    assert f"{y[indices[0]]:g} at observation {indices[0] + 1}" in actual["outlier"]
    assert ("--missing -9999" in actual["outlier"]) == is_sentinel


@pytest.mark.parametrize("index", [0, 2, 6])
def test_early_mild_outlier_is_reported_at_its_own_index(index):
    y = simulate_level_series(200) + np.resize([0, 9, -7, 3], 200)
    actual = fit_misfits(
        replace_values(y, index, y[index] + 25), "level + seasonal(4, learn_size=false)", {"seasonal_var": 0}
    )
    assert {code: misfit.observations for code, misfit in actual.items()} == {"outlier": (index + 1,)}


def test_long_run_of_sentinels_is_reported():
    assert fit_misfits(replace_values(FLOW, slice(30, 55), -9999))["outlier"].observations == tuple(range(31, 56))


@pytest.mark.parametrize("period", [7, 12])
def test_missing_season_is_reported_with_its_lag(period):
    actual = fit_misfits(simulate_level_series(200) + 4 * np.sin(np.arange(200) * 2 * np.pi / period))
    assert f"at lag {period}." in actual["autocorrelation"]
    assert f"seasonal({period})" in actual["autocorrelation"]


@pytest.mark.parametrize("factor", [2, 100, 0.1])
def test_variance_change_is_located_and_suppressed_by_discounting(factor):
    actual = fit_misfits(y := sample_variance_change(500, 400, factor))
    assert list(actual) == ["drift"]
    assert actual["drift"].observations[0] == pytest.approx(400, abs=20)
    assert "--half-life" in actual["drift"]
    assert not fit_misfits(y, half_life=40)


def test_discounted_outlier_is_no_longer_reported():
    engine = sbmi.Engine(LEVEL, half_life=20).update(replace_values(simulate_level_series(120), [110], 25))
    assert [misfit.observations for misfit in engine.result().misfits] == [(111,)]
    assert not engine.update(simulate_level_series(400)[120:]).result().misfits


def test_spread_shape_and_bias_are_distinguished():
    y, rng = simulate_level_series(600), np.random.default_rng(2)
    assert "spread" in fit_misfits(y, LEVEL, {"obs_var": 4, "state_var": 1})
    assert "student_t" in fit_misfits(0.1 * y + rng.laplace(size=600))["shape"]
    assert "skewed upwards" in fit_misfits(0.1 * y + rng.exponential(size=600))["shape"]
    assert "trend" in fit_misfits(y + np.arange(600))["bias"]


def test_volatility_model_detects_prices_and_excess_zeros():
    returns = sbmi.model("stochastic_volatility").simulate(VOLATILITY | {"mu": 0}, 200, seed=0).observations

    def fit_volatility_misfits(y):
        return fit_misfits(y, "stochastic_volatility", VOLATILITY)

    assert not fit_volatility_misfits(returns)
    assert "returns instead of prices" in fit_volatility_misfits(100 + np.cumsum(returns))["bias"]
    assert "exactly zero" in fit_volatility_misfits(replace_values(returns, slice(None, None, 6), 0))["ties"]


def test_overdispersed_counts_suggest_negative_binomial():
    rng = np.random.default_rng(0)
    assert not fit_misfits(rng.poisson(20, 200), "poisson_walk")
    assert "negative_binomial" in "".join(fit_misfits(rng.negative_binomial(4, 4 / 24, 200), "poisson_walk").values())


class BivariateLevel(LogDensityLevel):
    def observation(self, x, p):
        return sbmi.Normal([x, 2 * x], var=1)


def test_vector_misfit_names_component():
    y = replace_values(BivariateLevel().simulate({}, 200, seed=0).observations, (slice(5, 9), 0), np.nan)
    assert not fit_misfits(y, BivariateLevel())
    assert (
        "y[1] = -9999 at observation 31" in fit_misfits(replace_values(y, (30, 1), -9999), BivariateLevel())["outlier"]
    )


@attrs.frozen
class MinimalFilter(sbmi.GaussianFilter):
    """A third-party filter for `LEVEL` at `TRUE_PARAMETERS` that implements only the required methods."""

    def advance(self, equations, parameters, state, rows, terms):
        (mean, variance), total = state, np.zeros(state.shape[1])
        for y in rows[:, -1]:
            innovation_variance = variance + 1.25
            total = total + stats.norm.logpdf(y, mean, np.sqrt(innovation_variance))
            mean, variance = mean + (1 - 1 / innovation_variance) * (y - mean), 1 - 1 / innovation_variance
        return np.array([mean, variance]), {"predictive": total}


def test_minimal_filter_is_checked_or_reported_as_unchecked(monkeypatch):
    y = replace_values(simulate_level_series(60), [40], 30)
    assert (
        fit_misfits(y, LEVEL, TRUE_PARAMETERS, filter=MinimalFilter()) == fit_misfits(y, LEVEL, TRUE_PARAMETERS) != {}
    )
    monkeypatch.setattr(MinimalFilter, "advance_with_states", None)
    assert list(fit_misfits(y, LEVEL, TRUE_PARAMETERS, filter=MinimalFilter())) == ["unchecked"]


def test_negligible_departure_in_long_series_is_not_reported():
    rng = np.random.default_rng(0)
    noise = rng.standard_t(30, 100_001) * np.linspace(0.95, 1.05, 100_001)
    assert not fit_misfits(
        np.cumsum(rng.normal(0, 0.5, 100_000)) + noise[1:] + 0.1 * noise[:-1], LEVEL, TRUE_PARAMETERS
    )


@pytest.mark.parametrize("history", [0, None])
def test_misfits_are_invariant_to_chunking_and_saving_with_bounded_memory(history, tmp_path):
    y = replace_values(sample_variance_change(14_000, 9000, 2), [100], 14)
    expected = fit_misfits(y, LEVEL, {"state_var": 0.01}, history=history)
    assert (expected["outlier"].observations, *expected["drift"].observations) == ((101,), pytest.approx(9000, abs=130))
    engine = sbmi.Engine(LEVEL, {"state_var": 0.01}, history=history)
    for chunk in np.split(y, [1, 50, 4095, 4096, 4097, 9000]):
        assert engine.update(chunk).result().misfits is not None
        engine.save(tmp_path / "fit")
        engine = sbmi.load(tmp_path / "fit")
    assert engine.result().misfits == tuple(expected.values())
    inference_state = engine._fit.inference_state
    assert (
        sum(map(len, inference_state.pending_residual_rows)),
        len(inference_state.residual_statistics.segment_ends) <= 128,
    ) == (14_000 % 4096, True)


@pytest.mark.parametrize("name", ["local_level", "paper_no_history"])
def test_released_checkpoint_is_checked_from_stored_data(name):
    engine = sbmi.load(ROOT / f"tests/data/released/311fe28/{name}.sbmi")
    assert not engine.result().misfits
    (misfit,) = (
        engine.update(replace_values(engine.state.mean[0] + simulate_level_series(30), [20], -9999)).result().misfits
    )
    assert misfit.observations == (engine.observations - 9,)


def test_misfits_appear_in_all_reports_without_warning(recwarn):
    y = replace_values(FLOW, [50], -9999)
    engine = sbmi.Engine("local_level").update(y)
    (misfit,) = (result := engine.result()).misfits
    assert not recwarn
    assert (result.to_dict()["misfits"], result.to_dict()["warnings"]) == ([f"outlier: {misfit.message}"], [])
    assert "misfit: outlier" in result.summary()
    assert "No warnings" not in result.summary() + result._repr_html_()
    figure = plots.state(engine)
    assert "-9999" in "".join(text.get_text() for text in figure.texts)
    assert [line.get_xdata()[0] for line in figure.axes[0].lines if line.get_label() == "outlier"] == [51]
    fits = sbmi.fit_many("local_level", {"coded": y, "clean": FLOW}, threads=1)
    assert (fits["coded"].misfits[0].observations, fits["clean"].misfits) == ((51,), ())


def test_command_reports_file_rows_and_times(tmp_path):
    y, fit = replace_values(FLOW, [20], -9999), ("--model", "local_level", "--time", "year", "--threads", 1)
    data = write_csv_columns(tmp_path / "newest_first.csv", "year,flow", YEARS[::-1].astype(int), y[::-1])
    assert "-9999 at row 81 (1891)" in run_json("fit", data, *fit)["misfits"][0]
    assert "misfit: outlier" in run_command("fit", data, *fit).stdout
    data = write_csv_columns(
        tmp_path / "two.csv", "id,year,flow", ["a", "b"] * 100, YEARS.repeat(2), np.ravel([FLOW, y], "F")
    )
    series = run_json("fit", data, *fit, "--by", "id")["series"]
    assert (series["a"]["misfits"], "-9999 at row 43 (1891" in series["b"]["misfits"][0]) == ([], True)


def test_command_reports_early_row_after_absent_periods(tmp_path):
    days = np.delete(np.datetime64("1990-01-01") + np.arange(22_003), [40, 41, 90])
    y = replace_values(simulate_level_series(22_000), [60], -9999)
    prior_flags = ("--prior", "obs_var=1", "--prior", "level_var=0.25", "--prior", "seasonal_var=0")
    data = write_csv_columns(tmp_path / "days.csv", "day,y", days, y)
    output = run_json(
        "fit", data, "--model", "level + seasonal(2)", *prior_flags, "--time", "day", "--save", tmp_path / "fit"
    )
    assert f"-9999 at row 62 ({days[60]})" in output["misfits"][0]
    assert run_json("resume", tmp_path / "fit")["misfits"] == output["misfits"]
