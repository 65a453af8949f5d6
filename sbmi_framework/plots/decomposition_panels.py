"""Panels of the decomposition of a series into its model's terms, and of its forecast."""

import functools
import re
from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes

from ..analysis.state_quantities import get_state_quantities
from ..analysis.table import Table, list_component_names, list_quantile_columns
from ..api.internal import get_snapshot
from ..api.result import Result
from ..distributions import Transformed
from ..models.equations import Equations
from ..numerics import Array, wrap_angle
from ..posterior.base import LEVELS
from .axes import DARK_COLOUR, PRIMARY_COLOUR, SECONDARY_COLOUR, TimeAxis, set_title
from .layout import COLUMN_COUNT, Panel
from .series import ObservedComponent, join_angles, list_observed_components, mark_misfits

_MAX_OBSERVED_COMPONENTS = 3
_TERM_PANEL_HEIGHT = 0.55
# A line with more points is rasterised, which keeps SVG and PDF files small.
_MAX_VERTEX_COUNT = 5000
_PAST_ROWS_PER_FORECAST_STEP = 4
_MIN_PAST_LENGTH = 40


def build_decomposition_panels(
    result: Result, smoothed: Table, forecast: Table | None, time_axis: TimeAxis
) -> list[Panel]:
    """Return panels of the data, each term and the residual. A model without terms shows its states instead."""
    equations = get_snapshot(result).config.equations
    state_readout = get_state_quantities(equations, with_terms=True)
    terms = (
        state_readout.term_labels
        or state_readout.state_labels
        or {name: name for name in list_component_names("x", equations.state_size)}
    )
    suffixes = tuple(f"_{name}" for name in equations.observation_names)
    included_suffixes, excluded_suffixes = suffixes[:_MAX_OBSERVED_COMPONENTS], suffixes[_MAX_OBSERVED_COMPONENTS:]
    terms = {
        name: label
        for name, label in terms.items()
        if name.endswith(included_suffixes) or not name.endswith(excluded_suffixes)
    }
    components = list_observed_components(result)[:_MAX_OBSERVED_COMPONENTS]
    fits, residuals = _compute_fits_and_residuals(result, smoothed)
    scale_suffix = "" if equations.untransformed is equations else ", on the transformed scale"
    data_painters = [
        functools.partial(_draw_data, component, fit, smoothed, forecast, time_axis)
        for component, fit in zip(components, fits, strict=False)
    ]
    term_painters = [
        functools.partial(_draw_term, name + scale_suffix, label, smoothed, forecast, time_axis)
        for name, label in terms.items()
    ]
    term_painters += [
        functools.partial(
            _draw_residual,
            (f"residual of {component.title}" if len(components) > 1 else "residual") + scale_suffix,
            smoothed["t"],
            wrap_angle(values) if component.is_angle else values,
            time_axis,
        )
        for component, values in zip(components, residuals, strict=False)
        if np.isfinite(values).any()
    ]
    time_limits = time_axis.get_positions(np.array([1, (forecast or smoothed)["t"][-1]]))
    heights = [1.0] * len(data_painters) + [_TERM_PANEL_HEIGHT] * len(term_painters)
    panels = [
        Panel(functools.partial(_draw_with_time_limits, paint, time_limits), COLUMN_COUNT, height)
        for paint, height in zip([*data_painters, *term_painters], heights, strict=True)
    ]
    return [mark_misfits(panels[0], result, time_axis), *panels[1:]]


def build_forecast_panels(result: Result, forecast: Table, time_axis: TimeAxis) -> list[Panel]:
    """Return a forecast panel per observed component, with a past that is short enough to keep the forecast legible."""
    equations, history = get_snapshot(result).config.equations, get_snapshot(result).inference_state.history
    past_length = max(_PAST_ROWS_PER_FORECAST_STEP * int(forecast["t"][-1] - result.observations), _MIN_PAST_LENGTH)
    rows = np.empty((0, equations.row_width)) if history is None else history.rows[-past_length:]
    components, t = list_observed_components(result)[:_MAX_OBSERVED_COMPONENTS], rows[:, 0].astype(int)
    return [
        Panel(functools.partial(_draw_forecast, component, t, y, forecast, time_axis), COLUMN_COUNT)
        for component, y in zip(components, equations.observed(rows).T, strict=False)
    ]


def _compute_fits_and_residuals(result: Result, smoothed: Table) -> tuple[Array, Array]:
    """Return the centre of each observation at the smoothed state, and the residuals; both (components, rows)."""
    equations, history = get_snapshot(result).config.equations, get_snapshot(result).inference_state.history
    assert history is not None, "smoothing requires the history"
    untransformed = equations.untransformed
    rows, _ = equations.untransformed_rows(history.rows)
    mode = result.posterior.mode()
    x = [smoothed[f"{name}_mean"] for name in list_component_names("x", untransformed.state_size)]
    centres = untransformed.at([mode[name] for name in untransformed.parameters], x, rows.T)(
        _build_centres(untransformed)
    )
    fits = centres
    distributions = [equations.observation]
    while isinstance(distributions[-1], Transformed):
        distributions.append(distributions[-1].law)
    for distribution in reversed(distributions):
        if isinstance(distribution, Transformed):
            fits = distribution.apply_inverse(fits)
    return fits, untransformed.observed(rows).T - centres


