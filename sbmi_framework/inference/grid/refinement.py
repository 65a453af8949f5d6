"""Preparation of a grid for a result: adapt until converged, then extend it to the modes that a mode search finds.

The search runs only for grids without distant nodes; see `needs_mode_search`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from ...contracts import Mode
from ...diagnostics import Diagnostic
from ...numerics import Array
from ...posterior.cartesian import GridPosterior
from ...posterior.grid import Grid
from ..cache import ConvergedPoints, PointsCache
from ..config import ResolvedConfig
from ..modes import MIN_RELEVANT_MASS, find_modes, make_missed_mode_diagnostic, track_modes
from ..replay import Bias, ReplayEvaluator
from ..state import InferenceState
from .regrid import adapt_points, move_to_grid, needs_mode_search
from .roughness import iter_roughness_diagnostics

# The nodes that are added around a missed mode.
_MODE_NODE_OFFSETS_SD = np.array([-3.0, -1.0, 1.0, 3.0])
# A mode inside a wider cell is not covered by the grid.
_MAX_COVERING_CELL_SD = 4.0
_MAX_POINT_COUNT = 2_000_000
_MIN_ROWS_FOR_LAGGED_SEARCH = 256
# An observation count that is rounded down to this many significant bits lags by under 1.6%.
_ROUNDED_COUNT_BITS = 7
# Within that lag, a mode this far below the peak cannot become significant unless the peak shifts too.
_NEGLIGIBLE_MODE_NATS = 20.0
_MAX_PEAK_SHIFT_SD = 3.0


def build_posterior(config: ResolvedConfig, inference_state: InferenceState) -> GridPosterior:
    """Return the posterior on the current grid."""
    return GridPosterior(config.space, inference_state.grid, inference_state.log_posterior, config.fixed_parameters)


def converge_points(config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache) -> ConvergedPoints:
    """Adapt the grid until it converges, and add nodes around any mode that it misses."""
    if not config.options.adapter.settles:
        return ConvergedPoints(inference_state)
    inference_state = adapt_points(config, inference_state, is_snapshot=True)
    if not (inference_state.observation_count and needs_mode_search(config, inference_state)) or _was_recently_unimodal(
        config, inference_state, cache
    ):
        return ConvergedPoints(inference_state)
    modes = _search_modes(config, inference_state).modes
    old_grid = grid = cast(Grid, inference_state.grid)
    for mode, _ in _iter_missed_modes(old_grid, modes):
        centre, sds = _to_grid_frame(old_grid, mode)
        extended_grid = grid.with_axes(
            map(np.union1d, grid.axes, centre[:, None] + sds[:, None] * _MODE_NODE_OFFSETS_SD, strict=True)
        )
        if extended_grid.size <= min(config.max_points, _MAX_POINT_COUNT):
            grid = extended_grid
    if grid is not old_grid:
        inference_state = adapt_points(
            config, move_to_grid(config, inference_state, old_grid, grid, math.inf), ignore_budget=True
        )
    return ConvergedPoints(inference_state, modes)


def _search_modes(config: ResolvedConfig, inference_state: InferenceState) -> ConvergedPoints:
    evaluator = ReplayEvaluator(config, inference_state, None)
    return ConvergedPoints(
        inference_state, find_modes(config, inference_state, evaluator, 2 * inference_state.grid.size)
    )


def _was_recently_unimodal(config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache) -> bool:
    """Return whether a search at a recent rounded observation count found only the mode that is still the grid's peak.

    A search replays the history many times. Rounding the count lets successive snapshots share one search.
    """
    observation_count, history, grid = (
        inference_state.observation_count,
        inference_state.history,
        cast(Grid, inference_state.grid),
    )
    if history is None or config.discount.get_effective_count(observation_count) < _MIN_ROWS_FOR_LAGGED_SEARCH:
        return False
    rounded_count = observation_count - observation_count % 2 ** (
        config.discount.get_effective_count(observation_count).bit_length() - _ROUNDED_COUNT_BITS
    )
    peak = grid.points[:, (inference_state.log_posterior - inference_state.log_posterior.max()).round(3).argmax()]
    if (key := (rounded_count, history.dropped_count, peak.tobytes(), grid.size)) not in cache.searches:
        cache.searches = {
            key: _search_modes(
                config,
                inference_state._replace(observation_count=rounded_count, history=history.truncate(rounded_count)),
            )
        }
    if not (modes := cache.searches[key].modes) or not _is_covered(grid, modes[0]):
        return False
    is_peak_stable = np.linalg.norm(np.linalg.lstsq(modes[0].root, peak - modes[0].point)[0]) < _MAX_PEAK_SHIFT_SD
    return bool(is_peak_stable) and all(mode.log_mass < modes[0].log_mass - _NEGLIGIBLE_MODE_NATS for mode in modes[1:])


def refine_posterior(
    config: ResolvedConfig,
    converged_points: ConvergedPoints,
    bias: Bias | None,
    bias_error_sd: float,
    cache: PointsCache,
) -> tuple[GridPosterior, list[Diagnostic]]:
    """Return the posterior, and diagnostics for the first missed mode and for a rough likelihood."""
    inference_state, modes = converged_points
    if bias is not None and inference_state.history is not None:
        modes = track_modes(ReplayEvaluator(config, inference_state, bias), modes)
    missed_modes = _iter_missed_modes(cast(Grid, inference_state.grid), modes)
    return build_posterior(config, inference_state), [
        *[make_missed_mode_diagnostic(config, mode, relative_mass) for mode, relative_mass in missed_modes][:1],
        *iter_roughness_diagnostics(config, inference_state),
    ]


def _iter_missed_modes(grid: Grid, modes: Sequence[Mode]) -> Iterator[tuple[Mode, float]]:
    """Yield each significant mode that `grid` does not cover, with its mass relative to the largest covered mode."""
    coverage = [_is_covered(grid, mode) for mode in modes]
    covered_log_mass = max(
        (mode.log_mass for mode, is_covered in zip(modes, coverage, strict=True) if is_covered), default=-math.inf
    )
    for mode, is_covered in zip(modes, coverage, strict=True):
        if not is_covered and mode.log_mass > modes[0].log_mass + math.log(MIN_RELEVANT_MASS):
            yield mode, math.exp(min(mode.log_mass - covered_log_mass, 30))


def _is_covered(grid: Grid, mode: Mode) -> bool:
    """Return whether, on every axis, `mode` lies inside `grid` and in a cell that is narrow enough."""
    for nodes, centre, sd in zip(grid.axes, *_to_grid_frame(grid, mode), strict=True):
        upper_index = int(np.searchsorted(nodes, centre))
        if not (
            0 < upper_index < len(nodes) and nodes[upper_index] - nodes[upper_index - 1] < _MAX_COVERING_CELL_SD * sd
        ):
            return False
    return True


def _to_grid_frame(grid: Grid, mode: Mode) -> tuple[Array, Array]:
    """Return the location and the sds of `mode` along the axes of `grid`."""
    if grid.origin is None or grid.basis is None:
        return mode.point, np.linalg.norm(mode.root, axis=1)
    inverse_basis = np.linalg.inv(grid.basis)
    return inverse_basis @ (mode.point - grid.origin), np.linalg.norm(inverse_basis @ mode.root, axis=1)
