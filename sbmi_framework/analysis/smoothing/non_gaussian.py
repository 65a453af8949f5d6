"""Smoothers for non-Gaussian states: exact Markov chains, sampled paths and lattices, mixed over parameter points.

Each smoother takes `parameters`, (parameters, points), and two independent weightings of the points, (2, points).
It returns an array with one row per data row, holding the summaries of the `StateQuantities` and then the columns of
`list_probability_columns`, and the error in sd that is estimated from the difference between the weightings.
"""

import math

import numpy as np
from scipy.special import ndtr

from ...contracts import Filter
from ...diagnostics import Diagnostic, DiagnosticCode
from ...errors import InferenceError
from ...models.equations import Equations
from ...models.regimes import Chain
from ...numerics import Array
from ...posterior.base import LEVELS
from ...predictive.filtering import make_rng
from ..state_quantities import StateQuantities
from ..table import list_component_names
from . import gaussian, lattice
from .gaussian import make_row_evaluator, split_into_blocks

_PATH_COUNT = 4000
_BATCH_COUNT = 4
_MAX_PATH_ERROR_SD = 0.12
_MAX_PATH_VALUES = 20_000_000
# To mix points, each point's lattice distribution is represented by its quantiles at these normal scores.
_NORMAL_SCORES = np.linspace(-4, 4, 64)


def list_probability_columns(equations: Equations) -> list[str]:
    """Return a column name for each category of each discrete state component: `x_p0`, `x_p1`, ..."""
    names = list_component_names("x", equations.state_size)
    return [
        f"{name}_p{k}" for name, count in zip(names, equations.initial.categories, strict=True) for k in range(count)
    ]


def compute_robust_max(errors: Array) -> float:
    """Return the 99th percentile of `errors`, because the maximum of many error estimates is dominated by noise."""
    valid_errors = errors[~np.isnan(errors)]
    return float(np.quantile(np.minimum(valid_errors, 9), 0.99)) if valid_errors.size else 0.0


def smooth_markov_chain(
    quantities: StateQuantities, chain: Chain, parameters: Array, weights: Array, rows: Array
) -> tuple[Array, float]:
    """Smooth a state that consists only of regimes, exactly at each point."""
    joint = _compute_regime_probabilities(quantities.equations, chain, parameters, rows)
    point_indices = np.repeat(np.arange(parameters.shape[1]), joint.shape[-1])
    states = np.tile(np.asarray(chain.states, dtype=float), parameters.shape[1])
    x = np.broadcast_to(states, (len(rows), *states.shape))
    return _summarize_weighted_states(
        quantities, rows, parameters[:, point_indices], x, weights[:, point_indices], joint.reshape(len(rows), -1)
    )


