"""Tests of the holidays block and of inputs that are functions of the date. The expected dates are literals."""

import sys
import types
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.models.dated_inputs import fill_dated_inputs
from sbmi_framework.models.equations import TIME_COLUMNS
from sbmi_framework.timeaxis.calendar import Calendar
from sbmi_framework.timeaxis.times import as_times
from sbmi_framework.timeaxis.zones import DAY
from sbmi_plugins.blocks.shared import holiday_dates, holiday_inputs
from tests.cli.command import run_command, run_json, write_csv_columns

holidays = pytest.importorskip("holidays")
pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

MODEL = "level(start=100, start_var=100) + holidays(US, start_var=400)"
FIXED_PARAMETERS = {
    "obs_var": 1,
    "level_var": 0.01,
    "holidays_size": 1,
    "holidays_weekend": 0.25,
    "holidays_substitute": 0.75,
}
DAYS = pd.date_range("2022-01-01", "2023-12-20")
EFFECT_SIZES = {"Christmas Day": -40, "Thanksgiving Day": -30, "Independence Day": -20}


def make_series(dates, seed=0):
    """Simulate daily data with US holiday effects.

    Christmas Day 2022 and New Year's Day 2023 were Sundays, and New Year's Day 2022 was a Saturday.
    """
    calendar = holidays.country_holidays("US", language="en_US")
    sizes = [
        EFFECT_SIZES.get(name.removesuffix(" (observed)"), -10) if (name := calendar.get(day)) else 0 for day in dates
    ]
    fractions = np.where(
        dates.day_of_week > 4, 0.25, [0.75 if "observed" in calendar.get(day, "") else 1 for day in dates]
    )
    return pd.Series(100 + fractions * sizes + np.random.default_rng(seed).normal(size=len(dates)), dates)


def make_engine(model=MODEL, priors=FIXED_PARAMETERS):
    return sbmi.Engine(model, priors, threads=1)


def find_marked_dates(formula, dates, effect, step_days):
    """Return the dates of the rows in which the input of `effect` is nonzero."""
    indicator = compute_effect_input(sbmi.model(formula).blocks[0], effect, dates, step_days)
    return [str(day)[:10] for day in dates[indicator > 0]]


def compute_effect_input(block, effect, dates, step_days=1):
    name = dict(zip(get_effect_names(block), block.inputs, strict=False))[effect]
    rows = np.zeros((len(dates), len(TIME_COLUMNS) + 1))
    calendar = Calendar(step_days * DAY, 0.0)
    fill_dated_inputs(
        rows, [name], {name: block.dated_inputs[name]}, as_times(dates), np.ones(len(dates), int), calendar
    )
    return rows[:, -1]


def get_effect_names(block):
    parameters = types.SimpleNamespace(holidays_size=1, holidays_adjacent=1)
    return list(block.named_states(block.initial(parameters).mean, None))


def clear_caches():
    for cached in (
        holiday_dates._make_calendar_factory,
        holiday_dates._load_year,
        holiday_inputs._compute_cumulative_counts,
    ):
        cached.cache_clear()


def test_holiday_effects_are_estimated_and_forecast_without_future_inputs():
    fit = make_engine().update(make_series(DAYS))
    states = fit.result().named_states
    actual = [states[name]["mean"] for name in ("christmas_day", "thanksgiving_day", "independence_day", "labor_day")]
    np.testing.assert_allclose(actual, [-40, -30, -20, -10], atol=2.5)
    np.testing.assert_allclose(fit.forecast(6)["y_mean"], [100, 100, 100, 100, 60, 100], atol=2.5)
    np.testing.assert_allclose(fit.forecast(1, time=[np.datetime64("2024-11-28")])["y_mean"], 70, atol=2.5)


