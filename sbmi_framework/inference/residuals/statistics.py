"""The summary of past residuals that the model checks use. Its size is bounded, whatever the number of rows."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...distributions.angles import unwrap_angles
from ...models.time_steps import get_seasonal_periods
from ...numerics import Array
from ..config import ResolvedConfig
from .outliers import MAX_OUTLIERS, OutlierSearch, estimate_centre_and_scale
from .persistence import find_level_shifts
from .scores import compute_scores_or_nan, mask_point_mass

MAX_LAG = 60
CLUSTERING_WINDOW = 8
"""The number of earlier scores with which each score's magnitude is compared, to detect volatility clustering."""
_MAX_SEGMENTS = 128
# Scores are clipped here, so that a few rows cannot imitate a wrong variance or shape.
_CLIP_SD = 4.0
_EARLY_ROW_FACTOR = 4
# Rows with a lower weight are excluded from the robust centre and scale.
_MIN_RECENT_WEIGHT, _MIN_RECENT_ROWS = 1 / 32, 32
# BLAS starts threads for a longer sum, which costs far more than the sum.
_MAX_UNTHREADED_LENGTH = 8192


class ResidualSums(NamedTuple):
    """Sums over the rows, under the rule's discount weights, with one entry per component. z is a normal score."""

    observed_count: Array
    positive_count: Array
    zero_count: Array
    repeat_count: Array
    """The values that equal their predecessor."""
    unscored_count: Array
    score_count: Array
    z_sum: Array
    abs_z_sum: Array
    z_squared_sum: Array
    z_cubed_sum: Array
    lag1_product_squared_sum: Array
    """The sum of (z_t z_{t-1})²."""
    abs_deviation_squared_sum: Array
    """The sum of a_t², where a_t is |z_t| minus its mean."""
    clustering_sum: Array
    """The sum of a_t times the mean of the `CLUSTERING_WINDOW` values of a before it."""
    squared_weights: Array


class OutlierKind(enum.IntEnum):
    """The cause of a large score. The values are stored in checkpoints."""

    SPIKE = 0
    SENTINEL = 1
    LEVEL_SHIFT = 2


class Outliers(NamedTuple):
    """One entry per outlier. See `DetectedOutliers` for `size` and `influence`; `weight` is the discount weight."""

    t: Array
    component: Array
    value: Array
    size: Array
    influence: Array
    kind: Array
    """The values of `OutlierKind`."""
    weight: Array

    @property
    def is_sentinel(self) -> NDArray[np.bool_]:
        return np.asarray(self.kind == OutlierKind.SENTINEL)


