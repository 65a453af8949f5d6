"""An sktime forecaster that wraps `Engine`. It requires the extra `sktime`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .analysis.table import Table, list_quantile_columns
from .api.engine import Engine, load
from .api.internal import get_snapshot
from .batch.checkpoint_bytes import create_temporary_file, save_to_bytes
from .errors import InputError, emit_warning
from .inference.options import COMPONENTS
from .models.dated_inputs import list_required_inputs
from .registry.models import list_member_models
from .registry.models import model as find_model

try:
    import pandas as pd
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError('SbmiForecaster needs sktime. In a clone of SBMI, run: pip install ".[sktime]"') from error

__all__ = ["SbmiForecaster"]

_POINT_COLUMNS = {"median": "y_q0.5", "mean": "y_mean"}


class SbmiForecaster(BaseForecaster):  # type: ignore[misc]
    """A Bayesian state-space forecaster with online learning: `update` processes new rows without refitting.

    A forecast uses every stored row up to sktime's cutoff. Only an update that revises earlier rows or moves the cutoff
    back causes a refit. After `update(update_params=False)` the new rows update the state alone, with the parameters
    fixed at their posterior medians in the most probable model.

    Parameters
    ----------
    model : str, Model or list, default="auto"
        As in `Engine`. Its inputs are read from the columns of X by name. A formula or `auto` that has no inputs is
        extended with a regression on all columns of X.
    priors : dict, optional
        As in `Engine`.
    options : dict, optional
        Other keywords of `Engine`, such as `{"half_life": 500}`.
    point : "median" or "mean", default="median"
        The point forecast of `predict`. With heavy tails the mean may be far from the bulk of the distribution.

    Attributes
    ----------
    engine_ : Engine
        The engine as of the last parameter update, with the posterior, the states and the diagnostics.

    Examples
    --------
    >>> import pandas as pd
    >>> from sbmi_framework.sktime import SbmiForecaster
    >>> y = pd.Series([9.0, 12.0, 10.0, 11.0, 8.0, 10.0] * 6)
    >>> forecaster = SbmiForecaster("level").fit(y[:30]).update(y[30:])
    >>> forecaster.predict(fh=[1, 2]).round().tolist()
    [10.0, 10.0]
    """

    _tags = {
        "authors": "SBMI maintainers",
        "maintainers": "SBMI maintainers",
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:missing_values": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
        "requires-fh-in-fit": False,
    }

    engine_: Engine
    _rows: Any
    """Every row received, including those after the cutoff."""
    _engine_rows: Any
    """The rows that `engine_` has processed."""
    _fixed_engine: tuple[Engine, Any] | None
    """An engine with the parameters of `engine_` fixed, and the rows that it has processed. Created on demand."""

    def __init__(
        self,
        model: Any = "auto",
        priors: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        point: str = "median",
    ) -> None:
        self.model = model
        self.priors = priors
        self.options = options
        self.point = point
        super().__init__()

    def _fit(self, y: Any, X: Any, fh: Any) -> SbmiForecaster:
        if self.point not in _POINT_COLUMNS:
            raise InputError(f"`point` must be 'median' or 'mean'; got {self.point!r:.60}.")
        self._model = _add_regression(self.model, [] if X is None else list(map(str, X.columns)))
        self._input_names = _list_input_names(self._model)
        self._series_name = y.name
        self._rows = self._build_training_frame(y, X)
        self._engine_rows = None
        self._update_parameters(self._rows)
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> SbmiForecaster:
        update_rows = self._build_training_frame(y, X)
        # sktime's windows often repeat earlier rows. The latest version of a row replaces the stored one.
        rows = pd.concat([self._rows[~self._rows.index.isin(update_rows.index)], update_rows]).sort_index()
        if update_params:
            self._update_parameters(rows.loc[: update_rows.index[-1]])
        self._rows = rows
        return self

    def _predict(self, fh: Any, X: Any) -> Any:
        table, row_indices, index = self._compute_forecast(fh, X, [0.5])
        return pd.Series(table[_POINT_COLUMNS[self.point]][row_indices], index, name=self._series_name)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Sequence[float]) -> Any:
        levels = list(map(float, alpha))
        table, row_indices, index = self._compute_forecast(fh, X, levels)
        values = np.column_stack([table[name][row_indices] for name in list_quantile_columns("y", levels)])
        return pd.DataFrame(values, index, self._get_columns(method="predict_quantiles", alpha=alpha))

    def _predict_var(self, fh: Any = None, X: Any = None, cov: bool = False) -> Any:
        if cov:
            raise NotImplementedError("For covariances between steps, draw joint paths: forecaster.engine_.paths.")
        table, row_indices, index = self._compute_forecast(fh, X, [])
        return pd.DataFrame(table["y_sd"][row_indices] ** 2, index, self._get_columns(method="predict_var"))

    def _get_fitted_params(self) -> dict[str, Any]:
        """Return the engine and the posterior medians. For an average, they are the most probable member's."""
        return _compute_medians(self.engine_) | {"engine": self.engine_}

    def _build_training_frame(self, y: Any, X: Any) -> Any:
        """Return a data frame of the inputs, and of `y` in the column "", which is not a valid input name."""
        return self._select_inputs(X, y.index).assign(**{"": y.to_numpy(float, na_value=np.nan)})

    def _select_inputs(self, X: Any, index: Any) -> Any:
        frame = pd.DataFrame(index=index) if X is None else X.rename(columns=str)
        if missing_names := [name for name in self._input_names if name not in frame]:
            raise InputError(f"The model requires the input {missing_names[0]!r} as a column of X.")
        return frame[self._input_names].reindex(index).astype(float)

    def _update_parameters(self, rows: Any) -> None:
        """Make `engine_` the fit of `rows`, incrementally if they extend the rows that it has processed."""
        if _starts_with(rows, self._engine_rows):
            _update_engine(self.engine_, rows, len(self._engine_rows))
        else:
            self.engine_ = _update_engine(Engine(self._model, self.priors, **self.options or {}), rows)
        self._engine_rows = rows
        self._fixed_engine = None

    def _get_forecast_engine(self) -> Engine:
        """Return an engine that has processed the rows up to the cutoff, without updating the parameters."""
        rows = self._rows.loc[: self.cutoff[0]]
        if rows.equals(self._engine_rows):
            return self.engine_
        if self._fixed_engine is not None and _starts_with(rows, self._fixed_engine[1]):
            engine, processed_rows = self._fixed_engine
            _update_engine(engine, rows, len(processed_rows))
        else:
            config = get_snapshot(self.engine_.result()).config
            parameters = {**config.fixed_parameters, **_compute_medians(self.engine_)}
            engine = _update_engine(Engine(config.model, parameters, filter=config.options.filter), rows)
        self._fixed_engine = engine, rows
        return engine

    def _compute_forecast(self, fh: Any, X: Any, levels: Sequence[float]) -> tuple[Table, Any, Any]:
        """Return the forecast of all steps up to the end of `fh`, the row indices of `fh`, and their pandas index."""
        row_indices = fh.to_relative(self.cutoff).to_numpy() - 1
        full_horizon = ForecastingHorizon(
            np.arange(row_indices.max() + 1) + 1, is_relative=True, freq=fh.freq or self.cutoff
        )
        index = full_horizon.to_absolute_index(self.cutoff)
        inputs = self._select_inputs(X, index)
        # As in `Engine.forecast`, a step outside `fh` may use the inputs of the next step in `fh`.
        inputs = inputs.bfill().where(inputs.notna() | ~np.isin(np.arange(len(index)), row_indices)[:, None])
        time = None if index.dtype.kind == "i" else index
        engine = self._get_forecast_engine()
        table = engine.forecast(len(index), _to_input_arrays(inputs), time=time, levels=levels)
        for message in table.warnings:
            if message not in engine.result().diagnostics:
                emit_warning(message, stacklevel=4)
        return table, row_indices, fh.to_absolute_index(self.cutoff)

    def __getstate__(self) -> dict[str, Any]:
        """Serialise the engine as a checkpoint, because its compiled code cannot be pickled."""
        state = dict(vars(self))
        if "engine_" in state:
            state["engine_"] = save_to_bytes(self.engine_)
            state["_fixed_engine"] = None
        return state

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.__dict__.update(state)
        if "engine_" in state:
            load_options = {
                key: value for key, value in (self.options or {}).items() if key in (*COMPONENTS, "threads")
            }
            with create_temporary_file(state["engine_"]) as path:
                self.engine_ = load(path, self._model, self.priors, **load_options)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return small configurations, because sktime's checks fit each of them a thousand times."""
        options = {"adapter": "fixed", "grid_size": 6, "threads": 1}
        return [
            {"model": "level", "options": options},
            {"model": "trend", "priors": {"obs_var": 1.0, "slope_var": 0.01}, "options": options, "point": "mean"},
        ]


