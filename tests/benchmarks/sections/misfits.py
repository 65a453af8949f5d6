"""Model checks: their false positive rate on series simulated from the fitted model, and their time overhead."""

import collections
import time
import warnings
from unittest import mock

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.inference import loop

from ..report.formatting import format_markdown_table
from ..series import simulate_series

LENGTHS = (30, 100, 300, 600)


class Logistic(sbmi.Model):
    parameters = {"scale": sbmi.Parameter(low=0, prior="log_normal(0, 1)")}

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(0.8 * x, var=0.3)

    def observation(self, x, p):
        return sbmi.LogDensity(lambda y: -np.log(4 * p.scale * np.cosh((y - x) / p.scale / 2) ** 2))


class Panel(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter.variance(), "state_var": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(0, var=4)

    def transition(self, x, p):
        return sbmi.Normal(0.9 * x, var=p.state_var)

    def observation(self, x, p):
        return sbmi.Normal(x * np.linspace(0.5, 2, 6), var=p.obs_var)


# Label -> (model, number of series out of every 40, true values, names of the parameters fixed at their true values).
SCENARIOS = {
    "local level": ("local_level", 12, {"obs_var": 1, "state_var": 0.2}, ()),
    "forgetting": ("local_level", 3, {"obs_var": 1, "state_var": 0.2}, ()),
    "season": ("level + seasonal(7)", 5, {"obs_var": 1, "level_var": 0.1, "seasonal_var": 0.01}, ("seasonal_var",)),
    "six series": (Panel(), 4, {"obs_var": 1, "state_var": 0.5}, ()),
    "volatility": ("stochastic_volatility", 4, {"mu": 0, "phi": 0.95, "state_var": 0.05}, ("phi",)),
    "counts": ("poisson(level(start=2, start_var=0.3))", 4, {"level_var": 0.005}, ()),
    "heavy tails": ("student_t(level)", 3, {"obs_var": 1, "df": 3, "level_var": 0.1}, ("df",)),
    "regimes": (
        "regime_switching",
        3,
        {"mean_0": 0, "mean_1": 3, "var_0": 1, "var_1": 2, "stay_0": 0.95, "stay_1": 0.9},
        ("var_0", "var_1", "stay_1"),
    ),
    "log density": (Logistic(), 2, {"scale": 0.7}, ()),
}


def measure(context):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sbmi.SbmiWarning)
        scenarios = {
            name: _measure_false_positives(name, context.select_size(10 * scenario[1], 1))
            for name, scenario in SCENARIOS.items()
        }
        overheads = {
            length: _measure_overhead(simulate_series(length))
            for length in (100, 10_000, context.select_size(1_000_000, 50_000))
        }
    totals = {key: sum(scenario[key] for scenario in scenarios.values()) for key in ("series", "faulted")}
    return {
        **totals,
        "kinds": scenarios,
        "added": overheads,
        "added_to_an_update": _measure_overhead(simulate_series(context.select_size(40_000, 5000)), row_by_row=True),
    }


def _measure_false_positives(name, series_count):
    model, _, true_values, fixed_names = SCENARIOS[name]
    model = sbmi.model(model)
    codes = collections.Counter()
    flagged_count = 0
    seconds = []
    for seed in range(series_count):
        y = model.simulate(true_values, LENGTHS[seed % len(LENGTHS)], seed=seed).observations
        options = {"half_life": 50 if name == "forgetting" else None, "threads": 1}
        start_time = time.process_time()
        result = sbmi.Engine(model, {key: true_values[key] for key in fixed_names}, **options).update(y).result()
        fit_end_time = time.process_time()
        codes.update(misfit.code for misfit in result.misfits)
        seconds.append((fit_end_time - start_time, time.process_time() - fit_end_time))
        flagged_count += bool(result.misfits)
    # The first fit compiles.
    fit_seconds, check_seconds = np.sum(seconds[1:] or seconds, axis=0)
    return {
        "series": series_count,
        "faulted": flagged_count,
        "codes": dict(codes),
        "added": check_seconds / fit_seconds,
    }


def _measure_overhead(y, row_by_row=False):
    """Return the time in the model checks divided by the remaining time.

    Both come from one run, so that system load affects them equally.
    """
    check_seconds = [0.0]

    def add_timer(function):
        def call(*arguments):
            start_time = time.perf_counter()
            return_value = function(*arguments)
            check_seconds[0] += time.perf_counter() - start_time
            return return_value

        return call

    sbmi.Engine("local_level", threads=1).update(y).result().to_dict()
    timed_functions = {
        name: add_timer(getattr(loop, name)) for name in ("accumulate_residuals", "count_rows_to_block_end")
    }
    with mock.patch.multiple(loop, **timed_functions):
        engine = sbmi.Engine("local_level", threads=1)
        start_time = time.perf_counter()
        for batch in y.tolist() if row_by_row else [y]:
            engine.update(batch)
        add_timer(lambda result: result.misfits)(engine.result())
        return check_seconds[0] / (time.perf_counter() - start_time - check_seconds[0])


def format_table(metrics):
    rows = [
        [
            name,
            scenario["series"],
            scenario["faulted"],
            ", ".join(f"`{code}`" for code in scenario["codes"]),
            f"{scenario['added']:.0%}",
        ]
        for name, scenario in metrics["kinds"].items()
    ]
    table = format_markdown_table(["model", "series", "false positives", "codes", "time overhead"], rows)
    overheads = ", ".join(f"{overhead:.1%} for {int(length):,} rows" for length, overhead in metrics["added"].items())
    update_overhead = f"{metrics['added_to_an_update']:.1%} for single updates"
    return f"{table}\n\nOn a local level, the overhead is {overheads}, and {update_overhead}."
