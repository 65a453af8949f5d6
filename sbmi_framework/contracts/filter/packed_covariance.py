"""Packed storage of a covariance matrix: its lower triangle in row-major order."""

import functools

import numpy as np

from ...numerics import Array, Symbols, evaluate, factorise, symbols


@functools.cache
def get_packed_indices(size: int) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
    """Return the index in packed storage of each matrix entry, with shape (size, size)."""
    indices = np.zeros((size, size), dtype=np.intp)
    indices[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(indices, indices.T)


def build_symbolic_covariance(size: int) -> Symbols:
    """Return a symmetric (size, size) matrix of "state" symbols, numbered in packed order."""
    return symbols("state", size * (size + 1) // 2)[get_packed_indices(size)]


def compute_covariance_root(covariance: Array) -> Array:
    """Return a lower triangular square root of `covariance`, (n, n, points), which may be singular."""
    size = len(covariance)
    return evaluate(_build_covariance_root(size), state=covariance[np.tril_indices(size)])


@functools.lru_cache(maxsize=8)
def _build_covariance_root(size: int) -> Symbols:
    return factorise(build_symbolic_covariance(size), singular=True).root()
