"""Coordinates in which a lattice density can be interpolated between grid points, by quantile interpolation.

Neighbouring lattices differ in their nodes. A point's column of coordinates therefore holds the mean, the log sd, and
the logarithms of the differences between consecutive standardised quantiles. These vary smoothly with the parameters,
and any values of them define a distribution.
"""

import numpy as np
lazy from scipy.special import ndtri

from sbmi_framework.numerics import Array, splines

from . import lattice

# The levels of the quantiles, as normal scores.
_SCORES = np.linspace(-6.4, 6.4, 161)
_SUBCELLS_PER_CELL = 8


def to_coordinates(state: Array) -> Array:
    """Convert a state in the layout of `lattice` to coordinates, (len(_SCORES) + 1, points)."""
    mean, variance = lattice.compute_moments(state)
    log_increments = np.zeros((len(_SCORES) - 1, state.shape[1]))
    positions, log_density = np.split(state[lattice.HEADER_SIZE :], 2)
    for point in np.flatnonzero(variance > 0):
        node_count = int(state[lattice.COUNT, point])
        nodes = positions[:node_count, point]
        fine_nodes = (
            nodes[:, None] + state[lattice.SPACING, point] * np.arange(_SUBCELLS_PER_CELL) / _SUBCELLS_PER_CELL
        ).ravel()
        mass = np.exp(np.minimum(splines.interpolate(log_density[:node_count, point], 0, nodes, fine_nodes), 10))
        # Each tail is summed from its own end, since the CDF would round to 1 in the upper tail.
        lower_tail, upper_tail = ((np.cumsum(side) - side / 2) / mass.sum() for side in (mass, mass[::-1]))
        scores = np.where(lower_tail < 0.5, ndtri(lower_tail), -ndtri(upper_tail[::-1]))
        quantiles = np.interp(_SCORES, np.clip(scores, -40, 40), (fine_nodes - mean[point]) / np.sqrt(variance[point]))
        log_increments[:, point] = np.log(np.maximum(np.diff(quantiles), 1e-6))
    return np.vstack([mean, 0.5 * np.log(np.maximum(variance, 1e-300)), log_increments])


def from_coordinates(coordinates: Array, capacity: int) -> Array:
    """Invert `to_coordinates`, giving a state with space for `capacity` nodes."""
    node_count, point_count = min(capacity, 192), coordinates.shape[1]
    quantiles = np.cumsum(np.vstack([np.zeros(point_count), np.exp(np.clip(coordinates[2:], -14, 6))]), axis=0)
    nodes = np.linspace(0, 1, node_count)[:, None] * quantiles[-1]
    scores = np.array([np.interp(nodes[:, point], quantiles[:, point], _SCORES) for point in range(point_count)]).T
    log_density = np.log(np.gradient(scores, axis=0)) - 0.5 * scores**2
    mean, variance = lattice.compute_moments(lattice.assemble_state(nodes[1], nodes, log_density, node_count))
    sd = np.exp(np.minimum(coordinates[1], 300))
    # A lattice finer than the floating-point resolution at its mean collapses to one node.
    scale = np.where(sd > 1e-11 * np.abs(coordinates[0]) + 1e-140, sd, 0) / np.sqrt(variance)
    return lattice.assemble_state(scale * nodes[1], coordinates[0] + scale * (nodes - mean), log_density, capacity)
