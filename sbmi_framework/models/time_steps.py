"""A model's requirements on the time axis, and the `dt` column of its rows."""

import functools
from typing import Any

import numpy as np

from ..distributions import Normal
from ..errors import InputError
from ..numerics import Array, ordered, symbols
from ..timeaxis.calendar import IntArray
from ..timeaxis.stepping import TimeRequirements, check_time_count, compute_time_steps
from ..timeaxis.times import as_times
from .equations import TIME_COLUMNS, Equations
from .rows import find_transition_inputs

DT_COLUMN = TIME_COLUMNS.index("dt")


def derive_stepping(model: Any, equations: Equations, seasons: tuple[float, ...]) -> TimeRequirements:
    """Derive how the model advances in time from its equations and its seasonal periods."""
    reads_dt = equations.uses_time_steps
    is_irregular = model.irregular and not seasons
    steps_by_rows = bool(seasons) or not (is_irregular or (reads_dt and not _has_row_based_state(equations)))
    required_inputs = tuple(name for name in find_transition_inputs(equations) if name not in model.dated_inputs)
    skips_holidays = model.skips_holidays and not seasons
    return TimeRequirements(
        seasons, reads_dt, steps_by_rows, is_irregular, required_inputs, skips_holidays=skips_holidays
    )


def get_seasonal_periods(model: Any) -> tuple[float, ...]:
    """Return the model's periods that are longer than one row."""
    try:
        return tuple(period for period in model.periods if period > 1)
    except TypeError:
        raise InputError(
            f"`Model.periods` must list the seasonal periods, such as (12,); got {model.periods!r}."
        ) from None


@functools.lru_cache(maxsize=64)
def _has_row_based_state(equations: Equations) -> bool:
    """Return whether one state depends on `dt`, while another evolves from the previous state regardless of `dt`."""
    if not isinstance(transition := equations.transition, Normal):
        return False
    dt = symbols("row", len(TIME_COLUMNS))[DT_COLUMN]
    any_uses_dt = any_ignores_dt = False
    for x, mean, covariances in zip(equations.x, transition.mean, transition.covariance, strict=True):
        is_constant = mean is x and all(entry.op == "constant" and entry.value == 0 for entry in covariances)
        if dt in set(ordered([mean, *covariances])):
            any_uses_dt = True
        elif not is_constant and "state" in mean.groups:
            any_ignores_dt = True
    return any_uses_dt and any_ignores_dt


def impute_first_time_step(rows: Array) -> Array:
    """Return a copy of `rows`, which start at t = 1, with the first `dt` set to the second.

    The time of x_0 is unknown, and a step as long as the second has the right units.
    """
    rows = rows.copy()
    rows[:1, DT_COLUMN] = rows[min(1, len(rows) - 1) :, DT_COLUMN][:1]
    return rows


def assign_time_steps(rows: Array, time: Any, *, allows_repeats: bool = False) -> Array:
    """Return a copy of the rows of a complete series, with `dt` computed from `time`."""
    rows = rows.copy()
    times = check_time_count(as_times(time), len(rows))
    rows[:, DT_COLUMN] = compute_time_steps(
        times, times[:0], times.unit or "days", allows_repeats=allows_repeats, first=1
    )
    return impute_first_time_step(rows)


def insert_missing_rows(rows: Array, counts: IntArray, steps: Array, observations: int) -> Array:
    """Insert a row of NaN for each skipped period, and number the rows from t = `observations` + 1.

    Row `i` is `counts[i]` periods and `steps[i]` time units after its predecessor.
    """
    expanded_rows = np.full((counts.sum(), rows.shape[1]), np.nan)
    expanded_rows[np.cumsum(counts) - 1] = rows
    expanded_rows[:, 0] = np.arange(observations + 1, observations + 1 + len(expanded_rows))
    expanded_rows[:, DT_COLUMN] = np.repeat(steps / counts, counts)
    return expanded_rows
