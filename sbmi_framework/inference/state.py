"""The state of inference for one model, and the accumulation of its log likelihood."""

import enum
import math
from typing import NamedTuple

import numpy as np

from ..errors import InferenceError
from ..execution.bank import Bank
from ..numerics import Array
from ..numerics.jit import jit
from ..posterior.points import Points
from .history import History
from .residuals.statistics import ResidualStatistics


class DiscardReason(enum.StrEnum):
    """Why the history was discarded. The values are stored in checkpoints, and are diagnostic codes too."""

    HISTORY_LIMIT = "history_limit"
    REPLAY_BUDGET = "replay_budget"


class HistoryDiscard(NamedTuple):
    """When and why the stored observations were discarded."""

    reason: DiscardReason
    observation_count: int


class DeferredReplay(NamedTuple):
    """A replay that is spread over many observations."""

    points: Array
    bank: Bank
    log_likelihood: Array
    observation_count: int
    """The number of observations that the replay has processed."""


class InferenceState(NamedTuple):
    """Everything learnt so far. It is immutable, so a failed update leaves the engine unchanged.

    `log_prior`, `log_likelihood` and `uncertainty` have shape (points,).
    """

    observation_count: int
    grid: Points
    bank: Bank
    """One filter per point."""
    log_prior: Array
    log_likelihood: Array
    """Minus `offset`, which preserves precision over millions of observations. NaN marks a failed point."""
    offset: float
    uncertainty: Array
    """The estimated error, in nats, of log likelihoods that derive from interpolation."""
    next_check: int | None
    """The observation count of the adapter's next check; None if there is none."""
    history: History | None
    history_discard: HistoryDiscard | None = None
    forward_work: int = 0
    """Points times rows filtered as the rows arrived."""
    replay_work: int = 0
    """Points times rows replayed from the history."""
    failed_point_count: int = 0
    is_over_budget: bool = False
    replay_start_state: Array | None = None
    """Once old rows are dropped: the filter state, (state rows, 1), from which every replay starts."""
    log_predictive_sum: float | None = None
    """If `Runner.sums_predictives`: the sum of the one-step log predictive densities."""
    deferred_replay: DeferredReplay | None = None
    residual_statistics: ResidualStatistics | None = None
    """The residual statistics of all completed blocks of rows."""
    pending_residual_rows: tuple[Array, ...] = ()
    """The rows of the incomplete block, in chunks."""
    residual_start_state: Array | None = None
    """The best point's filter state before that block, (state rows, 1); None in the first block."""

    @property
    def log_posterior(self) -> Array:
        """Unnormalised and minus `offset`; negative infinity at failed points."""
        return np.fmax(self.log_likelihood + self.log_prior, -math.inf)

    def compute_log_evidence(self, log_normaliser: float) -> float:
        """Return the log evidence, given the log of the integral of exp(`log_posterior`).

        If `Runner.sums_predictives`, that integral is not the evidence, and `log_predictive_sum` is returned instead.
        """
        return self.offset + log_normaliser if self.log_predictive_sum is None else self.log_predictive_sum


@jit
def _accumulate_increments(log_likelihood: Array, increments: Array, log_prior: Array) -> tuple[Array, float, int]:
    total = np.empty(len(log_likelihood))
    peak, failure_count = -math.inf, 0
    for point in range(len(total)):
        value = log_likelihood[point] + increments[point]
        total[point] = value if value < math.inf else math.nan
        failure_count += (total[point] != total[point]) & (log_likelihood[point] == log_likelihood[point])
        if total[point] + log_prior[point] > peak:
            peak = total[point] + log_prior[point]
    for point in range(len(total)):
        total[point] -= peak
    return total, peak, failure_count


def update_log_likelihood(
    log_likelihood: Array, increments: Array, log_prior: Array, observation_count: int
) -> tuple[Array, float, int]:
    """Return the new log likelihood minus the log posterior's peak, that peak, and the count of newly failed points."""
    total, peak, failure_count = _accumulate_increments(log_likelihood, increments, log_prior)
    if peak == -math.inf:
        raise InferenceError(
            f"By observation {observation_count} no grid point is left: at each, the filter failed or the data "
            "had zero likelihood. Check the data for extreme values, the priors' units, and the model for a variance "
            "that is not positive or a density that is NaN, as 0 * log(0) is. "
            "Without observation noise, use the rule bayes."
        )
    return total, peak, failure_count
