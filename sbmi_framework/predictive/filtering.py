"""The joint filtering distribution of parameters and state at one time, and its predictions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..contracts import Filter, GaussianFilter, ScaledFilter
from ..distributions import Distribution, Normal, Transformed, Values
from ..distributions.angles import recentre_cdf
from ..models.equations import Equations
from ..numerics import Array
from ..numerics.weighted import compute_stratified_levels, select_indices
from .angles import AngularSample
from .compiled_mixture import CompiledNormalMixture
from .linear import get_normal_marginals, predict_linear_moments
from .marginals import (
    BoundedDistribution,
    ConcatenatedDistribution,
    EmpiricalDistribution,
    HurdleDistribution,
    NormalMixture,
    PredictiveDistribution,
    TabulatedDistribution,
    back_transform,
)
from .student import StudentMixture

# Each draw copies a filter state, which is large for a lattice filter, so draws are made in chunks of this size.
_DRAW_CHUNK_SIZE = 2048
# The exponential of a Student-t variable has no mean. So the moments of a nonnegative series are winsorised at this
# multiple of the largest observation so far, or of the median if that is larger.
_MOMENT_LIMIT_FACTOR = 10


def make_rng(t: int, *seed: int) -> np.random.Generator:
    """Create a generator from the time `t` and an optional `seed`, so results do not depend on how data were batched.

    The constant second word separates the stream from those of the small seeds that users simulate data with.
    """
    return np.random.default_rng([t, 0x5B31, *seed])


def resample_systematic(weights: Array, count: int) -> NDArray[np.intp]:
    """Return `count` indices by deterministic systematic resampling: each occurs within one of its expected count."""
    return select_indices(weights, compute_stratified_levels(count) * weights.sum())


class FilteringDistribution(NamedTuple):
    """A mixture of cases, each with a weight, a column of `parameters` and a column of the filter's `state`.

    The cases are usually parameter points at one time. They may also be one point at many times, in which case the
    methods take a row for each case.
    """

    filter: Filter
    equations: Equations
    weights: Array
    parameters: Array
    state: Array

    @property
    def is_linear(self) -> bool:
        """Whether the model is linear Gaussian, possibly in a transform of y, so predictions have a closed form."""
        return self.equations.untransformed.is_linear_gaussian

    @property
    def is_gaussian(self) -> bool:
        """Whether the filter represents the state at each point by its mean and covariance alone."""
        return isinstance(self.filter, GaussianFilter) or self.is_linear

    def predict_state(self, row: Array) -> FilteringDistribution:
        """Advance one step without conditioning on the observation in `row`. A 2-D `row` gives one step per row."""
        masked_rows = _mask_observations(np.atleast_2d(row), self.equations.observation_size)
        state, _ = self.filter.advance(self.equations, self.parameters, self.state, masked_rows, self.filter.terms[:1])
        return self._replace(state=state)

    def predict_moments(self, row: Array) -> tuple[Array, Array]:
        """Return the next observation's mean and variance on its Gaussian scale, each (components, cases).

        Requires `is_linear`.
        """
        moments = self.filter.moments(self.equations, self.state)
        return predict_linear_moments(self.equations.untransformed, self.parameters, *moments, row)

    def predict_observation(self, row: Array, *, fast: bool = False) -> PredictiveDistribution:
        """Return the exact distribution of the next observation. Requires `is_linear`.

        `fast` uses a compiled quantile solver, whose compilation pays off if this is called at every row.
        """
        if self.filter.learns_scale:
            return self.predict_observations(row[None])
        mixture = (CompiledNormalMixture if fast else NormalMixture)(self.weights, *self.predict_moments(row))
        return back_transform(mixture, self.equations.observation)

    def predict_observations(self, rows: Array) -> BoundedDistribution | HurdleDistribution:
        """Return a distribution with one component per row, conditional on none of the observations in `rows`.

        Requires a `ScaledFilter`.
        """
        rows = _mask_observations(rows)
        filter, equations, weights, parameters, state = self
        assert isinstance(filter, ScaledFilter), "only a ScaledFilter predicts several rows at once"
        return build_scaled_prediction(
            equations,
            weights,
            filter.predictions(equations, parameters, state, rows),
            [filter.scale(equations, state)],
            filter.predict_zero_probabilities(equations, state, rows) if filter.has_mass_at_zero else None,
        )

    def resample(self, count: int) -> FilteringDistribution:
        """Return an approximation with at most `count` distinct cases."""
        indices, counts = np.unique(resample_systematic(self.weights, count), return_counts=True)
        parameters, state = self.parameters.take(indices, axis=1), self.state.take(indices, axis=1)
        return self._replace(weights=counts / count, parameters=parameters, state=state)

    def draw_particles(self, count: int, rng: np.random.Generator) -> Particles:
        """Draw `count` particles from systematically resampled cases."""
        return self.draw_particles_at(resample_systematic(self.weights, count), rng)

    def draw_particles_at(self, case_indices: NDArray[np.intp], rng: np.random.Generator) -> Particles:
        """Draw one state for each of `case_indices`. If the filter learns a variance scale, draw that too."""
        chunks = np.array_split(case_indices, -(-len(case_indices) // _DRAW_CHUNK_SIZE))
        x = np.hstack([self.filter.draw_at(self.equations, self.state, chunk, rng) for chunk in chunks])
        has_shared_parameters = self.parameters.shape[1] == 1
        parameters = self.parameters if has_shared_parameters else self.parameters.take(case_indices, axis=1)
        if not isinstance(self.filter, ScaledFilter):
            return Particles(self.equations, parameters, x)
        scale = self.filter.scale(self.equations, self.state)
        variance_ratios = scale.df[case_indices] / rng.chisquare(scale.df[case_indices])
        mean = self.filter.moments(self.equations, self.state)[0][:, case_indices]
        drift_ratio = None if scale.drift_ratio is None else scale.drift_ratio[case_indices].mean(keepdims=True)
        sampled_scale = scale._replace(factor=scale.factor[case_indices] * variance_ratios, drift_ratio=drift_ratio)
        return Particles(self.equations, parameters, mean + (x - mean) * np.sqrt(variance_ratios), sampled_scale)


class Particles(NamedTuple):
    """Joint draws of the parameters and the state `x`, one per column. A single column of `parameters` is shared."""

    equations: Equations
    parameters: Array
    x: Array
    scale: ScaledFilter.Scale | None = None
    """The variance scale, if the filter learns one. Its `factor` then holds one draw per particle."""
    drift_factor: float = 1.0
    """A further factor of the next transition's variance. After the first step it is the mean `Scale.drift_ratio`."""

    def make_evaluator(self, row: Array) -> Values:
        """Return a function that evaluates the model's expressions at these particles and `row`."""
        return self.equations.at(self.parameters, self.x, row)

    def predict_state(self, row: Array, rng: np.random.Generator) -> Particles:
        """Advance every particle one step by sampling the transition."""
        x = self._sample(self.equations.transition, row, rng, self.drift_factor)
        if self.scale is None or self.scale.drift_ratio is None:
            return self._replace(x=x)
        return self._replace(x=x, drift_factor=float(self.scale.drift_ratio[0]))

    def draw_observation(self, row: Array, rng: np.random.Generator) -> Array:
        """Draw one observation per particle, of shape (components, particles). The support in `scale` is ignored."""
        if self.scale is None:
            return self.equations.observation.sample(self.make_evaluator(row), rng)
        return _to_observation_scale(
            self.equations.observation, self._sample(self.equations.untransformed.observation, row, rng)
        )

    def _sample(self, distribution: Distribution, row: Array, rng: np.random.Generator, factor: float = 1.0) -> Array:
        """Sample `distribution` at each particle, with its variance multiplied by the drawn scale factor, if any."""
        values = self.make_evaluator(row)
        draws = distribution.sample(values, rng)
        if self.scale is None:
            return draws
        assert isinstance(distribution, Normal), "only linear Gaussian models have a learnt scale"
        mean = values(distribution.mean)
        return np.asarray(mean + (draws - mean) * np.sqrt(factor * self.scale.factor))

    def drop_nonfinite(self) -> Particles:
        """Return the particles whose state has neither overflowed nor left the model's domain."""
        is_finite = np.isfinite(self.x).all(axis=0)
        if is_finite.all():
            return self
        parameters = np.broadcast_to(self.parameters, (len(self.parameters), self.x.shape[1]))
        scale = self.scale and self.scale._replace(factor=self.scale.factor[is_finite])
        return self._replace(parameters=parameters[:, is_finite], x=self.x[:, is_finite], scale=scale)

    def predict_observation(
        self, row: Array, rng: np.random.Generator, *, fast: bool = False
    ) -> PredictiveDistribution:
        """Return the observation's distribution given these particles.

        Gaussian noise is integrated exactly, and any other noise is sampled. If `fast`, a distribution that is
        expensive to sample is tabulated from a subset of the particles.
        """
        values = self.make_evaluator(row)
        count = self.x.shape[1]
        if self.equations.has_gaussian_observation and self.scale is None:
            moments = map(values, get_normal_marginals(self.equations))
            return (CompiledNormalMixture if fast else NormalMixture)(np.full(count, 1 / count), *moments)
        if any(circular := self.equations.observation.circular):
            return AngularSample(self.draw_observation(row, rng), circular=circular)
        if fast:
            return _tabulate_observation(self.equations.observation, values, self.equations.observed(row), rng)
        return EmpiricalDistribution(self.draw_observation(row, rng))

    def compute_p_values(self, prediction: PredictiveDistribution, row: Array, rng: np.random.Generator) -> Array:
        """Return the randomised PIT value P(Y < y) + U P(Y = y) of each component, with U uniform.

        `prediction` must be the result of `predict_observation` for the same `row`.
        """
        return _compute_p_values(
            prediction, self.equations.observation, self.make_evaluator(row), self.equations.observed(row), rng
        )


