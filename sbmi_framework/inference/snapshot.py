"""Computing a snapshot (posterior, bias correction and diagnostics) from the state of inference.

Taking a snapshot never affects later updates.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from ..contracts import Filter, ScatterAdapter
from ..diagnostics import Diagnostic, DiagnosticCode
from ..errors import InferenceError
from ..numerics import Array
from ..posterior.base import Posterior
from ..predictive.filtering import FilteringDistribution
from .bayes_refit import BayesRefit, needs_bayes_refit, refit_with_bayes
from .cache import ConvergedPoints, PointsCache
from .config import ResolvedConfig
from .correction.corrector import Corrector
from .correction.exact_states import compute_exact_filtering_distribution
from .correction.online import OnlineCorrection, correct_online
from .correction.outcome import Correction, CorrectionMethod, apply_correction
from .correction.outlier_masking import find_misleading_rows, refilter_with_masked_rows
from .deferred_replay import complete_deferred_replay
from .diagnostics import diagnose_posterior
from .evidence import compute_log_evidence
from .importance_sampling.refinement import find_forecast_points
from .misspecification import check_model
from .noise import diagnose_noise, increase_particle_count
from .placement import get_placement
from .residual_schedule import compute_residual_statistics
from .residuals.statistics import ResidualStatistics
from .state import InferenceState

_MOMENT_TOLERANCE_SD = 0.05
# A filter has diverged if its log evidence error exceeds both this total and this amount per row.
_DIVERGENCE_NATS, _DIVERGENCE_NATS_PER_ROW = 10.0, 0.05


class StateMoments(NamedTuple):
    """The moments of the current state, marginalised over the parameters.

    Attributes
    ----------
    mean : ndarray of shape (state_size,)
        The posterior mean.
    covariance : ndarray of shape (state_size, state_size)
        The posterior covariance.
    """

    mean: Array
    covariance: Array


@attrs.frozen(eq=False, slots=False)
class Snapshot:
    """The results for one model at one observation count."""

    config: ResolvedConfig
    inference_state: InferenceState
    posterior: Posterior
    online_posterior: Posterior
    """The posterior on the points of `inference_state`, which have filters. `posterior` may have many more points."""
    diagnostics: tuple[Diagnostic, ...]
    correction: Correction | None
    correction_source: Filter | None = None
    """The filter whose `BiasCorrection` members measured the bias."""
    refitted_log_evidence: float | None = None
    """The log evidence from a `BayesRefit`, if the rule requires one."""

    @functools.cached_property
    def log_evidence(self) -> float:
        if self.refitted_log_evidence is not None:
            return self.refitted_log_evidence
        return compute_log_evidence(self.config, self.inference_state, self.posterior.log_normaliser)

    @property
    def log_mass(self) -> float:
        """The log integral of the prior times the rule's likelihood, which weights the members of an average."""
        return self.inference_state.offset + self.posterior.log_normaliser

    @functools.cached_property
    def residual_statistics(self) -> ResidualStatistics:
        return compute_residual_statistics(self.config, self.inference_state)

    @functools.cached_property
    def exact_filtering_distribution(self) -> FilteringDistribution | None:
        """The bias-corrected filtering distribution, if available. It supports moments and sampling."""
        if self.correction is None or self.correction.filter == CorrectionMethod.REFINEMENT:
            return None
        assert self.correction_source is not None, "every correction has a source"
        return compute_exact_filtering_distribution(
            self.config,
            self.inference_state,
            self.online_posterior,
            self.correction_source,
            sampled=self.correction.filter == CorrectionMethod.SAMPLING,
        )

    @functools.cached_property
    def state(self) -> StateMoments:
        point_indices, equations = np.flatnonzero(self.online_posterior.weights), self.config.equations
        filter_states = self.inference_state.bank.state.take(point_indices, axis=1)
        weights = self.online_posterior.weights[point_indices] * np.isfinite(filter_states).all(axis=0)
        online_moments = _compute_mixture_moments(weights, *self.config.runner.filter.moments(equations, filter_states))
        if (exact_distribution := self.exact_filtering_distribution) is None:
            return online_moments
        # The exact moments come from few points and may be sampled, so the online moments are preferred if they agree.
        exact_moments = _compute_mixture_moments(
            exact_distribution.weights, *exact_distribution.filter.moments(equations, exact_distribution.state)
        )
        online_summary, exact_summary = (
            np.array([moments.mean, np.sqrt(np.abs(moments.covariance.diagonal()))])
            for moments in (online_moments, exact_moments)
        )
        return (
            online_moments
            if (np.abs(online_summary - exact_summary) <= _MOMENT_TOLERANCE_SD * exact_summary[1]).all()
            else exact_moments
        )


