"""Masking of rows that make an approximate filter diverge, such as a gross outlier while the state is still diffuse.

With such rows the filter's likelihood has discontinuities that no smooth bias can fit. Without them it is smooth. The
bias correction is measured against all rows, so it restores their likelihood.
"""

import math

import numpy as np

from ..config import ResolvedConfig
from ..history import History
from ..replay import refilter_with_history
from ..state import InferenceState
from .sources import select_overriding_sources

_PROBE_POINT_COUNT = 16


def find_misleading_rows(config: ResolvedConfig, inference_state: InferenceState) -> tuple[int, ...]:
    """Return the history indices of the rows that are reported as misleading at the highest-posterior points."""
    filter, history = config.runner.filter, inference_state.history
    if history is None or not history.length or config.discount.has_forgetting or filter.is_exact(config.equations):
        return ()
    if not (sources := select_overriding_sources(config, "misleading_rows")):
        return ()
    best_indices = np.argsort(-inference_state.log_posterior.round(3), kind="stable")[:_PROBE_POINT_COUNT]
    parameters = config.space.to_natural(inference_state.grid.points[:, best_indices])
    return tuple(map(int, sources[0].misleading_rows(config.equations, parameters, history.rows)))


def refilter_with_masked_rows(
    config: ResolvedConfig, inference_state: InferenceState, row_indices: tuple[int, ...]
) -> InferenceState:
    """Filter the same points again, with the observations at `row_indices` treated as missing."""
    assert inference_state.history is not None, "masking requires the history"
    rows = inference_state.history.rows.copy()
    config.equations.observed(rows)[list(row_indices)] = math.nan
    return refilter_with_history(config, inference_state, History.from_rows(rows))
