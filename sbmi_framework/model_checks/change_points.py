"""Single change-point detection in the residuals (normal scores), by the maximum test statistic over all splits.

The residuals are summarised by segment. `segment_ends` holds the last t of each segment, and `segment_sums` the sums
of 1, |z|, z, z² and z_t z_{t-1}, with shape (5, segments).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import Array

_MIN_COUNT_PER_SIDE = 10
# Twice the log likelihood ratio that the best split exceeds by chance about 3 times in 1,000.
_CRITICAL_VALUE = 16.0
# The squared coefficient of variation of |z| for a standard normal z.
_HALF_NORMAL_SQUARED_CV = math.pi / 2 - 1
_MIN_SCALE_RATIO = 1.2
_MIN_MEAN_SHIFT = 0.4
_MIN_CORRELATION_SHIFT = 0.25


class ChangePoint(NamedTuple):
    t: int
    """The last observation before the change."""
    description: str
    scale_ratio: float = 0.0
    """The residuals' scale after the change over that before it; 0 if another statistic changes."""


def detect_scale_change(segment_ends: Array, segment_sums: Array, component_count: int) -> ChangePoint | None:
    """Test the mean absolute residual, which is less sensitive to heavy tails than the mean square."""
    counts, absolute_sums, _, square_sums, _ = _compute_split_sums(segment_sums)
    scales = np.maximum(absolute_sums / counts, 1e-150)
    total_count = counts.sum(axis=0)
    log_ratios = total_count * np.log(absolute_sums.sum(axis=0) / total_count) - (counts * np.log(scales)).sum(axis=0)
    split = _find_best_split(log_ratios, counts)
    squared_cv = max((square_sums / scales**2)[:, split].sum() / total_count[split] - 1, _HALF_NORMAL_SQUARED_CV)
    scale_ratio = scales[1, split] / scales[0, split]
    if 1 / _MIN_SCALE_RATIO < scale_ratio < _MIN_SCALE_RATIO:
        return None
    if not _is_significant(2 * log_ratios / squared_cv, split, counts, component_count):
        return None
    factor = float(f"{max(scale_ratio, 1 / scale_ratio):.2g}")
    description = f"the prediction errors are {factor:g} times {'larger' if scale_ratio > 1 else 'smaller'}"
    return ChangePoint(int(segment_ends[split]), description, float(scale_ratio))


def detect_mean_or_correlation_change(
    segment_ends: Array, segment_sums: Array, component_count: int
) -> ChangePoint | None:
    """Test the residuals' standardised mean, and then their autocorrelation at lag 1."""
    counts, _, sums, square_sums, lag_products = _compute_split_sums(segment_sums)
    for name, estimates, min_shift in (
        ("mean", sums / counts / np.sqrt(square_sums.sum(axis=0) / counts.sum(axis=0)), _MIN_MEAN_SHIFT),
        ("correlation at lag 1", lag_products / square_sums, _MIN_CORRELATION_SHIFT),
    ):
        statistics = (estimates[1] - estimates[0]) ** 2 / (1 / counts).sum(axis=0)
        split = _find_best_split(statistics, counts)
        before, after = estimates[:, split]
        if abs(after - before) > min_shift and _is_significant(statistics, split, counts, 2 * component_count):
            description = f"the prediction errors change their {name}, from {before:.2f} to {after:.2f}"
            return ChangePoint(int(segment_ends[split]), description)
    return None


def find_recent_mean_shift(scores: Sequence[float], limit: float) -> tuple[int, float]:
    """Return the length of the suffix of `scores` whose mean differs most significantly from zero, and its z-statistic.

    Each score is clipped to `limit` in magnitude.
    """
    total, best_length, max_squared_statistic = 0.0, 0, -1.0
    for length, score in enumerate(reversed(scores), 1):
        total += score if -limit < score < limit else math.copysign(limit, score)
        if total * total > max_squared_statistic * length:
            best_length, max_squared_statistic = length, total * total / length
    return best_length, math.sqrt(max_squared_statistic)


def _compute_split_sums(segment_sums: Array) -> Array:
    """Return the sums up to the end of each segment and those after it, with shape (5, 2, segments)."""
    prefix_sums = np.cumsum(segment_sums, axis=1)
    return np.stack([prefix_sums, prefix_sums[:, -1:] - prefix_sums], axis=1)


def _find_best_split(statistics: Array, counts: Array) -> int:
    return int(np.argmax(np.where((counts.min(axis=0) >= _MIN_COUNT_PER_SIDE) & (statistics > 0), statistics, 0)))


def _is_significant(statistics: Array, split: int, counts: Array, test_count: int) -> bool:
    threshold = _CRITICAL_VALUE + 2 * math.log(test_count)
    return bool(counts[:, split].min() >= _MIN_COUNT_PER_SIDE and statistics[split] > threshold)
