"""Predictive distributions: the marginals of a vector's components, with the parameters integrated out."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from ..distributions import Distribution, Transformed
from ..distributions.fast_quadrature import LatticeMixture
from ..numerics import Array
from .quantiles import solve_quantiles

# Components are processed in chunks of about this many array elements, which fit in the CPU cache.
_CHUNK_ELEMENT_COUNT = 16_000
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
# With an uncertain variance the exponential of a mixture has no finite mean, so quadrature nodes are clipped to this
# many sd from the mean.
_MAX_DEVIATION_IN_SD = 8
# A back-transformed quantile that overflows is replaced by this, so that it can bracket the quantile of a mixture.
_MAX_QUANTILE = 1e300


class PredictiveDistribution(abc.ABC):
    """The interface through which all predictions are reported and scored, whatever their representation."""

    @abc.abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation, each of shape (components,)."""

    @abc.abstractmethod
    def cdf(self, y: Array) -> Array:
        """Return each component's CDF at `y`, of shape (..., components)."""

    @abc.abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles at `levels`, of shape (components, levels)."""

    def estimate_quantiles(self, levels: Array) -> Array:
        """Return the starting values of a solver, (components, 4, levels), which may be much faster than `quantiles`.

        They are a lower and an upper bound, an estimate, and that estimate plus its change per unit of normal score.
        """
        return np.repeat(self.quantiles(levels)[:, None], 4, axis=1)

    def compute_moments_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the `moments` of `function(Y)` by quadrature, if implemented.

        `function` is elementwise on arrays of shape (components, nodes, cases), and may overwrite its argument.
        """
        raise NotImplementedError

    def compute_p_values(self, y: Array, draw_uniform: Callable[[], Array]) -> Array:
        """Return the randomised PIT value P(Y < y) + U P(Y = y) of each component.

        `draw_uniform` supplies U, and is called only if it is needed.
        """
        return self.cdf(y)

    def describe(self, levels: Sequence[float]) -> Array:
        """Return the mean, the standard deviation and the quantiles, of shape (components, 2 + levels)."""
        columns = list(self.moments())
        if len(levels):
            columns.append(self.quantiles(np.array(levels, float)))
        return np.column_stack(columns)


