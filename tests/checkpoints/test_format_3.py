"""Checkpoints of simulated series, saved by release 44cc4bc. If a test fails, fix the reader and keep the fixtures.

expected.json holds that release's results at the time of saving and after the remaining rows, with their tolerances.
An `auto` whose members were not final when it was saved has only a loose forecast to match after those rows.
"""

import json

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from tests.checkpoints.comparison import assert_report_matches
from tests.cli import command
from tests.oracles import ROOT

FIXTURE_DIRECTORY = ROOT / "tests/data/released/44cc4bc"
CASES = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


def parse_times(rows):
    if "times" not in rows:
        return None
    times = pd.to_datetime(rows["times"])
    return times.tz_convert(rows["zone"]) if "zone" in rows else times


def assert_engine_matches(engine, expected, case, future_rows):
    forecast = engine.forecast(3, future_rows.get("inputs"), time=parse_times(future_rows))
    assert_report_matches(engine.result().to_dict() | {"forecast": forecast.columns()}, expected, case)
    for column, expected_values in expected.get("trace", {}).items():
        # expected.json has -1 for NaN. Stored rows must be unchanged, whereas later rows are computed again.
        actual_values, stored_count = np.nan_to_num(engine.trace()[column], nan=-1), case["at_load"]["observations"]
        np.testing.assert_allclose(actual_values[:stored_count], expected_values[:stored_count], rtol=0, atol=1e-8)
        np.testing.assert_allclose(actual_values, expected_values, rtol=0, atol=max(case["trace"][column], 1e-8))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "rest" in case and name != "zone_autumn"])
def test_engine_checkpoint_loads_and_resumes(name, tmp_path):
    case = CASES[name]
    engine, new_rows = sbmi.load(FIXTURE_DIRECTORY / case["file"], threads=1), case["rest"]
    assert_engine_matches(engine, case["at_load"], case, case["futures"][0])
    engine.save(tmp_path / "migrated.sbmi")
    engine = sbmi.load(tmp_path / "migrated.sbmi", threads=1)
    engine.update(np.array(new_rows["y"], float), new_rows.get("inputs"), time=parse_times(new_rows))
    assert_engine_matches(engine, case["resumed"], case, case["futures"][1])


def test_checkpoint_before_repeated_hour_resumes_with_that_hour(tmp_path):
    """The next row repeats 02:00. That release dropped it, and forecast the following rows one period ahead."""
    case = CASES["zone_autumn"]
    engine, new_rows = sbmi.load(FIXTURE_DIRECTORY / case["file"], threads=1), case["rest"]
    expected = case["at_load"]
    quantiles = {label: values for label, values in expected["quantiles"].items() if "forecast" not in label}
    assert_engine_matches(engine, expected | {"quantiles": quantiles}, case, case["futures"][0])
    engine.update(np.array(new_rows["y"], float), time=parse_times(new_rows)).save(tmp_path / "migrated.sbmi")
    expected = case["resumed"]
    expected = expected | {"observations": expected["observations"] + 1, "log_evidence": None}
    assert_engine_matches(sbmi.load(tmp_path / "migrated.sbmi"), expected, case | {"sds": 0.2}, case["futures"][1])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "new" in case])
def test_command_checkpoint_resumes_with_its_stored_flags(name, tmp_path):
    case = CASES[name]
    checkpoint = (FIXTURE_DIRECTORY / (case.get("folder") or case["file"])).copy_into(tmp_path)
    new_rows, all_rows = tmp_path / "new.csv", tmp_path / "all.csv"
    new_rows.write_text("\n".join([case["old"][0], *case["new"], ""]))
    all_rows.write_text("\n".join([*case["old"], *case["new"], ""]))
    for stage, arguments in [
        ("at_load", []),
        ("resumed", [new_rows]),
        ("resumed", [all_rows, "--only-new", "--save", checkpoint]),
        ("resumed", []),
    ]:
        output = command.run_json("resume", checkpoint, *arguments, "--forecast", 3, "--threads", 1)
        reports = output.get("series", {"": output})
        assert reports.keys() == case[stage].keys()
        for key, expected in case[stage].items():
            assert_report_matches(reports[key], expected, case)
