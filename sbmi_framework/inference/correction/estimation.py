"""Measurement of an approximate filter's bias against an exact method, and its removal from the log likelihood.

The bias is smooth in the parameters. It is measured over the stored observations at a few sites, and a Gaussian process
interpolates it to the other points.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from ...contracts import ScatterAdapter
from ...numerics import Array
from ..config import ResolvedConfig
from ..placement import get_placement
from ..replay import replay_history
from ..state import InferenceState
from .bias_estimators import BiasEstimator
from .bias_model import FittedBias, Hyperparameters
from .bias_sites import (
    MAX_DEPTH_NATS,
    compute_site_weights,
    compute_weights,
    has_moved,
    sample_exploration_points,
    select_site_indices,
)

# By parameter count.
_SITES_PER_ROUND = {0: 1, 1: 12, 2: 28, 3: 48, 4: 72}
_MAX_ROUNDS = 8
_MAX_ROUNDS_IF_SAMPLED = 14
_MAX_SITE_COUNT = 2000
# A Gaussian has 0.1% of its mass beyond this depth on one side.
_BOUNDARY_DEPTH_NATS = 4.8
# Distances from the centre, relative to the outermost site. Beyond a steep drop the second is discarded as negligible.
_OUTER_POINT_FACTORS = np.array([1.15, 1.5])
_TARGET_RESIDUAL_NATS = 0.03
_ABORT_RESIDUAL_NATS = 0.3
# If the bias varies by this much among the sites, the filter diverges at some of them.
_DIVERGED_NATS = 100.0
_MAX_SHIFT_SD = 0.5
# Measuring the latest rows separately may increase the error by this factor.
_MAX_ERROR_GROWTH = 1.3
# Four times as many sites would not reduce this error below the warning threshold.
_ABORT_ERROR_SD = 0.2
# The reported levels, and the standard normal density at each.
_LEVELS = np.array([0.025, 0.5, 0.975])
_NORMAL_DENSITIES = np.array([0.0584, 0.3989, 0.0584])


class BiasSites(NamedTuple):
    """The sites, (parameters, sites), and the bias measured at each."""

    points: Array
    approximate_log_likelihood: Array
    """The log likelihood by the running filter."""
    biases: Array
    standard_errors: Array

    def select_finite(self) -> BiasSites:
        is_finite = np.isfinite(self.approximate_log_likelihood + self.biases + self.standard_errors)
        return BiasSites(*(values[..., is_finite] for values in self))

    def append_finite(self, new_sites: BiasSites) -> BiasSites:
        pairs = zip(self, new_sites.select_finite(), strict=True)
        return BiasSites(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def compute_depths(self, config: ResolvedConfig) -> Array:
        """Return each site's exact log posterior below the highest one, in nats."""
        log_posterior = self.approximate_log_likelihood + self.biases + config.space.log_prior(self.points)
        return np.asarray(np.fmin(log_posterior.max() - log_posterior, 1e6))

    def fit_bias(
        self, depths: Array, hyperparameters: Hyperparameters | None, *, is_online: bool = False
    ) -> FittedBias:
        """Apply `FittedBias.fit` to these sites."""
        inputs = np.vstack([self.points, self.approximate_log_likelihood])
        return FittedBias.fit(inputs, self.biases, self.standard_errors, depths, hyperparameters, is_online=is_online)


@attrs.frozen(eq=False)
class CorrectionResult:
    """The outcome of a bias correction."""

    inference_state: InferenceState
    """The inference state with the corrected log likelihood. It is for a snapshot, and must not be updated further."""
    bias: FittedBias
    sites: BiasSites
    residual: float
    """The posterior-weighted root mean square of the leave-one-out residuals, in nats."""
    error_sd: float
    """The standard error that the residuals cause in a reported quantile, in posterior sds."""
    estimator: BiasEstimator
    """The method that measured the bias."""


class _BiasFit(NamedTuple):
    bias: FittedBias
    residual: float
    error_sd: float
    outer_points: Array
    """Additional sites further out, on each side where the exact posterior is still high at the outermost site.

    A filter that diverges there gives the region no mass, so no site would otherwise be drawn in it.
    """

    @classmethod
    def from_sites(cls, config: ResolvedConfig, sites: BiasSites, hyperparameters: Hyperparameters | None) -> _BiasFit:
        points, depths = sites.points, sites.compute_depths(config)
        bias = sites.fit_bias(depths, hyperparameters)
        if not len(points):
            return cls(bias, float(sites.standard_errors[0]), 0.0, points[:, :0])
        weights = compute_site_weights(depths, len(points))
        outermost_indices = np.unique([*points.argmin(axis=1), *points.argmax(axis=1)])
        centre = points.mean(axis=1, keepdims=True)
        uncovered_indices = outermost_indices[depths[outermost_indices] < _BOUNDARY_DEPTH_NATS]
        # The fit gives little weight to a site whose noise is far above the typical residual.
        mean_squared_residual = np.average(bias.loo_residuals**2, weights=weights)
        effective_residuals = (
            bias.loo_residuals
            * 4
            * mean_squared_residual
            / np.maximum(sites.standard_errors**2, 4 * mean_squared_residual + 1e-300)
        )
        error_sd = _estimate_quantile_error(points, weights / weights.sum(), effective_residuals)
        outer_points = centre + np.kron(points[:, uncovered_indices] - centre, _OUTER_POINT_FACTORS)
        return cls(bias, bias.compute_rms_error(weights), error_sd, outer_points)


