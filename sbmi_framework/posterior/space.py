"""Transforms between natural and unconstrained parameter values, and the prior on the unconstrained scale."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ..models.prior import Prior
from ..numerics import Array, Expr
from .grid import Grid
from .points import Points
lazy from ..numerics.elementwise import compute_exp, compute_log

# Products of two values within exp(±250) stay finite.
_MAX_LOG_VALUE = 250.0
# Closer to a bound than this fraction of it, a float retains too few digits of its distance from the bound.
_MIN_RELATIVE_DISTANCE = 1e-12


@attrs.frozen(slots=False)
class Dimension:
    """One parameter's prior, and the transform from the real line onto the prior's support.

    The transform is the identity, `low + exp(u)`, `high - exp(-u)` or a scaled logistic function, depending on which
    bounds are finite.
    """

    prior: Prior
    """The parameter's `Prior`."""

    @functools.cached_property
    def _bounds(self) -> tuple[float, float, bool, bool]:
        """`(low, high, has_lower_bound, has_upper_bound)` of the support."""
        low, high = self.prior.support
        return low, high, math.isfinite(low), math.isfinite(high)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the support has a finite bound, which makes the unconstrained scale dimensionless."""
        return any(self._bounds[2:])

    @functools.cached_property
    def limits(self) -> tuple[float, float]:
        """The interval of unconstrained values that `to_natural` can represent in floating point."""
        low, high, has_lower_bound, has_upper_bound = self._bounds
        if not (has_lower_bound or has_upper_bound):
            return -1e150, 1e150
        unit = high - low if has_lower_bound and has_upper_bound else 1.0

        def compute_limit(bound: float) -> float:
            is_finite_nonzero = math.isfinite(bound) and bound != 0
            return (
                min(-math.log(_MIN_RELATIVE_DISTANCE * abs(bound) / unit), _MAX_LOG_VALUE)
                if is_finite_nonzero
                else _MAX_LOG_VALUE
            )

        return -compute_limit(low), compute_limit(high)

    def to_natural(self, u: Array) -> Array:
        """Transform unconstrained values to the natural scale.

        Parameters
        ----------
        u : ndarray
            Unconstrained values, which are clipped to `limits`.

        Returns
        -------
        ndarray
            Natural values, with the shape of `u`.
        """
        low, high, has_lower_bound, has_upper_bound = self._bounds
        u = np.minimum(np.maximum(u, self.limits[0]), self.limits[1])
        if has_lower_bound and has_upper_bound:
            odds = compute_exp(u)
            return np.asarray((low + high * odds) / (1 + odds))
        if has_lower_bound:
            return low + compute_exp(u)
        return high - compute_exp(-u) if has_upper_bound else u

    def to_unconstrained(self, x: Array) -> Array:
        """Transform natural values to the unconstrained scale. This is the inverse of `to_natural`.

        Parameters
        ----------
        x : ndarray
            Natural values.

        Returns
        -------
        ndarray
            Unconstrained values, with the shape of `x`. If the support is bounded, they are clipped to `limits`.
        """
        low, high, has_lower_bound, has_upper_bound = self._bounds
        if not (has_lower_bound or has_upper_bound):
            return x
        with np.errstate(divide="ignore"):
            log_lower_distance = np.log(np.maximum(x - low, 0)) if has_lower_bound else 0
            log_upper_distance = np.log(np.maximum(high - x, 0)) if has_upper_bound else 0
            u = log_lower_distance - log_upper_distance
        return np.asarray(np.clip(u, *self.limits))

    def log_jacobian(self, u: Array) -> Array:
        """Compute the logarithm of the absolute derivative of `to_natural`.

        Parameters
        ----------
        u : ndarray
            Unconstrained values.

        Returns
        -------
        ndarray
            With the shape of `u`.
        """
        low, high, has_lower_bound, has_upper_bound = self._bounds
        if has_lower_bound and has_upper_bound:
            exponent = -np.abs(u)
            return np.asarray(math.log(high - low) + exponent - 2 * compute_log(1 + compute_exp(exponent)))
        if has_lower_bound:
            return u
        return -u if has_upper_bound else np.zeros_like(u)

    def log_prior(self, u: Array) -> Array:
        """Compute the prior's log density on the unconstrained scale, including the Jacobian.

        Parameters
        ----------
        u : ndarray
            Unconstrained values.

        Returns
        -------
        ndarray
            With the shape of `u`; -inf outside `limits`.
        """
        return self._compute_log_prior(u, self.to_natural(u))

    def _compute_log_prior(self, u: Array, natural: Array) -> Array:
        with np.errstate(all="ignore"):
            log_density = self.prior.log_density(natural) + self.log_jacobian(u)
        return np.where(
            (u >= self.limits[0]) & (u <= self.limits[1]) & (log_density < math.inf), log_density, -math.inf
        )


@attrs.frozen(slots=False)
class Space:
    """The free parameters by name, with independent priors."""

    dimensions: Mapping[str, Dimension]
    """A `Dimension` for each free parameter, by name."""
    _derived: Mapping[str, Expr] = attrs.field(factory=dict, eq=False, repr=False)
    _ordered: tuple[tuple[tuple[int, ...], ...], ...] = attrs.field(default=(), repr=False)
    """Groups of exchangeable components, each component given as its dimension indices.

    To prevent label switching, the components' first dimensions share a prior and must increase. Their joint prior is
    that of order statistics.
    """

    def to_natural(self, points: Array) -> Array:
        """Transform unconstrained points to the natural scale.

        Parameters
        ----------
        points : ndarray of shape (dimensions, n)

        Returns
        -------
        ndarray of shape (dimensions, n)
        """
        natural = [dimension.to_natural(u) for dimension, u in zip(self.dimensions.values(), points, strict=True)]
        return np.array(natural).reshape(points.shape)

    def log_prior(self, points: Array, natural: Array | None = None) -> Array:
        """Compute the joint log prior density on the unconstrained scale.

        Parameters
        ----------
        points : ndarray of shape (dimensions, n)
            Unconstrained points.
        natural : ndarray of shape (dimensions, n), optional
            `to_natural(points)`, to avoid recomputing it.

        Returns
        -------
        ndarray of shape (n,)
            -inf at points that are outside the limits or violate an ordering constraint.
        """
        natural = self.to_natural(points) if natural is None else natural
        total = np.zeros(points.shape[1])
        low, high = self._limits
        with np.errstate(all="ignore"):
            for dimension, u, x in zip(self.dimensions.values(), points, natural, strict=True):
                total += dimension.prior.log_density(x) + dimension.log_jacobian(u)
        is_valid = ((points >= low) & (points <= high)).all(axis=0) & (total < math.inf)
        for dimension_indices in self._ordered_dimensions:
            is_valid &= (np.diff(points[dimension_indices], axis=0) >= 0).all(axis=0)
            total += math.log(math.factorial(len(dimension_indices)))
        return np.where(is_valid, total, -math.inf)

    def _get_prior_sample[Sample: Points](self, key: Hashable, draw_sample: Callable[[], Sample]) -> Sample:
        """Return the cached sample for `key`, or draw it. The members of an average reuse a space for many series."""
        if key not in self._prior_samples:
            sample = draw_sample()
            self._prior_samples[key] = sample, *self.on_grid(sample)
        return self._prior_samples[key][0]  # type: ignore[no-any-return]

    @functools.cached_property
    def _prior_samples(self) -> dict[Hashable, tuple[Any, Array, Array]]:
        """Each sample of `_get_prior_sample`, with its result of `on_grid`."""
        return {}

    @functools.cached_property
    def _limits(self) -> Array:
        """The lower and upper limits of every dimension, (2, dimensions, 1)."""
        return np.reshape([dimension.limits for dimension in self.dimensions.values()], (-1, 2)).T[..., None]

    @functools.cached_property
    def _prior_widths(self) -> Array:
        """Half the width of each prior's central 68% interval, on the unconstrained scale.

        It is capped on logarithmic scales, where a likelihood's features are at most a few units wide.
        """
        low, high = self._compute_prior_quantiles(np.tile([0.16, 0.84], (len(self.dimensions), 1))).T
        max_widths = [3.0 if dimension.is_logarithmic else math.inf for dimension in self.dimensions.values()]
        return np.asarray(np.clip((high - low) / 2, 1e-100, max_widths))

    @property
    def _ordered_dimensions(self) -> list[list[int]]:
        """For each group of exchangeable components, the indices of the dimensions that must increase."""
        return [[component[0] for component in components] for components in self._ordered]

    def _compute_label_permutation(self, points: Array) -> NDArray[np.intp]:
        """Return each point's permutation of dimensions that sorts its exchangeable components, (dimensions, n)."""
        permutation = np.repeat(np.arange(len(points))[:, None], points.shape[1], axis=1)
        for components in map(np.array, self._ordered):
            permutation[components] = components[np.argsort(points[components[:, 0]], axis=0, kind="stable")].transpose(
                0, 2, 1
            )
        return permutation

    def _sort_labels(self, points: Array) -> Array:
        """Return `points`, (dimensions, n), with their exchangeable components sorted."""
        return np.take_along_axis(points, self._compute_label_permutation(points), axis=0) if self._ordered else points

    def _compute_prior_quantiles(self, levels: Array) -> Array:
        """Return the priors' quantiles at `levels`, (dimensions, n), as unconstrained points."""
        pairs = zip(self.dimensions.values(), levels, strict=True)
        with np.errstate(all="ignore"):
            quantiles = [
                np.clip(dimension.to_unconstrained(dimension.prior.quantile(level)), *dimension.limits)
                for dimension, level in pairs
            ]
        points = np.array(quantiles).reshape(levels.shape)
        for dimension_indices in self._ordered_dimensions:
            points[dimension_indices] = np.sort(points[dimension_indices], axis=0)
        return points

    def on_grid(self, grid: Points) -> tuple[Array, Array]:
        """Compute `to_natural` and `log_prior` at a grid's points. It is faster if each axis is one parameter.

        Parameters
        ----------
        grid : Grid or importance sample

        Returns
        -------
        natural : ndarray of shape (dimensions, grid.size)
        log_prior : ndarray of shape (grid.size,)
        """
        for sample, natural, log_prior in list(self._prior_samples.values()):
            if sample is grid:
                return natural.copy(), log_prior.copy()
        if not isinstance(grid, Grid) or grid.tilted or self._ordered:
            natural = self.to_natural(grid.points)
            return natural, self.log_prior(grid.points, natural)
        natural, log_prior = np.empty((len(grid.axes), *grid.shape)), np.zeros(grid.shape)
        for index, (dimension, axis) in enumerate(zip(self.dimensions.values(), grid.axes, strict=True)):
            values, shape = dimension.to_natural(axis), (-1,) + (1,) * (len(grid.axes) - index - 1)
            natural[index] = values.reshape(shape)
            log_prior += dimension._compute_log_prior(axis, values).reshape(shape)
        return natural.reshape(len(natural), grid.size), log_prior.ravel()
