"""Files with appended rows, and checkpoints shared between the command, the Python API and concurrent runs."""

import copy
import datetime

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli import plan
from tests.cli.command import (
    FLOW,
    SMALL_FIT_FLAGS,
    fit_small_engine,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
DAYS = np.datetime64("2024-01-01") + np.arange(100)
ONE_OR_MANY = pytest.mark.parametrize("by", [(), ("--by", "shop")], ids=["one", "many"])


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write_table(tmp_path):
    def write_rows(name, rows, flow=FLOW, times=DAYS):
        return write_csv_columns(tmp_path / name, "shop,day,flow", [1] * len(flow[rows]), times[rows], flow[rows])

    return write_rows


def run_fit(path, *extra):
    return run_json("fit", path, *SMALL_FIT_FLAGS, "--column", "flow", *extra)


def get_series_entry(actual):
    return actual["series"]["1"] if "series" in actual else actual


@ONE_OR_MANY
def test_only_new_skips_old_rows_and_reports_revisions(write_table, by):
    run_fit(write_table("a.csv", slice(60)), "--time", "day", "--save", "fit", *by)
    extended_file = write_table("a.csv", slice(100), np.where(np.arange(100) == 9, 5, FLOW))
    assert "--only-new" in run_command("resume", "fit", extended_file, status=2).stderr
    for _ in range(2):
        actual = get_series_entry(run_json("resume", "fit", extended_file, "--only-new", "--save", "fit"))
        assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW).log_evidence, abs=1e-9)
        assert actual["time"] == "2024-04-09"
    assert (
        "2024-01-10 was 1140 and is 5"
        in run_command(
            "resume", "fit", write_table("b.csv", slice(20), FLOW - 1135 * (FLOW == 1140)), "--only-new"
        ).stderr
    )


@ONE_OR_MANY
def test_extended_file_without_times_is_not_counted_twice(tmp_path, by):
    run_fit(write_csv_columns(tmp_path / "a.csv", "shop,flow", [1] * 30, FLOW[:30]), "--save", "fit", *by)
    extended_file = write_csv_columns(tmp_path / "a.csv", "shop,flow", [1] * 100, FLOW)
    assert "--from-row 32" in run_command("resume", "fit", extended_file, status=2).stderr
    assert get_series_entry(run_json("resume", "fit", extended_file, "--from-row", 32))["observations"] == 100
    for _ in range(3):
        actual = run_json("resume", "fit", extended_file, "--only-new", "--save", "fit")
        assert get_series_entry(actual)["observations"] == 100


def test_fit_many_rejects_or_skips_old_rows():
    series = {"dated": pd.Series(FLOW, DAYS), "plain": FLOW}
    sbmi.fit_many("local_level", {key: y[:50] for key, y in series.items()}, {"obs_var": 1e4}, save="f", threads=1)
    fits = sbmi.fit_many(None, series, resume="f", threads=1)
    assert ("only_new" in str(fits["dated"]), "count twice" in str(fits["plain"])) == (True, True)
    with pytest.warns(sbmi.SbmiWarning, match="revised: 'dated'"):
        fits = sbmi.fit_many(None, {"dated": series["dated"].replace(1140, 5)}, resume="f", only_new=True, threads=1)
    assert fits["dated"].observations == 100
    assert "2024-01-10 was 1140 and is 5" in fits["dated"].notes[0]


@pytest.mark.parametrize(
    ("text", "key"), [("1", 1), ("007", 7), ("2", 2.0), ("TRUE", True), ("2020-01-31", pd.Timestamp("2020-01-31"))]
)
def test_series_keys_match_between_file_and_python(tmp_path, text, key):
    data = write_csv_columns(tmp_path / "a.csv", "shop,flow", [text] * 20, FLOW[:20])
    run_fit(data, "--by", "shop", "--save", "command")
    assert {k: v.observations for k, v in sbmi.fit_many(None, {key: FLOW[:3]}, resume="command").items()} == {key: 23}
    sbmi.fit_many("local_level", {key: FLOW[:3]}, {"obs_var": 1e4}, save="python")
    actual = run_json("resume", "python", data, "--by", "shop", "--column", "flow")["series"]
    assert {key: entry["observations"] for key, entry in actual.items()} == {text: 23}


