"""Inputs that are functions of the date, such as holidays. They are computed from the times, not supplied."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..timeaxis.calendar import MONTH, Calendar, IntArray
from ..timeaxis.times import Times
from ..timeaxis.zones import DAY
from .equations import TIME_COLUMNS

DatedInputs = Mapping[str, Callable[[Any, Any], Any]]

# A monthly value dated at least this many days after the start of a month is labelled by the end of its period.
_MONTH_END_THRESHOLD_DAYS = 20
_DAYS_PER_WEEK = 7
# Weekdays count from 0 for Monday.
_EPOCH_WEEKDAY = 3
_FRIDAY = 4


def collect_dated_inputs(components: Iterable[Any]) -> DatedInputs:
    """Merge the `dated_inputs` of several models or blocks."""
    functions = {}
    for component in components:
        for name, function in component.dated_inputs.items():
            if name not in component.inputs:
                raise InputError(
                    f"{name!r} is in `{type(component).__name__}.dated_inputs`, but not in "
                    f"`{type(component).__name__}.inputs`."
                )
            functions[name] = function
    return functions


def list_required_inputs(models: Sequence[Any]) -> tuple[str, ...]:
    """Return the names of the models' inputs that the caller must supply: those that are not dated inputs."""
    names = tuple(dict.fromkeys(*model.inputs for model in models))
    dated_inputs = collect_dated_inputs(models) if names else {}
    return tuple(name for name in names if name not in dated_inputs)


def fill_dated_inputs(
    rows: Array,
    input_names: Sequence[str],
    dated_inputs: DatedInputs,
    times: Times | None,
    counts: IntArray,
    calendar: Calendar | None,
    first_weekday: int | None = None,
) -> None:
    """Write the dated inputs into `rows` in place. The input columns of `rows` are in the order of `input_names`.

    Time `i` is `counts[i]` rows after the previous time; the rows between them were inserted for missing periods.
    `first_weekday` is the day on which the week of a weekly row starts, if the times state it.
    """
    if times is None or not dated_inputs or not len(rows):
        return
    # For each row: the index of the next supplied time, and the offset from it in periods (negative if inserted).
    time_indices = np.repeat(np.arange(len(counts)), counts)
    local_times = times.local[time_indices]
    offsets = np.arange(1, len(time_indices) + 1) - np.cumsum(counts)[time_indices]
    if calendar is not None and (is_inserted := offsets < 0).any():
        local_times[is_inserted] = calendar.shift_by_periods(local_times[is_inserted], offsets[is_inserted])
    starts, ends = _compute_period_bounds(local_times, calendar)
    is_weekly = get_calendar_step(calendar) == _DAYS_PER_WEEK * DAY
    for name, function in dated_inputs.items():
        day_counts = (
            _count_days_into_week(starts, first_weekday, getattr(function, "weeks_end", False)) if is_weekly else 0
        )
        shift = day_counts * np.timedelta64(1, "D")
        values = np.asarray(function(starts - shift, ends - shift), dtype=float)
        if values.shape != starts.shape or not np.isfinite(values).all():
            raise InputError(f"The function of the input {name!r} must return a finite number for each date.")
        rows[:, len(TIME_COLUMNS) + input_names.index(name)] = values


def get_calendar_step(calendar: Calendar | None) -> float:
    """Return the calendar's step, or 0 without a calendar. The length of a row's period depends only on this."""
    return 0.0 if calendar is None else calendar.step


def _compute_period_bounds(local_times: Array, calendar: Calendar | None) -> tuple[Any, Any]:
    """Return the start and the end of each row's period, in local time. Without a calendar they are equal."""
    step = get_calendar_step(calendar)
    starts = local_times.astype(np.int64).astype("datetime64[us]")
    if (month_count := round(step / MONTH)) < 1 or step % DAY == 0:
        return starts, starts + np.timedelta64(round(step), "us")
    month = starts.astype("datetime64[M]")
    is_labelled_by_end = starts - month >= np.timedelta64(_MONTH_END_THRESHOLD_DAYS, "D")
    month = month - ((month_count - 1) * is_labelled_by_end).astype("timedelta64[M]")
    return month.astype(starts.dtype), (month + np.timedelta64(month_count, "M")).astype(starts.dtype)


def _count_days_into_week(dates: Any, first_weekday: int | None, weeks_end: bool | None) -> Any:
    """Return the number of days from the start of each weekly row's period to its date."""
    weekdays = (dates.astype("datetime64[D]").astype(int) + _EPOCH_WEEKDAY) % _DAYS_PER_WEEK
    if first_weekday is not None:
        return (weekdays - first_weekday) % _DAYS_PER_WEEK
    return (_DAYS_PER_WEEK - 1) * (weekdays >= _FRIDAY if weeks_end is None else weeks_end)


def require_dates(times: Times | None, functions: DatedInputs, *, is_forecast: bool = False) -> None:
    """Raise `InputError` unless `times` are dates, which `functions` need. `is_forecast` selects the advice."""
    if times is not None and times.kind == "dates":
        return
    if times is not None and times.kind == "durations":
        functions = {name: item for name, item in functions.items() if not getattr(item, "allows_durations", False)}
        if not functions:
            return
    name = next(iter(functions)).partition("(")[0]
    if times is None and is_forecast:
        remedy = (
            "The future dates cannot be inferred from the past ones. "
            "Pass them with `future`, or with time= to a method of Engine."
        )
    else:
        remedy = "Pass them with `time`, or in Python as the index of the data."
        if times is not None:
            remedy = f"The times passed are {times.kind}. {remedy}"
    raise InputError(f"The model needs dates to compute its input {name!r}. {remedy}")
