"""No run replaces a checkpoint by accident, and a resume reads its table as the first run did."""

from pathlib import Path

import pandas as pd
import pytest

import sbmi_framework as sbmi
from tests.cli.command import FLOW, SMALL_FIT_FLAGS, run_command, run_json

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_lines(*lines):
    Path("rows.csv").write_text("\n".join(lines) + "\n")
    return "rows.csv"


@pytest.mark.parametrize("by", [(), ("--by", "shop")], ids=["one", "many"])
def test_fit_from_standard_input_needs_overwrite(by):
    arguments, rows = ("fit", "-", *SMALL_FIT_FLAGS, *by, "--save", "fit"), "shop,y\na,900\na,1000\n"
    run_command(*arguments, stdin=rows)
    assert "--overwrite" in run_command(*arguments, stdin=rows, status=2).stderr
    run_command(*arguments, "--overwrite", stdin=rows)
    run_command("resume", "fit", "-", "--save", "fit", stdin="shop,y\na,950\n")


def test_directory_with_other_series_needs_overwrite():
    flags = (*SMALL_FIT_FLAGS, "--by", "shop", "--save", "fits")
    for _ in range(2):
        run_command("fit", write_lines("shop,y", "a,900", "b,1000"), *flags)
    assert "--overwrite" in run_command("fit", write_lines("shop,y", "a,900", "c,1000"), *flags, status=2).stderr
    run_command("fit", "rows.csv", *flags, "--overwrite")
    assert list(run_json("resume", "fits")["series"]) == ["a", "c"]
    with pytest.raises(sbmi.InputError, match="overwrite=True"):
        sbmi.fit_many("local_level", {"d": FLOW[:5]}, {"obs_var": 1e4}, save="fits")
    sbmi.fit_many("local_level", {"d": FLOW[:5]}, {"obs_var": 1e4}, save="fits", overwrite=True)
    assert list(sbmi.fit_many(None, {}, resume="fits")) == ["d"]


def test_output_file_cannot_replace_a_checkpoint():
    run_command("fit", write_lines("shop,y", "a,900"), *SMALL_FIT_FLAGS, "--by", "shop", "--save", "fits")
    for path in (*Path("fits").glob("*.sbmi"), "fits/new.sbmi"):
        assert "overwrite a checkpoint" in run_command("resume", "fits", "--smoothed", path, status=2).stderr


def test_resume_remembers_detected_column():
    run_command("fit", write_lines("units", "900", "1000"), *SMALL_FIT_FLAGS, "--save", "fit")
    assert "'units'" in run_command("resume", "fit", write_lines("price", "5"), status=2).stderr
    expected = run_json("resume", "fit", write_lines("950"))
    assert run_json("resume", "fit", write_lines("price,Units", "5,950"))["state"] == expected["state"]
    sbmi.fit_many(
        "local_level", pd.DataFrame({"shop": "a", "units": FLOW[:5]}), {"obs_var": 1e4}, by="shop", save="fits"
    )
    with pytest.raises(sbmi.InputError, match="'units'"):
        sbmi.fit_many(None, pd.DataFrame({"shop": "a", "price": [5]}), by="shop", resume="fits")


@pytest.mark.parametrize("labels", [("2022-05", "2022-06", "2022-07"), ("2019", "2020", "2021")])
def test_resume_reads_heading_of_single_period(labels):
    flags = (*SMALL_FIT_FLAGS, "--by", "shop", "--save", "fits")
    run_command("fit", write_lines(f"shop,{labels[0]},{labels[1]}", "a,900,950", "b,800,850"), *flags)
    run_command("resume", "fits", write_lines(f"shop,{labels[1]}", "a,950", "b,850"), status=2)
    assert (
        run_json("resume", "fits", write_lines(f"shop,{labels[2]}", "a,1", "b,2"))["series"]["a"]["time"] == labels[2]
    )


def test_resume_matches_column_series_in_any_case():
    run_command("fit", write_lines("north,south", "900,800"), *SMALL_FIT_FLAGS, "--each-column", "--save", "fits")
    series = run_json("resume", "fits", write_lines("North,SOUTH", "950,850"))["series"]
    assert [entry["observations"] for entry in series.values()] == [2, 2]
    fits = sbmi.fit_many(None, pd.DataFrame({"North": [950], "south": [850]}), resume="fits")
    assert [result.observations for result in fits.values()] == [2, 2]


def test_resume_remembers_notation_of_numbers_and_dates():
    flags = ("--time", "day", "--decimal", ",", "--date-order", "dmy", "--save", "fit")
    run_command("fit", write_lines("day;y", "30/01/2024;900", "31/01/2024;1.000"), *SMALL_FIT_FLAGS, *flags)
    report = run_json("resume", "fit", write_lines("day;y", "01/02/2024;1.100"))
    assert (report["observations"], report["state"]["mean"][0] > 900) == (3, True)
