"""Robust outlier detection in normal scores, with a median centre and a median absolute deviation (MAD) scale.

An outlier inflates the variance that would reveal it (masking), and distorts the predictions of later rows (swamping).
The search also detects sentinel values such as -999, which encode missing values.
"""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from ...numerics import Array

IndexArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

MAX_OUTLIERS = 32
_FALSE_POSITIVE_RATE = 0.003
# The MAD of a standard normal, and the statistical efficiency of the MAD as an estimator of scale.
_NORMAL_MAD, _MAD_EFFICIENCY = 0.6745, 0.37
_MIN_ROWS = 8
# Even outliers that make up a fifth of the rows, and all of the variance, have scores this large.
_MIN_SCORE = 1.8
_WIDE_WINDOW, _NARROW_WINDOW = 24, 5
# A spike is this many typical steps from both sides. A secondary outlier is below this fraction of its cause.
_SPIKE_THRESHOLD, _SECONDARY_RATIO = 4.0, 0.2
_ALL_NINES_PATTERN = re.compile(r"-?99+(\.9+)?")


class DetectedOutliers(NamedTuple):
    """The outliers of one search. Each array has one entry per outlier."""

    indices: IndexArray
    sizes: Array
    """In standard deviations, as estimated from the other rows."""
    influences: Array
    """The contribution to a variance estimate, in multiples of a typical row's."""
    is_sentinel: BoolArray


def compute_outlier_threshold(value_count: float) -> float:
    """Return the minimum size of an outlier, in sd.

    It is the larger of the Bonferroni bound for `value_count` values and the size that shifts their variance by 0.14 of
    its posterior sd (capped at 12).
    """
    return max(float(-ndtri(_FALSE_POSITIVE_RATE / 2 / max(value_count, 20))), min((0.04 * value_count) ** 0.25, 12))


