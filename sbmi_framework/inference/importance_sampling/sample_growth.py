"""Growth of an importance sample from one proposal until its independent sets agree to the requested accuracy.

The *error ratio* is the error of the reported quantiles divided by the `accuracy` option.
"""

import functools
import math

import attrs
import numpy as np

from ...numerics import Array
from ...posterior.importance_sample import ImportanceSample
from ...posterior.weighted import WeightedPosterior
from ..cache import FilteredBatch, PointsCache, SampleGrowth
from ..config import ResolvedConfig
from ..noise import compute_noisy_point_budget
from ..replay import Evaluator, compute_snapshot_point_budget, continue_replay
from ..state import InferenceState
from .control_variate import ControlVariate
from .proposal_sampling import (
    SET_COUNT,
    compute_point_budget,
    draw_sample,
    get_adapter,
    get_online_point_count,
    get_proposal,
)

WARNING_ERROR_RATIO = 4
"""The error ratio above which a diagnostic is issued: 0.12 sd by default. A smaller error is only reported."""

RECOVERY_ERROR_RATIO = 1.5
"""The error ratio at the full budget above which a proposal is replaced by `ProposalRecovery`."""

# The fraction of the point budget that a refit and a sample from the new proposal are expected to take.
_REFIT_BUDGET_FRACTION = 0.5
# An error that appears only in a larger sample is due to a few rare points, which a refit seldom covers.
_MAX_SPENT_FRACTION = 0.25
# The budget is exceeded only above this error ratio.
_OVER_BUDGET_ERROR_RATIO = 1.2
# The error ratio that sampling may use, however large the error of a bias correction is.
_MIN_SAMPLING_ERROR_RATIO = 0.5
_CACHE_BYTES = 2**28
_CACHED_PROPOSAL_COUNT = 2
_CACHED_SAMPLE_COUNT = 3
_BATCH_BYTES = 2**24
_MAX_BATCH_SIZE = 2**15
# An approximate filter's proposal may be replaced once its bias is known, so its trial has a ninth of the points.
_APPROXIMATE_TRIAL_ERROR_RATIO = 3
# A control variate is discarded unless it reduces the error to this fraction.
_MAX_CONTROLLED_ERROR_RATIO = 0.9
# Fewer points could miss a small region where the control variate's regression is wrong.
_MIN_SIZE_WITH_CONTROL_VARIATE = 4096


def sample_to_accuracy(
    config: ResolvedConfig, inference_state: InferenceState, grow_until: SampleGrowth, bias_error_sd: float
) -> WeightedPosterior:
    """Return the posterior on as many points as the accuracy requires and the budget allows.

    Its log density is relative to `inference_state.offset`.
    """
    budget = compute_point_budget(config, inference_state)
    accuracy = config.options.accuracy
    # A bias correction's error is far more expensive to reduce, so the sampling error is reduced to compensate. The
    # sampling error is stated as two standard errors.
    posterior = grow_until(
        math.sqrt(max(accuracy**2 - (2 * bias_error_sd) ** 2, (_MIN_SAMPLING_ERROR_RATIO * accuracy) ** 2)), budget
    )
    extended_budget, error_ratio = _compute_extended_budget(config, inference_state, budget)
    return grow_until(error_ratio * accuracy, extended_budget) if extended_budget > budget else posterior


