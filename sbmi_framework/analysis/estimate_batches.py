"""Summaries of many online estimates of one model, with each expression evaluated once for the points of all of them.

A summary does not depend on the other estimates of its batch.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy.special import ndtr

from ..distributions import Transformed
from ..numerics import Array, evaluate
from ..numerics.weighted import interpolate_quantiles
from ..posterior.base import LEVELS
from ..predictive.compiled_mixture import CompiledNormalMixture
from ..predictive.filtering import FilteringDistribution
from ..predictive.marginals import back_transform
from .filtering_distributions import describe_normal_mixture
from .online_estimate import OnlineEstimate, Prediction, has_all_inputs
from .state_quantities import get_state_quantities
from .steps import Predictor, count_prediction_cells, summarize_predictions


@attrs.frozen(eq=False, slots=False)
class EstimateBatch:
    """One or more estimates. Each method returns one summary per estimate."""

    estimates: Sequence[OnlineEstimate]

    @functools.cached_property
    def _point_counts(self) -> list[int]:
        return [len(estimate.filtering_distribution.weights) for estimate in self.estimates]

    @functools.cached_property
    def _bounds(self) -> list[int]:
        return list(itertools.accumulate(self._point_counts, initial=0))

    @functools.cached_property
    def _slices(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise(self._bounds)))

    @functools.cached_property
    def _points(self) -> FilteringDistribution:
        """The concatenated points of all estimates."""
        filters, equations, *arrays = zip(
            *(estimate.filtering_distribution for estimate in self.estimates), strict=True
        )
        return FilteringDistribution(filters[-1], equations[-1], *(np.concatenate(parts, axis=-1) for parts in arrays))

    def _repeat_rows(self, rows: Array) -> Array:
        """Return each estimate's row for each of its points, (row_width, points)."""
        return rows.T.repeat(self._point_counts, axis=1)

    def _iter_mixtures(self, means: Array, variances: Array) -> Iterator[CompiledNormalMixture]:
        for points in self._slices:
            yield CompiledNormalMixture(self._points.weights[points], means[:, points], variances[:, points])

    def summarize_predictions(self, rows: Array) -> Array:
        """Return `summarize_predictions` for the row that follows each estimate."""
        distribution = self.estimates[-1].filtering_distribution
        equations = distribution.equations
        if not distribution.is_linear or distribution.filter.learns_scale:
            predictors = map(Predictor.from_estimate, self.estimates, rows, strict=True)
            return np.vstack([summarize_predictions([item], equations.observation_size) for item in predictors])
        summaries = np.full((len(rows), count_prediction_cells(equations.observation_size)), math.nan)
        repeated_rows = self._repeat_rows(rows)
        moments = self._points.predict_moments(repeated_rows)
        if not (equations.inputs or isinstance(equations.observation, Transformed)):
            points = CompiledNormalMixture(self._points.weights, *moments)
            probabilities = ndtr((equations.observed(repeated_rows.T).T - points.means) / points.sds) * points.weights
            p_values = np.add.reduceat(probabilities, self._bounds[:-1], axis=1).T
            return np.hstack([points.describe_segments(LEVELS, self._bounds).reshape(len(rows), -1), p_values])
        mixtures = list(self._iter_mixtures(*moments))
        for index in np.flatnonzero(has_all_inputs(equations, rows) | (not equations.inputs)).tolist():
            mixture = back_transform(mixtures[index], equations.observation)
            p_values = Prediction.from_distribution(mixture, equations, rows[index : index + 1]).p_values
            summaries[index, : -len(p_values)] = mixture.describe(LEVELS).ravel()
            summaries[index, -len(p_values) :] = p_values
        return summaries

    def summarize_states(self, rows: Array) -> Array:
        """Return `OnlineEstimate.summarize_states`, given the last processed row of each estimate."""
        if not self.estimates[-1].filtering_distribution.is_gaussian:
            return np.array(list(map(OnlineEstimate.summarize_states, self.estimates, rows, strict=True)))
        filter, equations, _, parameters, state = self._points
        moments = get_state_quantities(equations).compute_moments(
            parameters, *filter.moments(equations, state), self._repeat_rows(rows)
        )
        if moments[1].all():
            return CompiledNormalMixture(self._points.weights, *moments).describe_segments(LEVELS, self._bounds)
        return np.array([describe_normal_mixture(mixture, LEVELS) for mixture in self._iter_mixtures(*moments)])

    def summarize_parameters(self) -> Array:
        """Return the mean, sd and quantiles of the parameters and derived quantities: (estimates, quantities, 5)."""
        _, equations, weights, values, _ = self._points
        quantiles = np.array([estimate.posterior_summary.quantiles for estimate in self.estimates])
        if equations.derived:
            derived = evaluate(list(equations.derived.values()), parameter=values, cases=[weights])
            values = np.vstack([values, derived])
            derived_quantiles = [
                [_compute_quantiles(quantity[points], weights[points]) for quantity in derived]
                for points in self._slices
            ]
            quantiles = np.concatenate([quantiles, derived_quantiles], axis=1)
        starts = self._bounds[:-1]
        means = np.add.reduceat(values * weights, starts, axis=1)
        deviations = values - means.repeat(self._point_counts, axis=1)
        sds = np.sqrt(np.add.reduceat(np.square(deviations) * weights, starts, axis=1))
        return np.concatenate([means.T[..., None], sds.T[..., None], quantiles], axis=2)


def _compute_quantiles(values: Array, weights: Array) -> Array:
    """Return weighted quantiles. Ties are merged, because a function of one grid axis has few distinct values."""
    if not np.isfinite(values).all():
        return np.full(len(LEVELS), math.nan)
    distinct_values, indices = np.unique(values, return_inverse=True)
    return interpolate_quantiles(distinct_values, np.bincount(indices, weights), LEVELS)
