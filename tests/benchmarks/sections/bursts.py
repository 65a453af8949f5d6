"""Worst-case update latency over a million rows, with and without `replay_limit`.

Rows are passed in small batches, which is much faster than one at a time. Replay occurs at the same row for any
batching, so the slowest call bounds the slowest single update from above, by about the time of a median call.
"""

import itertools

import numpy as np

import sbmi_framework as sbmi

from ..harness import time_call
from ..report.formatting import format_duration, format_markdown_table
from ..series import INITIAL_STATE, VAGUE_PRIORS, generate_chunks

BATCH_SIZE = 50
REPLAY_LIMIT = 1_000_000
_ADAPTER_LABELS = {"tracking": "grid", "scatter": "importance sampling"}


def measure(context):
    length, runs = context.select_size(1_000_000, 2000), []
    for adapter, drifting in itertools.product(_ADAPTER_LABELS, (False, True)):
        y = np.concatenate(list(generate_chunks(length, drifting=drifting)))
        # Warm-up: compilation of the kernels would otherwise be the slowest update.
        for replay_limit in (None, REPLAY_LIMIT / 10):
            _time_updates(y[: context.select_size(30_000, 2000)], adapter, replay_limit)
        workload = f"{_ADAPTER_LABELS[adapter]}, {'drifting' if drifting else 'constant'}"
        runs.append(
            {
                "work": workload,
                "free": _time_updates(y, adapter, None),
                "limited": _time_updates(y, adapter, REPLAY_LIMIT),
            }
        )
    return {"rows": length, "rows_a_call": BATCH_SIZE, "limit": REPLAY_LIMIT, "runs": runs}


def _time_updates(y, adapter, replay_limit):
    engine = sbmi.Engine(
        sbmi.model("local_level", **INITIAL_STATE), VAGUE_PRIORS, adapter=adapter, replay_limit=replay_limit, threads=1
    )
    # The first call also traces the model and initializes the points, which `replay_limit` does not affect.
    first_seconds, *durations = [
        time_call(lambda rows=rows: engine.update(rows))[0] for rows in y.reshape(-1, BATCH_SIZE)
    ]
    slowest_row = BATCH_SIZE * (2 + int(np.argmax(durations)))
    return {
        "first": first_seconds,
        "median": float(np.median(durations)),
        "worst": max(durations),
        "row": slowest_row,
        "total": first_seconds + sum(durations),
    }


def format_table(metrics):
    rows = []
    for comparison in metrics["runs"]:
        unlimited = comparison["free"]
        limited = comparison["limited"]
        totals = f"{format_duration(unlimited['total'])}, {format_duration(limited['total'])}"
        max_latency_cells = (
            f"{format_duration(timing['worst'])}, by row {timing['row']:,}" for timing in (unlimited, limited)
        )
        rows.append(
            [
                comparison["work"],
                format_duration(unlimited["first"]),
                format_duration(unlimited["median"]),
                *max_latency_cells,
                totals,
            ]
        )
    header = [
        f"{metrics['rows']:,} rows, {metrics['rows_a_call']} per call",
        "first call",
        "median call",
        "slowest later call",
    ]
    return format_markdown_table(
        [*header, f"slowest with `replay_limit={metrics['limit']:_}`", "total without, with"], rows
    )
