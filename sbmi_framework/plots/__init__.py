"""Plots of a fit. Each plotting function returns a matplotlib `Figure`, and writes it to `path` if one is given."""

import os
from typing import Any

import numpy as np
lazy from matplotlib.figure import Figure

from ..analysis.average_trace import build_prediction_trace
from ..analysis.state_quantities import get_state_quantities
from ..analysis.table import Table
from ..api.internal import get_dated_misfits, get_fit, get_snapshot
from ..errors import InferenceError, InputError
from ..evaluation import impact_result as impacts
from ..evaluation.backtests import results as backtests
from ..registry.specs import strip_options
from ..timeaxis.times import as_times
from . import decomposition_panels, densities, evaluation_panels, models, series
from .axes import TimeAxis
from .layout import COLUMN_COUNT, Panel, check_path, make_compact, render_figure
lazy from ..api.engine import Engine
lazy from ..api.result import Result

__all__ = [
    "backtest",
    "calibration",
    "check_path",
    "decomposition",
    "impact",
    "joint",
    "marginals",
    "predictions",
    "regimes",
    "sheet",
    "state",
    "trace",
]

_Path = str | os.PathLike[str] | None
_MAX_SHEET_COMPONENTS = 3
_MAX_SHEET_PAIRS = 6
# Beyond these lengths smoothing can take a minute, so a sheet shows the filtered state.
_MAX_SMOOTHED_LENGTH = {"linear": 200_000, "other": 2_000}
# Up to these lengths, a sheet integrates over the parameters.
_MAX_INTEGRATED_LENGTH = {"linear": 20_000, "other": 500}
# With more parameters than this, their panels are compact.
_MAX_FULL_SIZE_PARAMETERS = 3
_MAX_SHEET_EXTRA_STATES = 8


def trace(engine: Engine, path: _Path = None, labels: Any = None) -> Figure:
    """Plot each parameter's posterior median and 95% interval over time.

    The axis limits exclude the widest early intervals.

    Parameters
    ----------
    engine : Engine
        A fit with `record` enabled.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no trace or no free parameter, or `path` or `labels` is invalid.
    """
    table, time_axis = engine.trace(), _build_time_axis(engine, labels)
    return render_figure(
        series.build_trace_panels(engine.result(), table, time_axis), path, [*table.warnings, *_format_misfits(engine)]
    )


def marginals(engine: Engine, path: _Path = None) -> Figure:
    """Plot each parameter's prior and posterior density, per unit of the axis as drawn.

    A prior that is too flat to see is scaled up, and the legend gives the factor.

    Parameters
    ----------
    engine : Engine
        The fit to plot.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If every parameter is fixed, or `path` is invalid.
    """
    return render_figure(
        densities.build_marginal_panels(engine.result()), path, [*engine.result().diagnostics, *_format_misfits(engine)]
    )


def joint(engine: Engine, path: _Path = None) -> Figure:
    """Plot the 50, 95 and 99% highest-density regions of each pair of parameters, with the grid points in view.

    Parameters
    ----------
    engine : Engine
        The fit to plot.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there are fewer than two free parameters, or `path` is invalid.
    """
    if len(engine.posterior.names) < 2:
        raise InputError("A joint plot needs at least two free parameters. Use plots.marginals for one.")
    return render_figure(
        densities.build_pair_panels(engine.result()), path, [*engine.result().diagnostics, *_format_misfits(engine)]
    )


def predictions(engine: Engine, path: _Path = None, labels: Any = None) -> Figure:
    """Plot the one-step predictions against the data.

    Parameters
    ----------
    engine : Engine
        A fit with `record` enabled.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no trace, or `path` or `labels` is invalid.
    """
    table, time_axis = engine.trace(), _build_time_axis(engine, labels)
    return render_figure(
        series.build_prediction_panels(engine.result(), table, time_axis),
        path,
        [*table.warnings, *_format_misfits(engine)],
    )


