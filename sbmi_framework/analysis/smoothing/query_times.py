"""Smoothing at times without an observation.

A missing row is inserted at each query time. In a continuous-time model this leaves all other estimates unchanged.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...inference.fit import Fit
from ...models.equations import TIME_COLUMNS
from ...models.rows import parse_input_columns
from ...models.time_steps import DT_COLUMN
from ...numerics import Array
from ...timeaxis.times import Times, as_times
from ..table import Table, select_rows

# The rounding error that summing the time steps accumulates, relative to the span of the series.
_RELATIVE_TOLERANCE = 1e-9


class QueryTimes(NamedTuple):
    """The times at which to estimate the state, in any order."""

    times: Times
    offsets: Array
    """The times relative to the last observation, in the unit of `dt`."""
    inputs: Mapping[str, Array]

    @classmethod
    def from_arguments(cls, fit: Fit, time: Any, inputs: Mapping[str, Any] | None) -> QueryTimes:
        """Validate the arguments `time` and `inputs` of `Engine.smoothed`."""
        if not fit.time_requirements.allows_repeats:
            raise InputError("Only a formula with irregular=true has a state between its rows. Omit `time`.")
        if fit.time_index.last_time is None:
            raise InputError("Smoothing at query times requires the observation times. Pass `time` to update as well.")
        time_index, times = fit.time_index.reconcile_times(as_times(time))
        if not len(times) or not np.isfinite(times.values).all():
            raise InputError("`time` must contain at least one time, and no missing values.")
        offsets = np.cumsum(
            Times.concatenate([time_index.timeline.get_last_rows(1).times, times]).compute_steps(time_index.unit)
        )
        return cls(times, offsets, {} if inputs is None else parse_input_columns(fit.inputs, inputs, len(times)))

    def insert_rows(self, rows: Array, input_names: tuple[str, ...]) -> tuple[Array, Any]:
        """Return `rows` with a missing row inserted at each query time, and the indices of the inserted rows."""
        row_offsets = np.cumsum(rows[:, DT_COLUMN])
        row_offsets -= row_offsets[-1]
        if (is_too_early := self.offsets < row_offsets[0] * (1 + _RELATIVE_TOLERANCE)).any():
            raise InputError(
                f"The time {self.times.format_label(int(is_too_early.argmax()))} is before the first observation."
            )
        query_rows = np.full((len(self.times), rows.shape[1]), np.nan)
        for column, name in enumerate(input_names, start=len(TIME_COLUMNS)):
            query_rows[:, column] = self.inputs.get(name, np.nan)
        offsets = np.append(row_offsets, np.maximum(self.offsets, row_offsets[0]))
        order = np.argsort(offsets, kind="stable")
        merged = np.concatenate([rows, query_rows])[order]
        merged[:, 0] = np.arange(1, len(merged) + 1)
        merged[:, DT_COLUMN] = np.append(rows[0, DT_COLUMN], np.diff(offsets[order]))
        return merged, np.argsort(order)[len(rows) :]


def select_query_rows(table: Table, indices: Any) -> Table:
    """Return the inserted rows at `indices`, with `t` set to the number of observations up to each."""
    query_table = select_rows(table, indices)
    earlier_query_counts = np.argsort(np.argsort(indices))
    return Table(query_table.columns() | {"t": indices - earlier_query_counts}, query_table.warnings)
