"""The interface of an initializer, which builds the first parameter grid."""

import abc
from collections.abc import Callable

from ..models.equations import Equations
from ..numerics import Array
from ..posterior.grid import Grid
from ..posterior.space import Space


class Initializer(abc.ABC):
    """Builds the first grid, optionally from the first observations."""

    @property
    def warm_up(self) -> int:
        """The number of observations to collect first. Fewer are supplied if a result is requested sooner."""
        return 0

    @abc.abstractmethod
    def first_grid(self, space: Space, size: int, log_posterior: Callable[[Array], Array]) -> Grid:
        """Build the first grid.

        Parameters
        ----------
        space : Space
            The parameter space.
        size : int
            The number of nodes per axis.
        log_posterior : callable
            Maps unconstrained points, of shape (dimensions, points), to their log density after the warm-up, of shape
            (points,). Values may be minus infinity.

        Returns
        -------
        Grid
            It has no axes if `space` has no dimensions.
        """

    def log_likelihood(self, equations: Equations, parameters: Array, rows: Array) -> Array | None:
        """Compute the log likelihood of the warm-up rows, instead of the filter.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)

        Returns
        -------
        ndarray of shape (points,), or None
            None (the default) to use the filter's log likelihood.
        """
        return None
