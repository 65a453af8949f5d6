"""The `Engine` class and `load`. The inference algorithm is in `inference/loop.py`."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from .. import checkpoints
from ..analysis import fit_tables
from ..analysis.forecasting import (
    add_time_columns,
    build_cumulative_forecast,
    check_horizon,
    draw_paths,
    validate_levels,
)
from ..analysis.smoothing.query_times import QueryTimes
from ..analysis.table import Table, select_rows
from ..contracts import Filter, GridAdapter, Initializer, Interpolator, ScatterAdapter, UpdateRule
from ..diagnostics import DiagnosticCode
from ..errors import InputError, RowError, emit_warning
from ..execution.selection import choose_executor
from ..inference.alignment import ForecastRows, create_batch, create_forecast_rows, update_fit
from ..inference.averaging.fit_snapshot import FitSnapshot, take_fit_snapshot, take_fit_snapshot_for_forecast
from ..inference.averaging.selection import UnboundModel, create_fit
from ..inference.fit import Fit
from ..inference.options import COMPONENTS, ENGINE_KEYWORDS
from ..inference.overlap import OverlapDetector
from ..inference.request import parse_request
from ..inference.snapshot import SnapshotCache, StateMoments
from ..model_checks.forecast_divergence import detect_forecast_divergence
from ..models import series
from ..models.update_arguments import Batch, extract_date_column, get_data_names
from ..numerics import Array
from ..posterior.base import LEVELS, Posterior
from ..predictive.forecast import ForecastDistribution
from ..registry.models import AnyModel
from ..registry.models import model as find_model
from ..timeaxis.notes import generate_time_notes
from .notebook import extend_with_progress
from .result import Result

_COLUMN_NAMES_KEY = "observed_columns"


class Engine:
    """Online Bayesian inference of the static parameters of a state-space model.

    The engine runs one filter for each point of an adaptive grid or importance sample over the parameters, and
    reweights the points with each observation. An engine is not thread-safe.

    Parameters
    ----------
    model : Model, type, str or list
        A model instance or class, a registered name or a formula. A list of models, or `"auto"`, selects Bayesian
        model averaging.
    priors : mapping, optional
        Priors by parameter name: text such as `"gamma(2, 1)"`, a `Prior`, a frozen SciPy distribution, or a number,
        which fixes the parameter. Other parameters have the model's default priors.
    filter : Filter or str, optional
        The filter that runs at each point. By default it is selected for the model. Every component is an instance,
        or a registered name with options, as in `"threshold(every=10)"`.
    rule : UpdateRule or str, optional
        The rule that reweights the points. The default is `"bayes"`.
    adapter : GridAdapter, ScatterAdapter or str, optional
        The algorithm that moves the points to follow the posterior. The default depends on the model: `"tracking"`
        (a grid) for few parameters, and `"scatter"` (an importance sample) for many.
    interpolator : Interpolator or str, optional
        The source of the log likelihood and the filter state at new points. The default is `"replay"`.
    initializer : Initializer or str, optional
        The source of the first grid. The default is `"prior"`.
    recipe : str, optional
        A named set of defaults, which explicit arguments override. `"paper"` selects the paper's algorithm.
    grid_size : int, optional
        The number of nodes on each axis of the first grid. The default depends on the number of parameters.
    history : int, optional
        The maximum number of observations to store for replay and smoothing. The default is 1,000,000.
    correct : bool, default=True
        Whether results remove the bias of an approximate filter.
    record : int, default=0
        Store a row of `trace` for every `record`-th observation; 0 disables recording.
    seed : int, optional
        The seed of the engine's Monte Carlo methods. The default is 0.
    accuracy : float, optional
        The target Monte Carlo error of a result from an importance sample, in posterior sd. The default is 0.03.
    half_life : float, optional
        The half-life of exponential forgetting. By default all observations have equal weight.
    replay_limit : float, optional
        The maximum number of points times rows to replay per observation, which bounds the latency of `update`.
    threads : int, optional
        The number of threads. The default is the number of available cores.
    dask : optional
        A Dask client or scheduler address, to run the filters on a cluster.

    Raises
    ------
    InputError
        If the model, a prior or an option is invalid.
    """

    _unbound_model: UnboundModel | None = None
    """Set until the first data determine the series of a formula."""

    def __init__(
        self,
        model: AnyModel,
        priors: Mapping[str, Any] | None = None,
        *,
        filter: Filter | str | None = None,
        rule: UpdateRule | str | None = None,
        adapter: GridAdapter | ScatterAdapter | str | None = None,
        interpolator: Interpolator | str | None = None,
        initializer: Initializer | str | None = None,
        recipe: str | None = None,
        grid_size: int | None = None,
        history: int | None = None,
        correct: bool = True,
        record: int = 0,
        seed: int | None = None,
        accuracy: float | None = None,
        half_life: float | None = None,
        replay_limit: float | None = None,
        threads: int | None = None,
        dask: Any = None,
    ) -> None:
        arguments = locals()
        parsed_model = find_model(model)
        keywords = {name: arguments[name] for name in ENGINE_KEYWORDS}
        request = parse_request(priors, keywords, choose_executor(threads, dask))
        # The provisional fit validates the configuration before any data arrive.
        provisional_model = series.bind_series(parsed_model, series.infer_series_from_priors(parsed_model, priors))
        self._initialize(create_fit(provisional_model, request), {}, None)
        if series.has_unbound_series(parsed_model):
            self._unbound_model = UnboundModel(parsed_model, request)

    @classmethod
    def _from_fit(cls, fit: Fit, notes: Mapping[str, Any], file_version: checkpoints.FileVersion | None) -> Self:
        """Create an engine from the contents of a checkpoint."""
        engine = cls.__new__(cls)
        engine._initialize(fit, notes, file_version)
        return engine

    def _initialize(self, fit: Fit, notes: Mapping[str, Any], file_version: checkpoints.FileVersion | None) -> None:
        self._fit = fit
        self._notes = notes
        self._file_version = file_version
        """The version of the checkpoint file that the engine resumed from."""
        self._caches: Mapping[int, SnapshotCache] = defaultdict(SnapshotCache)
        """Intermediate values that successive results share, by member index."""
        self._result: Result | None = None
        self._forecast_result: Result | None = None
        self._warned_codes: set[str] = set()
        self._revisions: tuple[str, ...] = ()

    def __copy__(self) -> Self:
        """Share the fit, which is immutable, but not the caches."""
        engine = self._from_fit(self._fit, self._notes, self._file_version)
        engine._unbound_model = self._unbound_model
        return engine

    def update(
        self, data: Any, inputs: Mapping[str, Any] | None = None, *, time: Any = None, only_new: bool = False
    ) -> Self:
        """Process one or more observations.

        If this raises, the engine is unchanged. In a notebook, an update displays its progress after two seconds.

        Parameters
        ----------
        data : float or array-like of shape (rows,) or (rows, components)
            Numbers, lists, NumPy arrays (masked too), or pandas or polars data. NaN, None and null are missing values,
            and a vector may be partly missing. A formula models as many series as its first data have columns, and
            the columns of a data frame are matched by name.
        inputs : mapping, optional
            The values of each model input by name: a scalar, or one value per row. Pandas inputs are aligned with
            `data` by index.
        time : array-like of shape (rows,), optional
            Increasing numbers or dates, which determine `p.dt`. The default is a pandas date index, or else a data
            frame's only date column. A missing row is inserted for each absent period, unless `p.dt` governs the
            whole model.
        only_new : bool, default=False
            Whether to skip rows at or before the last processed time, which are otherwise rejected. A warning lists
            the skipped rows whose values have been revised.

        Returns
        -------
        Engine
            This engine.

        Raises
        ------
        InputError
            If the data, inputs or times are invalid.
        InferenceError
            If the filter fails at every point.
        """
        data, time = extract_date_column(data, time)
        fit = self._fit
        if self._unbound_model is not None:
            # The data are read twice, so an iterator has to be materialised.
            data = list(data) if hasattr(data, "__next__") else data
            fit = self._unbound_model.bind_columns(fit, data)
        if names := fit.config.equations.observation_names:
            data = series.reorder_columns(data, names)
        batch = create_batch(fit, data, inputs, time)
        if not fit.observation_count:
            self._set_column_names(get_data_names(data))
        if batch.times is None and not only_new:
            self._process_batch(fit, batch)
            return self
        overlap = OverlapDetector(fit, only_new=only_new)
        skipped_count = overlap.count_old_rows(batch)
        try:
            self._process_batch(fit, batch.slice_rows(slice(skipped_count, None)))
        except RowError as error:
            raise error.with_index(skipped_count + error.index) from None
        if overlap.revision_notes != self._revisions:
            self._revisions = overlap.revision_notes
            self._result = self._forecast_result = None
        for revision in overlap.revision_notes:
            emit_warning(revision, stacklevel=2)
        return self

    def _set_column_names(self, names: Sequence[str]) -> None:
        """Store the names of the observed columns in the notes, so that a checkpoint retains them."""
        notes = {key: value for key, value in self._notes.items() if key != _COLUMN_NAMES_KEY}
        self._notes = notes | {_COLUMN_NAMES_KEY: list(names)} if names else notes
        self._result = self._forecast_result = None

    def _process_batch(self, fit: Fit, batch: Batch) -> None:
        """Replace the engine's fit by `fit` extended with `batch`. Nothing changes if `batch` is empty or rejected."""
        if len(batch.rows):
            self._set_fit(update_fit(fit, batch, extend_with_progress))

    def _set_fit(self, new_fit: Fit) -> None:
        if new_fit.config is not self._fit.config:
            # The warm-up has ended, the fit has restarted or its equations have changed, so cached values are invalid.
            self._caches = defaultdict(SnapshotCache)
        self._fit = new_fit
        self._result = self._forecast_result = None
        self._unbound_model = None

    def _compute_result(self, *, correct: bool = True, interim: bool = False, notes: Sequence[str] = ()) -> Result:
        """Compute a result without storing it or emitting diagnostics. If `interim`, use only the online points."""
        fit = self._fit
        # During the warm-up the configuration is provisional, so nothing computed under it may be cached.
        caches = defaultdict(SnapshotCache) if interim or fit.inference_state is None else self._caches
        return self._build_result(take_fit_snapshot(fit, caches, correct=correct, quick=interim), notes)

    def _build_result(self, snapshot: FitSnapshot, notes: Sequence[str]) -> Result:
        fit, column_names = self._fit, self._notes.get(_COLUMN_NAMES_KEY)
        notes = (*generate_time_notes(fit.time_index, fit.time_requirements), *notes)
        column_names = tuple(map(str, column_names)) if isinstance(column_names, list) else ()
        return Result(snapshot, fit.time_index, notes, column_names)

    def _emit_new_diagnostics(self, result: Result) -> None:
        """Emit each diagnostic of `result` that the previous result lacked."""
        previous_codes, self._warned_codes = self._warned_codes, {diagnostic.code for diagnostic in result.diagnostics}
        for diagnostic in result.diagnostics:
            if diagnostic.code not in previous_codes:
                emit_warning(diagnostic, stacklevel=3)

    def _get_snapshot(self) -> FitSnapshot:
        return self.result()._fit_snapshot

    def _get_forecast_result(self, future: ForecastRows) -> Result:
        """Return a result that is precise enough for a forecast, under the equations of `future.fit`."""
        if self._forecast_result is None:
            if (snapshot := take_fit_snapshot_for_forecast(self._fit, self._caches)) is None:
                self._forecast_result = self.result()
            else:
                self._forecast_result = self._build_result(snapshot, self._revisions)
                if self._result is None:
                    self._emit_new_diagnostics(self._forecast_result)
        if future.fit is self._fit:
            return self._forecast_result
        return self._from_fit(future.fit, {}, None)._compute_result(notes=self._revisions)

    def _build_forecast_distribution(self, future: ForecastRows, levels: Sequence[float]) -> ForecastDistribution:
        snapshot = self._get_forecast_result(future)._fit_snapshot
        return fit_tables.build_forecast_distribution(future.fit, snapshot, future.rows, levels)

    def result(self, *, correct: bool = True) -> Result:
        """Return the posterior, state estimates and diagnostics given the observations so far.

        Each new diagnostic is also emitted as an `SbmiWarning`.

        Parameters
        ----------
        correct : bool, default=True
            False skips the bias correction of an approximate filter, which has to run an exact filter.

        Returns
        -------
        Result
            An immutable result, which later updates do not change.
        """
        result = self._result if correct else None
        if result is None:
            result = self._compute_result(correct=correct, notes=self._revisions)
            if correct:
                self._result = result
            self._emit_new_diagnostics(result)
        return result

    def trace(self) -> Table:
        """Return the estimates that were recorded during the updates.

        Returns
        -------
        Table
            One row per recorded observation: its one-step prediction and p-value, then the posterior of the parameters
            and of the state after it.

        Raises
        ------
        InputError
            If the engine was created with `record=0`.
        """
        table, self._fit = fit_tables.build_trace(self._fit, self._get_snapshot)
        return table

    def forecast(
        self,
        steps: int,
        inputs: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
        levels: Sequence[float] = LEVELS,
        cumulative: bool = False,
    ) -> Table:
        """Return the predictive distributions of future observations and states, with the parameters integrated out.

        Parameters
        ----------
        steps : int
            The number of rows to forecast.
        inputs : mapping, optional
            The future values of each model input, as in `update`.
        time : array-like of shape (steps,), optional
            The future times. A time that is several periods ahead is that many steps ahead. By default the steps
            follow the calendar of the observation times. Without a calendar, every time step is 1.
        levels : sequence of float, default=(0.025, 0.5, 0.975)
            The quantile levels, strictly between 0 and 1.
        cumulative : bool, default=False
            Whether each row describes the sum of the future observations up to it. The table then has no states.

        Returns
        -------
        Table
            One row per step, with `t` and the mean, sd and quantiles of each quantity, as in `y_mean` and `y_q0.5`.
            The forecast of an average has no states.

        Raises
        ------
        InputError
            If an argument is invalid, a future input is missing, or the model cannot reach one of the times.
        InferenceError
            If every simulated path overflows or is undefined.
        """
        levels = validate_levels(levels)
        future = create_forecast_rows(self._fit, steps, inputs, time)
        check_horizon(self._fit, len(future.rows), cumulative=cumulative)
        result = self._get_forecast_result(future)
        if cumulative:
            distribution = fit_tables.build_forecast_distribution(future.fit, result._fit_snapshot, future.rows, levels)
            table = build_cumulative_forecast(distribution, future.step_indices, levels, result.diagnostics)
        else:
            table = select_rows(
                fit_tables.build_forecast(future.fit, result._fit_snapshot, future.rows, levels), future.step_indices
            )
        if divergence := detect_forecast_divergence(table, result._create_adviser(), cumulative=cumulative):
            emit_warning(divergence, stacklevel=2)
            # The divergence diagnostic supersedes the one about heavy tails.
            other_warnings = (warning for warning in table.warnings if warning.code != DiagnosticCode.HEAVY_TAILS)
            table = attrs.evolve(table, warnings=(*other_warnings, divergence))
        return add_time_columns(table, future.times)

    def paths(
        self,
        steps: int,
        inputs: Mapping[str, Any] | None = None,
        *,
        count: int = 1000,
        seed: int | np.random.Generator | None = None,
        time: Any = None,
    ) -> Array:
        """Draw independent sample paths from the joint distribution of the future observations.

        Each path has its own parameters and, in an average, its own model. The marginal distribution at each step is
        the one that `forecast` returns for the same `inputs` and `time`.

        Parameters
        ----------
        steps : int
            The length of each path.
        inputs : mapping, optional
            As in `forecast`.
        count : int, default=1000
            The number of paths.
        seed : int or numpy.random.Generator, optional
            The source of randomness. By default the paths differ between calls.
        time : array-like of shape (steps,), optional
            As in `forecast`.

        Returns
        -------
        ndarray of shape (count, steps) or (count, steps, components)
            The paths. A warning reports any that are not finite.

        Raises
        ------
        InputError
            If an argument is invalid, or the paths would exceed 200 million values.
        """
        future = create_forecast_rows(self._fit, steps, inputs, time)
        distribution = self._build_forecast_distribution(future, LEVELS)
        return draw_paths(distribution, future.step_indices, count, seed)

    def smoothed(self, *, integrated: bool = True, time: Any = None, inputs: Mapping[str, Any] | None = None) -> Table:
        """Return the distribution of the state at each time, given all observations.

        Parameters
        ----------
        integrated : bool, default=True
            Whether to integrate out the parameters. False fixes them at `posterior.mode()`, which is faster, but gives
            intervals that are too narrow on a short series.
        time : array-like, optional
            The times at which to estimate the state, from the first observation onwards. It requires a formula with
            `irregular=true`. The column `t` then counts the observations up to each time.
        inputs : mapping, optional
            The model's inputs at `time`.

        Returns
        -------
        Table
            One row per observation, or per element of `time`, with the mean, sd and quantiles of each state. For an
            average, these are the states of the most probable member.

        Raises
        ------
        InputError
            If the full history is not stored, or `time` or `inputs` is invalid.
        InferenceError
            If the smoother fails or does not support the model.
        """
        if time is None:
            if inputs is not None:
                raise InputError("`inputs` holds the inputs at the times to smooth at, so it requires `time`.")
            return fit_tables.build_smoothed_states(self._fit, self._get_snapshot, None, integrated=integrated)
        query_times = QueryTimes.from_arguments(self._fit, time, inputs)
        table = fit_tables.build_smoothed_states(self._fit, self._get_snapshot, query_times, integrated=integrated)
        return add_time_columns(table, query_times.times)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint atomically. `sbmi_framework.load` resumes from it.

        Parameters
        ----------
        path : str or path-like
            The checkpoint file.

        Raises
        ------
        InputError
            If this engine was loaded from `path` and another process has since saved there, whose rows would be lost.
        """
        file_version = self._write_checkpoint(path)
        if self._file_version is not None and self._file_version.path == file_version.path:
            self._file_version = file_version

    def _write_checkpoint(self, path: str | os.PathLike[str]) -> checkpoints.FileVersion:
        return checkpoints.save(self._fit, path, self._notes, self._file_version)

    @property
    def observations(self) -> int:
        """The number of processed observations, including missing ones."""
        return self._fit.observation_count

    @property
    def posterior(self) -> Posterior:
        """Short for `result().posterior`."""
        return self.result().posterior

    @property
    def log_evidence(self) -> float:
        """Short for `result().log_evidence`."""
        return self.result().log_evidence

    @property
    def grid(self) -> Any:
        """Short for `result().grid`."""
        return self.result().grid

    @property
    def state(self) -> StateMoments:
        """Short for `result().state`."""
        return self.result().state


def load(
    path: str | os.PathLike[str],
    model: AnyModel | None = None,
    priors: Mapping[str, Any] | None = None,
    *,
    filter: Filter | str | None = None,
    rule: UpdateRule | str | None = None,
    adapter: GridAdapter | ScatterAdapter | str | None = None,
    interpolator: Interpolator | str | None = None,
    initializer: Initializer | str | None = None,
    accuracy: float | None = None,
    threads: int | None = None,
    dask: Any = None,
) -> Engine:
    """Restore an engine from a checkpoint, ready for further updates.

    A checkpoint contains no code, so a model, prior or component that is not registered, or that holds a function,
    must be passed again. These arguments are validated against the checkpoint and cannot change the fit.

    Parameters
    ----------
    path : str or path-like
        A file written by `Engine.save`.
    model : Model, type, str or list, optional
        The model of the saved engine.
    priors : mapping, optional
        The priors that the checkpoint could not store, by parameter name.
    filter, rule, adapter, interpolator, initializer : optional
        The components of the saved engine, as in `Engine`.
    accuracy : float, optional
        As in `Engine`. It affects only results, so it may differ from the saved value.
    threads, dask : optional
        As in `Engine`.

    Returns
    -------
    Engine
        The restored engine.

    Raises
    ------
    InputError
        If the checkpoint is invalid, or an argument is missing or does not match it.
    """
    arguments = locals()
    overrides = {name: arguments[name] for name in ("model", *COMPONENTS, "accuracy")}
    if not isinstance(priors or {}, Mapping):
        raise InputError(
            "`priors` must be a dict from parameter names to the priors that the checkpoint could not store; "
            f"got {type(priors).__name__}."
        )
    return Engine._from_fit(*checkpoints.load(path, overrides, priors or {}, choose_executor(threads, dask)))
