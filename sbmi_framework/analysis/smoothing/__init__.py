"""Smoothing: the distribution of the state given all observations.

The parameters are integrated out over a few representative points, or fixed at their posterior mode. This module
selects the algorithm: `linear` for a linear Gaussian model, `non_gaussian` for Markov chains, lattices and sampled
paths, and `gaussian` as the approximate fallback.
"""

import contextlib
from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr, ndtri

from ...contracts import ScaledFilter
from ...diagnostics import Diagnostic, DiagnosticCode
from ...errors import InferenceError, InputError
from ...inference.snapshot import Snapshot
from ...inference.state import DiscardReason, InferenceState
from ...numerics import Array
from ...posterior.base import LEVELS
from ...posterior.representatives import select_representative_points
from ...predictive.compiled_mixture import CompiledNormalMixture
from ...predictive.filtering import make_rng
from ..filtering_distributions import describe_normal_mixture
from ..state_quantities import StateQuantities, get_state_quantities
from ..table import Table, build_indexed_table, list_observation_names
from . import gaussian, lattice, linear, non_gaussian

# The cost per point and row is quadratic in the state size. This many operations take about half a second.
_OPERATION_BUDGET = 10_000_000
# The minimum applies to long series, whose parameters add little to the uncertainty of the states.
_MIN_POINTS = 16
_MAX_POINTS = 1024
# A lattice or simulated paths take about a millisecond for each row and point.
_EXPENSIVE_ROW_BUDGET = 2000
_EXPENSIVE_POINT_RANGE = (8, 128)
# A nonlinear transition needs a much finer lattice.
_NONLINEAR_COST_RATIO = 4
# If that budget affords fewer points, they share one lattice where possible.
_SHARED_LATTICE_POINTS = 64
_MAX_ERROR_SD = 0.1


def get_stored_rows(inference_state: InferenceState) -> Array:
    """Return all processed rows. Raise `InputError` if the history is incomplete."""
    if inference_state.history is not None and inference_state.history.dropped_count:
        raise InputError("Smoothing requires the full history, but a forgetting rule keeps only the latest rows.")
    if inference_state.history is not None:
        return inference_state.history.rows
    if discard := inference_state.history_discard:
        limit = "`history`" if discard.reason is DiscardReason.HISTORY_LIMIT else "the interpolator's budget"
        raise InputError(
            f"Smoothing requires the full history, which was discarded at observation {discard.observation_count:,} "
            f"({discard.reason}). Increase {limit} and refit."
        )
    raise InputError(
        "Smoothing requires the full history, but no rows were stored. "
        "Refit with `history` of at least the length of the series."
    )


def smooth_states(snapshot: Snapshot, rows: Array, *, integrated: bool) -> Table:
    """Return the table of smoothed states at `rows`. If `integrated`, the parameters are integrated out."""
    equations = snapshot.config.equations
    quantities = get_state_quantities(equations, with_terms=True)
    warnings = list[str](snapshot.diagnostics)
    names = ["t", *list_observation_names(equations), *quantities.list_columns(LEVELS)]
    names += non_gaussian.list_probability_columns(equations)
    if not len(rows):
        return quantities.add_label_columns(build_indexed_table(names, np.empty((0, len(names))), warnings), LEVELS)
    with np.errstate(all="ignore"):
        summaries, error_sd = _run_smoother(snapshot, quantities, rows, integrated, warnings)
    # Check only the state's components: a named state may depend on an input that a missing row lacks.
    if not np.isfinite(summaries[:, : equations.state_size * (2 + len(LEVELS))]).all():
        location = "where the posterior has mass" if integrated else "at the posterior mode"
        raise InferenceError(f"The smoother failed {location}. Check the model's variances there.")
    if error_sd > _MAX_ERROR_SD:
        warnings.append(
            Diagnostic(
                DiagnosticCode.FEW_POINTS,
                f"The parameters are integrated out over few points or paths, so some of the smoothed values "
                f"may have an error of about {error_sd:.1g} sd.",
            )
        )
    table = build_indexed_table(names, np.column_stack([rows[:, 0], equations.observed(rows), summaries]), warnings)
    return quantities.add_label_columns(table, LEVELS)


