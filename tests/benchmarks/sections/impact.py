"""Coverage of zero by the 95% interval of an impact estimate, over series with no intervention effect.

The series are simulated without SBMI and fitted with the default priors.
"""

import time

import numpy as np
from scipy import stats

import sbmi_framework as sbmi

from ..report.formatting import format_duration, format_markdown_table

PRE_PERIOD_LENGTH = 100
POST_PERIOD_LENGTH = 30
_MODELS = ("level + regression(control)", "auto + regression(control)")


def measure(context):
    return {model: _run_study(model, context.select_size(200, 4)) for model in _MODELS}


def _run_study(model, series_count):
    rng = np.random.default_rng(0)
    covered_count = warning_count = 0
    start_time = time.process_time()
    for _ in range(series_count):
        control = 50 + rng.normal(size=PRE_PERIOD_LENGTH + POST_PERIOD_LENGTH).cumsum()
        drift_sd = np.exp(rng.uniform(np.log(0.03), np.log(1)))
        y = (
            rng.uniform(0.5, 2) * control
            + drift_sd * rng.normal(size=len(control)).cumsum()
            + rng.normal(size=len(control))
        )
        impact = sbmi.impact(model, y, {"control": control}, since=PRE_PERIOD_LENGTH + 1, threads=1)
        covered_count += impact.total["quantiles"]["0.025"] <= 0 <= impact.total["quantiles"]["0.975"]
        warning_count += bool(impact.warnings)
    acceptance_interval = [int(bound) for bound in stats.binom.interval(0.95, series_count, 0.95)]
    return {
        "count": series_count,
        "held": covered_count,
        "band": acceptance_interval,
        "warned": warning_count,
        "seconds": (time.process_time() - start_time) / series_count,
    }


def format_table(metrics):
    rows = [
        [
            f"`{model}`",
            f"{study['held']} of {study['count']}",
            "{} to {}".format(*study["band"]),
            study["warned"],
            format_duration(study["seconds"]),
        ]
        for model, study in metrics.items()
    ]
    return format_markdown_table(
        ["model", "intervals that cover zero", "expected range", "runs with warnings", "CPU time per series"], rows
    )
