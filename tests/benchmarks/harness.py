"""Timing, memory measurement and subprocess utilities shared by all sections."""

import contextlib
import datetime
import functools
import hashlib
import importlib.metadata
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
SBMI_EXECUTABLE = Path(sysconfig.get_path("scripts"), "sbmi")
CORE_COUNT = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
THREAD_COUNTS = {"one": 1, "all": CORE_COUNT}

PEER_PYTHON = os.environ.get("PEER_PYTHON") or ROOT / ".venv-bench-peers/bin/python"
"""The interpreter of the peers that have no build for this Python. It cannot import SBMI."""

_PACKAGES = (
    "sbmi-framework",
    "numpy",
    "scipy",
    "numba",
    "jax",
    "numpyro",
    "pypomp",
    "statsmodels",
    "filterpy",
    "sktime",
)
_PEER_PACKAGES = ("dynamax", "celerite2", "statsforecast", "particles", "chronos-forecasting")


class RunContext(NamedTuple):
    """The settings that a section's `measure` receives."""

    quick: bool
    temp_directory: Path | None = None
    """Removed when the section ends. None in a peer's process."""

    def select_size(self, full, quick):
        return quick if self.quick else full

    def time_repeatedly(self, function, min_seconds=1.5, make_arguments=tuple):
        """Call `function(*make_arguments())` for about `min_seconds`, and return `(timing, last return value)`.

        `timing["seconds"]` is the median wall time and `timing["busy"]` is CPU time divided by wall time.
        `make_arguments` runs before every call and is not timed.
        """
        durations, cpu_seconds = [], 0.0
        while not durations or (sum(durations) < self.select_size(min_seconds, 0.05) and len(durations) < 200):
            call = functools.partial(function, *make_arguments())
            cpu_start_time = time.process_time()
            elapsed, value = time_call(call)
            cpu_seconds += time.process_time() - cpu_start_time
            durations.append(elapsed)
        return {"seconds": statistics.median(durations), "busy": cpu_seconds / sum(durations)}, value


def time_call(function):
    """Return `(elapsed seconds, return value)` of one call of `function`."""
    start_time = time.perf_counter()
    value = function()
    return time.perf_counter() - start_time, value


def require_agreement(label, difference, tolerance):
    """Return `abs(difference)`, or raise AssertionError if it exceeds `tolerance` or is NaN.

    A speed ratio is meaningful only if both implementations computed the same log likelihood.
    """
    if not abs(difference) <= tolerance:
        raise AssertionError(f"{label}: the log likelihoods differ by {difference:.3g}, more than {tolerance:.3g}")
    return float(abs(difference))


def get_peak_megabytes(usage):
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


class ProcessResult(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    stdout: str
    stderr: str


def run_command(*command, **variables):
    """Run `command` with additional environment `variables`; raise RuntimeError on a nonzero exit code."""
    command = list(map(str, command))
    variables = os.environ | {name: str(value) for name, value in variables.items()}
    with tempfile.TemporaryFile("w+") as stdout_file, tempfile.TemporaryFile("w+") as stderr_file:
        start_time = time.perf_counter()
        child = subprocess.Popen(command, stdout=stdout_file, stderr=stderr_file, cwd=ROOT, env=variables)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start_time
        child.returncode = os.waitstatus_to_exitcode(status)
        stdout_file.seek(0)
        stderr_file.seek(0)
        if child.returncode:
            raise RuntimeError(f"{' '.join(command)} exited with {child.returncode}:\n{stderr_file.read()[-3000:]}")
        cpu_seconds = usage.ru_utime + usage.ru_stime
        return ProcessResult(seconds, cpu_seconds, get_peak_megabytes(usage), stdout_file.read(), stderr_file.read())


def call_in_subprocess(python, module, function, /, **arguments):
    """Call a function of this package in a new process of `python`. Arguments and result are JSON, arrays as lists."""
    program = (
        f"import json, pathlib, sys; from {__package__}.{module} import {function} as function; "
        "result = function(**json.loads(pathlib.Path(sys.argv[1]).read_text())); "
        "print(json.dumps(result, default=lambda array: array.tolist()))"
    )
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(arguments, file, default=lambda array: array.tolist())
        file.flush()
        return json.loads(run_command(python, "-c", program, file.name).stdout.splitlines()[-1])


def call_peer(module, function, /, **arguments):
    """Call a function of `peers.<module>` in the environment of `PEER_PYTHON`."""
    return call_in_subprocess(PEER_PYTHON, f"peers.{module}", function, **arguments)


def get_versions(packages):
    return {"Python": platform.python_version()} | {name: importlib.metadata.version(name) for name in packages}


def compute_source_hash():
    """Return a hash of the source of SBMI and its plugins, which identifies the code that a record describes."""
    paths = sorted(path for name in ("sbmi_framework", "plugins/sbmi_plugins") for path in (ROOT / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def describe_environment():
    """Return the hardware, package versions and date that are stored with each section's metrics."""
    processor = platform.processor() or platform.machine()
    simd_extensions = []
    with contextlib.suppress(OSError):
        cpu_info = Path("/proc/cpuinfo").read_text()
        processor = next(iter(re.findall(r"model name\s*: (.*)", cpu_info)), processor)
        simd_extensions = [name.upper() for name in ("avx512f", "avx2", "asimd") if name in cpu_info.split()][:1]
    memory_gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    hardware = [
        processor,
        f"{CORE_COUNT} cores",
        *simd_extensions,
        f"{memory_gigabytes:.0f} GB",
        f"{platform.system()} {platform.machine()}",
    ]
    return {
        "hardware": ", ".join(hardware),
        "cores": CORE_COUNT,
        "versions": get_versions(_PACKAGES),
        "peer_versions": call_in_subprocess(PEER_PYTHON, "harness", "get_versions", packages=_PEER_PACKAGES),
        "date": datetime.date.today().isoformat(),
    }
