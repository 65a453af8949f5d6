"""Adaptation of the proposal: refit it and draw new points when the effective sample size becomes too small.

An *ESS fraction* is the effective sample size divided by the number of points.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import attrs
import numpy as np

from ...contracts import Mode, ScatterCheck
from ...numerics import Array
from ...posterior.importance_sample import ImportanceSample, compute_effective_sample_size
from ...posterior.weighted import WeightedPosterior
from .. import noise
from ..config import ResolvedConfig
from ..modes import find_modes
from ..replay import Bias, Evaluator, ReplayEvaluator
from ..state import InferenceState
from .proposal_sampling import compute_pilot_size, draw_sample, get_adapter, get_online_point_count
from .surrogate import RegressionSurrogate

_MAX_ROUNDS = 30
# Sums of log densities round differently when the data arrive in different chunks. Fitting would amplify that, so the
# log likelihood is quantised before an adapter receives it.
_QUANTISATION_NATS = 1 / 32
# A redraw replays every point, where a grid replays a few, so the interpolator's budget is multiplied by this.
_BUDGET_FACTOR = 4
# The number of samples that one check is likely to draw.
_EXPECTED_REDRAW_COUNT = 4
_MIN_RETAINED_ESS_FRACTION = 0.8


def build_posterior(config: ResolvedConfig, inference_state: InferenceState) -> WeightedPosterior:
    """Return the posterior on the current points."""
    return WeightedPosterior(
        config.space,
        inference_state.log_posterior,
        config.fixed_parameters,
        grid=cast(ImportanceSample, inference_state.grid),
    )


def create_evaluator(config: ResolvedConfig, inference_state: InferenceState, bias: Bias | None) -> Evaluator:
    """Return an evaluator that replays the history, or a regression surrogate if there is no history."""
    return (
        RegressionSurrogate(config, inference_state)
        if inference_state.history is None
        else ReplayEvaluator(config, inference_state, bias)
    )


def adapt_points(
    config: ResolvedConfig,
    inference_state: InferenceState,
    *,
    bias: Bias | None = None,
    ignore_budget: bool = False,
    limit: float = math.inf,
) -> InferenceState:
    """Run one check by the adapter, and redraw the points if it refits. `Placement` describes the arguments."""
    if bias is not None:
        # A bias is passed only for a snapshot, whose proposal must also suit the corrected posterior.
        sample = cast(ImportanceSample, inference_state.grid)
        evaluator = create_evaluator(config, inference_state, bias)
        corrected_log_posterior = inference_state.log_posterior + bias(
            sample.points, inference_state.log_likelihood + inference_state.offset
        )
        ess_fraction = compute_effective_sample_size(corrected_log_posterior + sample.log_volumes) / sample.size
        return (
            inference_state
            if ess_fraction > _MIN_RETAINED_ESS_FRACTION * sample._share_when_drawn
            else adapt_proposal(config, inference_state, evaluator, ())
        )
    budget = _BUDGET_FACTOR * config.options.interpolator.replay_budget(inference_state.forward_work)
    budget = min(budget, noise.compute_replay_budget(config, inference_state))
    # When over budget, postpone the redraw until the forward work has raised the budget. A snapshot never waits.
    if inference_state.replay_work > budget and inference_state.history is not None and not ignore_budget:
        return inference_state
    if (
        inference_state.history is not None
        and _EXPECTED_REDRAW_COUNT * inference_state.grid.size * inference_state.history.length > limit
    ):
        # A deferred replay will replace the surrogate's values, and a redraw would waste one that is in progress.
        return (
            inference_state
            if inference_state.deferred_replay
            else adapt_proposal(config, inference_state, RegressionSurrogate(config, inference_state))
        )
    return adapt_proposal(config, inference_state, create_evaluator(config, inference_state, None))


def adapt_proposal(
    config: ResolvedConfig,
    inference_state: InferenceState,
    evaluator: Evaluator,
    modes: Sequence[Mode] | None = None,
    max_rounds: int = _MAX_ROUNDS,
) -> InferenceState:
    """Alternate fitting a proposal and drawing from it, until the adapter accepts the sample.

    With `modes`, the proposal is for a snapshot. Without them it is for the online points, and the mode search runs
    only if the adapter requests it.
    """
    if not config.space.dimensions:
        return inference_state
    is_thorough = modes is not None
    ess_fractions: tuple[float, ...] = ()
    rng = config.create_rng(inference_state.observation_count, "reading" if is_thorough else "running")
    size = compute_pilot_size(config, inference_state) if is_thorough else get_online_point_count(config)
    search_modes = functools.cache(
        functools.partial(
            find_modes, config, inference_state, evaluator, max_point_budget=16 * inference_state.grid.size
        )
    )
    for _ in range(min(noise.get_max_rounds(config, _MAX_ROUNDS), max_rounds)):
        check = _build_round_check(
            inference_state, evaluator, ess_fractions, is_thorough, search_modes if modes is None else lambda: modes
        )
        if (proposal := get_adapter(config).refit(check)) is None:
            break
        ess_fractions = (*ess_fractions, check.share)
        inference_state = (
            move_to_sample(config, inference_state, evaluator, draw_sample(config, proposal, size, rng))
            or inference_state
        )
    return inference_state._replace(replay_work=inference_state.replay_work + evaluator.work)


def move_to_sample(
    config: ResolvedConfig, inference_state: InferenceState, evaluator: Evaluator, sample: ImportanceSample
) -> InferenceState | None:
    """Return the inference state on the points of `sample`, or None if all of them have zero weight."""
    values = evaluator.evaluate_points(sample.points)
    log_posterior = np.fmax(values.log_likelihood + values.log_prior, -math.inf)
    if (peak := float(log_posterior.max())) == -math.inf:
        return None
    tempered_log_likelihood = noise.temper_log_likelihood(
        evaluator.apply_bias_correction(sample.points, values.log_likelihood), evaluator.noise_sd
    )
    ess_fraction = (
        compute_effective_sample_size(
            np.fmax(tempered_log_likelihood + values.log_prior, -math.inf) + sample.log_volumes
        )
        / sample.size
    )
    return inference_state._replace(
        grid=attrs.evolve(sample, share_when_drawn=round(ess_fraction, 4)),
        bank=config.executor.create_bank(config.runner, values.parameters, values.state),
        log_prior=values.log_prior,
        log_likelihood=values.log_likelihood - peak,
        offset=peak,
        uncertainty=values.uncertainty,
        failed_point_count=inference_state.failed_point_count + int(np.isnan(values.log_likelihood).sum()),
    )


def _build_round_check(
    inference_state: InferenceState,
    evaluator: Evaluator,
    ess_fractions: tuple[float, ...],
    is_thorough: bool,
    get_modes: Callable[[], Sequence[Mode]],
) -> ScatterCheck:
    """Build the check for the current points. `ess_fractions` are those of the earlier rounds."""
    sample = cast(ImportanceSample, inference_state.grid)
    log_likelihood = np.fmax(
        evaluator.apply_bias_correction(sample.points, inference_state.log_likelihood + inference_state.offset),
        -math.inf,
    )
    log_likelihood = noise.temper_log_likelihood(log_likelihood, evaluator.noise_sd)
    check = build_check(
        sample._proposal,
        sample.points,
        inference_state.log_prior,
        log_likelihood,
        sample.log_volumes,
        is_thorough=is_thorough,
        modes=get_modes,
    )
    return attrs.evolve(check, earlier_shares=ess_fractions, share_when_drawn=sample._share_when_drawn)


def quantise_log_density(log_density: Array) -> Array:
    """Round `log_density`, so that a fit to it does not depend on how the data were divided into calls."""
    with np.errstate(over="ignore"):
        return np.round(log_density / _QUANTISATION_NATS) * _QUANTISATION_NATS


def build_check(
    proposal: Array | None,
    points: Array,
    log_prior: Array,
    log_likelihood: Array,
    log_volumes: Array,
    *,
    is_thorough: bool,
    modes: Callable[[], Sequence[Mode]],
) -> ScatterCheck:
    """Build the adapter's check for a weighted sample, as the first round of an adaptation."""
    log_likelihood = quantise_log_density(log_likelihood)
    return ScatterCheck(
        law=proposal,
        points=points,
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        log_volumes=log_volumes,
        share=compute_effective_sample_size(log_likelihood + log_prior + log_volumes) / len(log_volumes),
        earlier_shares=(),
        share_when_drawn=1.0,
        thorough=is_thorough,
        modes=modes,
    )
