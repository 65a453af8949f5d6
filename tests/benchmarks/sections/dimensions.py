"""Fit time by parameter count, on a grid and on an importance sample; and a long stream with 20 parameters."""

import numpy as np

import sbmi_framework as sbmi

from ..harness import time_call
from ..report import plotting
from ..report.formatting import format_duration, format_markdown_table, format_number, format_warning_codes
from ..sbmi_runner import get_warning_codes
from ..user_models import Panel

# A fit with n parameters estimates the first n. The order gives every n a mix of parameter types.
_TRUE_VALUES = {"phi": 0.7}
for _index in range(8):
    _TRUE_VALUES |= {f"obs_var_{_index}": 0.5 + 0.2 * _index, f"loading_{_index}": 0.5 + _index / 7}
    if _index < 3:
        _TRUE_VALUES[f"mu_{_index}"] = _index / 10
_ADAPTER_LABELS = {"tracking": "grid", "scatter": "importance sampling"}


def measure(context):
    row_count = context.select_size(300, 30)
    lengths = context.select_size((10_000, 100_000), (50, 500))
    y = Panel().simulate(_TRUE_VALUES, lengths[-1], seed=0).observations
    parameter_counts = {
        "tracking": context.select_size((1, 2, 3, 4, 5), (1, 2)),
        "scatter": context.select_size((1, 2, 3, 4, 5, 8, 12, 16, 20), (2, 20)),
    }
    fits = {
        name: [
            _measure_fit(context, y[:row_count], parameter_count, name) for parameter_count in parameter_counts[name]
        ]
        for name in _ADAPTER_LABELS
    }
    return {"rows": row_count, "fits": fits, "streams": [_measure_stream(y[:length]) for length in lengths]}


def _measure_fit(context, y, parameter_count, adapter):
    """Estimate the first `parameter_count` parameters, with the others fixed at their true values."""

    def fit(length=None):
        fixed_values = dict(list(_TRUE_VALUES.items())[parameter_count:])
        return sbmi.Engine(Panel(), fixed_values, adapter=adapter, threads=1).update(y[:length]).result().to_dict()

    # Warm-up: the small fits also compile the kernels that the larger ones need.
    if parameter_count <= 3:
        fit()
    timing, result = context.time_repeatedly(fit, min_seconds=0.5)
    return {
        "size": parameter_count,
        "seconds": timing["seconds"],
        "points": result["grid_points"],
        "warnings": get_warning_codes(result),
    }


def _measure_stream(y):
    update_seconds, engine = time_call(lambda: sbmi.Engine(Panel(), threads=1).update(y))
    result_seconds, result = time_call(lambda: engine.result().to_dict())
    return {
        "rows": len(y),
        "updating": update_seconds,
        "reading": result_seconds,
        "warnings": get_warning_codes(result),
    }


def format_table(metrics):
    sizes = sorted({fit["size"] for fits in metrics["fits"].values() for fit in fits})
    rows = []
    for adapter, label in _ADAPTER_LABELS.items():
        fits = [next((fit for fit in metrics["fits"][adapter] if fit["size"] == size), None) for size in sizes]
        time_cells = (
            format_number(fit["seconds"]) + (" (warning)" if fit["warnings"] else "") if fit else "" for fit in fits
        )
        rows += [
            [f"{label}, seconds", *time_cells],
            [f"{label}, points", *(f"{fit['points']:,}" if fit else "" for fit in fits)],
        ]
    streams = [
        [
            f"{stream['rows']:,}",
            format_duration(stream["updating"]),
            format_duration(stream["reading"]),
            format_warning_codes(stream["warnings"]),
        ]
        for stream in metrics["streams"]
    ]
    header = [f"rows, with {len(_TRUE_VALUES)} parameters", "updates", "final result", "warnings"]
    return (
        format_markdown_table([f"parameters, on {metrics['rows']} rows", *sizes], rows)
        + "\n\n"
        + format_markdown_table(header, streams)
    )


def plot_metrics(metrics):
    """Seconds for a fit against the number of parameters"""
    figure, (axes,) = plotting.create_panels(1, 1)
    for (adapter, label), style in zip(_ADAPTER_LABELS.items(), plotting.STYLES, strict=False):
        axes.plot(
            *np.transpose([(fit["size"], fit["seconds"]) for fit in metrics["fits"][adapter]]), label=label, **style
        )
    axes.set(xscale="linear", xlabel="parameters", ylabel="seconds", xticks=range(1, len(_TRUE_VALUES) + 1))
    plotting.set_decimal_ticks(axes.yaxis)
    return figure
