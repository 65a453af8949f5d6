"""Processing the rows of a stream, while collecting the estimates before and after each row that is reported."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..analysis.estimate_batches import EstimateBatch
from ..analysis.grid_scan import scan_grid
from ..analysis.online_estimate import OnlineEstimate
from ..analysis.steps import Predictor, count_prediction_cells, summarize_predictions
from ..errors import SbmiError
from ..inference import loop
from ..inference.config import ResolvedConfig
from ..inference.fit import Fit
from ..inference.model_fit import ModelFit
from ..inference.state import InferenceState
from ..numerics import Array
from .notebook import extend_with_progress


class StreamStep(NamedTuple):
    """A row that is reported."""

    row: Array
    member_estimates: list[tuple[OnlineEstimate, Array]]
    """Each member's estimate before the row, with its columns of the row. It is empty during the warm-up."""
    estimate: OnlineEstimate | None
    """The estimate after the row, if it was requested and the warm-up had ended."""


@attrs.define(eq=False)
class StepCollector:
    """Collects the steps of successive batches. A shallow copy is independent."""

    needs_estimates: bool
    _adapted: tuple[ResolvedConfig, InferenceState] | None = None
    """An inference state on points that cover the posterior, while the engine's points await their next check."""

    def extend_fit(self, fit: Fit, rows: Array, reported_t: Sequence[int]) -> tuple[Fit, list[StreamStep]]:
        """Return the fit after `rows`, and the step of each row whose t is in the ascending `reported_t`."""
        steps: list[StreamStep] = []
        scanned_estimate = None
        # The last row may be followed by an event of the inference loop, which a scan cannot include.
        if self.needs_estimates and len(reported_t) == len(rows) > 2 and (scan := self._scan_rows(fit, rows[:-1])):
            (fit, steps), rows = scan, rows[-1:]
            scanned_estimate = steps[-1].estimate
        for t in reported_t[len(steps) :]:
            step_rows, rows = rows[: t - fit.observation_count], rows[t - fit.observation_count :]
            fit = extend_with_progress(fit, step_rows[:-1]) if len(step_rows) > 1 else fit
            previous_fit, fit = fit, extend_with_progress(fit, step_rows[-1:])
            if scanned_estimate is None:
                member_estimates = _collect_member_estimates(previous_fit, step_rows[-1:])
            else:
                member_estimates = [(scanned_estimate, step_rows[-1])]
            has_estimate = self.needs_estimates and member_estimates
            estimate = self._compute_estimate(fit.first_fit, step_rows) if has_estimate else None
            steps.append(StreamStep(step_rows[-1], member_estimates, estimate))
        return extend_with_progress(fit, rows) if len(rows) else fit, steps

    def _scan_rows(self, fit: Fit, rows: Array) -> tuple[Fit, list[StreamStep]] | None:
        """Process and report all `rows` of a single model in one pass, or return None if `scan_grid` does not apply."""
        if self._adapted or fit.config.options.record or fit.inference_state is None:
            return None
        estimates = [OnlineEstimate.from_state(fit.config, fit.inference_state)]

        def process(config: ResolvedConfig, inference_state: InferenceState, rows: Array) -> InferenceState:
            inference_state, new_estimates = scan_grid(config, inference_state, rows) or (inference_state, [])
            estimates.extend(new_estimates)
            return inference_state

        fit = fit.step_members(rows, lambda model_fit, rows: model_fit.process_rows(rows, process))
        if len(estimates) == 1:
            return None
        return fit, [StreamStep(row, [(estimates[index], row)], estimates[index + 1]) for index, row in enumerate(rows)]

    def _compute_estimate(self, model_fit: ModelFit, rows: Array) -> OnlineEstimate:
        """Return the estimate after `rows`. Adapting points replays the history, so adapted points are reused."""
        config, engine_state = model_fit.get_or_initialize_state()
        adapted_config, state = self._adapted or (None, engine_state)
        is_reusable = (
            config is adapted_config
            and state.next_check == engine_state.next_check
            and state.observation_count + len(rows) == engine_state.observation_count
        )
        state = loop.process_rows(config, state, rows) if is_reusable else engine_state
        estimate, state = OnlineEstimate.compute_with_adaptation(config, engine_state, state)
        self._adapted = None if state.grid is engine_state.grid else (config, state)
        return estimate


def _collect_member_estimates(fit: Fit, rows: Array) -> list[tuple[OnlineEstimate, Array]]:
    member_estimates = []
    for model_fit in fit.fits:
        with contextlib.suppress(SbmiError):
            if model_fit.inference_state is not None:
                estimate = OnlineEstimate.from_state(model_fit.config, model_fit.inference_state)
                member_estimates.append((estimate, fit.select_columns(model_fit, rows)[0]))
    return member_estimates


def summarize_step_predictions(steps: Sequence[StreamStep], observation_size: int) -> Array:
    """Return `summarize_predictions` for each step, or NaN if it has no prediction."""
    summaries = np.full((len(steps), count_prediction_cells(observation_size)), math.nan)
    if all(len(step.member_estimates) == 1 for step in steps):
        with contextlib.suppress(SbmiError):
            estimates, rows = zip(*(step.member_estimates[0] for step in steps), strict=True)
            return EstimateBatch(estimates).summarize_predictions(np.array(rows))
    for index, step in enumerate(steps):
        with contextlib.suppress(SbmiError):
            if predictors := [Predictor.from_estimate(*member_estimate) for member_estimate in step.member_estimates]:
                summaries[index] = summarize_predictions(predictors, observation_size)[0]
    return summaries
