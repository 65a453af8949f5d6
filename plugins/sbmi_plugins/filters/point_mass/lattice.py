"""The layout of a uniform lattice in the filter state.

A column holds the number of nodes in use, their spacing, their positions and then their log densities. All nodes lie on
one uniform lattice, so that the trapezoid rule converges exponentially, but intervals without mass are omitted.
"""

import numpy as np

from sbmi_framework.numerics import Array

# The state rows of the node count and the spacing.
COUNT, SPACING = 0, 1
HEADER_SIZE = 2
RETAINED_NATS = 40.0
"""Nodes are retained down to this log density below the maximum, since later observations can favour the tails."""


def assemble_state(spacing: Array, positions: Array, log_density: Array, capacity: int) -> Array:
    """Build a state from nodes of shape (count, points). A spacing of zero represents a state that is known exactly."""
    state = np.zeros((HEADER_SIZE + 2 * capacity, len(spacing)))
    state[COUNT] = np.where(spacing > 0, len(positions), 1)
    state[SPACING] = spacing
    state[HEADER_SIZE : HEADER_SIZE + len(positions)] = positions
    state[HEADER_SIZE + capacity : HEADER_SIZE + capacity + len(positions)] = log_density - log_density.max(axis=0)
    return state


def build_gaussian_state(mean: Array, variance: Array, capacity: int) -> Array:
    """Build the state of a normal distribution at each point, with 47 nodes that are 0.4 standard deviations apart."""
    z_scores: Array = np.arange(-23.0, 24.0)[:, None] * 0.4
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(variance)
    return assemble_state(0.4 * sd, mean + sd * z_scores, -0.5 * z_scores**2, capacity)


def get_nodes_and_weights(state: Array) -> tuple[Array, Array]:
    """Return node positions and normalised weights, both (capacity, points). Unused nodes have zero weight."""
    positions, log_density = np.split(state[HEADER_SIZE:], 2)
    is_used = np.arange(len(positions))[:, None] < state[COUNT]
    weights = np.where(is_used, np.exp(log_density), 0)
    with np.errstate(invalid="ignore"):
        return positions, weights / weights.sum(axis=0)


def compute_moments(state: Array) -> tuple[Array, Array]:
    """Return the mean and the variance, both (points,)."""
    positions, weights = get_nodes_and_weights(state)
    mean = (weights * positions).sum(axis=0)
    return mean, (weights * (positions - mean) ** 2).sum(axis=0)