def _build_centres(equations: Equations) -> list[Any]:
    """Return an expression for the centre of each observed component.

    It is NaN if the distribution provides none, or if the state has regimes, whose mean is not a valid regime.
    """
    centres: list[Any] = []
    for distribution in equations.observation.split():
        moments, bulk = distribution.moments(), distribution.bulk()
        if equations.regimes.components or (moments is None and bulk is None):
            centres += [np.nan] * distribution.size
        else:
            centres += list(moments.mean if moments is not None else (bulk or ())[:1])
    return centres


def _draw_with_time_limits(paint: Any, time_limits: Any, axes: Axes) -> None:
    paint(axes)
    if time_limits[1] > time_limits[0]:
        margin = (time_limits[1] - time_limits[0]) / 200
        axes.set_xlim(time_limits[0] - margin, time_limits[1] + margin)


def _continue_angles(name: str, past: Array, forecast: Table) -> Table:
    """Shift the forecast of the angle `name` by multiples of 2 pi, so that it continues `past` without a jump."""
    columns, means = forecast.columns(), forecast[f"{name}_mean"]
    shifts = np.unwrap([*past[np.isfinite(past)][-1:], *means])[-len(means) :] - means
    prefixes = f"{name}_mean", f"{name}_q"
    return Table(columns | {key: values + shifts for key, values in columns.items() if key.startswith(prefixes)})


def _draw_data(
    component: ObservedComponent, fit: Array, smoothed: Table, forecast: Table | None, time_axis: TimeAxis, axes: Axes
) -> None:
    name, title, is_angle = component
    positions, y = time_axis.get_positions(smoothed["t"]), smoothed[name]
    if is_angle:
        y, fit = join_angles(y, fit, fit)
        forecast = forecast and _continue_angles(name, y, forecast)
    _draw_points(axes, positions, y, "data")
    if np.isfinite(fit).any():
        _draw_line(axes, positions, fit, PRIMARY_COLOUR, "fit")
    if forecast:
        _draw_interval(axes, name, forecast, time_axis, SECONDARY_COLOUR, "forecast")
    time_axis.format_axis(axes)
    set_title(axes, title)


def _draw_term(
    title: str, label: str, smoothed: Table, forecast: Table | None, time_axis: TimeAxis, axes: Axes
) -> None:
    _draw_interval(axes, label, smoothed, time_axis, PRIMARY_COLOUR, None)
    if forecast and f"{label}_mean" in forecast:
        _draw_interval(axes, label, forecast, time_axis, SECONDARY_COLOUR, None)
    time_axis.format_axis(axes)
    set_title(axes, title)


def _draw_residual(title: str, t: Any, values: Array, time_axis: TimeAxis, axes: Axes) -> None:
    axes.axhline(0, color=PRIMARY_COLOUR, lw=0.6)
    _draw_points(axes, time_axis.get_positions(t), values, None)
    time_axis.format_axis(axes)
    set_title(axes, title)


def _draw_forecast(
    component: ObservedComponent, t: Any, y: Array, forecast: Table, time_axis: TimeAxis, axes: Axes
) -> None:
    name, title, is_angle = component
    if is_angle:
        y, _ = join_angles(y, y, y)
        forecast = _continue_angles(name, y, forecast)
    if len(t):
        axes.plot(time_axis.get_positions(t), y, color=DARK_COLOUR, lw=0.4, alpha=0.5)
        _draw_points(axes, time_axis.get_positions(t), y, "data")
    _draw_interval(axes, name, forecast, time_axis, SECONDARY_COLOUR, "forecast")
    time_axis.format_axis(axes)
    set_title(axes, f"forecast of {title}")


def _draw_interval(axes: Axes, name: str, table: Table, time_axis: TimeAxis, colour: str, label: str | None) -> None:
    """Draw the median, or else the mean, and the interval between the table's outermost quantiles."""
    pattern = re.escape(name) + r"_q([\d.e-]+)"
    levels = sorted(float(match[1]) for column in table.columns() if (match := re.fullmatch(pattern, column)))
    positions = time_axis.get_positions(table["t"])
    (median_column,) = list_quantile_columns(name, LEVELS[1:2])
    _draw_line(axes, positions, table[median_column if median_column in table else f"{name}_mean"], colour, label)
    if len(levels) > 1:
        low, high = (table[column] for column in list_quantile_columns(name, [levels[0], levels[-1]]))
        style: dict[str, Any] = {"color": colour, "alpha": 0.25, "lw": 4 if len(positions) < 3 else 0}
        band_label = label and f"{100 * (levels[-1] - levels[0]):.4g}% interval"
        axes.fill_between(
            positions, low, high, label=band_label, rasterized=len(positions) > _MAX_VERTEX_COUNT, **style
        )


def _draw_line(axes: Axes, positions: Any, values: Array, colour: str, label: str | None) -> None:
    width = 1.3 if len(positions) <= 400 else 0.8 if len(positions) <= _MAX_VERTEX_COUNT else 0.3
    line_format = "-" if len(positions) > 2 else "o"
    axes.plot(
        positions,
        values,
        line_format,
        color=colour,
        lw=width,
        label=label,
        rasterized=len(positions) > _MAX_VERTEX_COUNT,
    )


def _draw_points(axes: Axes, positions: Any, values: Array, label: str | None) -> None:
    size = 3.5 if len(positions) <= 200 else 2.2 if len(positions) <= _MAX_VERTEX_COUNT else 1
    axes.plot(
        positions,
        values,
        ".",
        ms=size,
        mew=0.3,
        color=DARK_COLOUR,
        label=label,
        rasterized=len(positions) > _MAX_VERTEX_COUNT,
    )
