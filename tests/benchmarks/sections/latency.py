"""Latency of `update` with one observation, compared with one filterpy step at a single parameter point."""

import time

import numpy as np
from filterpy.kalman import KalmanFilter

import sbmi_framework as sbmi

from ..harness import THREAD_COUNTS, require_agreement
from ..report.formatting import format_markdown_table, format_number
from ..sbmi_runner import FixedGrid
from ..series import INITIAL_STATE, VAGUE_PRIORS, VARIANCES, simulate_series


def measure(context):
    y = simulate_series(context.select_size(20_000, 300))
    model = sbmi.model("local_level", **INITIAL_STATE)
    engine_factories = {
        "fixed": FixedGrid(model, VARIANCES, y).create_engine,
        "defaults": lambda threads: sbmi.Engine(model, VAGUE_PRIORS, threads=threads),
    }
    metrics = {"observations": len(y)}
    for name, engine_factory in engine_factories.items():
        # Warm-up: a full pass compiles every kernel that the timed pass needs.
        engine_factory(1).update(y)
        metrics[name] = {}
        for label, threads in THREAD_COUNTS.items():
            engine = engine_factory(threads)
            metrics[name][label] = _measure_latencies(engine.update, y)[0] | {"points": engine.grid.size}

    _measure_latencies(_create_filterpy_step(), y[:10])
    metrics["filterpy"], log_likelihoods = _measure_latencies(_create_filterpy_step(), y)
    expected = sbmi.Engine(model, VARIANCES).update(y).log_evidence
    return metrics | {"gap": require_agreement("filterpy", sum(log_likelihoods) - expected, 1e-6)}


def _create_filterpy_step():
    peer = KalmanFilter(dim_x=1, dim_z=1)
    peer.x[:] = INITIAL_STATE["x0_mean"]
    peer.P[:] = INITIAL_STATE["x0_var"]
    peer.H[:] = 1
    peer.R[:] = VARIANCES["obs_var"]
    peer.Q[:] = VARIANCES["state_var"]

    def step(value):
        peer.predict()
        peer.update(value)
        return peer.log_likelihood

    return step


def _measure_latencies(step, y):
    """Return latency statistics in microseconds, and the return values of `step`.

    Every call is included, also the first, and the garbage collector stays enabled.
    """
    microseconds, return_values = [], []
    for value in y.tolist():
        start_time = time.perf_counter_ns()
        return_value = step(value)
        microseconds.append((time.perf_counter_ns() - start_time) / 1000)
        return_values.append(return_value)
    median, p99, maximum = np.percentile(microseconds, [50, 99, 100]).tolist()
    return {"median": median, "p99": p99, "worst": maximum, "mean": float(np.mean(microseconds))}, return_values


def format_table(metrics):
    methods = {"filterpy": metrics["filterpy"] | {"points": 1}}
    for key, label in (("fixed", "SBMI, fixed grid"), ("defaults", "SBMI, defaults")):
        methods |= {label: metrics[key]["one"], f"{label}, all threads": metrics[key]["all"]}
    rows = [
        [name, f"{latency['points']:,}", *(format_number(latency[key]) for key in ("median", "mean", "p99", "worst"))]
        for name, latency in methods.items()
    ]
    header = [
        f"µs per call, over {metrics['observations']:,} calls",
        "points",
        "median",
        "mean",
        "99th percentile",
        "max",
    ]
    return format_markdown_table(header, rows)
