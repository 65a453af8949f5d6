import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli import main, terminal
from tests.cli.command import (
    FLOW,
    NILE,
    SMALL_FIT_FLAGS,
    YEARS,
    fit_small_engine,
    parse_strict_json,
    run_command,
    run_json,
    write_csv_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
ROOT = Path(__file__).parents[2]


def test_demo_matches_exact_posterior():
    exact = json.loads((ROOT / "tests/data/reference/nile_prior3.json").read_text())["exact"]
    actual = run_json("demo")
    assert (actual["observations"], actual["time"], actual["warnings"]) == (100, "1970", [])
    assert actual["log_evidence"] == pytest.approx(exact["log_evidence"], abs=0.02)
    for name, parameter in exact["parameters"].items():
        assert actual["parameters"][name]["quantiles"] == pytest.approx(parameter["quantiles"], rel=0.02)
    assert "Cobb 1978" in run_command("demo").stdout


def test_flags_are_forwarded_to_engine():
    method = ["--recipe", "paper", "--adapter", "threshold(every=10)", "--filter", "ukf", "--rule", "bayes"]
    priors = ["--prior", "obs_var=15000", "--prior", "state_var=gamma(2, 0.001)"]
    actual = run_json("fit", NILE, "--column", "FLOW", "--model", "local_level", *method, *priors, "--history", 7)
    engine = sbmi.Engine(
        "local_level",
        {"obs_var": 15000, "state_var": "gamma(2, 0.001)"},
        recipe="paper",
        filter="ukf",
        rule="bayes",
        adapter="threshold(every=10)",
        history=7,
    ).update(FLOW)
    assert actual["settings"] == engine.result().settings
    assert actual["log_evidence"] == pytest.approx(engine.log_evidence, abs=1e-9)


def test_seasonal_demo_has_named_states_and_dated_forecast():
    outcome = run_command("demo", "co2", "--forecast", 2, "--json")
    actual, weekly = (
        parse_strict_json(outcome.stdout),
        np.genfromtxt(NILE.replace("nile.csv", "co2.csv"), delimiter=",")[1:, 1],
    )
    assert (actual["warnings"], actual["forecast"]["time"]) == ([], ["2002-01-05", "2002-01-12"])
    assert list(actual["named_states"]) == ["level", "slope", "seasonal"]
    low, _, high = actual["named_states"]["slope"]["quantiles"].values()
    assert 0 < low < (weekly[-1] - weekly[-262]) / 261 < high, "the mean rise over the last five years"
    assert "Keeling and Whorf" in outcome.stderr


def test_plot_labels_forecast_with_dates(tmp_path):
    run_command("demo", "--forecast", 60, "--plot", tmp_path / "fit.svg")
    assert all(f"<!-- {text} -->" in (tmp_path / "fit.svg").read_text() for text in ("forecast of flow", "2020"))


def test_defaults_are_printed_with_the_result():
    text = run_command(
        "fit", NILE, "--model", "local_level", "--time", "year", "--prior", "obs_var=15000", "--verbose"
    ).stdout
    assert re.search(r"state_var +log_normal\(.*\(default\)", text)
    assert "x0_mean=1120" in text
    assert "State at 1970" in text


def test_time_column_determines_step_sizes(tmp_path):
    days = np.cumsum(np.arange(1, 21))
    data = write_csv_columns(tmp_path / "d.csv", "day,flow", np.datetime64("2024-01-01") + days, FLOW[:20])
    actual = run_json("fit", data, *SMALL_FIT_FLAGS, "--set", "irregular=true", "--time", "day", "--time-unit", "weeks")
    expected = fit_small_engine(FLOW[:20], time=days / 7, settings={"irregular": True})
    assert actual["log_evidence"] == pytest.approx(expected.log_evidence, abs=1e-8)
    assert actual["time"] == "2024-07-29"


def test_format_flags_are_applied_and_reader_notes_are_printed(tmp_path):
    data = tmp_path / "d.csv"
    data.write_text("Flow of the Nile\n\nyear;flow\n1871;1.120\n1872;963\n", encoding="utf-16")
    assert "--decimal" in run_command("fit", data, *SMALL_FIT_FLAGS, "--column", "flow", status=2).stderr
    outcome = run_command("fit", data, *SMALL_FIT_FLAGS, "--column", "flow", "--decimal", ",", "--json")
    actual = parse_strict_json(outcome.stdout)
    assert actual["log_evidence"] == pytest.approx(fit_small_engine([1120, 963]).log_evidence)
    assert outcome.stderr == "".join(f"Note: {note}\n" for note in actual["notes"]) != ""


def test_note_from_reading_rows_is_printed(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "day,flow", [20240130, 20240131], FLOW[:2])
    assert "read as dates" in run_command("fit", data, *SMALL_FIT_FLAGS, "--time", "day").stderr


def test_diagnostics_appear_once():
    coarse_fit = ["fit", NILE, "--model", "local_level", "--column", "flow", "--adapter", "fixed", "--grid-size", 5]
    for extra in ([], ["--json"], ["--forecast", 2]):
        assert run_command(*coarse_fit, *extra).output.count("coarse: ") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "local_levle"], "Did you mean 'local_level'"),
        (["--model", "local_level", "--set", "x0_men=1"], "x0_mean"),
        (["--model", "local_level", "--set", "x0_mean"], "KEY=VALUE"),
        (["--model", "local_level", "--prior", "gamma(shape=1, rate=2)"], "NAME=PRIOR(ARGS)"),
        (["--model", "local_level", "--prior", "obs_var=normal(0, 1)"], "must lie in"),
        (["--model", "local_level", "--prior", "obs_var=__import__('os').getcwd()"], "Cannot read"),
        (["--model", "missing.py:Model"], "Cannot read the model file"),
        (["--model", "binomial_walk", "--column", "flow"], "'trials': --input trials=COLUMN"),
        ([*SMALL_FIT_FLAGS, "--set", "x0_mean=3"], "given twice"),
        ([*SMALL_FIT_FLAGS, "--column", "flw"], "Did you mean 'flow'"),
        ([*SMALL_FIT_FLAGS, "--column", "flow", "--column", "year"], "observes 1 number(s)"),
        ([*SMALL_FIT_FLAGS, "--input", "trials=year"], "It takes none"),
        ([*SMALL_FIT_FLAGS, "--grid-size", "1000000"], "will not fit in memory"),
        ([*SMALL_FIT_FLAGS, "--decimal", "x"], "--decimal must be"),
        ([*SMALL_FIT_FLAGS, "--save-every", "5"], "needs --save"),
        ([*SMALL_FIT_FLAGS, "--column", "flow", "--from-row", "500"], "no data from row 500"),
    ],
)
def test_invalid_input_is_rejected_with_message(arguments, message):
    outcome = run_command("fit", NILE, *arguments, "--json", status=2)
    assert message in outcome.stderr
    assert outcome.stdout == ""


