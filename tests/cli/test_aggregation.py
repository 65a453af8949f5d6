"""One pass over a transaction table equals any split with a save and a resume, through the command or Python."""

import contextlib
import tempfile
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbmi_framework as sbmi
from tests.cli.command import read_csv_columns, run_command, run_json

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
MODEL = "level(start=0, start_var=1e4)"
PRIORS = {"level_var": 2, "obs_var": 30}
MODEL_FLAGS = ("--model", MODEL, "--prior", "level_var=2", "--prior", "obs_var=30", "--threads", 1)
FLAGS = (*MODEL_FLAGS, "--time", "time", "--column", "y")
COLUMNS = {"by": "shop", "column": "y", "time": "time", "threads": 1}
# The step between rows, for each period.
STEPS = {"hour": "20min", "day": "7h", "week": "2D", "month": "9D"}


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_frame(frame, name="rows.csv"):
    frame.to_csv(name, index=False)
    return name


def make_daily_rows(first, last):
    return pd.DataFrame({"shop": "a", "time": pd.date_range(first, last), "y": 1})


@st.composite
def draw_split_tables(draw):
    """Return `(period, rows, bounds)`. The times span the end of daylight saving time, and some periods are empty."""
    period, rng = draw(st.sampled_from(list(STEPS))), np.random.default_rng(draw(st.integers(0, 1000)))
    start = pd.Timestamp("2024-10-27 00:00", tz="UTC") - 15 * pd.Timedelta(STEPS[period])
    times = pd.date_range(start, periods=40, freq=STEPS[period]).tz_convert("Europe/Berlin")
    times = times if draw(st.booleans()) else times.tz_localize(None).sort_values()
    rows = pd.DataFrame({"shop": rng.choice(["a", "b"], 40), "time": times, "y": rng.integers(1, 100, 40)})
    rows = rows[rng.random(40) < draw(st.sampled_from([1, 0.6]))][: draw(st.integers(12, 40))]
    cuts = draw(st.sets(st.integers(1, len(rows) - 1), min_size=1, max_size=3))
    return period, rows, [0, *sorted(cuts), len(rows)]


def summarize_entry(entry):
    return entry["observations"], pytest.approx(entry["log_evidence"], abs=1e-9)


@settings(max_examples=8)
@given(draw_split_tables(), st.sampled_from(["--sum-per", "--mean-per"]), st.booleans())
def test_split_series_equals_one_pass(table, flag, only_new):
    period, rows, bounds = table
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        expected = run_json("fit", write_frame(rows), *FLAGS, flag, period, "--smoothed", "expected.csv")
        run_command("fit", write_frame(rows[: bounds[1]]), *FLAGS, flag, period, "--save", "fit")
        for start, stop in pairwise(bounds[1:]):
            path = write_frame(rows[0 if only_new else start : stop])
            flags = ["--only-new"] if only_new else []
            actual = run_json("resume", "fit", path, *flags, "--save", "fit", "--smoothed", "actual.csv")
        assert (actual["observations"], actual["log_evidence"]) == summarize_entry(expected)
        assert read_csv_columns("actual.csv")["y"] == read_csv_columns("expected.csv")["y"]
        assert sbmi.load("fit").observations == expected["observations"]


@settings(max_examples=8)
@given(draw_split_tables(), st.sampled_from(["sum", "mean"]), st.booleans(), st.data())
def test_split_directory_equals_one_pass_through_either_interface(table, statistic, only_new, data):
    period, rows, bounds = table
    expected = sbmi.fit_many(MODEL, rows, PRIORS, **COLUMNS, **{f"{statistic}_per": period})
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        first_rows = write_frame(rows[: bounds[1]])
        run_json("fit", first_rows, *FLAGS, "--by", "shop", f"--{statistic}-per", period, "--save", "fits")
        for start, stop in pairwise(bounds[1:]):
            part = rows[0 if only_new else start : stop]
            if data.draw(st.booleans(), label="through Python"):
                sbmi.fit_many(MODEL, part, PRIORS, **COLUMNS, resume="fits", save="fits", only_new=only_new)
            else:
                run_json("resume", "fits", write_frame(part), "--save", "fits", *(["--only-new"] if only_new else []))
        actual = sbmi.fit_many(None, {}, resume="fits", threads=1)
    assert {key: (result.observations, result.log_evidence) for key, result in actual.items()} == {
        key: summarize_entry(result.to_dict()) for key, result in expected.items()
    }


