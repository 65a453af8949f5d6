"""Summaries of the named states after the last observation, with the parameters integrated out."""

import math
from typing import Any

import numpy as np

from ..inference.config import ResolvedConfig
from ..inference.snapshot import Snapshot
from ..models.equations import Equations
from ..numerics import Array, Expr, is_affine
from ..numerics.expressions import ZERO
from ..posterior.base import LEVELS
from .filtering_distributions import build_filtering_distribution, summarize_states
from .state_quantities import get_state_quantities

_MAX_POINTS = 100_000
_DRAW_COUNT = 10_000
# Probe values so large that the offset c in log(y + c) is negligible.
_LARGE_VALUES = np.array([1e30, 1e40, 1e50])
_LEVEL_KEYS = tuple(map(str, LEVELS))

StateSummaries = dict[str, dict[str, Any]]


def summarize_named_states(snapshot: Snapshot) -> StateSummaries:
    """Return the `mean`, `sd` and `quantiles` of each named state. They are NaN if they depend on an unknown input."""
    inference_state = snapshot.inference_state
    equations = snapshot.config.equations
    quantities = get_state_quantities(equations)
    if not quantities.state_labels:
        return {}
    row = np.append(inference_state.observation_count, np.full(equations.row_width - 1, math.nan))
    if inference_state.history is not None and inference_state.history.length:
        row = inference_state.history.rows[-1]
    distribution = build_filtering_distribution(snapshot, _MAX_POINTS)
    indices = [quantities.indices[label] for label in quantities.state_labels.values()]
    with np.errstate(all="ignore"):
        summaries = summarize_states(distribution, quantities, row, LEVELS, _DRAW_COUNT, indices)
    # The filter's variance of a state that is observed without noise is rounding error.
    observed_values = _find_exactly_observed_values(equations, row)
    for summary, name in zip(summaries, quantities.state_labels, strict=True):
        if (value := observed_values.get(equations.named_states[name])) is not None:
            summary[:] = value, 0, *[value] * len(LEVELS)
    return {
        name: as_summary_dict(summary)
        for name, summary in zip(quantities.state_labels, summaries.tolist(), strict=True)
    }


def _find_exactly_observed_values(equations: Equations, row: Array) -> dict[Expr, float]:
    """Return the value in `row` of each signal that has no observation noise, on the scale of the states."""
    if not equations.untransformed.has_linear_observation:
        return {}
    moments = equations.untransformed.observation.moments()
    assert moments is not None, "a linear observation is normal"
    values = equations.observed(equations.untransformed_rows(row[None])[0][0])
    components = zip(moments.mean, moments.covariance.diagonal(), values.tolist(), strict=True)
    return {signal: value for signal, variance, value in components if variance is ZERO and not math.isnan(value)}


def as_summary_dict(summary: list[float]) -> dict[str, Any]:
    """Convert `[mean, sd, *quantiles]` to its dict in a JSON report."""
    return {"mean": summary[0], "sd": summary[1], "quantiles": dict(zip(_LEVEL_KEYS, summary[2:], strict=True))}


def is_on_log_scale(config: ResolvedConfig) -> bool:
    """Return whether the states sum to the logarithm of the observation, or of its mean.

    The test is numerical: log(y) must be an increasing linear function of the signal at three probe values. For a
    `Transformed` observation the probes are values of y, which are transformed to signals. Otherwise they are states,
    which are mapped to the observation's mean.
    """
    equations = config.equations
    rows = np.ones((3, equations.row_width))
    with np.errstate(all="ignore"):
        if equations.untransformed is not equations:
            equations.observed(rows)[:] = _LARGE_VALUES[:, None]
            signal = equations.untransformed_rows(rows)[0][:, -1]
            values = _LARGE_VALUES
        elif (moments := equations.observation.moments()) is None or is_affine(moments.mean[0], "state"):
            return False
        else:
            signal = np.arange(3.0) / 10
            parameters = config.space.to_natural(np.zeros((len(equations.parameters), 1)))
            values = equations.at(parameters, np.tile(signal, (equations.state_size, 1)), rows[0])(moments.mean[0])
        slopes = np.diff(np.log(values)) / np.diff(signal)
    return bool(slopes[0] > 0 and np.isclose(slopes[0], slopes[1], rtol=1e-3))
