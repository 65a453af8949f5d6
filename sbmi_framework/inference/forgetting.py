"""Exponential forgetting: discounted log likelihoods, their evidence, and a history of bounded length.

Any other rule than Bayes' or a tempered one gets its evidence in the same way, with a retention of 1.
"""

import math
import sys

import numpy as np

from ..execution.runner import compute_rowwise_chunk_length
from ..numerics import Array
from ..numerics.jit import fast_exp, jit
from .config import ResolvedConfig
from .history import History
from .state import InferenceState


def compute_max_discounted_rows(config: ResolvedConfig, inference_state: InferenceState) -> int:
    """Return the longest chunk whose per-row increments fit in the cache, and which does not overfill the history."""
    if not config.runner.sums_predictives:
        return sys.maxsize
    free_row_count = config.discount.max_history_length - (
        inference_state.history.length if inference_state.history else 0
    )
    return min(free_row_count, compute_rowwise_chunk_length(inference_state.grid.size))


def filter_and_discount(
    config: ResolvedConfig, previous_state: InferenceState, rows: Array
) -> tuple[InferenceState, Array]:
    """Return the state with its filters advanced and its past discounted, and the increments still to be added."""
    discount = config.discount
    bank, outputs = previous_state.bank.advance(rows, rowwise=config.runner.sums_predictives)
    if not config.runner.sums_predictives:
        return previous_state._replace(bank=bank), outputs
    increments, log_densities = outputs[0], outputs[-1]
    log_prior_masses = previous_state.log_prior + previous_state.grid.log_volumes
    log_predictive = _sum_log_predictives(
        previous_state.log_likelihood.copy(),
        log_prior_masses,
        increments,
        log_densities,
        np.array(discount.compute_retention(rows)),
    )
    if (previous_sum := previous_state.log_predictive_sum) is None:
        # If a checkpoint has rows but no sum, their total is the only available estimate.
        log_mass = previous_state.offset + _compute_logsumexp(previous_state.log_likelihood + log_prior_masses)
        previous_sum = log_mass if previous_state.observation_count else 0.0
    # The floor is positive because 0 * -inf is NaN, which would mark a point of zero weight as failed.
    retention = max(discount.compute_total_retention(rows), 1e-300)
    discounted_state = previous_state._replace(
        bank=bank,
        log_likelihood=retention * previous_state.log_likelihood,
        offset=retention * previous_state.offset,
        uncertainty=retention * previous_state.uncertainty,
        log_predictive_sum=previous_sum + log_predictive,
    )
    with np.errstate(all="ignore"):
        return discounted_state, discount.sum_discounted(rows, increments)


@jit
def _sum_log_predictives(
    log_likelihood: Array, log_prior_masses: Array, increments: Array, log_densities: Array, retention: Array
) -> float:
    """Return the sum over rows of log p(y_t | y_1:t-1), each under the weights before that row.

    `increments` and `log_densities` are (rows, points). `log_likelihood` is overwritten.
    """
    total, log_weights, log_joint = 0.0, np.empty(len(log_prior_masses)), np.empty(len(log_prior_masses))
    for row in range(len(increments)):
        for point in range(len(log_prior_masses)):
            log_weights[point] = log_likelihood[point] + log_prior_masses[point]
            log_joint[point] = log_weights[point] + log_densities[row, point]
            log_likelihood[point] = retention[row] * log_likelihood[point] + increments[row, point]
        total += _compute_logsumexp(log_joint) - _compute_logsumexp(log_weights)
    return total


@jit
def _compute_logsumexp(values: Array) -> float:
    """Return log(sum(exp(values))), ignoring NaN. `values` is overwritten."""
    peak = -math.inf
    for value in values:
        peak = value if value > peak else peak
    for point in range(len(values)):
        values[point] = fast_exp(values[point] - peak) if values[point] > peak - 40 else 0.0
    return float(peak + np.log(values.sum()))


def drop_forgotten_rows(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    """Drop the rows beyond the horizon, once the history is 1.5 horizons long.

    The best point's filter processes the dropped rows, and every later replay starts from its state.
    """
    if (history := inference_state.history) is None or history.length < config.discount.max_history_length:
        return inference_state
    forgotten_rows, retained_rows = np.split(history.rows, [history.length - config.discount.horizon])
    best_parameters = config.space.to_natural(inference_state.grid.points[:, [inference_state.log_posterior.argmax()]])
    start_state = (
        config.runner.initial_state(best_parameters)
        if inference_state.replay_start_state is None
        else inference_state.replay_start_state
    )
    return inference_state._replace(
        history=History.from_rows(retained_rows),
        replay_start_state=config.runner.advance(best_parameters, start_state, forgotten_rows)[0],
    )
