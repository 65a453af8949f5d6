"""The interface of a grid adapter, which moves and refines the parameter grid."""

import abc
from typing import ClassVar

import attrs

from ..numerics import Array
from ..posterior.grid import Grid


@attrs.frozen(eq=False)
class GridCheck:
    """The input of `GridAdapter.propose`."""

    grid: Grid
    """The current grid."""
    log_posterior: Array
    """Shape `grid.shape`. The maximum is 0, and points with zero weight have minus infinity."""
    observations: int
    """The number of observations processed."""
    limits: tuple[tuple[float, float], ...]
    """The lower and upper bound on the nodes of each axis."""
    most_points: int
    """The maximum number of points that fit in memory. A larger proposal is ignored."""
    exact_points: float = 0
    """The number of new points that can be evaluated exactly now. It bounds the size of a grid in another frame."""
    costly: bool = False
    """Whether the filter is expensive, so that the number of points should be minimised."""
    logarithmic: tuple[bool, ...] = ()
    """Whether each axis is a logarithm or a logit, and so has a natural unit. Empty if none is."""
    searched: bool = False
    """Whether the engine searches for other modes before a result, so that the grid need not cover them."""


@attrs.frozen(eq=False)
class Proposal:
    """The output of `GridAdapter.propose`."""

    grid: Grid
    """The grid to continue with. A retained node must keep its exact value, or its points are treated as new."""
    over_budget: bool = False
    """Whether the adapter needed more points than its limit allows. If so, the user is warned."""


class GridAdapter(abc.ABC):
    """Decides when to check the grid and how to change it. It keeps no state between calls."""

    settles: ClassVar[bool] = False
    """Whether to repeat `propose` until the grid is unchanged (at most 60 rounds), and also before a result."""

    @abc.abstractmethod
    def next_check(self, observations: int) -> int | None:
        """Schedule the next check.

        The schedule depends on `observations` alone, so that results do not depend on how the data are batched.

        Parameters
        ----------
        observations : int
            The number of observations processed.

        Returns
        -------
        int or None
            The observation count of the next check, greater than `observations`. None for no further check.
        """

    @abc.abstractmethod
    def propose(self, check: GridCheck) -> Proposal:
        """Propose the grid to continue with.

        Parameters
        ----------
        check : GridCheck

        Returns
        -------
        Proposal
            The new grid, or `check.grid` if it is adequate.
        """
