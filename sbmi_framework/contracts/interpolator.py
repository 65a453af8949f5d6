"""The interface of an interpolator, which estimates values at new grid points."""

import abc

import attrs

from ..numerics import Array
from ..posterior.grid import Grid


@attrs.frozen(eq=False)
class Surface:
    """The values on a grid. All are finite: a point with zero weight is assigned a very low value."""

    grid: Grid
    """The grid on which the values are defined."""
    log_likelihood: Array
    """The log likelihood up to a constant, of shape `grid.shape`."""
    log_prior: Array
    """The log prior density, of shape `grid.shape`."""
    state: Array
    """The filter states in unconstrained coordinates, of shape `(coordinates, *grid.shape)`."""


class Interpolator(abc.ABC):
    """Estimates the log likelihood and the filter state at the points that a grid adapter adds.

    The engine retains its values at existing points, and estimates the interpolation error itself. Bound every
    extrapolation: a log likelihood can decrease by 1e100 within a few nodes, where an unconstrained spline overshoots,
    and extrapolating an increasing boundary too far inflates the evidence.
    """

    @abc.abstractmethod
    def interpolate(self, known: Surface, target: Grid, log_prior: Array) -> tuple[Array, Array]:
        """Interpolate a surface onto another grid.

        Parameters
        ----------
        known : Surface
            The values on the current grid.
        target : Grid
            The new grid. It shares the frame of `known.grid` and may extend beyond it.
        log_prior : ndarray of shape `target.shape`
            The exact log prior density on `target`.

        Returns
        -------
        log_likelihood : ndarray of shape `target.shape`
        state : ndarray of shape `(coordinates, *target.shape)`
        """

    def replay_budget(self, forward_work: int) -> float:
        """Return the total work allowed for replaying stored observations at new points, instead of interpolating.

        Parameters
        ----------
        forward_work : int
            The work of forward filtering so far, in points times observations.

        Returns
        -------
        float
            The budget, in the same unit. The default is 0.
        """
        return 0