def _list_input_names(model: Any) -> list[str]:
    return list(list_required_inputs(list_member_models(find_model(model))))


def _add_regression(model: Any, columns: list[str]) -> Any:
    """Add a regression on `columns` to a model that has no inputs. Warn if the model does not allow that."""
    if not columns or _list_input_names(model):
        return model
    if isinstance(model, str):
        formula = f"{model} + regression({', '.join(map(repr, columns))})"
        try:
            find_model(formula)
        except InputError:
            pass
        else:
            return formula
    emit_warning(
        "The model has no inputs, so X is ignored. List the columns of X in a regression(...) block.", stacklevel=4
    )
    return model


def _to_input_arrays(frame: Any) -> dict[str, Any]:
    return {name: frame[name].to_numpy() for name in frame if name}


def _compute_medians(engine: Engine) -> dict[str, Any]:
    posterior = engine.posterior
    return {name: float(posterior.quantile(name, [0.5])[0]) for name in posterior.names}


def _starts_with(rows: Any, prefix: Any) -> bool:
    return prefix is not None and bool(rows.iloc[: len(prefix)].equals(prefix))


def _update_engine(engine: Engine, rows: Any, processed_count: int = 0) -> Engine:
    """Process the `rows` after the first `processed_count`, and return `engine`."""
    new_rows = rows.iloc[processed_count:]
    if not len(new_rows):
        return engine
    if rows.index.dtype.kind != "i":
        return engine.update(new_rows[""].to_numpy(), _to_input_arrays(new_rows), time=new_rows.index)
    # In sktime an integer index counts periods, so each skipped integer becomes a missing row.
    first_index = rows.index[processed_count - 1] + 1 if processed_count else rows.index[0]
    new_rows = new_rows.reindex(range(first_index, rows.index[-1] + 1))
    return engine.update(new_rows[""].to_numpy(), _to_input_arrays(new_rows))
