"""Grid adaptation: request proposals from the adapter, and transfer the inference state to each proposed grid."""

import math
from typing import cast

import attrs
import numpy as np
from numpy.typing import NDArray

from ...contracts import GridAdapter, GridCheck
from ...errors import InferenceError
from ...posterior.grid import Grid
from ..config import ResolvedConfig
from ..misspecification import compute_excess_zero_fraction
from ..noise import is_noisy
from ..replay import Bias, count_replayable_points, discard_history_over_budget, find_uncertain_points, replay_history
from ..state import InferenceState
from .interpolation import interpolate_new_points
from .roughness import estimate_roughness, get_rough_point_limit

# Each round can halve the spacing, so this allows for a posterior 1e-18 times as wide as the grid.
_MAX_ROUNDS = 60
# An adapter never converges on a rough likelihood.
_MAX_ROUNDS_IF_ROUGH = 3
# After this many observations a replay costs more than an interpolation, and the log likelihood is smooth over many
# cells. Only the points whose interpolation error is too large are then replayed.
_LONG_HISTORY_LENGTH = 20_000
_EXCESS_ZEROS_ROW_COUNT = 2_000
# Excess zeros can make a filter's likelihood rough at every scale. The result is unreliable then, so cap the grid.
_MAX_POINTS_WITH_EXCESS_ZEROS = 20_000


def adapt_points(
    config: ResolvedConfig,
    inference_state: InferenceState,
    *,
    bias: Bias | None = None,
    ignore_budget: bool = False,
    limit: float = math.inf,
    is_snapshot: bool = False,
) -> InferenceState:
    """Move to the adapter's proposed grids until it proposes the current one. `Placement` describes most arguments.

    A snapshot filters no further rows, so it gains nothing from a proposal that only removes points. `is_snapshot` or
    a `bias` makes such a proposal end the adaptation.
    """
    adapter, dimensions = cast(GridAdapter, config.options.adapter), config.space.dimensions.values()
    if not dimensions:
        return inference_state
    max_replay_work = inference_state.replay_work + limit
    max_point_count = config.max_points
    is_rough = is_noisy(config)
    if is_rough:
        max_point_count = min(max_point_count, get_rough_point_limit(config))
    visited_grids = []
    for round_index in range(_MAX_ROUNDS if adapter.settles else 1):
        if is_rough and round_index >= _MAX_ROUNDS_IF_ROUGH:
            break
        grid = cast(Grid, inference_state.grid)
        log_posterior = inference_state.log_posterior.reshape(grid.shape)
        if bias is not None:
            correction = bias(grid.points, inference_state.log_likelihood + inference_state.offset)
            log_posterior = log_posterior + correction.reshape(grid.shape)
        limits = tuple((-math.inf, math.inf) if grid.tilted else dimension.limits for dimension in dimensions)
        max_replayed_points = (
            math.inf if ignore_budget else count_replayable_points(config, inference_state, max_replay_work)
        )
        check = GridCheck(
            grid=grid,
            log_posterior=log_posterior - log_posterior.max(),
            observations=inference_state.observation_count,
            limits=limits,
            most_points=max_point_count,
            exact_points=max_replayed_points,
            costly=config.runner.filter.costly,
            logarithmic=() if grid.tilted else tuple(dimension.is_logarithmic for dimension in dimensions),
            searched=needs_mode_search(config, inference_state),
        )
        proposal = adapter.propose(check)
        needs_zeros_check = min(proposal.grid.size, max_point_count) > _MAX_POINTS_WITH_EXCESS_ZEROS
        if needs_zeros_check and compute_excess_zero_fraction(config, inference_state, _EXCESS_ZEROS_ROW_COUNT):
            max_point_count = _MAX_POINTS_WITH_EXCESS_ZEROS
            proposal = adapter.propose(attrs.evolve(check, most_points=max_point_count))
        needs_roughness_check = (
            not is_rough and proposal.grid.size > get_rough_point_limit(config) and not proposal.grid.same_as(grid)
        )
        if needs_roughness_check and estimate_roughness(config, inference_state):
            is_rough = True
            max_point_count = min(max_point_count, get_rough_point_limit(config))
            proposal = adapter.propose(attrs.evolve(check, most_points=max_point_count))
        inference_state = inference_state._replace(is_over_budget=proposal.over_budget)
        visited_grids.append(grid)
        # An adapter may alternate between adding and removing a node. The cycle ends at its finer grid.
        if proposal.grid.size <= grid.size and any(map(proposal.grid.same_as, visited_grids)):
            break
        if (is_snapshot or bias is not None) and proposal.grid.positions_in(grid).min() >= 0:
            break
        if proposal.grid.size > (max(max_point_count, grid.size) if is_rough else config.max_points):
            return inference_state._replace(is_over_budget=True)
        inference_state = move_to_grid(config, inference_state, grid, proposal.grid, max_replayed_points)
    return inference_state


def needs_mode_search(config: ResolvedConfig, inference_state: InferenceState) -> bool:
    """Return whether distant modes are found by a mode search rather than by distant grid nodes.

    Such nodes are most of a three-parameter grid, which an exact filter such as the Kalman filter can afford and others
    cannot.
    """
    min_parameter_count = 4 if config.runner.filter.is_exact(config.equations) else 3
    can_replay = inference_state.history is not None and config.options.history > 0
    return can_replay and config.options.adapter.settles and len(config.space.dimensions) >= min_parameter_count


def move_to_grid(
    config: ResolvedConfig, inference_state: InferenceState, old_grid: Grid, new_grid: Grid, max_replayed_points: float
) -> InferenceState:
    """Transfer the inference state from `old_grid` to `new_grid`.

    Points on both grids keep their values. New points are replayed if there are at most `max_replayed_points`, and
    interpolated otherwise.
    """
    parameters, log_prior = config.space.on_grid(new_grid)
    source_indices = new_grid.positions_in(old_grid)
    new_indices: NDArray[np.intp] = np.flatnonzero(source_indices < 0)
    state = inference_state.bank.state.take(source_indices, axis=1)
    log_likelihood, uncertainty = (
        inference_state.log_likelihood[source_indices],
        inference_state.uncertainty[source_indices],
    )
    dropped_count = inference_state.history.dropped_count if inference_state.history else 0
    prefers_interpolation = (
        inference_state.observation_count - dropped_count >= _LONG_HISTORY_LENGTH and new_grid.shares_frame(old_grid)
    )
    if len(new_indices) > max_replayed_points or (len(new_indices) and prefers_interpolation):
        state[:, new_indices], log_likelihood[new_indices], uncertainty[new_indices] = interpolate_new_points(
            config, inference_state, old_grid, new_grid, log_prior, new_indices
        )
        new_indices = (
            find_uncertain_points(log_likelihood + log_prior, uncertainty) if prefers_interpolation else new_indices
        )
    if 0 < len(new_indices) <= max_replayed_points:
        inference_state, state[:, new_indices], log_likelihood[new_indices] = replay_history(
            config, inference_state, parameters.take(new_indices, axis=1)
        )
        uncertainty[new_indices] = 0
    elif len(new_indices) > count_replayable_points(config, inference_state):
        inference_state = discard_history_over_budget(config, inference_state)
    if not np.isfinite(log_likelihood + log_prior).any():
        raise InferenceError(
            f"{type(config.options.adapter).__name__} proposed a grid on which every point has zero weight."
        )
    bank = config.executor.create_bank(config.runner, parameters, state)
    return inference_state._replace(
        grid=new_grid, bank=bank, log_prior=log_prior, log_likelihood=log_likelihood, uncertainty=uncertainty
    )
