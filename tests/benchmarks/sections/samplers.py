"""Error and CPU time on the cases of the section `race`, compared with Stan and stochvol."""

import functools
import time

from ..cases import measure_cases
from ..harness import require_agreement
from ..peers import samplers
from ..report.formatting import format_accuracy_and_time, format_markdown_table, format_number
from ..sbmi_runner import LOG_LIKELIHOOD_TOLERANCE, fit_case, get_warning_codes

# Case name -> (peer, draw count). The two slow models use Stan's default of 1,000 draws.
_CASES = {
    "pound_dollar": ("stochvol", 10_000),
    "air_blocks": ("Stan", 1000),
    "macro_factor": ("Stan", 4000),
    "yield_curve": ("Stan", 1000),
}
_WARMUP_COUNT = 1000


def measure(context):
    return measure_cases(context, functools.partial(_measure_case, context), _CASES)


def _measure_case(context, case):
    peer, draw_count = _CASES[case.name]
    if not samplers.get_executable(peer, case).exists():
        return {"skipped": f"{peer} is not installed; run `make bench-samplers`"}
    warmup_count, draw_count = context.select_size((_WARMUP_COUNT, draw_count), (50, 50))
    run_chain = samplers.run_stan if peer == "Stan" else samplers.run_stochvol
    peer_seconds, draws = run_chain(case, warmup_count, draw_count, context.temp_directory)
    if peer == "Stan":
        *values, log_likelihood = draws[-1].tolist()
        expected = fit_case(case, priors=dict(zip(case.parameters, values, strict=True)))["log_evidence"]
        require_agreement(f"Stan on {case.name}", log_likelihood - expected, LOG_LIKELIHOOD_TOLERANCE)
    sample = [parameter.to_unconstrained(draws[:, index]) for index, parameter in enumerate(case.parameters.values())]
    return {
        "sbmi": _measure_sbmi(case),
        "peer_name": f"{peer} {samplers.get_version(peer)}",
        "peer": {"size": draw_count, "seconds": peer_seconds, "error": case.compute_sample_error(sample)},
    }


def _measure_sbmi(case):
    # The first fit compiles.
    fit_case(case, threads=1)
    start_time = time.process_time()
    result = fit_case(case, threads=1)
    seconds = time.process_time() - start_time
    return {"seconds": seconds, "error": case.compute_result_error(result), "warnings": get_warning_codes(result)}


def format_table(metrics):
    rows = [
        [f"`{name}`", "", f"skipped: {case['skipped']}", "", ""]
        if "skipped" in case
        else [
            f"`{name}`",
            f"**{format_accuracy_and_time(case['sbmi'])}**",
            case["peer_name"],
            format_accuracy_and_time(case["peer"]),
            format_number(case["peer"]["seconds"] / case["sbmi"]["seconds"]),
        ]
        for name, case in metrics.items()
    ]
    return format_markdown_table(["case", "SBMI, defaults", "peer", "peer's result (draws)", "time ratio"], rows)


def list_peer_advantages(metrics):
    for name, case in metrics.items():
        if "skipped" not in case and any(case["peer"][key] < case["sbmi"][key] for key in ("seconds", "error")):
            yield (
                f"Posterior of `{name}`",
                format_accuracy_and_time(case["sbmi"]),
                f"{case['peer_name']}: {format_accuracy_and_time(case['peer'])}",
            )