def _run_smoother(
    snapshot: Snapshot, quantities: StateQuantities, rows: Array, integrated: bool, warnings: list[str]
) -> tuple[Array, float]:
    """Return the summaries, (rows, columns), and the estimated error from the selection of points, in sd.

    Diagnostics are appended to `warnings`.
    """
    config = snapshot.config
    equations = config.equations
    filter = config.runner.filter

    def select_points(count: int) -> tuple[Array, Array]:
        """Return natural parameters, (parameters, points), and two independent weightings, (2, points)."""
        if not integrated:
            mode = snapshot.posterior.mode()
            return np.array([mode[name] for name in equations.parameters]).reshape(-1, 1), np.ones((2, 1))
        indices, weights = select_representative_points(snapshot.posterior, count)
        return config.space.to_natural(snapshot.posterior.grid.points[:, indices]), weights

    operations_per_point = (
        len(rows) * (equations.state_size + 3) * (equations.state_size + equations.observation_size + 3)
    )
    point_count = int(np.clip(_OPERATION_BUDGET // operations_per_point, _MIN_POINTS, _MAX_POINTS))
    if equations.untransformed.is_linear_gaussian:
        parameters, weights = select_points(point_count)
        untransformed_rows, _ = equations.untransformed_rows(rows)
        adjustments = effects = None
        if isinstance(filter, ScaledFilter):
            adjustments = filter.adjustments(equations, parameters, rows)
            if equations.profiles is not None:
                initial_state = filter.initial_state(equations, parameters)
                effects = filter.profile_effects(equations, parameters, initial_state, rows)
        blocks = linear.smooth_states(equations.untransformed, parameters, untransformed_rows, adjustments, effects)
        return _summarize_gaussian_mixture(quantities, parameters, weights, blocks)
    if chain := equations.chain:
        return non_gaussian.smooth_markov_chain(quantities, chain, *select_points(point_count), rows)
    budget = _EXPENSIVE_ROW_BUDGET // (1 if equations.has_linear_transition else _NONLINEAR_COST_RATIO)
    expensive_count = int(np.clip(budget // len(rows), *_EXPENSIVE_POINT_RANGE))
    parameters, weights = select_points(expensive_count)
    if not equations.has_gaussian_state:
        return non_gaussian.smooth_by_paths(quantities, filter, parameters, weights, rows, warnings)
    can_share_lattice = parameters.shape[1] > 1 and non_gaussian.can_share_lattice(equations)
    try:
        if not can_share_lattice:
            return non_gaussian.smooth_on_lattices(quantities, parameters, weights, rows)
        if expensive_count >= _SHARED_LATTICE_POINTS:
            # A point in a tail may have too little state noise for a lattice of its own.
            with contextlib.suppress(lattice.UnresolvedDensityError):
                return non_gaussian.smooth_on_lattices(quantities, parameters, weights, rows)
        shared_points = select_points(_SHARED_LATTICE_POINTS // (2 if filter.costly else 1))
        return non_gaussian.smooth_on_shared_lattice(quantities, filter, *shared_points, rows)
    except lattice.UnresolvedDensityError as reason:
        if filter.draw_paths(equations, parameters[:, 0], rows[:1], 1, make_rng(0)) is not None:
            return non_gaussian.smooth_by_paths(quantities, filter, parameters, weights, rows, warnings)
        warnings.append(
            Diagnostic(DiagnosticCode.APPROXIMATE, f"The smoothed state is a Gaussian approximation, since {reason}.")
        )
    parameters, weights = select_points(max(point_count // 2, 2 * _MIN_POINTS))
    return _summarize_gaussian_mixture(
        quantities, parameters, weights, gaussian.smooth_states(filter, equations, parameters, rows)
    )


def _summarize_gaussian_mixture(
    quantities: StateQuantities, parameters: Array, weights: Array, blocks: Iterable[gaussian.SmoothedBlock]
) -> tuple[Array, float]:
    """Return the result of `_run_smoother` from Gaussian moments at each point. `blocks` are in reverse order.

    Each block is summarised at once, because the moments of all points at all times would exhaust the memory.
    """
    block_summaries = []
    errors = []
    for rows, mean, covariance in blocks:
        moments = quantities.compute_moments(parameters[:, None], mean, covariance, rows.T[..., None])
        means, variances = (np.moveaxis(moment, 0, 1).reshape(-1, weights.shape[1]) for moment in moments)
        summaries = describe_normal_mixture(CompiledNormalMixture(weights.mean(axis=0), means, variances), LEVELS)
        block_summaries.append(summaries.reshape(len(rows), -1))
        if (weights[0] != weights[1]).any():
            # Compare the two weightings' CDFs at the lowest and the highest quantile, as normal scores.
            cdf_values = ndtr((summaries[:, [2, -1], None] - means[:, None]) / np.sqrt(variances)[:, None]) @ weights.T
            has_variance = summaries[:, 1] > 1e-9 * abs(summaries[:, 0])
            errors.append(abs(np.diff(ndtri(cdf_values[has_variance]))).ravel() / 2)
    return np.concatenate(block_summaries[::-1]), non_gaussian.compute_robust_max(np.concatenate([[], *errors]))
