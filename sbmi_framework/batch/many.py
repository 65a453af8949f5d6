"""`fit_many`, which fits one model to many series."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ..analysis.forecasting import validate_levels
from ..api.result import Result
from ..errors import InputError, SbmiError, SbmiWarning
from ..execution.selection import choose_executor
from ..inference.alignment import validate_steps
from ..io.tables import TableOptions
from ..posterior.base import LEVELS
from ..registry.models import AnyModel
from . import checkpoint_directory
from .fitting import FitSpec
from .frames import read_frame
from .job import Fits, Job
from .saved_tables import SavedTables
from .scheduling import run_job
from .series import split_future, to_column_list, to_updates
from .transactions import Aggregation, Transactions, extend_to_saved_series


def fit_many(
    model: AnyModel | None,
    series: Any,
    priors: Mapping[str, Any] | None = None,
    *,
    by: str | list[str] | None = None,
    column: str | Sequence[str] | None = None,
    inputs: Mapping[str, str] | None = None,
    time: str | list[str] | None = None,
    sum_per: str | None = None,
    mean_per: str | None = None,
    forecast: int | None = None,
    future: Any = None,
    levels: Sequence[float] = LEVELS,
    cumulative: bool = False,
    smoothed: bool = False,
    integrated: bool | None = None,
    save: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    only_new: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    dask: Any = None,
    **options: Any,
) -> Fits:
    """Fit one model to each of many series, in parallel.

    Parameters
    ----------
    model : Model, str or None
        As in `Engine`. With `resume` it may be None, and series without a checkpoint then fail.
    series : mapping or data frame
        A mapping from each key to its data, or to a dict of `Engine.update` arguments. A data frame is read like a
        file: with `by` it is a long table, or a wide one whose column names are dates; without `by`, each numeric
        column is a series.
    priors : mapping, optional
        As in `Engine`.
    by : str or list of str, optional
        The columns that identify a series. Several columns give tuples as keys.
    column : str or sequence of str, optional
        The observed columns. The default is the only unused numeric column.
    inputs : mapping of str to str, optional
        The column of each model input.
    time : str or list of str, optional
        The time column, or several that form a date, such as ``["year", "month"]``. The default is a date index, or
        else the only column of a date type.
    sum_per, mean_per : {"hour", "day", "week", "month", "quarter", "year"}, optional
        The period by which unordered rows are summed or averaged first. An evidently incomplete last period stays
        pending outside the fit, until a resume completes it. With `resume`, the default is the saved value.
    forecast : int, optional
        The number of steps to forecast.
    future : mapping or data frame, optional
        The inputs and times of those steps, in the same layout as `series`.
    levels, cumulative
        As in `Engine.forecast`.
    smoothed : bool, default False
        Whether to compute smoothed states.
    integrated : bool, optional
        As in `Engine.smoothed`, which integrates over the parameters by default. True implies `smoothed`.
    save : path, optional
        The directory in which to save one checkpoint per series.
    resume : path, optional
        A directory of checkpoints. `series` then contains only new data, and an unknown key starts a new fit.
    only_new : bool
        Whether `series` may also contain processed rows, which are skipped as in `Engine.update`.
    overwrite : bool
        Whether `save` may name a directory that holds other series. Their checkpoints are then deleted.
    threads : int, optional
        The number of local cores to use. The default is all.
    dask : distributed.Client or str, optional
        A client or scheduler address, to use instead of local cores.
    **options
        The options of `Engine`, except `record`.

    Returns
    -------
    Fits
        A dict of each series' `Result` or error, in input order. Its attributes `forecasts` and `smoothed` contain
        the tables by key.

    Raises
    ------
    InputError
        If an argument is invalid for all series.
    """
    choose_executor(threads, None)
    if model is None and resume is None:
        raise InputError("Specify a `model`, or a directory of checkpoints as `resume`.")
    if future is not None and forecast is None:
        raise InputError("`future` needs `forecast`, the number of steps.")
    if overwrite and save is None:
        raise InputError("`overwrite` needs `save`, the output directory.")
    saved_checkpoints = [] if resume is None else checkpoint_directory.list_checkpoints(resume)
    saved = SavedTables.from_notes(
        checkpoint.read_notes() for checkpoint in checkpoint_directory.list_newest_first(saved_checkpoints)
    )
    table_options = saved.restore_options(TableOptions(sum_per=sum_per, mean_per=mean_per))
    is_frame = by is not None or hasattr(series, "columns")
    # Without `by`, the columns are separate series and not components of one.
    has_vector_columns = isinstance(column, list | tuple) and by is not None
    recipe = FitSpec.from_arguments(
        model,
        priors,
        options,
        forecast=None if forecast is None else validate_steps(forecast),
        levels=validate_levels(levels),
        smoothed=bool(smoothed or integrated),
        integrated=integrated is None or integrated,
        should_save=save is not None,
        columns=tuple(map(str, column or ())) if has_vector_columns else (),
        only_new=only_new,
        cumulative=cumulative,
        aggregation=Aggregation.from_options(table_options),
    )
    if options.get("record"):
        raise InputError("fit_many keeps no records, so it does not accept `record`. Trace a series with an Engine.")
    if model is not None:
        # Raise an invalid argument once, instead of once per series.
        recipe.create_engine(None, 1)
    column_notes: Mapping[str, Any] = {}
    if is_frame:
        frame_series = read_frame(series, by, to_column_list(column), inputs or {}, time, table_options)
        column_notes = frame_series.notes
        series = Transactions.from_chunks(frame_series.chunks) if recipe.aggregation else to_updates(frame_series)
        if future is not None and by is not None:
            future = split_future(future, by, inputs or {}, time, forecast or 0)
    elif not isinstance(series, Mapping) or any(name is not None for name in (column, inputs, time)):
        raise InputError(
            "`series` must be a dict from keys to data, or a data frame. `column`, `inputs` and `time` name the "
            "columns of a frame; for a dict of columns, specify by=COLUMN."
        )
    elif recipe.aggregation is not None:
        notes: dict[str, None] = {}
        series = recipe.aggregation.aggregate_series(series, saved.context, notes.setdefault)
        if notes:
            warnings.warn(" ".join(notes), SbmiWarning, stacklevel=2)
    if not isinstance(future, Mapping | None):
        raise InputError("Without `by`, `future` must be a dict from keys to dicts of 'inputs' and 'time'.")
    checkpoints = (
        checkpoint_directory.match_checkpoints(saved_checkpoints, series, are_column_names=is_frame and by is None)
        if saved_checkpoints
        else {}
    )
    if recipe.aggregation:
        series = extend_to_saved_series(series, checkpoints, saved.coverage)
    job = Job(recipe, series, future or {}, checkpoints, save, resume, overwrite=overwrite)
    job.make_notes = lambda key: column_notes
    fits = fit_job(job, threads, dask)
    _warn_about_series(fits, job)
    return fits


def fit_job(job: Job, threads: int | None, dask: Any) -> Fits:
    run_job(job, threads, dask)
    job.delete_obsolete_checkpoints()
    return job.collect_results()


def _warn_about_series(fits: Fits, job: Job) -> None:
    """Issue one warning per kind of problem, instead of one per series."""
    results = {key: result for key, result in fits.items() if isinstance(result, Result)}
    keys_by_problem = {
        "failed; their entries are the errors": [key for key in fits if key not in results],
        "have `diagnostics` to read": [key for key, result in results.items() if result.diagnostics],
        "repeat their checkpoint's last update, which was skipped": [key for key in results if key in job.skipped_keys],
        "have `notes` on earlier rows that were or may have been revised": [
            key for key in results if key in job.revised_keys
        ],
    }
    for name in ("forecasts", "smoothed", "saved"):
        outputs = getattr(fits, name)
        keys_by_problem[f"have an error in `{name}`"] = [
            key for key in results if isinstance(outputs.get(key), SbmiError)
        ]
    for problem, keys in keys_by_problem.items():
        if keys:
            examples = ", ".join(f"{key!r:.40}" for key in keys[:5]) + (", ..." if len(keys) > 5 else "")
            warnings.warn(f"{len(keys)} of {len(fits)} series {problem}: {examples}", SbmiWarning, stacklevel=3)
    if notes := dict.fromkeys([*series_notes for series_notes in job.notes.values()]):
        warnings.warn(" ".join(notes), SbmiWarning, stacklevel=3)
