"""Checkpoints of simulated series, saved by release f374e27. If a test fails, fix the reader and keep the fixtures.

expected.json holds that release's results at the time of saving and after the remaining rows. Its tolerances are 0.02
sd on a grid, and elsewhere that release's own variation between seeds.
"""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from tests.checkpoints.comparison import assert_report_matches
from tests.oracles import ROOT

FIXTURE_DIRECTORY = ROOT / "tests/data/released/f374e27"
CASES = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


def build_report(engine):
    return engine.result().to_dict() | {"forecast": engine.forecast(3).columns()}


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "file" in case])
def test_engine_checkpoint_loads_and_resumes(name, tmp_path):
    case = CASES[name]
    engine, new_rows = sbmi.load(FIXTURE_DIRECTORY / case["file"], threads=1), case["rest"]
    assert_report_matches(build_report(engine), case["at_load"], case)
    engine.save(tmp_path / "migrated.sbmi")
    engine = sbmi.load(tmp_path / "migrated.sbmi", threads=1)
    engine.update(new_rows["y"], time=np.array(new_rows["dates"], "datetime64[D]") if "dates" in new_rows else None)
    assert_report_matches(build_report(engine), case["resumed"], case)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "folder" in case])
def test_directory_resumes_with_its_stored_flags(name, tmp_path):
    case, directory, new_rows = CASES[name], str(tmp_path / "old"), tmp_path / "rest.csv"
    shutil.copytree(FIXTURE_DIRECTORY / case["folder"], directory)
    new_rows.write_text("\n".join(case["rest"]) + "\n")
    for stage, arguments in [("at_load", []), ("resumed", [str(new_rows), "--save", directory]), ("resumed", [])]:
        invocation = CliRunner().invoke(
            main, ["resume", directory, *arguments, "--forecast", "3", "--threads", "1", "--json"]
        )
        assert invocation.exit_code == 0, invocation.output
        reports = json.loads(invocation.stdout)["series"]
        assert reports.keys() == case[stage].keys()
        for key, expected in case[stage].items():
            assert_report_matches(reports[key], expected, case)