def calibration(engine: Engine, path: _Path = None) -> Figure:
    """Plot the histogram of the predictive p-values, which is flat for a correct model.

    A U shape means that the predictions are too narrow, and a central peak that they are too wide.

    Parameters
    ----------
    engine : Engine
        A fit with `record` enabled.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no trace, or `path` is invalid.
    """
    table = engine.trace()
    return render_figure(
        series.build_calibration_panels(engine.result(), table), path, [*table.warnings, *_format_misfits(engine)]
    )


def state(engine: Engine, path: _Path = None, labels: Any = None) -> Figure:
    """Plot the smoothed state if the history is stored, and the filtered state if it was recorded.

    Parameters
    ----------
    engine : Engine
        A fit with its history, or with `record` enabled.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `path` or `labels` is invalid.
    """
    result, time_axis = engine.result(), _build_time_axis(engine, labels)
    filtered = engine.trace() if get_snapshot(result).config.options.record else None
    smoothed = (
        engine.smoothed() if filtered is None or get_snapshot(result).inference_state.history is not None else None
    )
    warnings = [*table.warnings for table in (filtered, smoothed) if table is not None]
    return render_figure(
        list(series.build_state_panels(result, filtered, smoothed, time_axis, integrated=True).values()),
        path,
        [*warnings, *_format_misfits(engine)],
    )


def regimes(engine: Engine, path: _Path = None, labels: Any = None) -> Figure:
    """Plot the probability of each regime over time, given all observations.

    Parameters
    ----------
    engine : Engine
        A fit with its history.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the state has no regimes, or `path` or `labels` is invalid.
    """
    result, time_axis = engine.result(), TimeAxis.from_labels(labels, engine.observations)
    if not get_snapshot(result).config.equations.regimes.components:
        raise InputError("This model's state has no regimes. Use plots.state.")
    smoothed = engine.smoothed()
    return render_figure(
        list(series.build_regime_panels(result, smoothed, time_axis).values()),
        path,
        [*smoothed.warnings, *_format_misfits(engine)],
    )


def decomposition(
    engine: Engine,
    path: _Path = None,
    labels: Any = None,
    *,
    forecast: Table | int | None = None,
    integrated: bool = True,
) -> Figure:
    """Plot the data, each block with its 95% interval, and the residual, given all observations.

    A model without blocks shows its named states. The residual is the data minus the centre of the observation
    distribution at the smoothed state; under `log_normal` it is the residual of log y.

    Parameters
    ----------
    engine : Engine
        A fit with its history.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.
    forecast : int or Table, optional
        A number of steps to forecast, or a table from `engine.forecast`.
    integrated : bool, default True
        Whether to integrate over the parameters. If False, they are fixed at their posterior mode.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there are no observations, or `path`, `labels` or `forecast` is invalid.
    """
    if path is not None:
        check_path(path)
    if not engine.observations:
        raise InputError("There is nothing to draw: `engine` has no observations.")
    forecast_table, time_axis = _resolve_forecast(
        engine, _get_observation_times(engine) if labels is None else labels, forecast
    )
    smoothed = engine.smoothed(integrated=integrated)
    warnings = [*smoothed.warnings, *(forecast_table.warnings if forecast_table else ())]
    return render_figure(
        decomposition_panels.build_decomposition_panels(engine.result(), smoothed, forecast_table, time_axis),
        path,
        [*warnings, *_format_misfits(engine)],
    )


