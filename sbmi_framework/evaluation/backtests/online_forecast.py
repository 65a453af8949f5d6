"""A forecast distribution from the online parameter points, which costs about as much as processing one row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...analysis.filtering_distributions import build_filtering_distribution_at, select_significant_points
from ...analysis.online_estimate import OnlineEstimate, has_grid_diagnostic
from ...errors import InferenceError
from ...inference.averaging.fit_snapshot import (
    MIN_RELEVANT_PROBABILITY,
    compute_negligible_probability,
    compute_probabilities,
)
from ...inference.config import ResolvedConfig
from ...inference.fit import Fit
from ...inference.placement import get_placement
from ...inference.state import InferenceState
from ...numerics import Array
from ...predictive.forecast import ForecastDistribution, WeightedModel

# Points are allocated to the models by probability. A forecast averages over the points, so few suffice.
_TOTAL_POINTS = 1024
_MIN_POINTS_PER_MODEL = 64


def build_online_forecast(fit: Fit, rows: Array, levels: Sequence[float]) -> tuple[ForecastDistribution, bool]:
    """Return `(forecast, is_unreliable)` for the future `rows` of `fit`.

    `is_unreliable` is True if the online points of a sufficiently probable model approximate its posterior poorly.
    """
    estimates, failures = [], []
    for member in fit.fits:
        try:
            config, inference_state = member.get_or_initialize_state()
        except InferenceError as failure:
            failures.append(failure)
        else:
            estimates.append((fit.select_columns(member, rows), _WeightedPoints.from_state(config, inference_state)))
    if not estimates:
        raise failures[0]
    weighted_models = []
    is_unreliable = False
    probabilities = compute_probabilities(np.array([points.log_mass for _, points in estimates]))
    for probability, (member_rows, points) in zip(probabilities.tolist(), estimates, strict=True):
        if probability > compute_negligible_probability(levels):
            sample = select_significant_points(
                points.weights, max(int(probability * _TOTAL_POINTS), _MIN_POINTS_PER_MODEL)
            )
            distribution = build_filtering_distribution_at(points.config, points.inference_state, *sample)
            weighted_models.append(WeightedModel(probability, distribution, member_rows))
            is_unreliable |= points.has_grid_diagnostic and probability >= MIN_RELEVANT_PROBABILITY
    return ForecastDistribution(weighted_models), is_unreliable


class _WeightedPoints(NamedTuple):
    """The part of an `OnlineEstimate` that a forecast needs."""

    config: ResolvedConfig
    inference_state: InferenceState
    weights: Array
    log_mass: float
    has_grid_diagnostic: bool

    @classmethod
    def from_state(cls, config: ResolvedConfig, state: InferenceState) -> _WeightedPoints:
        if config.is_forecast_only and not config.options.adapter.settles:
            # Such points are never adapted, so the parameters need no summary.
            posterior = get_placement(config).build_posterior(config, state)
            log_mass, has_diagnostic = (
                state.offset + posterior.log_normaliser,
                has_grid_diagnostic(config, state, posterior),
            )
            return cls(config, state, posterior.weights, log_mass, has_diagnostic)
        # A filter's bias moves a forecast much less than the parameters, and the last origin checks it.
        estimate, state = OnlineEstimate.compute_with_adaptation(config, state, state, correct=False)
        return cls(config, state, estimate.posterior_summary.weights, estimate.log_mass, estimate.has_grid_diagnostic)
