"""Recovery of a fit's input rows from its stored history, for a restart on another calendar."""

import numpy as np

from ..models.equations import TIME_COLUMNS
from ..numerics import Array
from .fit import Fit
from .model_fit import ModelFit


def recover_input_rows(fit: Fit) -> Array | None:
    """Return every input row, without the inserted ones, or None unless all of them are stored with their times."""
    time_index, observation_count = fit.time_index, fit.observation_count
    if not 0 < time_index.timeline.length == time_index.count_input_rows(observation_count):
        return None
    member_rows = [_get_stored_rows(model_fit) for model_fit in fit.fits]
    stored_inputs = {*model_fit.row_inputs for model_fit in fit.fits}
    if any(len(rows) != observation_count for rows in member_rows) or stored_inputs != set(fit.row_inputs):
        return None
    t, times = time_index.timeline.get_last_rows()
    if not np.isfinite(times.values).all():
        return None
    width = len(TIME_COLUMNS) + len(fit.row_inputs) + fit.config.equations.observation_size
    rows = np.empty((observation_count, width))
    for model_fit, stored_rows in zip(fit.fits, member_rows, strict=True):
        rows[:, fit.select_columns(model_fit, np.arange(width, dtype=float)[None])[0].astype(int)] = stored_rows
    if fit.selection is not None:
        rows = fit.selection.restore_values(rows)
    input_rows = rows[t - 1]
    # The values of the rows that `TimeIndex.dropped_row_count` counts were never stored.
    fit.config.equations.observed(input_rows)[np.diff(t, prepend=0) == 0] = np.nan
    return input_rows


def _get_stored_rows(model_fit: ModelFit) -> Array:
    state = model_fit.inference_state
    return model_fit.buffered_rows if state is None or state.history is None else state.history.rows
