"""Speedup of two threads over one, on a fixed grid of 40 x 40 x 40 points."""

import numpy as np

import sbmi_framework as sbmi

from ..harness import CORE_COUNT, require_agreement, time_call
from ..report.formatting import format_markdown_table, format_number

TRUE_VALUES = {"obs_var": 1.0, "state_var": 0.5, "phi": 0.8, "mu": 0.0}
PRIORS = {"obs_var": "log_normal(0, 0.1)", "state_var": "log_normal(-0.7, 0.1)", "phi": "beta(90, 10, -1, 1)", "mu": 0}


def measure(context):
    if CORE_COUNT < 2:
        return {"skipped": "this machine has one core"}
    y = sbmi.model("ar1_noise").simulate(TRUE_VALUES, context.select_size(4000, 100), seed=0).observations

    def time_fit(threads):
        engine = sbmi.Engine("ar1_noise", PRIORS, adapter="fixed", grid_size=40, threads=threads)
        return time_call(lambda: engine.update(y))

    one_thread_result = time_fit(1)[1].result()
    two_thread_result = time_fit(2)[1].result()
    require_agreement("two threads", two_thread_result.log_evidence - one_thread_result.log_evidence, 1e-9)
    # The runs are interleaved, so that variation in system load affects both equally.
    durations = [[time_fit(thread_count)[0] for thread_count in (1, 2)] for _ in range(context.select_size(9, 1))]
    one_thread_ns, two_thread_ns = (
        1e9 * np.median(durations, axis=0) / (one_thread_result.grid.size * len(y))
    ).tolist()
    return {"points": one_thread_result.grid.size, "observations": len(y), "one": one_thread_ns, "two": two_thread_ns}


def format_table(metrics):
    if "skipped" in metrics:
        return f"Skipped: {metrics['skipped']}."
    row = [format_number(metrics["one"]), format_number(metrics["two"]), f"{metrics['one'] / metrics['two']:.2f}"]
    return format_markdown_table(
        ["grid points", "ns per point and row, one thread", "two threads", "speedup"],
        [[f"{metrics['points']:,}", *row]],
    )
