"""Coverage of 95% posterior intervals, over series whose parameters are drawn from the prior.

Parameters and series are simulated without SBMI, so that a bug in a model or prior cannot cancel out.
"""

import numpy as np
from scipy import stats

from ..cases import ReferenceCase
from ..peers import systems
from ..report.formatting import format_markdown_table
from ..sbmi_runner import create_engine

SERIES_LENGTH = 100
# Label -> (reference case that supplies the model, overriding priors, series count).
_STUDIES = {
    "Local level": ("level_long", {"obs_var": "log_normal(0, 1.5)", "state_var": "log_normal(-2, 1.5)"}, 500),
    "Factor model": ("macro_factor", None, 200),
}


def measure(context):
    return {
        workload: _run_study(ReferenceCase(name, priors=priors), context.select_size(series_count, 5))
        for workload, (name, priors, series_count) in _STUDIES.items()
    }


def _run_study(case, series_count):
    rng = np.random.default_rng(0)
    covered_counts = dict.fromkeys(case.parameters, 0)
    warning_count = 0
    for _ in range(series_count):
        true_values = case.to_natural(
            np.concatenate([parameter.draw(1, rng) for parameter in case.parameters.values()])
        )
        y = systems.simulate(systems.build_system(systems.SYSTEM_BUILDERS[case.name], true_values), SERIES_LENGTH, rng)
        result = create_engine(case, threads=1).update(y).result()
        warning_count += bool(result.diagnostics)
        for name, value in true_values.items():
            low, high = result.posterior.quantile(name, [0.025, 0.975])
            covered_counts[name] += bool(low <= value <= high)
    # Bonferroni correction: an exact method passes for all parameters with a probability of at least 95%.
    acceptance_interval = [
        int(bound) for bound in stats.binom.interval(1 - 0.05 / len(covered_counts), series_count, 0.95)
    ]
    return {
        "count": series_count,
        "length": SERIES_LENGTH,
        "covered": covered_counts,
        "band": acceptance_interval,
        "warned": warning_count,
    }


def format_table(metrics):
    rows = []
    for workload, study in metrics.items():
        counts = ", ".join(map(str, study["covered"].values()))
        acceptance_interval = "{} to {}".format(*study["band"])
        rows.append(
            [workload, f"{study['count']} of {study['length']} rows", counts, acceptance_interval, study["warned"]]
        )
    return format_markdown_table(
        [
            "model",
            "series",
            "intervals that cover the true value, by parameter",
            "expected range",
            "fits with warnings",
        ],
        rows,
    )
