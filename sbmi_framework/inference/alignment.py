"""Aligning the caller's data with a fit's time index: assigning each row its `t` and `dt`, and inserting missing rows.

Rows have the columns `t`, `dt`, the inputs and the observation. When new times change the inferred calendar, the fit
restarts and all of its rows are aligned again.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError, RowError
from ..models.dated_inputs import DatedInputs, collect_dated_inputs, fill_dated_inputs, get_calendar_step, require_dates
from ..models.equations import TIME_COLUMNS
from ..models.rows import check_rows
from ..models.time_steps import impute_first_time_step, insert_missing_rows
from ..models.update_arguments import Batch, align_inputs, resolve_times
from ..numerics import Array
from ..timeaxis.calendar import IntArray
from ..timeaxis.stepping import TimeOrderError
from ..timeaxis.time_index import TimeIndex
from ..timeaxis.times import Times
from .averaging.selection import reselect_by_calendar, restart_fit
from .config import ResolvedConfig
from .fit import Fit
from .stored_rows import recover_input_rows

MAX_FORECAST_STEPS = 100_000


class AlignedBatch(NamedTuple):
    fit: Fit
    """The fit to extend; its time index already includes `rows`.

    After a restart it is empty and `rows` is every row.
    """
    rows: Array
    t: IntArray | None = None
    """The observation number of each input row; None if they are consecutive."""


class ForecastRows(NamedTuple):
    rows: Array
    """One row, without observations, for every period up to the last requested one."""
    step_indices: IntArray
    """The index in `rows` of each forecast step."""
    times: Times | None
    """The times of the forecast steps."""
    fit: Fit
    """The fit to forecast from. It is a new one if `rows` rewind the seasonal index or set an input's scale."""


def create_batch(fit: Fit, data: Any, inputs: Mapping[str, Any] | None, time: Any) -> Batch:
    """Convert the arguments of an update to a `Batch`.

    It has no columns for dated inputs, so it stays valid if its first rows select members with other ones.
    """
    return Batch.from_arguments(fit.config.equations.observation_size, fit.inputs, data, inputs, time)


def _add_dated_columns(fit: Fit, batch: Batch) -> Batch:
    """Return `batch` with a column for each of `fit.row_inputs`. Dated inputs are zero until they are filled in."""
    supplied_names, input_names = fit.inputs, fit.row_inputs
    if supplied_names == input_names:
        return batch
    return batch._replace(rows=_arrange_input_columns(batch.rows, supplied_names, input_names))


def _arrange_input_columns(rows: Array, old_names: Sequence[str], new_names: Sequence[str]) -> Array:
    """Return `rows` with the input columns `new_names` instead of `old_names`. An added column is zero."""
    start = len(TIME_COLUMNS)
    columns = dict(zip(old_names, rows.T[start:], strict=False))
    inputs = (columns.get(name, np.zeros(len(rows))) for name in new_names)
    return np.column_stack([rows[:, :start], *inputs, rows[:, start + len(old_names) :]])


def _get_dated_inputs(fit: Fit) -> DatedInputs:
    return _collect_dated_inputs(*(model_fit.config for model_fit in fit.fits)) if fit.row_inputs else {}


@functools.lru_cache(maxsize=32)
def _collect_dated_inputs(*configs: ResolvedConfig) -> DatedInputs:
    return collect_dated_inputs(config.model for config in configs)


def update_fit(fit: Fit, batch: Batch, extend: Callable[[Fit, Array], Fit]) -> Fit:
    """Align `batch` and return the fit after `extend` has processed it. A `RowError` is indexed within `batch`."""
    aligned = align_batch(fit, batch)
    try:
        return extend(aligned.fit, aligned.rows) if len(aligned.rows) else aligned.fit
    except RowError as error:
        index = (
            error.observation_number - fit.observation_count - 1
            if aligned.t is None
            else aligned.t.searchsorted(error.observation_number)
        )
        raise error.with_index(int(index)) from None


