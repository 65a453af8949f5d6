"""Placement of points on a Cartesian grid. This package implements the `Placement` protocol."""

import numpy as np

from ...numerics import Array
from ...posterior.grid import Grid
from ...posterior.points import StoredArrays
from ..config import ResolvedConfig
from .refinement import build_posterior, converge_points, refine_posterior
from .regrid import adapt_points

__all__ = [
    "adapt_points",
    "build_posterior",
    "converge_points",
    "create_initial_points",
    "refine_posterior",
    "restore_points",
]


def create_initial_points(config: ResolvedConfig, warm_up_rows: Array) -> Grid:
    """Return the initializer's first grid, given the posterior after the warm-up rows."""

    def compute_log_posterior(points: Array) -> Array:
        log_likelihood = config.filter_from_start(config.space.to_natural(points), warm_up_rows)[1]
        return np.fmax(log_likelihood + config.space.log_prior(points), -np.inf)

    return config.options.initializer.first_grid(config.space, config.grid_size, compute_log_posterior)


def restore_points(config: ResolvedConfig, stored_arrays: StoredArrays) -> Grid:
    """Rebuild a grid from the arrays of a checkpoint."""
    return Grid._from_arrays(stored_arrays, len(config.space.dimensions))
