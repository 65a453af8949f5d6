"""Access to the private state of `Engine` and `Result` for the package's upper layers. Not part of the public API."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..analysis.table import Table
from ..inference.alignment import ForecastRows
from ..inference.fit import Fit
from ..inference.snapshot import Snapshot
from ..posterior.base import Posterior
from ..predictive.forecast import ForecastDistribution
from ..timeaxis.time_index import TimeIndex
from .engine import Engine
from .result import Result


def get_fit(engine: Engine) -> Fit:
    """Return the engine's fit, of a single model or of an average."""
    return engine._fit


def set_column_names(engine: Engine, names: Sequence[str]) -> None:
    """Name the observed columns, for the titles of plots and summaries."""
    engine._set_column_names(names)


def get_revision_warnings(engine: Engine) -> tuple[str, ...]:
    """Return the last update's warnings about revised values among the rows that it skipped."""
    return engine._revisions


def build_forecast_distribution(engine: Engine, future: ForecastRows, levels: Sequence[float]) -> ForecastDistribution:
    """Return the distribution of `future.rows`, which `Engine.forecast` would summarise at `levels`."""
    return engine._build_forecast_distribution(future, levels)


def compute_interim_result(engine: Engine) -> Result:
    """Compute a result from the online points alone, without bias correction, for a stream's interim reports."""
    return engine._compute_result(interim=True)


def save_with_notes(engine: Engine, path: str | os.PathLike[str], notes: Mapping[str, Any]) -> None:
    """Save a checkpoint with `notes`. Later saves to `path` fail if another process has written to it in between."""
    engine._notes = {**engine._notes, **notes}
    engine._file_version = engine._write_checkpoint(path)


def get_dated_misfits(result: Result) -> list[str]:
    """Return the misfit messages, with each observation number followed by its time label."""
    return result._dated_misfits


def get_observation_labels(result: Result) -> list[str]:
    """Return the title of each observed component, which is the name of its column if that is known."""
    return result._observation_labels


def build_parameter_table(result: Result) -> Table:
    """Return the table behind `Result.to_frame`."""
    return result._build_parameter_table()


def get_snapshot(result: Result) -> Snapshot:
    """Return the result's snapshot. For an average it is that of the most probable member."""
    return result._snapshot


def condense_posterior(posterior: Posterior) -> Posterior:
    """Return a posterior with the same summaries that is small enough to send between processes."""
    return posterior._condense()


def get_time_index(result: Result) -> TimeIndex:
    return result._time_index
