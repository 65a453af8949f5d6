"""Measuring the Monte Carlo noise of a filter's log likelihood, and reducing it with more particles.

Importance weights stay unbiased under independent noise. A variance v multiplies the required points by exp(v) and is
inversely proportional to the particle count, so v near 1 is cheapest (Tran, Scharth, Pitt and Kohn, "Importance
sampling squared").
"""

import math
from collections.abc import Iterator
from typing import cast

import attrs
import numpy as np

from ..contracts import NoisyFilter, ScatterAdapter
from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array
from ..numerics.weighted import select_indices_unnormalised
from .config import ResolvedConfig
from .state import InferenceState, update_log_likelihood

_REPLICATE_COUNT = 8
_TARGET_VARIANCE, _MAX_VARIANCE = 1.0, 4.0
# Without free parameters, no average over points reduces the noise in the evidence.
_TARGET_VARIANCE_ALL_FIXED, _MAX_VARIANCE_ALL_FIXED = 0.002, 0.04
# Time on one core. A snapshot may always use the base budget, and the extended one to reach `_MIN_POINTS` or to resolve
# a diagnostic.
_BASE_BUDGET_NANOSECONDS, _EXTENDED_BUDGET_NANOSECONDS = 1e10, 6e10
_MIN_POINTS = 6200
_MAX_STATE_ROWS = 2**16
# Measured variances are rounded to powers of this factor, so that floating-point error changes no decision.
_VARIANCE_ROUNDING_FACTOR = 2**0.5
# A noisy filter's step costs thousands of Kalman steps. Its replays may take this multiple of the forward work.
_REPLAY_WORK_FACTOR, _INITIAL_ROW_ALLOWANCE = 4, 30
_MAX_ROUNDS = 6


def is_noisy(config: ResolvedConfig) -> bool:
    return isinstance(config.runner.filter, NoisyFilter)


def estimate_noise_variance(config: ResolvedConfig, inference_state: InferenceState, *, at_peak: bool = False) -> float:
    """Estimate the noise variance of the log likelihood across the posterior; 0 without noise or a history."""
    if not is_noisy(config) or inference_state.history is None or not inference_state.history.length:
        return 0.0
    if config.space.dimensions:
        replicates = perturb_points(inference_state.grid.points[:, _select_probe_indices(inference_state, at_peak)])
        log_likelihoods = replay_points(config, inference_state, replicates.reshape(len(replicates), -1))[1].reshape(
            -1, _REPLICATE_COUNT
        )
    else:
        reseeded_configs = (
            _replace_seed(config, config.options.seed + seed_offset)
            for seed_offset in range(1, 2 * _REPLICATE_COUNT + 1)
        )
        log_likelihoods = np.array(
            [
                [
                    replay_points(reseeded_config, inference_state, inference_state.grid.points)[1][0]
                    for reseeded_config in reseeded_configs
                ]
            ]
        )
    is_finite = np.isfinite(log_likelihoods)
    variances = [
        replicate_values[mask].var(ddof=1)
        for replicate_values, mask in zip(log_likelihoods, is_finite, strict=True)
        if mask.sum() > 1
    ]
    # A likelihood estimate of zero, when every particle has zero weight, also adds to the variance of the weights.
    total_variance = float(np.mean(variances or [_MAX_VARIANCE])) - math.log(max(is_finite.mean(), 0.01))
    return float(
        _VARIANCE_ROUNDING_FACTOR ** round(math.log(min(max(total_variance, 1e-9), 1e9), _VARIANCE_ROUNDING_FACTOR))
    )


def perturb_points(points: Array) -> Array:
    """Return perturbed copies along a new last axis. The perturbation changes only a point's random numbers."""
    return np.asarray(points[..., None] + 1e-8 * (1 + np.abs(points[..., None])) * np.arange(1, _REPLICATE_COUNT + 1))


def _select_probe_indices(inference_state: InferenceState, at_peak: bool) -> list[int]:
    """Select the two best points and, unless `at_peak`, the ends of each 98% interval, where noise is often largest."""
    log_posterior = (inference_state.log_posterior - inference_state.log_posterior.max()).round(3)
    indices = np.argsort(-log_posterior, kind="stable")[:2].tolist()
    weights = np.exp(
        log_posterior + inference_state.grid.log_volumes - (log_posterior + inference_state.grid.log_volumes).max()
    )
    for order in () if at_peak else np.argsort(inference_state.grid.points, axis=1, kind="stable"):
        indices += order[select_indices_unnormalised(weights[order], np.array([0.01, 0.99]))].tolist()
    return cast(list[int], indices)


def replay_points(config: ResolvedConfig, inference_state: InferenceState, points: Array) -> tuple[Array, Array]:
    """Return the filter state and the log likelihood of the stored observations at unconstrained `points`."""
    assert inference_state.history is not None, "there is nothing to replay without a history"
    start_state = (
        None
        if inference_state.replay_start_state is None
        else np.repeat(inference_state.replay_start_state, points.shape[1], axis=1)
    )
    return config.filter_from_start(config.space.to_natural(points), inference_state.history.rows, start_state)


def _replace_seed(config: ResolvedConfig, seed: int) -> ResolvedConfig:
    return attrs.evolve(config, runner=attrs.evolve(config.runner, equations=attrs.evolve(config.equations, seed=seed)))


