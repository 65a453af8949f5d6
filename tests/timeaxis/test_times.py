"""Tests of time input through each interface, of calendar inference, and of absent periods as missing values."""

import datetime
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.timeaxis.calendar_inference import infer_calendar
from sbmi_framework.timeaxis.times import as_times

DAYS = np.array([0, 1, 4, 5, 12, 14.0])
TIMESTAMPS = pd.to_datetime(DAYS, unit="D")
Y = np.array([0.3, 1.1, -0.4, 2.0, 0.7, 1.5])
INDEXES = {
    "stamps": TIMESTAMPS,
    "zoned": TIMESTAMPS.tz_localize("UTC").tz_convert("Asia/Kolkata"),
    "dates": pd.Index(TIMESTAMPS.date),
    "periods": TIMESTAMPS.to_period("D"),
    "durations": pd.to_timedelta(DAYS, unit="D"),
    "arrow stamps": TIMESTAMPS.astype(pd.ArrowDtype(pa.timestamp("us"))),
    "arrow zoned": TIMESTAMPS.tz_localize("UTC").astype(pd.ArrowDtype(pa.timestamp("us", "UTC"))),
    "arrow dates": pd.Index(TIMESTAMPS.date, dtype=pd.ArrowDtype(pa.date32())),
    "arrow durations": pd.to_timedelta(DAYS, unit="D").astype(pd.ArrowDtype(pa.duration("us"))),
}
RANDOM_WALK = sbmi.model("local_level", x0_mean=0, x0_var=4, irregular=True)
FIXED_PARAMETERS = {"obs_var": 1, "state_var": 0.5}


def compute_expected_log_evidence():
    """Return the joint normal log density of a random walk observed at `DAYS` that starts one time unit earlier."""
    covariance = 4 + 0.5 * np.minimum.outer(DAYS + 1, DAYS + 1) + np.eye(len(Y))
    return -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + Y @ np.linalg.solve(covariance, Y))


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_every_interface_passes_dates_to_model(index):
    series, frame = pd.Series(Y, index), pd.DataFrame({"g": "a", "y": Y, "t": index})
    results = [
        sbmi.Engine(RANDOM_WALK, FIXED_PARAMETERS).update(series).result(),
        sbmi.Engine(RANDOM_WALK, FIXED_PARAMETERS).update(Y, time=frame["t"]).result(),
        sbmi.Engine(RANDOM_WALK, FIXED_PARAMETERS)
        .update(Y[0], time=index[0])
        .update(Y[1:], time=list(index[1:]))
        .result(),
        sbmi.fit_many(RANDOM_WALK, {"a": series}, FIXED_PARAMETERS, threads=1)["a"],
        sbmi.fit_many(RANDOM_WALK, frame, FIXED_PARAMETERS, by="g", time="t", threads=1)["a"],
        sbmi.fit_many(RANDOM_WALK, frame.set_index("t"), FIXED_PARAMETERS, by="g", threads=1)["a"],
        sbmi.fit_many(RANDOM_WALK, frame.set_index(["g", "t"]), FIXED_PARAMETERS, by="g", time="t", threads=1)["a"],
    ]
    assert_allclose([result.log_evidence for result in results], compute_expected_log_evidence())


@pytest.mark.parametrize("make_frame", [pl.DataFrame, pa.table])
def test_polars_and_arrow_frames_pass_dates(make_frame):
    frame = make_frame({"g": ["a"] * 6, "y": Y, "t": list(TIMESTAMPS.date)})
    assert_allclose(
        sbmi.fit_many(RANDOM_WALK, frame, FIXED_PARAMETERS, by="g", time="t", threads=1)["a"].log_evidence,
        compute_expected_log_evidence(),
    )


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_missing_time_error_names_row(index):
    with pytest.raises(sbmi.InputError, match=r"row 3 .*time is missing"):
        sbmi.Engine(RANDOM_WALK, FIXED_PARAMETERS).update(Y, time=pd.Series(index).mask(np.arange(6) == 2))


