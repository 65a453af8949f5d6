"""A Student-t formula with a gross outlier, and a formula for counts, compared with NUTS on one core."""

import functools

from ..cases import measure_cases
from ..peers import nuts
from ..report.formatting import format_accuracy_and_time, format_markdown_table
from ..sbmi_runner import fit_case, get_warning_codes

_CASES = {"nile_typo": "student_t(level)", "van_drivers_blocks": "poisson(level + seasonal(12) + regression(law))"}


def measure(context):
    return measure_cases(context, functools.partial(_measure_case, context), _CASES)


def _measure_case(context, case):
    fit = functools.partial(fit_case, case, threads=1)
    # The first fit compiles.
    fit()
    timing, result = context.time_repeatedly(fit, min_seconds=1)
    sbmi_metrics = {
        "seconds": timing["seconds"],
        "error": case.compute_result_error(result),
        "warnings": get_warning_codes(result),
    }
    peer_metrics = nuts.run_chain(case, context.select_size(1000, 20), context.select_size((1000, 4000), (20,)))[-1]
    return {"rows": len(case.y), "ours": sbmi_metrics, "nuts": peer_metrics}


def format_table(metrics):
    rows = [
        [f"`{name}`: `{_CASES[name]}`", f"skipped: {case['skipped']}", "", ""]
        if "skipped" in case
        else [
            f"`{name}`: `{_CASES[name]}`",
            f"{case['rows']:,}",
            f"**{format_accuracy_and_time(case['ours'])}**",
            format_accuracy_and_time(case["nuts"]),
        ]
        for name, case in metrics.items()
    ]
    return format_markdown_table(["case", "rows", "SBMI, defaults", "NumPyro NUTS (draws)"], rows)
