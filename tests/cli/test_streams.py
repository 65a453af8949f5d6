"""Tests with subprocesses, pipes and signals. They synchronise on events, not on fixed delays."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli.signals import SignalHandler, SignalInterrupt
from tests.cli.command import (
    COMMAND,
    FLOW,
    SMALL_FIT_FLAGS,
    fit_small_engine,
    parse_strict_json,
    run_command,
    run_json,
    start_process,
    write_csv_columns,
)

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning"),
]
KILL_COUNT = int(os.environ.get("SBMI_TEST_KILLS", "1"))
TIMEOUT_SECONDS = 180


def format_lines(values):
    return "".join(f"{value}\n" for value in values)


@pytest.fixture
def launch():
    """Starts the command, and kills it if the test ends or hangs first."""
    with contextlib.ExitStack() as cleanup:

        def launch_process(*arguments, **options):
            process = start_process(*arguments, **options)
            watchdog = threading.Timer(TIMEOUT_SECONDS, process.kill)
            watchdog.start()
            for callback in (process.wait, process.kill, watchdog.cancel):
                cleanup.callback(callback)
            return process

        yield launch_process


def send_text(process, text):
    process.stdin.write(text)
    process.stdin.flush()


def feed_indefinitely(process):
    def write_until_closed():
        with contextlib.suppress(BrokenPipeError), process.stdin:
            while True:
                send_text(process, format_lines(FLOW))

    threading.Thread(target=write_until_closed, daemon=True).start()


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr and process.stderr.read()
        time.sleep(0.01)


def test_every_prints_json_lines_and_json_prints_one_object():
    actual = list(
        map(
            parse_strict_json,
            run_command("fit", "-", *SMALL_FIT_FLAGS, "--every", 40, stdin=format_lines(FLOW)).stdout.splitlines(),
        )
    )
    assert [(entry["observations"], entry["final"]) for entry in actual] == [(40, False), (80, False), (100, True)]
    for entry in actual:
        assert entry["log_evidence"] == pytest.approx(
            fit_small_engine(FLOW[: entry["observations"]]).log_evidence, abs=1e-9
        )
    outcome = run_command("fit", "-", *SMALL_FIT_FLAGS, "--every", 40, "--json", stdin=format_lines(FLOW))
    assert parse_strict_json(outcome.stdout) == actual[-1]
    assert list(map(parse_strict_json, outcome.stderr.splitlines())) == actual[:-1]
    assert len(run_command("fit", "-", *SMALL_FIT_FLAGS, stdin=format_lines(FLOW) * 3).stdout.splitlines()) == 4
    assert (
        "Posterior after 100"
        in run_command("fit", "-", *SMALL_FIT_FLAGS, "--every", 0, stdin=format_lines(FLOW)).stdout
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_lines_are_printed_as_rows_arrive_and_signal_ends_idle_stream(launch, tmp_path, number):
    process = launch("fit", "-", *SMALL_FIT_FLAGS, "--every", 5, "--save", tmp_path / "fit")
    send_text(process, "flow\n")
    for end in (5, 10, 15):
        send_text(process, format_lines(FLOW[end - 5 : end]))
        assert parse_strict_json(process.stdout.readline())["observations"] == end
    send_text(process, "11")  # an unfinished row, which must not be parsed as a value
    process.send_signal(number)
    process.send_signal(number)  # as `timeout` does
    assert process.wait() == 0
    last = parse_strict_json(process.stdout.read())
    assert (last["observations"], last["final"], last["stopped"]) == (15, True, number.name)
    assert "Traceback" not in process.stderr.read()
    assert sbmi.load(tmp_path / "fit").log_evidence == pytest.approx(fit_small_engine(FLOW[:15]).log_evidence, abs=1e-9)


def test_idle_stream_is_saved_and_invalid_row_ends_it(launch, tmp_path):
    checkpoint = tmp_path / "fit"
    process = launch("fit", "-", *SMALL_FIT_FLAGS, "--save", checkpoint, "--json")
    send_text(process, format_lines(FLOW))
    wait_until(lambda: checkpoint.exists() and sbmi.load(checkpoint).observations == 100, process)
    send_text(process, "900\noops\n")
    assert process.wait() == 2
    assert "Row 102" in parse_strict_json(process.stdout.read())["error"]
    assert sbmi.load(checkpoint).observations == 101


def test_signal_within_chunk_saves_processed_rows(launch, tmp_path):
    # The file is a single chunk, which takes about a minute with --record 1.
    values = np.tile(FLOW, 200).astype(int)
    data, checkpoint = write_csv_columns(tmp_path / "d.csv", "flow", values), tmp_path / "fit"
    process = launch("fit", data, *SMALL_FIT_FLAGS, "--record", 1, "--save", checkpoint, "--json")
    wait_until(checkpoint.exists, process)
    process.terminate()
    output, messages = process.communicate()
    actual = parse_strict_json(output)
    assert process.returncode == 128 + signal.SIGTERM
    assert actual["observations"] < len(values)
    assert f"--from-row {actual['observations'] + 2}" in messages
    assert sbmi.load(checkpoint).log_evidence == pytest.approx(
        fit_small_engine(values[: actual["row"] - 1]).log_evidence
    )


BLOCKING_PROGRAM = """
import ctypes, sys
from sbmi_framework import Engine
from sbmi_framework.cli import main

