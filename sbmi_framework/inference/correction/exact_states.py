"""The filtering distribution without an approximate filter's error, by an exact method at representative points."""

import numpy as np
from numpy.typing import NDArray

from ...contracts import Filter
from ...numerics import Array
from ...posterior.base import Posterior
from ...posterior.representatives import select_representative_points
from ...predictive.filtering import FilteringDistribution
from ..config import ResolvedConfig
from ..state import InferenceState
from .window import find_sufficient_window, run_filter

# A reference filter is slow but gives a point's full distribution. Sampling is faster, but needs more points to average
# out its noise.
_REFERENCE_POINTS_PER_PARAMETER = 24
_SAMPLED_POINTS_PER_PARAMETER = 64
_MAX_POINT_COUNT = 512
_MAX_FAILED_WEIGHT = 0.05


def compute_exact_filtering_distribution(
    config: ResolvedConfig, inference_state: InferenceState, posterior: Posterior, source: Filter, *, sampled: bool
) -> FilteringDistribution | None:
    """Return the exact filtering distribution, or None on failure.

    It uses the `sampled_states` of `source` if `sampled`, and its reference filter otherwise. `posterior` is on the
    points of `inference_state`.
    """
    points_per_parameter = _SAMPLED_POINTS_PER_PARAMETER if sampled else _REFERENCE_POINTS_PER_PARAMETER
    point_count = min(points_per_parameter * max(len(config.space.dimensions), 2), _MAX_POINT_COUNT)
    point_indices, half_weights = select_representative_points(posterior, point_count)
    parameters = config.space.to_natural(inference_state.grid.points[:, point_indices])
    weights = half_weights.mean(axis=0)
    with np.errstate(all="ignore"):
        rows = _select_rows(config, inference_state, parameters, point_indices, weights)
        filter_and_states = None if rows is None else _compute_exact_states(config, source, parameters, rows, sampled)
    if filter_and_states is None:
        return None
    filter, states = filter_and_states
    means = filter.moments(config.equations, np.ascontiguousarray(states[:, 0]))[0]
    valid_indices = np.flatnonzero(np.isfinite(states).all(axis=(0, 1)) & np.isfinite(means).all(axis=0))
    if not weights[valid_indices].sum() > 1 - _MAX_FAILED_WEIGHT:
        return None
    owner_indices = valid_indices.repeat(states.shape[1])
    flat_states = np.ascontiguousarray(states[..., valid_indices].transpose(0, 2, 1)).reshape(len(states), -1)
    return FilteringDistribution(
        filter,
        config.equations,
        weights[owner_indices] / weights[owner_indices].sum(),
        parameters[:, owner_indices],
        flat_states,
    )


def _compute_exact_states(
    config: ResolvedConfig, source: Filter, parameters: Array, rows: Array, sampled: bool
) -> tuple[Filter, Array] | None:
    """Return the filter that interprets the states, and the states with shape (state rows, draws, points)."""
    if sampled:
        return source.sampled_states(config.equations, parameters, rows)
    reference = source.reference(config.equations)
    return None if reference is None else (reference, run_filter(config, reference, parameters, rows)[:, None])


def _select_rows(
    config: ResolvedConfig,
    inference_state: InferenceState,
    parameters: Array,
    point_indices: NDArray[np.intp],
    weights: Array,
) -> Array | None:
    """Return the latest rows that reproduce the current filter state, else all rows, or None if rows were dropped."""
    if (history := inference_state.history) is None:
        return None
    max_length = 2 * history.length - 1 if history.dropped_count else history.length / 2
    window = find_sufficient_window(
        config,
        parameters,
        weights,
        inference_state.bank.state.take(point_indices, axis=1),
        history.rows,
        max_length=max_length,
    )
    return history.rows if window is None and not history.dropped_count else window
