"""Fast approximate quadrature of a log density, for use when tabulating every case is too expensive."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics import Array, trapezoid_weights
from .tabulation import Density
lazy from ..numerics import splines

# The spacing of the trapezoid rule in log distance. Its error on a normal tail is 0.03%.
_LOG_STEP = 0.6
_DISTANCES = np.exp(np.arange(-7, 9, _LOG_STEP))
_DENSE_INTEGER_COUNT = 16
_MIN_COMPLEMENT_MASS = 0.002
# A small subset of the cases locates the probability mass, starting from any distance and at any scale.
_SEARCH_CASE_COUNT = 15
_MAX_SEARCH_ITERATIONS = 12
_OFFSETS = np.outer([-1, 1], np.geomspace(1e-10, 1e10, 80)).ravel()
_LOG_OFFSETS = np.log(np.abs(_OFFSETS))
# The mixture averages about this many cases, in chunks that fit the CPU cache.
_MIXTURE_CASE_COUNT = 660
_CHUNK_COUNT = 2
# These nodes cover tails as heavy as those of the Cauchy distribution.
_NODE_OFFSETS = np.sinh(np.linspace(-7, 7, 49))
_REFINEMENT_FACTOR = 16
_MASS_TOLERANCE = 0.03


def approximate_cdf(density: Density, y: Array, scale: float) -> Array:
    """Approximate each case's CDF at `y`, shape (cases,), by integrating the tail in which the density decreases.

    `scale` must be within a factor of 100 of the widths of the distributions.
    """
    y = y[:, None]
    increment = (
        1 if density.is_integer else 1e-3 * np.minimum(scale, np.minimum(y - density.low, density.high - y) + 1e-300)
    )
    density_at_y, density_above_y = np.exp(density.evaluate(y + increment * np.array([0, 1]))).T
    is_decreasing = density_above_y < density_at_y
    direction = np.where(is_decreasing, 1, -1)[:, None]
    if density.is_integer:
        sparse_distances = np.geomspace(_DENSE_INTEGER_COUNT, 200 * max(scale, _DENSE_INTEGER_COUNT), 24)
        distances = np.unique(np.append(np.arange(_DENSE_INTEGER_COUNT), sparse_distances.round())).astype(float)
        weights = trapezoid_weights(distances) + 0.5 * (distances == 0)
        tail_masses = np.exp(density.evaluate(y + is_decreasing[:, None] + direction * distances)) @ weights
    else:
        distance_to_bound = np.where(is_decreasing[:, None], density.high - y, y - density.low)
        compression = 1 / (1 + scale * _DISTANCES / np.maximum(distance_to_bound, 1e-300))
        weights = scale * _DISTANCES * _LOG_STEP
        weights[0] /= 1 - math.exp(-_LOG_STEP)
        tail_masses = (
            np.exp(density.evaluate(y + direction * scale * _DISTANCES * compression)) * compression**2
        ) @ weights
    tail_masses = np.minimum(tail_masses, 1 - _MIN_COMPLEMENT_MASS)
    # If the density is zero on both sides, as below the minimum count, its slope does not show where the mass is.
    return np.where(
        y[:, 0] < density.low,
        0,
        np.where(is_decreasing | (density_at_y == 0) & (y[:, 0] > 0), 1 - tail_masses, tail_masses),
    )


class LatticeMixture(NamedTuple):
    """The equally weighted mixture of the distributions of all cases, tabulated on one fine lattice."""

    values: Array
    cdf_values: Array
    """The probability of a value less than or equal to each of `values`."""
    is_integer: bool

    @classmethod
    def from_density(cls, density: Density, near: float) -> LatticeMixture | None:
        """Tabulate the mixture, searching from `near`, which may be NaN. Return None if the lattice misses mass."""
        axis = _UnconstrainedAxis(density.low, density.high, density.is_integer)
        centre, width = _locate_mass(
            density._replace(arguments=_thin_cases(density.arguments, _SEARCH_CASE_COUNT)), axis, near
        )
        nodes = centre + max(width, density.is_integer) * _NODE_OFFSETS
        if density.is_integer:
            # A count distribution may have a point mass at its minimum.
            boundary_nodes = np.append(density.low + np.arange(3), density.high)
            nodes = np.unique(
                np.append(nodes.round(), boundary_nodes[np.isfinite(boundary_nodes)]).clip(density.low, density.high)
            )
        if len(nodes) < 2:
            return None
        values, log_jacobians = axis.to_values(nodes)
        arguments = _thin_cases(density.arguments, _MIXTURE_CASE_COUNT)
        chunks = np.array_split(arguments, _CHUNK_COUNT, axis=1)
        density_sums = sum(
            np.exp(density._replace(arguments=chunk).evaluate(values[None])).sum(axis=0) for chunk in chunks
        )
        log_densities = np.log(density_sums / arguments.shape[1] + 1e-300) + log_jacobians
        fine_nodes = np.interp(
            np.arange((len(nodes) - 1) * _REFINEMENT_FACTOR + 1) / _REFINEMENT_FACTOR, np.arange(len(nodes)), nodes
        )
        fine_nodes = np.unique(fine_nodes.round()) if density.is_integer else fine_nodes
        fine_densities = np.exp(splines.interpolate_log(log_densities, 0, nodes, fine_nodes))
        cumulative = np.append(0, np.cumsum(np.diff(fine_nodes) * (fine_densities[1:] + fine_densities[:-1]) / 2))
        cumulative += density.is_integer * (fine_densities + fine_densities[0]) / 2
        is_normalised = abs(cumulative[-1] - 1) < _MASS_TOLERANCE
        return (
            cls(axis.to_values(fine_nodes)[0], cumulative / cumulative[-1], density.is_integer)
            if is_normalised
            else None
        )


class _UnconstrainedAxis(NamedTuple):
    """A log or logit transform that turns a pole at a bound into a smooth tail. Integers are not transformed."""

    low: float
    high: float
    is_integer: bool

    def to_coordinate(self, y: float) -> float:
        log_distances = [
            sign * np.log(sign * (y - bound))
            for sign, bound in ((1, self.low), (-1, self.high))
            if math.isfinite(bound)
        ]
        coordinate = sum(log_distances) if log_distances and not self.is_integer else y
        if math.isfinite(coordinate):
            return float(coordinate)
        return float(np.clip(0, self.low, self.high)) if self.is_integer else 0.0

    def to_values(self, coordinates: Array) -> tuple[Array, Array | float]:
        """Return the values at `coordinates`, and the log Jacobian of the transform there."""
        low, high = self.low, self.high
        if self.is_integer or (math.isinf(low) and math.isinf(high)):
            return coordinates.round() if self.is_integer else coordinates, 0.0
        coordinates = coordinates.clip(-300, 300)
        if math.isinf(low) or math.isinf(high):
            return (
                (low + np.exp(coordinates), coordinates)
                if math.isinf(high)
                else (high - np.exp(-coordinates), -coordinates)
            )
        log_jacobians = math.log(high - low) - np.logaddexp(0, coordinates) - np.logaddexp(0, -coordinates)
        return low + (high - low) / (1 + np.exp(-coordinates)), log_jacobians


def _thin_cases(arguments: Array, count: int) -> Array:
    """Return a regularly strided subset of at least `count` cases, or all cases if there are fewer."""
    return arguments[:, :: max(arguments.shape[1] // count, 1)]


def _locate_mass(density: Density, axis: _UnconstrainedAxis, near: float) -> tuple[float, float]:
    """Return `(centre, width)` on `axis`: the median of the cases' modes, and the median distance to their mass."""
    centre, width = axis.to_coordinate(near), 1.0
    for _ in range(_MAX_SEARCH_ITERATIONS):
        values, log_jacobians = axis.to_values(centre + _OFFSETS)
        log_densities = density.evaluate(values[None]) + log_jacobians
        modes, mass_offsets = (
            _OFFSETS[log_densities.argmax(axis=1)],
            _OFFSETS[(log_densities + _LOG_OFFSETS).argmax(axis=1)],
        )
        shift, width = np.sort([modes, np.abs(mass_offsets)])[:, len(modes) // 2]
        centre += shift
        if abs(shift) < 0.5 * width + density.is_integer:
            break
    return centre, width
