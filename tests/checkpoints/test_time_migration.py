"""Each release's command fitted the first 40 of these weeks in --time-unit weeks. The fixtures must not change.

`python_after_command` is the second file, loaded and saved by that release's Python, which dropped the notes.
"""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from tests.cli.command import read_csv_columns, run_json, write_csv_columns
from tests.oracles import ROOT

FIXTURE_DIRECTORY = ROOT / "tests/data/released"
COMMAND_CHECKPOINTS = ["311fe28/command_in_weeks.sbmi", "f374e27/command_in_weeks.sbmi"]
Y = np.round(np.random.default_rng(0).normal(size=60).cumsum(), 2)
WEEKS = pd.date_range("2020-01-05", periods=60, freq="W")
COVARIANCE = 4 + 0.5 * np.minimum.outer(np.arange(1, 61), np.arange(1, 61)) + np.eye(60)
EXACT_LOG_EVIDENCE = -0.5 * (np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] + Y @ np.linalg.solve(COVARIANCE, Y))


@pytest.mark.parametrize("name", [*COMMAND_CHECKPOINTS, "f374e27/python_after_command.sbmi"])
def test_python_resumes_in_time_unit_of_command(name, tmp_path):
    sbmi.load(FIXTURE_DIRECTORY / name).save(tmp_path / "migrated.sbmi")
    for path in FIXTURE_DIRECTORY / name, tmp_path / "migrated.sbmi":
        with pytest.raises(sbmi.InputError, match="not after the last processed time"):
            sbmi.load(path).update(pd.Series(Y, WEEKS)[39:])
        assert sbmi.load(path).update(pd.Series(Y, WEEKS)[40:]).log_evidence == pytest.approx(EXACT_LOG_EVIDENCE)


@pytest.mark.parametrize("name", COMMAND_CHECKPOINTS)
def test_command_metadata_survives_migration(name, tmp_path):
    labels, migrated_path = list(WEEKS.strftime("%d/%m/%Y")), tmp_path / "migrated.sbmi"
    sbmi.load(FIXTURE_DIRECTORY / name).save(migrated_path)
    assert run_json("resume", migrated_path)["time"] == labels[39]
    extended_table = write_csv_columns(tmp_path / "grown.csv", "day,other,y", labels, [1] * 60, Y)
    actual = run_json("resume", migrated_path, extended_table, "--only-new", "--smoothed", tmp_path / "smoothed.csv")
    assert actual["log_evidence"] == pytest.approx(EXACT_LOG_EVIDENCE)
    assert read_csv_columns(tmp_path / "smoothed.csv")["time"] == labels
    assert not any("revised" in note for note in actual["notes"])


def test_months_stored_in_utc_resume_in_their_time_zone():
    """f374e27 saved a seasonal model after 70 of these rows. After all of them it gave this evidence."""
    absent_indices = [4, 5, 50, *range(90, 97)]
    months = pd.date_range("2023-03-01", periods=130, freq="MS", tz="Europe/London").delete(absent_indices)
    series = pd.Series(np.random.default_rng(0).normal(size=120), months)
    engine = sbmi.load(FIXTURE_DIRECTORY / "f374e27/london_months.sbmi").update(series, only_new=True)
    assert (engine.observations, engine.log_evidence) == (130, pytest.approx(-191.863653, abs=1e-5))
    assert not any("revised" in note for note in engine.result().notes)
    assert engine.forecast(4)["local_time"][-1] == np.datetime64("2034-04-01")