def sample_trial(
    config: ResolvedConfig,
    inference_state: InferenceState,
    growing_sample: GrowingSample,
    can_refit: bool,
    min_size: int,
) -> WeightedPosterior:
    """Return the posterior at the requested accuracy, or on fewer points if its proposal should be replaced.

    The sample has at least `min_size` points. `can_refit` is passed to `should_replace_proposal`.
    """
    budget = compute_point_budget(config, inference_state)
    error_ratio = 1 if config.runner.filter.is_exact(config.equations) else _APPROXIMATE_TRIAL_ERROR_RATIO
    target_error = error_ratio * config.options.accuracy
    max_size = min(budget // error_ratio**2, _compute_cache_capacity(config))
    if min_size:
        posterior = growing_sample.grow_to(min_size)
    else:
        posterior = growing_sample.grow_until(
            target_error, min(max_size, max(budget // 8, 2 * get_online_point_count(config)))
        )
    if should_replace_proposal(config, inference_state, posterior, can_refit):
        return posterior
    return growing_sample.grow_until(target_error, max_size)


def should_replace_proposal(
    config: ResolvedConfig, inference_state: InferenceState, posterior: WeightedPosterior, can_refit: bool
) -> bool:
    """Return whether the budget is insufficient or, with `can_refit`, a refit costs less than the points it saves."""
    error_ratio = predict_error_ratio(config, inference_state, posterior)
    spent_fraction = posterior.grid.size / compute_point_budget(config, inference_state)
    return error_ratio > RECOVERY_ERROR_RATIO or (
        can_refit and spent_fraction <= _MAX_SPENT_FRACTION and error_ratio**2 - spent_fraction > _REFIT_BUDGET_FRACTION
    )


def predict_error_ratio(config: ResolvedConfig, inference_state: InferenceState, posterior: WeightedPosterior) -> float:
    """Return the error ratio that the full budget would achieve, or zero if no proposal would be much better."""
    if any(posterior._iter_diagnostics(True)):
        return math.inf
    unit_sample_error = posterior._precision.error_sd * math.sqrt(posterior.grid.size)
    # For a well-fitted proposal this is 1.5 to 2.5 times the square root of the parameter count.
    if (
        unit_sample_error < 3 * math.sqrt(len(posterior.names))
        or posterior._precision.error_sd <= config.options.accuracy
    ):
        return 0.0
    return unit_sample_error / math.sqrt(compute_point_budget(config, inference_state)) / config.options.accuracy


def _compute_extended_budget(config: ResolvedConfig, inference_state: InferenceState, budget: int) -> tuple[int, float]:
    """Return `(max_size, error_ratio)`: a result may grow to `max_size` points while it exceeds `error_ratio`."""
    if inference_state.history is None or get_adapter(config).budget():
        return budget, 1
    if (
        affordable_count := compute_noisy_point_budget(
            config, max(inference_state.history.length, 1), extended_budget=True
        )
    ) is not None:
        return min(int(affordable_count), 4 * budget), 0.8 * WARNING_ERROR_RATIO
    return compute_snapshot_point_budget(config, inference_state, 4 * budget), _OVER_BUDGET_ERROR_RATIO


class GrowingSample:
    """An importance sample that grows in batches. Filter states are cached, so later snapshots need not replay them."""

    def __init__(
        self, config: ResolvedConfig, inference_state: InferenceState, evaluator: Evaluator, cache: PointsCache
    ) -> None:
        self._config = config
        self._inference_state = inference_state
        self._evaluator = evaluator
        self._proposal = get_proposal(inference_state)
        key = None if self._proposal is None else self._proposal.tobytes()
        self._cached_batches = cache.batches.pop(key, {})
        cache.batches = dict([*cache.batches.items(), (key, self._cached_batches)][-_CACHED_PROPOSAL_COUNT:])
        self._batches: list[tuple[Array, Array, Array]] = []
        self._concatenated_batches = cache.concatenated_batches
        self._size = 0
        self._posterior: WeightedPosterior | None = None
        self._control_variate = (
            ControlVariate(inference_state, self._draw_points)
            if ControlVariate.is_worthwhile(config, inference_state)
            else None
        )

    def grow_until(self, target_error: float, max_size: int) -> WeightedPosterior:
        """Return the posterior once its error is at most `target_error`, or the sample reaches `max_size`."""
        min_size = _MIN_SIZE_WITH_CONTROL_VARIATE if self._control_variate else 0
        initial_size = max(min(max(2 * get_online_point_count(self._config), min_size), max_size), 2 * SET_COUNT)
        posterior = self._posterior or self.grow_to(1 << (initial_size.bit_length() - 1))
        while _get_next_size(self._size) <= max_size and (
            posterior._precision.error_sd > target_error or any(posterior._iter_diagnostics(True))
        ):
            # Estimating the error takes time, so skip the sizes that are clearly too small.
            predicted_size = 0.8 * self._size * (posterior._precision.error_sd / target_error) ** 2
            size = _get_next_size(self._size)
            while _get_next_size(size) <= min(predicted_size, max_size):
                size = _get_next_size(size)
            posterior = self.grow_to(size)
        return posterior

    def grow_to(self, size: int) -> WeightedPosterior:
        """Grow the sample to `size` points and return its posterior."""
        config = self._config
        batch_size = int(
            np.clip(_BATCH_BYTES // (8 * config.state_row_count) // SET_COUNT * SET_COUNT, SET_COUNT, _MAX_BATCH_SIZE)
        )
        while self._size < size:
            # Batches end at every size that can be requested, so that all snapshots use the same batches.
            end = min(
                self._size + batch_size,
                _get_next_size(max(self._size, min(size, 2 * get_online_point_count(config)) - 1)),
            )
            self._batches.append(self._evaluate_batch(self._size, min(end, size)))
            self._size = min(end, size)
        points, log_volumes, log_posteriors = zip(*self._batches, strict=True)
        # Retained results share their points, which take most of their memory.
        if (sample := self._concatenated_batches.get(size)) is None or sample._proposal is not self._proposal:
            sample_log_volumes = np.concatenate(log_volumes) - math.log(size)
            sample = ImportanceSample(np.hstack(points), sample_log_volumes, self._proposal, set_count=SET_COUNT)
            self._concatenated_batches[size] = sample
            for old_size in list(self._concatenated_batches)[:-_CACHED_SAMPLE_COUNT]:
                del self._concatenated_batches[old_size]
        log_posterior = np.concatenate(log_posteriors)
        posterior = WeightedPosterior(
            config.space, log_posterior - self._inference_state.offset, config.fixed_parameters, grid=sample
        )
        if self._proposal is not None:
            posterior = posterior._post_stratify(
                functools.partial(get_adapter(config).compute_marginal_cdfs, self._proposal)
            )
        if self._control_variate:
            controlled = attrs.evolve(posterior, control_variate=self._control_variate.build_sample(size), strata=None)
            if controlled._precision.error_sd < _MAX_CONTROLLED_ERROR_RATIO * posterior._precision.error_sd:
                posterior = controlled
            else:
                self._control_variate = None
        self._posterior = posterior
        return posterior

    def _draw_points(self, start: int, end: int) -> tuple[Array, Array]:
        """Return points `start` to `end` and their negative log proposal density."""
        sample = draw_sample(self._config, self._proposal, end, self._config.create_rng(0, "sets"), SET_COUNT, start)
        return sample.points, sample.log_volumes + math.log(end)

    def _evaluate_batch(self, start: int, end: int) -> tuple[Array, Array, Array]:
        """Return points `start` to `end`, their negative log proposal density, and their log posterior."""
        config, observation_count, history = (
            self._config,
            self._inference_state.observation_count,
            self._inference_state.history,
        )
        batch = self._cached_batches.get((start, end))
        if (
            batch is None
            or history is None
            or not history.dropped_count <= batch.observation_count <= observation_count
        ):
            points, log_volumes = self._draw_points(start, end)
            batch = FilteredBatch(observation_count, points, log_volumes, self._evaluator.evaluate_points(points))
        elif batch.observation_count < observation_count:
            bank = config.executor.create_bank(config.runner, batch.values.parameters, batch.values.state)
            bank, log_likelihood = continue_replay(
                config, bank, batch.values.log_likelihood, history.get_rows_after(batch.observation_count)
            )
            batch = batch._replace(
                observation_count=observation_count,
                values=batch.values._replace(state=bank.state, log_likelihood=log_likelihood),
            )
        if history is not None and end <= _compute_cache_capacity(config):
            self._cached_batches[start, end] = batch
        log_posterior = (
            self._evaluator.apply_bias_correction(batch.points, batch.values.log_likelihood) + batch.values.log_prior
        )
        return batch.points, batch.log_volumes, np.fmax(log_posterior, -math.inf)


def _compute_cache_capacity(config: ResolvedConfig) -> int:
    """Return the number of points whose filter states, coordinates and parameters fit in the cache."""
    return _CACHE_BYTES // (8 * (config.state_row_count + 2 * len(config.space.dimensions) + 4))


def _get_next_size(size: int) -> int:
    """Return the next power of two, where Sobol points are most uniform, or the next midpoint between two powers."""
    step = 1 << (size.bit_length() - 2)
    return (size // step + 1) * step
