"""Symbolic linear algebra on small symmetric matrices, shared by the Gaussian filters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .expressions import ONE, ZERO, Expr, Symbols, log, sqrt, where, wrap, wrap_all

LOG_TWO_PI = math.log(2 * math.pi)

# A pivot below this fraction of its diagonal entry is rounding error: the matrix is singular in that direction.
_SINGULAR_PIVOT_RATIO = 1e-13


class Gaussian(NamedTuple):
    """The mean and covariance of a multivariate normal distribution, as expressions."""

    mean: Symbols
    """The mean vector, of shape (n,)."""
    covariance: Symbols
    """The covariance matrix, of shape (n, n)."""


class Factors(NamedTuple):
    """The LDL decomposition of a covariance matrix: `lower @ diag(pivots) @ lower.T`."""

    lower: Symbols
    """The unit lower triangular factor, of shape (n, n)."""
    pivots: Symbols
    """The variance of each component conditional on the preceding components, of shape (n,)."""
    inverse_pivots: Symbols
    """The reciprocals of `pivots`, of shape (n,)."""

    def whiten(self, right: Symbols) -> Symbols:
        """Solve `lower @ x = right` by forward substitution.

        Parameters
        ----------
        right : Symbols of shape (n,) or (n, k)

        Returns
        -------
        Symbols
            `x`, with the shape of `right`.
        """
        solution = right.copy()
        for i in range(1, len(solution)):
            solution[i] = solution[i] - self.lower[i, :i] @ solution[:i]
        return solution

    def solve(self, right: Symbols) -> Symbols:
        """Solve `covariance @ x = right`.

        Parameters
        ----------
        right : Symbols of shape (n,) or (n, k)

        Returns
        -------
        Symbols
            `x`, with the shape of `right`.
        """
        solution: Symbols = (self.whiten(right).T * self.inverse_pivots).T
        for i in reversed(range(len(solution) - 1)):
            solution[i] = solution[i] - self.lower[i + 1 :, i] @ solution[i + 1 :]
        return solution

    def root(self) -> Symbols:
        """Return the lower Cholesky factor, of shape (n, n)."""
        return wrap_all(self.lower * wrap_all([sqrt(pivot) for pivot in self.pivots]))

    def log_density(self, deviation: Symbols, dimensions: Any) -> Expr:
        """Return the log density of a normal distribution with this covariance.

        Parameters
        ----------
        deviation : Symbols of shape (n,)
            The value minus the mean.
        dimensions : Expr or int
            The number of components to count in the normalising constant.

        Returns
        -------
        Expr
        """
        whitened = self.whiten(deviation)
        squared_distance = (whitened * self.inverse_pivots) @ whitened
        return wrap(-0.5 * (dimensions * LOG_TWO_PI + squared_distance + sum(map(log, self.pivots))))


def factorise(
    covariance: Symbols, *, singular: bool = False, repair: Callable[[int, Expr], Any] | None = None
) -> Factors:
    """Compute the LDL decomposition of a covariance matrix.

    Parameters
    ----------
    covariance : Symbols of shape (n, n)
        Only the lower triangle is read.
    singular : bool, default False
        If true, a direction without variance gets a pivot and an inverse pivot of zero.
    repair : callable, optional
        `repair(index, pivot)` returns the value to use for each pivot.

    Returns
    -------
    Factors
    """
    size = len(covariance)
    lower, lower_times_pivots = identity(size), identity(size)
    pivots, inverse_pivots = wrap_all(np.zeros(size)), wrap_all(np.zeros(size))
    for j in range(size):
        lower_times_pivots[j:, j] = (
            covariance[j:, j] - lower_times_pivots[j:, :j] @ lower[j, :j] if j else covariance[:, 0]
        )
        pivots[j] = repair(j, lower_times_pivots[j, j]) if repair else lower_times_pivots[j, j]
        inverse_pivots[j] = ONE / pivots[j]
        if singular:
            is_singular = pivots[j] <= _SINGULAR_PIVOT_RATIO * covariance[j, j]
            pivots[j], inverse_pivots[j] = where(is_singular, 0, pivots[j]), where(is_singular, 0, inverse_pivots[j])
        lower[j + 1 :, j] = lower_times_pivots[j + 1 :, j] * inverse_pivots[j]
    return Factors(lower, pivots, inverse_pivots)


def log_densities_on_support(wide: Gaussian, narrow: Gaussian, x: Symbols) -> tuple[Expr, Expr]:
    """Evaluate two normal log densities on the same subspace, so that their ratio is well defined.

    Parameters
    ----------
    wide : Gaussian
        The distribution whose support is the subspace. Its covariance may be singular.
    narrow : Gaussian
        The second distribution.
    x : Symbols of shape (n,)
        The value at which to evaluate both.

    Returns
    -------
    tuple of Expr
        The log densities of `wide` and `narrow`.
    """
    is_singular = wrap_all([pivot == 0 for pivot in factorise(wide.covariance, singular=True).pivots])

    def compute_log_density(gaussian: Gaussian) -> Expr:
        # An infinite pivot has an inverse of zero, which takes its direction out of the quadratic form.
        factors = factorise(gaussian.covariance, repair=lambda j, pivot: where(is_singular[j], math.inf, pivot))
        return factors._replace(pivots=where(is_singular, 1, factors.pivots)).log_density(
            x - gaussian.mean, sum(1 - is_singular)
        )

    return compute_log_density(wide), compute_log_density(narrow)


def identity(size: int) -> Symbols:
    """Return the identity matrix as expressions.

    Parameters
    ----------
    size : int

    Returns
    -------
    Symbols of shape (size, size)
    """
    return wrap_all(np.eye(size))


def symmetric(matrix: Symbols) -> Symbols:
    """Mirror the lower triangle of a matrix, so that symmetry is exact and the upper triangle is never computed.

    Parameters
    ----------
    matrix : Symbols of shape (n, n)

    Returns
    -------
    Symbols of shape (n, n)
    """
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def product(left: Symbols, right: Symbols) -> Symbols:
    """Compute `left @ right`, with a tracing time proportional to the number of nonzero entries of `left`.

    Parameters
    ----------
    left : Symbols of shape (m, n)
    right : Symbols of shape (n, k)

    Returns
    -------
    Symbols of shape (m, k)
    """
    result = np.full((len(left), right.shape[1]), ZERO, dtype=object)
    for (i, k), entry in np.ndenumerate(left):
        if entry is not ZERO:
            result[i] = result[i] + right[k] * entry
    return result


def restrict(covariance: Symbols, present: Symbols) -> Symbols:
    """Replace the rows and columns of missing components by the identity's, so that they add nothing to a log density.

    Parameters
    ----------
    covariance : Symbols of shape (n, n)
    present : Symbols of shape (n,)
        True for each observed component.

    Returns
    -------
    Symbols of shape (n, n)
    """
    both_present = wrap_all([[a if a is b else a & b for b in present] for a in present])
    return symmetric(where(both_present, covariance, identity(len(present))))
