"""Construction of the filtering distribution from a fit's points, and of the marginal distributions of its states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InferenceError
from ..inference.config import ResolvedConfig
from ..inference.snapshot import Snapshot
from ..inference.state import InferenceState
from ..numerics import Array
from ..predictive.compiled_mixture import CompiledNormalMixture
from ..predictive.filtering import FilteringDistribution, Particles, make_rng, resample_systematic
from ..predictive.marginals import EmpiricalDistribution, NormalMixture, PredictiveDistribution
from .state_quantities import StateQuantities

_NEGLIGIBLE_WEIGHT = 1e-14
# The cost of quantiles is proportional to the number of points times the number of observation components.
_MAX_MIXTURE_COMPONENTS = 1_000_000
# Points are processed in chunks, because the covariances of a large state at all points would exhaust the memory.
_MAX_CHUNK_ENTRIES = 1 << 21


def build_filtering_distribution(snapshot: Snapshot, max_points: int) -> FilteringDistribution:
    """Return the filtering distribution over at most `max_points` points.

    After a bias correction, it is the correction's distribution over a few points with exact filter states.
    """
    if snapshot.exact_filtering_distribution is not None:
        return snapshot.exact_filtering_distribution
    max_points = min(max_points, _MAX_MIXTURE_COMPONENTS // snapshot.config.equations.observation_size)
    return build_filtering_distribution_at(
        snapshot.config,
        snapshot.inference_state,
        *select_significant_points(snapshot.online_posterior.weights, max_points),
    )


def select_significant_points(weights: Array, max_points: int) -> tuple[Any, Array]:
    """Return the indices and unnormalised weights of the points with mass, resampled if they exceed `max_points`."""
    indices = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT)
    if len(indices) <= max_points:
        return indices, weights[indices]
    # Sorting by weight preserves the total mass of the low-weight points, and prevents aliasing with the grid's rows.
    indices = indices[np.argsort(weights[indices].round(12), kind="stable")]
    indices, counts = np.unique(indices[resample_systematic(weights[indices], max_points)], return_counts=True)
    return indices, counts.astype(float)


def build_filtering_distribution_at(
    config: ResolvedConfig,
    inference_state: InferenceState,
    indices: Any,
    weights: Array,
) -> FilteringDistribution:
    """Return the filtering distribution at the ascending `indices`, omitting points with a nonfinite filter state."""
    parameters, state = inference_state.bank.parameters, inference_state.bank.state
    if len(indices) < state.shape[1]:
        parameters, state = parameters.take(indices, axis=1), state.take(indices, axis=1)
    if not np.isfinite(state).all():
        is_finite = np.isfinite(state).all(axis=0)
        weights, parameters, state = (array.compress(is_finite, axis=-1) for array in (weights, parameters, state))
    if not len(weights):
        raise InferenceError("The filter failed at every point with posterior mass. Try another `filter`.")
    return FilteringDistribution(config.runner.filter, config.equations, weights / weights.sum(), parameters, state)


def build_state_distribution(
    distribution: FilteringDistribution | Particles,
    quantities: StateQuantities,
    row: Array,
    selection: Any = slice(None),
    *,
    fast: bool = False,
) -> PredictiveDistribution:
    """Return the marginals of `quantities[selection]`: empirical for particles, or else one Gaussian per point.

    `fast` selects the compiled implementation of the mixture.
    """
    if isinstance(distribution, Particles):
        return EmpiricalDistribution(quantities.compute_values(distribution.parameters, distribution.x, row)[selection])
    chunk_size = max(_MAX_CHUNK_ENTRIES // distribution.equations.state_size**2, 1)
    chunk_moments = []
    for start in range(0, len(distribution.weights), chunk_size):
        chunk = slice(start, start + chunk_size)
        moments = distribution.filter.moments(
            distribution.equations, np.ascontiguousarray(distribution.state[:, chunk])
        )
        chunk_moments.append(quantities.compute_moments(distribution.parameters[:, chunk], *moments, row))
    means, variances = chunk_moments[0] if len(chunk_moments) == 1 else np.concatenate(chunk_moments, axis=-1)
    return (CompiledNormalMixture if fast else NormalMixture)(
        distribution.weights, means[selection], variances[selection]
    )


def describe_normal_mixture(mixture: NormalMixture, levels: Sequence[float]) -> Array:
    """Apply `describe`. A state that is known at each point has a step CDF, which a solver could only bisect."""
    if mixture.variances[:, 0].all() or not (is_discrete := ~mixture.variances.any(axis=1)).any():
        return mixture.describe(levels)
    summaries = np.empty((len(is_discrete), 2 + len(levels)))
    values = mixture.means[is_discrete]
    order = values.argsort(axis=1)
    ranks = (mixture.weights[order].cumsum(axis=1)[:, :-1, None] < np.array(levels)).sum(axis=1)
    quantiles = np.take_along_axis(values, np.take_along_axis(order, ranks, axis=1), axis=1)
    summaries[is_discrete] = np.column_stack([*EmpiricalDistribution(values, mixture.weights).moments(), quantiles])
    if not is_discrete.all():
        remainder = type(mixture)(mixture.weights, mixture.means[~is_discrete], mixture.variances[~is_discrete])
        summaries[~is_discrete] = remainder.describe(levels)
    return summaries


def summarize_states(
    distribution: FilteringDistribution,
    quantities: StateQuantities,
    row: Array,
    levels: Sequence[float],
    draw_count: int,
    selection: Any = slice(None),
    *,
    fast: bool = False,
) -> Array:
    """Return the mean, sd and quantiles of the selected quantities after `row`: (quantities, 2 + len(levels)).

    The moments come from the filter. For a non-Gaussian state, the quantiles come from `draw_count` draws.
    """
    mixture = build_state_distribution(distribution, quantities, row, selection, fast=fast)
    if distribution.is_gaussian:
        assert isinstance(mixture, NormalMixture)
        return describe_normal_mixture(mixture, levels)
    empirical = build_state_distribution(
        distribution.draw_particles(draw_count, make_rng(int(row[0]))), quantities, row, selection
    )
    return np.column_stack([*mixture.moments(), empirical.quantiles(np.array(levels))])
