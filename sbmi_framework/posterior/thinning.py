"""Stratified resampling of weighted points along a Morton (Z-order) space-filling curve."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..numerics import Array
from ..numerics.weighted import compute_stratified_levels, select_indices


def standardise(points: Array, weights: Array) -> Array:
    """Scale each row of `points` to mean 0 and variance 1 under `weights`, which sum to one."""
    centred = points - (points @ weights)[:, None]
    return np.asarray(centred / np.maximum(np.sqrt(centred**2 @ weights), 1e-300)[:, None])


def sample_stratified(points: Array, weights: Array, uniforms: Array) -> NDArray[np.intp]:
    """Return indices of an equally weighted sample of `points`, (dimensions, n), with the shape of `uniforms`.

    Each row of `uniforms` gives one sample. In Morton order, consecutive points lie in a small box, so drawing one
    point from each stratum of the cumulative `weights` spreads the sample evenly.
    """
    bits_per_dimension = min(62 // len(points), 10)
    count = uniforms.shape[-1]
    # The offset keeps the centre of a symmetric grid off a cell boundary, where rounding would determine the cell.
    cells = np.minimum(
        ndtr(standardise(points, weights) + 1e-3) * 2**bits_per_dimension, 2**bits_per_dimension - 1
    ).astype(np.int64)
    morton_codes = np.zeros(len(weights), np.int64)
    for bit, cell in itertools.product(reversed(range(bits_per_dimension)), cells):
        morton_codes = 2 * morton_codes + ((cell >> bit) & 1)
    order = np.argsort(morton_codes, kind="stable")
    return np.asarray(order[select_indices(weights[order], compute_stratified_levels(count, uniforms))])