def sheet(engine: Engine, path: _Path = None, labels: Any = None, *, forecast: Table | int | None = None) -> Figure:
    """Plot every panel that the engine has the data for on one figure, with the warnings and misfits in the footer.

    The figure has at most three components of a vector, and the six most correlated parameter pairs, or three with four
    or more parameters. States are smoothed up to 200,000 rows of a linear Gaussian model or 2,000 rows of any other,
    and filtered beyond that. Smoothing integrates over the parameters up to 20,000 and 500 rows respectively.
    Coarsely estimated parameters, such as those of `auto`, are omitted.

    Parameters
    ----------
    engine : Engine
        The fit to plot.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.
    labels : array-like of shape (observations,), optional
        A number, date or string for each observation, for the time axis.
    forecast : int or Table, optional
        A number of steps to forecast, or a table from `engine.forecast`.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is nothing to plot, or `path`, `labels` or `forecast` is invalid.
    """
    if path is not None:
        check_path(path)
    result = engine.result()
    config = get_snapshot(result).config
    state_readout = get_state_quantities(config.equations, with_terms=True)
    notes = [*map(str, result.diagnostics), *_format_misfits(engine)]
    if labels is None and (state_readout.term_labels or forecast):
        labels = _get_observation_times(engine)
    forecast_table, time_axis = _resolve_forecast(engine, labels, forecast)
    smoothed, integrated = _smooth_if_affordable(engine, bool(state_readout.term_labels), notes)
    # A decomposition without parameter panels needs only the predictions, which an average has already recorded.
    is_decomposed = smoothed and state_readout.term_labels and config.is_forecast_only
    prediction_trace = build_prediction_trace(get_fit(engine)) if is_decomposed else None
    filtered = engine.trace() if config.options.record and prediction_trace is None else None
    trace_table = prediction_trace or filtered
    notes += [*table.warnings for table in (trace_table, smoothed, forecast_table) if table]
    state_panels = series.build_state_panels(result, filtered, smoothed, time_axis, integrated=integrated)
    is_crowded = bool(state_readout.term_labels) or len(result.posterior.names) > _MAX_FULL_SIZE_PARAMETERS
    pair_panels = (
        []
        if config.is_forecast_only
        else densities.build_pair_panels(result, COLUMN_COUNT if is_crowded else _MAX_SHEET_PAIRS)
    )
    panels = decomposition_panels.build_forecast_panels(result, forecast_table, time_axis) if forecast_table else []
    if smoothed and state_readout.term_labels:
        block_indices = {state_readout.indices[label] for label in state_readout.term_labels.values()}
        extra_panels = [
            panel for label, panel in state_panels.items() if state_readout.indices.get(label) not in block_indices
        ]
        compact_panels = make_compact(
            extra_panels[:_MAX_SHEET_EXTRA_STATES], COLUMN_COUNT if len(extra_panels) == 1 else COLUMN_COUNT / 2
        )
        panels += [
            *decomposition_panels.build_decomposition_panels(result, smoothed, forecast_table, time_axis),
            *compact_panels,
        ]
        state_panels = {}
    panels += models.build_probability_panels(result, trace_table, time_axis)
    if not config.is_forecast_only:
        panels += _build_parameter_panels(result, trace_table, time_axis)
    if trace_table:
        prediction_panels = series.build_prediction_panels(result, trace_table, time_axis)
        calibration_panels = series.build_calibration_panels(result, trace_table)
        panels += _interleave_panels(
            prediction_panels[:_MAX_SHEET_COMPONENTS], calibration_panels[:_MAX_SHEET_COMPONENTS]
        )
    else:
        notes.append("Traces, predictions and calibration need records: fit with record=1.")
    wide_panels = list(state_panels.values())[:_MAX_SHEET_COMPONENTS]
    panels += _interleave_panels(wide_panels, pair_panels) if trace_table else [*pair_panels, *wide_panels]
    if max(len(state_panels), config.equations.observation_size) > _MAX_SHEET_COMPONENTS:
        notes.append(f"Only the first {_MAX_SHEET_COMPONENTS} components of a vector are drawn.")
    model_name = strip_options(str(result.settings["model"]))
    title = f"{model_name}: {result.observations:,} observations, log evidence {result.log_evidence:,.2f}"
    return render_figure(panels, path, notes, title)


def backtest(found: backtests.Backtest, path: _Path = None) -> Figure:
    """Plot each model's error and interval coverage against the forecast horizon.

    Parameters
    ----------
    found : Backtest
        The result of `sbmi.backtest`.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `path` is invalid.
    """
    return render_figure(
        evaluation_panels.build_backtest_panels(found), path, found.warnings, backtests.build_overview(found).headline
    )


def impact(found: impacts.Impact, path: _Path = None) -> Figure:
    """Plot the series with its counterfactual, the effect on each row, and the cumulative effect.

    Parameters
    ----------
    found : Impact
        The result of `sbmi.impact`.
    path : str or path-like, optional
        The .png, .svg or .pdf file to write.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `path` is invalid.
    """
    notes = [found.assumption, *found.warnings, *(f"misfit: {text}" for text in found.misfits)]
    return render_figure(
        evaluation_panels.build_impact_panels(found), path, notes, impacts.build_overview(found).headline
    )