class ResidualStatistics(NamedTuple):
    """The residual statistics of the rows so far."""

    sums: Array
    """The fields of `ResidualSums`: (fields, components)."""
    lagged_products: Array
    """The sums of products of scores 1 to `MAX_LAG` rows apart: (components, lags)."""
    segment_ends: Array
    """The last `t` of each segment of consecutive rows."""
    segment_sums: Array
    """The sums of 1, |z|, z, z² and z_t z_{t-1} over each segment: (5, components, segments)."""
    outliers: Array
    """The fields of `Outliers`, for the most influential: (fields, outliers)."""

    @classmethod
    def create_empty(cls, component_count: int) -> ResidualStatistics:
        sums, outliers = np.zeros((len(ResidualSums._fields), component_count)), np.empty((len(Outliers._fields), 0))
        return cls(sums, np.zeros((component_count, MAX_LAG)), np.empty(0), np.empty((5, component_count, 0)), outliers)

    @property
    def referenced_rows(self) -> list[int]:
        """Every `t` to which a misfit may refer."""
        return [int(t) for t in (*self.segment_ends, *Outliers(*self.outliers).t)]

    def add_rows(self, config: ResolvedConfig, parameters: Array, state: Array, rows: Array) -> ResidualStatistics:
        """Return the statistics with the next `rows` added, as predicted at `parameters` from the filter `state`."""
        rows = mask_point_mass(config, rows)
        y = np.ascontiguousarray(config.equations.observed(rows).T)
        weights, retention = config.discount.compute_row_weights(rows), config.discount.compute_total_retention(rows)
        diffuse_row_count = _count_diffuse_rows(config, rows)
        with np.errstate(all="ignore"):
            scores = compute_scores_or_nan(config, parameters, state, rows)
            unscored_count = _sum_weighted(np.isnan(scores) & ~np.isnan(y), weights)
            outliers = self._detect_outliers(config, rows[:, 0], y, scores, weights, retention, diffuse_row_count)
            # An early outlier distorts so many later scores that it resembles a drift, so score again with it masked.
            if (
                diffuse_row_count
                and (
                    early_outliers := outliers[:2, outliers[0] <= _EARLY_ROW_FACTOR * (diffuse_row_count + 4)].astype(
                        int
                    )
                ).size
            ):
                masked_rows = rows.copy()
                config.equations.observed(masked_rows)[early_outliers[0] - 1, early_outliers[1]] = math.nan
                scores = compute_scores_or_nan(config, parameters, state, masked_rows)
                self._detect_outliers(config, rows[:, 0], y, scores, weights, retention, diffuse_row_count)
            scores[:, :diffuse_row_count] = math.nan
            _mark_level_shifts(config, parameters, state, rows, scores, Outliers(*outliers))
            sums, products, terms = _compute_sums(y, scores, weights, unscored_count)
        decay = np.where(np.array(ResidualSums._fields) == "squared_weights", retention**2, retention)[:, None]
        starts = np.arange(0, len(rows), _compute_segment_length(len(rows)))
        return ResidualStatistics(
            decay * self.sums + sums,
            retention * self.lagged_products + products,
            np.concatenate([self.segment_ends, rows[starts[1:] - 1, 0], rows[-1:, 0]]),
            np.concatenate([self.segment_sums, np.add.reduceat(terms, starts, axis=2)], axis=2),
            outliers,
        )

    def merge_segments(self) -> ResidualStatistics:
        """Return the statistics with adjacent segments merged, so that at most `_MAX_SEGMENTS` remain."""
        starts = np.flatnonzero(
            np.diff((self.segment_ends - 1) // _compute_segment_length(self.segment_ends[-1]), prepend=-1)
        )
        ends = np.append(self.segment_ends[starts[1:] - 1], self.segment_ends[-1])
        return self._replace(segment_ends=ends, segment_sums=np.add.reduceat(self.segment_sums, starts, axis=2))

    def _detect_outliers(
        self,
        config: ResolvedConfig,
        t: Array,
        y: Array,
        scores: Array,
        weights: Array,
        retention: float,
        diffuse_row_count: int,
    ) -> Array:
        """Return the updated `outliers` array. In place, replace the sentinels in `y` by NaN, and clip `scores`."""
        outlier_arrays = [self.outliers.copy()]
        outlier_arrays[0][-1] *= retention
        value_count = retention * self.sums[0].sum() + _sum_weighted(~np.isnan(y), weights).sum()
        period = math.ceil(max(get_seasonal_periods(config.options.model), default=0))
        is_retained = t > t[-1] - config.discount.max_history_length
        # The search compares neighbouring values, and an angle's jump from pi to -pi is no spike.
        unwrapped_y = unwrap_angles(y.T, config.equations.observation.circular).T
        for component, is_discrete in enumerate(config.equations.observation.discrete):
            if not (indices := np.flatnonzero(is_retained & ~np.isnan(scores[component]))).size:
                continue
            selection: Any = slice(None) if len(indices) == len(t) else indices
            z, diffuse_count = scores[component, selection], int(np.searchsorted(indices, diffuse_row_count))
            stale_count = min(int(np.searchsorted(weights[selection], _MIN_RECENT_WEIGHT)), len(z) - _MIN_RECENT_ROWS)
            robust_moments = estimate_centre_and_scale(recent_scores := z[max(diffuse_count, stale_count) :])
            search = OutlierSearch(
                z, unwrapped_y[component, selection], is_discrete, diffuse_count, period, config.discount.has_forgetting
            )
            detected = search.find_outliers(robust_moments, len(recent_scores), value_count)
            if detected is not None:
                row_indices = indices[detected.indices]
                outlier_arrays.append(
                    np.array(
                        [
                            t[row_indices],
                            0 * row_indices + component,
                            y[component, row_indices],
                            *detected[1:],
                            weights[row_indices],
                        ]
                    )
                )
                y[component, row_indices[detected.is_sentinel]] = math.nan
            limit = _CLIP_SD * max(robust_moments[1], 1) + abs(robust_moments[0])
            np.clip(scores[component], -limit, limit, out=scores[component])
        outliers = Outliers(*(all_outliers := np.hstack(outlier_arrays)))
        order = np.argsort(-(outliers.influence * outliers.weight).astype(np.float32), kind="stable")
        return all_outliers[:, np.sort(order[:MAX_OUTLIERS])]


def _mark_level_shifts(
    config: ResolvedConfig, parameters: Array, state: Array, rows: Array, scores: Array, outliers: Outliers
) -> None:
    """In place, set the `kind` of each of the `outliers` in `rows` that starts a level shift."""
    indices = np.flatnonzero((outliers.t >= rows[0, 0]) & (outliers.kind == OutlierKind.SPIKE))
    if not indices.size:
        return
    candidates = np.column_stack([outliers.t[indices] - rows[0, 0], outliers.component[indices]]).astype(np.intp)
    scales = np.array([[estimate_centre_and_scale(z[~np.isnan(z)])[1]] for z in scores])
    first_scores = np.sign(scores.T[*candidates.T]) * outliers.size[indices]

    def compute_scores(masked_rows: Array) -> Array:
        return np.asarray(compute_scores_or_nan(config, parameters, state, masked_rows) / scales)

    shifts = find_level_shifts(config.equations, compute_scores, rows, candidates, first_scores)
    outliers.kind[indices[shifts]] = OutlierKind.LEVEL_SHIFT


def _count_diffuse_rows(config: ResolvedConfig, rows: Array) -> int:
    """Return how many rows at the start of a series it takes to observe as many values as the state has components."""
    if rows[0, 0] > 1:
        return 0
    observed_counts = np.cumsum(np.count_nonzero(~np.isnan(config.equations.observed(rows)), axis=1))
    return int(np.searchsorted(observed_counts, config.equations.state_size)) + 1


def _compute_segment_length(row_count: float) -> int:
    """Return the smallest power of two that divides `row_count` rows into at most `_MAX_SEGMENTS` segments."""
    return 1 << (int(row_count - 1) // _MAX_SEGMENTS).bit_length()


def _compute_sums(y: Array, scores: Array, weights: Array, unscored_count: Array) -> tuple[Array, Array, Array]:
    """Return the increments of `sums` and `lagged_products`, and each row's terms of `segment_sums`."""
    terms = np.zeros((5, *y.shape))
    indicators, abs_z, z, squares, lag1_products = terms
    indicators[:] = is_scored = ~np.isnan(scores)
    np.copyto(z, scores, where=is_scored)
    np.abs(z, out=abs_z)
    np.square(z, out=squares)
    np.multiply(z[:, 1:], z[:, :-1], out=lag1_products[:, 1:])
    score_count, abs_z_sum, z_sum, z_squared_sum, _ = _sum_weighted(terms, weights)
    abs_deviations = abs_z - indicators * (abs_z_sum / np.maximum(score_count, 1e-300))[:, None]
    window_sums = np.cumsum(abs_deviations, axis=1)
    window_sums[:, CLUSTERING_WINDOW:] -= window_sums[:, :-CLUSTERING_WINDOW].copy()
    sums = ResidualSums(
        observed_count=_sum_weighted(~np.isnan(y), weights),
        positive_count=_sum_weighted(y > 0, weights),
        zero_count=_sum_weighted(y == 0, weights),
        repeat_count=_sum_weighted(y[:, 1:] == y[:, :-1], weights[1:]),
        unscored_count=unscored_count,
        score_count=score_count,
        z_sum=z_sum,
        abs_z_sum=abs_z_sum,
        z_squared_sum=z_squared_sum,
        z_cubed_sum=_sum_weighted(squares * z, weights),
        lag1_product_squared_sum=_sum_weighted(np.square(lag1_products), weights),
        abs_deviation_squared_sum=_sum_weighted(np.square(abs_deviations), weights),
        clustering_sum=_sum_weighted(abs_deviations[:, 1:] * window_sums[:, :-1], weights[1:]) / CLUSTERING_WINDOW,
        squared_weights=_sum_weighted(indicators, weights**2),
    )
    # The mean has its own check, so subtract it. A pair has the weight of its earlier row.
    centred = np.zeros((len(y), len(weights) + MAX_LAG))
    centred[:, :-MAX_LAG] = z - indicators * (z_sum / np.maximum(score_count, 1e-300))[:, None]
    products = np.zeros((len(y), MAX_LAG))
    for start in range(0, len(weights), _MAX_UNTHREADED_LENGTH):
        chunk_weights = weights[start : start + _MAX_UNTHREADED_LENGTH]
        chunk_scores = centred[:, start : start + len(chunk_weights) + MAX_LAG]
        products += [
            np.correlate(component_scores[1:], component_scores[:-MAX_LAG] * chunk_weights)
            for component_scores in chunk_scores
        ]
    return np.array(sums), products, terms


def _sum_weighted(values: NDArray[Any], weights: Array) -> Array:
    """Return the weighted sum along the last axis, without BLAS."""
    return np.einsum("...t,t->...", values.astype(float, copy=False), weights)  # type: ignore[no-any-return]
