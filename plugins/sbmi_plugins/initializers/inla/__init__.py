"""The paper's INLA initializer: an initial grid from a Laplace approximation over the first observations.

`laplace` approximates the likelihood. This module finds the mode and Hessian of the resulting posterior over the
parameters, and lays out the grid around them.
"""

import functools
import itertools
from collections.abc import Callable

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from ..prior import FromPrior
from .laplace import compute_laplace_log_likelihood

# A rotated grid must be predicted to be smaller than an axis-aligned one by at least this factor.
_MIN_SIZE_REDUCTION = 2.0
# Newton's method starts from the best of this many random points.
_START_CANDIDATE_COUNT = 256


@attrs.frozen
class Inla(sbmi.Initializer):
    """Integrates the first latent states out by Laplace's method, and centres the grid on the resulting posterior."""

    observations: int = fields.number(10, at_least=1, at_most=10_000, whole=True)
    """The number of observations to use: the paper's T_INLA."""
    reach: float = fields.number(12.0, above=0)
    """Each axis extends until the log posterior has decreased by this many nats, or for at most 12.5 log units."""
    tilt: bool = fields.flag(True)
    """Whether the grid may rotate to fit the Hessian when the parameters are strongly correlated."""

    @property
    def warm_up(self) -> int:
        return self.observations

    def log_likelihood(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> Array:
        return compute_laplace_log_likelihood(equations, parameters, rows)

    def first_grid(self, space: sbmi.Space, size: int, log_posterior: Callable[[Array], Array]) -> sbmi.Grid:
        dimensions = list(space.dimensions.values())
        if not dimensions:
            return sbmi.Grid([])
        low, high = np.array([FromPrior().compute_bounds(dimension) for dimension in dimensions]).T
        uniforms = np.random.default_rng(0).random((len(low), _START_CANDIDATE_COUNT))
        candidates = low[:, None] + (high - low)[:, None] * uniforms
        start = candidates[:, log_posterior(candidates).argmax()]
        mode, covariance = _find_mode_and_covariance(log_posterior, start, (high - low) / 10)
        sds = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(sds, sds)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        is_rotated = self.tilt and np.sqrt(np.linalg.inv(correlation).diagonal().prod()) > _MIN_SIZE_REDUCTION
        # The symmetric square root is unique, whereas rounding determines the eigenvectors of equal eigenvalues.
        basis = sds[:, None] * eigenvectors * np.sqrt(eigenvalues) @ eigenvectors.T if is_rotated else np.diag(sds)
        # An unrotated axis must span the marginal, so its extent is measured along the line of conditional modes.
        directions = basis if is_rotated else covariance / sds
        max_offsets = np.array(
            [FromPrior().widest / 2 if dimension.is_logarithmic else np.inf for dimension in dimensions]
        )
        find_extent = functools.partial(self._find_extent, log_posterior, mode, max_offsets=max_offsets)
        axes = [np.linspace(-find_extent(-direction), find_extent(direction), size) for direction in directions.T]
        if is_rotated:
            return sbmi.Grid(axes, mode, basis)
        bounds = [
            np.clip(centre + sd * axis[[0, -1]], *dimension.limits)
            for centre, sd, axis, dimension in zip(mode, sds, axes, dimensions, strict=True)
        ]
        return sbmi.Grid(np.linspace(first, last, size) for first, last in bounds)

    def _find_extent(
        self, log_posterior: Callable[[Array], Array], mode: Array, direction: Array, max_offsets: Array
    ) -> float:
        """Return the distance along `direction`, in sds, at which the log posterior has decreased by `reach`.

        The search also stops where a coordinate's offset exceeds `max_offsets`. Skew makes the two sides differ.
        """
        distances = np.geomspace(1, 30, 24)
        values = log_posterior(mode[:, None] + np.outer(direction, [0, *distances]))
        is_too_far = (np.outer(np.abs(direction), distances) > max_offsets[:, None]).any(axis=0)
        is_outside = (values[1:] < values[0] - self.reach) | is_too_far
        return float(distances[is_outside.argmax() if is_outside.any() else -1])


def _find_mode_and_covariance(
    log_posterior: Callable[[Array], Array], point: Array, initial_sds: Array
) -> tuple[Array, Array]:
    """Return the mode and the inverse negative Hessian, by Newton's method from `point` with a line search.

    Derivatives are central differences. `log_posterior` is vectorised over points, so each stencil is a single call.
    """
    dimension_count = len(point)
    index_pairs = list(itertools.combinations_with_replacement(range(dimension_count), 2))
    identity = np.eye(dimension_count)
    stencil = [a * identity[i] + b * identity[j] for i, j in index_pairs for a in (1, -1) for b in (1, -1)]
    step_lengths = np.geomspace(1 / 64, 4, 9)
    upper_indices = np.triu_indices(dimension_count)
    covariance = np.diag(initial_sds**2)
    for _ in range(60):
        # The gradient and the Hessian are in units of these increments.
        increments = 0.05 * np.sqrt(covariance.diagonal())
        values = log_posterior(point[:, None] + increments[:, None] * np.array(stencil).T).reshape(-1, 4)
        if not np.isfinite(values).all():
            break
        hessian = np.empty((dimension_count, dimension_count))
        hessian[upper_indices] = hessian.T[upper_indices] = values @ [1, -1, -1, 1] / 4
        gradient = values[[i == j for i, j in index_pairs]] @ [1, 0, 0, -1] / 4
        # Away from the mode the Hessian need not be definite. The eigenvalue floor limits an sd to fivefold growth.
        eigenvalues, eigenvectors = np.linalg.eigh(-hessian)
        inverse_curvature = eigenvectors / np.maximum(np.abs(eigenvalues), 1e-4) @ eigenvectors.T
        previous_covariance = covariance
        covariance = inverse_curvature * np.outer(increments, increments)
        shrinkage = np.minimum(1, 3 * initial_sds / np.sqrt(covariance.diagonal()))
        covariance = covariance * np.outer(shrinkage, shrinkage)
        candidates = point[:, None] + np.outer(increments * (inverse_curvature @ gradient), [0, *step_lengths])
        candidate_values = log_posterior(candidates)
        point = candidates[:, candidate_values.argmax()]
        if candidate_values.max() - candidate_values[0] < 1e-6 and np.allclose(
            covariance.diagonal(), previous_covariance.diagonal(), rtol=0.2, atol=0
        ):
            break
    return point, covariance
