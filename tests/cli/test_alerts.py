"""The keys `y` and `alerts` of a stream's lines, and their independence of how the rows arrive."""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.api.interim_reports import InterimReporter
from tests.cli.command import parse_strict_json, run_command

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
FLAGS = ["--model", "local_level", "--threads", "1"]
EXPECTED_EVENTS = [("outlier", 101), ("level_shift", 161), ("stuck", 241)]


def simulate_events():
    rng = np.random.default_rng(1)
    values = 50 + rng.normal(0, 0.1, 300).cumsum() + rng.normal(0, 1, 300)
    values[100] -= 12
    values[160:] += 9
    values[240:270] = values[240]
    return values.round(4)


def run_stream(*arguments, values):
    outcome = run_command(*arguments, stdin="".join(f"{value}\n" for value in values))
    return list(map(parse_strict_json, outcome.stdout.splitlines()))


def list_events(lines):
    return [(alert["kind"], alert["t"]) for line in lines for alert in line["alerts"]]


@pytest.fixture(scope="module")
def lines():
    return run_stream("fit", "-", *FLAGS, "--every", 1, values=simulate_events())


def test_lines_carry_values_and_each_event_once(lines):
    assert [line["y"] for line in lines[:-1]] == simulate_events().tolist()
    assert list_events(lines) == EXPECTED_EVENTS
    assert [line["observations"] for line in lines if line["alerts"]] == [102, 166, 245]


def test_level_shift_is_not_reported_as_outlier(lines):
    misfits = dict(misfit.split(": ", 1) for misfit in lines[230]["misfits"])
    assert "row 101" in misfits["outlier"]
    assert "row 161" not in misfits["outlier"]
    assert "row 161" in misfits["level_shift"]


def test_batched_lines_equal_those_of_single_rows(lines, monkeypatch):
    monkeypatch.setattr(InterimReporter, "count_batch_rows", lambda self, batch: 1)
    assert run_stream("fit", "-", *FLAGS, "--every", 1, values=simulate_events()) == lines


def test_sparse_lines_and_final_line_list_earlier_alerts():
    sparse_lines = run_stream("fit", "-", *FLAGS, "--every", 110, values=simulate_events())
    assert [list_events([line]) for line in sparse_lines] == [[event] for event in EXPECTED_EVENTS]


@pytest.mark.parametrize(("split", "first_interval"), [(101, 50), (163, 50), (243, 50), (150, 0)])
def test_alerts_continue_after_resume(tmp_path, split, first_interval):
    values, checkpoint = simulate_events(), tmp_path / "fit"
    flags = ["--every", first_interval, "--save", checkpoint, "--json"]
    outcome = run_command("fit", "-", *FLAGS, *flags, stdin="\n".join(map(str, values[:split])))
    first_lines = [parse_strict_json(line) for line in outcome.output.splitlines() if '"alerts"' in line]
    later_lines = run_stream("resume", checkpoint, "-", "--every", 50, values=values[split:])
    assert list_events(first_lines + later_lines) == EXPECTED_EVENTS[0 if first_interval else 1 :]


def test_alert_has_time_and_counts_absent_periods(tmp_path):
    days = pd.date_range("2024-01-01", periods=130).strftime("%F")
    rows = [f"{day},{value}" for day, value in zip(days, simulate_events(), strict=False)]
    del rows[90:93]
    dated_lines = run_stream("fit", "-", *FLAGS, "--time", "day", "--every", 1, values=["day,y", *rows])
    assert len(dated_lines) == len(rows) + 1
    assert [*line["alerts"] for line in dated_lines] == [{"kind": "outlier", "t": 101, "time": days[100]}]


def test_damaged_alert_notes_are_rejected(tmp_path):
    engine = sbmi.Engine("local_level", threads=1).update(simulate_events()[:30])
    engine._notes = {"alerts": {"runs": 3}}
    engine.save(tmp_path / "fit")
    assert "alerts are damaged" in run_command("resume", tmp_path / "fit", "-", stdin="1\n", status=2).stderr
