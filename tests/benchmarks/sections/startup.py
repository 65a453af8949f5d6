"""Command run time with a cold and a warm cache, and whether a second run compiles anything."""

import re
import statistics
import sys

import numpy as np

from ..harness import ROOT, SBMI_EXECUTABLE, run_command
from ..report.formatting import format_duration, format_markdown_table

# Runs the command's script and counts numba's compiler passes, which also detects code that is never cached.
_PASS_COUNTER_SCRIPT = """
import runpy, sys
from numba.core import event
sys.argv.pop(0)
with event.install_recorder("numba:run_pass") as recorder:
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        print("\\npasses", sum(pass_event.is_start for _, pass_event in recorder.buffer), file=sys.stderr)
"""
_USER_MODEL_ARGUMENTS = (
    "fit",
    ROOT / "tests/data/growth_1.csv",
    "--column",
    "y",
    "--filter",
    "ukf",
    "--json",
    "--model",
    f"{ROOT}/tests/benchmarks/user_models.py:LinearObservationGrowth",
)

# The first formula starts with an empty cache. Each later one reuses the cache of those before it.
_FORMULAS = ("level + seasonal(4)", "trend + seasonal(12)", "poisson(level + seasonal(12, harmonics=2))")


def measure(context):
    cache_variables = {"NUMBA_CACHE_DIR": context.temp_directory / "cache"}

    def measure_median_seconds(*arguments):
        return statistics.median(
            run_command(SBMI_EXECUTABLE, *arguments, **cache_variables).seconds
            for _ in range(context.select_size(5, 1))
        )

    def count_compiler_passes(*arguments):
        return int(
            run_command(
                sys.executable, "-c", _PASS_COUNTER_SCRIPT, SBMI_EXECUTABLE, *arguments, **cache_variables
            ).stderr.split()[-1]
        )

    metrics = {
        "cold": run_command(SBMI_EXECUTABLE, "demo", **cache_variables).seconds,
        "demo_passes": count_compiler_passes("demo"),
    }
    metrics |= {"warm": measure_median_seconds("demo"), "help": measure_median_seconds("--help")}
    user_model_arguments = (*_USER_MODEL_ARGUMENTS, "--adapter", "fixed", "--grid-size", "5")
    metrics["own_first_passes"] = count_compiler_passes(*user_model_arguments)
    metrics["own_passes"] = count_compiler_passes(*user_model_arguments)
    assert metrics["own_first_passes"], "no compiler pass was counted for a new model, so the counter does not work"
    import_profile = run_command(SBMI_EXECUTABLE, "--help", PYTHONPROFILEIMPORTTIME=1).stderr
    packages = set(re.findall(r"^import time:.*\| +(\w+)", import_profile, re.MULTILINE))
    assert "sbmi_framework" in packages, "sbmi_framework is missing from the parsed import profile"
    return metrics | {"help_imports_numba": "numba" in packages, "formulas": _measure_formulas(context)}


def _measure_formulas(context):
    rng = np.random.default_rng(0)
    months = np.arange(context.select_size(144, 40))
    y = rng.poisson(np.exp(4 + np.cumsum(rng.normal(0, 0.03, len(months))) + 0.3 * np.sin(np.pi * months / 6)))
    path = context.temp_directory / "monthly.csv"
    np.savetxt(path, y, fmt="%d", header="y", comments="")

    def time_fit(formula):
        return run_command(
            SBMI_EXECUTABLE,
            "fit",
            path,
            "--model",
            formula,
            "--json",
            NUMBA_CACHE_DIR=context.temp_directory / "formulas",
        ).seconds

    return {
        formula: [time_fit(formula), time_fit(formula)] for formula in context.select_size(_FORMULAS, _FORMULAS[:1])
    }


def format_table(metrics):
    rows = [["`sbmi demo`", "empty", format_duration(metrics["cold"]), format_duration(metrics["warm"])]]
    for index, (formula, durations) in enumerate(metrics["formulas"].items()):
        rows.append(
            [
                f"`sbmi fit --model '{formula}'`",
                "other formulas" if index else "empty",
                *map(format_duration, durations),
            ]
        )
    table = format_markdown_table(["whole command", "initial cache", "first run", "second run"], rows)
    return (
        f"{table}\n\nA second run makes {metrics['demo_passes']} compiler passes for the demo, and "
        f"{metrics['own_passes']} for a user-defined model ({metrics['own_first_passes']:,} on its first run). "
        f"`sbmi --help` takes {format_duration(metrics['help'])} and "
        f"{'imports' if metrics['help_imports_numba'] else 'does not import'} numba."
    )
