"""Panels over time (parameter traces, predictions, states and regimes), and the calibration histogram."""

import functools
from typing import Any, NamedTuple

import numpy as np
lazy from matplotlib.axes import Axes
lazy from scipy.special import bdtr

from ..analysis.state_quantities import get_parameter_label, get_state_quantities
from ..analysis.table import Table, list_component_names, list_observation_names, list_quantile_columns
from ..api.internal import get_observation_labels, get_snapshot
from ..api.result import Result
from ..distributions.angles import unwrap_angles
from ..model_checks import MisfitCode
from ..numerics import Array, wrap_angle
from ..posterior.base import LEVELS
from ..posterior.space import Dimension
from .axes import (
    ALERT_COLOUR,
    DARK_COLOUR,
    PRIMARY_COLOUR,
    SECONDARY_COLOUR,
    TimeAxis,
    configure_parameter_axis,
    get_parameter_title,
    is_logarithmic,
    set_title,
)
from .layout import Panel

# About one for each pixel of a panel's width.
_MAX_VERTEX_COUNT = 1000
# Prediction intervals that are wider than this multiple of the median width do not affect the axis limits.
_MAX_WIDTH_RATIO = 10


class ObservedComponent(NamedTuple):
    """One component of the observation."""

    name: str
    """Its name in tables, such as `y`."""
    title: str
    is_angle: bool


def list_observed_components(result: Result) -> list[ObservedComponent]:
    equations = get_snapshot(result).config.equations
    fields = list_observation_names(equations), get_observation_labels(result), equations.observation.circular
    return list(map(ObservedComponent, *fields, strict=True))


def build_trace_panels(result: Result, trace: Table, time_axis: TimeAxis) -> list[Panel]:
    dimensions = get_snapshot(result).config.space.dimensions.items() if trace else ()
    return [
        Panel(
            functools.partial(_draw_parameter, name, get_parameter_title(result, name), dimension, trace, time_axis), 2
        )
        for name, dimension in dimensions
    ]


def build_prediction_panels(result: Result, trace: Table, time_axis: TimeAxis) -> list[Panel]:
    return [
        mark_misfits(Panel(functools.partial(_draw_prediction, component, trace, time_axis), 2), result, time_axis)
        for component in (list_observed_components(result) if trace else [])
    ]


def build_calibration_panels(result: Result, trace: Table) -> list[Panel]:
    names = list_observation_names(get_snapshot(result).config.equations)
    return [Panel(functools.partial(_draw_calibration, trace[f"{name}_p_value"]), 1) for name in names]


def build_state_panels(
    result: Result, filtered: Table | None, smoothed: Table | None, time_axis: TimeAxis, *, integrated: bool = False
) -> dict[str, Panel]:
    """Return panels by label: of the named states, or else of the state components, and of any regimes."""
    if not (filtered or smoothed):
        return {}
    state_readout = get_state_quantities(get_snapshot(result).config.equations)
    names = list_component_names("x", state_readout.equations.state_size)
    titles = {
        label: f"state {names[index]}: {name}"
        if (index := state_readout.indices[label]) < len(names)
        else f"state {name}"
        for name, label in state_readout.state_labels.items()
    } or {name: f"state {name}" for name in names}
    legend = "smoothed" if integrated else "smoothed at the mode"
    panels = {
        label: mark_misfits(
            Panel(functools.partial(_draw_state, label, title, legend, filtered, smoothed, time_axis), 2),
            result,
            time_axis,
        )
        for label, title in titles.items()
    }
    return panels | (build_regime_panels(result, smoothed, time_axis) if smoothed else {})


def build_regime_panels(result: Result, smoothed: Table, time_axis: TimeAxis) -> dict[str, Panel]:
    """Return a panel for each state component that is a regime, by component name."""
    equations = get_snapshot(result).config.equations
    regime_counts = zip(list_component_names("x", equations.state_size), equations.initial.categories, strict=True)
    return {
        name: Panel(functools.partial(_draw_regimes, name, regime_count, smoothed, time_axis), 2)
        for name, regime_count in regime_counts
        if regime_count
    }


def join_angles(y: Array, centres: Array, curves: Array) -> tuple[Array, Array]:
    """Shift `y` and `curves`, (..., rows), by multiples of 2 pi, so that both follow `centres` without a jump at pi."""
    references = np.where(np.isnan(centres), y, centres)
    path = unwrap_angles(references[:, None], [True])[:, 0]
    return path + wrap_angle(y - path), curves + (path - references)


