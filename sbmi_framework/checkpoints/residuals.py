"""Serialisation of the state of the model checks: the residual statistics, and the rows that they do not yet cover."""

from collections.abc import Mapping

import numpy as np

from ..inference.residuals.statistics import Outliers, ResidualStatistics
from ..inference.state import InferenceState
from ..numerics import Array
from .validation import get_array, require


def count_unchecked_rows(inference_state: InferenceState) -> int:
    return sum(map(len, inference_state.pending_residual_rows))


def store_residual_arrays(inference_state: InferenceState) -> dict[str, Array]:
    """Return the `checks.*` arrays. The unchecked rows are omitted if the history includes them all."""
    arrays = {}
    if (statistics := inference_state.residual_statistics) is not None:
        arrays = {
            "checks.sums": statistics.sums,
            "checks.products": statistics.lagged_products,
            "checks.ends": statistics.segment_ends,
            # A stored array has at most two dimensions.
            "checks.stretches": statistics.segment_sums.reshape(-1, len(statistics.segment_ends)),
            "checks.outliers": statistics.outliers,
        }
    history = inference_state.history
    if count_unchecked_rows(inference_state) > (history.length if history else 0):
        arrays["checks.rows"] = np.concatenate(inference_state.pending_residual_rows)
    if inference_state.residual_start_state is not None:
        arrays["checks.state"] = inference_state.residual_start_state
    return arrays


def restore_residual_statistics(
    arrays: Mapping[str, Array], component_count: int, observation_count: int
) -> ResidualStatistics | None:
    """Return the statistics of observations with `component_count` components, or None if none are stored."""
    if "checks.sums" not in arrays:
        return None
    template = ResidualStatistics.create_empty(component_count)
    term_count = len(template.segment_sums)
    segment_ends = get_array(arrays, "checks.ends", None)
    segment_sums = get_array(arrays, "checks.stretches", term_count * component_count, len(segment_ends))
    statistics = ResidualStatistics(
        sums=get_array(arrays, "checks.sums", *template.sums.shape),
        lagged_products=get_array(arrays, "checks.products", *template.lagged_products.shape),
        segment_ends=segment_ends,
        segment_sums=segment_sums.reshape(term_count, component_count, len(segment_ends)),
        outliers=get_array(arrays, "checks.outliers", len(template.outliers), None),
    )
    outliers = Outliers(*statistics.outliers)
    t = np.append(segment_ends, outliers.t)
    require(
        len(segment_ends)
        and ((t >= 1) & (t <= observation_count)).all()
        and np.isin(outliers.component, range(component_count)).all(),
        "its residual statistics do not match its observations",
    )
    return statistics
