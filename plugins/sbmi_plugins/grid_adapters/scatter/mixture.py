"""A mixture of multivariate Student-t distributions: its log density, and sampling by inverse CDFs."""

import functools
import math
from typing import NamedTuple

import numpy as np
lazy from scipy.special import chdtri, ndtr, ndtri

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.weighted import select_indices
lazy from sbmi_framework.numerics.elementwise import compute_exp, compute_log

# Tails heavier than any exponential keep the importance weights bounded. A lower value would waste points.
DEGREES_OF_FREEDOM = 8

# The monomials of this many points fit in the CPU cache.
_CHUNK_SIZE = 512

# The range and resolution of the lookup table of radial factors, in standard normal scores.
_MAX_SCORE = 6.5
_NODES_PER_SCORE = 160
# The polynomial for the normal quantile at level p is valid from this log(p (1 - p)) up: all but one level in 300.
_MIN_LOG_PRODUCT = -6.4
_MID_LOG_PRODUCT = (_MIN_LOG_PRODUCT + math.log(0.25)) / 2


class ProposalMixture(NamedTuple):
    """A mixture of Student-t components, each with `DEGREES_OF_FREEDOM` degrees of freedom."""

    weights: Array
    """Shape (components,); sums to one."""
    centres: Array
    """Shape (components, dimensions)."""
    roots: Array
    """The Cholesky factors of the scale matrices, of shape (components, dimensions, dimensions)."""

    def merge(self, other: ProposalMixture, other_weight: float) -> ProposalMixture:
        """Return the mixture of both, in which the components of `other` have the total weight `other_weight`."""
        weights = np.concatenate([(1 - other_weight) * self.weights, other_weight * other.weights])
        return ProposalMixture(weights, np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))

    def draw(self, uniforms: Array) -> Array:
        """Transform `uniforms`, of shape (dimensions + 2, n), to points of shape (dimensions, n).

        The first row selects the component. The last row determines the radial factor, which has the least effect.
        """
        component_indices = select_indices(self.weights, uniforms[0]).astype(np.int16)
        # Sorted by component, the points need only one matrix product per component.
        order = np.argsort(component_indices, kind="stable")
        normals = _approximate_normal_quantiles(uniforms[1:].take(order, axis=1))
        points = normals[:-1] * _interpolate_radial_factors(normals[-1])
        stops = np.cumsum(np.bincount(component_indices, minlength=len(self.weights)))
        for start, stop, centre, root in zip([0, *stops], stops, self.centres, self.roots, strict=False):
            points[:, start:stop] = centre[:, None] + root @ points[:, start:stop]
        inverse_order = np.empty_like(order)
        inverse_order[order] = np.arange(len(order))
        return points.take(inverse_order, axis=1)

    def compute_marginal_cdfs(self, points: Array) -> Array:
        """Return each coordinate's marginal CDF at `points`, of shape (dimensions, n)."""
        cdfs = np.full(points.shape, 0.5)
        for weight, centre, scales in zip(self.weights, self.centres, np.linalg.norm(self.roots, axis=2), strict=True):
            # For even degrees of freedom the CDF is a finite series (Abramowitz and Stegun, 26.7.4).
            scores = (points - centre[:, None]) / scales[:, None]
            inverse_bases = 1 / (DEGREES_OF_FREEDOM + scores * scores)
            series: Array | float = 1.0
            for order in range(DEGREES_OF_FREEDOM - 2, 0, -2):
                series = 1 + DEGREES_OF_FREEDOM * (order - 1) / order * inverse_bases * series
            cdfs += weight / 2 * scores * np.sqrt(inverse_bases) * series
        return cdfs

    def compute_base_coefficients(self) -> Array:
        """Return the matrix that maps `compute_monomials(points)` to each component's base, (components, n).

        A base is the degrees of freedom plus the squared Mahalanobis distance.
        """
        rows, columns = get_lower_indices(self.centres.shape[1])
        inverse_roots = np.linalg.inv(self.roots)
        precisions = inverse_roots.mT @ inverse_roots
        whitened_centres = inverse_roots @ self.centres[..., None]
        coefficients = [
            precisions[:, rows, columns] * (2 - (rows == columns)),
            -2 * (inverse_roots.mT @ whitened_centres)[..., 0],
            np.square(whitened_centres).sum(axis=1) + DEGREES_OF_FREEDOM,
        ]
        return np.hstack(coefficients)

    def compute_base_factors(self) -> Array:
        """Return, for each component, the factor that absorbs its weight and determinant into the base of its density.

        A component's weighted density is proportional to (factor * base) ** (-(df + dimensions) / 2).
        """
        log_coefficients = np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return np.asarray(np.exp(-2 * log_coefficients / (DEGREES_OF_FREEDOM + self.centres.shape[1])))

    def log_density(self, points: Array) -> Array:
        """Return the normalised log density, of shape (n,), at `points` of shape (dimensions, n)."""
        dimension_count, point_count = points.shape
        twice_exponent = DEGREES_OF_FREEDOM + dimension_count
        coefficients = self.compute_base_coefficients()
        bases = np.empty((len(self.weights), point_count))
        for start in range(0, point_count, _CHUNK_SIZE):
            chunk = np.s_[:, start : start + _CHUNK_SIZE]
            np.matmul(coefficients, compute_monomials(points[chunk]), out=bases[chunk])
        bases.clip(DEGREES_OF_FREEDOM, math.inf, out=bases)
        bases *= self.compute_base_factors()[:, None]
        relative_densities, min_bases = compute_inverse_powers(bases, twice_exponent)
        log_constant = (
            math.lgamma(twice_exponent / 2)
            - math.lgamma(DEGREES_OF_FREEDOM / 2)
            - dimension_count / 2 * math.log(math.pi)
            + DEGREES_OF_FREEDOM / 2 * math.log(DEGREES_OF_FREEDOM)
        )
        return np.asarray(
            log_constant + compute_log(relative_densities.sum(axis=0)) - twice_exponent / 2 * compute_log(min_bases)
        )