def test_distinct_string_keys_do_not_match():
    sbmi.fit_many("local_level", {"07": [1, 2], datetime.date(2020, 1, 1): [1, 2]}, {"obs_var": 1}, save="f")
    assert sbmi.fit_many("local_level", {"7": [3]}, {"obs_var": 1}, resume="f")["7"].observations == 1


@ONE_OR_MANY
def test_python_save_preserves_resume_metadata(write_table, by):
    flow = np.where(np.arange(100) == 10, 9000, FLOW)
    run_fit(write_table("a.csv", slice(40), flow), "--time", "day", "--save", "fit", *by)
    extra = pd.Series(flow, DAYS)[40:70]
    if by:
        sbmi.fit_many(None, {1: extra}, resume="fit", save="fit")
    else:
        sbmi.load("fit").update(extra).save("fit")
    stored = get_series_entry(run_json("resume", "fit"))
    assert (stored["time"], "row 12 (2024-01-11)" in stored["misfits"][0]) == ("2024-03-10", True)
    actual = get_series_entry(
        run_json("resume", "fit", write_table("b.csv", slice(70, 100), flow), "--smoothed", "s.csv")
    )
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(flow).log_evidence, abs=1e-9)
    assert read_csv_columns("s.csv")["time"] == list(map(str, DAYS))


@ONE_OR_MANY
def test_second_concurrent_save_fails(write_table, by, monkeypatch):
    run_fit(write_table("a.csv", slice(40)), "--save", "fit", *by)
    create_engine = plan.FitSpec.create_engine

    def create_engine_with_concurrent_save(recipe, checkpoint, *arguments):
        """Another run saves just after this one has loaded."""
        engine = create_engine(recipe, checkpoint, *arguments)
        if checkpoint is not None:
            monkeypatch.setattr(plan.FitSpec, "create_engine", create_engine)
            run_command("resume", "fit", write_table("quick.csv", slice(40, 43)), "--save", "fit")
        return engine

    monkeypatch.setattr(plan.FitSpec, "create_engine", create_engine_with_concurrent_save)
    assert (
        "Another run has saved"
        in run_command("resume", "fit", write_table("slow.csv", slice(40, 45)), "--save", "fit", status=2).stderr
    )
    assert get_series_entry(run_json("resume", "fit"))["observations"] == 43


def test_stale_engine_cannot_overwrite_checkpoint():
    fit_small_engine(FLOW[:40]).save("fit")
    first = sbmi.load("fit")
    stale = copy.copy(first).update(FLOW[40:45])
    first.update(FLOW[40:42]).save("fit")
    first.update(FLOW[42]).save("fit")
    with pytest.raises(sbmi.InputError, match="Another run has saved"):
        stale.save("fit")
    stale.save("elsewhere")
    assert [sbmi.load(path).observations for path in ("fit", "elsewhere")] == [43, 45]


@ONE_OR_MANY
@pytest.mark.parametrize(
    ("times", "next_label"),
    [
        (pd.date_range(end="2024-03-31 05:00", periods=40, freq="h", tz="Europe/Berlin"), "2024-03-31 06:00:00+02:00"),
        (pd.date_range(end="2024-03-31", periods=40, freq="h").strftime("%Y-%m-%dT%H:%MZ"), "2024-03-31T01:00:00Z"),
        (
            pd.date_range(end="2024-10-27 09:00", periods=40, freq="h", tz="CET").tz_localize(None),
            "2024-10-27 10:00:00",
        ),
        (pd.date_range(end="2024-02-29", periods=40, freq="BME").date, "2024-03-29"),
        (np.array([f"{hour}:30:00" for hour in range(40)]), "40:30:00"),
    ],
    ids=["offsets", "UTC", "autumn", "working days", "durations"],
)
def test_forecast_labels_use_file_time_format(write_table, by, times, next_label):
    run_fit(write_table("a.csv", slice(40), times=times), "--time", "day", "--save", "fit", *by)
    assert get_series_entry(run_json("resume", "fit", "--forecast", 1))["forecast"]["time"] == [next_label]
