"""The paper's algorithm for sequential parameter estimation (its table `algo1`).

1. `initialize_state` sets the first grid: from the prior if T_INLA = 0, otherwise from the first T_INLA observations.
2. `_update_posterior` runs the filter at each grid point theta, and updates p(theta | y_1:t). The update rule selects
   the equation: the sequential basic marginal likelihood identity (rule `bmi`, `eq:sinla_approx`) or sequential
   Bayes' theorem (rule `bayes`, `eq:sinla1`).
3. `_update_grid` adds and deletes grid points every T_update observations (section "Updating the grid").

T_INLA is `config.warm_up_length`, and `config.compute_next_check` generalises T_update. The marginal likelihood
(`eq:log_likeli2`) is in `evidence.py`. The stored history, forgetting and residual statistics are extensions of the
paper, as is the use of an importance sample instead of a grid.
"""

import math
import sys

import numpy as np

from ..numerics import Array
from .config import ResolvedConfig
from .deferred_replay import continue_deferred_replay, start_deferred_replay
from .forgetting import compute_max_discounted_rows, drop_forgotten_rows, filter_and_discount
from .history import History
from .placement import get_placement
from .residual_schedule import accumulate_residuals, count_rows_to_block_end
from .state import DiscardReason, HistoryDiscard, InferenceState, update_log_likelihood


def initialize_state(config: ResolvedConfig, first_rows: Array) -> InferenceState:
    """Step 1: choose the first grid, given `first_rows`, and filter the warm-up rows among them."""
    options, warm_up_rows = config.options, first_rows[: config.warm_up_length]
    warm_up_count = len(warm_up_rows)
    grid = get_placement(config).create_initial_points(config, first_rows)
    parameters, log_prior = config.space.on_grid(grid)
    filter_state, increments = config.filter_from_start(parameters, warm_up_rows)
    log_likelihood, offset, failure_count = update_log_likelihood(
        np.zeros(grid.size), increments, log_prior, warm_up_count
    )
    bank = config.executor.create_bank(config.runner, parameters, filter_state)
    inference_state = InferenceState(
        observation_count=warm_up_count,
        grid=grid,
        bank=bank,
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        offset=offset,
        uncertainty=np.zeros(grid.size),
        next_check=config.compute_next_check(0),
        history=History.from_rows(warm_up_rows),
        failed_point_count=failure_count,
        pending_residual_rows=(warm_up_rows.copy(),),
    )
    # The warm-up rows are available even with `history=0`, so this first adaptation is always exact.
    if options.adapter.settles:
        inference_state = get_placement(config).adapt_points(config, inference_state, ignore_budget=True)
    if inference_state.next_check is not None:
        inference_state = inference_state._replace(next_check=inference_state.next_check + warm_up_count)
    keeps_history = options.history != 0 and warm_up_count <= options.history
    return inference_state if keeps_history else _discard_history(config, inference_state)


def process_rows(config: ResolvedConfig, inference_state: InferenceState, rows: Array) -> InferenceState:
    """Process `rows`: the algorithm's main loop.

    Every other event is scheduled at a fixed observation count, so the result does not depend on how the data are
    divided into calls.
    """
    while len(rows):
        chunk_length = count_rows_to_next_event(config, inference_state)
        chunk, rows = rows[:chunk_length], rows[chunk_length:]
        inference_state = _update_posterior(config, inference_state, chunk)
        inference_state = _store_rows(config, inference_state, chunk)
        if inference_state.observation_count == inference_state.next_check:
            inference_state = _update_grid(config, inference_state)
        inference_state = accumulate_residuals(config, inference_state, chunk)
    return inference_state


def count_rows_to_next_event(config: ResolvedConfig, inference_state: InferenceState) -> int:
    """Return how many rows can be filtered in one chunk, before a grid update or another scheduled event."""
    if inference_state.deferred_replay is not None:
        return 1
    next_check = inference_state.next_check
    rows_to_grid_update = sys.maxsize if next_check is None else next_check - inference_state.observation_count
    return min(
        rows_to_grid_update,
        count_rows_to_block_end(config, inference_state.observation_count),
        compute_max_discounted_rows(config, inference_state),
    )


def _update_posterior(config: ResolvedConfig, inference_state: InferenceState, chunk: Array) -> InferenceState:
    """Step 2: filter `chunk` at every grid point, and add the update rule's log increments to its log likelihood.

    Under the rule `bayes` a row's increment is log p(y_t | y_1:t-1, theta).
    """
    observation_count = inference_state.observation_count + len(chunk)
    inference_state, increments = filter_and_discount(config, inference_state, chunk)
    log_likelihood, peak, failure_count = update_log_likelihood(
        inference_state.log_likelihood, increments, inference_state.log_prior, observation_count
    )
    return inference_state._replace(
        observation_count=observation_count,
        log_likelihood=log_likelihood,
        offset=inference_state.offset + peak,
        forward_work=inference_state.forward_work + inference_state.grid.size * len(chunk),
        failed_point_count=inference_state.failed_point_count + failure_count,
    )


def _store_rows(config: ResolvedConfig, inference_state: InferenceState, chunk: Array) -> InferenceState:
    """Append `chunk` to the history, from which new points get exact values, and continue any deferred replay."""
    if inference_state.history is not None:
        history = inference_state.history.append_rows(chunk, config.options.history)
        if history is None:
            inference_state = _discard_history(config, inference_state)
        else:
            inference_state = inference_state._replace(history=history)
    inference_state = drop_forgotten_rows(config, inference_state)
    if inference_state.deferred_replay is not None:
        inference_state = continue_deferred_replay(config, inference_state, config.replay_limit)
    return inference_state


def _update_grid(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    """Step 3: let the adapter add and delete points. Any replay beyond `config.replay_limit` is deferred."""
    inference_state = get_placement(config).adapt_points(config, inference_state, limit=config.replay_limit)
    inference_state = inference_state._replace(next_check=config.compute_next_check(inference_state.observation_count))
    if config.replay_limit != math.inf:
        inference_state = start_deferred_replay(config, inference_state, config.replay_limit)
    return inference_state


def _discard_history(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    limit = config.options.history
    discard = HistoryDiscard(DiscardReason.HISTORY_LIMIT, limit) if limit else None
    return inference_state._replace(history=None, history_discard=discard)
