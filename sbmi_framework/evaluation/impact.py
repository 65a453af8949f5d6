"""Causal impact analysis: compare the rows after an intervention with a counterfactual forecast from those before."""

import contextlib
import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.forecasting import MAX_MIXTURE_STEPS
from ..analysis.table import build_indexed_table, list_observation_summary_columns
from ..api.engine import Engine
from ..api.internal import build_forecast_distribution, get_fit, get_snapshot
from ..api.result import Result
from ..contracts import TemperedRule
from ..diagnostics import Diagnostic, DiagnosticCode
from ..errors import InputError, emit_warning, suppress_warnings
from ..inference.alignment import ForecastRows
from ..inference.options import DEFAULTS
from ..model_checks.forecast_divergence import detect_forecast_divergence
from ..models.series import bind_columns, infer_series_names, reorder_columns
from ..models.update_arguments import extract_date_column, get_data_names
from ..numerics import Array
from ..posterior.base import LEVELS
from ..registry.models import AnyModel
from ..registry.models import model as find_model
from ..timeaxis.times import Times, as_times
from .holdout import Holdout
from .impact_result import Impact, compute_effects

_MIN_TRAINING_VALUES = 3


def impact(
    model: AnyModel,
    data: Any,
    inputs: Mapping[str, Any] | None = None,
    *,
    since: Any,
    time: Any = None,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Impact:
    """Estimate the effect of an intervention by fitting the rows before `since` and forecasting the others.

    Parameters
    ----------
    model : str, Model or list
        As in `Engine`. Its inputs are the control series, as in `"level + regression(other_region)"`. The
        intervention must not have affected them.
    data : array_like, shape (rows,) or (rows, components)
        The complete series, as in `Engine.update`.
    inputs, time : optional
        As in `Engine.update`.
    since : date, str or number
        The first affected time or, unless the times are numbers, the 1-based number of the first affected row.
    priors : mapping, optional
        As in `Engine`.
    **options
        Passed to `Engine`. The default `rule` is Bayes' rule, also for a model that tempers its forecasts.

    Returns
    -------
    Impact
        The distributions of the counterfactual and the effect, per row and in total.

    Raises
    ------
    InputError
        If `since` is invalid or leaves too few observed values on either side, a value is infinite, or the affected
        rows span too many steps.
    """
    data = list(data) if hasattr(data, "__next__") else data
    data, time = extract_date_column(data, time)
    bound_model = bind_columns(find_model(model), infer_series_names(data, 1))
    engine = Engine(bound_model, priors, **options)
    if options.get("rule") is None and isinstance(get_fit(engine).config.options.rule, TemperedRule):
        # Tempering leaves weight on drifts that the data reject, and a total's interval is dominated by the drift.
        engine = Engine(bound_model, priors, **options | {"rule": DEFAULTS["rule"]})
    observation_names = get_fit(engine).config.equations.observation_names
    series = Holdout.from_arguments(get_fit(engine).inputs, reorder_columns(data, observation_names), inputs, time)
    training_row_count = _count_rows_before(since, series)
    series.update_engine(engine, 0, training_row_count)
    affected_rows = slice(training_row_count, None)
    future = series.build_future(get_fit(engine), affected_rows)
    if np.isinf(series.values).any():
        row_number = np.isinf(series.values).any(axis=1).argmax() + 1
        raise InputError(f"Row {row_number} is infinite. Use NaN for a missing value.")
    if len(future.rows) > MAX_MIXTURE_STEPS:
        raise InputError(f"An impact spans {MAX_MIXTURE_STEPS:,} steps at most, and this has {len(future.rows):,}.")
    with suppress_warnings():
        result = engine.result()
    warnings = list(map(str, result.diagnostics))
    notes = list(result.notes)
    estimates = compute_effects(
        build_forecast_distribution(engine, future, LEVELS),
        future.step_indices,
        series.values[affected_rows],
        warnings,
    )
    warnings += [
        *_check_divergence(estimates.counterfactual, future, result),
        *_check_constant_controls(series, training_row_count),
    ]
    estimates.counterfactual[series.flag_missing_inputs(get_fit(engine))[affected_rows]] = math.nan
    if missing_row_count := int(np.isnan(series.values[affected_rows]).any(axis=1).sum()):
        notes.append(f"The totals exclude the missing values in {missing_row_count:,} of the affected rows.")
    if np.isnan(estimates.relative).any():
        notes.append("The relative effect is undefined, since the counterfactual's sum may be zero.")
    unique_warnings = tuple(dict.fromkeys(warnings))
    for warning in unique_warnings:
        emit_warning(warning, stacklevel=2)
    model_name = str(result.settings["model"])
    misfits = tuple(map(str, result.misfits))
    return Impact(
        estimates,
        series.values,
        series.times,
        list(series.inputs),
        observation_names,
        model_name,
        training_row_count,
        unique_warnings,
        misfits,
        tuple(notes),
        get_data_names(data),
    )


def _check_divergence(summaries: Array, future: ForecastRows, result: Result) -> list[Diagnostic]:
    """Return the divergence warning, if any, of a forecast with these distribution `summaries`."""
    names = ["t", *list_observation_summary_columns(get_snapshot(result).config.equations, LEVELS)]
    forecast = build_indexed_table(
        names, np.column_stack([future.rows[future.step_indices, 0], summaries.reshape(len(summaries), -1)]), ()
    )
    return list(filter(None, [detect_forecast_divergence(forecast, result._create_adviser(), cumulative=False)]))


def _check_constant_controls(series: Holdout, training_row_count: int) -> list[Diagnostic]:
    return [
        Diagnostic(
            DiagnosticCode.CONSTANT_CONTROL,
            f"{name} is constant before the intervention, so the counterfactual depends on the prior of "
            "its effect. If it marks the intervention itself, remove it from the model.",
        )
        for name, column in series.inputs.items()
        if np.nanmin(column[:training_row_count]) == np.nanmax(column[:training_row_count])
        and np.nanmin(column) < np.nanmax(column)
    ]


def _count_rows_before(since: Any, series: Holdout) -> int:
    """Return the number of rows before `since`, and check that both sides have enough observed values."""
    times = series.times
    row_count = len(series.values)
    if isinstance(since, str):
        with contextlib.suppress(ValueError):
            since = float(since)
    if isinstance(since, bool) or not isinstance(since, numbers.Real):
        training_row_count = _count_rows_before_date(since, times)
    elif times is not None and times.kind == "numbers":
        training_row_count = int((times.values < float(since)).sum())
    elif float(since).is_integer():
        training_row_count = int(float(since)) - 1
    else:
        raise InputError(f"`since` must be an integer when it is a row number; got {since}.")
    if not 0 < training_row_count < row_count:
        span = "" if times is None else f", from {times.format_label(0)} to {times.format_label(-1)}"
        is_row_number = isinstance(since, numbers.Real) and (times is None or times.kind != "numbers")
        if is_row_number:
            since_label = f"row {since:.15g}"
        elif isinstance(since, float):
            since_label = f"{since:.15g}"
        else:
            since_label = since
        raise InputError(
            f"`since` must have rows on both sides, but it is {since_label} and the data have {row_count:,} rows{span}."
        )
    is_observed = np.asarray(~np.isnan(series.values).all(axis=1))
    if is_observed[:training_row_count].sum() < _MIN_TRAINING_VALUES or not is_observed[training_row_count:].any():
        raise InputError(
            f"An impact needs {_MIN_TRAINING_VALUES} observed values before the intervention, and one after."
        )
    return training_row_count


def _count_rows_before_date(since: Any, times: Times | None) -> int:
    """Return the number of `times` before `since`. A date without a time zone is in the data's local time."""
    if times is None:
        raise InputError(f"`since` is {since!r:.60}, but the data have no times. Pass `time`, or use a row number.")
    if isinstance(since, str) and times.labels is not None and (matches_label := times.labels == since).any():
        return int(matches_label.argmax())
    since_time = as_times([_parse_datetime(since) if isinstance(since, str) else since])
    if since_time.kind != times.kind or np.isnan(since_time.values[0]):
        raise InputError(f"The times are {times.kind}, but `since` is {since!r:.60}.")
    return int(((times.local if since_time.offsets is None else times.values) < since_time.values[0]).sum())


def _parse_datetime(text: str) -> datetime.datetime:
    for candidate in (text, f"{text}-01"):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(candidate)
    raise InputError(f"Cannot parse `since`: {text!r:.60}. Use the data's format, or one like 2024-03-31T14:00.")
