"""The entry point `backtest`, for one or several models on one or many series."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...analysis.forecasting import validate_integer, validate_levels
from ...api.internal import get_fit
from ...api.notebook import display_progress
from ...batch.fitting import FitSpec, capture_error
from ...batch.scheduling import run_job
from ...batch.series import split_frame
from ...errors import InputError, SbmiError, emit_warning, make_unknown_name_error
from ...execution.selection import choose_executor
from ...inference.alignment import validate_steps
from ...inference.averaging.members import select_priors
from ...models.average import ExplicitAverage
from ...models.model import get_fit_parameters
from ...models.series import bind_columns, infer_series_names, reorder_columns
from ...models.update_arguments import extract_date_column
from ...models.vectors import expand_parameters
from ...registry.discovery import get_registry
from ...registry.models import AnyModel, list_member_models
from ...registry.models import model as find_model
from ...registry.specs import strip_options
from ..holdout import Holdout
from .results import NAIVE, WEEKLY_NAIVE, Backtest, Design, SeriesBacktest
from .scores import SCORED_LEVELS
from .single_series import ProgressCallback, Schedule, backtest_series


def backtest(
    model: AnyModel | Mapping[str, AnyModel],
    data: Any,
    inputs: Mapping[str, Any] | None = None,
    *,
    steps: int,
    start: int | None = None,
    every: int = 1,
    time: Any = None,
    priors: Mapping[str, Any] | None = None,
    period: int | None = None,
    levels: Sequence[float] = (),
    full: bool = False,
    by: str | list[str] | None = None,
    column: str | Sequence[str] | None = None,
    threads: int | None = None,
    dask: Any = None,
    **options: Any,
) -> Backtest:
    """Forecast from many origins in one pass through the data, and score the forecasts. None uses a later value.

    Parameters
    ----------
    model : str, Model, list or mapping
        As in `Engine`, so a list is an average. A dict from names to models compares them.
    data, inputs, time
        As in `Engine.update`.
    steps : int
        The forecast horizon, in rows.
    start : int, optional
        The number of rows before the first origin; half of them by default. A negative value counts from the end.
    every : int, default 1
        The number of rows between origins.
    priors : mapping, optional
        As in `Engine`.
    period : int, optional
        The season length of the naive forecast and of the error scale; by default the calendar's shortest.
    levels : sequence of float, optional
        Additional quantile levels for `Backtest.forecasts`.
    full : bool, default False
        Compute a full result at each origin, as `Engine.forecast` does, instead of using the online points. This is
        far more expensive.
    by, column : str or list of str, optional
        With `by`, `data` is a long frame of many series, whose columns are named as in `fit_many`.
    threads, dask : optional
        The number of cores, or the Dask cluster, over which the work is distributed.
    **options
        Passed to `Engine`.

    Returns
    -------
    Backtest
        The forecasts and their scores.

    Raises
    ------
    InputError
        If an argument is invalid or no forecast can be scored. With `by`, the error of a single series is recorded in
        `Backtest.failures` instead, unless every series fails.
    """
    data = list(data) if hasattr(data, "__next__") else data
    if by is None:
        data, time = extract_date_column(data, time)
        columns = infer_series_names(data, 1)
    elif isinstance(column, list | tuple):
        columns = tuple(map(str, column))
    else:
        columns = ()
    plan = BacktestPlan.from_arguments(
        model, priors, options, columns, steps=steps, start=start, every=every, period=period, levels=levels, full=full
    )
    if by is None and column is not None:
        raise InputError("`column` requires `by`, for a long data frame. For one series, pass that column itself.")
    with display_progress() as show_message:

        def report_progress(fraction: float) -> None:
            show_message(f"Backtesting: {fraction:.0%} done")

        if by is None:
            data = reorder_columns(data, plan.schedule.design.observation_names)
            result = backtest_one(plan, {"data": data, "inputs": inputs, "time": time}, threads, dask, report_progress)
        else:
            series = split_frame(data, by, column, inputs or {name: name for name in plan.inputs}, time)
            result = backtest_many(
                plan, series, tuple(by) if isinstance(by, list) else (by,), threads, dask, report_progress
            )
    for warning in result.warnings:
        emit_warning(warning, stacklevel=2)
    if result.failures:
        emit_warning(
            f"{len(result.failures):,} series could not be tested and are excluded. See `failures`.", stacklevel=2
        )
    return result


class BacktestPlan(NamedTuple):
    """The models and options that apply to every series. It implements the work protocol of `batch.scheduling`."""

    recipes: Mapping[str, FitSpec]
    schedule: Schedule
    inputs: tuple[str, ...]
    """The input names of all the models."""

    @classmethod
    def from_arguments(
        cls,
        model: Any,
        priors: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        columns: Sequence[str],
        *,
        steps: int,
        start: int | None,
        every: int,
        period: int | None,
        levels: Sequence[float],
        full: bool,
    ) -> Self:
        if start is not None and (isinstance(start, bool) or not isinstance(start, int | np.integer)):
            raise InputError(f"`start` must be an integer number of rows; got {start!r:.60}.")
        recipes = _build_recipes(model, priors, options, columns)
        # Build the engines now, so that an invalid argument raises once instead of failing every series.
        fits = [get_fit(recipe.create_engine(None, 1)) for recipe in recipes.values()]
        observation_names = fits[0].config.equations.observation_names
        levels = sorted({*SCORED_LEVELS, *validate_levels(levels)})
        design = Design(
            list(recipes), validate_steps(steps), validate_integer("every", every, 1), levels, observation_names
        )
        schedule = Schedule(design, start, None if period is None else validate_integer("period", period, 1), full)
        return cls(recipes, schedule, tuple(dict.fromkeys(*fit.inputs for fit in fits)))

    @property
    def shared_objects(self) -> list[object]:
        return [*recipe.shared_objects for recipe in self.recipes.values()]

    def check(self) -> None:
        for recipe in self.recipes.values():
            recipe.check()

    def run(self, task: Holdout, threads: int | None) -> SeriesBacktest | SbmiError:
        return capture_error(lambda: self.backtest_holdout(task, threads, None, lambda fraction: None))

    def backtest_holdout(
        self, series: Holdout, threads: int | None, dask: Any, report_progress: ProgressCallback
    ) -> SeriesBacktest:
        engines = {name: recipe.create_engine(None, threads, dask) for name, recipe in self.recipes.items()}
        return backtest_series(engines, series, self.schedule, report_progress)


def backtest_one(
    plan: BacktestPlan, series: Mapping[str, Any], threads: int | None, dask: Any, report_progress: ProgressCallback
) -> Backtest:
    """Backtest one series. `series` holds the arguments of `Engine.update`."""
    series_backtest = plan.backtest_holdout(
        Holdout.from_arguments(plan.inputs, **series), threads, dask, report_progress
    )
    return Backtest(plan.schedule.design, {None: series_backtest})


def backtest_many(
    plan: BacktestPlan,
    series: Mapping[Any, Mapping[str, Any] | SbmiError],
    by: tuple[str, ...],
    threads: int | None,
    dask: Any,
    report_progress: ProgressCallback,
    locate_error: Callable[[Any, SbmiError], SbmiError] = lambda key, error: error,
) -> Backtest:
    """Backtest every series. `locate_error(key, error)` may rewrite a failure, as with the row number in a file."""
    choose_executor(threads, None)
    job = _Job(plan, series, report_progress)
    run_job(job, threads, dask)
    failures = {
        key: locate_error(key, outcome) for key in series if isinstance(outcome := job.outcomes[key], SbmiError)
    }
    if len(failures) == len(series):
        key, error = next(iter(failures.items()), (None, InputError("There are no rows.")))
        raise (InputError if isinstance(error, InputError) else SbmiError)(
            f"No series could be tested. {key!r}: {error}"
        )
    successes = {key: outcome for key in series if isinstance(outcome := job.outcomes[key], SeriesBacktest)}
    return Backtest(plan.schedule.design, successes, by, failures)


class _Job:
    """Tracks the outcome of each series. It implements the job protocol of `batch.scheduling`."""

    def __init__(
        self, plan: BacktestPlan, series: Mapping[Any, Mapping[str, Any] | SbmiError], report_progress: ProgressCallback
    ) -> None:
        self.spec = plan
        self._series = series
        self._report_progress = report_progress
        self.outcomes: dict[Hashable, SeriesBacktest | SbmiError] = {}

    @property
    def remaining_count(self) -> int:
        return len(self._series) - len(self.outcomes)

    def iter_pending_tasks(self) -> Iterator[tuple[Hashable, Holdout]]:
        for key, arguments in self._series.items():
            if key not in self.outcomes:
                if isinstance(task := self._build_task(arguments), SbmiError):
                    self.record_failure(key, task)
                else:
                    yield key, task

    def _build_task(self, arguments: Mapping[str, Any] | SbmiError) -> Holdout | SbmiError:
        return (
            arguments
            if isinstance(arguments, SbmiError)
            else capture_error(lambda: Holdout.from_arguments(self.spec.inputs, **arguments))
        )

    def get_task_size(self, task: Holdout) -> int:
        return task.values.nbytes

    def record_outcome(self, key: Hashable, outcome: SeriesBacktest | SbmiError) -> None:
        self.outcomes[key] = outcome
        self._report_progress(len(self.outcomes) / len(self._series))

    def record_failure(self, key: Hashable, error: SbmiError) -> None:
        self.record_outcome(key, error)


def _format_model_name(model: Any) -> str:
    if isinstance(model, ExplicitAverage):
        return f"average({', '.join(map(_format_model_name, list_member_models(model)))})"
    return strip_options(get_registry().describe("model", model))


def _build_recipes(
    model: Any, priors: Mapping[str, Any] | None, options: Mapping[str, Any], columns: Sequence[str]
) -> dict[str, FitSpec]:
    """Return a recipe per model name. Each of several models receives only the priors of its own parameters."""
    if not isinstance(model, Mapping):
        recipe = FitSpec.from_arguments(bind_columns(find_model(model), columns), priors, options)
        return {model if isinstance(model, str) else _format_model_name(recipe.model): recipe}
    if not model or NAIVE in model or WEEKLY_NAIVE in model:
        raise InputError(
            f"`model` needs at least one entry, and none named {NAIVE!r} or {WEEKLY_NAIVE!r}: "
            "those are the seasonal naive forecasts."
        )
    recipes = {}
    all_parameter_names: list[str] = []
    for name, spec in model.items():
        bound_model = bind_columns(find_model(spec), columns)
        recipe = FitSpec.from_arguments(bound_model, priors, options)
        parameter_names = [*expand_parameters(get_fit_parameters(member)) for member in list_member_models(bound_model)]
        all_parameter_names += parameter_names
        recipes[str(name)] = FitSpec.from_arguments(bound_model, select_priors(parameter_names, recipe.priors), options)
    for name in (priors or {}).keys() - select_priors(all_parameter_names, priors or {}).keys():
        raise make_unknown_name_error("parameter", name, set(all_parameter_names))
    return recipes