def align_batch(fit: Fit, batch: Batch) -> AlignedBatch:
    """Align `batch` with the fit. Rows without times that follow timed rows are assigned the next periods."""
    time_index, times, batch = fit.time_index, batch.times, _add_dated_columns(fit, batch)
    if times is None and time_index.kind != "counts":
        if fit.time_requirements.uses_dt:
            raise InputError("The model uses time steps and earlier updates gave times, so this one needs `time` too.")
        return _align_rows(fit, Batch(batch.rows, time_index.generate_next_times(len(batch.rows))))
    if times is not None and time_index.is_contradicted_by(times) and (rows := recover_input_rows(fit)) is not None:
        # The calendar becomes provisional again, so that it is inferred from all rows.
        fit = fit.with_time(time_index._replace(provisional_row_count=len(rows)), rows)
    return _align_rows(fit, batch)


def _align_rows(fit: Fit, batch: Batch, *, may_reselect: bool = True) -> AlignedBatch:
    """Assign `t` and `dt` to the rows, and restart the fit if they change its calendar or its members."""
    rows, times = batch
    time_index, observation_count = fit.time_index, fit.observation_count
    all_rows = (
        _prepend_early_rows(fit, batch)
        if fit.early_rows is not None or (not observation_count and fit.may_restart(time_index))
        else None
    )
    if all_rows is not None and may_reselect and (reselected_fit := reselect_by_calendar(fit, all_rows)) is not None:
        # The new members may have other dated inputs.
        rows_for_members = _arrange_input_columns(all_rows.rows, fit.row_inputs, reselected_fit.row_inputs)
        return _restart_and_align(reselected_fit, all_rows._replace(rows=rows_for_members), len(rows), time_index)
    if dated_inputs := _get_dated_inputs(fit):
        require_dates(times, dated_inputs)
    if times is None:
        time_index = time_index.append_untimed_rows(len(rows), observation_count, _count_retained_times(fit))
        rows, t = rows.copy(), None
        rows[:, 0] = (
            observation_count + 1
            if len(rows) == 1
            else np.arange(observation_count + 1, observation_count + 1 + len(rows))
        )
    else:
        time_index, (increments, time_steps, aligned_times, _), has_calendar_changed = time_index.append_times(
            times, observation_count, fit.time_requirements, _count_retained_times(fit)
        )
        has_calendar_changed |= bool(dated_inputs and observation_count) and get_calendar_step(
            time_index.calendar
        ) != get_calendar_step(fit.time_index.calendar)
        if has_calendar_changed and all_rows is None and (stored_rows := recover_input_rows(fit)) is not None:
            all_rows = _prepend_early_rows(attrs.evolve(fit, early_rows=stored_rows), batch)
        if has_calendar_changed and all_rows is not None and all_rows.times is not None:
            return _restart_and_align(restart_fit(fit), all_rows, len(rows), time_index)
        rows, t = (
            insert_missing_rows(rows, increments, time_steps, observation_count),
            observation_count + np.cumsum(increments),
        )
        fill_dated_inputs(
            rows, fit.row_inputs, dated_inputs, aligned_times, increments, time_index.calendar, time_index.first_weekday
        )
    if time_index is fit.time_index and all_rows is None:
        return AlignedBatch(fit, rows)
    may_restart = all_rows is not None and all_rows.times is not None and fit.may_restart(time_index)
    return AlignedBatch(
        fit.with_time(time_index, all_rows.rows if all_rows is not None and may_restart else None), rows, t
    )


def _prepend_early_rows(fit: Fit, batch: Batch) -> Batch:
    """Return the fit's early rows followed by `batch`. The result has times only if both have."""
    if fit.early_rows is None:
        return batch
    rows, time_index = np.concatenate([fit.early_rows, batch.rows]), fit.time_index
    if batch.times is None or time_index.provisional_row_count != len(fit.early_rows):
        return Batch(rows)
    time_index, times = time_index.reconcile_times(batch.times)
    # Raise any order error now, while the index of each new row is known.
    time_index.compute_steps_to(times, fit.observation_count, fit.time_requirements)
    return Batch(
        rows,
        attrs.evolve(
            Times.concatenate([time_index.timeline.get_last_rows(len(fit.early_rows)).times, times]),
            unit=time_index.unit,
        ),
    )


def _restart_and_align(
    empty_fit: Fit, all_rows: Batch, new_row_count: int, previous_time_index: TimeIndex
) -> AlignedBatch:
    """Align `all_rows` with `empty_fit`. Errors and `t` refer only to the last `new_row_count` rows."""
    earlier_row_count = len(all_rows.rows) - new_row_count
    try:
        fit, rows, t = _align_rows(
            empty_fit.with_time(
                TimeIndex(events=previous_time_index.events, first_weekday=previous_time_index.first_weekday), None
            ),
            all_rows,
            may_reselect=False,
        )
    except RowError as error:
        raise error.with_index(max(error.index - earlier_row_count, 0)) from None
    return AlignedBatch(fit, rows, (np.arange(1, len(rows) + 1) if t is None else t)[earlier_row_count:])


