"""The online estimates after each of many rows, from one pass of an exact filter over a fixed grid.

They equal those of `OnlineEstimate.from_state`. The pass gives every row's weights, and only the few points with weight
are filtered again for their states.
"""

import numpy as np

from ..inference import loop
from ..inference.config import ResolvedConfig
from ..inference.evidence import compute_log_evidence
from ..inference.state import InferenceState, update_log_likelihood
from ..numerics import Array
from ..posterior.base import LEVELS
from ..posterior.grid import Grid
from ..posterior.interim_summary import summarize_grid_densities
from ..predictive.filtering import FilteringDistribution
from .batched_steps import AdvancedBank
from .online_estimate import OnlineEstimate, subsample_points

_MAX_WEIGHT_COUNT = 2**21


def scan_grid(
    config: ResolvedConfig, inference_state: InferenceState, rows: Array
) -> tuple[InferenceState, list[OnlineEstimate]] | None:
    """Apply `loop.process_rows`, and also return the estimate after each row.

    Return None if an estimate needs more than the current points' weights: adaptation, correction or diagnostics.
    """
    grid, runner, equations = inference_state.grid, config.runner, config.equations
    if not (isinstance(grid, Grid) and _is_scannable(config, inference_state, len(rows))):
        return None
    bank, (increments, *_) = inference_state.bank.advance(rows, rowwise=True)
    # Accumulating row by row rounds exactly as single-row updates do.
    states = [inference_state]
    for t, row_increments in enumerate(increments, inference_state.observation_count + 1):
        state = states[-1]
        log_likelihood, peak, failure_count = update_log_likelihood(
            state.log_likelihood, row_increments, state.log_prior, t
        )
        if failure_count:
            return None
        states.append(state._replace(observation_count=t, log_likelihood=log_likelihood, offset=state.offset + peak))
    # No point has failed, so the sums have no NaN to replace.
    log_posteriors = [state.log_likelihood + state.log_prior for state in states[1:]]
    summaries = summarize_grid_densities(config.space, grid, log_posteriors, np.array(LEVELS))
    if not all(summary.is_resolved for summary in summaries):
        return None

    samples = [subsample_points(summary.weights, equations) for summary in summaries]
    all_indices = np.flatnonzero(np.bincount(np.concatenate([indices for indices, _ in samples])))
    parameters = inference_state.bank.parameters.take(all_indices, axis=1)
    filter_state = inference_state.bank.state.take(all_indices, axis=1)
    estimates = []
    for row, state, summary, (indices, weights) in zip(rows, states[1:], summaries, samples, strict=True):
        filter_state, _ = runner.filter.advance(equations, parameters, filter_state, row[None], runner.filter_terms)
        columns = all_indices.searchsorted(indices)
        distribution = FilteringDistribution(
            runner.filter,
            equations,
            weights / weights.sum(),
            parameters.take(columns, axis=1),
            filter_state.take(columns, axis=1),
        )
        log_mass = state.offset + summary.log_normaliser
        log_evidence = compute_log_evidence(config, state, summary.log_normaliser)
        estimates.append(OnlineEstimate(state.observation_count, summary, log_mass, log_evidence, distribution, False))
    if not np.isfinite(filter_state).all():
        return None
    # The loop stores all rows, and adds only the last row's increments to the sum of the others.
    initial_state = states[-2]._replace(
        observation_count=inference_state.observation_count,
        bank=AdvancedBank(inference_state.bank.state, bank, increments[-1]),
    )
    return loop.process_rows(config, initial_state, rows), estimates


def _is_scannable(config: ResolvedConfig, inference_state: InferenceState, row_count: int) -> bool:
    return (
        0 < row_count < loop.count_rows_to_next_event(config, inference_state)
        and config.runner.filter.is_exact(config.equations)
        # A scan filters the points with weight twice, and holds the weights after every row.
        and not config.runner.filter.costly
        and row_count * inference_state.grid.size <= _MAX_WEIGHT_COUNT
        and not (config.runner.sums_predictives or inference_state.failed_point_count)
        and not inference_state.uncertainty.any()
    )