def compute_noisy_point_budget(
    config: ResolvedConfig, row_count: int, *, extended_budget: bool = False
) -> float | None:
    """Return how many points a snapshot may replay, or None if the filter is not noisy."""
    if not isinstance(filter := config.runner.filter, NoisyFilter):
        return None
    nanoseconds_per_point = row_count * filter.particles * filter.nanoseconds(config.equations)
    return max(
        _BASE_BUDGET_NANOSECONDS / nanoseconds_per_point,
        min(_EXTENDED_BUDGET_NANOSECONDS / nanoseconds_per_point, math.inf if extended_budget else _MIN_POINTS),
    )


def compute_replay_budget(config: ResolvedConfig, inference_state: InferenceState) -> float:
    """Return the cumulative limit, in points times rows, on the replays for adapting the points."""
    return (
        _REPLAY_WORK_FACTOR * (inference_state.forward_work + _INITIAL_ROW_ALLOWANCE * inference_state.grid.size)
        if is_noisy(config)
        else math.inf
    )


def get_max_rounds(config: ResolvedConfig, default: int) -> int:
    """Limit the adaptation rounds: noise makes the effective sample size erratic, so convergence may be slow."""
    return _MAX_ROUNDS if is_noisy(config) else default


def temper_log_likelihood(log_likelihood: Array, noise_sd: float) -> Array:
    """Temper the likelihood that an adapter sees, so that its noise sd is at most 1. This widens the proposal."""
    if noise_sd <= 1:
        return log_likelihood
    peak = np.nanmax(log_likelihood)
    return np.asarray(peak + (log_likelihood - peak) / noise_sd)


def increase_particle_count(
    config: ResolvedConfig, inference_state: InferenceState
) -> tuple[ResolvedConfig, InferenceState]:
    """Refilter the same points for a snapshot, with as many particles as are needed and fit the budget."""
    filter, history = config.runner.filter, inference_state.history
    # Once old rows are dropped, replays start from a state that has the old particle count.
    if (
        not isinstance(filter, NoisyFilter)
        or history is None
        or not history.length
        or inference_state.replay_start_state is not None
    ):
        return config, inference_state
    if not isinstance(config.options.adapter, ScatterAdapter):
        return config, inference_state
    target_variance, point_count = (
        (_TARGET_VARIANCE, _MIN_POINTS) if config.space.dimensions else (_TARGET_VARIANCE_ALL_FIXED, 200)
    )
    max_growth = min(_MAX_STATE_ROWS / config.state_row_count, config.max_points / inference_state.grid.size)
    max_particles = min(
        _EXTENDED_BUDGET_NANOSECONDS / (point_count * history.length * filter.nanoseconds(config.equations)),
        max_growth * filter.particles,
    )
    new_config, particle_count = config, filter.particles
    while (
        max_particles > _VARIANCE_ROUNDING_FACTOR * particle_count
        and (variance_ratio := estimate_noise_variance(new_config, inference_state) / target_variance) > 1
    ):
        # A filter that occasionally diverges improves faster than in proportion, so each increase is at most fourfold.
        particle_count = int(min(particle_count * min(variance_ratio, 4), max_particles))
        new_config = config.with_filter(filter.with_particles(particle_count))
    return (
        (config, inference_state)
        if new_config.state_row_count == config.state_row_count
        else (new_config, _refilter_points(new_config, inference_state))
    )


def _refilter_points(config: ResolvedConfig, inference_state: InferenceState) -> InferenceState:
    assert inference_state.history is not None, "increasing the particle count requires a history"
    parameters = config.space.on_grid(inference_state.grid)[0]
    state, replayed_log_likelihood = replay_points(config, inference_state, inference_state.grid.points)
    log_likelihood, offset, _ = update_log_likelihood(
        np.zeros(len(replayed_log_likelihood)),
        replayed_log_likelihood,
        inference_state.log_prior,
        inference_state.observation_count,
    )
    new_state = inference_state._replace(
        bank=config.executor.create_bank(config.runner, parameters, state),
        log_likelihood=log_likelihood,
        offset=offset,
        uncertainty=np.zeros(len(replayed_log_likelihood)),
    )
    if inference_state.residual_start_state is None:
        return new_state
    scored_rows = inference_state.history.rows[
        : inference_state.observation_count - sum(map(len, inference_state.pending_residual_rows))
    ]
    best_parameters = parameters[:, [new_state.log_posterior.argmax()]]
    return new_state._replace(residual_start_state=config.filter_from_start(best_parameters, scored_rows)[0])


def diagnose_noise(config: ResolvedConfig, inference_state: InferenceState) -> Iterator[Diagnostic]:
    filter = config.runner.filter
    if not isinstance(filter, NoisyFilter) or not inference_state.observation_count:
        return
    if inference_state.history is None:
        yield Diagnostic(
            DiagnosticCode.NOISY,
            "The filter's likelihood is noisy, and there is no history on which to measure the noise or to use more "
            "particles. Raise --history, or compare with another --seed.",
        )
    elif (noise_variance := estimate_noise_variance(config, inference_state, at_peak=True)) > (
        _MAX_VARIANCE if config.space.dimensions else _MAX_VARIANCE_ALL_FIXED
    ):
        yield Diagnostic(
            DiagnosticCode.NOISY,
            f"With {filter.particles:,} particles the log likelihood has an sd of "
            f"{math.sqrt(noise_variance):.2g} nats, so the result's error may exceed its stated error. "
            "Give the filter more particles, or check for observations that are very improbable under the model.",
        )
