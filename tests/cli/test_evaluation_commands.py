"""`sbmi backtest`, `sbmi impact`, and the flags --cumulative and --levels."""

import runpy

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework import plots
from tests.cli.command import (
    FLOW,
    NILE,
    SMALL_FIT_FLAGS,
    YEARS,
    fit_small_engine,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)
from tests.oracles import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

DAYS = pd.date_range("2024-01-01", periods=100).strftime("%d/%m/%Y")
CONTROL = np.random.default_rng(0).normal(size=100).cumsum().round(3)
FLOW_BY_YEAR = NILE, "--column", "flow", "--time", "year"


def test_backtest_matches_python_api_and_writes_forecasts(tmp_path):
    data, models = (
        write_csv_columns(tmp_path / "d.csv", "day,y,x", DAYS, FLOW + 90 * CONTROL, CONTROL),
        ["level", "level + regression(x)"],
    )
    flags = (
        "--time",
        "day",
        "--column",
        "y",
        "--steps",
        2,
        "--start",
        -40,
        "--every",
        3,
        "--levels",
        "0.99",
        "--threads",
        1,
    )
    files = "--forecast-file", tmp_path / "f.csv", "--plot", tmp_path / "b.png"
    actual = run_json("backtest", data, "--model", models[0], "--model", models[1], *flags, *files)
    y = pd.Series(FLOW + 90 * CONTROL, pd.date_range("2024-01-01", periods=100))
    expected = sbmi.backtest(
        {name: name for name in models}, y, {"x": CONTROL}, steps=2, start=60, every=3, levels=[0.99]
    )
    assert [entry["model"] for entry in actual["scores"]] == expected.scores["model"].tolist()
    assert [entry["crps"] for entry in actual["scores"]] == pytest.approx(expected.scores["crps"])
    assert "true future values of x" in actual["notes"][-1]
    table = read_csv_columns(tmp_path / "f.csv")
    assert table["time"][:3] == [DAYS[60], DAYS[61], DAYS[63]]
    assert list(map(float, table["y_q0.99"])) == pytest.approx(expected.forecasts["y_q0.99"])
    assert (tmp_path / "b.png").stat().st_size
    lines = plots.backtest(expected).axes[0].lines
    assert lines[0].get_ydata() == pytest.approx(expected.scores_by_step["crps"][::3])


def test_multi_series_backtest_reports_failed_series_and_scores_the_others(tmp_path):
    years = np.where(np.arange(100) == 95, 1900, YEARS)
    data = write_csv_columns(
        tmp_path / "d.csv", "land,river,year,y", ["x"] * 100, np.repeat(["a", "b", "c"], [40, 30, 30]), years, FLOW
    )
    arguments = "backtest", data, *SMALL_FIT_FLAGS, "--by", "land", "--by", "river", "--time", "year"
    actual = run_json(*arguments, status=2)
    assert [(entry["river"], entry["error"][:7]) for entry in actual["failed"]] == [("c", "Row 97:")]
    series_scores = [entry["crps"] for entry in actual["scores_by_series"] if entry["model"] == "local_level"]
    assert next(entry["crps"] for entry in actual["scores"] if entry["model"] == "local_level") == pytest.approx(
        np.mean(series_scores)
    )
    assert "35 origins in 2 series" in run_command(*arguments, status=2).stdout


def test_impact_parses_start_in_file_date_format_and_states_its_assumption(tmp_path):
    y = 20 + CONTROL + 0.1 * np.random.default_rng(1).normal(size=100) + 2 * (np.arange(100) >= 90)
    data = write_csv_columns(tmp_path / "d.csv", "day,y,x", DAYS, y, CONTROL)
    arguments = "impact", data, "--time", "day", "--column", "y", "--model", "level + regression(x)", "--from", DAYS[90]
    actual = run_json(*arguments, "--effects-file", tmp_path / "e.csv", "--plot", tmp_path / "i.svg")
    assert actual["total"]["quantiles"]["0.5"] == pytest.approx(20, abs=1.5)
    assert actual["relative"]["quantiles"]["0.5"] == pytest.approx(20 / (y[90:].sum() - 20), rel=0.1)
    assert read_csv_columns(tmp_path / "e.csv")["time"] == DAYS[90:].tolist()
    assert "running total" in (tmp_path / "i.svg").read_text()
    assert "controls (x) were unaffected" in " ".join(run_command(*arguments).stdout.split())


def test_cumulative_and_levels_apply_to_fit_and_resume(tmp_path):
    flags = "--forecast", 3, "--cumulative", "--levels", "0.9,0.1"
    actual = run_json("fit", *FLOW_BY_YEAR, *SMALL_FIT_FLAGS, *flags, "--save", tmp_path / "c.sbmi")
    expected = fit_small_engine(FLOW).forecast(3, cumulative=True, levels=[0.1, 0.9])
    assert list(actual["forecast"]) == ["t", "time", "y_mean", "y_sd", "y_q0.1", "y_q0.9"]
    assert actual["forecast"]["y_q0.9"] == pytest.approx(expected["y_q0.9"])
    output = " ".join(run_command("resume", tmp_path / "c.sbmi", *flags).stdout.split())
    assert "running total of flow" in output
    assert "time 10% 90% mean sd" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "--model", "level", "--cumulative"), "needs --forecast"),
        (("fit", "--model", "level", "--forecast", 2, "--levels", "5,95"), "between 0 and 1"),
        (("fit", "--model", "auto", "--forecast", 100_000), "10,000 steps ahead at most"),
        (("backtest", "--model", "level", "--model", "level"), "twice"),
        (("backtest", "--model", "level", "--plot", "b.gif"), "must end in"),
        (("impact", "--model", "level", "--from", 29), "from 1871 to 1970"),
    ],
)
def test_invalid_flags_are_rejected(arguments, message):
    assert message in run_command(*arguments, *FLOW_BY_YEAR, status=2).stderr


def test_outputs_cannot_overwrite_the_data(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "y", FLOW)
    assert "overwrite" in run_command("backtest", data, "--forecast-file", data, status=2).stderr
    assert (
        "overwrite"
        in run_command("impact", data, "--model", "level", "--from", 50, "--effects-file", data, status=2).stderr
    )


def test_co2_example_ranks_three_harmonics_first():
    actual = runpy.run_path(str(ROOT / "examples/backtests/co2.py"))["main"](origins=110)
    assert actual.scores["model"][0] == "three waves"


def test_backtest_and_impact_accept_multiple_columns(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "north,south", FLOW + 500 * (np.arange(100) >= 90), FLOW[::-1])
    flags = "--model", "level", "--column", "south", "--column", "north", "--prior", "obs_var=15000"
    actual = run_json("impact", data, *flags, "--from", 91, "--plot", tmp_path / "i.png")
    assert actual["observed"] == [FLOW[:10].sum(), FLOW[90:].sum() + 5000]
    assert actual["total"][0]["quantiles"]["0.025"] < 0 < actual["total"][1]["quantiles"]["0.025"]
    assert "effect[north]_q0.5" in actual["effects"]
    run_command("backtest", data, *flags, "--start", -3, "--forecast-file", tmp_path / "f.csv")
    assert float(read_csv_columns(tmp_path / "f.csv")["y[south]"][0]) == FLOW[2]