def test_log_evidence_matches_explicit_regression():
    y = make_series(pd.date_range("2022-12-20", "2023-01-20"))
    christmas, new_year = {"2022-12-25": 0.25, "2022-12-26": 0.75}, {"2023-01-01": 0.25, "2023-01-02": 0.75}
    design = np.array(
        [
            [fractions.get(str(day.date()), 0) for fractions in (christmas, new_year, {"2023-01-16": 1})]
            for day in y.index
        ]
    )
    t = np.arange(1, len(y) + 1)
    covariance = 100 + 0.01 * np.minimum.outer(t, t) + np.eye(len(y)) + design @ (200 + 200 * np.eye(3)) @ design.T
    residuals = y.to_numpy() - 100
    expected = -0.5 * (
        residuals @ np.linalg.solve(covariance, residuals) + np.linalg.slogdet(2 * np.pi * covariance)[1]
    )
    assert make_engine().update(y).log_evidence == pytest.approx(expected)


def test_default_adjacent_days_and_independent_factors_match_explicit_regression():
    """Christmas Day and New Year's Day are Sundays, with substitutes on Monday. Their eves are Saturdays."""
    y = make_series(pd.date_range("2022-12-20", "2023-01-20"))
    priors = FIXED_PARAMETERS | {"holidays_weekend": 1.5, "holidays_substitute": 0.9, "holidays_adjacent": 0.5}
    holiday_weights = {"12-25": 1.5, "12-26": 0.9}, {"01-01": 1.5, "01-02": 0.9}, {"01-16": 1}
    before_weights, after_weights = ({"12-24": 1.5}, {"12-31": 1.5}, {"01-15": 1.5}), ({"01-17": 1},)
    t = np.arange(1, len(y) + 1)
    covariance = 100 + 0.01 * np.minimum.outer(t, t) + np.eye(len(y))
    for variance, effects in (400, holiday_weights), (100, before_weights), (100, after_weights):
        design = np.array([[weights.get(day, 0) for weights in effects] for day in y.index.strftime("%m-%d")])
        covariance += variance * design @ (0.5 + 0.5 * np.eye(len(effects))) @ design.T
    expected = stats.multivariate_normal(np.full(len(y), 100), covariance).logpdf(y)
    engine = make_engine(MODEL.replace("US,", "US, adjacent=true,"), priors)
    assert engine.update(y).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "step_days", "expected"),
    [
        ("US", 1, 36),
        ("US", 7, 12),
        ("US, after=0", 1, 12),
        ("US, after=1", 7, 24),
        ("US, pooled=true", 1, 3),
        ("NP", 1, 33),
    ],
)
def test_state_count_depends_on_options_and_row_length(arguments, step_days, expected):
    block = sbmi.model(f"holidays({arguments})").blocks[0]
    starts = np.datetime64("2024-01-01", "us") + np.arange(3) * (step := np.timedelta64(step_days, "D"))
    inputs = {name: function(starts, starts + step) for name, function in block.dated_inputs.items()}
    assert len(get_effect_names(block.with_defaults(sbmi.DataScale.of(np.arange(3.0)[:, None], inputs)))) == expected


@pytest.mark.parametrize("code", ["XOSL", "xmil", "XPAR", "ENX", "NYSE"])
def test_market_code_selects_its_own_holidays(code):
    expected = [str(day) for day in sorted(holidays.financial_holidays(code.upper(), years=2024))]
    year = pd.date_range("2024-01-01", "2024-12-31")
    assert find_marked_dates(f"holidays({code}, pooled=true)", year, "holiday", 1) == expected


@pytest.mark.parametrize(
    ("country", "year", "message"), [("ES", 2007, "2008 to"), ("IN", 2000, "2001 to"), ("US", 2101, "to 2100")]
)
def test_uncovered_year_is_rejected(country, year, message):
    with pytest.raises(sbmi.InputError, match=f"needs the year {year}.*{message}"):
        find_marked_dates(f"holidays({country}, pooled=true)", pd.date_range(f"{year}-12-01", periods=60), "holiday", 1)


def test_first_covered_year_is_accepted():
    dates = pd.date_range("2007-12-31", periods=3, freq="7D")
    assert find_marked_dates("holidays(ES, pooled=true)", dates, "holiday", 7)[0] == "2007-12-31"


def test_coinciding_holidays_share_one_day():
    block, dates = sbmi.block("holidays", "CN"), pd.DatetimeIndex(["2020-10-01", "2020-10-02"])
    assert compute_effect_input(block, "national_day", dates).tolist() == [0.5, 1]
    assert compute_effect_input(block, "mid_autumn_festival", dates).tolist() == [0.5, 0]


