"""Normal scores (quantile residuals): the probability integral transform of each observation, mapped to N(0, 1).

Under the correct model, the scores of the one-step predictions are white noise.
"""

import contextlib
import functools
import math

import numpy as np
from scipy.special import ndtri

from ...contracts import ScaledFilter
from ...distributions.angles import compute_mean_direction, recentre_cdf, unwrap_angles
from ...models.equations import Equations
from ...numerics import Array
from ...predictive.filtering import FilteringDistribution
from ...predictive.student import to_normal_score
from ..config import ResolvedConfig
from .outliers import compute_typical_step

# Even if the state noise dominates, this few draws change the scores' sd by under 5%.
_DRAW_COUNT = 16
_MAX_CHUNK_ELEMENTS, _MIN_ELEMENTS_PER_DRAW = 2**20, 64
# A tail probability with fewer effective draws than this is probably underestimated.
_MIN_EFFECTIVE_DRAWS = 3
_MIN_TAIL_PROBABILITY = 1e-300


def compute_normal_scores(config: ResolvedConfig, parameters: Array, state: Array, rows: Array) -> Array:
    """Return the scores, (components, rows), at one point whose filter is in `state`. NaN where undefined."""
    equations, filter = config.equations, config.runner.filter
    if isinstance(filter, ScaledFilter):
        location, variance, df = filter.predictions(equations, parameters, state, rows)[..., 0]
        scores = to_normal_score((equations.untransformed_rows(rows)[0][:, -1] - location) / np.sqrt(variance), df)
        if rows[0, 0] == 1:
            # The first nonzero value sets the filter's scale, so its score is uninformative.
            scores[np.argmax(np.nan_to_num(rows[:, -1]) != 0)] *= 0
        return np.where(np.isfinite(scores), scores, math.nan)[None]
    is_linear = equations.untransformed.is_linear_gaussian
    # The filter is already compiled for the rule's terms.
    terms = config.runner.filter_terms
    if not is_linear and "predictive" not in terms and "predictive" in filter.terms:
        terms = ("predictive",)
    elements_per_row = max(len(state), equations.state_size * (equations.state_size + equations.observation_size))
    chunk_length = max(
        _MAX_CHUNK_ELEMENTS
        // (elements_per_row if is_linear else max(elements_per_row, _MIN_ELEMENTS_PER_DRAW) * _DRAW_COUNT),
        1,
    )
    chunk_results, log_densities = [], []
    for chunk in (rows[start : start + chunk_length] for start in range(0, len(rows), chunk_length)):
        states, log_terms = filter.advance_with_states(equations, parameters, state, chunk, terms)
        previous_states, state = np.hstack([state, states[:, :-1]]), states[:, -1:].copy()
        log_densities.append(log_terms.get("predictive", np.zeros(len(chunk))))
        filtering_distribution = FilteringDistribution(
            filter, equations, np.ones(len(chunk)), parameters, previous_states
        )
        rng = None if is_linear else config.create_rng(int(chunk[0, 0]), "checks")
        chunk_results.append(
            _compute_exact_scores(filtering_distribution, chunk)
            if rng is None
            else _estimate_tail_probabilities(filtering_distribution, chunk, log_densities[-1], rng)
        )
    scores = np.concatenate(chunk_results, axis=-1)
    if not is_linear:
        tail, side, is_unreliable = scores
        bound = np.fmin(_compute_tail_bound(equations, rows, np.concatenate(log_densities)), 0.5 / _DRAW_COUNT)
        scores = side * ndtri(np.maximum(np.maximum(tail, is_unreliable * bound), _MIN_TAIL_PROBABILITY))
    return np.where(np.isfinite(scores), scores, math.nan)


def compute_scores_or_nan(config: ResolvedConfig, parameters: Array, state: Array, rows: Array) -> Array:
    """Return NaN scores if a plugin lacks a method that only the checks need. It is reported as `unchecked`."""
    with contextlib.suppress(Exception):
        return compute_normal_scores(config, parameters, state, rows)
    return np.full((config.equations.observation_size, len(rows)), math.nan)


def mask_point_mass(config: ResolvedConfig, rows: Array) -> Array:
    """Return `rows` with NaN for each zero if the filter has a point mass there. Only other values have residuals."""
    if isinstance(filter := config.runner.filter, ScaledFilter) and filter.has_mass_at_zero:
        rows = rows.copy()
        rows[rows[:, -1] == 0, -1] = math.nan
    return rows


