"""The posterior of a snapshot by importance sampling: find all modes, fit a proposal, and sample to the accuracy.

A *pilot* is a small sample from a proposal that was fitted for a snapshot. A *trial* is a larger sample that tests that
proposal. The proposal is fitted at a rounded observation count shortly before the current one. Later snapshots then
obtain the same proposal, so they can advance its points instead of replaying them, and still equal a single snapshot.
"""

import math
from collections.abc import Iterator
from typing import cast

from ...diagnostics import Diagnostic, DiagnosticCode
from ...posterior.importance_sample import ImportanceSample, compute_effective_sample_size
from ...posterior.weighted import WeightedPosterior
from ..cache import ConvergedPoints, PilotSample, PointsCache, TrialSample
from ..config import ResolvedConfig
from ..modes import MIN_RELEVANT_MASS, find_modes, make_missed_mode_diagnostic, track_modes
from ..noise import is_noisy
from ..replay import Bias, ReplayEvaluator, continue_replay
from ..state import InferenceState
from .adaptation import adapt_proposal, build_posterior, create_evaluator, move_to_sample
from .proposal_sampling import compute_proposal_log_density
from .recovery import ProposalRecovery
from .sample_growth import (
    WARNING_ERROR_RATIO,
    GrowingSample,
    sample_to_accuracy,
    sample_trial,
    should_replace_proposal,
)

# Proposals are fitted this many rows apart, but at most an 8th and at least a 128th of the observation count.
_FIT_SPACING_ROWS = 16
_MIN_ROUNDING_BITS = 4
_MAX_ROUNDING_BITS = 7
# A proposal is reused while it retains this fraction of its effective sample size.
_MIN_ESS_RATIO_FOR_REUSE = 0.55
# Above this fraction, the next proposal is fitted from it without a new mode search.
_MIN_ESS_RATIO_FOR_WARM_START = 0.1
# A forecast averages over the parameters, so this many effective points give it to a few hundredths of its sd.
_MIN_FORECAST_EFFECTIVE_SIZE = 500


def converge_points(config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache) -> ConvergedPoints:
    """Return a pilot sample and the modes, from the earliest proposal that still suits the current posterior."""
    cache.trial = None
    for pilot, advanced_state in _iter_reusable_pilots(config, inference_state, cache):
        if (validated := _validate_pilot(config, pilot, cache)) is not pilot.fitted:
            advanced_state = _advance_pilot(config, validated.inference_state, inference_state)[0]
        if pilot.fitted.inference_state.observation_count == inference_state.observation_count:
            if cache.trial is None and _can_recover(config, inference_state):
                _run_trial(config, validated, cache)
            return validated
        converged_points = ConvergedPoints(
            advanced_state, track_modes(create_evaluator(config, advanced_state, None), validated.modes)
        )
        # Fit a later proposal only if this one was adequate when it was fitted and no longer is.
        if not _can_recover(config, advanced_state) or pilot.is_poor:
            return converged_points
        # A later proposal would have to repeat any recovery, so it is then fitted only if necessary.
        can_refit = validated is pilot.fitted
        trial = _run_trial(config, converged_points, cache, can_refit, pilot.validation_point_count)
        if not trial.should_replace:
            return converged_points
    raise AssertionError("the pilot fitted at the current observation count is always accepted")


def find_forecast_points(
    config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache
) -> InferenceState | None:
    """Return a pilot sample without a trial, or None if its weights are too uneven for a forecast."""
    pilot, advanced_state = next(_iter_reusable_pilots(config, inference_state, cache))
    fitted_posterior = build_posterior(config, pilot.fitted.inference_state)
    if any(_iter_missed_mode_diagnostics(config, fitted_posterior, pilot.fitted)):
        return None
    effective_size = compute_effective_sample_size(advanced_state.log_posterior + advanced_state.grid.log_volumes)
    return advanced_state if effective_size >= _MIN_FORECAST_EFFECTIVE_SIZE else None


def _iter_reusable_pilots(
    config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache
) -> Iterator[tuple[PilotSample, InferenceState]]:
    """Yield each pilot that suits the current posterior, earliest first, with its state after the current row."""
    fit_counts = _list_fit_counts(config, inference_state)
    history = inference_state.history
    online_sample = cast(ImportanceSample, inference_state.grid)
    origin_key = history and history.dropped_count, online_sample.points[:, :8].tobytes()
    cache.pilots = {key: pilot for key, pilot in cache.pilots.items() if key[0] in fit_counts and key[1] == origin_key}
    pilot = None
    for fit_count in fit_counts:
        pilot = cache.pilots[fit_count, origin_key] = cache.pilots.get((fit_count, origin_key)) or _fit_pilot(
            config, inference_state, fit_count, pilot
        )
        advanced_state, ess_ratio = _advance_pilot(config, pilot.fitted.inference_state, inference_state)
        if ess_ratio >= _MIN_ESS_RATIO_FOR_REUSE:
            yield pilot, advanced_state