def build_scaled_prediction(
    equations: Equations,
    weights: Array,
    predictions: Array,
    scales: Sequence[ScaledFilter.Scale],
    zero_probabilities: Array | None,
) -> BoundedDistribution | HurdleDistribution:
    """Return the distribution with one component for each row of `ScaledFilter.predictions`.

    `weights` has shape (points,) or (rows, points). `scales` has one element, or one per row; their supports may differ
    only in a positive `highest`. The degrees of freedom are those of the first row.
    """
    (locations, variances, dfs), scale = predictions, scales[0]
    mixture = StudentMixture(weights, locations, variances, round_df(np.vecdot(dfs, weights)[0]))
    unbounded = back_transform(mixture, equations.observation)
    if scale.highest is None:
        minimum, is_strict, moment_limits = -math.inf, True, np.full(len(locations), math.inf)
    else:
        minimum = float(scale.whole and zero_probabilities is not None and scale.highest > 0)
        # A continuous series that has never been zero may only have been positive so far.
        is_strict = scale.whole or scale.has_zeros
        medians = _to_observation_scale(equations.observation, np.vecdot(locations, weights))
        moment_limits = _MOMENT_LIMIT_FACTOR * np.maximum(medians, np.array([scale.highest for scale in scales]))
    bounded = BoundedDistribution(unbounded, minimum, is_strict, moment_limits, scale.whole)
    return bounded if zero_probabilities is None else HurdleDistribution(zero_probabilities, bounded)