def test_all_missing_data_are_rejected_and_not_saved(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "year,flow", YEARS[:40], ["NA"] * 40)
    outcome = run_command(
        "fit", data, *SMALL_FIT_FLAGS, "--time", "year", "--save", tmp_path / "fit", "--every", 5, status=2
    )
    assert "no observed value" in outcome.stderr
    assert outcome.stdout == ""
    assert not (tmp_path / "fit").exists()


def test_invalid_cell_preserves_preceding_rows(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "flow", [*FLOW[:60], "oops", *FLOW[61:]])
    outcome = run_command("fit", data, *SMALL_FIT_FLAGS, "--save", tmp_path / "fit", "--json", status=2)
    actual = parse_strict_json(outcome.stdout)
    assert "Row 62, column 'flow'" in actual["error"]
    assert actual["error"] in outcome.stderr.splitlines()[-1]
    assert "--from-row 62" in outcome.stderr
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW[:60]).log_evidence, abs=1e-9)
    assert sbmi.load(tmp_path / "fit").observations == 60


def test_rejected_observation_reports_line_number_and_input_column_defaults_to_input_name(tmp_path):
    data = tmp_path / "d.csv"
    data.write_text("Rain\n\nwet,Trials\n" + "1,2\n" * 25 + "\n3,2\n0,2\n")
    model = ["--model", "binomial_walk", "--filter", "ekf", "--no-correction"]
    actual = run_json("fit", data, *model, status=2)
    assert actual["error"].startswith("Row 30: 3 cannot be used")
    assert (actual["observations"], actual["row"], actual["correction"]) == (25, 28, None)


def test_failed_inference_names_the_row_and_exits_with_1(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "flow", [*FLOW[:40], 1e200, *FLOW[41:]])
    actual = run_json("fit", data, *SMALL_FIT_FLAGS, status=1)
    assert actual["error"].startswith("Row 42: ")
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW[:40]).log_evidence, abs=1e-9)


@pytest.mark.parametrize("flag", ["--save", "--trace", "--smoothed", "--plot", "--forecast-file"])
def test_output_paths_are_validated_before_reading(tmp_path, flag):
    data = write_csv_columns(tmp_path / "d.csv", "flow", ["never", "read"])
    before = data.read_bytes()
    (tmp_path / "soft").symlink_to(data)
    os.link(data, tmp_path / "hard")
    expected_messages = {
        "d.csv": "overwrite",
        "soft": "overwrite",
        "hard": "overwrite",
        "no/file": "cannot write",
        "": "directory",
    }
    for name, message in expected_messages.items():
        assert (
            message
            in run_command("fit", data, *SMALL_FIT_FLAGS, "--forecast", 1, flag, tmp_path / name, status=2).stderr
        )
    assert data.read_bytes() == before


def test_two_outputs_cannot_share_a_file(tmp_path):
    outcome = run_command("fit", NILE, *SMALL_FIT_FLAGS, "--save", tmp_path / "a", "--trace", tmp_path / "a", status=2)
    assert "overwrite the file of --save" in outcome.stderr


def test_json_is_strict(capsys):
    terminal.print_json({"a": [math.inf, {"b": math.nan}], "c": 1.5})
    assert parse_strict_json(capsys.readouterr().out) == {"a": [None, {"b": None}], "c": 1.5}


def test_help_imports_no_slow_library():
    script = (
        "import sys; from sbmi_framework.cli import main\n"
        "for command in ([], *([name] for name in main.list_commands(None))):\n"
        "    main([*command, '--help'], standalone_mode=False)\n"
        "sys.exit(' '.join({'numba', 'scipy', 'matplotlib', 'pyarrow', 'distributed'} & set(sys.modules)) or 0)"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert "--grid-size" in process.stdout


def test_group_provides_version_suggestions_and_help():
    assert re.fullmatch(r"sbmi \d+\.\d+\S*\n", run_command("--version").stdout)
    assert "Did you mean 'resume'" in run_command("resum", status=2).stderr
    for name in main.list_commands(None):
        assert f"sbmi {name}" in run_command(name, "--help").stdout


def test_every_json_key_is_documented():
    page = (ROOT / "docs/reference/command-line.md").read_text()
    assert [key for key in run_json("demo", "--forecast", 1) if f"`{key}`" not in page] == []
