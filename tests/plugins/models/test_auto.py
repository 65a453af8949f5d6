"""The automatic forecaster on synthetic series with known structure."""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_plugins.models.auto.periods import find_periods

T = np.arange(68)
NOISE = np.random.default_rng(0).normal(size=len(T))
SEASON = np.array([1.0, -0.5, 0.2, -0.7])[T % 4]
EXPONENTIAL_GROWTH = 20 * np.exp(0.04 * T + 0.2 * SEASON)
SPARSE_COUNTS = (NOISE > 0.7) * np.random.default_rng(1).integers(1, 9, len(T))


def fit_auto(y, period=1, **options):
    return sbmi.Engine(sbmi.model("auto", period=period), threads=1, **options).update(y)


def sum_member_probabilities(engine, substring):
    """Return the total posterior probability of the members whose name contains `substring`."""
    models = engine.result().models
    return models["probability"][[substring in name for name in models["model"]]].sum()


def join_notes(engine):
    return " ".join(engine.result().notes)


@pytest.mark.parametrize(
    ("y", "log_scale_probability", "seasonal"),
    [
        (20 + 3 * T + 10 * SEASON + 2 * NOISE, 0, 1),
        (EXPONENTIAL_GROWTH * np.exp(0.04 * NOISE), 1, 1),
        (2 * NOISE, 0, 0),
    ],
    ids=["additive", "multiplicative", "noise"],
)
def test_structure_is_identified_and_intervals_cover_holdout(y, log_scale_probability, seasonal):
    engine = fit_auto(y[:60], 4)
    assert sum_member_probabilities(engine, "log_") == pytest.approx(log_scale_probability, abs=0.1)
    # The seasonal amplitude is estimated, so a spurious season reduces a member's evidence only slightly.
    assert (
        sum_member_probabilities(engine, "seasonal") > 0.9
        if seasonal
        else sum_member_probabilities(engine, "seasonal") < 0.5
    )
    assert f"4 rows, {'kept' if seasonal else 'not kept'}" in join_notes(engine)
    table = engine.forecast(8, levels=[0.005, 0.995])
    assert ((table["y_q0.005"] < y[60:]) & (y[60:] < table["y_q0.995"])).all()
    assert table["y_sd"][0] < (0.1 * y[60] if log_scale_probability else 4)
    assert seasonal or np.ptp(table["y_mean"]) < 0.6
    assert not table.warnings


def test_log_scale_has_probability_half_when_transform_is_nearly_linear():
    engine = fit_auto(1e5 + np.cumsum(NOISE[:40]) + 3 * SEASON[:40], 4)
    assert sum_member_probabilities(engine, "log_") == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("y", [50 * np.exp(0.1 * np.cumsum(NOISE[:15])), np.full(3, 7.1234567)], ids=["walk", "flat"])
def test_result_is_invariant_to_units(y):
    small, large = fit_auto(y), fit_auto(1e6 * y)
    assert sum_member_probabilities(large, "log_") == pytest.approx(sum_member_probabilities(small, "log_"), abs=1e-4)
    assert 0.1 < sum_member_probabilities(small, "log_") < 0.9
    np.testing.assert_allclose(large.forecast(2)["y_q0.975"], 1e6 * small.forecast(2)["y_q0.975"], rtol=1e-4)


def test_single_observation_gives_wide_forecast_interval():
    table = fit_auto([100.0]).forecast(3)
    assert table["y_q0.5"] == pytest.approx(100, rel=0.05)
    assert (table["y_q0.975"] > 200).all()
    assert (table["y_mean"] < 300).all()


@pytest.mark.parametrize("value", [0.0, 3.0, 12.5])
def test_forecast_of_constant_series_is_constant(value):
    table = fit_auto(np.full(12, value)).forecast(3)
    np.testing.assert_allclose([table["y_q0.025"], table["y_q0.975"]], value, atol=1e-3)
    assert not table.warnings


@pytest.mark.filterwarnings("ignore:exploding_forecast")
def test_forecast_mean_is_bounded_for_volatile_series():
    y = np.exp(1.5 * np.cumsum(NOISE[:20]))
    assert fit_auto(y).forecast(18)["y_mean"].max() < 5 * y.max()


@pytest.mark.parametrize(
    ("rows", "factors", "final_factor"),
    [([40], 10, 1), ([8], 0, 1), ([40, 41, 42], [0.5, 0.05, 0.3], 1), (slice(52, None), 0.4, 0.4)],
    ids=["outlier", "zero", "temporary drop", "level shift"],
)
def test_forecast_is_robust_to_outliers_and_level_shifts(rows, factors, final_factor):
    y = 100 * EXPONENTIAL_GROWTH * np.exp(0.03 * NOISE)
    y[rows] *= factors
    table = fit_auto(y[:60].round(), 4).forecast(8)
    np.testing.assert_allclose(table["y_q0.5"], 100 * final_factor * EXPONENTIAL_GROWTH[60:], rtol=0.12)