def _list_fit_counts(config: ResolvedConfig, inference_state: InferenceState) -> list[int]:
    """Return the observation counts at which a proposal may be fitted, in ascending order up to the current count."""
    observation_count = inference_state.observation_count
    bit_length = config.discount.get_effective_count(inference_state.observation_count).bit_length()
    spacing = max(
        min(_FIT_SPACING_ROWS, 2 ** max(bit_length - _MIN_ROUNDING_BITS, 0)),
        2 ** max(bit_length - _MAX_ROUNDING_BITS, 0),
    )
    earlier_counts = (
        ()
        if inference_state.history is None
        else (
            observation_count - observation_count % spacing,
            observation_count - observation_count % max(spacing // 4, 1),
        )
    )
    # An initializer returns the likelihood of its warm-up rows at once, so filters cannot resume within them.
    return sorted(
        {observation_count, *(fit_count for fit_count in earlier_counts if fit_count >= config.warm_up_length)}
    )


def _fit_pilot(
    config: ResolvedConfig, current_state: InferenceState, fit_count: int, earlier_pilot: PilotSample | None
) -> PilotSample:
    """Fit a pilot at `fit_count`: from `earlier_pilot` if the posterior has moved little, or else by a mode search."""
    history = current_state.history
    inference_state = current_state
    if fit_count < current_state.observation_count and history is not None:
        inference_state = current_state._replace(observation_count=fit_count, history=history.truncate(fit_count))
    if earlier_pilot is not None:
        advanced_state, ess_ratio = _advance_pilot(config, earlier_pilot.fitted.inference_state, inference_state)
        if ess_ratio > _MIN_ESS_RATIO_FOR_WARM_START:
            evaluator = create_evaluator(config, advanced_state, None)
            modes = track_modes(evaluator, earlier_pilot.fitted.modes)
            return PilotSample(
                ConvergedPoints(adapt_proposal(config, advanced_state, evaluator, modes, max_rounds=2), modes)
            )
    if inference_state is not current_state:
        online_sample = cast(ImportanceSample, current_state.grid)
        inference_state = (
            move_to_sample(config, inference_state, ReplayEvaluator(config, inference_state, None), online_sample)
            or inference_state
        )
    evaluator = create_evaluator(config, inference_state, None)
    modes = find_modes(config, inference_state, evaluator)
    return PilotSample(ConvergedPoints(adapt_proposal(config, inference_state, evaluator, modes), modes))


def _validate_pilot(config: ResolvedConfig, pilot: PilotSample, cache: PointsCache) -> ConvergedPoints:
    """Run a trial of the pilot's proposal, and return its sample, or one from a better proposal if it is poor."""
    converged_points = pilot.fitted
    inference_state = pilot.fitted.inference_state
    if pilot.validated is not None or not _can_recover(config, inference_state):
        return pilot.validated or converged_points
    recovery = ProposalRecovery(
        config, create_evaluator(config, inference_state, None), inference_state.observation_count
    )
    trial = _run_trial(config, converged_points, cache, can_refit=True)
    for can_refit_again in (True, False):
        if not trial.should_replace:
            break
        converged_points = recovery.refit(converged_points, trial.posterior)
        trial = _run_trial(config, converged_points, cache, can_refit_again)
    for recovery_step in (recovery.explore_and_refit, recovery.refit):
        if trial.should_replace:
            converged_points = recovery_step(converged_points, trial.posterior)
            trial = _run_trial(config, converged_points, cache)
    pilot.validated = converged_points
    pilot.validation_point_count = trial.posterior.grid.size
    pilot.is_poor = trial.should_replace
    return converged_points


def _can_recover(config: ResolvedConfig, inference_state: InferenceState) -> bool:
    """Return whether recovery applies. A noisy filter is too expensive for it, and no proposal reduces its noise."""
    return bool(config.space.dimensions) and inference_state.history is not None and not is_noisy(config)


def _run_trial(
    config: ResolvedConfig,
    converged_points: ConvergedPoints,
    cache: PointsCache,
    can_refit: bool = False,
    min_size: int = 0,
) -> TrialSample:
    """Sample from the proposal of `converged_points` to decide whether to replace it, and cache the trial."""
    inference_state = converged_points.inference_state
    growing_sample = GrowingSample(config, inference_state, create_evaluator(config, inference_state, None), cache)
    sample_posterior = sample_trial(config, inference_state, growing_sample, can_refit, min_size)
    has_missed_mode = any(_iter_missed_mode_diagnostics(config, sample_posterior, converged_points))
    cache.trial = TrialSample(
        inference_state,
        sample_posterior,
        has_missed_mode or should_replace_proposal(config, inference_state, sample_posterior, can_refit),
        growing_sample.grow_until,
    )
    return cache.trial


def _advance_pilot(
    config: ResolvedConfig, pilot_state: InferenceState, current_state: InferenceState
) -> tuple[InferenceState, float]:
    """Advance the pilot to the current observation. Return it and the fraction of its effective sample size left."""
    if current_state.history is None or pilot_state.observation_count == current_state.observation_count:
        return pilot_state, 1.0
    rows = current_state.history.get_rows_after(pilot_state.observation_count)
    bank, log_likelihood = continue_replay(config, pilot_state.bank, pilot_state.log_likelihood, rows)
    # Take only the per-point values from the pilot. It may be from an earlier snapshot, so its other fields are stale.
    advanced_state = current_state._replace(
        grid=pilot_state.grid,
        bank=bank,
        log_prior=pilot_state.log_prior,
        log_likelihood=log_likelihood,
        offset=config.discount.compute_total_retention(rows) * pilot_state.offset,
        uncertainty=pilot_state.uncertainty,
        failed_point_count=pilot_state.failed_point_count,
    )
    ess_after, ess_before = (
        compute_effective_sample_size(inference_state.log_posterior + inference_state.grid.log_volumes)
        for inference_state in (advanced_state, pilot_state)
    )
    return advanced_state, ess_after / max(ess_before, 1)


def refine_posterior(
    config: ResolvedConfig,
    converged_points: ConvergedPoints,
    bias: Bias | None,
    bias_error_sd: float,
    cache: PointsCache,
) -> tuple[WeightedPosterior, list[Diagnostic]]:
    """Return the posterior at the requested accuracy, relative to the inference state's offset, and its diagnostics."""
    inference_state, modes = converged_points
    if not config.space.dimensions:
        return build_posterior(config, inference_state), []
    evaluator = create_evaluator(config, inference_state, bias)
    trial = cache.trial
    # The trial continues as the result, unless a bias correction has changed the posterior since.
    if trial and trial.inference_state is inference_state and bias is None:
        grow_until = trial.grow_until
    else:
        grow_until = GrowingSample(config, inference_state, evaluator, cache).grow_until
    sample_posterior = sample_to_accuracy(config, inference_state, grow_until, bias_error_sd)
    if bias is not None:
        modes = track_modes(evaluator, modes)
    if modes:
        sample_posterior = sample_posterior._with_mode(max(modes, key=lambda mode: mode.height).point)
    return sample_posterior, [
        *_iter_accuracy_diagnostics(config, sample_posterior),
        *_iter_missed_mode_diagnostics(config, sample_posterior, ConvergedPoints(inference_state, modes)),
    ]


def _compute_error_ratio(config: ResolvedConfig, sample_posterior: WeightedPosterior) -> float:
    """Return the estimated error divided by the requested accuracy."""
    return sample_posterior._precision.error_sd / config.options.accuracy


def _iter_accuracy_diagnostics(config: ResolvedConfig, sample_posterior: WeightedPosterior) -> Iterator[Diagnostic]:
    if _compute_error_ratio(config, sample_posterior) > WARNING_ERROR_RATIO:
        yield Diagnostic(
            DiagnosticCode.SETS_DISAGREE,
            f"Independent sets of points put the quantiles about {sample_posterior._precision.error_sd:.2g} sd "
            f"apart, and the budget is exhausted at {sample_posterior.grid.size:,} points. Raise the adapter's "
            "max_points, or accept that error with --accuracy. If a quantile falls between two modes, priors that "
            "exclude one of them will resolve it.",
        )


def _iter_missed_mode_diagnostics(
    config: ResolvedConfig, sample_posterior: WeightedPosterior, converged_points: ConvergedPoints
) -> Iterator[Diagnostic]:
    proposal = sample_posterior.grid._proposal
    log_total_mass = sample_posterior.log_normaliser + converged_points.inference_state.offset
    if proposal is None:
        return
    for mode in converged_points.modes:
        if (relative_mass := math.exp(min(mode.log_mass - log_total_mass, 30))) > MIN_RELEVANT_MASS:
            log_weight = (
                mode.height
                - compute_proposal_log_density(config, proposal, mode.point[:, None])[0]
                - math.log(sample_posterior.grid.size)
            )
            # If a single point at the peak would outweigh the mode's total mass, the sample has no point there.
            if log_weight > mode.log_mass - 1:
                yield make_missed_mode_diagnostic(config, mode, relative_mass)