def test_incomplete_period_is_pending_until_a_resume_completes_it():
    path = write_frame(make_daily_rows("2023-01-01", "2024-01-03"))
    report = run_json("fit", path, *FLAGS, "--sum-per", "month", "--save", "fit", "--forecast", 1)
    assert (report["observations"], report["forecast"]["time"]) == (12, ["2024-01"])
    assert "2024-01, is incomplete" in " ".join(run_json("resume", "fit", "--save", "copy")["notes"])
    path = write_frame(make_daily_rows("2024-01-04", "2024-01-10"))
    for _ in range(2):  # the repeated table is skipped
        assert run_json("resume", "copy", path, "--save", "copy")["observations"] == 12
    run_command("resume", "copy", write_frame(make_daily_rows("2024-01-11", "2024-01-31")), "--smoothed", "s.csv")
    assert float(read_csv_columns("s.csv")["y"][-1]) == 31


def test_new_series_in_pending_period_is_saved():
    rows = make_daily_rows("2023-01-01", "2024-01-03")
    rows = pd.concat([rows, rows[-2:].assign(shop="b")])
    fits = sbmi.fit_many(MODEL, rows, PRIORS, **COLUMNS, sum_per="month", save="fits", forecast=1)
    assert (fits["b"].observations, "no complete period" in str(fits.forecasts["b"])) == (0, True)
    assert "no complete period" in run_command("resume", "fits", "--forecast", 1, "--forecast-file", "f.csv").stderr
    assert read_csv_columns("f.csv")["series"] == ["a"]
    fits = sbmi.fit_many(None, make_daily_rows("2024-01-04", "2024-01-31"), **COLUMNS, resume="fits", smoothed=True)
    assert fits.smoothed["b"]["y"].tolist() == [2]


@pytest.mark.parametrize(
    ("dates", "flags", "message"),
    [
        (["2024-01-10"], ["--only-new"], "cannot tell"),
        (["2024-01-05", "2024-01-11"], ["--only-new"], "may be new"),
        (["2024-01-09", "2024-01-09", "2024-01-10"], ["--only-new"], "fitted with 1"),
        (["2024-01-09", "2024-01-10"], [], "--only-new"),
    ],
)
def test_rows_that_may_be_lost_are_rejected(dates, flags, message):
    run_command(
        "fit", write_frame(make_daily_rows("2024-01-01", "2024-01-10")), *FLAGS, "--sum-per", "day", "--save", "fit"
    )
    path = write_frame(pd.DataFrame({"time": dates, "y": 1}))
    assert message in run_command("resume", "fit", path, *flags, status=2).stderr


def test_checkpoint_saved_from_an_engine_rejects_rows_of_its_last_period():
    run_command(
        "fit", write_frame(make_daily_rows("2024-01-01", "2024-01-10")), *FLAGS, "--sum-per", "day", "--save", "fit"
    )
    sbmi.load("fit").save("fit")
    run_command("resume", "fit", write_frame(make_daily_rows("2024-01-10", "2024-01-12")), status=2)
    assert (
        run_json("resume", "fit", write_frame(make_daily_rows("2024-01-01", "2024-01-12")), "--only-new")[
            "observations"
        ]
        == 12
    )


@pytest.mark.parametrize("since", ["2024-04-01", "2024-04-03", "2024-04-07T12:00"])
def test_impact_trains_on_no_affected_day(since):
    path = write_frame(make_daily_rows("2024-01-01", "2024-05-21"))
    report = run_json("impact", path, *FLAGS, "--sum-per", "week", "--from", since)
    assert (report["rows_before"], len(report["effects"]["time"])) == (13, 7)


@pytest.mark.parametrize("flags", [(), ("--sum-per", "day"), ("--sum-per", "hour")], ids=["rows", "days", "hours"])
@pytest.mark.parametrize("start", ["2024-01-10", "2024-07-10", "2024-10-25"])
def test_resume_keeps_saved_zone_for_times_in_utc(flags, start):
    times = pd.date_range(start, periods=120, freq="h", tz="Europe/Berlin")
    rows = pd.DataFrame({"time": times, "y": np.arange(120) % 7})
    expected = run_json("fit", write_frame(rows), *FLAGS, *flags, "--forecast", 1)
    run_command("fit", write_frame(rows[:70]), *FLAGS, *flags, "--save", "fit")
    actual = run_json("resume", "fit", write_frame(rows.assign(time=times.tz_convert("UTC"))[70:]), "--forecast", 1)
    assert (actual["observations"], actual["log_evidence"]) == summarize_entry(expected)
    assert actual["forecast"]["time"] == expected["forecast"]["time"]
