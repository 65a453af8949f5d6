"""The proposal distribution: a Student-t mixture, followed by a skewing transform of each coordinate.

As a variance approaches zero the likelihood becomes flat, so the posterior of its logarithm has a long plateau on one
side. A mixture alone needs components for every combination of plateaus. With the transform it needs few.
"""

from typing import NamedTuple

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.weighted import compute_stratified_levels, select_indices
lazy from sbmi_framework.numerics.elementwise import compute_log

from .mixture import ProposalMixture

_MAX_SKEW = 0.75
_RESAMPLED_COUNT = 1024


def resample_and_sort(points: Array, weights: Array, count: int) -> Array:
    """Resample `count` of `points`, (dimensions, n), and sort each row, which gives the quantiles of its marginal.

    Exact weighted quantiles would need `argsort`, which is several times slower.
    """
    return np.sort(points.take(select_indices(weights, compute_stratified_levels(count)), axis=1), axis=1)


class SkewTransform(NamedTuple):
    """The hyperbola u = median + scale * (z + skew * (sqrt(z^2 + 1) - 1)), applied to each coordinate.

    It maps the mixture's variable z to points u on the unconstrained scale; both have shape (dimensions, n). Each field
    has shape (dimensions, 1).
    """

    median: Array
    scale: Array
    skew: Array

    @classmethod
    def from_sample(cls, points: Array, weights: Array) -> SkewTransform:
        """Return the transform that maps z = -2, 0 and 2 to the sample's 2.3%, 50% and 97.7% quantiles."""
        ranks = (np.array([0.023, 0.5, 0.977]) * _RESAMPLED_COUNT).astype(int)
        low, median, high = resample_and_sort(points, weights, _RESAMPLED_COUNT).T[ranks, :, None]
        scale = (high - low) / 4 + 1e-12 * np.abs(median) + 1e-100
        skew = (high + low - 2 * median) / (2 * (5**0.5 - 1) * scale)
        # Quantiles of a small effective sample show spurious skew, so the estimate is shrunk.
        return cls(median, scale, np.clip(skew / (1 + 100 * (weights @ weights)), -_MAX_SKEW, _MAX_SKEW))

    def to_points(self, z: Array) -> Array:
        points = _compute_scaled_root(z, 1.0, self.skew)
        points += z
        points *= self.scale
        points += self.median - self.scale * self.skew
        return points

    def from_points(self, points: Array) -> Array:
        """Return z, by the inverse of `to_points`."""
        denominator = 1 - self.skew**2
        z = points - (self.median - self.scale * self.skew)
        z *= 1 / (self.scale * denominator)
        z -= _compute_scaled_root(z, 1 / denominator, self.skew)
        return z

    def compute_log_jacobian(self, z: Array) -> Array:
        """Return log det(du/dz), of shape (n,)."""
        return np.asarray(compute_log(self._compute_slopes(z).prod(axis=0)) + np.log(self.scale).sum())

    def push_forward(self, mixture: ProposalMixture) -> ProposalMixture:
        """Convert a mixture over z to one over u, by linearising the transform at each component's centre."""
        z = mixture.centres.T
        derivatives = (self.scale * self._compute_slopes(z)).T[..., None]
        return ProposalMixture(mixture.weights, self.to_points(z).T, mixture.roots * derivatives)

    def pull_back(self, mixture: ProposalMixture) -> ProposalMixture:
        """Convert a mixture over u to one over z, by the inverse of `push_forward`."""
        z = self.from_points(mixture.centres.T)
        derivatives = (self.scale * self._compute_slopes(z)).T[..., None]
        return ProposalMixture(mixture.weights, z.T, mixture.roots / derivatives)

    def _compute_slopes(self, z: Array) -> Array:
        """Return du/dz divided by `scale`."""
        slopes = z * z
        slopes += 1
        np.divide(z, np.sqrt(slopes, out=slopes), out=slopes)
        slopes *= self.skew
        slopes += 1
        return slopes


def _compute_scaled_root(z: Array, addend: Array | float, factor: Array) -> Array:
    """Return `factor * sqrt(z * z + addend)`, without temporary arrays."""
    values = z * z
    values += addend
    return np.multiply(np.sqrt(values, out=values), factor, out=values)


class ProposalDistribution(NamedTuple):
    """The distribution of `transform.to_points(z)`, where z is drawn from `mixture`."""

    transform: SkewTransform
    mixture: ProposalMixture

    def pack(self) -> Array:
        """Return the array that checkpoints store.

        It has a row (weight, centre, flattened root) for each component. The last row begins with the transform.
        """
        weights, centres, roots = self.mixture
        rows = np.column_stack([weights, centres, roots.reshape(len(weights), -1)])
        return np.vstack([rows, np.resize(np.ravel(self.transform), rows.shape[1])])

    @classmethod
    def unpack(cls, packed: Array) -> ProposalDistribution:
        dimension_count = int((packed.shape[1] - 1) ** 0.5)
        weights = packed[:-1, 0]
        centres = packed[:-1, 1 : dimension_count + 1]
        roots = packed[:-1, dimension_count + 1 :].reshape(-1, dimension_count, dimension_count)
        transform = SkewTransform(*packed[-1, : 3 * dimension_count].reshape(3, dimension_count, 1))
        return cls(transform, ProposalMixture(weights, centres, roots))

    def draw(self, uniforms: Array) -> Array:
        return self.transform.to_points(self.mixture.draw(uniforms))

    def compute_marginal_cdfs(self, points: Array) -> Array:
        return self.mixture.compute_marginal_cdfs(self.transform.from_points(points))

    def log_density(self, points: Array) -> Array:
        z = self.transform.from_points(points)
        return np.asarray(self.mixture.log_density(z) - self.transform.compute_log_jacobian(z))
