"""Replay: computing exact values for new points by filtering the stored observations again."""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..execution.bank import Bank
from ..numerics import Array
from . import noise
from .config import ResolvedConfig
from .history import History
from .state import DiscardReason, HistoryDiscard, InferenceState

Bias = Callable[[Array, Array], Array]
"""Maps unconstrained points and their log likelihood (no offset subtracted) to the additive bias correction."""

_TOLERANCE_NATS = 1e-3
_TOLERANCE_SCALE_NATS = 10.0
# The unit is an update of one element of a Kalman filter's state. The budget is about 20 s on one core.
_SNAPSHOT_WORK_BUDGET = 5e10
_EXPENSIVE_FILTER_FACTOR = 50
_APPROXIMATE_STEP_COST = 150
_EXTRA_COMPONENT_COST = 10


class PointValues(NamedTuple):
    """The values at some points, which are on the last axis of each array."""

    parameters: Array
    state: Array
    log_likelihood: Array
    """No offset is subtracted. NaN where the filter failed."""
    log_prior: Array
    uncertainty: Array


class Evaluator(abc.ABC):
    """Computes `PointValues` at arbitrary unconstrained points, (dimensions, points)."""

    is_exact: ClassVar[bool] = True

    def __init__(self, config: ResolvedConfig, bias: Bias | None) -> None:
        self.config, self._bias = config, bias
        self.work = 0
        """Points times rows replayed so far."""

    @functools.cached_property
    def noise_sd(self) -> float:
        """The sd of a noisy filter's log likelihood, near the posterior's peak."""
        return 0.0

    @abc.abstractmethod
    def _run_filters(self, points: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the filter state, the log likelihood and its uncertainty."""

    def evaluate_points(self, points: Array) -> PointValues:
        parameters = self.config.space.to_natural(points)
        state, log_likelihood, uncertainty = self._run_filters(points, parameters)
        return PointValues(
            parameters, state, log_likelihood, self.config.space.log_prior(points, parameters), uncertainty
        )

    def apply_bias_correction(self, points: Array, log_likelihood: Array) -> Array:
        """Return `log_likelihood`, from which no offset is subtracted, with the filter's bias removed."""
        return log_likelihood if self._bias is None else log_likelihood + self._bias(points, log_likelihood)

    def compute_log_posterior(self, points: Array) -> Array:
        values = self.evaluate_points(points)
        return np.fmax(self.apply_bias_correction(points, values.log_likelihood) + values.log_prior, -math.inf)


class ReplayEvaluator(Evaluator):
    """Evaluates points exactly, by replaying the history."""

    def __init__(self, config: ResolvedConfig, inference_state: InferenceState, bias: Bias | None) -> None:
        super().__init__(config, bias)
        self._inference_state = inference_state._replace(offset=0.0, replay_work=0)

    @functools.cached_property
    def noise_sd(self) -> float:
        return math.sqrt(noise.estimate_noise_variance(self.config, self._inference_state, at_peak=True))

    def _run_filters(self, points: Array, parameters: Array) -> tuple[Array, Array, Array]:
        charged_state, state, log_likelihood = replay_history(self.config, self._inference_state, parameters)
        self.work += charged_state.replay_work
        return state, log_likelihood, np.zeros(len(log_likelihood))


def count_replayable_points(
    config: ResolvedConfig, inference_state: InferenceState, max_work: float = math.inf
) -> float:
    """Return how many points can be replayed before the work reaches the interpolator's budget or `max_work`."""
    if inference_state.history is None:
        return 0
    budget = min(config.options.interpolator.replay_budget(inference_state.forward_work), max_work)
    return max(budget - inference_state.replay_work, 0) / max(inference_state.history.length, 1)


def compute_snapshot_point_budget(
    config: ResolvedConfig, inference_state: InferenceState, max_points: int = 2**18
) -> int:
    """Return how many points one result may replay. The cost is modelled, since timing would be nondeterministic."""
    if (point_count := noise.compute_noisy_point_budget(config, _count_replayed_rows(inference_state))) is not None:
        return int(min(point_count, max_points))
    return int(min(_SNAPSHOT_WORK_BUDGET / estimate_replay_cost(config, inference_state), max_points))


def estimate_replay_cost(config: ResolvedConfig, inference_state: InferenceState) -> int:
    """Return the cost of replaying one point, in updates of one element of a Kalman filter's state."""
    filter, component_count = config.runner.filter, config.equations.observation_size
    state_cost = config.state_row_count * component_count * (_EXPENSIVE_FILTER_FACTOR if filter.costly else 1)
    cost_per_row = (
        state_cost
        + _EXTRA_COMPONENT_COST * (component_count - 1)
        + (0 if filter.is_exact(config.equations) else _APPROXIMATE_STEP_COST)
    )
    return _count_replayed_rows(inference_state) * cost_per_row


def _count_replayed_rows(inference_state: InferenceState) -> int:
    return 1 if inference_state.history is None else max(inference_state.history.length, 1)


def get_replay_start_state(config: ResolvedConfig, inference_state: InferenceState, parameters: Array) -> Array:
    """Return the filter state before the first stored row."""
    if inference_state.replay_start_state is None:
        return config.runner.initial_state(parameters)
    return np.repeat(inference_state.replay_start_state, parameters.shape[1], axis=1)


def replay_history(
    config: ResolvedConfig, inference_state: InferenceState, parameters: Array
) -> tuple[InferenceState, Array, Array]:
    """Filter the history at `parameters`.

    Return `inference_state` with the work counted, the filter state, and the log likelihood minus the offset.
    """
    assert inference_state.history is not None, "no point is affordable without a history"
    state, replayed_log_likelihood = config.filter_from_start(
        parameters, inference_state.history.rows, get_replay_start_state(config, inference_state, parameters)
    )
    log_likelihood = np.where(
        replayed_log_likelihood < math.inf, replayed_log_likelihood - inference_state.offset, math.nan
    )
    charged_state = inference_state._replace(
        replay_work=inference_state.replay_work + len(replayed_log_likelihood) * inference_state.history.length,
        failed_point_count=inference_state.failed_point_count + int(np.isnan(log_likelihood).sum()),
    )
    return charged_state, state, log_likelihood


def refilter_with_history(config: ResolvedConfig, inference_state: InferenceState, history: History) -> InferenceState:
    """Return the state that the same points would have after `history`."""
    parameters = config.space.to_natural(inference_state.grid.points)
    inference_state = inference_state._replace(
        observation_count=history.dropped_count + history.length, history=history, offset=0.0
    )
    inference_state, state, log_likelihood = replay_history(config, inference_state, parameters)
    bank = config.executor.create_bank(config.runner, parameters, state)
    peak = float(np.fmax(log_likelihood + inference_state.log_prior, -math.inf).max())
    return inference_state._replace(
        bank=bank, log_likelihood=log_likelihood - peak, offset=peak, uncertainty=np.zeros(inference_state.grid.size)
    )


def continue_replay(config: ResolvedConfig, bank: Bank, log_likelihood: Array, rows: Array) -> tuple[Bank, Array]:
    """Advance replayed points over `rows`. Return their filters and log likelihood, which is NaN on failure."""
    bank, increments = bank.advance(rows)
    total = config.discount.compute_total_retention(rows) * log_likelihood + increments
    return bank, np.where(total < math.inf, total, math.nan)


def discard_history_over_budget(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    """Discard the history: once the budget has forced interpolation, replay has no further use for it."""
    if inference_state.history is None or config.options.interpolator.replay_budget(inference_state.forward_work) <= 0:
        return inference_state
    return inference_state._replace(
        history=None, history_discard=HistoryDiscard(DiscardReason.REPLAY_BUDGET, inference_state.observation_count)
    )


def find_uncertain_points(log_posterior: Array, uncertainty: Array) -> NDArray[np.intp]:
    """Return the indices of the points that need a replay. The tolerance grows with the distance below the peak."""
    tolerance = _TOLERANCE_NATS * np.fmax((np.nanmax(log_posterior) - log_posterior) / _TOLERANCE_SCALE_NATS, 1)
    is_accurate = uncertainty < tolerance
    # A pass over the history costs the same for one point as for a few dozen, so points near the tolerance are
    # included.
    return np.flatnonzero(~is_accurate if is_accurate.all() else ~(uncertainty < tolerance / 4))
