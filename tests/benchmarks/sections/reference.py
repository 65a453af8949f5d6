"""Error and time on the reference cases for SBMI's defaults, the paper's recipe, and the Liu and West filter."""

import numpy as np

import sbmi_framework as sbmi

from ..cases import LIKELIHOOD_CHECK_CASES, measure_cases
from ..harness import THREAD_COUNTS, time_call
from ..peers.liu_west import run_filter
from ..report.formatting import format_accuracy_and_time, format_duration, format_markdown_table
from ..sbmi_runner import check_particle_estimates, fit_case, get_warning_codes

# Limits for the Liu and West filter: on particles times rows, and on particles.
_MAX_PARTICLE_STEPS = 10_000_000
_MAX_PARTICLE_COUNT = 100_000


def measure(context):
    return measure_cases(context, lambda case: _measure_case(context, case))


def _measure_case(context, case):
    metrics = {
        "rows": len(case.y),
        "ours": _measure_fit(context, case, THREAD_COUNTS),
        "liu_west": _measure_liu_west(context, case),
    }
    # The paper runs Gaussian filters, uncorrected, also where `auto` would take the lattice.
    paper_options = {
        "recipe": "paper",
        "filter": "kalman" if case.model == "local_level" else "quadrature",
        "correct": False,
    }
    try:
        return metrics | {"paper": _measure_fit(context, case, {"one": 1}, **paper_options)}
    except sbmi.InferenceError:
        return metrics


def _measure_fit(context, case, thread_counts, **options):
    # A short fit compiles the filter. Compilation that only a long fit triggers is excluded by the median, or is
    # negligible.
    fit_case(case, length=12, **options)
    metrics = {}
    for label, thread_count in thread_counts.items():
        timing, result = context.time_repeatedly(
            lambda thread_count=thread_count: fit_case(case, threads=thread_count, **options), min_seconds=1
        )
        metrics[label] = timing["seconds"]
    return metrics | {
        "seconds": metrics["one"],
        "error": case.compute_result_error(result),
        "evidence": result["log_evidence"] - case.log_evidence,
        "warnings": get_warning_codes(result),
    }


def _measure_liu_west(context, case):
    rng, runs = np.random.default_rng(0), []
    run_filter(case, 10, rng, look_ahead=True)
    if case.name in LIKELIHOOD_CHECK_CASES:
        estimates = [run_filter(case, 4000, rng, look_ahead=False, fix_at_median=True)[2] for _ in range(5)]
        check_particle_estimates("Liu and West", case, estimates)
    particle_count = context.select_size(
        min(int(round(_MAX_PARTICLE_STEPS / len(case.y), -2)), _MAX_PARTICLE_COUNT), 100
    )
    # Look-ahead from a point estimate can increase the error when the state is noisy, so the better variant is
    # reported.
    for look_ahead in (True, False):
        seconds, (draws, weights, _) = time_call(
            lambda look_ahead=look_ahead: run_filter(case, particle_count, rng, look_ahead=look_ahead)
        )
        runs.append({"size": particle_count, "seconds": seconds, "error": case.compute_sample_error(draws, weights)})
    return min(runs, key=lambda measurement: measurement["error"])


def format_table(metrics):
    rows = []
    for name, case in metrics.items():
        if "skipped" in case:
            rows.append([f"`{name}`", "", f"skipped: {case['skipped']}", "", "", "", ""])
            continue
        sbmi_metrics = case["ours"]
        paper_cell = format_accuracy_and_time(case["paper"]) if "paper" in case else "failed"
        default_cells = [
            f"**{format_accuracy_and_time(sbmi_metrics)}**",
            format_duration(sbmi_metrics["all"]),
            f"{sbmi_metrics['evidence']:+.3f}",
        ]
        rows.append(
            [f"`{name}`", f"{case['rows']:,}", *default_cells, paper_cell, format_accuracy_and_time(case["liu_west"])]
        )
    header = ["case", "rows", "defaults, one thread", "all threads", "error of log evidence"]
    return format_markdown_table([*header, "paper's recipe", "Liu and West (particles)"], rows)
