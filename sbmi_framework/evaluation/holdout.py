"""A complete series, split into training rows for an engine and held-out rows to forecast."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..api.engine import Engine
from ..api.internal import get_fit
from ..errors import InputError, RowError
from ..inference.alignment import ForecastRows, create_forecast_rows
from ..inference.fit import Fit
from ..io.arrays import as_float_array
from ..models.equations import TIME_COLUMNS
from ..models.update_arguments import Batch
from ..numerics import Array
from ..timeaxis.times import Times


class Holdout(NamedTuple):
    values: Array
    """The observations, with shape (rows, components)."""
    inputs: Mapping[str, Array]
    times: Times | None

    @classmethod
    def from_arguments(cls, input_names: Sequence[str], data: Any, inputs: Mapping[str, Any] | None, time: Any) -> Self:
        """Build from the arguments of `Engine.update`. `input_names` lists the inputs of all the models."""
        data = list(data) if hasattr(data, "__next__") else data
        shape = as_float_array(data, "The data").shape
        if len(shape) not in (1, 2) or not all(shape):
            raise InputError(f"The data must have the shape (rows,) or (rows, components); got {shape}.")
        component_count = shape[1] if len(shape) == 2 else 1
        rows, times = Batch.from_arguments(component_count, input_names, data, inputs, time)
        return cls(rows[:, -component_count:], dict(zip(input_names, rows.T[len(TIME_COLUMNS) :], strict=False)), times)

    def update_engine(self, engine: Engine, start: int, stop: int) -> None:
        """Update `engine` with the rows `start:stop`. A `RowError` is re-indexed to the complete series."""
        rows = slice(start, stop)
        inputs = {name: self.inputs[name][rows] for name in get_fit(engine).inputs}
        try:
            engine.update(self.values[rows], inputs, time=None if self.times is None else self.times[rows])
        except RowError as error:
            raise error.with_index(start + error.index) from None

    def build_future(self, fit: Fit, rows: slice) -> ForecastRows:
        """Align the inputs and times of `rows`, which follow the training rows, for a forecast by `fit`."""
        inputs = {name: self.inputs[name][rows] for name in fit.inputs}
        is_missing = np.asarray(np.isnan(self.values[rows]).all(axis=1))
        for name, column in inputs.items():
            if (
                name not in fit.time_requirements.state_inputs
                and (needs_imputation := is_missing & np.isnan(column)).any()
            ):
                # This input affects no other row, so impute its latest value. See `flag_missing_inputs`.
                earlier_values = self.inputs[name][: rows.start]
                inputs[name] = np.where(
                    needs_imputation, np.append(1.0, earlier_values[np.isfinite(earlier_values)])[-1], column
                )
        try:
            times = None if self.times is None else self.times[rows]
            return create_forecast_rows(fit, len(is_missing), inputs, times, is_holdout=True)
        except RowError as error:
            raise error.with_index(rows.start + error.index) from None

    def flag_missing_inputs(self, fit: Fit) -> Any:
        """Flag the rows that lack an input of `fit`, whose forecasts are invalid. The shape is (rows,)."""
        return np.isnan([np.zeros(len(self.values)), *(self.inputs[name] for name in fit.inputs)]).any(axis=0)
