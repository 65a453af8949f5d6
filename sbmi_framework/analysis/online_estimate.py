"""Estimates from the online points, fast enough to compute after every row. Traces, streams and backtests use them."""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics import DiagnosticCode
from ..execution.bank import Bank
from ..inference.config import ResolvedConfig
from ..inference.correction.online import correct_online
from ..inference.diagnostics import diagnose_posterior, may_have_diagnostics
from ..inference.evidence import compute_log_evidence
from ..inference.placement import get_placement
from ..inference.state import InferenceState
from ..models.equations import Equations
from ..numerics import Array
from ..numerics.weighted import select_indices_unnormalised
from ..posterior.base import LEVELS, Posterior
from ..posterior.interim_summary import Indices, InterimSummary
from ..predictive.filtering import FilteringDistribution, make_rng
from ..predictive.marginals import PredictiveDistribution
from .filtering_distributions import build_filtering_distribution_at, summarize_states
from .state_quantities import get_state_quantities

_DRAW_COUNT = 2000
_NEGLIGIBLE_WEIGHT = 1e-9
# The cost is proportional to the number of points times the number of state and observation components.
_MAX_MIXTURE_COMPONENTS = 24_000
_MAX_COVARIANCE_ENTRIES = 300_000
_MIN_POINTS = 400
_MAX_POINTS = 5000
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
_FIXED_BY_ADAPTATION = {DiagnosticCode.EDGE, DiagnosticCode.COARSE, DiagnosticCode.UNEVEN_WEIGHTS}
_GRID_DIAGNOSTICS = {*_FIXED_BY_ADAPTATION, DiagnosticCode.EXTRAPOLATED, DiagnosticCode.FAILED_POINTS}
# Up to this number of points, spline interpolation of the full grid takes milliseconds.
_MAX_SPLINE_GRID_SIZE = 10_000


class Prediction(NamedTuple):
    """The one-step predictive distribution of y_t, given the earlier observations."""

    distribution: PredictiveDistribution
    p_values: Array
    """P(Y < y) + U P(Y = y) for each component, with U uniform. It is uniformly distributed under a correct model."""

    @classmethod
    def from_distribution(cls, distribution: PredictiveDistribution, equations: Equations, rows: Array) -> Prediction:
        """Create the prediction of `rows` from a `distribution` of all their observation components."""

        def draw_uniform() -> Array:
            return np.concatenate([_draw_uniform(int(t), equations.observation_size) for t in rows[:, 0]])

        return cls(distribution, distribution.compute_p_values(equations.observed(rows).ravel(), draw_uniform))


