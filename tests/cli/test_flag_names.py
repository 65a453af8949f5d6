import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli import plan
from sbmi_framework.cli.commands.evaluate import backtest
from sbmi_framework.cli.commands.fit import fit
from sbmi_framework.cli.flag_names import replace_argument_names
from tests.cli.command import FLOW, SMALL_FIT_FLAGS, parse_strict_json, run_command, write_csv_columns


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Increase `grid_size`.", "Increase --grid-size."),
        ("Refit with `history=5000`.", "Refit with --history 5000."),
        ("Pass `sum_per='day'` or `correct=False`.", "Pass --sum-per day or --no-correction."),
        ("Reduce `steps`, or pass `header=False`.", "Reduce --forecast, or pass --no-header."),
        ("Choose another `path`.", "Choose another --save."),
        ("Use a block with `irregular=true`.", "Use a block with `irregular=true`."),
        ("The column 'seed' is empty.", "The column 'seed' is empty."),
    ],
)
def test_quoted_arguments_become_flags(message, expected):
    assert replace_argument_names(message, fit) == expected


def test_flag_of_same_name_takes_precedence_over_irregular_flag():
    assert replace_argument_names("Reduce `steps`.", backtest) == "Reduce --steps."


def test_path_becomes_the_flag_that_supplied_it():
    assert replace_argument_names("Choose another `path`.", fit, "--plot") == "Choose another --plot."


@pytest.mark.parametrize("by", [(), ("--by", "shop")], ids=["one", "many"])
def test_output_errors_name_flags_in_json_and_on_stderr(tmp_path, monkeypatch, by):
    def fail_tables(*arguments):
        return sbmi.InputError("Increase `history`."), None

    monkeypatch.setattr(plan.FitSpec, "compute_tables", fail_tables)
    data = write_csv_columns(tmp_path / "d.csv", "shop,flow", ["a"] * 20, FLOW[:20])
    outcome = run_command("fit", data, *SMALL_FIT_FLAGS, "--column", "flow", *by, "--forecast", 1, "--json", status=2)
    document = parse_strict_json(outcome.stdout)
    entry = document["series"]["a"] if by else document
    assert entry["error"] == "--forecast: Increase --history."
    assert entry["error"] in outcome.stderr


@pytest.mark.parametrize("command", ["fit", "backtest"])
def test_series_failures_name_flags_in_json_and_on_stderr(tmp_path, command):
    days = [*range(1, 21), 1, *range(1, 20)]
    data = write_csv_columns(tmp_path / "d.csv", "shop,day,flow", ["a"] * 20 + ["b"] * 20, days, FLOW[:40])
    outcome = run_command(command, data, *SMALL_FIT_FLAGS, "--by", "shop", "--time", "day", "--json", status=2)
    document = parse_strict_json(outcome.stdout)
    entry = document["series"]["b"] if command == "fit" else document["failed"][0]
    assert "--sum-per" in entry["error"]
    assert entry["error"] in outcome.stderr
