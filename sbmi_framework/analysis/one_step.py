"""Processing rows while collecting the one-step prediction and the estimates of every `record`-th one."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..inference import loop
from ..inference.config import ResolvedConfig, needs_data
from ..inference.model_fit import ModelFit, RowProcessor
from ..inference.state import InferenceState
from ..numerics import Array
from .batched_steps import process_batch, supports_batches
from .online_estimate import OnlineEstimate
from .steps import Predictor, Steps, StepsListener

# The steps of a chunk stay in memory until they are summarised. Row by row, they include the filter states.
_RECORDS_PER_CHUNK = 32
_MAX_BATCH_ROWS = 256


class StepMode(NamedTuple):
    """How steps are computed. The members of an average share it, so that their steps cover the same rows."""

    is_batched: bool

    @classmethod
    def from_fits(cls, model_fits: Iterable[ModelFit]) -> StepMode:
        return cls(all(supports_batches(model_fit.config) for model_fit in model_fits))

    def count_chunk_rows(self, model_fits: Sequence[ModelFit]) -> int:
        """Return the maximum number of rows to pass to `model_fits` in their next update."""
        if not self.is_batched:
            return _RECORDS_PER_CHUNK * model_fits[0].config.options.record
        # The end of the warm-up is never batched, so it must not include any later row.
        return min(
            min(loop.count_rows_to_next_event(config, state), _MAX_BATCH_ROWS) if state else 1
            for config, _, state, *_ in model_fits
        )

    def create_processor(self, model_fit: ModelFit, rows: Array, listener: StepsListener) -> RowProcessor:
        """Return the `process` argument of `model_fit.process_rows(rows)` that reports its steps to `listener`."""
        if model_fit.inference_state is None:
            return functools.partial(_process_warm_up, listener, np.concatenate([model_fit.buffered_rows, rows]))
        if self.is_batched:
            return functools.partial(_process_batch, listener)
        return functools.partial(_process_row_by_row, listener, 0)


def _process_batch(
    listener: StepsListener, config: ResolvedConfig, inference_state: InferenceState, rows: Array
) -> InferenceState:
    inference_state, steps = process_batch(config, inference_state, rows)
    if steps is not None:
        listener(steps)
    return inference_state


def _process_warm_up(
    listener: StepsListener, all_rows: Array, config: ResolvedConfig, inference_state: InferenceState, rows: Array
) -> InferenceState:
    """Report the rows that the initializer has processed as one batch, and then process the other `rows`."""
    interval, initial_count = config.options.record, inference_state.observation_count
    for t in range(interval, initial_count + 1, interval):
        estimate = OnlineEstimate.from_state(config, inference_state) if t == initial_count else None
        listener(_create_step(all_rows[t - 1], None, estimate))
    # Rows that determined the defaults get no prediction, because it would depend on the predicted value.
    scaling_count = (
        config.model.warm_up_length(config.equations.observed(all_rows)) if needs_data(config.options) else 0
    )
    unpredicted_count = len(all_rows) if scaling_count is None else scaling_count
    return _process_row_by_row(listener, unpredicted_count, config, inference_state, rows)


def _process_row_by_row(
    listener: StepsListener,
    unpredicted_count: int,
    config: ResolvedConfig,
    inference_state: InferenceState,
    rows: Array,
) -> InferenceState:
    """Apply `loop.process_rows`, pausing at each row that is due to be recorded."""
    while len(rows) > (unrecorded_count := -(inference_state.observation_count + 1) % config.options.record):
        inference_state = loop.process_rows(config, inference_state, rows[:unrecorded_count])
        row, rows = rows[unrecorded_count], rows[unrecorded_count + 1 :]
        is_predicted = inference_state.observation_count >= unpredicted_count
        estimate_before = OnlineEstimate.from_state(config, inference_state) if is_predicted else None
        inference_state = loop.process_rows(config, inference_state, row[None])
        listener(_create_step(row, estimate_before, OnlineEstimate.from_state(config, inference_state)))
    return loop.process_rows(config, inference_state, rows)


def _create_step(row: Array, estimate_before: OnlineEstimate | None, estimate: OnlineEstimate | None) -> Steps:
    predictor = Predictor.from_estimate(estimate_before, row)
    if estimate is None:
        return Steps(row[None], predictor, np.array([math.nan]), np.array([math.nan]), lambda: math.nan)
    log_masses, log_evidences = np.array([estimate.log_mass]), np.array([estimate.log_evidence])
    return Steps(row[None], predictor, log_masses, log_evidences, lambda: estimate.summarize(row))
