"""A backtest matches separate fits, uses no future data, and computes its scores as defined."""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.batch import scheduling
from sbmi_framework.evaluation.backtests import online_forecast

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

RNG = np.random.default_rng(0)
SEASONAL_EFFECT = 6 * np.sin(2 * np.pi * np.arange(72) / 12)
MONTHLY = pd.Series(
    100 + RNG.normal(size=72).cumsum() + SEASONAL_EFFECT + RNG.normal(size=72),
    pd.date_range("2016", periods=72, freq="MS"),
)
Y = MONTHLY.to_numpy()
SEASONAL = "level + seasonal(12, harmonics=1, learn_size=false)"
DECILES = np.arange(1, 10) / 10


def compute_forecasts(model, data, inputs=None, **options):
    return sbmi.backtest(model, data, inputs, threads=1, **options).forecasts.to_frame().reset_index()


def select_forecasts_until(origin, table):
    return table[table.origin <= origin].filter(like="y_").to_numpy()


@pytest.mark.parametrize("model", [SEASONAL, "auto", ["level", "log_normal(level)"]], ids=str)
@pytest.mark.parametrize("dated", [True, False], ids=["dated", "undated"])
def test_forecasts_do_not_depend_on_future_values(model, dated):
    """Origins begin within the warm-up. The second series later has a new scale, a new period and a missing value."""
    first = MONTHLY[:44]
    second = first.where(np.arange(44) < 27, 5000 + 900 * (np.arange(44) % 5)).mask(np.arange(44) == 28)[:40]
    tables = [
        compute_forecasts(model, series if dated else series.to_numpy(), steps=3, start=3, every=8)
        for series in (first, second)
    ]
    assert np.array_equal(*(select_forecasts_until(27, table) for table in tables))
    assert tables[1].query("origin == 35")["y_q0.5"].min() > 1000


def test_forecasts_do_not_depend_on_future_calendar():
    """Only the later dates show that the first were every seventh day of a daily series."""
    weekly = pd.date_range("2020-01-06", periods=60, freq="7D")
    daily = weekly[:12].append(pd.date_range(weekly[12], periods=48))
    results = [
        sbmi.backtest("level + seasonal(7)", Y[:60], time=times, steps=2, start=6, every=60)
        for times in (weekly, daily)
    ]
    assert np.array_equal(*(result.forecasts["y_q0.1"] for result in results))
    assert results[0].scores["crps"].tolist() == results[1].scores["crps"].tolist()


@pytest.mark.parametrize(("full", "tolerance"), [(False, 0.02), (True, 1e-5)], ids=["running", "full"])
def test_forecasts_match_separate_fits_with_inputs_missing_values_and_absent_dates(full, tolerance):
    x = pd.Series(np.random.default_rng(1).normal(size=72), MONTHLY.index)
    y = (MONTHLY + 3 * x).mask(np.arange(72) == 41).drop(MONTHLY.index[[20, 53]])
    model = f"{SEASONAL} + regression(x)"
    table = compute_forecasts(model, y, {"x": x}, steps=4, start=40, every=11, full=full)
    assert table.origin.unique().tolist() == [40, 51, 62]
    for origin, rows in table.groupby("origin"):
        future_values = y[origin : origin + 4]
        expected = (
            sbmi.Engine(model, threads=1).update(y[:origin], {"x": x}).forecast(4, {"x": x}, time=future_values.index)
        )
        assert np.array_equal(rows.y, future_values, equal_nan=True)
        assert (rows.time.to_numpy() == future_values.index.to_numpy()).all()
        for column in ("y_q0.025", "y_q0.5", "y_q0.975"):
            assert (rows[column].to_numpy() - expected[column]) / (4 * expected["y_sd"]) == pytest.approx(
                0, abs=tolerance
            )