def _compute_mixture_moments(weights: Array, means: Array, covariances: Array) -> StateMoments:
    means, covariances, weights = np.nan_to_num(means), np.nan_to_num(covariances), weights / weights.sum()
    mean = means @ weights
    deviations = means - mean[:, None]
    return StateMoments(mean, covariances @ weights + (deviations * weights) @ deviations.T)


@attrs.define(eq=False)
class SnapshotCache:
    """Intermediate results that one snapshot stores for the next. They change no result."""

    corrector: Corrector = attrs.Factory(Corrector)
    points: PointsCache = attrs.Factory(PointsCache)
    masked_rows: tuple[int, ...] = ()
    """The rows that were masked from the filters in `points`."""
    bayes_refit: BayesRefit | None = None

    def invalidate_if_changed(self, config: ResolvedConfig, masked_rows: tuple[int, ...]) -> None:
        """Discard the cached filters if they have another state size or other masked rows."""
        if (self.points.state_row_count, self.masked_rows) != (config.state_row_count, masked_rows):
            self.corrector, self.points, self.masked_rows = (
                Corrector(),
                PointsCache(config.state_row_count),
                masked_rows,
            )


def take_snapshot(
    config: ResolvedConfig,
    inference_state: InferenceState,
    cache: SnapshotCache,
    *,
    correct: bool = True,
    quick: bool = False,
) -> Snapshot:
    """Adapt the points until they converge, correct the filter's bias, and refine the posterior.

    A `quick` snapshot uses only the online points.
    """
    if quick or config.is_forecast_only:
        snapshot = _take_quick_snapshot(config, inference_state, correct=correct)
    else:
        snapshot = _take_full_snapshot(config, inference_state, cache, correct=correct)
    if inference_state.history is None or not needs_bayes_refit(config):
        return snapshot
    try:
        cache.bayes_refit = refit = refit_with_bayes(config, inference_state.history.rows, cache.bayes_refit)
    except InferenceError:
        # Under Bayes' rule every point has failed, so only the one-step predictive densities remain.
        return snapshot
    refitted = take_snapshot(refit.config, refit.inference_state, SnapshotCache(), correct=correct, quick=quick)
    return attrs.evolve(snapshot, refitted_log_evidence=refitted.log_evidence)


def take_forecast_snapshot(
    config: ResolvedConfig, inference_state: InferenceState, cache: SnapshotCache
) -> Snapshot | None:
    """Return a snapshot without the points that refine the parameters' tails, or None if a forecast needs a full one.

    An approximate filter always needs one, because most of its cost is the bias correction.
    """
    if (
        not isinstance(config.options.adapter, ScatterAdapter)
        or config.is_forecast_only
        or not config.runner.filter.is_exact(config.equations)
        or inference_state.history is None
        or config.options.replay_limit
    ):
        return None
    cache.invalidate_if_changed(config, ())
    if (pilot_state := find_forecast_points(config, inference_state, cache.points)) is None:
        return None
    return _build_unrefined_snapshot(config, correct_online(config, pilot_state, correct=False))