def test_intervals_adapt_to_variance_change():
    sds = np.repeat([1.0, 10], 34)
    sd_after_increase, sd_after_decrease = (
        fit_auto(100 + sd * NOISE).forecast(1)["y_sd"][0] for sd in (sds, sds[::-1])
    )
    assert 7 < sd_after_increase < 16
    assert sd_after_decrease < 3.5


def test_only_a_continuous_series_without_zeros_can_fall_through_zero():
    decreasing = 70.5 - T + NOISE
    engine = fit_auto(decreasing)
    median = engine.forecast(20)["y_q0.5"][-1]
    # The true value is -16.5, and the slope is damped.
    assert -17 < median < -10
    assert np.median(engine.paths(20, count=200, seed=0)[:, -1]) == pytest.approx(median, abs=2)
    for y in (decreasing.round(), decreasing * (T != 9), np.exp(-0.1 * T + 0.3 * NOISE), np.abs(NOISE)):
        engine = fit_auto(y)
        assert engine.forecast(20)["y_q0.025"].min() >= 0
        assert engine.paths(20, count=200, seed=0).min() >= 0


def test_quantiles_of_volatile_series_are_not_clipped_and_moments_are_finite():
    y = np.exp(0.6 * np.cumsum(NOISE))
    engine = fit_auto(y)
    table, totals = (engine.forecast(24, levels=[0.99], cumulative=cumulative) for cumulative in (False, True))
    assert table["y_q0.99"][-1] > 15 * y.max()
    assert max(table["y_mean"][-1], table["y_sd"][-1]) < 10 * y.max()
    assert max(totals["y_mean"][-1], totals["y_sd"][-1]) < 240 * y.max()


@pytest.mark.parametrize("zero_rows", [slice(50), slice(20, 45)], ids=["launch", "stock-out"])
def test_run_of_zeros_does_not_widen_later_intervals(zero_rows):
    y = 2000 + 50 * NOISE
    y[zero_rows] = 0
    table = fit_auto(y).forecast(3)
    assert table["y_q0.5"] == pytest.approx(2000, abs=60)
    assert (table["y_q0.975"] - table["y_q0.025"]).max() < 400


@pytest.mark.parametrize("size", [1, 50])
def test_one_sale_after_many_zeros_is_rare_demand(size):
    assert fit_auto(np.append(np.zeros(99), size)).forecast(12)["y_mean"].mean() < 0.2 * size


def test_sparse_counts_have_integer_quantiles():
    engine = fit_auto(SPARSE_COUNTS)
    table = engine.forecast(6)
    assert 0.01 < sum_member_probabilities(engine, "negative_binomial") < 0.99
    assert (table["y_q0.5"] == 0).all()
    assert (table["y_q0.975"] % 1 == 0).all()
    assert table["y_mean"] == pytest.approx(SPARSE_COUNTS.mean(), rel=0.6)
    assert not table.warnings


def test_poisson_counts_have_no_hurdle_member():
    y = np.random.default_rng(0).poisson(0.7, 200)
    members = sbmi.model("auto", period=1).choose(None, y[:, None].astype(float)).members
    assert [member.family for member in members] == ["negative_binomial"]


def test_total_of_intermittent_demand_matches_simulation():
    rng = np.random.default_rng(1)
    demand = (rng.random((2000, 28)) < 0.3) * rng.exponential(4, (2000, 28))
    table = fit_auto(demand[:20].ravel()).forecast(28, cumulative=True)
    actual = [table[f"y_q{level}"][-1] for level in (0.025, 0.5, 0.975)]
    assert actual == pytest.approx(np.quantile(demand.sum(axis=1), [0.025, 0.5, 0.975]), rel=0.35)
    assert not table.warnings


def test_counts_that_become_large_use_trend_members():
    y = np.random.default_rng(0).poisson(np.exp(0.15 * T[:30] - 1))
    assert sum_member_probabilities(fit_auto(y), "trend") == pytest.approx(1)


@pytest.mark.parametrize(
    ("y", "period"),
    [
        (np.r_[np.zeros(20), SPARSE_COUNTS[:30], 2.5, 3], 1),
        (np.r_[EXPONENTIAL_GROWTH[:30], 0, EXPONENTIAL_GROWTH[31:50], -1, 90], None),
    ],
    ids=["counts followed by a noninteger", "a period, a zero and a negative value"],
)
def test_member_selection_is_independent_of_batching(y, period, tmp_path):
    batch_engine = fit_auto(y, period, record=4)
    engine = fit_auto(y[:1], period, record=4)
    for chunk in np.split(y[1:], [5, 25, 31, 45, 50]):
        engine.update(chunk).save(tmp_path / "fit")
        engine = sbmi.load(tmp_path / "fit", sbmi.model("auto", period=period) if len(chunk) > 10 else None, threads=1)
    assert engine.result().notes == batch_engine.result().notes
    for actual, expected in ((engine.forecast(3), batch_engine.forecast(3)), (engine.trace(), batch_engine.trace())):
        pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "last_values", "family"),
    [(SPARSE_COUNTS, [0.5, 1], "robust"), (20 + NOISE, [0, 20], "hurdle"), (20 + NOISE, [0, -1], "robust(")],
)
def test_value_after_selection_window_switches_members(values, last_values, family):
    y = np.r_[np.resize(values, 2100), last_values]
    batch_engine = fit_auto(y)
    chunked_engine = fit_auto(y[:2090])
    assert sum_member_probabilities(chunked_engine, "hurdle(trend") == 0
    chunked_engine.update(y[2090:-1]).update(y[-1])
    assert sum_member_probabilities(batch_engine, family) == pytest.approx(1)
    assert chunked_engine.log_evidence == pytest.approx(batch_engine.log_evidence)


