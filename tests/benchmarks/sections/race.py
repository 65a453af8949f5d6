"""Error versus time on real data and one core, compared with NUTS, SMC² and statsmodels' maximum likelihood."""

import functools

import numpy as np

from ..cases import measure_cases
from ..harness import time_call
from ..peers import maximum_likelihood, nuts, smc2
from ..peers.systems import SYSTEM_BUILDERS
from ..report import plotting
from ..report.formatting import (
    format_accuracy_and_time,
    format_duration,
    format_markdown_table,
)
from ..sbmi_runner import check_likelihood, check_particle_estimates, disable_steady_state, fit_case, get_warning_codes

# Case name -> (SBMI options to run besides the defaults, SMC² parameter particle counts).
_CASES = {
    "pound_dollar": ([{"adapter": "scatter", "accuracy": accuracy} for accuracy in (0.3, 0.1)], (100, 400)),
    "air_blocks": ([{"accuracy": accuracy} for accuracy in (0.1, 0.01)], (500, 2000, 8000)),
    "macro_factor": ([{"accuracy": accuracy} for accuracy in (0.1, 0.01)], (1000, 5000, 25_000)),
    "yield_curve": ([{"accuracy": accuracy} for accuracy in (0.3, 0.1)], (1000, 4000)),
}


def measure(context):
    return measure_cases(context, functools.partial(_measure_case, context), _CASES)


def _measure_case(context, case):
    settings, particle_counts = _CASES[case.name]
    rng = np.random.default_rng(0)
    median = np.array([parameter.quantiles[1] for parameter in case.parameters.values()])
    likelihood = maximum_likelihood.LikelihoodModel(case)
    estimates = smc2.compute_log_likelihoods(case, np.tile(median, (5, 1)), rng)
    metrics = {"parameters": len(median), "rows": len(case.y), "ours": [_measure_sbmi(context, case, {})]}
    metrics["ours"] += [
        _measure_sbmi(context, case, options) for options in context.select_size(settings, settings[:1])
    ]
    if case.name in SYSTEM_BUILDERS:
        check_likelihood("SMC²", case, estimates[0])
        check_likelihood("NUTS", case, float(nuts.compute_kalman_log_likelihood(case, case.median)))
        check_likelihood("statsmodels", case, likelihood.loglike(median))
        with disable_steady_state():
            metrics["no_shortcut"] = _measure_sbmi(context, case, {})
    else:
        check_particle_estimates("SMC²", case, estimates)
    timing, point = context.time_repeatedly(likelihood.maximize, min_seconds=0.5)
    return metrics | {
        "statsmodels": [{"seconds": timing["seconds"], "error": case.compute_point_error(point)}],
        "smc2": [
            _measure_smc2(case, particle_count, rng) for particle_count in context.select_size(particle_counts, (100,))
        ],
        "nuts": nuts.run_chain(case, context.select_size(1000, 20), context.select_size((250, 1000, 4000), (20, 40))),
    }


def _measure_sbmi(context, case, options):
    fit = functools.partial(fit_case, case, threads=1, **options)
    # The first fit compiles what this setting needs.
    fit()
    timing, result = context.time_repeatedly(fit, min_seconds=1)
    metrics = {"seconds": timing["seconds"], "error": case.compute_result_error(result)}
    return metrics | {"options": options, "warnings": get_warning_codes(result)}


def _measure_smc2(case, particle_count, rng):
    seconds, sampler = time_call(lambda: smc2.Sampler(case, particle_count, rng).advance(len(case.y)))
    return {
        "size": particle_count,
        "seconds": seconds,
        "error": case.compute_sample_error(sampler.particles.T, sampler.weights),
    }


def _drop_skipped(metrics):
    return {name: case for name, case in metrics.items() if "skipped" not in case}


def format_table(metrics):
    rows = []
    for name, case in metrics.items():
        if "skipped" in case:
            rows.append([f"`{name}`", f"skipped: {case['skipped']}", "", "", "", ""])
            continue
        title = f"`{name}`: {case['parameters']} parameters, {case['rows']:,} rows"
        full_update_cell = format_duration(case["no_shortcut"]["seconds"]) if "no_shortcut" in case else ""
        peer_cells = [format_accuracy_and_time(case[key][-1]) for key in ("nuts", "smc2", "statsmodels")]
        rows.append([title, f"**{format_accuracy_and_time(case['ours'][0])}**", full_update_cell, *peer_cells])
    header = ["case", "SBMI, defaults", "no steady state", "NumPyro NUTS (draws)", "SMC² (particles)"]
    return format_markdown_table([*header, "statsmodels, point estimate"], rows)


def plot_metrics(metrics):
    """Error against time for SBMI, NUTS, SMC² and statsmodels"""
    figure, panels = plotting.create_panels(2, 2, sharex=True, sharey=True)
    labels = {"ours": "SBMI", "nuts": "NUTS", "smc2": "SMC²", "statsmodels": "statsmodels (point estimate)"}
    for axes, (name, case) in zip(panels, metrics.items(), strict=True):
        axes.set_title(name + (" (no data)" if "skipped" in case else ""), fontsize=11)
        for (key, label), style in zip(labels.items(), plotting.STYLES, strict=True):
            runs = sorted((measurement["seconds"], measurement["error"]) for measurement in case.get(key, []))
            axes.plot(*np.reshape(runs, (-1, 2)).T, label=label, **style)
        for default in case.get("ours", [])[:1]:
            highlight_style = {"marker": "o", "markersize": 13, "fillstyle": "none", "linestyle": "", "color": "0.2"}
            axes.plot(default["seconds"], default["error"], label="defaults", **highlight_style)
    plotting.set_decimal_ticks(panels[0].xaxis, panels[0].yaxis)
    figure.supxlabel("seconds on one core", fontsize=11)
    figure.supylabel("error in posterior sd", fontsize=11)
    return figure


def list_peer_advantages(metrics):
    for name, case in _drop_skipped(metrics).items():
        sbmi_metrics = case["ours"][0]
        point = case["statsmodels"][0]
        fastest = min(case["ours"], key=lambda measurement: measurement["seconds"])
        if point["seconds"] < sbmi_metrics["seconds"]:
            yield (
                f"Point estimate on `{name}`",
                format_accuracy_and_time(sbmi_metrics),
                f"statsmodels: {format_accuracy_and_time(point)}",
            )
        for key, peer in (("nuts", "NUTS"), ("smc2", "SMC²")):
            min_error_run = min(case[key], key=lambda measurement: measurement["error"])
            if min_error_run["error"] < sbmi_metrics["error"]:
                yield (
                    f"Error on `{name}` with default settings",
                    format_accuracy_and_time(sbmi_metrics),
                    f"{peer}: {format_accuracy_and_time(min_error_run)}",
                )
            if (smallest_run := case[key][0])["seconds"] < fastest["seconds"]:
                yield (
                    f"Low-accuracy posterior of `{name}`",
                    format_accuracy_and_time(fastest),
                    f"{peer}: {format_accuracy_and_time(smallest_run)}",
                )
