"""Time per likelihood of a Matérn process at irregular times, compared with celerite2."""

import numpy as np

import sbmi_framework as sbmi

from ..harness import call_peer, require_agreement
from ..report.formatting import format_duration, format_markdown_table, format_number

_POINT_COUNTS = (1, 256)


def measure(context):
    rng = np.random.default_rng(0)
    row_count = context.select_size(10_000, 500)
    times = np.cumsum(rng.exponential(size=row_count))
    model = sbmi.model("matern(order=1.5)", irregular=True)
    y = model.simulate(
        {"obs_var": 0.3, "matern_var": 2, "matern_length": 12}, row_count, time=times, seed=rng
    ).observations
    equations = model.equations()
    filter = sbmi.component("filter", "kalman")
    rows = equations.rows(y[:, None], dt=np.diff(times, prepend=times[0]))
    parameters = np.array([[0.3], [2], [12]]) * rng.uniform(0.7, 1.4, (3, max(_POINT_COUNTS)))

    def run_filter(parameter_batch):
        return filter.advance(
            equations, parameter_batch, filter.initial_state(equations, parameter_batch), rows, ("predictive",)
        )[1]

    point = dict(zip(("noise_variance", "variance", "length"), parameters[:, 0], strict=True))
    peer_seconds, expected = call_peer("gaussian_process", "measure", quick=context.quick, times=times, y=y, **point)
    metrics = {"rows": row_count, "celerite2": peer_seconds, "ours": []}
    for point_count in _POINT_COUNTS:
        parameter_batch = parameters[:, :point_count].copy()
        metrics["gap"] = require_agreement("celerite2", run_filter(parameter_batch)["predictive"][0] - expected, 1e-3)
        metrics["ours"].append(
            context.time_repeatedly(lambda parameter_batch=parameter_batch: run_filter(parameter_batch))[0]["seconds"]
            / point_count
        )
    timing, result = context.time_repeatedly(lambda: sbmi.Engine(model, threads=1).update(y, time=times).result())
    return metrics | {"posterior": timing["seconds"], "warnings": len(result.diagnostics)}


def format_table(metrics):
    peer_seconds = metrics["celerite2"]
    rows = [["celerite2", format_duration(peer_seconds), "1"]]
    for point_count, seconds in zip(_POINT_COUNTS, metrics["ours"], strict=True):
        name = "SBMI, one set of parameters" if point_count == 1 else f"SBMI, {point_count} sets in a batch"
        rows.append([name, format_duration(seconds), format_number(peer_seconds / seconds)])
    rows.append(["SBMI, full posterior of 3 parameters", format_duration(metrics["posterior"]), ""])
    return format_markdown_table(
        [f"one likelihood of {metrics['rows']:,} values", "time", "speedup over celerite2"], rows
    )


def list_peer_advantages(metrics):
    if metrics["ours"][0] > metrics["celerite2"]:
        workload = "One Matérn likelihood at one set of parameters"
        yield workload, format_duration(metrics["ours"][0]), f"celerite2: {format_duration(metrics['celerite2'])}"
