"""The interface that grids and importance samples share."""

from collections.abc import Mapping
from typing import Protocol

from ..numerics import Array


class Points(Protocol):
    """Parameter values on the unconstrained scale, each with a quadrature weight (its volume)."""

    @property
    def size(self) -> int: ...

    @property
    def points(self) -> Array:
        """The unconstrained parameter values, (dimensions, size)."""

    @property
    def coordinates(self) -> Array:
        """Values that identify each point exactly, unaffected by a frame's rounding error, (dimensions, size)."""

    @property
    def log_volumes(self) -> Array:
        """The log quadrature weights, (size,). The sum of density times volume approximates the integral."""

    def _describe(self) -> str:
        """Return a short description of the size and layout."""

    def _to_arrays(self) -> Mapping[str, Array]:
        """Return the arrays that a checkpoint must store."""


class StoredArrays(Protocol):
    """Named arrays that were read from a checkpoint."""

    def __contains__(self, name: str, /) -> bool: ...

    def get(self, name: str, /) -> Array | None: ...

    def __call__(self, name: str, *shape: int | None) -> Array:
        """Return the array `name`, after checking that it has `shape`. None matches any length."""
