"""How the cost of the Kalman filter grows with the grid and with the state."""

import sbmi_framework as sbmi

from ..harness import THREAD_COUNTS
from ..report.formatting import format_markdown_table, format_number
from ..sbmi_runner import FixedGrid, disable_steady_state
from ..series import INITIAL_STATE, VARIANCES, simulate_series
from ..user_models import Dense


def measure(context):
    model = sbmi.model("local_level", **INITIAL_STATE)
    y = simulate_series(context.select_size(2000, 50))
    axis_sizes = context.select_size((10, 40, 100, 500), (10, 40))
    with disable_steady_state():
        return {
            "grid points": [
                _measure_forward_pass(context, axis_size**2, FixedGrid(model, VARIANCES, y, grid_size=axis_size))
                for axis_size in axis_sizes
            ],
            "states, with dense matrices": [
                _measure_dense_model(context, size) for size in context.select_size((1, 2, 4, 8, 16), (1, 2))
            ],
        }


def _measure_forward_pass(context, size, grid):
    metrics = grid.measure(context, min_seconds=0.4)
    return {"size": size} | {label: metrics[label]["ns"] for label in THREAD_COUNTS}


def _measure_dense_model(context, size):
    model = Dense(state_size=size, observation_size=1)
    y = model.simulate(VARIANCES, context.select_size(max(4000 // size**2, 50), 30), seed=0).observations
    return _measure_forward_pass(context, size, FixedGrid(model, VARIANCES, y, filter="kalman"))


def format_table(metrics):
    labels = {"one": "ns per point and row, one thread", "all": "all threads"}
    tables = []
    for dimension, runs in metrics.items():
        rows = [[label, *(format_number(measurement[key]) for measurement in runs)] for key, label in labels.items()]
        tables.append(format_markdown_table([dimension, *(f"{measurement['size']:,}" for measurement in runs)], rows))
    return "\n\n".join(tables)