def block(*arguments, **keywords):
    # Like a compiled kernel, a locked mutex releases the GIL and is not interrupted by a signal.
    print("blocked", file=sys.stderr, flush=True)
    mutex = ctypes.create_string_buffer(128)
    while True:
        ctypes.CDLL(None).pthread_mutex_lock(mutex)

if sys.argv.pop(1) == "result":
    Engine.result = block
else:
    from sbmi_framework.cli.runners import feeder
    compute = feeder.compute_updated_fit
    feeder.compute_updated_fit = lambda engine, batch: block() if engine.observations > 20 else compute(engine, batch)
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a zero-initialised mutex")
@pytest.mark.parametrize(("phase", "number"), [("result", signal.SIGINT), ("update", signal.SIGTERM)])
def test_signal_stops_uninterruptible_work_and_keeps_checkpoint(launch, tmp_path, monkeypatch, phase, number):
    monkeypatch.setattr("tests.cli.command.COMMAND", [sys.executable, "-c", BLOCKING_PROGRAM, phase])
    data, checkpoint = write_csv_columns(tmp_path / "d.csv", "flow", FLOW), tmp_path / "fit"
    process = launch("fit", data, *SMALL_FIT_FLAGS, "--save", checkpoint, "--json")
    assert process.stderr.readline() == "blocked\n"
    process.send_signal(number)
    output, messages = process.communicate()
    assert process.returncode == 128 + number
    assert f"Stopped: by {number.name}" in messages
    expected_count = len(FLOW) if phase == "result" else parse_strict_json(output)["observations"]
    assert sbmi.load(checkpoint).observations == expected_count > 20


def test_second_signal_raises_immediately(monkeypatch):
    monkeypatch.setattr("sbmi_framework.cli.signals._DEBOUNCE_SECONDS", 0)
    before = signal.getsignal(signal.SIGTERM)
    with SignalHandler() as signals:
        signal.raise_signal(signal.SIGTERM)
        assert signals.received_signal == signal.SIGTERM
        with pytest.raises(SignalInterrupt):
            signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == before


def test_broken_pipe_saves_and_exits_without_error(launch, tmp_path):
    process = launch("fit", "-", *SMALL_FIT_FLAGS, "--every", 10, "--save", tmp_path / "fit")
    send_text(process, format_lines(FLOW[:10]))
    process.stdout.readline()
    process.stdout.close()
    send_text(process, format_lines(FLOW[10:20]))
    assert (process.wait(), process.stderr.read()) == (0, "")
    assert sbmi.load(tmp_path / "fit").observations == 20


def test_redirected_data_is_not_overwritten(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "flow", FLOW)
    with data.open() as file:
        process = subprocess.run(
            [*COMMAND, "fit", "-", *SMALL_FIT_FLAGS, "--save", data], stdin=file, capture_output=True
        )
    assert process.returncode == 2
    assert b"overwrite the data" in process.stderr


def test_progress_bar_is_shown_on_terminal(launch, tmp_path):
    master_fd, slave_fd = os.openpty()
    data = write_csv_columns(tmp_path / "d.csv", "flow", np.tile(FLOW, 5))
    process = launch(
        "fit", data, *SMALL_FIT_FLAGS, "--json", stderr=slave_fd, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    )
    os.close(slave_fd)
    output = b""
    with contextlib.suppress(OSError), open(master_fd, "rb", buffering=0) as master:
        while chunk := master.read(4096):
            output += chunk
    assert b"100%" in output
    assert b"500 observations" in output
    assert b"computing the posterior" in output
    assert parse_strict_json(process.stdout.read())["observations"] == 500


@pytest.mark.parametrize("seed", range(KILL_COUNT))
def test_checkpoint_is_valid_after_sigkill(launch, tmp_path, seed):
    """Saving takes most of this stream's time. SBMI_TEST_KILLS sets the number of kills."""
    checkpoint = tmp_path / "fit"
    process = launch("fit", "-", *SMALL_FIT_FLAGS, "--save", checkpoint, "--save-every", 7, "--json")
    feed_indefinitely(process)
    wait_until(checkpoint.exists, process)
    time.sleep(random.Random(seed).uniform(0, 0.3))
    process.kill()
    assert process.wait() == -signal.SIGKILL
    actual = run_json("resume", checkpoint)
    assert actual["observations"] == actual["row"] > 0
    expected = fit_small_engine(np.resize(FLOW, actual["observations"]))
    assert actual["log_evidence"] == pytest.approx(expected.log_evidence, rel=1e-12)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_write_error_still_saves_checkpoint(launch, tmp_path):
    with open("/dev/full", "w") as full:
        process = launch("fit", "-", *SMALL_FIT_FLAGS, "--every", 50, "--save", tmp_path / "fit", stdout=full)
    _, messages = process.communicate(format_lines(FLOW))
    assert process.returncode == 2
    assert messages.startswith("Error: ")
    assert len(messages.splitlines()) == 1
    assert sbmi.load(tmp_path / "fit").observations == 50
