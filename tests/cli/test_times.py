"""Absent periods, files in descending time order, and missing value markers in the command."""

import numpy as np
import pytest

from tests.cli.command import (
    FLOW,
    SMALL_FIT_FLAGS,
    YEARS,
    fit_small_engine,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)

MONTHS = np.datetime64("2000-01") + 3 * np.arange(48)
VALUES = np.round(np.tile([5, -1, -6, 2.0], 12) + np.random.default_rng(0).normal(size=48), 2)
PRESENT_ROWS = np.delete(np.arange(48), [1, 9, 10, 39])
SEASONAL = "--model local_trend --set period=4 --prior level_var=0.1 --prior slope_var=0 --prior seasonal_var=0".split()  # noqa: SIM905


def write_quarters(path, rows):
    return write_csv_columns(path, "date,y", MONTHS[rows], VALUES[rows])


@pytest.mark.parametrize("split", [2, 8, 36])
def test_absent_periods_are_labelled_missing_rows_across_resume(tmp_path, split):
    marked = write_csv_columns(
        tmp_path / "marked.csv", "y", [VALUES[row] if row in PRESENT_ROWS else "NA" for row in range(48)]
    )
    checkpoint, smoothed = tmp_path / "a.sbmi", tmp_path / "smoothed.csv"
    run_command(
        "fit",
        write_quarters(tmp_path / "a.csv", PRESENT_ROWS[:split]),
        *SEASONAL,
        "--time",
        "date",
        "--save",
        checkpoint,
    )
    actual = run_json(
        "resume", checkpoint, write_quarters(tmp_path / "b.csv", PRESENT_ROWS[split:]), "--smoothed", smoothed
    )
    assert actual["log_evidence"] == pytest.approx(run_json("fit", marked, *SEASONAL)["log_evidence"])
    assert actual["notes"] == ["The dates are quarterly, and 4 absent period(s) were treated as missing."]
    table = read_csv_columns(smoothed)
    assert table["time"] == list(map(str, MONTHS))
    assert [row for row, cell in enumerate(table["y"]) if cell] == PRESENT_ROWS.tolist()


def test_json_lines_are_printed_when_inserted_rows_skip_the_multiple(tmp_path):
    lines = run_command(
        "fit", write_quarters(tmp_path / "a.csv", PRESENT_ROWS), *SEASONAL, "--time", "date", "--every", 10
    ).stdout
    assert len(lines.splitlines()) == 5


def test_missing_rows_are_inserted_per_series(tmp_path):
    rows = np.concatenate([PRESENT_ROWS, np.arange(48)])
    data = write_csv_columns(tmp_path / "a.csv", "g,date,y", ["a"] * 44 + ["b"] * 48, MONTHS[rows], VALUES[rows])
    series = run_json("fit", data, *SEASONAL, "--by", "g", "--time", "date", "--threads", 1)["series"]
    assert [(entry["observations"], len(entry["notes"])) for entry in series.values()] == [(48, 1), (48, 0)]


def test_named_model_detects_the_date_column(tmp_path):
    assert run_json("fit", write_quarters(tmp_path / "a.csv", PRESENT_ROWS), *SEASONAL)["observations"] == 48


def test_mostly_repeated_dates_are_not_detected_as_times(tmp_path):
    report = run_json("fit", write_quarters(tmp_path / "a.csv", np.arange(48) // 4), *SEASONAL)
    assert "--time date" in report["notes"][0]


def test_newest_first_file_resumes_towards_first_row(tmp_path):
    cells, checkpoint = list(FLOW[::-1]), tmp_path / "a.sbmi"
    data = write_csv_columns(
        tmp_path / "a.csv", "year,flow", YEARS[::-1].astype(int), [*cells[:30], "oops", *cells[31:]]
    )
    assert (
        "--from-row 32 "
        in run_command("fit", data, *SMALL_FIT_FLAGS, "--column", "flow", "--save", checkpoint, status=2).stderr
    )
    write_csv_columns(data, "year,flow", YEARS[::-1].astype(int), cells)
    actual = run_json("resume", checkpoint, data, "--from-row", 32)
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW).log_evidence)


def test_resume_restores_missing_value_markers(tmp_path):
    checkpoint = tmp_path / "a.sbmi"
    run_command(
        "fit",
        write_csv_columns(tmp_path / "a.csv", "y", [*FLOW[:50], -9999]),
        *SMALL_FIT_FLAGS,
        "--missing",
        "-9999",
        "--save",
        checkpoint,
    )
    actual = run_json(
        "resume", checkpoint, write_csv_columns(tmp_path / "b.csv", "y", [-9999.0, "ND", *FLOW[50:]]), "--missing", "ND"
    )
    expected = fit_small_engine(np.insert(FLOW, [50] * 3, np.nan))
    assert actual["log_evidence"] == pytest.approx(expected.log_evidence)
