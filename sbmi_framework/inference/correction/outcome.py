"""Applying a bias correction to a snapshot, and reporting its effect or why it failed."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ...contracts import Filter
from ...diagnostics import Diagnostic, DiagnosticCode
from ...posterior.base import LEVELS, Posterior
from ...registry.discovery import get_registry
from ..config import ResolvedConfig
from ..evidence import compute_log_evidence
from ..history import History
from ..placement import get_placement
from ..replay import Bias
from ..state import InferenceState
from .bias_estimators import ReferenceEstimator
from .estimation import CorrectionResult
from .sources import find_reference

_MAX_RESIDUAL_NATS, _MAX_ERROR_SD = 0.1, 0.06


class CorrectionMethod(enum.StrEnum):
    """The values of `Correction.filter` if no exact filter measured the bias."""

    SAMPLING = "importance sampling"
    REFINEMENT = "a pass over the whole series"


@attrs.frozen
class Correction:
    """The bias of an approximate filter that was measured and removed."""

    filter: str
    """The exact filter that measured it."""
    points: int
    """The number of points at which that filter ran."""
    shift_sd: float
    """The largest shift of a reported quantile, in posterior standard deviations."""
    log_evidence: float
    """The change in the log evidence."""
    residual: float
    """The estimated error left in the log posterior, in nats."""
    error_sd: float = 0.0
    """The standard error that this leaves in a reported quantile, in posterior standard deviations."""


class CorrectionOutcome(NamedTuple):
    """The corrected inference state, or the original one if the other fields are None."""

    inference_state: InferenceState
    diagnostics: tuple[Diagnostic, ...] = ()
    bias: Bias | None = None
    correction: Correction | None = None
    source: Filter | None = None
    """The filter whose `BiasCorrection` members measured the bias."""


def apply_correction(
    config: ResolvedConfig,
    inference_state: InferenceState,
    corrector: Callable[[InferenceState, History], tuple[CorrectionResult | None, list[str]]] | None,
    unmasked_state: InferenceState,
) -> CorrectionOutcome:
    """Remove an approximate filter's bias with `corrector`, if there is one, and diagnose any that remains.

    `unmasked_state` is like `inference_state`, but no rows were masked from its filters.
    """
    if not inference_state.observation_count or config.runner.filter.is_exact(config.equations):
        return CorrectionOutcome(inference_state)
    if corrector is None or unmasked_state.history is None:
        reason = _describe_skipped_correction(config, is_enabled=corrector is not None)
        return CorrectionOutcome(inference_state, create_bias_diagnostics(config, reason))
    corrected, failures = corrector(inference_state, unmasked_state.history)
    failure_text = "; ".join(dict.fromkeys(failures)) or "no exact filter can check it"
    if corrected is None:
        reason = f"its bias was not corrected: {failure_text}. To estimate the error, fit simulated data"
        return CorrectionOutcome(inference_state, create_bias_diagnostics(config, reason))
    correction = _summarize_correction(config, unmasked_state, corrected)
    diagnostics = create_bias_diagnostics(config, _describe_remaining_bias(config, correction, failure_text))
    return CorrectionOutcome(
        corrected.inference_state, diagnostics, corrected.bias, correction, corrected.estimator.source
    )


def _summarize_correction(
    config: ResolvedConfig, biased_state: InferenceState, corrected: CorrectionResult
) -> Correction:
    states = (biased_state, corrected.inference_state)
    posteriors = [get_placement(config).build_posterior(config, state) for state in states]
    biased_evidence, corrected_evidence = (
        compute_log_evidence(config, state, posterior.log_normaliser)
        for state, posterior in zip(states, posteriors, strict=True)
    )
    if isinstance(estimator := corrected.estimator, ReferenceEstimator):
        method = get_registry().describe("filter", estimator.reference)
    else:
        method = str(CorrectionMethod.SAMPLING if estimator.is_sampled else CorrectionMethod.REFINEMENT)
    return Correction(
        method,
        len(corrected.sites.standard_errors),
        _compute_quantile_shift(*posteriors),
        corrected_evidence - biased_evidence,
        corrected.residual,
        corrected.error_sd,
    )


def create_bias_diagnostics(config: ResolvedConfig, reason: str | None) -> tuple[Diagnostic, ...]:
    if reason is None:
        return ()
    name = get_registry().describe("filter", config.runner.filter)
    return (Diagnostic(DiagnosticCode.APPROXIMATE, f"The filter {name} is approximate on this model, and {reason}."),)


def _describe_skipped_correction(config: ResolvedConfig, *, is_enabled: bool) -> str:
    reason = (
        "there is no history to check it on. Raise --history" if is_enabled else "its correction is off. Turn it on"
    )
    if (reference := find_reference(config)) is None:
        return reason
    return f"{reason}, or use --filter {get_registry().describe('filter', reference)}"


def _describe_remaining_bias(config: ResolvedConfig, correction: Correction, failure_text: str) -> str | None:
    """Return why the corrected result is less accurate than an exact filter's, with a remedy; None if it is not."""
    if correction.filter == CorrectionMethod.SAMPLING:
        return _describe_bias_after_sampling(config, correction)
    if correction.filter == CorrectionMethod.REFINEMENT:
        return (
            f"its correction is unverified: {failure_text}. A bias of {correction.shift_sd:.2f} sd was found by a "
            "second approximation, and removed. To estimate the remaining error, fit simulated data"
        )
    if correction.residual <= _MAX_RESIDUAL_NATS:
        return None
    return (
        f"its bias is too irregular to remove ({correction.residual:.2g} nats are left). "
        f"Use --filter {correction.filter}"
    )


def _describe_bias_after_sampling(config: ResolvedConfig, correction: Correction) -> str | None:
    if config.space.dimensions:
        remaining_error, tolerance, unit = correction.error_sd, max(_MAX_ERROR_SD, 2 * config.options.accuracy), "sd"
    else:
        remaining_error, tolerance, unit = correction.residual, _MAX_RESIDUAL_NATS, "nats"
    if remaining_error <= tolerance:
        return None
    return (
        f"its bias, of about {correction.shift_sd:.2f} sd, could not be removed precisely "
        f"({remaining_error:.2g} {unit} are left). "
        "Treat gross outliers as missing, fix a parameter, or compare it with --filter particle"
    )


def _compute_quantile_shift(before: Posterior, after: Posterior) -> float:
    """Return the largest shift of a reported quantile, in posterior standard deviations on the unconstrained scale."""
    shifts = [
        np.abs(old.quantile(np.array(LEVELS)) - new.quantile(np.array(LEVELS))).max() / new.moments(new.nodes)[1]
        for old, new in zip(before.unconstrained_marginals(), after.unconstrained_marginals(), strict=True)
    ]
    return float(max(shifts, default=0.0))
