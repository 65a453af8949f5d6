"""Detection of a rough (noisy or discontinuous) log likelihood, which an adapter would refine indefinitely."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from ...diagnostics import Diagnostic, DiagnosticCode
from ...posterior.grid import Grid
from ..config import ResolvedConfig
from ..noise import is_noisy, replay_points
from ..state import InferenceState

# The probe points lie within one cell. Over that distance a cubic fits any detail that a grid can resolve.
_PROBE_COUNT = 12
_DIFFERENCE_ORDER = 4
_MIN_ROUGHNESS_NATS = 0.01
# A grid within its budget averages out roughness below this level.
_WARNING_THRESHOLD_NATS = 0.1


def get_rough_point_limit(config: ResolvedConfig) -> int:
    """Return the grid size above which the likelihood must be tested for smoothness."""
    parameter_count = len(config.space.dimensions)
    return int(max(2 * config.grid_size**parameter_count, 200 * parameter_count**2))


def estimate_roughness(config: ResolvedConfig, inference_state: InferenceState) -> float:
    """Return the sd of the log likelihood about a smooth curve next to the peak, in nats; zero if negligible."""
    if inference_state.history is None or not config.space.dimensions:
        return 0.0
    grid = cast(Grid, inference_state.grid)
    peak_index = np.array(np.unravel_index(inference_state.log_posterior.round(6).argmax(), grid.shape))
    corner_index = np.ravel_multi_index(tuple(np.abs(peak_index - 1)), grid.shape, mode="clip")
    start, end = grid.points[:, [np.ravel_multi_index(tuple(peak_index), grid.shape), corner_index]].T
    log_likelihoods = replay_points(config, inference_state, np.linspace(start, (3 * start + end) / 4, _PROBE_COUNT).T)[
        1
    ]
    with np.errstate(invalid="ignore"):
        differences = np.abs(np.diff(log_likelihoods, _DIFFERENCE_ORDER))
    # Use the lower quartile, since a single kink or jump affects only the differences that span it.
    roughness_sd = float(np.quantile(np.nan_to_num(differences, posinf=0), 0.25)) / (
        0.32 * math.comb(2 * _DIFFERENCE_ORDER, _DIFFERENCE_ORDER) ** 0.5
    )
    return roughness_sd if roughness_sd > _MIN_ROUGHNESS_NATS else 0.0


def iter_roughness_diagnostics(config: ResolvedConfig, inference_state: InferenceState) -> Iterator[Diagnostic]:
    """Yield a diagnostic if the log likelihood is rough enough to affect the result."""
    if not (inference_state.is_over_budget or is_noisy(config)):
        return
    if (roughness_sd := estimate_roughness(config, inference_state)) > (
        0 if inference_state.is_over_budget else _WARNING_THRESHOLD_NATS
    ):
        cause = (
            "the filter is noisy. Use --adapter scatter, which averages out the noise"
            if is_noisy(config)
            else "the filter or the model is discontinuous in the parameters. Try another filter or --adapter scatter; "
            "a filter that draws random numbers should be a NoisyFilter"
        )
        yield Diagnostic(
            DiagnosticCode.ROUGH,
            f"The log likelihood is rough, by about {roughness_sd:.2g} nats between points that almost coincide, "
            f"so the grid was limited to {inference_state.grid.size:,} points. The cause is that {cause}.",
        )
