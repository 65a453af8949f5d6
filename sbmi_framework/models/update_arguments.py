"""Parsing of the arguments of one update or forecast: observations, inputs and times, aligned row by row."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.tables.frames import get_column_names, split_date_column
from ..numerics import Array
from ..timeaxis.stepping import check_time_count
from ..timeaxis.times import Times, as_times, extract_index_times
from .equations import TIME_COLUMNS
from .rows import get_input_names, parse_input_columns, parse_observations


class Batch(NamedTuple):
    """The rows of one update, and their times if there are any."""

    rows: Array
    """In the row layout of `Equations`, with placeholders for `t` and `dt`."""
    times: Times | None = None

    @classmethod
    def from_arguments(
        cls, observation_size: int, names: Sequence[str], data: Any, inputs: Mapping[str, Any] | None, time: Any
    ) -> Batch:
        """Parse the arguments for a model with `observation_size` components and the inputs `names`."""
        if isinstance(data, float) and observation_size == 1 and inputs is None and time is None and not names:
            # Fast path for one streamed value, which avoids NumPy's call overhead.
            return cls(np.array([[math.nan, 1.0, data]]))
        values = parse_observations(observation_size, data)
        times = resolve_times(data, time)
        times = check_time_count(times, len(values)) if times is not None and len(values) else None
        rows = np.ones((len(values), len(TIME_COLUMNS) + len(names) + observation_size))
        columns = parse_input_columns(names, align_inputs(inputs, data, times), len(values))
        for column_index, column in enumerate(columns.values(), start=len(TIME_COLUMNS)):
            rows[:, column_index] = column
        rows[:, -observation_size:] = values
        return cls(rows, times)

    def slice_rows(self, rows: slice) -> Batch:
        return Batch(self.rows[rows], None if self.times is None else self.times[rows])

    def prepend(self, earlier: Batch | None) -> Batch:
        """Return the concatenation of `earlier` and this batch. Either both have times, or neither."""
        if earlier is None:
            return self
        times = None if self.times is None or earlier.times is None else Times.concatenate([earlier.times, self.times])
        return Batch(np.concatenate([earlier.rows, self.rows]), times)


def get_data_names(data: Any) -> list[str]:
    """Return the column names of a data frame, or the name of a pandas or polars series, or else an empty list."""
    if hasattr(data, "columns"):
        return list(map(str, get_column_names(data)))
    return [name] if isinstance(name := getattr(data, "name", None), str) and name else []


def extract_date_column(data: Any, time: Any) -> tuple[Any, Any]:
    """Return `(data, time)` without a data frame's only date column, which is the default `time` after a date index."""
    data, dates = split_date_column(data)
    if dates is not None and time is None and extract_index_times(data) is None:
        return data, dates
    return data, time


def resolve_times(data: Any, time: Any) -> Times | None:
    """Return the times in `time`, aligned with `data`; or, if `time` is None, those in the index of `data`."""
    if time is None:
        return extract_index_times(data)
    # A time column with a different index is valid: the times may be its own index.
    return as_times(_align_by_index(time, _get_pandas_index(data), None))


def align_inputs(inputs: Any, data: Any, times: Times | None) -> Any:
    """Align every pandas column in `inputs` with the index of `data`, or else with `times`."""
    if not hasattr(inputs, "keys") or not any(
        _get_pandas_index(inputs[name]) is not None for name in get_input_names(inputs)
    ):
        return inputs
    index = _get_pandas_index(data)
    aligned = {}
    for name in get_input_names(inputs):
        column = inputs[name]
        has_same_index = index is not None and index.equals(_get_pandas_index(column))
        if (
            not has_same_index
            and times is not None
            and (column_times := extract_index_times(column)) is not None
            and column_times.kind == times.kind
        ):
            aligned[name] = _align_by_time(column, column_times, times, name)
        else:
            aligned[name] = _align_by_index(column, index, name)
    return aligned


def _get_pandas_index(column: Any) -> Any:
    index = getattr(column, "index", None)
    return index if hasattr(index, "get_indexer") else None


def _align_by_index(column: Any, index: Any, name: str | None) -> Any:
    """Reorder `column` to match `index`. A mismatch is an error, unless `name` is None or either index is 0, 1, ..."""
    column_index = _get_pandas_index(column)
    if column_index is None or index is None or column_index.equals(index):
        return column
    if (
        column_index.is_unique
        and column_index.nlevels == index.nlevels
        and ((positions := column_index.get_indexer(index)) >= 0).all()
    ):
        return column.iloc[positions]
    # A default index 0, 1, 2, ... does not identify rows, so match by position.
    if name is None or any(
        candidate.dtype.kind == "i" and np.array_equal(candidate, range(len(candidate)))
        for candidate in (column_index, index)
    ):
        return column
    raise InputError(
        f"The index of the input {name!r} does not match the data's. Use the same index, or pass its .to_numpy() "
        "to match by position."
    )


def _align_by_time(column: Any, column_times: Times, times: Times, name: str) -> Any:
    """Select the row of `column` for each of `times`. Each time must occur exactly once in `column_times`."""
    # If only one side has a time zone, compare local times.
    if (column_times.offsets is None) != (times.offsets is None):
        available, required = column_times.local, times.local
    else:
        available, required = column_times.values, times.values
    if np.array_equal(available, required, equal_nan=True):
        return column
    order = np.argsort(available, kind="stable")
    first, last = (available[order].searchsorted(required, side) for side in ("left", "right"))
    if (is_unmatched := last - first != 1).any():
        row = int(is_unmatched.argmax())
        raise InputError(
            f"The input {name!r} has {'several rows' if last[row] > first[row] else 'no row'} "
            f"for {times.format_label(row)} in "
            "its index. Supply one row per time, or pass its .to_numpy() to match by position."
        )
    return column.iloc[order[first]]
