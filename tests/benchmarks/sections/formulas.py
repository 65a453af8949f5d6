"""Fit time for a year of hourly data, and a formula's compile time and run time by state size."""

import json

import numpy as np

import sbmi_framework as sbmi

from ..harness import SBMI_EXECUTABLE, run_command, time_call
from ..report.formatting import format_duration, format_markdown_table, format_number, format_warning_codes

_HOURLY_FORMULA = "trend + seasonal(24, harmonics=4, name=day) + seasonal(168, harmonics=4, name=week)"


def measure(context):
    return {
        "hourly": _measure_hourly_fit(context),
        "steps": [_measure_filter_step(context, period) for period in context.select_size((12, 24, 52, 120), (12, 52))],
    }


def _measure_hourly_fit(context):
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(context.select_size(8760, 200))
    seasons = 80 * np.sin(angles / 24) + 30 * np.cos(angles / 12) + 40 * np.sin(angles / 168)
    y = 500 + np.cumsum(rng.normal(0, 0.5, len(angles))) + seasons + rng.normal(0, 5, len(angles))
    path = context.temp_directory / "hourly.csv"
    np.savetxt(path, y, header="y", comments="")
    process = run_command(
        SBMI_EXECUTABLE,
        "fit",
        path,
        "--model",
        _HOURLY_FORMULA,
        "--json",
        NUMBA_CACHE_DIR=context.temp_directory / "hourly-cache",
    )
    codes = [warning.partition(":")[0] for warning in json.loads(process.stdout)["warnings"]]
    return {"rows": len(y), "seconds": process.seconds, "warnings": codes}


def _measure_filter_step(context, period):
    equations = sbmi.model(f"trend + seasonal({period})").equations()
    filter = sbmi.component("filter", "kalman")
    rng = np.random.default_rng(period)
    parameters = rng.uniform(0.1, 1, (4, 256))
    rows = equations.rows(rng.normal(size=(500, 1)))
    state = filter.initial_state(equations, parameters)

    def advance():
        return filter.advance(equations, parameters, state, rows, ("predictive",))

    first_seconds = time_call(advance)[0]
    timing = context.time_repeatedly(advance)[0]
    return {"states": equations.state_size, "first_seconds": first_seconds, "ns": 1e9 * timing["seconds"] / (256 * 500)}


def format_table(metrics):
    steps = metrics["steps"]
    first_run_row = [
        "first filter run, with compilation",
        *(format_duration(step["first_seconds"]) for step in steps),
    ]
    later_run_row = ["later runs, ns per point and row", *(format_number(step["ns"]) for step in steps)]
    table = format_markdown_table(
        ["states of `trend + seasonal(N)`", *(step["states"] for step in steps)], [first_run_row, later_run_row]
    )
    hourly = metrics["hourly"]
    return (
        f"{table}\n\nFrom an empty cache, `sbmi fit` takes {format_duration(hourly['seconds'])} for {hourly['rows']:,} "
        f"hourly values with a trend and two harmonic seasons (warnings: {format_warning_codes(hourly['warnings'])})."
    )
