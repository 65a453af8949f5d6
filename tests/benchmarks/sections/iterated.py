"""The growth model, on one core, compared with iterated filtering, which gives a point estimate."""

import functools

import numpy as np

from ..cases import ReferenceCase
from ..harness import time_call
from ..peers.iterated_filtering import IteratedFilter
from ..report.formatting import format_duration, format_error, format_markdown_table
from ..sbmi_runner import check_particle_estimates, fit_case


def measure(context):
    case = ReferenceCase("growth_1", context.select_size(None, 15))
    rng = np.random.default_rng(0)
    iterated_filter = IteratedFilter(case)
    check_particle_estimates("pypomp", case, iterated_filter.compute_log_likelihoods())
    fit_case(case, length=12)
    seconds, result = time_call(lambda: fit_case(case, threads=1))
    medians = [
        parameter.to_unconstrained(result["parameters"][name]["quantiles"]["0.5"])
        for name, parameter in case.parameters.items()
    ]
    starts = np.column_stack([parameter.draw(context.select_size(5, 2), rng) for parameter in case.parameters.values()])
    sizes = context.select_size(((300, 20), (1000, 50)), ((50, 2),))
    return {
        "ours": {"seconds": seconds, "error": case.compute_point_error(medians)},
        "searches": [_measure_iterated_filter(case, iterated_filter, starts, *size) for size in sizes],
    }


def _measure_iterated_filter(case, iterated_filter, starts, particle_count, iteration_count):
    optimizations = [
        functools.partial(iterated_filter.maximize, start, particle_count, iteration_count, seed)
        for seed, start in enumerate(starts)
    ]
    # Warm-up: compile for these particle and iteration counts.
    optimizations[0]()
    durations, points = zip(*map(time_call, optimizations), strict=True)
    errors = [case.compute_point_error(point) for point in points]
    name = f"pypomp's IF2, {particle_count:,} particles, {iteration_count} iterations, {len(starts)} starts"
    return {
        "name": name,
        "seconds": float(np.median(durations)),
        "error": float(np.median(errors)),
        "worst": max(errors),
    }


def format_table(metrics):
    sbmi_metrics = metrics["ours"]
    rows = [
        [
            "**SBMI**, full posterior",
            format_duration(sbmi_metrics["seconds"]),
            format_error(sbmi_metrics["error"]),
            "",
        ]
    ]
    rows += [
        [
            search["name"],
            format_duration(search["seconds"]),
            format_error(search["error"]),
            format_error(search["worst"]),
        ]
        for search in metrics["searches"]
    ]
    return format_markdown_table(
        ["method", "time of one run", "distance from the exact medians, sd", "worst start"], rows
    )


def list_peer_advantages(metrics):
    def format_cell(measurement):
        return f"{format_error(measurement['error'])} sd in {format_duration(measurement['seconds'])}"

    faster_searches = [search for search in metrics["searches"] if search["seconds"] < metrics["ours"]["seconds"]]
    if faster_searches:
        yield (
            "Point estimate on the growth model",
            format_cell(metrics["ours"]),
            f"iterated filtering: {format_cell(faster_searches[-1])}",
        )