def _compute_exact_scores(filtering_distribution: FilteringDistribution, rows: Array) -> Array:
    """Standardise each row's error. `filtering_distribution` has one case per row: the filter just before it."""
    equations, (mean, variance) = filtering_distribution.equations, filtering_distribution.predict_moments(rows.T)
    return np.asarray((equations.observed(equations.untransformed_rows(rows)[0]).T - mean) / np.sqrt(variance))


def _estimate_tail_probabilities(
    filtering_distribution: FilteringDistribution, rows: Array, log_densities: Array, rng: np.random.Generator
) -> Array:
    """Estimate each observation's tail probability by simulation: (3, components, rows).

    The first axis holds the smaller tail's probability; 1 for the lower tail or -1 for the upper; and whether the
    estimate is unreliable.
    """
    equations, distribution = filtering_distribution.equations, filtering_distribution.equations.observation
    tail_estimates = np.full((3, distribution.size, len(rows)), math.nan)
    is_usable = ~np.isnan(equations.observed(rows)).all(axis=1) & np.isfinite(filtering_distribution.state).all(axis=0)
    if not is_usable.any():
        return tail_estimates
    repeated_rows = rows[is_usable].T.repeat(_DRAW_COUNT, axis=1)
    particles = filtering_distribution.draw_particles_at(
        np.flatnonzero(is_usable).repeat(_DRAW_COUNT), rng
    ).predict_state(repeated_rows, rng)
    evaluate, y, shape = (
        particles.make_evaluator(repeated_rows),
        repeated_rows[-distribution.size :],
        (distribution.size, -1, _DRAW_COUNT),
    )
    scales = np.array(
        [
            compute_typical_step(component_values[~np.isnan(component_values)])
            for component_values in equations.observed(rows).T
        ]
    )
    cdf = functools.partial(distribution._approximate_cdf, values=evaluate, scales=scales)
    if any(distribution.circular):
        centres = compute_mean_direction(distribution.sample(evaluate, rng).reshape(shape)).repeat(_DRAW_COUNT, axis=1)
        levels = recentre_cdf(cdf, np.nan_to_num(y), centres, distribution.circular).reshape(shape)
    else:
        levels = cdf(np.nan_to_num(y)).reshape(shape)
    if any(distribution.discrete):
        # Randomised transform: subtracting a uniform fraction of the count's probability makes the level uniform.
        probability_masses = levels - cdf(np.nan_to_num(y) - 1).reshape(shape)
        levels = levels - probability_masses * rng.random((*levels.shape[:2], 1)) * np.reshape(
            distribution.discrete, (-1, 1, 1)
        )
    levels[np.isnan(y).reshape(shape)] = math.nan
    is_lower = levels.mean(axis=2) < 0.5
    tails = np.where(is_lower[..., None], levels, 1 - levels)
    is_unreliable = tails.sum(axis=2) ** 2 <= _MIN_EFFECTIVE_DRAWS * np.square(tails).sum(axis=2)
    # The draws may all have missed a rare move, such as a change of regime, that the filter's density includes.
    is_unreliable |= (
        np.exp(
            evaluate(distribution.log_density(equations.y)).reshape(shape[1:]) - log_densities[is_usable, None]
        ).mean(1)
        < 0.5
    )
    tail_estimates[:, :, is_usable] = tails.mean(axis=2), 2 * is_lower - 1, is_unreliable
    return tail_estimates


def _compute_tail_bound(equations: Equations, rows: Array, log_densities: Array) -> Array:
    """Return each row's predictive density times its step size: close to a Cauchy tail, and above any lighter tail."""
    log_bounds = log_densities.copy()
    for y in unwrap_angles(equations.observed(rows), equations.observation.circular).T:
        if (is_observed := ~np.isnan(y)).sum() > 1:
            steps = np.abs(np.diff(y[is_observed], prepend=np.median(y[is_observed])))
            log_bounds[is_observed] += np.log(np.maximum(steps, compute_typical_step(y[is_observed])))
    # The joint density of many components is small even in a typical row, so divide by the median.
    finite_log_bounds = log_bounds[np.isfinite(log_bounds)]
    return np.exp(log_bounds - min(np.median(finite_log_bounds), 0) if finite_log_bounds.size else log_bounds)