def _take_full_snapshot(
    config: ResolvedConfig, inference_state: InferenceState, cache: SnapshotCache, *, correct: bool
) -> Snapshot:
    layout = get_placement(config)
    config, inference_state = increase_particle_count(
        config, complete_deferred_replay(config, inference_state) if config.options.replay_limit else inference_state
    )
    correct = correct and config.options.correct
    unmasked_state = inference_state
    outlier_rows = find_misleading_rows(config, inference_state) if correct else ()
    # Bias correction restores the likelihood of `masked_rows`. If it fails, retry with no rows masked.
    for masked_rows in dict.fromkeys([outlier_rows, ()]):
        cache.invalidate_if_changed(config, masked_rows)
        masked_state = refilter_with_masked_rows(config, unmasked_state, masked_rows) if masked_rows else unmasked_state
        inference_state, modes = layout.converge_points(config, masked_state, cache.points)
        corrector = functools.partial(cache.corrector.correct_snapshot, config, masked_state) if correct else None
        inference_state, bias_diagnostics, bias, correction, correction_source = apply_correction(
            config, inference_state, corrector, unmasked_state if masked_rows else inference_state
        )
        if correction:
            break
    bias_error_sd = correction.error_sd if correction else 0.0
    posterior, accuracy_diagnostics = layout.refine_posterior(
        config, ConvergedPoints(inference_state, modes), bias, bias_error_sd, cache.points
    )
    inference_state = inference_state._replace(history=unmasked_state.history) if masked_rows else inference_state
    online_posterior = (
        posterior if posterior.grid is inference_state.grid else layout.build_posterior(config, inference_state)
    )
    diagnostics = (
        *diagnose_posterior(config, inference_state, online_posterior, posterior),
        *accuracy_diagnostics,
        *check_model(config, inference_state, online_posterior),
    )
    if any(diagnostic.code == DiagnosticCode.ROUGH for diagnostic in diagnostics):
        # A larger point budget does not help with a rough likelihood.
        diagnostics = tuple(diagnostic for diagnostic in diagnostics if diagnostic.code != DiagnosticCode.BUDGET)
    diagnostics = (*diagnostics, *bias_diagnostics, *diagnose_noise(config, inference_state))
    snapshot = Snapshot(
        config, inference_state, posterior, online_posterior, diagnostics, correction, correction_source
    )
    return (
        attrs.evolve(snapshot, diagnostics=(*diagnostics, *divergence))
        if (divergence := [*_diagnose_divergence(snapshot)])
        else snapshot
    )


def _take_quick_snapshot(config: ResolvedConfig, inference_state: InferenceState, *, correct: bool) -> Snapshot:
    correction = correct_online(config, inference_state, correct=correct)
    if config.options.adapter.settles:
        adapted_state = get_placement(config).adapt_points(
            config, inference_state, bias=correction.bias, limit=config.replay_limit
        )
        if adapted_state is not inference_state:
            correction = correct_online(config, adapted_state, correct=correct)
    return _build_unrefined_snapshot(config, correction)


def _build_unrefined_snapshot(config: ResolvedConfig, correction: OnlineCorrection) -> Snapshot:
    inference_state = correction.inference_state
    posterior = get_placement(config).build_posterior(config, inference_state)
    # `config.notes` already says that a forecast-only fit leaves the filter's bias uncorrected.
    bias_diagnostics = () if config.is_forecast_only else correction.diagnose(config)
    diagnostics = (
        *diagnose_posterior(config, inference_state, posterior, posterior),
        *check_model(config, inference_state, posterior),
        *bias_diagnostics,
    )
    return Snapshot(config, inference_state, posterior, posterior, diagnostics, None)


def _diagnose_divergence(snapshot: Snapshot) -> Iterator[Diagnostic]:
    correction, tolerance = (
        snapshot.correction,
        max(_DIVERGENCE_NATS, _DIVERGENCE_NATS_PER_ROW * snapshot.inference_state.observation_count),
    )
    has_diverged = (
        correction is not None
        and correction.filter == CorrectionMethod.SAMPLING
        and abs(correction.log_evidence) > tolerance
    )
    if correction and has_diverged and snapshot.exact_filtering_distribution is None:
        yield Diagnostic(
            DiagnosticCode.APPROXIMATE,
            f"The filter is {abs(correction.log_evidence):.0f} nats off on this series. The parameters and the "
            "evidence are corrected, but not the state or the forecasts. If there is an outlier among the first "
            "observations, treat it as missing.",
        )
