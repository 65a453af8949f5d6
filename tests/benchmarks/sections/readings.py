"""Cost of reading output: a trace record, a corrected result after one more row, and a stream with `--every 1`."""

import resource
import subprocess
import sys
import time

import numpy as np

import sbmi_framework as sbmi

from ..report.formatting import format_duration, format_markdown_table
from ..series import simulate_series


class Factor(sbmi.Model):
    """Four series that share one factor."""

    parameters = {
        "loading": sbmi.Parameter(prior="normal(1, 0.5)", size=4),
        "noise": sbmi.Parameter(low=0, prior="log_normal(0, 0.5)", size=4),
        "phi": sbmi.Parameter(0, 1, prior="beta(5, 2)"),
    }

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(p.phi * x, var=1)

    def observation(self, x, p):
        return sbmi.Normal(p.loading * x, var=p.noise)


class Gumbel(sbmi.Model):
    parameters = {
        "scale": sbmi.Parameter(low=0, prior="log_normal(0, 1)"),
        "state_var": sbmi.Parameter(low=0, prior="log_normal(-2, 1)"),
    }

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(0.9 * x, var=p.state_var)

    def observation(self, x, p):
        return sbmi.LogDensity(lambda y: -(y - x) / p.scale - np.exp(-(y - x) / p.scale) - np.log(p.scale))


_CYCLE_TRUE_VALUES = {"obs_var": 1, "level_var": 0.05, "cycle_var": 0.5, "damping": 0.9, "frequency": 0.6}
_RECORD_CASES = {
    "two parameters": ("local_level", {"obs_var": 1, "state_var": 0.2}, {}),
    "five on a grid": ("level + cycle", _CYCLE_TRUE_VALUES, {"adapter": "tracking(max_points=30000)"}),
    "nine parameters": (Factor(), {"loading": [1, 0.5, 1.5, 1], "noise": [1, 0.7, 1.2, 1], "phi": 0.7}, {}),
    "`LogDensity`": (Gumbel(), {"scale": 1, "state_var": 0.2}, {}),
}
_CORRECTION_CASES = {
    "lattice": ("stochastic_volatility", {"mu": 0, "phi": 0.95, "state_var": 0.05}),
    "sampling": ("student_t(level)", {"obs_var": 1, "df": 4, "level_var": 0.25}),
}


def measure(context):
    records = {
        name: _measure_record(*case, context.select_size(500, 60), context.select_size(200, 20))
        for name, case in _RECORD_CASES.items()
    }
    corrected = {
        name: _measure_corrected_result(*case, context.select_size(1000, 60))
        for name, case in _CORRECTION_CASES.items()
    }
    return {"records": records, "corrected": corrected, "stream": _measure_stream(context.select_size(5000, 300))}


def _measure_median_seconds(step, rows):
    seconds = []
    for row in rows:
        start_time = time.thread_time()
        step(row)
        seconds.append(time.thread_time() - start_time)
    return float(np.median(seconds))


def _measure_record(model, true_values, options, initial_row_count, timed_row_count):
    """Time single-row updates with and without a trace record."""
    y = sbmi.model(model).simulate(true_values, initial_row_count + timed_row_count, seed=0).observations
    metrics = {}
    for name, record in (("bare", 0), ("recorded", 1)):
        engine = sbmi.Engine(model, record=record, threads=1, **options).update(y[:initial_row_count])
        metrics[name] = _measure_median_seconds(engine.update, y[initial_row_count:].tolist())
    return metrics | {"points": int(engine.trace()["grid_points"][-1])}


def _measure_corrected_result(model, true_values, length):
    y = sbmi.model(model).simulate(true_values, length + 9, seed=0).observations
    sbmi.Engine(model, threads=1).update(y[:20]).result()
    engine = sbmi.Engine(model, threads=1).update(y[:length])
    first_seconds = _measure_median_seconds(lambda _: engine.result(), [None])
    next_seconds = _measure_median_seconds(lambda row: engine.update(row).result(), y[length:])
    return {"rows": length, "first": first_seconds, "next": next_seconds}


def _measure_stream(length):
    """Measure rows per CPU second, excluding startup. One row in the middle is an outlier."""
    y = simulate_series(length + 100)
    y[length // 2] += 50 * y.std()

    def measure_cpu_seconds(rows):
        command = [sys.executable, "-m", "sbmi_framework.cli", "fit", "-", "--model", "local_level", "--every", "1"]
        start_cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        text = "".join(f"{value}\n" for value in rows)
        process = subprocess.run([*command, "--threads", "1"], input=text, capture_output=True, text=True, check=True)
        assert len(process.stdout.splitlines()) == len(rows) + 1
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start_cpu_seconds

    measure_cpu_seconds(y[:100])
    return {"rows": length, "rate": length / (measure_cpu_seconds(y) - measure_cpu_seconds(y[:100]))}


def format_table(metrics):
    rows = [
        [
            name,
            f"{timing['points']:,}",
            format_duration(timing["bare"]),
            format_duration(timing["recorded"] - timing["bare"]),
        ]
        for name, timing in metrics["records"].items()
    ]
    table = format_markdown_table(["model", "points", "update", "added by a record"], rows)
    correction_rows = [
        [name, f"{timing['rows']:,}", format_duration(timing["first"]), format_duration(timing["next"])]
        for name, timing in metrics["corrected"].items()
    ]
    correction_table = format_markdown_table(
        ["bias correction", "rows", "first result", "one row later"], correction_rows
    )
    stream_text = f"`sbmi fit - --every 1` processes {metrics['stream']['rate']:,.0f} rows per CPU second."
    return f"{table}\n\n{correction_table}\n\n{stream_text}"
