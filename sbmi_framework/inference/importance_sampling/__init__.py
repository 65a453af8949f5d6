"""Placement of points by adaptive importance sampling. This package implements the `Placement` protocol.

docs/method/scatter.md describes the method. A proposal is an array that only the adapter interprets, or None for the
prior.
"""

import numpy as np

from ...errors import InputError
from ...numerics import Array
from ...posterior.importance_sample import ImportanceSample
from ...posterior.points import StoredArrays
from ..config import ResolvedConfig
from .adaptation import adapt_points, build_posterior
from .proposal_sampling import draw_sample, get_adapter, get_online_point_count
from .refinement import converge_points, refine_posterior

__all__ = [
    "adapt_points",
    "build_posterior",
    "converge_points",
    "create_initial_points",
    "refine_posterior",
    "restore_points",
]


def create_initial_points(config: ResolvedConfig, warm_up_rows: Array) -> ImportanceSample:
    """Draw the first online points from the prior."""
    size = get_online_point_count(config)
    return config.space._get_prior_sample(
        (size, config.options.seed), lambda: draw_sample(config, None, size, config.create_rng(0, "first"))
    )


def restore_points(config: ResolvedConfig, stored_arrays: StoredArrays) -> ImportanceSample:
    """Rebuild an importance sample from the arrays of a checkpoint, and validate it against its proposal."""
    sample = ImportanceSample._from_arrays(stored_arrays, len(config.space.dimensions))
    if sample._proposal is not None:
        expected_log_volumes = -get_adapter(config).log_density(sample._proposal, sample.points) - np.log(sample.size)
        if not np.allclose(expected_log_volumes, sample.log_volumes, rtol=1e-6, atol=1e-3):
            raise InputError("the volumes of its importance sample do not match the proposal distribution")
    return sample