def test_weekend_days_are_those_of_the_year():
    """The weekend of the United Arab Emirates moved from Friday and Saturday to Saturday and Sunday in 2022."""
    region = holiday_dates.Region("AE", None, ())
    assert [region.is_weekend(pd.Timestamp(friday).date()) for friday in ("2021-03-05", "2022-03-04")] == [True, False]


@pytest.mark.parametrize("model", [None, "level + holidays(US)"])
def test_released_checkpoint_keeps_its_block(model):
    engine = sbmi.load(Path(__file__).parents[2] / "data/released/44cc4bc/holidays.sbmi", model)
    result = engine.result()
    assert len(result.named_states) == 13
    assert list(result.settings["priors"]) == ["obs_var", "level_var", "holidays_size", "holidays_weekend"]


def test_unobserved_holiday_is_predicted_from_observed_holidays():
    actual = make_engine().update(make_series(DAYS[:320])).result().named_states["thanksgiving_day"]
    assert (actual["mean"], actual["sd"]) == (pytest.approx(-10, abs=3), pytest.approx(15, abs=2))


def test_daily_and_weekly_rows_contain_their_holidays():
    year = pd.date_range("2024-01-01", "2024-12-31")
    assert find_marked_dates("holidays(DE)", year, "good_friday", 1) == ["2024-03-29"]
    assert (
        find_marked_dates("holidays(DE, BY)", year, "epiphany", 1)
        == find_marked_dates("holidays(de-by)", year, "epiphany", 1)
        == ["2024-01-06"]
    )
    assert find_marked_dates("holidays(US, after=1)", year, "thanksgiving_day_1_after", 1) == ["2024-11-29"]
    assert len(find_marked_dates("holidays(US, pooled=true)", year, "holiday", 1)) == 11
    assert find_marked_dates("holidays(US)", year[::7], "thanksgiving_day", 7) == ["2024-11-25"]
    assert find_marked_dates("holidays(US)", year[6::7], "thanksgiving_day", 7) == ["2024-12-01"]
    assert find_marked_dates("holidays(US, weeks_end=false)", year[6::7], "thanksgiving_day", 7) == ["2024-11-24"]


@attrs.frozen
class DaysInRow(sbmi.Model):
    """A model whose state is the length in days of each row's period, plus its starting hour divided by 1000."""

    inputs = ("days",)
    dated_inputs = {
        "days": lambda starts, ends: (ends - starts) / np.timedelta64(1, "D") + pd.DatetimeIndex(starts).hour / 1000
    }
    periods = (2,)

    def initial(self, p):
        return sbmi.Normal(0, var=0)

    def transition(self, x, p):
        return sbmi.Normal(p.days, var=1e-12)

    def observation(self, x, p):
        return sbmi.Normal(x, var=1e6)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (pd.date_range("2021-01-01", periods=40, freq="MS"), lambda dates: dates.days_in_month),
        (pd.date_range("2021-01-31", periods=40, freq="ME"), lambda dates: dates.days_in_month),
        (
            pd.date_range("2021-03-31", periods=40, freq="QE"),
            lambda dates: (dates - (dates - pd.offsets.QuarterEnd())).days,
        ),
        (pd.date_range("2021-01-04", periods=40, freq="W-MON"), lambda dates: [7] * 40),
        (pd.date_range("2021-06-01", periods=40, freq="h", tz="Asia/Tokyo"), lambda dates: 1 / 24 + dates.hour / 1000),
    ],
)
@pytest.mark.parametrize("size", [1, 36])
def test_custom_dated_input_is_computed_for_observed_missing_and_forecast_rows(dates, expected, size):
    fit, y = sbmi.Engine(DaysInRow(), threads=1), pd.Series(0.0, dates[:36].delete([20, 21]))
    for first in range(0, len(y), size):
        fit.update(y.iloc[first : first + size])
    np.testing.assert_allclose([*fit.smoothed()["x_mean"], *fit.forecast(4)["x_mean"]], expected(dates), atol=1e-5)


