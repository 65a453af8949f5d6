"""The schedule of the residual statistics: each block of rows is scored at the best point known at its end.

An incomplete block is scored only for a result, so a short series is checked against its final posterior.
"""

import numpy as np

from ..numerics import Array
from .config import ResolvedConfig
from .residuals.statistics import ResidualStatistics
from .state import InferenceState

_MAX_CHUNKS = 32


def count_rows_to_block_end(config: ResolvedConfig, observation_count: int) -> int:
    """Return the rows left in the current block.

    Blocks are long enough to amortise scoring, and short enough to store.
    """
    block_length = 4096 if observation_count < 2**15 else 8192 if observation_count < 2**17 else 16384
    block_length = 512 if config.equations.row_width > 64 else block_length
    return block_length - observation_count % block_length


def accumulate_residuals(config: ResolvedConfig, inference_state: InferenceState, rows: Array) -> InferenceState:
    """Append the just-processed `rows` to the current block, and score the block if they complete it."""
    chunks = inference_state.pending_residual_rows
    # A copy, since a view would keep all the rows of an update alive.
    chunks = (*chunks, rows.copy()) if len(chunks) < _MAX_CHUNKS else (np.concatenate([*chunks, rows]),)
    inference_state = inference_state._replace(pending_residual_rows=chunks)
    if count_rows_to_block_end(config, inference_state.observation_count - len(rows)) > len(rows):
        return inference_state
    return inference_state._replace(
        residual_statistics=compute_residual_statistics(config, inference_state).merge_segments(),
        pending_residual_rows=(),
        residual_start_state=get_best_filter_state(inference_state),
    )


def get_best_filter_state(inference_state: InferenceState) -> Array:
    return inference_state.bank.state.take([inference_state.log_posterior.argmax()], axis=1)


def compute_residual_statistics(config: ResolvedConfig, inference_state: InferenceState) -> ResidualStatistics:
    """Return the residual statistics of all rows, including the incomplete block."""
    statistics = inference_state.residual_statistics or ResidualStatistics.create_empty(
        config.equations.observation_size
    )
    if not sum(map(len, inference_state.pending_residual_rows)):
        return statistics
    best_parameters = config.space.to_natural(inference_state.grid.points[:, [inference_state.log_posterior.argmax()]])
    filter_state = (
        config.runner.initial_state(best_parameters)
        if inference_state.residual_start_state is None
        else inference_state.residual_start_state
    )
    return statistics.add_rows(
        config, best_parameters, filter_state, np.concatenate(inference_state.pending_residual_rows)
    )
