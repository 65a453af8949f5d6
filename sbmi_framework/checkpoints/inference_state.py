"""Serialisation of a model's inference state: the parameter points, their filter states and the stored observations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.recording import list_record_columns
from ..errors import InputError
from ..inference.config import ResolvedConfig
from ..inference.history import History
from ..inference.model_fit import ModelFit
from ..inference.placement import get_placement
from ..inference.state import DeferredReplay, DiscardReason, HistoryDiscard, InferenceState
from ..models.equations import TIME_COLUMNS, Equations
from ..models.rows import make_rows
from ..numerics import Array
from ..posterior.points import Points
from .codec import parse_record, to_json
from .residuals import count_unchecked_rows, restore_residual_statistics, store_residual_arrays
from .schema import HistoryDiscardRecord, InferenceStateRecord, ModelStateRecord
from .validation import ArrayReader, DamagedCheckpointError, get_array, require

# The prior is verified only this far below the mode, because libraries differ on where a density underflows.
_PRIOR_CHECK_NATS = 30


def store_model_state(fit: ModelFit) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries and the named arrays of everything in `fit` that depends on the observations."""
    inference_state = fit.inference_state
    record = ModelStateRecord(
        observations=fit.observation_count,
        progress=None if inference_state is None else _store_scalars(inference_state),
        record_columns=None if fit.records is None else list(list_record_columns(fit.config.equations)),
    )
    arrays = {"waiting": fit.buffered_rows}
    if fit.records is not None:
        arrays["records"] = fit.records.rows
    if inference_state is not None:
        arrays |= _store_arrays(fit.config, inference_state)
    return to_json(record), arrays


def _store_scalars(inference_state: InferenceState) -> InferenceStateRecord:
    """The conversions to built-in types are needed because `json` rejects NumPy scalars."""
    discard_record = None
    if (discard := inference_state.history_discard) is not None:
        discard_record = HistoryDiscardRecord(reason=discard.reason.value, observations=int(discard.observation_count))
    return InferenceStateRecord(
        offset=float(inference_state.offset),
        next_check=None if inference_state.next_check is None else int(inference_state.next_check),
        release=discard_record,
        over_budget=bool(inference_state.is_over_budget),
        predicted=inference_state.log_predictive_sum,
        repaired=None if inference_state.deferred_replay is None else inference_state.deferred_replay.observation_count,
        forward_work=int(inference_state.forward_work),
        replay_work=int(inference_state.replay_work),
        failed_points=int(inference_state.failed_point_count),
        unchecked=count_unchecked_rows(inference_state),
    )


def _store_arrays(config: ResolvedConfig, inference_state: InferenceState) -> dict[str, Array]:
    arrays = {
        **inference_state.grid._to_arrays(),
        **store_residual_arrays(inference_state),
        "log_prior": inference_state.log_prior,
        "log_likelihood": inference_state.log_likelihood,
        "uncertainty": inference_state.uncertainty,
        "state": inference_state.bank.state,
        "peak_moments": _compute_mode_moments(config, inference_state),
    }
    if inference_state.history is not None:
        arrays["history"] = inference_state.history.rows
    if inference_state.replay_start_state is not None:
        arrays["history_origin"] = inference_state.replay_start_state
    if (replay := inference_state.deferred_replay) is not None:
        arrays["repair.points"] = replay.points
        arrays["repair.state"] = replay.bank.state
        arrays["repair.log_likelihood"] = replay.log_likelihood
    return arrays


