"""Diagnostics of the posterior's numerical accuracy, each with a remedy."""

from collections.abc import Iterator

import numpy as np

from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array
from ..posterior.base import Posterior
from .config import ResolvedConfig
from .state import DiscardReason, InferenceState

_MAX_INTERPOLATION_NATS = 0.1
# A larger estimate means only that some value is unknown; it does not measure the error of the result.
_UNKNOWN_NATS = 20.0


def diagnose_posterior(
    config: ResolvedConfig, inference_state: InferenceState, online_posterior: Posterior, posterior: Posterior
) -> Iterator[Diagnostic]:
    """Yield the diagnostics that follow from the points alone.

    `online_posterior` is on the points of `inference_state`, and `posterior` is the one that is reported.
    """
    if not config.is_forecast_only:
        is_adapting = config.options.adapter.settles and not inference_state.is_over_budget
        yield from posterior._iter_diagnostics(is_adapting)
    if (error := _estimate_interpolation_error(inference_state)) > _MAX_INTERPOLATION_NATS:
        error_text = f"{error:.2g} nats" if error < _UNKNOWN_NATS else "an unknown amount"
        yield Diagnostic(
            DiagnosticCode.EXTRAPOLATED,
            f"The posterior depends on interpolated or extrapolated values that may be wrong by {error_text}. "
            "Fit again with the default interpolator and a --history that holds the data, or with priors nearer to it.",
        )
    if inference_state.is_over_budget:
        yield Diagnostic(
            DiagnosticCode.BUDGET,
            f"The grid has reached its budget at {inference_state.grid.size:,} points and may miss detail. "
            "Try --adapter scatter, raise the adapter's max_points, or fix a parameter.",
        )
    if online_posterior._is_near_mass(np.isnan(inference_state.log_likelihood)):
        yield Diagnostic(
            DiagnosticCode.FAILED_POINTS,
            f"The filter failed at {inference_state.failed_point_count:,} grid points, "
            "some next to the posterior's mass; they have zero weight. "
            "Narrow the priors to where the model is valid, or try another filter.",
        )
    if (
        inference_state.history_discard is not None
        and config.options.interpolator.replay_budget(inference_state.forward_work) > 0
    ):
        cause = {
            DiscardReason.HISTORY_LIMIT: "the history was full. Raise --history to keep replaying",
            DiscardReason.REPLAY_BUDGET: "the posterior kept moving and exhausted the replay budget. Check that the "
            "model fits the data, or raise the interpolator's budget",
        }[inference_state.history_discard.reason]
        yield Diagnostic(
            DiagnosticCode(inference_state.history_discard.reason),
            f"Since observation {inference_state.history_discard.observation_count:,}, "
            f"new grid points are interpolated, not replayed, and the stored observations are discarded: {cause}.",
        )


def may_have_diagnostics(inference_state: InferenceState, posterior: Posterior, weights: Array) -> bool:
    """Return True in every case of the diagnostics `extrapolated` and `failed_points`. It is a fast pre-check."""
    if inference_state.failed_point_count and posterior._is_near_mass(np.isnan(inference_state.log_likelihood)):
        return True
    if not inference_state.uncertainty.any():
        return False
    with np.errstate(all="ignore"):
        return not weights @ np.exp(np.fmin(inference_state.uncertainty, 700)) < 1 + 0.8 * _MAX_INTERPOLATION_NATS


def _estimate_interpolation_error(inference_state: InferenceState) -> float:
    """Return the increase of the log total mass if every value were too low by its `uncertainty`."""
    if not inference_state.uncertainty.any():
        return 0.0
    log_masses = inference_state.log_posterior + inference_state.grid.log_volumes
    return float(
        np.logaddexp.reduce(log_masses + np.nan_to_num(inference_state.uncertainty)) - np.logaddexp.reduce(log_masses)
    )
