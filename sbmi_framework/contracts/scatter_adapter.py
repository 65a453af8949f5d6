"""The interface of an adapter that represents the posterior by an importance sample."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs

from ..numerics import Array


@attrs.frozen(eq=False)
class Mode:
    """A local maximum of the posterior on the unconstrained scale, with its Laplace approximation."""

    point: Array
    """The location, of shape (dimensions,)."""
    root: Array
    """A square root of the Laplace approximation's covariance, of shape (dimensions, dimensions)."""
    height: float
    """The log posterior at `point`."""
    log_mass: float
    """The logarithm of the mode's mass under the Laplace approximation."""


@attrs.frozen(eq=False, kw_only=True)
class ScatterCheck:
    """The input of `ScatterAdapter.refit`. Densities are on the unconstrained scale, and share one unknown constant."""

    law: Array | None
    """The proposal distribution that the points were drawn from; None for the prior.

    After a proposal has performed poorly, the engine pools the points of several proposals, or takes points from
    another source. This is then the proposal to improve, and `log_volumes` still gives the correct weights.
    """
    points: Array
    """The importance sample, of shape (dimensions, points)."""
    log_prior: Array
    """The log prior density, of shape (points,)."""
    log_likelihood: Array
    """The log likelihood, of shape (points,); minus infinity at points with zero weight.

    It is rounded to 1/32 nat, so that a proposal does not depend on how the data were split.
    """
    log_volumes: Array
    """Shape (points,). A point's log weight is `log_volumes + log_prior + log_likelihood`."""
    share: float
    """The effective sample size divided by the number of points."""
    earlier_shares: tuple[float, ...]
    """The `share` of the sample that this check began with, then of each sample drawn in it before this one."""
    share_when_drawn: float
    """The value of `share` when these points were drawn."""
    thorough: bool
    """Whether a result will be computed from the proposal, which then justifies more work."""
    modes: Callable[[], Sequence[Mode]]
    """Searches the full posterior and returns its modes in order of decreasing mass.

    It costs as much as several samples, and returns no modes if there is no stored history.
    """


class ScatterAdapter(abc.ABC):
    """Chooses the proposal distribution for importance sampling, which its methods call `law`.

    SBMI draws, replays and weights the points, so a poor proposal reduces efficiency but adds no bias. A proposal is a
    float array with one or two axes, in any layout, and checkpoints store it.
    """

    settles: ClassVar[bool] = True
    """Whether the sample is also checked whenever a result is requested."""

    refines: ClassVar[bool] = True
    """Whether a result searches for modes, adds points and corrects bias. If not, it is marked as rough."""

    @abc.abstractmethod
    def size(self, dimensions: int, costly: bool) -> int:
        """Return the size of the online sample.

        Parameters
        ----------
        dimensions : int
            The number of free parameters.
        costly : bool
            Whether the filter is expensive.

        Returns
        -------
        int
        """

    def budget(self) -> int | None:
        """Return the maximum number of points for a result.

        Returns
        -------
        int or None
            None (the default) lets SBMI decide.
        """
        return None

    @abc.abstractmethod
    def next_check(self, observations: int) -> int | None:
        """Schedule the next check.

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
    def refit(self, check: ScatterCheck) -> Array | None:
        """Fit a new proposal. It is called again for each new sample, at most 30 times.

        Parameters
        ----------
        check : ScatterCheck

        Returns
        -------
        ndarray or None
            The proposal to draw a new sample from, or None to keep the current sample.
        """

    @abc.abstractmethod
    def draw(self, law: Array, uniforms: Array) -> Array:
        """Transform uniform variates into a sample from a proposal.

        Parameters
        ----------
        law : ndarray
            A proposal that `refit` returned.
        uniforms : ndarray of shape (dimensions + 2, points)
            Values strictly between 0 and 1. The first rows have the lowest discrepancy.

        Returns
        -------
        ndarray of shape (dimensions, points)
        """

    @abc.abstractmethod
    def log_density(self, law: Array, points: Array) -> Array:
        """Evaluate the density that `draw` samples. Its tails should be heavier than the posterior's.

        Parameters
        ----------
        law : ndarray
            A proposal that `refit` returned.
        points : ndarray of shape (dimensions, points)

        Returns
        -------
        ndarray of shape (points,)
            The normalised log density.
        """

    def compute_marginal_cdfs(self, law: Array, points: Array) -> Array | None:
        """Evaluate the CDF of each coordinate of a proposal. With it, a result needs about a third fewer points.

        Parameters
        ----------
        law : ndarray
            A proposal that `refit` returned.
        points : ndarray of shape (dimensions, points)

        Returns
        -------
        ndarray of shape (dimensions, points), or None
            None (the default) if the marginal distributions have no closed form.
        """
        return None
