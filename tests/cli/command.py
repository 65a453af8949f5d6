"""Helpers that run the command, in this process or as a subprocess."""

import csv
import json
import subprocess
import sys
from importlib import resources

import numpy as np
from click.testing import CliRunner

import sbmi_framework as sbmi
from sbmi_framework.cli import main

NILE = str(resources.files("sbmi_framework") / "data" / "nile.csv")
YEARS, FLOW = np.loadtxt(NILE, delimiter=",", skiprows=1).T
PRIORS = {"obs_var": "log_normal(9.6, 0.3)", "state_var": "log_normal(7, 0.5)"}
# A small fixed grid, for tests of the command rather than of accuracy.
SMALL_FIT_FLAGS = [
    *("--model", "local_level", "--set", "x0_mean=1000", "--set", "x0_var=1e4"),
    *(token for name, prior in PRIORS.items() for token in ("--prior", f"{name}={prior}")),
    *("--adapter", "fixed", "--grid-size", "16", "--threads", "1"),
]
COMMAND = [sys.executable, "-m", "sbmi_framework.cli"]


def fit_small_engine(values, *, time=None, settings=None, **options):
    """Return the Python API's equivalent of a fit with `SMALL_FIT_FLAGS`."""
    model = sbmi.model("local_level", x0_mean=1000, x0_var=1e4, **settings or {})
    return sbmi.Engine(model, PRIORS, adapter="fixed", grid_size=16, threads=1, **options).update(values, time=time)


def run_command(*arguments, status=0, stdin=None):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def parse_strict_json(text):
    def reject_constant(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=reject_constant)


def run_json(*arguments, **options):
    return parse_strict_json(run_command(*arguments, "--json", **options).stdout)


def start_process(*arguments, **options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, **pipes | options)


def write_csv_columns(path, header, *columns):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n")
    return path


def read_csv_columns(path):
    with open(path, encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}