def correct_bias(
    config: ResolvedConfig, inference_state: InferenceState, estimator: BiasEstimator
) -> CorrectionResult | None:
    """Alternate measuring sites, fitting the bias and adapting the points, until the fit is accurate.

    The sites must also cover the corrected posterior. Returns None if no site has a finite measurement.
    """
    sites = BiasSites(np.empty((len(config.space.dimensions), 0)), *np.empty((3, 0)))
    visited = set[bytes]()
    fit = None
    is_covered = False
    point_biases = np.zeros(inference_state.grid.size)
    rng = config.create_rng(0, "scouts")
    for _ in range(_MAX_ROUNDS_IF_SAMPLED if estimator.is_sampled else _MAX_ROUNDS):
        if not (site_count := _compute_round_size(config, estimator, fit)):
            break
        # A reference filter is slow, but fast to resume at the same points, so it gets no exploration points.
        extra_points = sample_exploration_points(
            inference_state, point_biases, site_count // 3 if estimator.is_sampled else 0, rng
        )
        point_indices = select_site_indices(inference_state, point_biases, site_count - extra_points.shape[1], visited)
        if fit is not None:
            extra_points = np.hstack([extra_points, fit.outer_points])
        if not point_indices and not extra_points.size:
            break
        new_sites = _measure_sites(config, inference_state, estimator, point_indices, extra_points)
        visited.update(point.tobytes() for point in new_sites.points.T)
        if not (sites := sites.append_finite(new_sites)).standard_errors.size:
            return None
        fit = _BiasFit.from_sites(config, sites, fit and fit.bias.hyperparameters)
        previous_biases = point_biases
        point_biases = predict_point_biases(fit.bias, inference_state)
        # If the new fit has shifted the posterior far, the sites do not cover it yet.
        is_covered = (
            not fit.outer_points.size
            and _compute_weighted_sd(point_biases - previous_biases, compute_weights(inference_state, point_biases))
            < _MAX_SHIFT_SD
        )
        if _should_abort(inference_state, estimator, fit):
            break
        if config.options.adapter.settles:
            old_points = inference_state.grid
            inference_state = get_placement(config).adapt_points(config, inference_state, bias=fit.bias)
            if inference_state.grid is not old_points:
                point_biases = predict_point_biases(fit.bias, inference_state)
        # Sampled biases are noisy but numerous, so the criterion is their combined effect on the quantiles.
        if is_covered and (
            fit.error_sd < _get_target_error(config) if estimator.is_sampled else fit.residual < _TARGET_RESIDUAL_NATS
        ):
            break
    if fit is not None and not estimator.is_sampled and np.ptp(sites.biases) > _DIVERGED_NATS:
        # The sites cluster where the filter starts to diverge, so their residuals understate the error between them.
        point_indices = select_site_indices(
            inference_state, point_biases, 4 * _compute_round_size(config, estimator, fit), visited
        )
        if point_indices:
            sites = sites.append_finite(
                _measure_sites(config, inference_state, estimator, point_indices, sites.points[:, :0])
            )
        fit = _BiasFit.from_sites(config, sites, fit.bias.hyperparameters)
        point_biases = _insert_measured_biases(predict_point_biases(fit.bias, inference_state), inference_state, sites)
    estimator.prune_cache(visited)
    if fit is None:
        return None
    corrected_state = inference_state._replace(log_likelihood=inference_state.log_likelihood + point_biases)
    residual = max(fit.residual, 1.0 if fit.outer_points.size else 0.0)
    error_sd = fit.error_sd if is_covered else max(fit.error_sd, _MAX_SHIFT_SD)
    return CorrectionResult(corrected_state, fit.bias, sites, residual, error_sd, estimator)


def update_correction(
    config: ResolvedConfig, inference_state: InferenceState, previous: CorrectionResult, sites: BiasSites
) -> CorrectionResult | None:
    """Refit `previous` to its updated `sites`. Return None if they are too noisy or no longer cover the posterior."""
    fit = _BiasFit.from_sites(config, sites, previous.bias.hyperparameters)
    if fit.outer_points.size or fit.error_sd > max(_get_target_error(config), _MAX_ERROR_GROWTH * previous.error_sd):
        return None
    if config.options.adapter.settles:
        inference_state = get_placement(config).adapt_points(config, inference_state, bias=fit.bias)
    inference_state = inference_state._replace(
        log_likelihood=inference_state.log_likelihood + predict_point_biases(fit.bias, inference_state)
    )
    if has_moved(previous.inference_state, inference_state):
        return None
    residual, error_sd = max(fit.residual, previous.residual), max(fit.error_sd, previous.error_sd)
    return CorrectionResult(inference_state, fit.bias, sites, residual, error_sd, previous.estimator)


