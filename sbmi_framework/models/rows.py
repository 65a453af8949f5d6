"""Conversion of the caller's data and inputs to validated rows."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import ImpossibleObservationError, InputError, RowError, make_unknown_name_error
from ..io.arrays import as_float_array
from ..numerics import Array, Symbols, evaluate, ordered, symbols, wrap_all
from .equations import TIME_COLUMNS, Equations

_MAX_VALUES_IN_MESSAGE = 12


def make_rows(equations: Equations, data: Any, inputs: Mapping[str, Any] | None, first: int) -> Array:
    """Build and validate the rows for one or more observations. The first row has t = `first`."""
    values = parse_observations(equations.observation_size, data)
    rows = equations.rows(values, parse_input_columns(equations.inputs, inputs, len(values)), first=first)
    check_rows(equations, rows)
    return rows


def parse_observations(observation_size: int, data: Any) -> Array:
    """Convert one or more observations to an array of shape (rows, `observation_size`)."""
    values = as_float_array(data, "The data")
    if values.ndim < 2 and (observation_size == 1 or values.size in (0, observation_size)):
        values = values.reshape(-1, observation_size)
    if values.ndim != 2 or values.shape[1] != observation_size:
        expected_shape = "(rows,)" if observation_size == 1 else f"({observation_size},) or (rows, {observation_size})"
        raise InputError(
            f"The model observes {observation_size} number(s) at a time, so the data must have shape {expected_shape}; "
            f"got {values.shape}."
        )
    return values


def get_input_names(inputs: Any) -> Any:
    # Iterating over a polars frame gives its columns, not their names.
    return getattr(inputs, "columns", inputs)


def parse_input_columns(names: Sequence[str], inputs: Mapping[str, Any] | None, length: int) -> dict[str, Array]:
    """Return each of the inputs `names` as a float array of shape () or (`length`,). Reject unknown or absent ones."""
    supplied_inputs = {} if inputs is None else inputs
    if not hasattr(supplied_inputs, "keys") and not hasattr(supplied_inputs, "columns"):
        raise InputError("`inputs` must map each input's name to its values, such as {'trials': [2, 2, 1]}.")
    for name in get_input_names(supplied_inputs):
        if name not in names:
            raise make_unknown_name_error("input", name, names)
    columns = {}
    for name in names:
        if name not in supplied_inputs:
            raise InputError(
                f"The model needs the input {name!r}. Pass it with `inputs`: {name}=COLUMN on the command line, or "
                f"{{{name!r}: values}} in Python."
            )
        columns[name] = as_float_array(supplied_inputs[name], f"The input {name!r}")
        if columns[name].shape not in ((), (length,)):
            raise InputError(
                f"The input {name!r} has shape {columns[name].shape}; pass one number or {length} numbers."
            )
    return columns


@functools.lru_cache(maxsize=64)
def find_transition_inputs(equations: Equations) -> tuple[str, ...]:
    """Return the inputs that the transition reads. They are required even where the observation is missing.

    The exception is an input that the transition itself tests for NaN, as in `p.x == p.x`.
    """
    if not equations.inputs:
        return ()
    nodes = set(ordered(equations.transition.expressions()))
    input_symbols = symbols("row", equations.row_width)[len(TIME_COLUMNS) :]
    return tuple(
        name
        for name, symbol in zip(equations.inputs, input_symbols, strict=False)
        if symbol in nodes and (symbol == symbol) not in nodes
    )


@functools.lru_cache(maxsize=64)
def _list_support_conditions(equations: Equations) -> Symbols:
    return wrap_all([condition for condition, _ in equations.support])


@functools.lru_cache(maxsize=32)
def _is_valid_row(equations: Equations, row_bytes: bytes) -> bool:
    """Test one streamed row without NumPy's call overhead. The layers of an update each check it."""
    row = np.frombuffer(row_bytes)
    return all(map(math.isfinite, row.tolist())) and not (
        equations.support and 0 in evaluate(_list_support_conditions(equations), row=row).tolist()
    )


def check_rows(equations: Equations, rows: Array) -> None:
    """Raise an error for the first invalid row.

    It is a `RowError` for a non-finite value, and an `ImpossibleObservationError` for one outside the support.
    """
    if len(rows) == 1 and _is_valid_row(equations, rows.astype(float, copy=False).tobytes()):
        return
    values = equations.observed(rows)
    # Each check is (mask of the rows that fail it, reason).
    checks = [(np.isinf(values).any(axis=1), "it is infinite. Use NaN for a missing value.")]
    if not np.isfinite(rows[:, : -equations.observation_size]).all():
        is_missing = np.isnan(values).all(axis=1)
        transition_inputs = find_transition_inputs(equations)
        for column, name in enumerate(equations.inputs, start=len(TIME_COLUMNS)):
            lacks_input = ~np.isfinite(rows[:, column]) & (~is_missing | (name in transition_inputs))
            checks.append((lacks_input, f"the input {name!r} is missing or infinite. Supply a finite value."))
    malformed_reasons = [reason for _, reason in checks]
    if equations.support and not (is_supported := evaluate(_list_support_conditions(equations), row=rows.T)).all():
        for is_row_supported, (_, description) in zip(is_supported, equations.support, strict=True):
            checks.append((is_row_supported == 0, f"the model needs {description}."))
    if failures := [(int(is_invalid.argmax()), reason) for is_invalid, reason in checks if is_invalid.any()]:
        index, reason = min(failures, key=lambda failure: failure[0])
        values_text = ", ".join(f"{value:g}" for value in values[index, :_MAX_VALUES_IN_MESSAGE])
        if values.shape[1] > _MAX_VALUES_IN_MESSAGE:
            values_text += ", ..."
        error_type = RowError if reason in malformed_reasons else ImpossibleObservationError
        raise error_type(index, int(rows[index, 0]), f"{values_text} cannot be used: {reason}")
