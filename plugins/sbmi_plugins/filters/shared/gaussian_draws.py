"""Sampling from the Gaussian filtering distribution of a large state."""

from typing import Any

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

# For a smaller state, the symbolic factorisation in `Filter.draw` is faster.
_MIN_STATE_SIZE = 8


class GaussianDrawMixin(sbmi.GaussianFilter):
    """Implements `draw_at` with one factorisation per distinct point, however many draws it has."""

    def draw_at(self, equations: sbmi.Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        if equations.state_size < _MIN_STATE_SIZE:
            return super().draw_at(equations, state, points, rng)
        unique_points, inverse_indices = np.unique(points, return_inverse=True)
        mean, covariance = self.moments(equations, state.take(unique_points, axis=1))
        # Factorise correlations, since the components may differ in units. A small jitter makes them positive definite.
        sds = np.sqrt(np.maximum(np.einsum("iin->ni", covariance), 1e-300))[..., None]
        correlation = np.nan_to_num(covariance.T / sds / sds.mT)
        try:
            roots = sds * np.linalg.cholesky(correlation + 1e-12 * np.eye(len(mean)))
        except np.linalg.LinAlgError:
            eigenvalues, eigenvectors = np.linalg.eigh(correlation)
            roots = sds * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None] @ eigenvectors.mT)
        standard_normals = rng.standard_normal((len(inverse_indices), len(mean), 1))
        return np.asarray(mean[:, inverse_indices] + (roots[inverse_indices] @ standard_normals)[..., 0].T)