def _smooth_if_affordable(engine: Engine, has_terms: bool, notes: list[str]) -> tuple[Table | None, bool]:
    """Return the smoothed table or None, and whether it integrates over the parameters. May append to `notes`."""
    snapshot, observation_count = get_snapshot(engine.result()), engine.observations
    kind = "linear" if snapshot.config.equations.untransformed.is_linear_gaussian else "other"
    history = snapshot.inference_state.history
    if history is None or history.dropped_count or observation_count > _MAX_SMOOTHED_LENGTH[kind]:
        return None, False
    is_affordable = has_terms or snapshot.config.equations.has_linear_transition
    integrated = is_affordable and observation_count <= _MAX_INTEGRATED_LENGTH[kind]
    if has_terms and not integrated:
        notes.append(
            "The blocks are smoothed with the parameters at their mode. plots.decomposition integrates them out."
        )
    try:
        return engine.smoothed(integrated=integrated), integrated
    except InferenceError as error:
        notes.append(str(error))
        return None, False


def _build_parameter_panels(result: Result, trace_table: Table | None, time_axis: TimeAxis) -> list[Panel]:
    marginal_panels = densities.build_marginal_panels(result)
    panels = (
        _interleave_panels(series.build_trace_panels(result, trace_table, time_axis), marginal_panels)
        if trace_table
        else marginal_panels
    )
    return panels if len(marginal_panels) <= _MAX_FULL_SIZE_PARAMETERS else make_compact(panels, COLUMN_COUNT / 4)


def _resolve_forecast(engine: Engine, labels: Any, forecast: Table | int | None) -> tuple[Table | None, TimeAxis]:
    """Return the forecast table or None, and a time axis that extends over it."""
    time_axis = _build_time_axis(engine, labels)
    if forecast is None:
        return None, time_axis
    table = forecast if isinstance(forecast, Table) else engine.forecast(forecast)
    if "t" not in table or not len(table) or table["t"][0] <= engine.observations:
        raise InputError("`forecast` must be a number of steps, or a table from this engine's forecast().")
    times, time_index = table.columns().get("time"), get_fit(engine).time_index
    if times is not None and time_axis.positions is not None:
        # The labels may differ from the engine's times, and the forecast's times then do not continue them.
        last_time = as_times(time_axis.positions[-1:])
        matches_engine_times = (
            last_time.kind == time_index.kind and abs(last_time.values[0] - (time_index.last_time or 0)) < 1e-6
        )
        if not matches_engine_times:
            times = None
    return table, time_axis.extend(table["t"], times)


def _get_observation_times(engine: Engine) -> Any:
    """Return the times of the observations, or None unless all of them are available."""
    times = get_fit(engine).time_index.get_times_at(np.arange(1, engine.observations + 1))
    if times is None or len(times) < 2 or np.isnan(times.values).any() or times.kind == "durations":
        return None
    # The hour skipped by daylight saving time is a missing row with no UTC instant of its own.
    is_increasing = np.diff(times.values, prepend=-np.inf) > 0
    return times.as_numpy() if is_increasing.all() else times.as_numpy(local=True)


def _format_misfits(engine: Engine) -> list[str]:
    return [f"misfit: {misfit}" for misfit in get_dated_misfits(engine.result())]


def _interleave_panels(wide_panels: list[Panel], narrow_panels: list[Panel]) -> list[Panel]:
    pair_count = min(len(wide_panels), len(narrow_panels))
    return [
        *(*pair for pair in zip(wide_panels, narrow_panels, strict=False)),
        *wide_panels[pair_count:],
        *narrow_panels[pair_count:],
    ]


def _build_time_axis(engine: Engine, labels: Any) -> TimeAxis:
    """Build the time axis. If `labels` omits the inserted missing rows, use the engine's times instead."""
    input_row_count = get_fit(engine).time_index.count_input_rows(engine.observations)
    if input_row_count != engine.observations and np.shape(labels) == (input_row_count,):
        labels = _get_observation_times(engine)
    return TimeAxis.from_labels(labels, engine.observations)