def test_extra_blocks_are_added_to_every_member(tmp_path):
    price = 10 + np.cos(T**2)
    y = 500 + 10 * SEASON - 200 * price + 2000 + NOISE
    model = sbmi.model("auto + regression(price)", period=4)
    assert model == sbmi.model("auto", period=4) + sbmi.block("regression", "price")
    sbmi.Engine(model, threads=1).update(y[:60], {"price": price[:60]}).save(tmp_path / "fit")
    engine = sbmi.load(tmp_path / "fit")
    assert sum_member_probabilities(engine, "regression") == pytest.approx(1)
    # The input explains all the drift.
    assert sum_member_probabilities(engine, "steady") > 0.5
    assert sbmi.model(engine.result().settings["model"]) == model
    np.testing.assert_allclose(engine.forecast(8, {"price": price[60:]})["y_q0.5"], (y - NOISE)[60:], atol=2)


@pytest.mark.parametrize("options", [{"filter": "kalman"}, {"rule": "bmi"}, {"adapter": "tracking"}], ids=str)
def test_explicit_components_select_classic_members(options):
    models = fit_auto([], **options).result().models
    assert len(models) == 5
    assert not any("robust" in name for name in models["model"])


def test_period_is_detected_without_dates():
    engine = fit_auto(EXPONENTIAL_GROWTH * np.exp(0.04 * NOISE), None)
    assert "A season of 4 rows was detected" in join_notes(engine)
    assert "No season was tried" in join_notes(fit_auto(NOISE, None))
    assert "season" not in join_notes(fit_auto(NOISE))


@pytest.mark.parametrize("periods", [(3,), (7,), (10,), (12,), (17,), (52.1775,), (24, 168)])
def test_find_periods_recovers_true_periods(periods):
    t = np.arange(int(8 * max(periods)) + 30)
    rng = np.random.default_rng(2)
    harmonics = sum(np.sin(2 * np.pi * t / period + 1) + np.cos(4 * np.pi * t / period) / 2 for period in periods)
    y = 0.01 * t + harmonics + rng.normal(0, 0.3, len(t))
    y[9] = np.nan
    assert find_periods(y) == pytest.approx(periods, rel=0.004)


def test_find_periods_has_low_false_positive_rate():
    noises = np.random.default_rng(3).normal(size=(60, 80))
    assert sum(bool(find_periods(y)) for y in (*noises, *noises.cumsum(axis=1))) <= 3


@pytest.mark.parametrize("period", [2, 7, 2.5, 24, 52.18, 1440, (7, 365.25), (168, 24), (24, 48), (24, 168, 8766)])
def test_seasonal_state_size_is_bounded_for_any_period(period):
    members = sbmi.model("auto", period=period).members(None)
    assert sorted(members[0].periods) == sorted(np.atleast_1d(period))
    assert sum(2 * block.harmonics for block in members[0].blocks if block.periods) <= 56
    assert len(members[-1].periods) == np.size(period) - 1


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4, 1e9])
def test_first_value_is_not_an_outlier_in_any_units(unit):
    assert fit_auto(unit * (NOISE.cumsum() - 30)).result().misfits == ()


def test_hourly_forecast_has_a_weekend_shape_of_its_own():
    times = pd.date_range("2024-04-01", periods=5 * 168, freq="h")
    peak_hours = np.where(times.day_of_week >= 5, 14, 8)
    expected = 30 + 300 * np.exp(-0.5 * (times.hour.to_numpy() - peak_hours) ** 2)
    y = pd.Series(expected * np.random.default_rng(0).lognormal(0, 0.05, len(times)), times)

    engine = sbmi.Engine("auto", threads=1).update(y[:-168])

    assert "profile" in engine.result().models["model"][0]
    assert np.abs(engine.forecast(168)["y_q0.5"] - expected[-168:]).mean() < 10


def test_daily_durations_need_no_dates_for_the_month_edges():
    y = 50 + np.random.default_rng(0).normal(size=20)
    forecast = sbmi.Engine("auto").update(y, time=pd.to_timedelta(np.arange(20), "D")).forecast(1)
    assert forecast["y_q0.5"][0] == pytest.approx(50, abs=2)


@pytest.mark.parametrize(("option", "parameter"), [("", "lag_decay"), (", name=heat", "heat_decay")])
def test_lag_prior_follows_the_name_of_the_regression(option, parameter):
    choice = (sbmi.model("auto", period=48) + sbmi.block(f"regression(x{option})")).choose(None, np.empty((0, 1)))
    assert any(parameter in member.parameters for member in choice.members)
    assert choice.priors[parameter] == "beta(4, 1)"