@pytest.mark.parametrize(
    "data",
    [
        INDEXES["durations"],
        np.array([1, 2], "m8[ns]"),
        [np.timedelta64(1, "ns"), None],
        [datetime.timedelta(1)],
        TIMESTAMPS,
    ],
)
def test_durations_and_dates_are_rejected_as_observations(data):
    with pytest.raises(sbmi.InputError, match="real numbers"):
        sbmi.Engine(RANDOM_WALK, FIXED_PARAMETERS).update(data)


CALENDARS = [
    ("h", "hourly", (24, 168)),
    ("D", "daily", (7, 365.25)),
    ("B", "working-day", (5, 5 * 365.25 / 7)),
    (pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu Fri"), "working-day", (6, 6 * 365.25 / 7)),
    ("W-FRI", "weekly", (365.25 / 7,)),
    ("MS", "monthly", (12,)),
    ("ME", "monthly", (12,)),
    ("QE", "quarterly", (4,)),
    ("YS", "yearly", ()),
    ("15min", "evenly spaced", (96, 672)),
    ("28D", "evenly spaced", ()),
]


@pytest.mark.parametrize(("frequency", "name", "periods"), CALENDARS)
def test_inferred_calendars_match_pandas(frequency, name, periods):
    dates = pd.date_range("2023-02-03", periods=400, freq=frequency, unit="s")
    retained_indices = np.delete(np.arange(360), [1, 2, 9, 20, *range(100, 180)])
    calendar = infer_calendar(times := as_times(dates[retained_indices]))
    period_counts, is_irregular = calendar.count_periods(times.values)
    assert (calendar.name, calendar.periods, is_irregular.any()) == (name, periods, False)
    assert_array_equal(period_counts, np.diff(retained_indices))
    assert_array_equal(calendar.generate_open_times(times.values[-1], 40), as_times(dates[360:]).values)


@pytest.mark.parametrize("frequency", ["D", "B", "MS", "BME"])
def test_dst_and_business_month_ends_cause_no_absent_periods(frequency):
    times = as_times(pd.date_range("2023-03-01", periods=300, freq=frequency, tz="Europe/London"))
    period_counts, is_irregular = infer_calendar(times).count_periods(times.local)
    assert (period_counts == 1).all()
    assert not is_irregular.any()


def test_seasons_determine_whether_closed_slots_are_periods():
    weekdays = as_times(pd.bdate_range("2024-01-01", periods=32))
    assert [infer_calendar(weekdays, seasons=[period]).name for period in (5, 7)] == ["working-day", "daily"]
    office_hours = as_times(pd.date_range("2024-01-01", periods=32, freq="bh"))
    assert [
        infer_calendar(office_hours, [period]).count_periods(office_hours.values)[0].max() for period in (8, 24)
    ] == [1, 17]


QUARTERS = pd.period_range("2000Q1", periods=60, freq="Q").to_timestamp()
SEASONAL_VALUES = np.tile([5, -1, -6, 2.0], 15) + np.random.default_rng(0).normal(size=60)
ABSENT_INDICES = [1, 3, 4, 17, 45, 46]
INCOMPLETE_SERIES = pd.Series(SEASONAL_VALUES, QUARTERS).drop(QUARTERS[ABSENT_INDICES])
PRIORS = {"level_var": 0.1, "slope_var": 0, "seasonal_var": 0}


def make_seasonal_engine(**options):
    return sbmi.Engine(sbmi.model("local_trend", period=4), PRIORS, threads=1, **options)


@pytest.fixture(scope="module")
def reference_engine():
    """An engine fitted to the same series with explicit NaN values in place of the absent rows."""
    return make_seasonal_engine(record=5).update(INCOMPLETE_SERIES.reindex(QUARTERS).to_numpy())


@pytest.mark.parametrize("split_indices", [(), (1, 2, 3, 14), (31, 32, 33, 41), range(1, 54, 4)])
def test_absent_periods_are_missing_values_for_any_split(split_indices, reference_engine, tmp_path):
    engine = make_seasonal_engine(record=5)
    for start, stop in itertools.pairwise([0, *split_indices, len(INCOMPLETE_SERIES)]):
        engine.update(INCOMPLETE_SERIES.iloc[start:stop]).save(tmp_path / "a.sbmi")
        engine = sbmi.load(tmp_path / "a.sbmi", threads=1)
    assert engine.observations == 60
    assert engine.log_evidence == pytest.approx(reference_engine.log_evidence, abs=1e-9)
    assert_allclose(engine.trace().to_frame(), reference_engine.trace().to_frame(), atol=1e-8)
    assert engine.result().notes == ("The dates are quarterly, and 6 absent period(s) were treated as missing.",)


def test_fit_many_treats_absent_periods_as_missing_values(reference_engine):
    result = sbmi.fit_many(sbmi.model("local_trend", period=4), {"a": INCOMPLETE_SERIES}, PRIORS, threads=1)["a"]
    assert result.log_evidence == pytest.approx(reference_engine.log_evidence)
    assert "6 absent" in result.summary()


def test_forecast_skips_periods_between_requested_times(reference_engine):
    engine = make_seasonal_engine().update(INCOMPLETE_SERIES)
    future_times = engine.forecast(4)["time"]
    assert future_times[-1] == np.datetime64("2015-10-01")
    table = engine.forecast(2, time=future_times[[1, 3]])
    assert_array_equal(table["t"], [62, 64])
    assert_allclose(table["y_mean"], reference_engine.forecast(4)["y_mean"][[1, 3]])


def test_rows_without_dates_use_next_periods(reference_engine):
    engine = (
        make_seasonal_engine()
        .update(INCOMPLETE_SERIES.iloc[:20])
        .update(INCOMPLETE_SERIES.iloc[20:25].to_numpy())
        .update(INCOMPLETE_SERIES.iloc[25:])
    )
    assert engine.log_evidence == pytest.approx(reference_engine.log_evidence)


def test_mistyped_year_is_rejected_without_changing_engine():
    engine = make_seasonal_engine().update(SEASONAL_VALUES, time=pd.date_range("2024-01-01", periods=60, freq="h"))
    with pytest.raises(sbmi.InputError, match=r"row 2 .*more periods absent"):
        engine.update([1, 2], time=pd.to_datetime(["2024-01-05", "2204-01-05"]))
    assert engine.observations == 60


def test_nonseasonal_models_report_or_reject_uneven_times():
    def collect_notes(data, model="local_level", **time):
        return " ".join(sbmi.Engine(model, FIXED_PARAMETERS).update(data, **time).result().notes)

    assert "6 absent period(s) were treated as missing" in collect_notes(INCOMPLETE_SERIES)
    assert "no calendar" in collect_notes(Y, time=[0, 2.1, 5, 7, 14.5, 17])
    with pytest.raises(sbmi.InputError, match="repeats the previous time"):
        collect_notes(INCOMPLETE_SERIES.iloc[[0, 1, 1, 2]])
    assert collect_notes(INCOMPLETE_SERIES, RANDOM_WALK) == collect_notes(INCOMPLETE_SERIES.reindex(QUARTERS)) == ""
    assert collect_notes(SEASONAL_VALUES, time=pd.bdate_range("2024-01-01", periods=60)) == ""
    with pytest.raises(sbmi.InputError, match="oldest first"):
        collect_notes(INCOMPLETE_SERIES[::-1])


def test_fit_with_inserted_rows_supports_comparison_and_plots():
    engine = make_seasonal_engine().update(INCOMPLETE_SERIES)
    assert (
        len(
            sbmi.compare(
                {"seasons": engine, "level": sbmi.Engine("local_level", FIXED_PARAMETERS).update(INCOMPLETE_SERIES)}
            )
        )
        == 2
    )
    positions = plots._build_time_axis(engine, INCOMPLETE_SERIES.index).positions
    assert np.abs(positions - QUARTERS.to_numpy()).max() < np.timedelta64(2, "D")
