"""Quadrature weights for one axis."""

import numpy as np

from .evaluation import Array


def trapezoid_weights(nodes: Array) -> Array:
    """Compute the weights of the trapezoid rule.

    Parameters
    ----------
    nodes : ndarray of shape (n,)
        Increasing values.

    Returns
    -------
    ndarray of shape (n,)
        Half the total length of the intervals adjacent to each node.
    """
    return np.convolve(np.diff(nodes), [0.5, 0.5])
