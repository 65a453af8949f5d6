"""A Cartesian grid of parameter values, optionally rotated by an affine frame."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Array, trapezoid_weights
from .points import StoredArrays


def _as_axes(axes: Iterable[Any]) -> tuple[Array, ...]:
    arrays = tuple(np.array(axis, dtype=float) for axis in axes)
    for axis in arrays:
        is_increasing = axis.ndim == 1 and len(axis) >= 2 and np.count_nonzero(axis[1:] > axis[:-1]) == len(axis) - 1
        if not (is_increasing and math.isfinite(axis[0]) and math.isfinite(axis[-1])):
            raise InputError(f"Each of `axes` needs at least two finite values in increasing order; got {axis}.")
    return arrays


@attrs.frozen(eq=False, slots=False)
class Grid:
    """A Cartesian product of unevenly spaced axes on the unconstrained scale.

    Points are indexed in C order, with the last axis varying fastest. A rotated grid has an affine frame: the point
    with coordinates `u` is `origin + basis @ u`.

    Parameters
    ----------
    axes : iterable of array_like
        The nodes of each axis.
    origin : ndarray of shape (dimensions,), optional
    basis : ndarray of shape (dimensions, dimensions), optional

    Raises
    ------
    InputError
        If an axis does not have at least two finite, strictly increasing values.
    """

    axes: tuple[Array, ...] = attrs.field(converter=_as_axes)
    """An increasing array of two or more nodes for each parameter."""
    origin: Array | None = None
    """The origin of the frame, of shape (dimensions,), or None."""
    basis: Array | None = None
    """The basis of the frame, of shape (dimensions, dimensions), or None."""

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return tuple(map(len, self.axes))

    @functools.cached_property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def tilted(self) -> bool:
        """Whether the grid is rotated, and so has a frame."""
        return self.basis is not None

    @functools.cached_property
    def coordinates(self) -> Array:
        """Each point's coordinates along the axes, of shape (dimensions, size)."""
        coordinates = np.empty((len(self.axes), *self.shape))
        for index, axis in enumerate(np.ix_(*self.axes)):
            coordinates[index] = axis
        return coordinates.reshape(len(self.axes), self.size)

    @functools.cached_property
    def points(self) -> Array:
        """Each point's unconstrained parameter values, of shape (dimensions, size)."""
        return self.to_points(self.coordinates)

    def to_points(self, coordinates: Array) -> Array:
        """Convert grid coordinates to unconstrained parameter values.

        Parameters
        ----------
        coordinates : ndarray of shape (dimensions, n)

        Returns
        -------
        ndarray of shape (dimensions, n)
        """
        if self.basis is None or self.origin is None:
            return coordinates
        return self.origin[:, None] + np.einsum("ij,jn->in", self.basis, coordinates)  # type: ignore[no-any-return]

    @property
    def log_determinant(self) -> float:
        """The logarithm of the unconstrained volume of a unit cell."""
        return 0.0 if self.basis is None else float(np.linalg.slogdet(self.basis)[1])

    @functools.cached_property
    def log_volumes(self) -> Array:
        """The logarithm of each point's quadrature weight under the trapezoid rule, of shape (size,)."""
        log_widths = [np.log(trapezoid_weights(axis)) for axis in self.axes]
        return np.ravel(sum(np.ix_(*log_widths), np.array(self.log_determinant)))

    def _describe(self) -> str:
        size_text = "1 point" if self.size == 1 else f"{self.size:,} points"
        if len(self.shape) <= 1:
            return size_text
        shape_text = " x ".join(map(str, self.shape))
        return f"{size_text} ({shape_text}, rotated)" if self.tilted else f"{size_text} ({shape_text})"

    def _to_arrays(self) -> dict[str, Array]:
        frame = {} if self.origin is None or self.basis is None else {"origin": self.origin, "basis": self.basis}
        return {f"axis.{index}": axis for index, axis in enumerate(self.axes)} | frame

    @classmethod
    def _from_arrays(cls, stored: StoredArrays, dimensions: int) -> Grid:
        """Validate and restore the arrays that `_to_arrays` wrote to a checkpoint."""
        origin = basis = None
        if "origin" in stored or "basis" in stored:
            origin, basis = stored("origin", dimensions), stored("basis", dimensions, dimensions)
            if not (np.isfinite(origin).all() and np.isfinite(basis).all() and np.linalg.slogdet(basis)[0]):
                raise InputError("the frame of its grid is singular")
        axes = [stored(f"axis.{index}", None) for index in range(dimensions)]
        try:
            return cls(axes, origin, basis)
        except InputError:
            raise InputError("an axis of its grid is not increasing") from None

    def with_axes(self, axes: Iterable[Any]) -> Grid:
        """Create a grid with new axes in the same frame. Adapters should use this instead of `Grid(axes)`.

        Parameters
        ----------
        axes : iterable of array_like
            The nodes of each axis.

        Returns
        -------
        Grid
        """
        return Grid(axes, self.origin, self.basis)

    def shares_frame(self, other: Grid) -> bool:
        """Test whether two grids have equal frames, or both have none.

        Parameters
        ----------
        other : Grid

        Returns
        -------
        bool
        """
        pairs = (self.origin, other.origin), (self.basis, other.basis)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]

    def same_as(self, other: Grid) -> bool:
        """Test whether two grids have equal frames and equal nodes.

        Parameters
        ----------
        other : Grid

        Returns
        -------
        bool
        """
        return self is other or (
            self.shape == other.shape
            and self.shares_frame(other)
            and all(map(np.array_equal, self.axes, other.axes, strict=True))
        )

    def positions_in(self, other: Grid) -> np.ndarray[Any, np.dtype[np.intp]]:
        """Look up each of this grid's points in another grid.

        Parameters
        ----------
        other : Grid

        Returns
        -------
        ndarray of int, of shape (size,)
            The index of each point in `other`, or -1 if it is absent.
        """
        if not self.shares_frame(other):
            return np.full(self.size, -1)
        flat_indices = np.zeros((), dtype=np.intp)
        for nodes, other_nodes in zip(self.axes, other.axes, strict=True):
            candidates = np.minimum(other_nodes.searchsorted(nodes), len(other_nodes) - 1)
            # A missing node adds a negative offset that keeps the flat index negative through all later axes.
            flat_indices = np.add.outer(
                flat_indices * len(other_nodes), np.where(other_nodes[candidates] == nodes, candidates, -other.size)
            )
        return np.maximum(flat_indices.ravel(), -1)