def test_scores_match_forecast_table():
    y = MONTHLY.mask(np.arange(72) == 50)
    result = sbmi.backtest({"plain": "level", "seasonal": SEASONAL}, y, steps=5, start=30, threads=1)
    table, scores = result.forecasts.to_frame().reset_index().dropna(), result.scores.to_frame()
    scale = table.origin.map(lambda origin: abs(y[:origin].diff(12)).mean())
    errors = table.y.to_numpy()[:, None] - table[[f"y_q{level}" for level in DECILES]].to_numpy()
    low, high = table["y_q0.025"], table["y_q0.975"]
    table["crps"] = 2 * np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(axis=1) / scale
    table["mase"] = abs(errors[:, 4]) / scale
    table["msis"] = (high - low + 40 * (low - table.y).clip(0) + 40 * (table.y - high).clip(0)) / scale
    table["coverage"] = table.y.between(low, high)
    names = ["crps", "mase", "msis", "coverage"]
    for model, model_rows in table.groupby("model"):
        assert scores.loc[model, names].tolist() == pytest.approx(model_rows[names].mean().tolist())
        by_step = result.scores_by_step.to_frame().query("model == @model")
        assert by_step.crps.tolist() == pytest.approx(model_rows.groupby("step").crps.mean().tolist())
    assert scores.index[0] == "seasonal"
    assert scores.crps.is_monotonic_increasing
    assert scores.crps_diff.tolist() == pytest.approx((scores.crps - scores.crps.min()).tolist())
    assert 0 < 2 * scores.crps_diff_se["plain"] < scores.crps_diff["plain"]
    assert "last season of 12 rows" in " ".join(repr(result).split())


def test_missing_row_may_lack_its_input():
    x = np.random.default_rng(1).normal(size=72)
    is_missing = np.arange(72) == 65
    table = compute_forecasts(
        "level + regression(x)",
        np.where(is_missing, np.nan, Y),
        {"x": np.where(is_missing, np.nan, x)},
        steps=3,
        start=-10,
    )
    assert (table["y_q0.5"].isna() == (table.origin + table.step == 66)).all()


def test_vector_components_are_scored_separately_by_name():
    frame = pd.DataFrame({"north": Y, "south": Y[::-1]})
    result = sbmi.backtest("level", frame, priors={"obs_var": 1}, steps=2, start=60, threads=1)
    table = result.forecasts.to_frame().reset_index()
    errors = [
        abs(table[f"y[{name}]"] - table[f"y[{name}]_q0.5"]) / table.origin.map(lambda n, y=y: abs(y[:n].diff()).mean())
        for name, y in frame.items()
    ]
    assert result.scores.to_frame().mase["level"] == pytest.approx(np.mean(errors))


def test_online_forecast_that_differs_from_full_result_warns(monkeypatch):
    """After three rows the parameters are so uncertain that one point cannot represent the posterior."""
    options = {"steps": 6, "start": 3, "every": 100, "threads": 1}
    assert sbmi.backtest("level", Y, **options).warnings == ()
    monkeypatch.setattr(online_forecast, "_TOTAL_POINTS", 1)
    monkeypatch.setattr(online_forecast, "_MIN_POINTS_PER_MODEL", 1)
    with pytest.warns(sbmi.SbmiWarning, match="rough_backtest"):
        sbmi.backtest("level", Y, **options)


def test_season_longer_than_training_rows_is_not_used_for_scale():
    dated, undated = (sbmi.backtest(["level", "local_level"], y[:30], steps=1, start=12, every=3) for y in (MONTHLY, Y))
    assert "no season of 12" in dated.notes[-1]
    assert dated.scores["crps"] == pytest.approx(undated.scores["crps"])
    assert "average(level, local_level)" in dated.scores["model"]