def mark_misfits(panel: Panel, result: Result, time_axis: TimeAxis) -> Panel:
    """Return `panel` with a vertical line at each outlier and at the start of each drift."""

    def paint(axes: Axes) -> None:
        for misfit in result.misfits:
            style = "dotted" if misfit.code == MisfitCode.OUTLIER else "dashed"
            for index, position in enumerate(time_axis.get_positions(np.array(misfit.observations, dtype=int))):
                axes.axvline(position, color=ALERT_COLOUR, ls=style, lw=0.9, label=None if index else misfit.code)
        panel.paint(axes)

    return panel._replace(paint=paint)


def _draw_parameter(name: str, title: str, dimension: Dimension, trace: Table, time_axis: TimeAxis, axes: Axes) -> None:
    quantiles = _get_quantiles(trace, get_parameter_label(name))
    _draw_band(axes, time_axis, trace["t"], quantiles, "median")
    if (is_flagged := trace["doubtful"] == 1).any():
        axes.plot(
            time_axis.get_positions(trace["t"][is_flagged]),
            quantiles[1, is_flagged],
            "x",
            ms=3,
            color=ALERT_COLOUR,
            label="doubtful",
        )
    if (display_range := _compute_display_range(quantiles)) is not None:
        is_log_scale = is_logarithmic(dimension, *display_range)
        low, high = np.exp(_pad_range(*np.log(display_range))) if is_log_scale else _pad_range(*display_range)
        support_low, support_high = dimension.prior.support
        # Padding must not turn a linear axis into a logarithmic one that starts next to zero.
        low = low if is_log_scale or is_logarithmic(dimension, low, high) == is_log_scale else display_range[0]
        configure_parameter_axis(axes, "y", dimension, max(low, support_low), min(high, support_high))
    time_axis.format_axis(axes)
    set_title(axes, f"{title} over time")


def _draw_prediction(component: ObservedComponent, trace: Table, time_axis: TimeAxis, axes: Axes) -> None:
    quantiles, y = _get_quantiles(trace, component.name), trace[component.name]
    if component.is_angle:
        y, quantiles = join_angles(y, quantiles[1], quantiles)
    _draw_band(axes, time_axis, trace["t"], quantiles, "median")
    marker_size = 3.5 if len(y) <= 200 else 2 if len(y) <= 2000 else 0.8
    axes.plot(
        time_axis.get_positions(trace["t"]),
        y,
        ".",
        ms=marker_size,
        color=DARK_COLOUR,
        label="data",
        rasterized=len(y) > 2000,
    )
    # Exclude very wide intervals: a regressor's first change is predicted from its coefficient's vague prior.
    widths = quantiles[2] - quantiles[0]
    median_width = np.median(widths[widths > 0]) if (widths > 0).any() else 0
    _set_y_limits(axes, [*y, *(_compute_display_range(quantiles[:, widths <= _MAX_WIDTH_RATIO * median_width]) or ())])
    time_axis.format_axis(axes)
    set_title(axes, f"{component.title}, predicted one step ahead")


def _draw_state(
    name: str, title: str, legend: str, filtered: Table | None, smoothed: Table | None, time_axis: TimeAxis, axes: Axes
) -> None:
    visible_values: list[float] = []
    if smoothed:
        quantiles = _get_quantiles(smoothed, name)
        _draw_band(axes, time_axis, smoothed["t"], quantiles, legend)
        visible_values += [*quantiles[0], *quantiles[2]]
    if filtered:
        quantiles = _get_quantiles(filtered, name)
        if smoothed:
            t, (_, median, _) = _downsample(filtered["t"], quantiles)
            axes.plot(time_axis.get_positions(t), median, color=SECONDARY_COLOUR, lw=0.8, label="filtered", zorder=1.5)
            quantiles = quantiles[[1, 1, 1]]
        else:
            _draw_band(axes, time_axis, filtered["t"], quantiles, "filtered")
        visible_values += _compute_display_range(quantiles) or ()
    _set_y_limits(axes, visible_values)
    time_axis.format_axis(axes)
    set_title(axes, title)