get_lower_indices = functools.cache(np.tril_indices)


def compute_monomials(points: Array) -> Array:
    """Return the products of two coordinates, in the order of `get_lower_indices`, then the coordinates and a one.

    Squared distances and moments are linear in these, so all components need only one matrix product.
    """
    dimension_count, point_count = points.shape
    monomials = np.empty((math.comb(dimension_count + 2, 2), point_count))
    coordinates = monomials[-dimension_count - 1 : -1]
    coordinates[:], monomials[-1] = points, 1
    for index, coordinate in enumerate(coordinates):
        start = index * (index + 1) // 2
        np.multiply(coordinates[: index + 1], coordinate, out=monomials[start : start + index + 1])
    return monomials


def compute_inverse_powers(bases: Array, twice_exponent: int) -> tuple[Array, Array]:
    """Return `(min_bases / bases) ** (twice_exponent / 2)` and `min_bases`, the column minima. Overwrites `bases`.

    Exponentiation by squaring is several times faster than a logarithm and an exponential.
    """
    min_bases = bases.min(axis=0)
    ratios = np.divide(min_bases, bases, out=bases)
    powers = ratios.copy()
    for bit in f"{twice_exponent // 2:b}"[1:]:
        powers *= powers
        if bit == "1":
            powers *= ratios
    if twice_exponent % 2:
        powers *= np.sqrt(ratios, out=ratios)
    return powers, min_bases


def _approximate_normal_quantiles(levels: Array) -> Array:
    """Return standard normal quantiles to within 1e-6, faster than `ndtri`.

    Outside the extreme tails, quantile / (p - 1/2) is smooth in log(p (1 - p)), and is evaluated by Horner's method.
    """
    log_products = np.log((levels * (1 - levels)).astype(np.float32))
    tail_indices = np.flatnonzero(log_products < _MIN_LOG_PRODUCT)
    log_products -= _MID_LOG_PRODUCT
    leading_coefficient, *coefficients = _fit_quantile_polynomial()
    ratios = np.full_like(log_products, leading_coefficient)
    for coefficient in coefficients:
        ratios *= log_products
        ratios += coefficient
    quantiles: Array = (levels - 0.5) * ratios
    quantiles.ravel()[tail_indices] = ndtri(levels.ravel()[tail_indices])
    return quantiles


@functools.cache
def _fit_quantile_polynomial() -> list[float]:
    """Return the coefficients, highest power first, of quantile / (p - 1/2) in log(p (1 - p)) - _MID_LOG_PRODUCT."""
    nodes = (_MID_LOG_PRODUCT - _MIN_LOG_PRODUCT) * np.polynomial.chebyshev.chebpts1(10)
    offsets = np.sqrt(0.25 - np.exp(nodes + _MID_LOG_PRODUCT))
    return [float(coefficient) for coefficient in np.polyfit(nodes, ndtri(0.5 + offsets) / offsets, 9)]


def _interpolate_radial_factors(scores: Array) -> Array:
    """Map standard normal `scores` to draws of sqrt(df / chi-square), which scales a normal vector to a Student-t."""
    positions = (np.clip(scores, -_MAX_SCORE, _MAX_SCORE) + _MAX_SCORE) * _NODES_PER_SCORE
    table = _tabulate_log_radial_factors()
    indices = positions.astype(np.intp)
    return np.asarray(compute_exp(table[indices] + (positions - indices) * (table[indices + 1] - table[indices])))


@functools.cache
def _tabulate_log_radial_factors() -> Array:
    """Return a table in which linear interpolation is accurate to 1e-6."""
    scores = np.arange(2 * _MAX_SCORE * _NODES_PER_SCORE + 2) / _NODES_PER_SCORE - _MAX_SCORE
    return np.asarray(0.5 * np.log(DEGREES_OF_FREEDOM / chdtri(DEGREES_OF_FREEDOM, ndtr(scores))))