@attrs.frozen(eq=False)
class NormalMixture(PredictiveDistribution):
    """A mixture of normal distributions, whose variances may be zero."""

    weights: Array
    """The mixture weights, (cases,). They sum to one. In a `StudentMixture` each component may have its own."""
    means: Array
    """Like `variances`, of shape (components, cases)."""
    variances: Array

    @functools.cached_property
    def sds(self) -> Array:
        return np.sqrt(np.maximum(self.variances, 1e-300))

    def moments(self) -> tuple[Array, Array]:
        mean = np.vecdot(self.means, self.weights)
        variance = np.vecdot(self.variances + (self.means - mean[:, None]) ** 2, self.weights)
        return mean, np.sqrt(np.maximum(variance, 0))

    def cdf(self, y: Array) -> Array:
        return np.asarray(ndtr((y[..., None] - self.means) / self.sds) @ self.weights)

    def compute_moments_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        nodes, node_weights = self._compute_quadrature()
        values = function(nodes)
        mean = np.vecdot(node_weights @ values, self.weights)
        values -= mean[:, None, None]
        return mean, np.sqrt(np.vecdot(node_weights @ np.square(values, out=values), self.weights))

    def _compute_quadrature(self) -> tuple[Array, Array]:
        """Return the quadrature nodes of each case, (components, nodes, cases), and their weights, (nodes,)."""
        mean, sd = (moment[:, None, None] for moment in self.moments())
        nodes = self._scale_nodes(_HERMITE_NODES)
        nodes.clip(mean - _MAX_DEVIATION_IN_SD * sd, mean + _MAX_DEVIATION_IN_SD * sd, out=nodes)
        return nodes, _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()

    def _scale_nodes(self, standard_nodes: Array) -> Array:
        nodes = self.sds[:, None] * standard_nodes[:, None]
        nodes += self.means[:, None]
        return nodes

    def quantiles(self, levels: Array) -> Array:
        sds = self.sds
        chunk_size = max(_CHUNK_ELEMENT_COUNT // len(self.weights), 1)
        chunks = (slice(start, start + chunk_size) for start in range(0, len(sds), chunk_size))
        return np.concatenate([self._solve_chunk_quantiles(self.means[chunk], sds[chunk], levels) for chunk in chunks])

    def _solve_chunk_quantiles(self, means: Array, sds: Array, levels: Array) -> Array:
        weights = self.weights
        normal_scores = ndtri(levels)
        case_quantiles = means[:, None] + sds[:, None] * normal_scores[:, None]
        if len(weights) == 1:
            return np.asarray(case_quantiles[..., 0])

        def cdf(y: Array, unsolved: Any) -> Array:
            return np.asarray(ndtr((y[..., None] - means[unsolved, None]) / sds[unsolved, None]) @ weights)

        # Start from a precision-weighted normal approximation. Unlike the moments, it is robust to a few very wide
        # cases.
        relative_densities = weights / sds / (weights / sds).sum(axis=1, keepdims=True)
        centre = (relative_densities * means).sum(axis=1, keepdims=True)
        spread_of_means = np.sqrt((relative_densities * (means - centre) ** 2).sum(axis=1))
        scale = np.hypot(np.exp(np.log(sds) @ weights), spread_of_means)[:, None]
        return solve_quantiles(
            cdf,
            levels,
            (case_quantiles.min(axis=2), case_quantiles.max(axis=2)),
            centre,
            scale,
            centre + scale * normal_scores,
        )


@attrs.frozen(eq=False)
class BackTransformedDistribution(PredictiveDistribution):
    """The distribution of an observation y, given the distribution `transformed` of forward(y)."""

    transformed: NormalMixture | BackTransformedDistribution
    transform: Transformed

    def moments(self) -> tuple[Array, Array]:
        return self.transformed.compute_moments_of(self.transform.apply_inverse)

    def cdf(self, y: Array) -> Array:
        transformed_y = self.transform.apply_forward(y.ravel()).reshape(y.shape)
        if not (is_outside_domain := np.isnan(transformed_y) & ~np.isnan(y)).any():
            return self.transformed.cdf(transformed_y)
        # Outside the transform's domain, y lies either below or above the entire support.
        return np.where(
            is_outside_domain, y > self.transform.apply_inverse(np.zeros(1)), self.transformed.cdf(transformed_y)
        )

    def quantiles(self, levels: Array) -> Array:
        """Transform the quantiles, which is exact because the transform is increasing."""
        return self._transform_quantiles(self.transformed.quantiles(levels))

    def estimate_quantiles(self, levels: Array) -> Array:
        estimates = self.transformed.estimate_quantiles(levels)
        return self._transform_quantiles(estimates.reshape(len(estimates), -1)).reshape(estimates.shape)

    def _transform_quantiles(self, quantiles: Array) -> Array:
        return np.minimum(self.transform.apply_inverse(quantiles), _MAX_QUANTILE)

    def compute_moments_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        return self.transformed.compute_moments_of(lambda values: function(self.transform.apply_inverse(values)))


def back_transform(mixture: NormalMixture, observation: Distribution) -> NormalMixture | BackTransformedDistribution:
    """Map `mixture` from the scale on which `observation` is Gaussian to the scale of y."""
    if isinstance(observation, Transformed):
        return BackTransformedDistribution(back_transform(mixture, observation.law), observation)
    return mixture


@attrs.frozen(eq=False)
class EmpiricalDistribution(PredictiveDistribution):
    """The empirical distribution of a sample."""

    values: Array
    """The sample, (components, cases)."""
    weights: Array | None = None
    """The weight of each case, or None for equal weights."""

    def moments(self) -> tuple[Array, Array]:
        mean = np.average(self.values, axis=1, weights=self.weights)
        return mean, np.sqrt(np.average(np.square(self.values - mean[:, None]), axis=1, weights=self.weights))

    def cdf(self, y: Array) -> Array:
        return np.asarray(np.average(self.values <= y[..., None], axis=-1, weights=self.weights))

    def quantiles(self, levels: Array) -> Array:
        """Invert the empirical CDF without interpolation, so that the quantiles of counts are integers."""
        return np.asarray(np.quantile(self.values, levels, axis=1, method="inverted_cdf", weights=self.weights).T)


@attrs.frozen(eq=False)
class TabulatedDistribution(PredictiveDistribution):
    """A univariate distribution, given by its CDF on a fine lattice."""

    lattice: LatticeMixture

    def moments(self) -> tuple[Array, Array]:
        values, cdf, is_integer = self.lattice
        previous_values = np.append(values[0] - is_integer, values[:-1])
        masses = np.diff(cdf, prepend=0)
        midpoints = (previous_values + is_integer + values) / 2
        mean = masses @ midpoints
        return np.array([mean]), np.sqrt([masses @ (midpoints - mean) ** 2])

    def cdf(self, y: Array) -> Array:
        return np.asarray(np.interp(y, self.lattice.values, self.lattice.cdf_values, left=0))

    def quantiles(self, levels: Array) -> Array:
        quantiles = np.interp(levels, self.lattice.cdf_values, self.lattice.values)[None]
        return np.asarray(np.ceil(quantiles) + 0.0 if self.lattice.is_integer else quantiles)


@attrs.frozen(eq=False)
class ConcatenatedDistribution(PredictiveDistribution):
    """A distribution whose consecutive components have different representations."""

    parts: Sequence[PredictiveDistribution]
    split_indices: Any
    """The component indices at which the second and later parts start, as for `np.split`."""

    def moments(self) -> tuple[Array, Array]:
        mean, sd = np.hstack([part.moments() for part in self.parts])
        return mean, sd

    def cdf(self, y: Array) -> Array:
        y_parts = np.split(y, self.split_indices, axis=-1)
        return np.concatenate([part.cdf(part_y) for part, part_y in zip(self.parts, y_parts, strict=True)], axis=-1)

    def quantiles(self, levels: Array) -> Array:
        return np.concatenate([part.quantiles(levels) for part in self.parts])


@attrs.frozen(eq=False)
class ModelMixture(PredictiveDistribution):
    """A mixture of several models' predictive distributions. Create it with `mix_distributions`."""

    weights: Array
    """Of shape (members,), or (members, components)."""
    members: Sequence[PredictiveDistribution]

    def moments(self) -> tuple[Array, Array]:
        return self._mix_moments([member.moments() for member in self.members])

    def compute_moments_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        return self._mix_moments([member.compute_moments_of(function) for member in self.members])

    def _mix_moments(self, member_moments: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        means, sds = np.array(member_moments).transpose(1, 0, 2)
        weights = self.weights.reshape(len(means), -1)
        mean = (weights * means).sum(axis=0)
        return mean, np.hypot.reduce(np.sqrt(weights) * np.hypot(sds, means - mean))

    def cdf(self, y: Array) -> Array:
        return np.asarray(
            sum(weight * member.cdf(y) for weight, member in zip(self.weights, self.members, strict=True))
        )

    def quantiles(self, levels: Array) -> Array:
        """Solve for the quantiles, which are bracketed by those of the members."""
        lows, highs, starts, shifted_starts = np.array(
            [member.estimate_quantiles(levels) for member in self.members]
        ).transpose(2, 0, 1, 3)
        leader = self.weights.argmax(axis=0), np.arange(starts.shape[1])
        start = starts[leader]

        def cdf(y: Array, unsolved: Any) -> Array:
            candidates = np.full(start.shape, np.nan)
            candidates[unsolved] = y
            return self.cdf(candidates.T).T[unsolved]  # type: ignore[no-any-return]

        slope = shifted_starts[leader] - start
        scale = np.where(slope > 0, slope, np.sort(abs(starts - start), axis=0)[1])
        quantiles = solve_quantiles(cdf, levels, (lows.min(axis=0), highs.max(axis=0)), start, scale, start)
        # At a point mass, such as a count, the solver only converges towards the exact value.
        nearest_integers = np.round(quantiles) + 0.0
        is_integer = abs(quantiles - nearest_integers) <= 1e-11 * np.minimum(np.maximum(abs(quantiles), scale), 1e6)
        return np.where(is_integer, nearest_integers, quantiles)


@attrs.frozen(eq=False)
class BoundedDistribution(PredictiveDistribution):
    """A distribution whose values are raised to `minimum`, and rounded if `is_integer`."""

    unbounded: PredictiveDistribution
    minimum: float
    is_minimum_strict: bool
    """If false, `minimum` does not apply to a component whose median is below it."""
    moment_limits: Array
    """The value at which each component is winsorised for its moments, which might otherwise be infinite."""
    is_integer: bool

    @functools.cached_property
    def lower_bounds(self) -> Array:
        bounds = np.full(len(self.moment_limits), self.minimum)
        return bounds if self.is_minimum_strict else np.where(self.unbounded.cdf(bounds) > 0.5, -math.inf, bounds)

    def moments(self) -> tuple[Array, Array]:
        def winsorise(values: Array) -> Array:
            np.maximum(values, self.lower_bounds[:, None, None], out=values)
            np.minimum(values, self.moment_limits[:, None, None], out=values)
            return np.rint(values, out=values) if self.is_integer else values

        return self.unbounded.compute_moments_of(winsorise)

    def cdf(self, y: Array) -> Array:
        y = np.floor(y) + 0.5 if self.is_integer else y
        return np.where(y < self.lower_bounds, 0, self.unbounded.cdf(y))

    def compute_p_values(self, y: Array, draw_uniform: Callable[[], Array]) -> Array:
        # Below the bound, the unbounded distribution measures how extreme a value is.
        half_width = 0.5 * (self.is_integer & (y == np.round(y)))
        lower_cdf, upper_cdf = (
            np.where(y == self.lower_bounds, 0, self.unbounded.cdf(y - half_width)),
            self.unbounded.cdf(y + half_width),
        )
        return np.asarray(lower_cdf + draw_uniform() * (upper_cdf - lower_cdf))

    def quantiles(self, levels: Array) -> Array:
        quantiles = np.maximum(self.unbounded.quantiles(levels), self.lower_bounds[:, None])
        return np.rint(quantiles) + 0.0 if self.is_integer else quantiles


@attrs.frozen(eq=False)
class HurdleDistribution(PredictiveDistribution):
    """Zero with `zero_probabilities`, (components,), and otherwise a value of `sizes`."""

    zero_probabilities: Array
    sizes: BoundedDistribution

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.sizes.moments()
        probabilities = 1 - self.zero_probabilities
        return probabilities * mean, np.sqrt(probabilities) * np.hypot(sd, np.sqrt(self.zero_probabilities) * mean)

    def cdf(self, y: Array) -> Array:
        return np.asarray((1 - self.zero_probabilities) * self.sizes.cdf(y) + self.zero_probabilities * (y >= 0))

    def compute_p_values(self, y: Array, draw_uniform: Callable[[], Array]) -> Array:
        uniform = draw_uniform()
        size_p_values = np.where(
            y == 0, self._compute_negative_size_probabilities(), self.sizes.compute_p_values(y, lambda: uniform)
        )
        zero_fractions = np.where(y == 0, uniform, y > 0)
        return np.asarray((1 - self.zero_probabilities) * size_p_values + self.zero_probabilities * zero_fractions)

    def quantiles(self, levels: Array) -> Array:
        zero_probabilities = self.zero_probabilities[:, None]
        negative_probabilities = (1 - zero_probabilities) * self._compute_negative_size_probabilities()[:, None]
        is_positive = levels > negative_probabilities + zero_probabilities
        is_nonzero = is_positive | (levels < negative_probabilities)
        size_levels = (levels - zero_probabilities * is_positive) / np.maximum(1 - zero_probabilities, 1e-300)
        return np.where(is_nonzero, self.sizes.quantiles(np.where(is_nonzero, size_levels, 0.5)), 0)

    def _compute_negative_size_probabilities(self) -> Array:
        return self.sizes.cdf(np.full(len(self.zero_probabilities), -1e-300))


def mix_distributions(weights: Array, members: Sequence[PredictiveDistribution]) -> PredictiveDistribution:
    """Mix `members` with `weights` that sum to one. Samples are pooled, so that quantiles of counts stay integers."""
    if len(members) == 1:
        return members[0]
    bounded = [member for member in members if isinstance(member, BoundedDistribution)]
    if len(bounded) == len(members):
        return mix_bounded_distributions(weights, bounded)
    hurdles = [member for member in members if isinstance(member, HurdleDistribution)]
    if len(hurdles) == len(members) and all(
        np.allclose(hurdle.zero_probabilities, hurdles[0].zero_probabilities, 0, 1e-12) for hurdle in hurdles
    ):
        sizes = mix_bounded_distributions(weights, [hurdle.sizes for hurdle in hurdles])
        return HurdleDistribution(hurdles[0].zero_probabilities, sizes)
    samples = [member for member in members if isinstance(member, EmpiricalDistribution) and member.weights is None]
    if len(samples) < len(members):
        return ModelMixture(weights, members)
    counts = [sample.values.shape[1] for sample in samples]
    values = np.hstack([sample.values for sample in samples])
    return attrs.evolve(samples[0], values=values, weights=np.repeat(weights / counts, counts))


def mix_bounded_distributions(weights: Array, members: Sequence[BoundedDistribution]) -> BoundedDistribution:
    """Mix the unbounded distributions of `members`, and apply the weakest of their bounds to the mixture."""
    if len(members) == 1:
        return members[0]
    return BoundedDistribution(
        ModelMixture(weights, [member.unbounded for member in members]),
        min(member.minimum for member in members),
        all(member.is_minimum_strict or member.minimum == -math.inf for member in members),
        np.array([member.moment_limits for member in members]).max(axis=0),
        all(member.is_integer for member in members),
    )
