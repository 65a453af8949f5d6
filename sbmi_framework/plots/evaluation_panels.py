"""Panels of a backtest and of an impact analysis."""

import functools
import itertools
import math
from typing import Any

import numpy as np
lazy from matplotlib import ticker
lazy from matplotlib.axes import Axes

from ..analysis.table import Table, list_quantile_columns
from ..evaluation.backtests.results import NAIVE, Backtest
from ..evaluation.impact_result import Impact, get_component_names, get_full_series, get_observation_labels
from ..numerics import Array
from ..posterior.base import LEVELS
from .axes import ALERT_COLOUR, DARK_COLOUR, PRIMARY_COLOUR, SECONDARY_COLOUR, TimeAxis, escape_text, set_title
from .layout import COLUMN_COUNT, Panel

_COLOURS = (PRIMARY_COLOUR, SECONDARY_COLOUR, "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_MARKERS = "osD^v"
_MAX_MARKED_STEPS = 30
_MAX_LABEL_LENGTH = 60
_LEGEND_COLUMNS = 3
_PAST_ROWS_PER_AFFECTED_ROW = 4
_MIN_PAST_LENGTH = 40
_MAX_OBSERVED_COMPONENTS = 3


def build_backtest_panels(backtest: Backtest) -> list[Panel]:
    painters = [
        functools.partial(draw_function, backtest.scores_by_step) for draw_function in (_draw_errors, _draw_coverage)
    ]
    legend_row_count = math.ceil(len(backtest.scores) / _LEGEND_COLUMNS)
    return [
        *(Panel(paint, COLUMN_COUNT / 2, 1.4) for paint in painters),
        Panel(_draw_legend, COLUMN_COUNT, 0.08 * legend_row_count),
    ]


def build_impact_panels(impact: Impact) -> list[Panel]:
    """Return three panels per component: the series and its counterfactual, the effect, and the cumulative effect."""
    values, times = get_full_series(impact)
    effects = impact.effects
    time_axis = TimeAxis.from_labels(None if times is None else times.as_numpy(local=True), len(values))
    component_count = values.shape[1]
    first_row = max(impact.rows_before - max(_PAST_ROWS_PER_AFFECTED_ROW * len(effects), _MIN_PAST_LENGTH), 0)
    visible_steps = np.arange(first_row, len(values)) + 1
    panels = []
    for component in range(min(component_count, _MAX_OBSERVED_COMPONENTS)):
        y = get_observation_labels(impact)[component]
        counterfactual, effect, total = (
            get_component_names(impact, quantity)[component] for quantity in ("counterfactual", "effect", "total")
        )
        titles = {counterfactual: f"{y} and its counterfactual", effect: f"effect on {y}", total: "running total"}
        for name, title in titles.items():
            observed = values[first_row:, component] if name == counterfactual else None
            paint = functools.partial(_draw_effect, effects, name, title, time_axis, visible_steps, observed)
            panels.append(Panel(paint, COLUMN_COUNT, 0.7 if observed is None else 1.1))
    return panels


def _draw_errors(scores: Table, axes: Axes) -> None:
    _draw_score_lines(scores, "crps", axes)
    axes.set_ylim(bottom=0)
    axes.set_title("CRPS, in units of the past's mean seasonal change", loc="left", fontsize=10)


def _draw_legend(axes: Axes) -> None:
    """Draw the legend in a separate panel, since a long formula would cover the lines."""
    axes.set_axis_off()
    entries = axes.figure.axes[0].get_legend_handles_labels()
    axes.legend(*entries, fontsize=8, frameon=False, loc="center left", ncols=_LEGEND_COLUMNS, borderaxespad=0)


def _draw_coverage(scores: Table, axes: Axes) -> None:
    _draw_score_lines(scores, "coverage", axes)
    axes.axhline(0.95, color=DARK_COLOUR, lw=0.8, ls="dotted")
    axes.set_ylim(min(np.nanmin(scores["coverage"]) - 0.02, 0.85), 1.005)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 5, 10]))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    axes.set_title("share of values inside the 95% interval", loc="left", fontsize=10)


def _draw_score_lines(scores: Table, score: str, axes: Axes) -> None:
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for model in dict.fromkeys(models := scores["model"]):
        steps = scores["step"][models == model]
        colour, marker = ("0.55", ".") if model == NAIVE else next(styles)
        label = escape_text(model if len(model) <= _MAX_LABEL_LENGTH else f"{model[: _MAX_LABEL_LENGTH - 3]}...")
        style: dict[str, Any] = {"color": colour, "ls": "dashed" if model == NAIVE else "solid", "lw": 1.3, "ms": 4}
        marker = marker if len(steps) <= _MAX_MARKED_STEPS else ""
        axes.plot(steps, scores[score][models == model], marker=marker, label=label, **style)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("steps ahead", fontsize=9)


def _draw_effect(
    effects: Table, name: str, title: str, time_axis: TimeAxis, visible_steps: Any, observed: Array | None, axes: Axes
) -> None:
    """Draw the median and 95% interval of the quantity `name`, with the `observed` series or else a zero line."""
    positions = time_axis.get_positions(effects["row"])
    low, median, high = (effects[column] for column in list_quantile_columns(name, LEVELS))
    is_short = len(positions) < 3
    axes.plot(positions, median, "o" if is_short else "-", color=PRIMARY_COLOUR, lw=1.3, label="median")
    axes.fill_between(
        positions, low, high, color=PRIMARY_COLOUR, alpha=0.22, lw=4 if is_short else 0, label="95% interval"
    )
    if observed is None:
        axes.axhline(0, color=DARK_COLOUR, lw=0.8)
    else:
        axes.plot(
            time_axis.get_positions(visible_steps),
            observed,
            ".-",
            color=DARK_COLOUR,
            ms=3,
            lw=0.6,
            label="observed",
            rasterized=len(visible_steps) > 5000,
        )
    axes.axvline(
        positions[0],
        color=ALERT_COLOUR,
        ls="dashed",
        lw=0.9,
        label=None if observed is None else "first affected",
    )
    # An invisible line gives all panels the same time range.
    axes.plot(time_axis.get_positions(visible_steps[[0, -1]]), median[[0, 0]], alpha=0)
    time_axis.format_axis(axes)
    set_title(axes, title)