def restore_model_state(config: ResolvedConfig, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> ModelFit:
    """Invert `store_model_state`, validating every array against `config`."""
    record = parse_record(header, ModelStateRecord)
    warm_up_row_count = record.observations if record.progress is None else 0
    warm_up_rows = _restore_rows(config.equations, arrays, "waiting", warm_up_row_count, warm_up_row_count)
    inference_state = None
    if record.progress is not None:
        inference_state = _restore_inference_state(config, record.observations, record.progress, arrays)
    trace = _restore_trace(config, record, arrays) if "records" in arrays else None
    return ModelFit(config, warm_up_rows, inference_state, records=trace)


def _restore_trace(config: ResolvedConfig, record: ModelStateRecord, arrays: Mapping[str, Array]) -> History:
    """Columns are matched by name, so that a later release can add some. Those that are not stored are NaN."""
    stored_names = record.record_columns or []
    require(stored_names, "'record_columns' is missing")
    names = list_record_columns(config.equations)
    rows = get_array(arrays, "records", None, len(stored_names))
    require(stored_names[0] == "t" and len(rows) <= record.observations, "its records do not match its observations")
    require(2 * len(stored_names) >= len(names), "its records lack most of their columns")
    missing_column = np.full(len(rows), math.nan)
    columns = [rows[:, stored_names.index(name)] if name in stored_names else missing_column for name in names]
    return History.from_rows(np.column_stack(columns))


def _restore_rows(equations: Equations, arrays: Mapping[str, Array], name: str, row_count: int, last_t: int) -> Array:
    """Return the consecutive rows that end at `last_t`. They must pass the same checks as new observations."""
    rows = get_array(arrays, name, row_count, equations.row_width)
    t, dt = rows[:, 0], rows[:, 1]
    is_consecutive = np.array_equal(t, np.arange(last_t - row_count + 1, last_t + 1))
    require(is_consecutive and (np.isfinite(dt) & (dt >= 0)).all(), f"the times in {name!r} are out of order")
    inputs = dict(zip(equations.inputs, rows.T[len(TIME_COLUMNS) :], strict=False))
    try:
        make_rows(equations, equations.observed(rows), inputs, 1)
    except InputError:
        raise DamagedCheckpointError(f"{name!r} has observations that are invalid for the model") from None
    return rows


def _restore_points(config: ResolvedConfig, arrays: Mapping[str, Array]) -> Points:
    try:
        points = get_placement(config).restore_points(config, ArrayReader(arrays))
    except InputError as error:
        raise DamagedCheckpointError(str(error)) from None
    # Short axes can describe a huge grid. Requiring one stored value per point bounds it by the file's size.
    if len(get_array(arrays, "log_likelihood", points.size)) > config.max_points:
        raise InputError(f"its grid has {points.size:,} points, and this machine's limit is {config.max_points:,}.")
    return points


def _restore_inference_state(
    config: ResolvedConfig, observation_count: int, record: InferenceStateRecord, arrays: Mapping[str, Array]
) -> InferenceState:
    points = _restore_points(config, arrays)
    parameters, expected_log_prior = config.space.on_grid(points)
    state_row_count = len(config.runner.initial_state(parameters[:, :1].copy()))
    state = get_array(arrays, "state", state_row_count, points.size)
    log_prior = get_array(arrays, "log_prior", points.size)
    log_likelihood = get_array(arrays, "log_likelihood", points.size)
    interpolation_error = get_array(arrays, "uncertainty", points.size)
    require(not (log_likelihood == math.inf).any() and (log_prior < math.inf).all(), "a density is infinite")
    require(not (interpolation_error < 0).any(), "an error estimate is negative")
    # A check that is scheduled in the past would never run.
    require(record.next_check is None or record.next_check > observation_count, "'next_check' is out of range")
    history = _restore_history(config, observation_count, arrays)
    inference_state = InferenceState(
        observation_count=observation_count,
        grid=points,
        bank=config.executor.create_bank(config.runner, parameters, state),
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        offset=record.offset,
        uncertainty=interpolation_error,
        next_check=record.next_check,
        history=history,
        history_discard=None if record.release is None else _restore_history_discard(record.release),
        forward_work=record.forward_work,
        replay_work=record.replay_work,
        failed_point_count=record.failed_points,
        is_over_budget=record.over_budget,
        replay_start_state=get_array(arrays, "history_origin", state_row_count, 1)
        if "history_origin" in arrays
        else None,
        log_predictive_sum=record.predicted,
        deferred_replay=_restore_deferred_replay(config, record.repaired, state_row_count, arrays),
        residual_statistics=restore_residual_statistics(arrays, config.equations.observation_size, observation_count),
        pending_residual_rows=(
            _restore_unchecked_rows(config.equations, observation_count, record.unchecked, history, arrays),
        ),
        residual_start_state=get_array(arrays, "checks.state", state_row_count, 1)
        if "checks.state" in arrays
        else None,
    )
    _check_consistency(config, inference_state, expected_log_prior, arrays)
    return inference_state


def _check_consistency(
    config: ResolvedConfig, inference_state: InferenceState, expected_log_prior: Array, arrays: Mapping[str, Array]
) -> None:
    """Check that the restored priors and filter reproduce the stored log prior and state moments."""
    log_posterior = inference_state.log_posterior
    require(np.isfinite(log_posterior.max()), "no point of its grid has weight")
    is_near_mode = log_posterior >= log_posterior.max() - _PRIOR_CHECK_NATS
    require(
        np.allclose(inference_state.log_prior[is_near_mode], expected_log_prior[is_near_mode], rtol=1e-6, atol=1e-6),
        "its priors do not match its grid",
    )
    moments = _compute_mode_moments(config, inference_state)
    if not np.allclose(moments, get_array(arrays, "peak_moments", len(moments)), rtol=1e-7, atol=0, equal_nan=True):
        raise InputError("its filter interprets the stored state differently. Use the version that saved the file.")


def _restore_history(config: ResolvedConfig, observation_count: int, arrays: Mapping[str, Array]) -> History | None:
    if "history" not in arrays:
        return None
    # The history is complete unless a fading rule has dropped its first rows.
    row_count = len(get_array(arrays, "history", None, None)) if "history_origin" in arrays else observation_count
    max_row_count = min(config.options.history, config.discount.max_history_length - 1, observation_count)
    require(row_count <= max_row_count, "its history is longer than its limit")
    return History.from_rows(_restore_rows(config.equations, arrays, "history", row_count, observation_count))


def _restore_unchecked_rows(
    equations: Equations, observation_count: int, row_count: int, history: History | None, arrays: Mapping[str, Array]
) -> Array:
    if "checks.rows" in arrays:
        return _restore_rows(equations, arrays, "checks.rows", row_count, observation_count)
    rows = history.rows if history else np.empty((0, equations.row_width))
    require(row_count <= len(rows), "the rows that await the model checks are missing")
    return rows[len(rows) - row_count :]


def _restore_deferred_replay(
    config: ResolvedConfig, replayed_count: int | None, state_row_count: int, arrays: Mapping[str, Array]
) -> DeferredReplay | None:
    if replayed_count is None:
        return None
    points = get_array(arrays, "repair.points", len(config.space.dimensions), None)
    point_count = points.shape[1]
    require(point_count, "its deferred replay has no points")
    state = get_array(arrays, "repair.state", state_row_count, point_count)
    bank = config.executor.create_bank(config.runner, config.space.to_natural(points), state)
    return DeferredReplay(points, bank, get_array(arrays, "repair.log_likelihood", point_count), replayed_count)


def _restore_history_discard(record: HistoryDiscardRecord) -> HistoryDiscard:
    require(record.reason in DiscardReason, "its history was discarded for an unknown reason")
    return HistoryDiscard(DiscardReason(record.reason), record.observations)


def _compute_mode_moments(config: ResolvedConfig, inference_state: InferenceState) -> Array:
    """Return |mean| + sd, then sd, of the state at the posterior mode. They reveal a change of the filter's layout.

    Adding the sd keeps the mean away from zero, where a relative tolerance would fail.
    """
    mode_state = inference_state.bank.state.take([inference_state.log_posterior.argmax()], axis=1)
    with np.errstate(all="ignore"):
        mean, covariance = config.runner.filter.moments(config.equations, mode_state)
        sd = np.sqrt(np.abs(covariance[:, :, 0].diagonal()))
        return np.concatenate([np.abs(mean[:, 0]) + sd, sd])
