"""Incremental bias correction: each snapshot costs only the rows since the previous one.

A reference filter resumes from its cached states. A sampler needs the full series, so it runs up to a rounded
observation count that later snapshots share. The bias of the later rows is sampled over a window at the end of the
series.

`full_history` and a sampler's history have every row. `masked_history` is the running filter's, in which
outliers may be masked.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import attrs
import numpy as np

from ...numerics import Array
from ..config import ResolvedConfig
from ..history import History
from ..replay import refilter_with_history
from ..state import InferenceState
from .bias_estimators import BiasEstimator, ReferenceCache, iter_estimators
from .bias_sites import select_site_indices
from .estimation import BiasSites, CorrectionResult, correct_bias, update_correction
from .window import find_sufficient_window

# Rounded counts are a 16th to a 32nd of the observation count apart, and at most `_MAX_ROUNDING_ROWS`.
_ROUNDED_COUNT_BITS = 5
_MAX_ROUNDING_ROWS = 64
# With fewer rows a window saves little.
_MIN_ROW_COUNT = 256
# With more points, filtering them again costs more than sampling.
_MAX_POINT_COUNT = 8192
_MAX_WINDOW_FRACTION = 0.25
_PROBE_POINT_COUNT = 16
# If the bias of the latest rows varies by more, as after a jump, new sites give a better fit.
_MAX_ADDED_BIAS_SD_NATS = 0.1


class _BaseCorrection(NamedTuple):
    """The correction at a rounded observation count."""

    corrected: CorrectionResult
    window_sites: BiasSites
    """The same sites, measured over the window only."""


@attrs.define(eq=False)
class Corrector:
    """Corrects successive snapshots of one fit, and caches the work that they share."""

    _reference_caches: defaultdict[type, ReferenceCache] = attrs.Factory(lambda: defaultdict(dict))
    _base_corrections: dict[Hashable, _BaseCorrection | None] = attrs.Factory(dict)

    def correct_snapshot(
        self,
        config: ResolvedConfig,
        online_state: InferenceState,
        converged_state: InferenceState,
        full_history: History,
    ) -> tuple[CorrectionResult | None, list[str]]:
        """Correct `converged_state` with the first estimator that succeeds.

        Return the result or None, and why each earlier estimator failed. `converged_state` is `online_state` after its
        points were adapted for a snapshot.
        """
        failures: list[str] = []
        for estimator in iter_estimators(config, full_history, self._reference_caches):
            if isinstance(estimator, str):
                failures.append(estimator)
                continue
            corrected = (
                self._correct_incrementally(config, online_state, converged_state, estimator)
                if estimator.is_sampled
                else None
            )
            if corrected := corrected or correct_bias(config, converged_state, estimator):
                return corrected, failures
            if failure := estimator.describe_failure():
                failures.append(failure)
        return None, failures

    def _correct_incrementally(
        self,
        config: ResolvedConfig,
        online_state: InferenceState,
        converged_state: InferenceState,
        sampler: BiasEstimator,
    ) -> CorrectionResult | None:
        """Extend the correction at a rounded observation count, or return None if all rows must be sampled."""
        observation_count, masked_history = online_state.observation_count, online_state.history
        if (
            masked_history is None
            or observation_count < _MIN_ROW_COUNT
            or not 1 < online_state.grid.size <= _MAX_POINT_COUNT
        ):
            return None
        rounded_count = observation_count - observation_count % min(
            2 ** (observation_count.bit_length() - _ROUNDED_COUNT_BITS), _MAX_ROUNDING_ROWS
        )
        if (window_start := _find_window_start(config, online_state, masked_history.rows[:rounded_count])) is None:
            return None
        key = (type(sampler.source), rounded_count, window_start, online_state.grid.points.tobytes())
        if key not in self._base_corrections:
            self._base_corrections = {
                key: _compute_base_correction(
                    config,
                    online_state,
                    masked_history.truncate(rounded_count),
                    attrs.evolve(sampler, history=sampler.history.truncate(rounded_count)),
                    window_start,
                )
            }
        if (base := self._base_corrections[key]) is None:
            return None
        sites = base.corrected.sites
        if rounded_count < observation_count:
            sites = _extend_sites(
                sites,
                base.window_sites,
                _measure_window(config, sites.points, masked_history, sampler, window_start),
            )
        added_bias = sites.biases - base.corrected.sites.biases
        is_small = np.isfinite(sites.standard_errors).all() and added_bias.std() < _MAX_ADDED_BIAS_SD_NATS
        return update_correction(config, converged_state, base.corrected, sites) if is_small else None


def _find_window_start(config: ResolvedConfig, online_state: InferenceState, rows: Array) -> int | None:
    """Return the index of a late row from which the filter reaches the same final state as from row 0, or None."""
    point_indices = select_site_indices(online_state, np.zeros(online_state.grid.size), _PROBE_POINT_COUNT, set())
    parameters = config.space.to_natural(online_state.grid.points[:, point_indices])
    state = config.filter_from_start(parameters, rows)[0]
    weights = np.full(len(point_indices), 1 / len(point_indices))
    window = find_sufficient_window(
        config, parameters, weights, state, rows, max_length=_MAX_WINDOW_FRACTION * len(rows)
    )
    return None if window is None else len(rows) - len(window)


def _compute_base_correction(
    config: ResolvedConfig,
    online_state: InferenceState,
    masked_history: History,
    sampler: BiasEstimator,
    window_start: int,
) -> _BaseCorrection | None:
    if (
        corrected := correct_bias(config, refilter_with_history(config, online_state, masked_history), sampler)
    ) is None:
        return None
    return _BaseCorrection(
        corrected, _measure_window(config, corrected.sites.points, masked_history, sampler, window_start)
    )


def _measure_window(
    config: ResolvedConfig, points: Array, masked_history: History, sampler: BiasEstimator, window_start: int
) -> BiasSites:
    parameters = config.space.to_natural(points)
    approximate_log_likelihood = config.runner.advance(
        parameters, config.runner.initial_state(parameters), masked_history.rows[window_start:]
    )[1]
    window_sampler = attrs.evolve(sampler, history=History.from_rows(sampler.history.rows[window_start:]))
    return BiasSites(points, approximate_log_likelihood, *window_sampler(points, approximate_log_likelihood))


def _extend_sites(sites: BiasSites, old_window: BiasSites, new_window: BiasSites) -> BiasSites:
    """Add the change between two measurements of the window. The error of its late start is in both, and cancels."""
    return BiasSites(
        sites.points,
        sites.approximate_log_likelihood
        + new_window.approximate_log_likelihood
        - old_window.approximate_log_likelihood,
        sites.biases + new_window.biases - old_window.biases,
        np.linalg.norm([sites.standard_errors, old_window.standard_errors, new_window.standard_errors], axis=0),
    )