def approximate_median(values: Array) -> float:
    """Return the median, of an evenly spaced subsample if there are many values. `np.median` is ten times slower."""
    subsample = values[:: len(values) // 512 | 1]
    return float(np.partition(subsample, len(subsample) // 2)[len(subsample) // 2])


def compute_typical_step(values: Array) -> float:
    """Return the median nonzero absolute difference of consecutive values, or 1 if they are constant."""
    steps = np.abs(np.diff(values))
    return approximate_median(steps[steps > 0]) if steps.any() else 1.0


def estimate_centre_and_scale(scores: Array) -> tuple[float, float]:
    """Return the median and the MAD estimate of the sd; (0, 1) if there are too few scores."""
    if len(scores) < _MIN_ROWS:
        return 0.0, 1.0
    centre = approximate_median(scores)
    return centre, max(approximate_median(np.abs(scores - centre)) / _NORMAL_MAD, 1e-12)


class OutlierSearch(NamedTuple):
    """A search among the observed values `y` of one component, and their normal `scores`."""

    scores: Array
    y: Array
    is_discrete: bool
    """Whether the values are counts."""
    diffuse_row_count: int
    """The number of initial rows whose predictions depend mostly on the initial distribution."""
    period: int
    """The longest seasonal period, or 0."""
    has_varying_scale: bool
    """Whether the scale is expected to change, so that a short run of large scores is no outlier."""

    @property
    def affected_row_count(self) -> int:
        """The number of later rows whose predictions an outlier may distort."""
        return 3 * self.period + 8

    def find_outliers(
        self, robust_moments: tuple[float, float], sample_size: int, value_count: float
    ) -> DetectedOutliers | None:
        """Return the outliers, or None if there is no candidate.

        `robust_moments` is the scores' centre and scale, estimated from `sample_size` rows. `value_count` is the number
        of values searched so far, for the multiple-testing correction.
        """
        centre, scale = robust_moments
        min_size = compute_outlier_threshold(value_count)
        distances = np.abs(self.scores - centre)
        student_threshold = -stdtrit(
            _MAD_EFFICIENCY * min(sample_size, 1000), _FALSE_POSITIVE_RATE / 2 / max(value_count, 20)
        )
        threshold = min(
            min_size * max(scale, 1), max(student_threshold, min_size) * scale if sample_size >= _MIN_ROWS else math.inf
        )
        sentinel_indices = self._find_sentinels()
        initial_spike_indices = self._find_initial_spikes(distances, threshold)
        indices = np.flatnonzero(distances > threshold)
        if not (indices.size or sentinel_indices.size or initial_spike_indices.size):
            return None
        indices = indices[np.abs(self.scores[indices]) > _MIN_SCORE]
        indices = indices[np.argsort(-distances[indices], kind="stable")[: 4 * MAX_OUTLIERS]]
        # If the scores on either side are equally large, the scale has changed.
        local_scales = np.zeros(len(indices))
        for window in (_WIDE_WINDOW, _NARROW_WINDOW) if self.has_varying_scale else (_WIDE_WINDOW,):
            neighbour_medians = np.sort(_gather_neighbours(distances, indices, window, scale * _NORMAL_MAD))[
                ..., window // 2
            ]
            local_scales = np.maximum(local_scales, 0.8 * neighbour_medians.max(axis=0) / _NORMAL_MAD)
        sizes, influences = np.zeros((2, len(distances)))
        sizes[indices] = (
            distances[indices] / np.maximum(local_scales, scale) * (distances[indices] > min_size * local_scales)
        )
        sizes[indices] = np.where(sizes[indices] > 0, np.maximum(sizes[indices], min_size), 0)
        influences[indices] = np.maximum(sizes[indices] ** 2, 2.5 * self.scores[indices] ** 2)
        unscored_indices = np.concatenate([sentinel_indices, initial_spike_indices])
        sizes[unscored_indices] = np.maximum(
            np.abs(self.y[unscored_indices] - approximate_median(self.y)) / compute_typical_step(self.y), min_size
        )
        influences[unscored_indices] = sizes[unscored_indices] ** 2
        indices = np.flatnonzero(sizes)
        indices = indices[np.sort(np.argsort(-sizes[indices], kind="stable")[: 4 * MAX_OUTLIERS])]
        is_sentinel = np.isin(indices, sentinel_indices)
        is_primary = is_sentinel | ~self._mark_secondary_outliers(
            indices, sizes[indices], influences[indices] > len(sizes), is_sentinel
        )
        return DetectedOutliers(
            self._reassign_to_first_season(indices[is_primary], is_sentinel[is_primary]),
            sizes[indices[is_primary]],
            influences[indices[is_primary]],
            is_sentinel[is_primary],
        )

    def _find_sentinels(self) -> IndexArray:
        """Find the sentinels: isolated extremes that are all nines, or that repeat in continuous data."""
        remaining, sentinels = self.y, []
        for extreme in (np.min, np.max):
            for _ in range(3):
                candidate = extreme(remaining)
                is_other = remaining != candidate
                is_repeated = not self.is_discrete and 1 < len(remaining) - np.count_nonzero(is_other) < 0.6 * len(
                    remaining
                )
                if not (is_repeated or _ALL_NINES_PATTERN.fullmatch(f"{candidate:.12g}")) or is_other.sum() < _MIN_ROWS:
                    break
                sorted_others = np.sort(remaining[is_other])
                central_range = (
                    sorted_others[-1 - len(sorted_others) // 8] - sorted_others[len(sorted_others) // 8]
                    or self.is_discrete
                )
                if not 0 < 4 * central_range < abs(candidate - extreme(sorted_others)):
                    break
                remaining = remaining[is_other]
                sentinels.append(candidate)
        return np.flatnonzero(np.isin(self.y, sentinels) if sentinels else [])

    def _find_initial_spikes(self, distances: Array, threshold: float) -> IndexArray:
        """Find outliers among the diffuse rows.

        They have no useful score, and show only in the scores of later rows.
        """
        if (
            not self.diffuse_row_count
            or len(self.y) < _MIN_ROWS
            or distances[: self.diffuse_row_count + self.affected_row_count].max() < 0.7 * threshold
        ):
            return np.empty(0, np.intp)
        spikes = self._compute_spike_sizes(
            np.arange(min(self.diffuse_row_count + self.affected_row_count, len(self.y)))
        )
        typical_size = np.sort(spikes)[-1 - max(len(spikes) // 5, 1)]
        return np.flatnonzero(
            spikes[: self.diffuse_row_count] > max(2 * _SPIKE_THRESHOLD, typical_size / _SECONDARY_RATIO)
        )

    def _reassign_to_first_season(self, indices: IndexArray, is_sentinel: BoolArray) -> IndexArray:
        """Move an outlier of the second season to the first, if the third season agrees with the second.

        The second season is predicted from the first alone, so either may hold the outlier.
        """
        earlier_indices, later_values = indices - self.period, self.y.take(indices + self.period, mode="clip")
        is_second_season = (
            (earlier_indices >= 0) & (earlier_indices < self.diffuse_row_count) & (indices + self.period < len(self.y))
        )
        matches_third_season = np.abs(self.y[indices] - later_values) < 0.5 * np.abs(
            self.y.take(earlier_indices, mode="clip") - later_values
        )
        return np.where(
            is_second_season & matches_third_season & ~is_sentinel & ~np.isin(earlier_indices, indices),
            earlier_indices,
            indices,
        )

    def _mark_secondary_outliers(
        self, indices: IndexArray, sizes: Array, is_gross: BoolArray, is_sentinel: BoolArray
    ) -> BoolArray:
        """Mark the candidates that resemble their neighbours, and that follow a spike or a larger level shift."""
        spikes = np.where(is_sentinel, sizes, self._compute_spike_sizes(indices))
        lags = indices[:, None] - indices
        is_near = (lags > 0) & (lags <= self.affected_row_count)
        after_spike = (
            (is_near | (is_gross & (lags > 0)))
            & (spikes > _SPIKE_THRESHOLD)
            & (spikes[:, None] < _SECONDARY_RATIO * spikes)
        )
        after_jump = is_near & (spikes[:, None] < _SPIKE_THRESHOLD) & (sizes[:, None] < sizes)
        return np.asarray((after_spike | after_jump).any(axis=1))

    def _compute_spike_sizes(self, indices: IndexArray) -> Array:
        """Return each value's distance from the nearer of the medians before and after it, in typical steps."""
        neighbours = np.sort(_gather_neighbours(self.y, indices, _NARROW_WINDOW, math.nan))
        neighbour_counts = np.count_nonzero(~np.isnan(neighbours), axis=2, keepdims=True)
        medians = np.take_along_axis(neighbours, neighbour_counts // 2, axis=2)[..., 0]
        # One or two neighbours may be the outliers themselves.
        distances = np.where(neighbour_counts[..., 0] > 2, np.abs(self.y[indices] - medians), math.inf).min(axis=0)
        return np.asarray(np.where(distances < math.inf, distances, 0) / compute_typical_step(self.y))


def _gather_neighbours(values: Array, indices: IndexArray, window: int, fill_value: float) -> Array:
    """Return the `window` values before and after each index: (2, indices, window)."""
    padded = np.concatenate([np.full(window, fill_value), values, np.full(window, fill_value)])
    return np.asarray(padded[indices[:, None] + np.arange(window) + np.array([0, window + 1])[:, None, None]])
