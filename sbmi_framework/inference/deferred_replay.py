"""Spreading a long replay over many observations. Until it completes, its points keep their interpolated values."""

import math

import numpy as np

from .config import ResolvedConfig
from .replay import continue_replay, find_uncertain_points, get_replay_start_state
from .state import DeferredReplay, InferenceState

# A deferred replay must process rows faster than they arrive.
_MIN_ROWS_PER_STEP = 4


def start_deferred_replay(config: ResolvedConfig, inference_state: InferenceState, work_limit: float) -> InferenceState:
    """Start a replay of the most probable points whose values are too uncertain, unless one is in progress.

    `work_limit` is the maximum of points times rows per observation.
    """
    if inference_state.deferred_replay is not None or inference_state.history is None:
        return inference_state
    indices = find_uncertain_points(
        inference_state.log_likelihood + inference_state.log_prior, inference_state.uncertainty
    )
    if not len(indices):
        return inference_state
    indices = indices[np.argsort(-inference_state.log_posterior[indices].round(3), kind="stable")]
    points = inference_state.grid.points[:, indices[: max(int(min(work_limit / _MIN_ROWS_PER_STEP, len(indices))), 1)]]
    parameters = config.space.to_natural(points)
    bank = config.executor.create_bank(
        config.runner, parameters, get_replay_start_state(config, inference_state, parameters)
    )
    return inference_state._replace(
        deferred_replay=DeferredReplay(points, bank, np.zeros(points.shape[1]), inference_state.history.dropped_count)
    )


def continue_deferred_replay(
    config: ResolvedConfig, inference_state: InferenceState, work_limit: float
) -> InferenceState:
    """Replay about `work_limit` points times rows. On completion, copy the values to the points that remain."""
    deferred, history = inference_state.deferred_replay, inference_state.history
    if deferred is None or history is None or deferred.observation_count < history.dropped_count:
        return inference_state._replace(deferred_replay=None)
    point_count = deferred.points.shape[1]
    rows = history.get_rows_after(deferred.observation_count)[
        : max(int(min(work_limit / point_count, history.length)), _MIN_ROWS_PER_STEP)
    ]
    bank, log_likelihood = continue_replay(config, deferred.bank, deferred.log_likelihood, rows)
    inference_state = inference_state._replace(replay_work=inference_state.replay_work + point_count * len(rows))
    if (replayed_count := deferred.observation_count + len(rows)) < inference_state.observation_count:
        return inference_state._replace(
            deferred_replay=DeferredReplay(deferred.points, bank, log_likelihood, replayed_count)
        )
    column_by_point = {point.tobytes(): column for column, point in enumerate(deferred.points.T)}
    source_columns = np.array([column_by_point.get(point.tobytes(), -1) for point in inference_state.grid.points.T])
    exact_log_likelihood = log_likelihood - inference_state.offset
    filter_state = np.where(source_columns < 0, inference_state.bank.state, bank.state[:, source_columns])
    return inference_state._replace(
        bank=config.executor.create_bank(
            config.runner, config.space.on_grid(inference_state.grid)[0], np.ascontiguousarray(filter_state)
        ),
        log_likelihood=np.where(
            source_columns < 0, inference_state.log_likelihood, exact_log_likelihood[source_columns]
        ),
        uncertainty=np.where(source_columns < 0, inference_state.uncertainty, 0),
        deferred_replay=None,
    )


def complete_deferred_replay(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    """Replay every point that is too uncertain, without a work limit."""
    return continue_deferred_replay(
        config, start_deferred_replay(config, inference_state._replace(deferred_replay=None), math.inf), math.inf
    )