class OnlineEstimate(NamedTuple):
    """The parameter posterior and the filtering distribution at one time, without refinement.

    The weights of the points are corrected for an approximate filter's bias.

    It must not reference the inference state, so that its cache entry is freed together with that state.
    """

    observations: int
    posterior_summary: InterimSummary
    log_mass: float
    log_evidence: float
    filtering_distribution: FilteringDistribution
    has_grid_diagnostic: bool
    """Whether any of `_GRID_DIAGNOSTICS` applies, or the bias correction has failed."""

    @classmethod
    def from_state(cls, config: ResolvedConfig, inference_state: InferenceState) -> OnlineEstimate:
        """Return the estimate for `inference_state`, from the cache if possible."""
        cached = _estimate_cache.get(inference_state.bank)
        if cached is not None and cached[0] is inference_state.log_likelihood:
            return cached[1]
        return cls.compute_with_adaptation(config, inference_state, inference_state)[0]

    @classmethod
    def compute_with_adaptation(
        cls,
        config: ResolvedConfig,
        original_state: InferenceState,
        inference_state: InferenceState,
        *,
        correct: bool = True,
    ) -> tuple[OnlineEstimate, InferenceState]:
        """Compute the estimate, first adapting the points if they no longer cover the posterior.

        `inference_state` is `original_state` or its equivalent on other points. The estimate is returned with the
        uncorrected inference state on the points that were used. If `correct`, it is cached for `original_state`.
        """
        layout = get_placement(config)
        codes: set[str] = set()
        corrected_state, bias, has_failed = correct_online(config, inference_state, correct=correct)
        posterior = layout.build_posterior(config, corrected_state)
        summary = posterior._compute_interim_summary()
        if not summary.is_resolved or may_have_diagnostics(corrected_state, posterior, summary.weights):
            codes = _collect_diagnostic_codes(config, corrected_state, posterior)
        if codes & _FIXED_BY_ADAPTATION:
            if config.options.adapter.settles:
                inference_state = layout.adapt_points(config, inference_state, bias=bias, limit=config.replay_limit)
                corrected_state, _, has_failed = correct_online(config, inference_state, correct=correct)
                posterior = layout.build_posterior(config, corrected_state)
                codes = _collect_diagnostic_codes(config, corrected_state, posterior)
            summary = posterior._compute_interim_summary()
            if inference_state.grid.size <= _MAX_SPLINE_GRID_SIZE:
                spline_quantiles = np.reshape(
                    [posterior.quantile(name, LEVELS) for name in posterior.names], (-1, len(LEVELS))
                )
                summary = summary._replace(quantiles=spline_quantiles, log_normaliser=posterior.log_normaliser)
        log_mass = inference_state.offset + summary.log_normaliser
        evidence = compute_log_evidence(config, corrected_state, summary.log_normaliser)
        filtering_distribution = build_filtering_distribution_at(
            config, inference_state, *subsample_points(summary.weights, config.equations)
        )
        estimate = cls(
            inference_state.observation_count,
            summary,
            log_mass,
            evidence,
            filtering_distribution,
            has_failed or bool(codes & _GRID_DIAGNOSTICS),
        )
        if correct:
            _estimate_cache[original_state.bank] = original_state.log_likelihood, estimate
        return estimate, inference_state

    def summarize(self, row: Array, state_summaries: Array | None = None) -> Array:
        """Return the columns of a record that follow the prediction. `row` is the last processed row."""
        summary = self.posterior_summary
        state_summaries = self.summarize_states(row) if state_summaries is None else state_summaries
        trailing_cells = self.log_evidence, len(summary.weights), self.has_grid_diagnostic
        return np.concatenate([summary.quantiles.ravel(), state_summaries.ravel(), trailing_cells])

    def summarize_states(self, row: Array) -> Array:
        """Return the mean, sd and quantiles of each of the `StateQuantities`. `row` is the last processed row."""
        return summarize_states(
            self.filtering_distribution,
            get_state_quantities(self.filtering_distribution.equations),
            row,
            LEVELS,
            _DRAW_COUNT,
            fast=True,
        )

    def predict_row(self, row: Array) -> Prediction | None:
        """Predict the next `row`. Return None if an input is missing or no simulated state is finite."""
        filtering_distribution = self.filtering_distribution
        equations = filtering_distribution.equations
        if equations.inputs and not has_all_inputs(equations, row):
            return None
        if filtering_distribution.is_linear:
            distribution = filtering_distribution.predict_observation(row, fast=True)
            return Prediction.from_distribution(distribution, equations, row[None])
        rng = make_rng(int(row[0]))
        particles = filtering_distribution.draw_particles(_DRAW_COUNT, rng).predict_state(row, rng).drop_nonfinite()
        if not particles.x.size:
            return None
        distribution = particles.predict_observation(row, rng, fast=True)
        return Prediction(distribution, particles.compute_p_values(distribution, row, rng))


_estimate_cache: weakref.WeakKeyDictionary[Bank, tuple[Array, OnlineEstimate]] = weakref.WeakKeyDictionary()
"""The last estimate of each filter bank, with the log likelihood array that it was computed from."""


@functools.lru_cache(maxsize=1024)
def _draw_uniform(t: int, size: int) -> Array:
    """Cached, because seeding is slow and every member of an average needs the same numbers."""
    return make_rng(t).random(size)


def has_all_inputs(equations: Equations, rows: Array) -> Any:
    """Return whether each of `rows` can be predicted. A row with a missing observation may also lack an input."""
    return np.isfinite(rows[..., : -equations.observation_size]).all(axis=-1)


def has_grid_diagnostic(config: ResolvedConfig, inference_state: InferenceState, posterior: Posterior) -> bool:
    """Return the field of `OnlineEstimate`, for points that are not adapted."""
    return bool(_collect_diagnostic_codes(config, inference_state, posterior) & _GRID_DIAGNOSTICS)


def _collect_diagnostic_codes(
    config: ResolvedConfig, inference_state: InferenceState, posterior: Posterior
) -> set[str]:
    return {diagnostic.code for diagnostic in diagnose_posterior(config, inference_state, posterior, posterior)}


def subsample_points(weights: Array, equations: Equations) -> tuple[Indices, Array]:
    """Return the indices and unnormalised weights of the points with mass, or of a stratified sample of them."""
    indices = (weights > _NEGLIGIBLE_WEIGHT).nonzero()[0]
    levels = _compute_stratified_levels(equations.state_size, equations.observation_size)
    if len(indices) <= len(levels):
        return indices, weights[indices]
    sampled, counts = np.unique(select_indices_unnormalised(weights[indices], levels), return_counts=True)
    return indices[sampled], counts.astype(float)


@functools.lru_cache(maxsize=32)
def _compute_stratified_levels(state_size: int, observation_size: int) -> Array:
    """Return one level in [0, 1) per stratum. Golden-ratio offsets prevent aliasing with the rows of a grid."""
    point_count = np.clip(
        min(_MAX_MIXTURE_COMPONENTS // (state_size + observation_size), _MAX_COVARIANCE_ENTRIES // state_size**2),
        _MIN_POINTS,
        _MAX_POINTS,
    )
    return np.asarray(
        (np.arange(point_count) + (0.5 + np.arange(point_count) * _INVERSE_GOLDEN_RATIO) % 1) / point_count
    )
