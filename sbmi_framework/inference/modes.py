"""Global search for the posterior's modes by multi-start optimisation.

Points that track the posterior miss a mode that was negligible early on and has regained mass. A search from the prior
can find it.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..contracts import Mode
from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array
from ..posterior.space import Space
from .config import ResolvedConfig
from .newton import LogDensity, evaluate_density, maximize, maximize_from_starts
from .replay import Evaluator, compute_snapshot_point_budget
from .state import InferenceState

MIN_RELEVANT_MASS = 0.002
"""Losing this much mass from one tail moves a 2.5% quantile by 0.03 sd."""

_SNAPSHOT_BUDGET_FRACTION = 0.15
_TYPICAL_ITERATIONS = 12
_DRAWS_PER_START = 8
_PRIOR_TEMPERING_POWER = 0.02
_COMPETING_MODE_NATS = 8.0
_MAX_UNSUCCESSFUL_SEARCHES, _MAX_EXTRA_SEARCHES = 2, 6
_TAIL_PROBABILITY = 1e-6
_RELABELLING_DRAW_COUNT, _RELABELLING_SCALE_FACTOR = 1024, 1.2
# A mode whose previous location is this far below the best is no longer tracked.
_MAX_TRACKING_DEPTH_NATS = 40.0


def find_modes(
    config: ResolvedConfig, inference_state: InferenceState, evaluator: Evaluator, max_point_budget: float = math.inf
) -> Sequence[Mode]:
    """Return the posterior's modes, highest mass first.

    The cost is a fraction of the snapshot's point budget, or of `max_point_budget` if that is smaller. The starts are
    the best current point, the likelihood's maximum, and three equal groups of prior draws.
    """
    space, log_density, dimension_count = config.space, _make_symmetric_density(evaluator), len(config.space.dimensions)
    # A surrogate surface has only the mode that the points already cover.
    if not evaluator.is_exact or not dimension_count:
        return ()
    evaluation_budget = _SNAPSHOT_BUDGET_FRACTION * min(
        compute_snapshot_point_budget(config, inference_state), max_point_budget
    )
    max_start_count = evaluation_budget / (_TYPICAL_ITERATIONS * (dimension_count + 3) ** 2 / 2)
    group_size, prior_scales = int(np.clip(max_start_count / 3, 2, 20)), space._prior_widths
    rng = config.create_rng(inference_state.observation_count, "search")
    # Central draws only, because the filter may fail in the tails of a vague prior.
    prior_draws = space._compute_prior_quantiles(
        rng.uniform(0.05, 0.95, (dimension_count, group_size * _DRAWS_PER_START))
    )
    best_point = inference_state.grid.points[
        :, [(inference_state.log_posterior - inference_state.log_posterior.max()).round(3).argmax()]
    ]
    # The best draws converge quickly to the main mode. Unselected and overdispersed draws reach modes of low prior
    # density.
    starts = [
        best_point,
        *(
            mode.point[:, None]
            for mode in maximize_from_starts(
                evaluator, lambda points: _evaluate_with_weak_prior(evaluator, points), best_point
            )
        ),
        _select_highest_points(log_density, prior_draws[:, 2 * group_size :], group_size),
        prior_draws[:, :group_size],
        prior_draws[:, group_size : 2 * group_size]
        + 2 * prior_scales[:, None] * rng.standard_normal((dimension_count, group_size)),
    ]
    modes = maximize_from_starts(evaluator, log_density, np.hstack(starts))
    modes = _remove_degenerate_modes(evaluator, modes, best_point)
    if modes and (symmetric_points := _generate_symmetric_points(space, modes[0].point)).size:
        modes = _remove_degenerate_modes(
            evaluator,
            _extend_modes(evaluator, modes, _select_highest_points(log_density, symmetric_points, group_size)),
            best_point,
        )
    # Where there are two modes there are often more, and some are reached from few starts.
    needs_extra_searches = (
        max_start_count >= 6 and not evaluator.noise_sd and (space._ordered or len(_select_competing_modes(modes)) > 1)
    )
    unsuccessful_count = 0
    for _ in range(_MAX_EXTRA_SEARCHES if needs_extra_searches else 0):
        prior_draws = space._compute_prior_quantiles(rng.uniform(0.02, 0.98, (dimension_count, 3 * group_size)))
        previous_modes, modes = (
            modes,
            _remove_degenerate_modes(evaluator, _extend_modes(evaluator, modes, prior_draws), best_point),
        )
        unsuccessful_count = (
            unsuccessful_count + 1
            if _compute_log_total_mass(_select_competing_modes(modes))
            < _compute_log_total_mass(_select_competing_modes(previous_modes)) + 0.05
            else 0
        )
        if unsuccessful_count == _MAX_UNSUCCESSFUL_SEARCHES:
            break
    return _add_relabelled_modes(evaluator, modes)


def find_additional_modes(evaluator: Evaluator, modes: Sequence[Mode], starts: Array) -> Sequence[Mode]:
    """Return `modes` and the modes reached from the columns of `starts`, whose first column is the best point."""
    return _add_relabelled_modes(
        evaluator, _remove_degenerate_modes(evaluator, _extend_modes(evaluator, modes, starts), starts[:, :1])
    )


def _extend_modes(evaluator: Evaluator, modes: Sequence[Mode], starts: Array) -> list[Mode]:
    return maximize_from_starts(evaluator, _make_symmetric_density(evaluator), starts, modes)


def _select_competing_modes(modes: Sequence[Mode]) -> list[Mode]:
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _COMPETING_MODE_NATS]


def _compute_log_total_mass(modes: Sequence[Mode]) -> float:
    return float(np.logaddexp.reduce([mode.log_mass for mode in modes]))


def _remove_degenerate_modes(evaluator: Evaluator, modes: list[Mode], best_point: Array) -> list[Mode]:
    """Remove the modes at which a regime has collapsed onto one repeated value, as occurs in rounded data.

    There the likelihood diverges as a variance tends to zero, and only the tail of a default prior bounds it. If
    `best_point`, the best online point, is in that tail too, the data are noise-free and the mode is retained.
    """
    config, degenerate_modes = evaluator.config, set()
    for index, (name, dimension) in enumerate(config.space.dimensions.items()):
        if name in config.options.priors or dimension.prior.support != (0, math.inf):
            continue
        (lower_tail,) = dimension.to_unconstrained(dimension.prior.quantile(np.array([_TAIL_PROBABILITY])))
        for mode in modes:
            if mode.point[index] < lower_tail < best_point[index, 0]:
                probe_points = mode.point[:, None] - np.outer(np.arange(len(best_point)) == index, [0, 2])
                if np.diff(evaluator.evaluate_points(config.space._sort_labels(probe_points)).log_likelihood)[0] > 2:
                    degenerate_modes.add(mode)
    return [mode for mode in modes if mode not in degenerate_modes]


def _make_symmetric_density(evaluator: Evaluator) -> LogDensity:
    """Return the log posterior with exchangeable parts sorted first, so that ascent can cross the order constraint."""
    return lambda points: evaluator.compute_log_posterior(evaluator.config.space._sort_labels(points))


def _add_relabelled_modes(evaluator: Evaluator, modes: Sequence[Mode]) -> Sequence[Mode]:
    """Add a pseudo-mode for each part of a mode's mass that lies across an order constraint.

    Relabelling moves that mass elsewhere, where it has no local maximum, so it is represented by its centre of mass.
    """
    space, all_modes = evaluator.config.space, list(modes)
    for mode in modes if space._ordered else ():
        if mode.log_mass < modes[0].log_mass + math.log(MIN_RELEVANT_MASS):
            break
        normals = evaluator.config.create_rng(0, "spills").standard_normal((len(mode.point), _RELABELLING_DRAW_COUNT))
        draws = mode.point[:, None] + _RELABELLING_SCALE_FACTOR * mode.root @ normals
        permutations, permutation_indices = np.unique(
            space._compute_label_permutation(draws), axis=1, return_inverse=True
        )
        for permutation_index, permutation in enumerate(permutations.T):
            if (np.diff(permutation) < 0).any():
                is_selected = permutation_indices.ravel() == permutation_index
                # Importance weights from the overdispersed distribution to the mode's Laplace approximation.
                weights = np.exp((1 - _RELABELLING_SCALE_FACTOR**2) / 2 * np.square(normals).sum(axis=0))
                centre = (draws[:, is_selected] @ weights[is_selected] / weights[is_selected].sum())[permutation]
                log_density = float(evaluator.compute_log_posterior(centre[:, None])[0])
                log_fraction = math.log(weights[is_selected].sum() / weights.sum())
                # The Laplace approximation may greatly overestimate the mass there.
                all_modes.append(
                    Mode(
                        centre,
                        mode.root[permutation],
                        log_density,
                        mode.log_mass + min(log_fraction, log_density - mode.height),
                    )
                )
    return sorted((mode for mode in all_modes if mode.height > -math.inf), key=lambda mode: -mode.log_mass)


def _evaluate_with_weak_prior(evaluator: Evaluator, points: Array) -> Array:
    """Evaluate with a tempered prior. Under prior-data conflict the best mode can be far from every prior draw."""
    values = evaluator.evaluate_points(evaluator.config.space._sort_labels(points))
    return np.fmax(values.log_likelihood + _PRIOR_TEMPERING_POWER * values.log_prior, -math.inf)


def _select_highest_points(log_density: LogDensity, points: Array, count: int) -> Array:
    return points[:, np.argsort(-log_density(points), kind="stable")[:count]]


def _generate_symmetric_points(space: Space, point: Array) -> Array:
    """Return likely locations of equivalent modes: `point` with two labels exchanged, or with a vector negated."""
    vectors: dict[str, dict[str, int]] = defaultdict(dict)
    for index, name in enumerate(space.dimensions):
        if match := re.fullmatch(r"(.*)_(\d+)", name):
            vectors[match[1]][match[2]] = index
    symmetric_points = []
    for first, second in itertools.combinations(sorted({*vector for vector in vectors.values()}), 2):
        swapped_point = point.copy()
        for vector in vectors.values():
            if first in vector and second in vector:
                swapped_point[[vector[first], vector[second]]] = point[[vector[second], vector[first]]]
        symmetric_points.append(swapped_point)
    is_signed = [not dimension.is_logarithmic for dimension in space.dimensions.values()]
    symmetric_points += [
        np.where(np.isin(range(len(point)), list(vector.values())) & is_signed, -point, point)
        for vector in vectors.values()
    ]
    return np.array([swapped_point for swapped_point in symmetric_points if not np.array_equal(swapped_point, point)]).T


def track_modes(evaluator: Evaluator, modes: Sequence[Mode]) -> Sequence[Mode]:
    """Return the new locations of `modes` after a small change in the density."""
    if not modes:
        return ()
    points, roots = np.array([mode.point for mode in modes]), np.array([mode.root for mode in modes])
    if len(modes) > 1:
        log_densities = evaluate_density(evaluator.compute_log_posterior, points)
        is_tracked = log_densities >= log_densities.max() - _MAX_TRACKING_DEPTH_NATS * max(evaluator.noise_sd, 1)
        points, roots = points[is_tracked], roots[is_tracked]
    return _add_relabelled_modes(evaluator, maximize(evaluator, _make_symmetric_density(evaluator), points, roots))


def make_missed_mode_diagnostic(config: ResolvedConfig, mode: Mode, relative_mass: float) -> Diagnostic:
    parameters = config.space.to_natural(mode.point[:, None])[:, 0]
    location = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(config.space.dimensions, parameters, strict=True)
    )
    return Diagnostic(
        DiagnosticCode.MISSED_MODE,
        "A search found a mode that the points do not cover, "
        f"with about {relative_mass / (1 + relative_mass):.1%} of the mass, at {location}. "
        "Use --adapter scatter with more points, or priors that exclude one mode.",
    )
