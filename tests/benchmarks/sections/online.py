"""Time to compute the posterior after each of 1,000 new rows on one core, compared with refitting and SMC²."""

import numpy as np

from ..cases import LEVELS, ReferenceCase, compute_weighted_quantiles
from ..harness import time_call
from ..peers import maximum_likelihood, nuts, smc2, systems
from ..report.formatting import format_duration, format_error, format_markdown_table
from ..sbmi_runner import check_likelihood, create_engine

_WORKLOAD_LABELS = {"level_long": "Local level, 2 parameters", "macro_factor": "Factor model, 9 parameters"}
_FULL_RESULT_LABEL = "SBMI, a full result"
_RECORD_LABEL = "SBMI, `record=1`"


def measure(context):
    initial_row_count, new_row_count = context.select_size((200, 1000), (30, 10))
    return {
        "old": initial_row_count,
        "new": new_row_count,
        "works": {
            name: _measure_case(context, ReferenceCase(name), initial_row_count, new_row_count)
            for name in _WORKLOAD_LABELS
        },
    }


def _measure_case(context, case, initial_row_count, new_row_count):
    rng = np.random.default_rng(0)
    case = case.with_series(
        systems.simulate(
            systems.build_system(systems.SYSTEM_BUILDERS[case.name], case.median),
            initial_row_count + new_row_count,
            rng,
        )
    )
    median = np.array([[parameter.quantiles[1] for parameter in case.parameters.values()]])
    check_likelihood("SMC²", case, smc2.compute_log_likelihoods(case, median, rng)[0])
    samplers = {
        particle_count: _measure_smc2(case, initial_row_count, particle_count, rng)
        for particle_count in context.select_size((1000, 10_000), (300,))
    }
    pilot = samplers[max(samplers)][1]
    case = case.with_series(case.y, *smc2.draw_reference_sample(case, pilot, context.select_size(2**17, 2**10), rng))
    metrics = {
        _FULL_RESULT_LABEL: _measure_full_results(case, initial_row_count),
        _RECORD_LABEL: _measure_records(case, initial_row_count),
    }
    for particle_count, (seconds, sampler) in samplers.items():
        sample_error = case.compute_sample_error(sampler.particles.T, sampler.weights)
        metrics[f"SMC², {particle_count:,} particles"] = {"seconds": seconds, "error": sample_error}
    # The cost of a refit is linear in the row count, so the first and last refits determine the mean.
    draw_count = context.select_size(500, 20)
    first_refit, last_refit = (
        nuts.run_chain(case.with_series(case.y[:end]), draw_count // 2, (draw_count // 2, draw_count))[-1]
        for end in (initial_row_count + 1, None)
    )
    seconds = new_row_count * (first_refit["drawing"] + last_refit["drawing"]) / 2
    metrics[f"NUTS, {draw_count:,} draws per row (sampled)"] = {"seconds": seconds, "error": last_refit["error"]}
    return metrics | {"statsmodels, point estimate (sampled)": _measure_refits(case, initial_row_count, new_row_count)}


def _time_updates(case, initial_row_count, read_output, **options):
    """Process the new rows one at a time, calling `read_output(engine)` after each; return `(seconds, engine)`."""

    def process_rows(rows):
        engine = create_engine(case, threads=1, **options).update(case.y[:initial_row_count])
        return time_call(lambda: [read_output(engine.update(row[None])) for row in rows])[0], engine

    # Warm-up: compile on three rows.
    process_rows(case.y[initial_row_count : initial_row_count + 3])
    return process_rows(case.y[initial_row_count:])


def _measure_full_results(case, initial_row_count):
    def read_output(engine):
        posterior = engine.result().posterior
        return [posterior.quantile(name, LEVELS) for name in case.parameters]

    seconds, engine = _time_updates(case, initial_row_count, read_output)
    return {"seconds": seconds, "error": case.compute_result_error(engine.result().to_dict())}


def _measure_records(case, initial_row_count):
    seconds, engine = _time_updates(case, initial_row_count, lambda _: None, record=1)
    trace = engine.trace()
    parameters = {
        name: {"quantiles": {str(level): trace[f"{name}_q{level}"][-1] for level in LEVELS}} for name in case.parameters
    }
    return {"seconds": seconds, "error": case.compute_result_error({"parameters": parameters})}


def _measure_smc2(case, initial_row_count, particle_count, rng):
    def process_rows():
        for _ in case.y[initial_row_count:]:
            weights = sampler.advance(1).weights
            for draws in sampler.particles.T:
                compute_weighted_quantiles(draws, weights)

    sampler = smc2.Sampler(case, particle_count, rng).advance(initial_row_count)
    return time_call(process_rows)[0], sampler


def _measure_refits(case, initial_row_count, new_row_count):
    """Extrapolate the total time from ten refits, each initialized with the estimate for the previous row."""
    durations, point = [], None
    for end in np.linspace(initial_row_count + 1, initial_row_count + new_row_count, 10).astype(int):
        start = maximum_likelihood.LikelihoodModel(case, end - 1).maximize(point)
        seconds, point = time_call(
            lambda end=end, start=start: maximum_likelihood.LikelihoodModel(case, end).maximize(start)
        )
        durations.append(seconds)
    return {"seconds": new_row_count * float(np.mean(durations)), "error": case.compute_point_error(point)}


def _format_cell(measurement, new_row_count):
    return f"{format_duration(measurement['seconds'] / new_row_count)}, {format_error(measurement['error'])} sd"


def format_table(metrics):
    workloads = metrics["works"].values()
    rows = [
        [method, *(_format_cell(workload[method], metrics["new"]) for workload in workloads)]
        for method in next(iter(workloads))
    ]
    title = f"time per row over {metrics['new']:,} rows after the first {metrics['old']:,}, and final error"
    return format_markdown_table([title, *_WORKLOAD_LABELS.values()], rows)


def list_peer_advantages(metrics):
    for name, methods in metrics["works"].items():
        sbmi_metrics = methods[_FULL_RESULT_LABEL]
        new_row_count = metrics["new"]
        faster_methods = [
            key
            for key, measurement in methods.items()
            if "SBMI" not in key and measurement["seconds"] < sbmi_metrics["seconds"]
        ]
        if faster_methods:
            peer = min(faster_methods, key=lambda key: methods[key]["error"])
            yield (
                f"Full result after every row: {_WORKLOAD_LABELS[name]}",
                _format_cell(sbmi_metrics, new_row_count),
                f"{peer}: {_format_cell(methods[peer], new_row_count)}",
            )
