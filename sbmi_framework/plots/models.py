"""Panels of the posterior probabilities of the members of a model average."""

import functools

import numpy as np
lazy from matplotlib.axes import Axes

from ..analysis.table import Table, select_rows
from ..api.result import Result
from ..api.summary import abbreviate_model
from .axes import DARK_COLOUR, PRIMARY_COLOUR, SECONDARY_COLOUR, TimeAxis, escape_text, set_title
from .layout import COLUMN_COUNT, Panel

# One colour for each of the most probable models, continuing Okabe and Ito's palette.
_COLOURS = (PRIMARY_COLOUR, SECONDARY_COLOUR, "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#999999")


def build_probability_panels(result: Result, trace: Table | None, time_axis: TimeAxis) -> list[Panel]:
    """Return panels of the current probabilities and, with a `trace`, their history. A single model has none."""
    if len(models := select_rows(result.models, slice(len(_COLOURS)))) < 2:
        return []
    painters = [functools.partial(_draw_current_probabilities, models)]
    if trace:
        painters.append(functools.partial(_draw_probability_trace, models, trace, time_axis))
    return [Panel(paint, COLUMN_COUNT / len(painters)) for paint in painters]


def _draw_current_probabilities(models: Table, axes: Axes) -> None:
    positions = -np.arange(len(models))
    axes.barh(positions, models["probability"], color=_COLOURS[: len(models)], alpha=0.5)
    for position, name, probability in zip(positions.tolist(), models["model"], models["probability"], strict=True):
        label = escape_text(f"{probability:.2f}  {abbreviate_model(name)}")
        axes.text(0.01, position, label, va="center", fontsize=8, color=DARK_COLOUR, clip_on=True, in_layout=False)
    axes.set(xlim=(0, 1), yticks=[])
    set_title(axes, "probability of each model")


def _draw_probability_trace(models: Table, trace: Table, time_axis: TimeAxis, axes: Axes) -> None:
    model_probabilities = [np.nan_to_num(trace[f"probability[{name}]"]) for name in models["model"]]
    axes.stackplot(
        time_axis.get_positions(trace["t"]),
        model_probabilities,
        colors=_COLOURS,
        alpha=0.5,
        step="mid",
        lw=0,
        rasterized=True,
    )
    axes.set_ylim(0, 1)
    time_axis.format_axis(axes)
    set_title(axes, "probabilities over time")