@pytest.mark.parametrize("cores", [1, 2])
def test_series_have_equal_weight_and_failed_series_is_excluded(cores, monkeypatch):
    monkeypatch.setattr(scheduling, "_MIN_PARALLEL_SECONDS", 0)
    series = {"a": Y, "b": Y[:50][::-1], "short": Y[:9], "c": 2 * Y[20:], "d": -Y[:40]}
    frame = pd.concat(pd.DataFrame({"shop": key, "y": y}) for key, y in series.items())
    result = sbmi.backtest("level", frame, by="shop", steps=2, start=-12, threads=cores)
    expected = {
        key: sbmi.backtest("level", y, steps=2, start=-12).scores.to_frame().crps
        for key, y in series.items()
        if key != "short"
    }
    assert list(result.failures) == ["short"]
    assert result.scores.to_frame().crps.to_dict() == pytest.approx(pd.DataFrame(expected).mean(axis=1).to_dict())
    by_series = result.scores_by_series.to_frame().query("model == 'level'").crps
    assert by_series.to_dict() == pytest.approx({key: crps["level"] for key, crps in expected.items()})
    assert set(result.forecasts["shop"]) == set(expected)


@pytest.mark.parametrize(
    ("overrides", "expected_message"),
    [
        ({"start": 72}, "leave one to predict"),
        ({"start": -80}, "at least 2 rows"),
        ({"start": 0.5}, "integer"),
        ({"every": 0}, "every"),
        ({"data": np.ones(60)}, "are constant"),
        ({"data": MONTHLY.iloc[np.r_[:50, 51, 50, 52:72]]}, "row 52"),
        ({"data": np.append(Y, np.inf)}, "row 73"),
        ({"model": {"a": "level", "b": "log_normal(level)"}, "data": np.append(Y, -1)}, "row 73.*in b"),
        ({"model": {"a": "level"}, "priors": {"slope_var": 1}}, "slope_var"),
        ({"inputs": {"price": Y}}, "price"),
    ],
)
def test_invalid_arguments_are_rejected(overrides, expected_message):
    with pytest.raises(sbmi.InputError, match=expected_message):
        sbmi.backtest(**{"model": "level", "data": Y, "steps": 3, "start": 49, "every": 10, "threads": 1} | overrides)


def test_steps_past_end_of_series_are_not_reported():
    result = sbmi.backtest("level", Y, steps=1000, start=-3, threads=1)
    assert result.scores_by_step["step"].tolist() == [1, 1, 2, 2, 3, 3]
    assert "1 to 3 steps ahead" in repr(result)


def test_notes_that_differ_only_in_counts_are_merged_across_series():
    series = {"a": MONTHLY.drop(MONTHLY.index[[20]]), "b": MONTHLY.drop(MONTHLY.index[[20, 30]])}
    frame = pd.concat(pd.DataFrame({"shop": key, "month": y.index, "y": y.to_numpy()}) for key, y in series.items())
    result = sbmi.backtest("level", frame, by="shop", column="y", time="month", steps=1, start=-2, threads=1)
    (note,) = result.notes
    assert note.endswith("(Series 'a', and likewise 1 more.)")


def test_subdaily_backtest_scores_weekly_naive_forecast_on_daily_scale():
    hours = pd.date_range("2024-04-01", periods=3 * 168, freq="h")
    y = 100 - 50 * (hours.day_of_week >= 5) + np.random.default_rng(0).normal(size=len(hours))
    y, options = np.asarray(y), {"steps": 24, "every": 24, "priors": {"obs_var": 1, "state_var": 1}, "threads": 1}
    result = sbmi.backtest("local_level", y, time=hours, start=336, **options)
    expected = np.mean(
        [
            abs(y[origin : origin + 24] - y[origin - 168 : origin - 144]).mean()
            / abs(y[24:origin] - y[: origin - 24]).mean()
            for origin in range(336, len(y), 24)
        ]
    )
    assert (result.scores["model"][0], result.scores["mase"][0]) == ("naive_weekly", pytest.approx(expected))
    assert "naive_weekly repeats the last week" in " ".join(repr(result).split())
    short_history = sbmi.backtest("local_level", y[:160], time=hours[:160], start=100, **options)
    assert set(short_history.scores["model"]) == {"local_level", "naive"}
