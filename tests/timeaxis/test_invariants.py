"""Property tests of the invariants of times, over models, calendars, time zones, split points and interfaces.

1. Every input row is used once.
2. Absent periods are missing values.
3. Forecasts, paths, totals, impacts and backtests map future times to steps as a fit does.
4. One pass equals any split with a save and a resume.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import sbmi_framework as sbmi
from tests.cli.command import run_json

LEVEL = "level(start=0, start_var=4)"
SEASONS = {
    "none": "",
    "dummy": " + seasonal({period}, start_var=4)",
    "rotating": " + seasonal({period}, harmonics=1, start_var=4)",
    "coefficients": " + seasonal({period}, harmonics=2, start_var=4, learn_smoothness=true)",
}
# Each entry is (pandas frequency, season length). The first two repeat an hour on 2024-10-27 in Europe.
CALENDARS = [("h", 24), ("30min", 48), ("D", 7), ("B", 5), ("QS", 4)]
ZONES = [None, "UTC", "Europe/Berlin"]
ROW_COUNT = 72


def get_priors(season):
    priors = {"obs_var": 1, "level_var": 0.1}
    return (
        priors
        | ({} if season == "none" else {"seasonal_var": 0})
        | ({"seasonal_smoothness": 0} if season == "coefficients" else {})
    )


def get_formula(season, period):
    return LEVEL + SEASONS[season].format(period=period)


def make_engine(season, period):
    return sbmi.Engine(get_formula(season, period), get_priors(season), threads=1)


def make_series(times):
    return pd.Series(np.random.default_rng(0).normal(size=len(times)).round(3), times.rename("time"), name="y")


def make_times(frequency, zone, row_count=ROW_COUNT):
    """Return times whose repeated hour, if the zone has one, starts at index 50."""
    start = pd.Timestamp("2024-10-27 02:00") - 50 * pd.Timedelta("30min" if frequency == "30min" else "1h")
    return pd.date_range(
        start if frequency in ("h", "30min") else start.normalize(), periods=row_count, freq=frequency, tz=zone
    )


def make_saturday_times(day_count=98):
    """Return the opening days of a shop that starts to open on Saturdays after 8 weeks."""
    days = pd.date_range("2024-01-01", periods=day_count)
    return days[(days.day_of_week < 5) | ((days.day_of_week == 5) & (days > "2024-02-26"))]


def fit_in_parts(engine, series, split_indices, path):
    for start, stop in itertools.pairwise([0, *sorted(split_indices), len(series)]):
        engine.update(series.iloc[start:stop]).save(path)
        engine = sbmi.load(path, threads=1)
    return engine


def assert_same_fit(actual, expected):
    assert actual.observations == expected.observations
    assert actual.log_evidence == pytest.approx(expected.log_evidence, abs=1e-8)
    actual_forecast, expected_forecast = actual.forecast(3), expected.forecast(3)
    assert_allclose(actual_forecast["y_mean"], expected_forecast["y_mean"], atol=1e-8)
    assert_array_equal(actual_forecast["time"], expected_forecast["time"])


@st.composite
def draw_cases(draw):
    """Draw `(season, period, complete series, series with absent rows)`."""
    frequency, period = draw(st.sampled_from(CALENDARS))
    season = draw(st.sampled_from([name for name in SEASONS if name != "dummy" or period < 10]))
    complete = make_series(make_times(frequency, draw(st.sampled_from(ZONES))))
    # The rows of the repeated hour stay, because an absent one has no period of its own.
    absent_indices = draw(st.sets(st.integers(1, 48) | st.integers(55, ROW_COUNT - 2), max_size=5))
    return season, period, complete, complete.drop(complete.index[sorted(absent_indices)])


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    return tmp_path_factory.mktemp("invariants")


split_index_sets = st.sets(st.integers(1, 60) | st.integers(46, 54), min_size=1, max_size=3)


@settings(max_examples=18)
@given(draw_cases())
def test_rows_are_used_once_and_absent_periods_are_missing_values(case):
    season, period, complete, series = case
    engine = make_engine(season, period).update(series)
    assert_array_equal(engine.smoothed()["y"], series.reindex(complete.index))
    assert_same_fit(engine, make_engine(season, period).update(series.reindex(complete.index)))


@settings(max_examples=18)
@given(draw_cases(), split_index_sets)
def test_one_pass_equals_any_split(output_directory, case, split_indices):
    season, period, _, series = case
    actual = fit_in_parts(make_engine(season, period), series, split_indices, output_directory / "fit.sbmi")
    assert_same_fit(actual, make_engine(season, period).update(series))


@settings(max_examples=8)
@given(draw_cases(), st.integers(40, 60))
def test_command_with_resume_equals_one_pass_in_python(output_directory, case, split_index):
    season, period, _, series = case
    old_path, new_path, checkpoint = (output_directory / name for name in ("old.csv", "new.csv", "command.sbmi"))
    series.iloc[:split_index].to_csv(old_path)
    series.iloc[split_index:].to_csv(new_path)
    prior_flags = [f"--prior={name}={value}" for name, value in get_priors(season).items()]
    checkpoint.unlink(missing_ok=True)
    run_json("fit", old_path, "--model", get_formula(season, period), *prior_flags, "--save", checkpoint)
    report = run_json("resume", checkpoint, new_path)
    expected = make_engine(season, period).update(series)
    assert report["observations"] == expected.observations
    assert report["log_evidence"] == pytest.approx(expected.log_evidence)


@settings(max_examples=8)
@given(draw_cases(), st.integers(44, 52))
def test_predictions_map_times_to_steps_as_a_fit_does(case, origin):
    season, period, _, series = case
    past, future = series.iloc[:origin], series.iloc[origin : origin + 8]
    engine = make_engine(season, period).update(past)
    forecast = engine.forecast(8, time=future.index)
    extended = make_engine(season, period).update(pd.concat([past, future[:-1] * np.nan]))
    assert forecast["t"][-2] == extended.observations
    assert forecast["y_mean"][-1] == pytest.approx(extended.forecast(1, time=future.index[-1:])["y_mean"][0])
    paths = engine.paths(8, count=4000, seed=0, time=future.index)
    assert_allclose(paths.mean(axis=0), forecast["y_mean"], atol=0.15)
    totals = engine.forecast(8, time=future.index, cumulative=True)
    assert_allclose(totals["y_mean"], np.cumsum(forecast["y_mean"]), atol=0.3)
    arguments = get_formula(season, period), series.iloc[: origin + 8]
    impact = sbmi.impact(*arguments, since=origin + 1, priors=get_priors(season), threads=1)
    assert_allclose(impact.effects["counterfactual_mean"], forecast["y_mean"], atol=1e-8)
    backtest = sbmi.backtest(*arguments, steps=8, start=origin, every=8, priors=get_priors(season), threads=1)
    assert_allclose(backtest.forecasts["y_mean"], forecast["y_mean"], atol=1e-6)


@pytest.mark.parametrize("is_zone_aware", [True, False])
@pytest.mark.parametrize(
    ("season", "frequency", "period"),
    [("dummy", "h", 24), ("rotating", "h", 24), ("rotating", "30min", 48), ("coefficients", "30min", 48)],
)
def test_repeated_hour_observes_the_same_seasonal_index(season, frequency, period, is_zone_aware):
    """The reference is the joint normal density of a random walk, a fixed function of the local time, and noise."""
    times = make_times(frequency, "Europe/Berlin")
    series = make_series(times if is_zone_aware else times.tz_localize(None))
    phases = np.round((times.hour + times.minute / 60).to_numpy() * period / 24).astype(int)
    if season == "dummy":
        # State k is the effect k + 1 rows before the first, and the effects of a period sum to 0.
        loadings = np.vstack([np.eye(period - 1), -np.ones(period - 1)])[(phases[0] - 1 - phases) % period]
        seasonal_covariance = 4 * loadings @ loadings.T
    else:
        harmonics = (1,) if season == "rotating" else (1, 2)
        angles = 2 * np.pi / period * np.subtract.outer(phases, phases)
        seasonal_covariance = 4 * np.mean([np.cos(j * angles) for j in harmonics], axis=0)
    t = np.arange(1, len(times) + 1)
    covariance = 4 + 0.1 * np.minimum.outer(t, t) + seasonal_covariance + np.eye(len(t))
    actual = make_engine(season, period).update(series).log_evidence
    assert actual == pytest.approx(multivariate_normal(cov=covariance).logpdf(series))


@settings(max_examples=6)
@given(st.sampled_from(["none", "dummy"]), st.sets(st.integers(1, 70), min_size=1, max_size=3))
def test_late_weekday_revises_the_calendar_for_any_split(output_directory, season, split_indices):
    series = make_series(make_saturday_times())
    days = pd.date_range(series.index[0], series.index[-1])
    expected = make_engine(season, 6).update(series.reindex(days[days.day_of_week < 6]))
    assert_same_fit(
        fit_in_parts(make_engine(season, 6), series, split_indices, output_directory / "fit.sbmi"), expected
    )


@settings(max_examples=6)
@given(st.sets(st.integers(1, 70), min_size=1, max_size=3))
def test_shorter_step_revises_the_calendar_for_any_split(output_directory, split_indices):
    days = pd.date_range("2024-01-01", periods=310)
    series = make_series(days[:280:7].append(days[280:]).append(pd.date_range("2024-11-06", periods=5)))
    expected = make_engine("none", 1).update(series.asfreq("D"))
    assert_same_fit(
        fit_in_parts(make_engine("none", 1), series, split_indices, output_directory / "fit.sbmi"), expected
    )


def test_auto_selects_its_seasons_again_after_a_resume(tmp_path):
    series = make_series(make_saturday_times())
    expected = sbmi.Engine("auto", threads=1).update(series)
    assert expected.observations == 14 * 6
    assert_same_fit(fit_in_parts(sbmi.Engine("auto", threads=1), series, [40], tmp_path / "fit.sbmi"), expected)


@pytest.mark.parametrize("season", ["none", "dummy"])
@pytest.mark.parametrize(
    "times", [np.arange(48), 5 * np.arange(48), 100 * (2020 + np.arange(48) // 12) + np.arange(48) % 12 + 1]
)
def test_absent_integer_times_are_missing_values(season, times):
    y = np.random.default_rng(0).normal(size=48)
    y[[3, 11, 12, 40]] = np.nan
    actual = make_engine(season, 4).update(y[~np.isnan(y)], time=times[~np.isnan(y)])
    assert actual.log_evidence == pytest.approx(make_engine(season, 4).update(y).log_evidence)


@pytest.mark.parametrize("split_index", [10, 45])
def test_volatility_model_skips_holidays_but_not_long_absences(split_index, tmp_path):
    complete = make_series(make_times("B", None).delete([6, 20, 21, 50]))
    series = complete.drop(complete.index[30:35])
    priors = {"mu": 0, "phi": 0.9, "state_var": 0.1}
    actual = fit_in_parts(sbmi.Engine("stochastic_volatility", priors), series, [split_index], tmp_path / "fit.sbmi")
    expected = sbmi.Engine("stochastic_volatility", priors).update(series.reindex(complete.index).to_numpy())
    assert actual.observations == len(complete)
    assert actual.log_evidence == pytest.approx(expected.log_evidence)


def test_unsorted_date_index_is_rejected():
    series = make_series(make_times("D", None))
    with pytest.raises(sbmi.InputError, match=r"row 43 .*earlier than the previous time"):
        make_engine("none", 1).update(pd.concat([series[30:], series[:30]]))


def test_model_that_reads_dt_forecasts_by_the_calendar():
    times = make_times("QS", None)
    model = sbmi.model("local_level", irregular=True)
    engine = sbmi.Engine(model, {"obs_var": 1, "state_var": 0.1}).update(make_series(times[:-4]))
    assert_allclose(engine.forecast(4)["y_sd"], engine.forecast(4, time=times[-4:])["y_sd"])
