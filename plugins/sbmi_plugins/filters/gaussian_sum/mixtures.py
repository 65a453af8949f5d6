"""The layout of the Gaussian-sum filter's state, and coordinates in which it can be interpolated between grid points.

The state has a column for each point. For each regime, and for each of its Gaussians, the column holds a weight, a mean
of n entries, and the lower triangle of a covariance by rows. The weights of a column sum to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from sbmi_framework.numerics import Array

from .tables import IndexArray, ModelTables


class Mixtures(NamedTuple):
    """An unpacked state. The first three axes are (points, regimes, Gaussians). An unused Gaussian has zero weight."""

    weights: Array
    means: Array
    covariances: Array

    @classmethod
    def from_state(cls, tables: ModelTables, state: Array) -> Mixtures:
        n = len(tables.continuous_indices)
        packed = to_kernel_layout(tables, state)
        rows, columns = np.tril_indices(n)
        covariances = np.empty((*packed.shape[:3], n, n))
        covariances[..., rows, columns] = covariances[..., columns, rows] = packed[..., 1 + n :]
        return cls(packed[..., 0], packed[..., 1 : 1 + n], covariances)

    def to_state(self) -> Array:
        rows, columns = np.tril_indices(self.means.shape[-1])
        return as_state(np.concatenate([self.weights[..., None], self.means, self.covariances[..., rows, columns]], -1))

    def standardize(self) -> tuple[Mixtures, Array, Array]:
        """Return each regime's mixture scaled to zero mean and unit variances, and its original mean and sd.

        The mean and the sd are (points, regimes, 1, n).
        """
        weights = self.weights + 1e-300
        probabilities = (weights / weights.sum(axis=2, keepdims=True))[..., None]
        mean = (probabilities * self.means).sum(axis=2, keepdims=True)
        deviations = np.where(self.weights[..., None] > 0, self.means - mean, 0)
        variance = (probabilities * (deviations**2 + np.einsum("...ii->...i", self.covariances))).sum(
            axis=2, keepdims=True
        )
        sd = np.sqrt(np.maximum(variance, 1e-200))
        return Mixtures(self.weights, deviations / sd, self.covariances / _compute_outer_products(sd)), mean, sd


def to_kernel_layout(tables: ModelTables, state: Array) -> Array:
    """Copy `state` to the kernel's layout, (points, regimes, Gaussians, values of one packed Gaussian)."""
    n = len(tables.continuous_indices)
    width = 1 + n + n * (n + 1) // 2
    return np.array(state.T, order="C").reshape(
        state.shape[1], tables.regime_count, len(state) // tables.regime_count // width, width
    )


def as_state(values: Array) -> Array:
    """Flatten `values`, (points, ...), to a column for each point."""
    return np.ascontiguousarray(values.reshape(len(values), math.prod(values.shape[1:])).T)


def to_coordinates(tables: ModelTables, state: Array) -> Array:
    """Return interpolation coordinates, a column for each point.

    The Gaussians of neighbouring points need not correspond. A column therefore starts with each regime's log weight,
    mean and log sd, which interpolate smoothly. The rest gives only the shape: the standardised Gaussians by decreasing
    weight, in the layout of a state, with square roots in place of the weights and covariances.
    """
    standardized, mean, sd = Mixtures.from_state(tables, state).standardize()
    order = np.argsort(-standardized.weights, axis=2)
    weights, means, covariances = (
        np.take_along_axis(field, order.reshape(order.shape + (1,) * (field.ndim - 3)), axis=2)
        for field in standardized
    )
    log_regime_weights = np.log(weights.sum(axis=2) + 1e-300)[..., None, None]
    probabilities = weights / np.exp(log_regime_weights[..., 0])
    shape_coordinates = Mixtures(np.sqrt(probabilities), means, _compute_square_roots(covariances)).to_state()
    return np.vstack([as_state(np.concatenate([log_regime_weights, mean, np.log(sd)], axis=-1)), shape_coordinates])


def from_coordinates(tables: ModelTables, coordinates: Array) -> Array:
    """Invert `to_coordinates`. Interpolated coordinates are renormalised to a valid state."""
    n = len(tables.continuous_indices)
    regime_coordinates, shape_coordinates = np.split(coordinates, [tables.regime_count * (1 + 2 * n)])
    log_regime_weights, mean, log_sd = np.split(
        regime_coordinates.T.reshape(-1, tables.regime_count, 1, 1 + 2 * n), [1, 1 + n], axis=-1
    )
    roots = Mixtures.from_state(tables, shape_coordinates)
    relative_weights = roots.weights**2 + 1e-300 * (np.arange(roots.weights.shape[2]) == 0)
    standardized = Mixtures(relative_weights, roots.means, roots.covariances @ roots.covariances).standardize()[0]
    weights = (
        np.exp(log_regime_weights - log_regime_weights.max(axis=1, keepdims=True))[..., 0]
        * relative_weights
        / relative_weights.sum(axis=2, keepdims=True)
    )
    sd = np.exp(np.minimum(log_sd, 150))
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    return Mixtures(
        weights, mean + sd * standardized.means, standardized.covariances * _compute_outer_products(sd)
    ).to_state()


def _compute_square_roots(covariances: Array) -> Array:
    """Return the symmetric square roots of `covariances`, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(covariances, posinf=0, neginf=0))
    return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]) @ eigenvectors.mT)


def draw_normal(means: Array, covariances: Array, covariance_indices: IndexArray, rng: np.random.Generator) -> Array:
    """Draw, for each i, from the normal distribution with `means[i]` and `covariances[covariance_indices[i]]`."""
    # The correlation matrix is factorised, so that rounding errors do not depend on the units of the components.
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", covariances), 1e-200))
    roots = sd[..., None] * _compute_square_roots(covariances / _compute_outer_products(sd))
    return np.asarray(means + np.einsum("nij,nj->ni", roots[covariance_indices], rng.standard_normal(means.shape)))


def draw_column_indices(weights: Array, rng: np.random.Generator) -> IndexArray:
    """Draw a column index for each row, with probability proportional to `weights`."""
    cumulative = np.cumsum(weights, axis=1)
    return np.asarray((cumulative[:, :-1] <= rng.random((len(weights), 1)) * cumulative[:, -1:]).sum(axis=1))


def _compute_outer_products(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
