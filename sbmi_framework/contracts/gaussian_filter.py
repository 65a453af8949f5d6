"""The base class of filters whose state is a mean and a covariance."""

import functools

import numpy as np

from ..models.equations import Equations
from ..numerics import Array, Symbols, evaluate, factorise, log, maximum
from .filter import Filter
from .filter.packed_covariance import build_symbolic_covariance, get_packed_indices


class GaussianFilter(Filter):
    """A filter whose state is the mean, followed by the covariance's lower triangle in row-major order.

    A subclass implements only `advance`. The interpolation coordinates are log-Cholesky, so no interpolator can produce
    a negative variance.
    """

    @staticmethod
    def pack(mean: Array, covariance: Array) -> Array:
        """Pack moments into a filter state: the inverse of `moments`.

        Parameters
        ----------
        mean : ndarray of shape (n, points)
        covariance : ndarray of shape (n, n, points)

        Returns
        -------
        ndarray of shape (n + n (n + 1) / 2, points)
        """
        return np.concatenate([mean, covariance[np.tril_indices(len(mean))]])

    def initial_state(self, equations: Equations, parameters: Array) -> Array:
        return equations.at(parameters)(_pack_initial_moments(equations))

    def moments(self, equations: Equations, state: Array) -> tuple[Array, Array]:
        size = equations.state_size
        return state[:size], state[size:][get_packed_indices(size)]

    def unconstrain(self, equations: Equations, state: Array) -> Array:
        """Return log-Cholesky coordinates: the mean, then the packed L of P = L D L', with log D on its diagonal."""
        size = equations.state_size
        return np.concatenate([state[:size], evaluate(_build_log_cholesky(size), state=state[size:])])

    def constrain(self, equations: Equations, coordinates: Array) -> Array:
        size = equations.state_size
        mean, entries = GaussianFilter.moments(self, equations, coordinates)
        lower = entries * np.tri(size, k=-1)[..., None] + np.eye(size)[..., None]
        pivots = np.exp(np.minimum(np.einsum("iin->in", entries), 600))
        return self.pack(mean, np.einsum("ikn,jkn->ijn", lower * pivots, lower))


@functools.lru_cache(maxsize=64)
def _pack_initial_moments(equations: Equations) -> Symbols:
    return GaussianFilter.pack(equations.initial.mean, equations.initial.covariance)


@functools.lru_cache(maxsize=8)
def _build_log_cholesky(size: int) -> Symbols:
    """Return the symbolic log-Cholesky coordinates of a packed covariance."""
    lower, pivots, _ = factorise(build_symbolic_covariance(size), singular=True)
    lower[np.diag_indices(size)] = [log(maximum(pivot, 1e-300)) for pivot in pivots]
    return lower[np.tril_indices(size)]