def _get_target_error(config: ResolvedConfig) -> float:
    """Return the target error in sds. It is below `accuracy` for importance sampling, which adds its own error."""
    return config.options.accuracy * (0.7 if isinstance(config.options.adapter, ScatterAdapter) else 1)


def _compute_round_size(config: ResolvedConfig, estimator: BiasEstimator, fit: _BiasFit | None) -> int:
    """Return the number of sites to measure next."""
    base_size = _SITES_PER_ROUND.get(len(config.space.dimensions), 100)
    if fit is None or not estimator.is_sampled:
        return base_size
    site_count = len(fit.bias.loo_residuals)
    required_count = site_count * ((fit.error_sd / _get_target_error(config)) ** 2 - 1)
    multiple = min(
        max(round(required_count / base_size), 1),
        max(site_count // base_size, 1),
        round((_MAX_SITE_COUNT - site_count) / base_size),
    )
    return base_size * max(multiple, 0)


def _should_abort(inference_state: InferenceState, estimator: BiasEstimator, fit: _BiasFit) -> bool:
    """Return whether further rounds cannot produce a usable fit.

    A grid at its budget is refining a rough likelihood. No smooth bias fits that, and each move replays the full grid.
    """
    has_many_sites = estimator.is_sampled and len(fit.bias.loo_residuals) > _MAX_SITE_COUNT // 4
    return (inference_state.is_over_budget and fit.residual > _ABORT_RESIDUAL_NATS) or (
        has_many_sites and fit.error_sd > _ABORT_ERROR_SD
    )


def _measure_sites(
    config: ResolvedConfig,
    inference_state: InferenceState,
    estimator: BiasEstimator,
    point_indices: list[int],
    extra_points: Array,
) -> BiasSites:
    """Measure the bias at the current points `point_indices` and at `extra_points`, which must be replayed."""
    points = np.hstack([inference_state.grid.points[:, point_indices], extra_points])
    approximate_log_likelihood = inference_state.log_likelihood[point_indices]
    if extra_points.size:
        approximate_log_likelihood = np.append(
            approximate_log_likelihood,
            replay_history(config, inference_state, config.space.to_natural(extra_points))[2],
        )
    biases, standard_errors = estimator(points, approximate_log_likelihood + inference_state.offset)
    # An extra point that is far below the peak by both likelihoods would only distort the fit.
    max_log_posterior = approximate_log_likelihood + np.maximum(biases, 0) + config.space.log_prior(points)
    is_negligible = (np.arange(len(max_log_posterior)) >= len(point_indices)) & (
        max_log_posterior < np.fmax.reduce(max_log_posterior) - MAX_DEPTH_NATS
    )
    return BiasSites(
        points,
        approximate_log_likelihood + inference_state.offset,
        np.where(is_negligible, math.nan, biases),
        standard_errors,
    )


def predict_point_biases(bias: FittedBias, inference_state: InferenceState) -> Array:
    return bias(inference_state.grid.points, inference_state.log_likelihood + inference_state.offset)


def _insert_measured_biases(point_biases: Array, inference_state: InferenceState, sites: BiasSites) -> Array:
    """Use the measured bias at each point that is a site, since the fit would smooth over erratic divergence."""
    bias_by_point = dict(zip((site.tobytes() for site in sites.points.T), sites.biases, strict=True))
    biases = point_biases.copy()
    for index in np.flatnonzero(np.isin(inference_state.grid.points, sites.points).all(axis=0)):
        biases[index] = bias_by_point.get(inference_state.grid.points[:, index].tobytes(), biases[index])
    return biases


def _estimate_quantile_error(points: Array, weights: Array, residuals: Array) -> float:
    """Return the standard error of the least certain quantiles, in sds.

    The residual at a site shifts a quantile in proportion to the mass that it moves across it.
    """
    order = np.argsort(points, axis=1)
    cumulative_weights = np.cumsum(weights[order], axis=1)[..., None]
    fraction_below = np.clip((_LEVELS - cumulative_weights) / np.maximum(weights[order], 1e-300)[..., None] + 1, 0, 1)
    shifts = (weights * residuals)[order][..., None] * (fraction_below - _LEVELS) / _NORMAL_DENSITIES
    # Average the largest estimates, since the maximum alone is mostly noise.
    return math.sqrt(np.sort((shifts * shifts).sum(axis=1).ravel())[-len(points) :].mean())


def _compute_weighted_sd(change: Array, weights: Array) -> float:
    """Return the posterior sd of a `change` in the log density, which approximates the posterior's shift in sds."""
    return math.sqrt(weights @ (change - weights @ change) ** 2)