def _count_retained_times(fit: Fit) -> int:
    """Return how many times to retain, for output tables and for detecting revised values."""
    config = fit.config
    return 2**60 if config.options.record else min(config.options.history, config.discount.max_history_length)


def create_forecast_rows(
    fit: Fit, steps: int, inputs: Mapping[str, Any] | None, time: Any, *, is_holdout: bool = False
) -> ForecastRows:
    """Return the validated rows of a forecast, at `time` or else at the calendar's next periods.

    For `is_holdout`, see `TimeIndex.align_forecast_rows`.
    """
    steps = validate_steps(steps)
    observation_size, observation_count = fit.config.equations.observation_size, fit.observation_count
    unobserved = np.full((steps, observation_size), np.nan)
    requested_times = Batch.from_arguments(observation_size, (), unobserved, None, resolve_times(None, time)).times
    try:
        increments, dt, times, rewinds = fit.time_index.align_forecast_rows(
            steps, requested_times, observation_count, fit.time_requirements, is_holdout=is_holdout
        )
    except TimeOrderError as error:
        if error.index or requested_times is None or not np.isfinite(requested_times.values[0]):
            raise
        reason = (
            f"the time {requested_times.format_label(0)} is not after the last observation's. For "
            "the past, use smoothed()."
        )
        raise RowError(0, error.observation_number, reason) from None
    if increments.sum() > (MAX_FORECAST_STEPS if time is not None else 10 * MAX_FORECAST_STEPS):
        raise InputError(
            f"The last time is {increments.sum():,} periods ahead, and a forecast has {MAX_FORECAST_STEPS:,} at most."
        )
    step_rows = _add_dated_columns(fit, create_batch(fit, unobserved, align_inputs(inputs, None, times), None)).rows
    step_indices = np.cumsum(increments) - 1
    if (is_missing := ~np.isfinite(step_rows[:, len(TIME_COLUMNS) : -observation_size])).any():
        index, column = map(int, np.argwhere(is_missing)[0])
        raise RowError(
            index,
            observation_count + 1 + step_indices[index],
            f"a forecast needs the future input {fit.row_inputs[column]!r}.",
        )
    step_rows[:, 0], step_rows[:, 1] = observation_count + 1 + step_indices, dt
    if dated_inputs := _get_dated_inputs(fit):
        require_dates(times, dated_inputs, is_forecast=True)
    for model_fit in fit.fits:
        check_rows(model_fit.config.equations, fit.select_columns(model_fit, step_rows))
    rows = insert_missing_rows(step_rows, increments, dt, observation_count)
    # Intermediate periods have no inputs and the state needs none, so they copy those of the next requested step.
    rows[:, len(TIME_COLUMNS) :] = step_rows[step_indices.searchsorted(np.arange(len(rows))), len(TIME_COLUMNS) :]
    fill_dated_inputs(
        rows, fit.row_inputs, dated_inputs, times, increments, fit.time_index.calendar, fit.time_index.first_weekday
    )
    rows = rows if observation_count or time is None else impute_first_time_step(rows)
    fit = _apply_future_inputs(fit.with_rewinds(fit.time_index.rewinds + rewinds), rows)
    return ForecastRows(rows, step_indices, times, fit)


def _apply_future_inputs(fit: Fit, rows: Array) -> Fit:
    """Apply `ModelFit.with_future_inputs` to the running members. Without a change, return `fit` itself."""
    members = list(fit.members)
    for index, member_rows in fit.split_rows(rows).items():
        members[index] = members[index]._replace(fit=members[index].fit.with_future_inputs(member_rows))
    is_unchanged = all(new.fit is old.fit for new, old in zip(members, fit.members, strict=True))
    return fit if is_unchanged else attrs.evolve(fit, members=tuple(members))


def validate_steps(steps: Any) -> int:
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or not 1 <= steps <= MAX_FORECAST_STEPS:
        raise InputError(f"The number of steps must be an integer from 1 to {MAX_FORECAST_STEPS:,}; got {steps!r}.")
    return int(steps)