def smooth_by_paths(
    quantities: StateQuantities, filter: Filter, parameters: Array, weights: Array, rows: Array, warnings: list[str]
) -> tuple[Array, float]:
    """Smooth with the paths of `Filter.draw_paths`.

    At a single point the paths are drawn in independent batches. Their disagreement reveals path degeneracy, for
    which a diagnostic is appended to `warnings`.
    """
    equations = quantities.equations
    rng = make_rng(len(rows))
    is_single_point = parameters.shape[1] == 1
    total_path_count = int(
        np.clip(_MAX_PATH_VALUES // (len(rows) * equations.state_size), 200, _PATH_COUNT * parameters.shape[1] ** 0.5)
    )
    if is_single_point:
        parameters = parameters.repeat(_BATCH_COUNT, axis=1)
        weights = np.full((2, _BATCH_COUNT), 1 / _BATCH_COUNT)
    paths_per_point = math.ceil(total_path_count / parameters.shape[1])
    paths = []
    for point in parameters.T:
        if (point_paths := filter.draw_paths(equations, point, rows, paths_per_point, rng)) is None:
            distribution_names = dict.fromkeys(type(distribution).__name__ for distribution in equations.state_laws)
            raise InferenceError(
                f"{type(filter).__name__} cannot smooth this state, whose distributions are "
                f"{', '.join(distribution_names)}. "
                "A trace (`record=1`) contains the filtered state."
            )
        paths.append(point_paths)
    point_indices = np.repeat(np.arange(len(paths)), paths_per_point)
    x = np.concatenate(paths, axis=-1)
    if is_single_point and (errors := _compute_batch_errors(x)).max() > _MAX_PATH_ERROR_SD:
        inaccurate_indices = np.flatnonzero(errors > _MAX_PATH_ERROR_SD)
        warnings.append(
            Diagnostic(
                DiagnosticCode.THIN_PATHS,
                "The drawn paths descend from few ancestors, so the smoothed values may have an error of about "
                f"{errors.max():.1g} sd between rows {rows[inaccurate_indices[0], 0]:.0f} "
                f"and {rows[inaccurate_indices[-1], 0]:.0f}. "
                "Use more particles, or smooth a shorter series.",
            )
        )
    return _summarize_weighted_states(
        quantities, rows, parameters[:, point_indices], x, weights[:, point_indices], 1 / paths_per_point
    )


def _compute_batch_errors(x: Array) -> Array:
    """Return each row's largest standard error of a state mean, in sd, from paths `x` of shape (rows, n, paths).

    The batch-means estimate is stabilised by a moving average over neighbouring rows.
    """
    means = x.reshape(*x.shape[:2], _BATCH_COUNT, -1).mean(axis=-1)
    variances = x.var(axis=-1)
    has_variance = variances > (1e-9 * means[..., 0]) ** 2
    squared_errors = np.where(has_variance, means.var(axis=-1, ddof=1) / _BATCH_COUNT / variances, 0)
    window = np.ones(min(len(x), 9))
    averaged_errors = [
        np.convolve(component_errors, window, "same") / np.convolve(np.ones(len(x)), window, "same")
        for component_errors in squared_errors.T
    ]
    return np.asarray(np.sqrt(np.max(averaged_errors, axis=0)))


def smooth_on_lattices(
    quantities: StateQuantities, parameters: Array, weights: Array, rows: Array
) -> tuple[Array, float]:
    """Smooth a scalar state with the lattice smoother at each point."""
    if parameters.shape[1] == 1:
        return _smooth_at_single_point(quantities, parameters[:, 0], rows), 0.0
    scores = _compute_interleaved_scores(parameters.shape[1])
    x = [
        lattice.smooth_states(quantities.equations, point, rows, ndtr(point_scores))[:, 2:]
        for point, point_scores in zip(parameters.T, scores, strict=True)
    ]
    return _summarize_quantiles(quantities, rows, parameters, weights, np.stack(x, axis=1), scores)


def can_share_lattice(equations: Equations) -> bool:
    """Return whether the smoothed density has a similar shape at all points. A nonlinear transition may split it."""
    return equations.state_size == 1 and equations.has_linear_transition


def smooth_on_shared_lattice(
    quantities: StateQuantities, filter: Filter, parameters: Array, weights: Array, rows: Array
) -> tuple[Array, float]:
    """Smooth a scalar state with the lattice smoother at one central point, and map its density to the other points.

    The Gaussian smoother gives the shift and the scale of that map, in which most of its own error cancels.
    """
    equations = quantities.equations
    blocks = list(gaussian.smooth_states(filter, equations, parameters, rows))[::-1]
    means = np.concatenate([block.mean[0] for block in blocks])
    sds = np.sqrt(np.concatenate([block.covariance[0, 0] for block in blocks]))
    if not np.isfinite(means + np.log(sds)).all():
        raise lattice.UnresolvedDensityError("the filter gives the state no finite, positive variance")
    features = np.concatenate([means / np.median(sds, axis=1, keepdims=True), np.log(sds)])
    centre = np.square(features - (features @ weights.mean(axis=0))[:, None]).sum(axis=0).argmin()
    scores = _compute_interleaved_scores(parameters.shape[1])
    summaries = lattice.smooth_states(equations, parameters[:, centre], rows, ndtr(scores.ravel()))
    exact_mean, quantiles = summaries[:, :1, None], summaries[:, 2:].reshape(len(rows), *scores.shape)
    shifts, scales = means - means[:, [centre]], sds / sds[:, [centre]]
    x = exact_mean + shifts[..., None] + scales[..., None] * (quantiles - exact_mean)
    return _summarize_quantiles(quantities, rows, parameters, weights, x, scores)


def _compute_interleaved_scores(point_count: int) -> Array:
    """Shift each point's scores by a fraction of their spacing, so that similar distributions' quantiles interleave."""
    offsets = np.arange(point_count)[:, None] * 0.618034 % 1 - 0.5
    return np.asarray(_NORMAL_SCORES + (_NORMAL_SCORES[1] - _NORMAL_SCORES[0]) * offsets)


def _summarize_quantiles(
    quantities: StateQuantities, rows: Array, parameters: Array, weights: Array, x: Array, scores: Array
) -> tuple[Array, float]:
    """Mix the points' distributions, given their quantiles `x`, (rows, points, scores), at the normal `scores`."""
    point_indices = np.repeat(np.arange(len(scores)), scores.shape[1])
    masses = np.exp(-0.5 * scores**2)
    masses = (masses / masses.sum(axis=1, keepdims=True)).ravel()
    return _summarize_weighted_states(
        quantities, rows, parameters[:, point_indices], x.reshape(len(rows), 1, -1), weights[:, point_indices], masses
    )


def _smooth_at_single_point(quantities: StateQuantities, parameters: Array, rows: Array) -> Array:
    """Each quantity is linear in the scalar state, so its quantiles are the mapped ones, reversed if it decreases."""
    mean, sd, *quantiles = lattice.smooth_states(quantities.equations, parameters, rows, LEVELS).T
    means, variances = quantities.compute_moments(parameters, mean[None], sd[None, None] ** 2, rows.T)
    mapped_quantiles = np.sort(
        [quantities.compute_values(parameters, quantile[None], rows.T) for quantile in quantiles], axis=0
    )
    return np.array([means, np.sqrt(variances), *mapped_quantiles]).T.reshape(len(rows), -1)


def _summarize_weighted_states(
    quantities: StateQuantities, rows: Array, parameters: Array, x: Array, weights: Array, masses: Array | float
) -> tuple[Array, float]:
    """Summarise state samples `x`, (rows, n, cases). `masses` is each case's probability given its point."""
    block_summaries = []
    errors = []
    category_counts = quantities.equations.initial.categories
    masses = np.broadcast_to(masses, (len(rows), x.shape[-1]))
    for row_indices in split_into_blocks(np.arange(len(rows)), 4 * quantities.size * x.shape[-1]):
        states = np.moveaxis(x[row_indices], 1, 0)
        probabilities = masses[row_indices] * weights.mean(axis=0)
        values = quantities.compute_values(parameters[:, None], states, rows[row_indices].T[..., None])
        mean = (values * probabilities).sum(axis=-1, keepdims=True)
        sd = np.sqrt(((values - mean) ** 2 * probabilities).sum(axis=-1, keepdims=True))
        order = np.argsort(values, axis=-1)
        cdf_values = np.cumsum(np.take_along_axis(probabilities[None], order, axis=-1), axis=-1)[..., :-1]
        quantile_indices = np.stack([(cdf_values < level).sum(axis=-1) for level in LEVELS], axis=-1)
        quantiles = np.take_along_axis(values, np.take_along_axis(order, quantile_indices, axis=-1), axis=-1)
        summaries = np.moveaxis(np.concatenate([mean, sd, quantiles], axis=-1), 0, 1).reshape(len(row_indices), -1)
        regime_probabilities = [
            ((states[i] == k) * probabilities).sum(axis=-1)
            for i, count in enumerate(category_counts)
            for k in range(count)
        ]
        block_summaries.append(np.column_stack([summaries, *regime_probabilities]))
        mean_differences = ((values - mean) * masses[row_indices]) @ (weights[0] - weights[1]) / 2
        errors.append((abs(mean_differences) / sd[..., 0])[sd[..., 0] > 1e-9 * abs(mean[..., 0])])
    return np.concatenate(block_summaries), compute_robust_max(np.concatenate(errors))


def _compute_regime_probabilities(equations: Equations, chain: Chain, parameters: Array, rows: Array) -> Array:
    """Return the smoothed probabilities, (rows, points, regimes), by the forward-backward algorithm."""
    matrices, log_densities = (
        make_row_evaluator(equations, expressions, parameters)(rows)
        for expressions in (chain.matrix, chain.log_densities)
    )
    predicted, probabilities = np.empty(log_densities.shape), np.empty(log_densities.shape)
    filtered = make_row_evaluator(equations, chain.initial, parameters)(rows[:1])[0]
    for t, (matrix, log_density) in enumerate(zip(matrices, log_densities, strict=True)):
        predicted[t] = (filtered[:, None] @ matrix)[:, 0]
        log_joint = np.log(predicted[t]) + log_density
        probabilities[t] = filtered = np.exp(log_joint - np.logaddexp.reduce(log_joint, axis=1, keepdims=True))
    for t in reversed(range(1, len(rows))):
        probabilities[t - 1] *= (
            matrices[t] @ np.where(predicted[t] > 0, probabilities[t] / predicted[t], 0)[..., None]
        )[..., 0]
    return probabilities