def round_df(df: float) -> float:
    """Round the mean of the points' nearly equal degrees of freedom, so that predictions share cached CDF tables."""
    return float(f"{df:.2g}")


def _mask_observations(rows: Array, observation_size: int = 1) -> Array:
    """Return a copy of `rows` with the observation columns set to NaN."""
    masked_rows = rows.copy()
    masked_rows[:, -observation_size:] = np.nan
    return masked_rows


def _to_observation_scale(observation: Distribution, transformed_values: Array) -> Array:
    """Map values from the scale on which `observation` is Gaussian back to the scale of y."""
    return (
        observation.apply_inverse(_to_observation_scale(observation.law, transformed_values))
        if isinstance(observation, Transformed)
        else transformed_values
    )


def _tabulate_observation(
    observation: Distribution, values: Values, y: Array, rng: np.random.Generator
) -> PredictiveDistribution:
    """Mix each independent part of `observation` over the particles: on a lattice centred on `y`, or else by draws."""
    if len(parts := observation.split()) == 1:
        lattice = observation._tabulate_case_mixture(values, float(y[0]))
        return (
            EmpiricalDistribution(observation.sample(values, rng))
            if lattice is None
            else TabulatedDistribution(lattice)
        )
    split_indices = np.cumsum([part.size for part in parts[:-1]])
    predictions = [
        _tabulate_observation(part, values, part_y, rng)
        for part, part_y in zip(parts, np.split(y, split_indices), strict=True)
    ]
    draws = [prediction.values for prediction in predictions if isinstance(prediction, EmpiricalDistribution)]
    return (
        EmpiricalDistribution(np.concatenate(draws))
        if len(draws) == len(predictions)
        else ConcatenatedDistribution(predictions, split_indices)
    )


def _compute_p_values(
    prediction: PredictiveDistribution, observation: Distribution, values: Values, y: Array, rng: np.random.Generator
) -> Array:
    """Return randomised PIT values, or NaN where `y` is missing."""
    if isinstance(prediction, ConcatenatedDistribution):
        parts = zip(prediction.parts, observation.split(), np.split(y, prediction.split_indices), strict=True)
        return np.concatenate(
            [_compute_p_values(part, part_observation, values, part_y, rng) for part, part_observation, part_y in parts]
        )

    def cdf(threshold: Array) -> Array:
        # Draws cannot resolve a far tail, so average the conditional CDFs of the particles instead.
        return (
            observation.cdf(threshold[:, None], values).mean(axis=1)
            if isinstance(prediction, EmpiricalDistribution)
            else prediction.cdf(threshold)
        )

    filled_y = np.nan_to_num(y)
    p_values = (
        recentre_cdf(cdf, filled_y, prediction.mean_directions, prediction.circular)
        if isinstance(prediction, AngularSample)
        else cdf(filled_y)
    )
    if any(observation.discrete):
        lower_cdf = cdf(filled_y - 1)
        p_values = np.where(observation.discrete, lower_cdf + rng.random(len(y)) * (p_values - lower_cdf), p_values)
    return np.where(np.isnan(y), np.nan, p_values)
