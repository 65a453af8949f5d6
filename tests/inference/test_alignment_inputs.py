"""Tests of inputs whose scale, dates or names are settled when rows are aligned."""

import attrs
import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.api.internal import get_fit
from sbmi_framework.batch.series import split_frame
from tests.cli.command import run_command, write_csv_columns
from tests.inference.test_input_scales import MODEL, PRIORS, SPEND, Y, make_engine

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


@pytest.mark.parametrize("row_count", [10, 40])
@pytest.mark.parametrize("unit", [1, 1000])
def test_forecast_of_always_zero_regressor_is_moderate_in_any_unit(row_count, unit):
    engine = make_engine().update(Y[:row_count], {"spend": SPEND[:row_count]})
    forecast = engine.forecast(2, {"spend": [0, unit]})
    assert forecast["y_mean"] == pytest.approx([200, 200], rel=0.1)
    assert 1.1 * forecast["y_q0.975"][0] < forecast["y_q0.975"][1] < 500


def test_backtest_of_always_zero_regressor_has_moderate_scores():
    scores = sbmi.backtest(
        MODEL, Y, {"spend": 1000 * SPEND}, steps=5, start=38, every=5, priors=PRIORS, threads=1
    ).scores
    assert scores["model"][0] == MODEL
    assert (scores["msis"] < 200).all()


@pytest.mark.parametrize("anchor", ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"])
def test_weekly_periods_contain_their_holidays_after_a_resume(anchor, tmp_path):
    pytest.importorskip("holidays")
    index = pd.period_range("2023-09-20", "2023-12-31", freq=f"W-{anchor}")
    has_holiday = index.isin([pd.Period(day, index.freq) for day in ("2023-10-03", "2023-12-25", "2023-12-26")])
    priors = {"obs_var": 1e-4, "level_var": 0, "holidays_size": 1, "holidays_weekend": 1, "holidays_substitute": 1}
    engine = sbmi.Engine("level(start=0, start_var=0) + holidays(DE, pooled=true, start_var=4)", priors, threads=1)
    y = pd.Series(1.0 * has_holiday, index)
    engine.update(y[:1]).update(y[1:5]).save(tmp_path / "fit")
    forecast = sbmi.load(tmp_path / "fit").forecast(len(index) - 6)
    assert (forecast["y_mean"] > 0.9).tolist() == has_holiday[5:-1].tolist()


@attrs.frozen
class MonthEdgesIfDated(sbmi.Average):
    """An average whose member has dated inputs only if there is a calendar."""

    uses_calendar = True

    def members(self, periods):
        return [("level + month_edges" if periods else "level", {"obs_var": 1, "level_var": 0})]


@pytest.mark.parametrize("first_row_count", [1, 100])
def test_members_selected_by_calendar_may_add_dated_inputs(first_row_count):
    days = pd.date_range("2023-01-01", "2023-06-30")
    y = pd.Series(100 + 12 * days.is_month_start + np.random.default_rng(0).normal(size=len(days)), days)
    engine = sbmi.Engine(MonthEdgesIfDated(), threads=1).update(y[:first_row_count]).update(y[first_row_count:])
    assert engine.forecast(2)["y_mean"] == pytest.approx([112, 100], abs=1.5)


def test_period_column_and_cdc_labels_state_that_weeks_start_on_sunday(tmp_path):
    frame = pd.DataFrame({"shop": "a", "week": pd.period_range("2023-01-03", periods=3, freq="W-SAT"), "y": 1.0})
    assert split_frame(frame, "shop", "y", {}, "week")["a"]["time"].first_weekday == 6
    path = write_csv_columns(tmp_path / "weeks.csv", "week,y", [202301, 202302, 202303], [1, 2, 4])
    run_command(
        "fit", path, "--time", "week", "--periods", "cdc-weeks", "--model", "local_level", "--save", tmp_path / "fit"
    )
    assert get_fit(sbmi.load(tmp_path / "fit")).time_index.first_weekday == 6