def test_hourly_holiday_effect_follows_local_time():
    hours = pd.date_range("2023-07-01", "2023-07-08", freq="h", tz="America/Los_Angeles")
    actual = make_engine().update(pd.Series(100 - 20.0 * (hours.day == 4), hours)).smoothed()["holidays_mean"]
    np.testing.assert_allclose(actual, -20 * (hours.day == 4), atol=0.1)


def test_weekly_fit_is_invariant_to_splitting_and_resuming(tmp_path):
    y = make_series(DAYS).resample("W").mean()[:40]
    fit = make_engine()
    for part in (y[:1], y[1:2], y[2:25], y[25:]):
        fit.update(part).save(tmp_path / "fit")
        fit = sbmi.load(tmp_path / "fit")
    assert fit.log_evidence == pytest.approx(make_engine().update(y).log_evidence)


@pytest.mark.parametrize("loaded_model", [None, MODEL])
def test_checkpoint_preserves_effects_when_package_renames_and_adds_holidays(loaded_model, tmp_path, monkeypatch):
    (fit := make_engine().update(make_series(DAYS))).save(tmp_path / "fit")
    expected, populate = fit.forecast(6)["y_mean"], holidays.countries.UnitedStates._populate

    def add_and_rename_holidays(self, year):
        populate(self, year)
        self.update({f"{year}-03-03": "A New Day"})
        for day, name in list(self.items()):
            dict.__setitem__(self, day, name.replace("Christmas", "Yule"))

    monkeypatch.setattr(holidays.countries.UnitedStates, "_populate", add_and_rename_holidays)
    clear_caches()
    try:
        assert "Yule Day" in dict(sbmi.block("holidays", "US").known)
        np.testing.assert_allclose(sbmi.load(tmp_path / "fit", loaded_model).forecast(6)["y_mean"], expected)
    finally:
        clear_caches()


def test_command_requires_only_data_file(tmp_path):
    y, flags = make_series(DAYS[-400:]), ("--model", "auto + holidays(US, pooled=true)", "--threads", 1)
    data = write_csv_columns(tmp_path / "days.csv", "shop,day,y", ["a"] * 400, y.index.date, y)
    baseline_report = run_json("fit", data, "--threads", 1)
    assert "--model 'auto + holidays(US)', with your country's code" in "".join(baseline_report["misfits"])
    first = write_csv_columns(tmp_path / "first.csv", "shop,day,y", ["a"] * 390, y.index.date[:390], y[:390])
    run_command("fit", first, *flags, "--by", "shop", "--save", tmp_path / "fits")
    actual = run_json("resume", tmp_path / "fits", data, "--only-new", "--forecast", 6)["series"]["a"]["forecast"]
    assert actual["y_q0.5"] == pytest.approx(run_json("fit", data, *flags, "--forecast", 6)["forecast"]["y_q0.5"])
    assert (np.array(actual["y_q0.5"]) < 95).tolist() == [False] * 4 + [True, False]
    scores = run_json("backtest", data, *flags, "--model", "auto", "--start", -45, "--steps", 15, "--every", 15)[
        "scores"
    ]
    assert "holidays" in scores[0]["model"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("holidays(XX)", "no country has the code 'XX'"),
        ("holidays(Germny)", "Did you mean DE"),
        ("holidays(DE, ZZ)", "no subdivision 'ZZ'. It has: .*BY"),
        ("holidays(US, categories=feasts)", "no category 'feasts'"),
    ],
)
def test_unknown_region_or_category_is_rejected(formula, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.model(f"level + {formula}")


def test_errors_name_missing_dates_or_package(monkeypatch):
    for time in (None, [1, 2, 3]):
        with pytest.raises(sbmi.InputError, match=r"needs dates.*`time`"):
            make_engine().update([1.0, 2.0, 3.0], time=time)
    irregular_series = pd.Series(
        100.0, DAYS[0] + pd.to_timedelta(np.cumsum(np.random.default_rng(0).exponential(size=30)), "D")
    )
    with pytest.raises(sbmi.InputError, match="`future`"):
        make_engine().update(irregular_series).forecast(2)
    monkeypatch.setitem(sys.modules, "holidays", None)
    with pytest.raises(sbmi.InputError, match="pip install holidays"):
        sbmi.model("level + holidays(FR)")
