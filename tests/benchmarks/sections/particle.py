"""Time per particle and step of the `particle` filter, compared with the `particles` package on one core."""

import numpy as np

import sbmi_framework as sbmi

from ..harness import call_peer, require_agreement
from ..report.formatting import format_markdown_table, format_number

_MODELS = {
    "growth": {"obs_var": 1.0, "state_var": 1.0},
    "stochastic_volatility": {"mu": -1.0, "phi": 0.95, "state_var": 0.05},
}
_RUN_COUNT = 8


def measure(context):
    rows = []
    for name, parameters in _MODELS.items():
        model = sbmi.model(name)
        y = model.simulate(parameters, context.select_size(300, 50), seed=0).observations
        for particle_count in context.select_size((1000, 10_000), (1000,)):
            peer_arguments = {
                "name": name,
                "parameters": parameters,
                "y": y,
                "particle_count": particle_count,
                "run_count": _RUN_COUNT,
            }
            measurements = {"peer": call_peer("bootstrap", "measure", **peer_arguments)}
            for method, guided in (("blind", False), ("guided", True)):
                filter = sbmi.component("filter", "particle", particles=particle_count, guided=guided)
                measurements[method] = _measure_sbmi(context, filter, model.equations(), parameters, y)
                actual = measurements[method]["logs"]
                expected = measurements["peer"]["logs"]
                tolerance = 0.1 + 5 * np.sqrt((np.var(actual) + np.var(expected)) / _RUN_COUNT)
                require_agreement(name, np.median(actual) - np.median(expected), tolerance)
            nanoseconds = {
                method: 1e9 * measurement["seconds"] / (particle_count * len(y))
                for method, measurement in measurements.items()
            }
            rows.append({"model": name, "particles": particle_count, **nanoseconds})
    return rows


def _measure_sbmi(context, filter, equations, parameters, y):
    points = np.array([[parameters[name]] for name in equations.parameters]) * (1 + 1e-9 * np.arange(_RUN_COUNT))

    def run_filter():
        state = filter.initial_state(equations, points)
        return filter.advance(equations, points, state, equations.rows(y[:, None]), filter.terms)[1]["predictive"]

    run_filter()
    timing, log_likelihoods = context.time_repeatedly(run_filter, min_seconds=0.5)
    return {"seconds": timing["seconds"] / _RUN_COUNT, "logs": log_likelihoods}


def format_table(metrics):
    header = ["ns per particle and step", "particles", "`particles`, bootstrap", "SBMI, bootstrap", "SBMI, guided"]
    rows = [
        [
            f"`{row['model']}`",
            f"{row['particles']:,}",
            *(format_number(row[method]) for method in ("peer", "blind", "guided")),
        ]
        for row in metrics
    ]
    return format_markdown_table(header, rows)
