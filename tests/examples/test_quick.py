"""Run each script in examples/studies with `--quick`."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
STUDIES_DIRECTORY = ROOT / "examples" / "studies"


@pytest.fixture
def run_study(monkeypatch, tmp_path, capsys):
    def run_study(study, *arguments):
        monkeypatch.syspath_prepend(STUDIES_DIRECTORY)
        monkeypatch.setattr(sys, "argv", [study, *map(str, arguments), "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(STUDIES_DIRECTORY / f"{study}.py"), run_name="__main__")
        assert (tmp_path / f"study_{study}.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr().out

    yield run_study
    sys.modules.pop("common", None)


def test_nile_defaults_match_exact_posterior_for_all_priors(run_study):
    rows = [line.split("|") for line in run_study("nile").splitlines() if "| defaults |" in line]
    assert len(rows) == 3
    assert all(float(row[-3]) < 0.05 for row in rows)


@pytest.mark.parametrize("study", ["tokyo", "volatility"])
def test_study_reports_simulation_without_data_file(run_study, study):
    output = run_study(study)
    assert "simulated" in output.splitlines()[0]
    assert output.count("| defaults |") == output.count("| paper's recipe |") == 2
    assert "exact" not in output


def test_data_file_is_read_and_missing_column_is_rejected(run_study, tmp_path):
    (tmp_path / "rain.csv").write_text("day,rainy,years\n" + "1,0,2\n2,1,2\n3,2,2\n" * 10)
    with pytest.raises(SystemExit, match="column return"):
        run_study("volatility", tmp_path / "rain.csv")
    returns = "".join(f"{(-1) ** day * (1 + day % 5) / 4}\n" for day in range(60))
    (tmp_path / "returns.csv").write_text(f"return\n{returns}")
    assert "simulated" not in run_study("volatility", tmp_path / "returns.csv")


def test_growth_reports_coverage(run_study):
    assert re.search(r"\| defaults \|.*\| [12] of 2 \| \d of 2 \|", run_study("growth"))