def _draw_regimes(name: str, regime_count: int, smoothed: Table, time_axis: TimeAxis, axes: Axes) -> None:
    probabilities = [smoothed[f"{name}_p{regime}"] for regime in range(regime_count)]
    colours = [PRIMARY_COLOUR, "0.88", SECONDARY_COLOUR, DARK_COLOUR][:regime_count] if regime_count <= 4 else None
    labels = [f"regime {regime}" for regime in range(regime_count)] if regime_count <= 4 else ()
    axes.stackplot(
        time_axis.get_positions(smoothed["t"]),
        probabilities,
        labels=labels,
        colors=colours,
        step="mid",
        lw=0,
        rasterized=True,
    )
    axes.set_ylim(0, 1)
    time_axis.format_axis(axes)
    set_title(axes, f"{name}: smoothed probabilities")


def _draw_calibration(p_values: Array, axes: Axes) -> None:
    finite_p_values = p_values[np.isfinite(p_values)]
    count = len(finite_p_values)
    bin_count = 20 if count >= 1000 else 10 if count >= 50 else 5
    axes.set(xlim=(0, 1), yticks=[])
    axes.spines["left"].set_visible(False)
    if not count:
        set_title(axes, "calibration: no predictions yet")
        return
    heights, edges = np.histogram(np.clip(finite_p_values, 0, 1), bin_count, (0, 1))
    low, high = np.searchsorted(bdtr(np.arange(count + 1), count, 1 / bin_count), [0.025, 0.975])
    axes.bar(edges[:-1], heights, 1 / bin_count, align="edge", color=PRIMARY_COLOUR, alpha=0.55, edgecolor="white")
    axes.hlines(
        [low, high],
        0,
        1,
        color=DARK_COLOUR,
        lw=0.8,
        linestyles="dashed",
        label="95% range of a bar if calibrated",
    )
    axes.set_ylim(0, 1.3 * max(high, heights.max()))
    set_title(axes, f"{count:,} p-values; {np.mean(abs(finite_p_values - 0.5) <= 0.475):.1%} in the 95% band")


def _get_quantiles(table: Table, name: str) -> Array:
    return np.array([table[column] for column in list_quantile_columns(name, LEVELS)])


def _draw_band(axes: Axes, time_axis: TimeAxis, t: Any, quantiles: Array, label: str) -> None:
    t, (low, median, high) = _downsample(t, quantiles)
    is_short = np.isfinite(median).sum() < 3
    axes.plot(
        time_axis.get_positions(t),
        median,
        "o" if is_short else "-",
        color=PRIMARY_COLOUR,
        lw=1.3 if len(t) <= 400 else 0.8,
        label=label,
    )
    axes.fill_between(
        time_axis.get_positions(t),
        low,
        high,
        color=PRIMARY_COLOUR,
        alpha=0.22,
        lw=4 if is_short else 0,
        label="95% interval",
    )


def _downsample(t: Any, quantiles: Array) -> tuple[Any, Array]:
    """Downsample `quantiles`, (3, rows), to screen resolution. Each bin keeps the extremes of its band."""
    if len(t) <= 2 * _MAX_VERTEX_COUNT:
        return t, quantiles
    edges = np.linspace(0, len(t), _MAX_VERTEX_COUNT + 1).astype(int)
    midpoints = (edges[:-1] + edges[1:]) // 2
    low, high = np.fmin.reduceat(quantiles[0], edges[:-1]), np.fmax.reduceat(quantiles[2], edges[:-1])
    return t[midpoints], np.array([low, quantiles[1, midpoints], high])


def _compute_display_range(quantiles: Array) -> tuple[float, float] | None:
    """Return the range of `quantiles` without the first intervals, which a vague prior makes very wide."""
    finite_quantiles = quantiles[:, np.isfinite(quantiles).all(axis=0)]
    if not finite_quantiles.size:
        return None
    count = finite_quantiles.shape[1]
    values = np.append(finite_quantiles[:, count // 8 :], finite_quantiles[1, min(count // 8, 10) :])
    return float(values.min()), float(values.max())


def _pad_range(low: float, high: float) -> tuple[float, float]:
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    return low - margin, high + margin


def _set_y_limits(axes: Axes, values: list[float]) -> None:
    if (finite := np.array(values)[np.isfinite(values)]).size:
        axes.set_ylim(*_pad_range(finite.min(), finite.max()))
