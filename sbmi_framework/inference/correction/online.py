"""Bias correction after every row, for traces and interim reports.

A full correction runs only at a few scheduled observation counts, and selects the sites. From then on the bias is
measured at those sites alone, and the Gaussian process is refitted with fixed hyperparameters. The correction is a
function of the options and the stored rows, so it does not depend on how they were split among updates.
"""

import contextlib
import weakref
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np

from ...diagnostics import Diagnostic
from ...errors import InferenceError
from ...execution.bank import Bank
from ...numerics import Array
from .. import loop
from ..config import ResolvedConfig
from ..history import History
from ..replay import continue_replay, get_replay_start_state
from ..state import InferenceState
from .bias_estimators import BiasEstimator, ReferenceEstimator, iter_estimators
from .bias_model import FittedBias, Hyperparameters
from .bias_sites import compute_site_weights, compute_weights
from .corrector import Corrector
from .estimation import BiasSites, predict_point_biases
from .outcome import apply_correction, create_bias_diagnostics

# Sites are selected at counts with few significant bits. A short series needs more, because the shape of its posterior
# still changes. If the posterior has left the sites, further bits give a later selection.
_LONG_SERIES_LENGTH = 512
_SHORT_SERIES_BITS, _LONG_SERIES_BITS, _MAX_SELECTION_BITS = 3, 1, 4
_MIN_SELECTION_INTERVAL = 8
# Records at least this far apart, and no denser than the schedule, each get their own selection.
_MIN_SPARSE_RECORD_INTERVAL = 16
_MAX_UNCOVERED_MASS = 0.01
# A reference filter resumes from its last row. Any other estimator processes every row again, so it runs only at counts
# with this many significant bits, and is extrapolated in between. In a long series, single rows add little bias.
_SHORT_MEASUREMENT_BITS, _LONG_MEASUREMENT_BITS = 4, 2
# The cost per row is cubic in the number of sites.
_MAX_SITE_COUNT = 192
# Above the first residual a correction is flagged. Above the second it is discarded, since it may add to the error.
_MAX_RESIDUAL_NATS, _MAX_USABLE_RESIDUAL_NATS = 0.3, 1.0
# A stream predicts a row ahead of the engine, so the latest measurement is not always the one to resume from.
_RETAINED_MEASUREMENT_COUNT = 2


class OnlineCorrection(NamedTuple):
    """The corrected inference state, which must not be updated further."""

    inference_state: InferenceState
    bias: FittedBias | None = None
    has_failed: bool = False
    """Whether a correction was attempted, and left a large error."""

    def diagnose(self, config: ResolvedConfig) -> tuple[Diagnostic, ...]:
        """Return the diagnostic of any bias that remains."""
        if self.has_failed:
            return create_bias_diagnostics(config, "its bias could not be removed precisely at this observation")
        if self.bias is None:
            return apply_correction(config, self.inference_state, None, self.inference_state).diagnostics
        return ()


def supports_online_correction(config: ResolvedConfig, inference_state: InferenceState) -> bool:
    """Return whether the filter has a bias that `correct_online` attempts to remove.

    A selection of sites replays every row at once, which `replay_limit` forbids.
    """
    options, history = config.options, inference_state.history
    if history is None or not options.correct or options.replay_limit or config.is_forecast_only:
        return False
    if config not in _selections:
        is_correctable = not config.runner.filter.is_exact(config.equations) and any(
            isinstance(estimator, BiasEstimator) for estimator in iter_estimators(config, history, defaultdict(dict))
        )
        _selections[config] = {} if is_correctable else None
    return _selections[config] is not None


def correct_online(
    config: ResolvedConfig, inference_state: InferenceState, *, correct: bool = True
) -> OnlineCorrection:
    """Add the filter's bias to the log likelihood at the current points, if `correct` and it is supported."""
    if not (correct and inference_state.observation_count and supports_online_correction(config, inference_state)):
        return OnlineCorrection(inference_state)
    history, selections = inference_state.history, _selections[config]
    assert history is not None
    assert selections is not None
    counts = _list_selection_counts(config, history)
    correction = OnlineCorrection(inference_state, has_failed=True)
    for count in counts:
        if count not in selections or not _is_prefix(selections[count].rows, history.rows):
            selections.pop(count, None)
            selections[count] = _select_sites(config, history.truncate(count), selections.values())
            for old_count in list(selections)[: -2 * _MAX_SELECTION_BITS]:
                del selections[old_count]
        if (tracker := selections[count].tracker) is None:
            break
        if not (sites := tracker.measure_sites(config, inference_state)).biases.size:
            break
        depths = sites.compute_depths(config)
        bias = sites.fit_bias(depths, tracker.hyperparameters, is_online=True)
        residual = bias.compute_rms_error(compute_site_weights(depths, len(sites.points))) if len(sites.points) else 0
        if not residual < _MAX_USABLE_RESIDUAL_NATS:
            continue
        point_biases = predict_point_biases(bias, inference_state)
        is_covered = _compute_uncovered_mass(inference_state, point_biases, sites.points) < _MAX_UNCOVERED_MASS
        correction = OnlineCorrection(
            inference_state._replace(log_likelihood=inference_state.log_likelihood + point_biases),
            bias,
            has_failed=not (is_covered and residual < _MAX_RESIDUAL_NATS),
        )
        if is_covered:
            break
    return correction


def _list_selection_counts(config: ResolvedConfig, history: History) -> list[int]:
    """Return the ascending observation counts whose sites may serve the last row of `history`."""
    length, record_interval = history.length, config.options.record
    count = history.dropped_count + length
    if (
        record_interval >= max(_MIN_SPARSE_RECORD_INTERVAL, length >> _SHORT_SERIES_BITS)
        and not count % record_interval
    ):
        return [count]
    min_bits = _SHORT_SERIES_BITS if length < _LONG_SERIES_LENGTH else _LONG_SERIES_BITS
    lengths = {
        _round_down(length - length % _MIN_SELECTION_INTERVAL, length, bit_count)
        for bit_count in range(min_bits, _MAX_SELECTION_BITS + 1)
    }
    # A history from which forgetting has dropped rows was never shorter than the horizon.
    min_length = config.discount.horizon if history.dropped_count else 1
    min_length = max(min_length, min(config.options.initializer.warm_up, length))
    return sorted({history.dropped_count + max(length, min_length) for length in lengths})


def _round_down(count: int, scale: int, bit_count: int) -> int:
    """Round `count` down to a multiple of the power of 2 that leaves `scale` with `bit_count` significant bits."""
    return count - count % (1 << max(scale.bit_length() - bit_count, 0))


def _is_prefix(prefix: Array, rows: Array) -> bool:
    """Return whether `rows` starts with `prefix`. Both are `History.rows`, whose shared buffer is only appended to."""
    return len(prefix) <= len(rows) and (prefix.base is rows.base or prefix.tobytes() == rows[: len(prefix)].tobytes())


def _compute_uncovered_mass(inference_state: InferenceState, point_biases: Array, site_points: Array) -> float:
    """Return the largest corrected posterior mass beyond the sites in any parameter. The bias is unknown there."""
    points = inference_state.grid.points
    is_outside = (points < site_points.min(axis=1, keepdims=True)) | (points > site_points.max(axis=1, keepdims=True))
    return float((is_outside @ compute_weights(inference_state, point_biases)).max(initial=0))


class _Measurement(NamedTuple):
    """The running filter at the sites after `rows`, and the latest bias that was measured there."""

    rows: Array
    bank: Bank
    log_likelihood: Array
    estimator: BiasEstimator
    """Its history ends at the row up to which it measured `biases`."""
    biases: Array
    standard_errors: Array


@attrs.define(eq=False)
class _SiteTracker:
    """Follows the bias at fixed sites."""

    points: Array
    hyperparameters: Hyperparameters
    initial_estimator: BiasEstimator
    initial_biases: tuple[Array, Array]
    """The bias and its standard error, as `initial_estimator` measured them."""
    _measurements: list[_Measurement] = attrs.Factory(list)

    def measure_sites(self, config: ResolvedConfig, inference_state: InferenceState) -> BiasSites:
        """Return the sites at which the bias is finite after the last row of `inference_state`."""
        history, count = inference_state.history, inference_state.observation_count
        assert history is not None
        earlier = [measurement for measurement in self._measurements if _is_prefix(measurement.rows, history.rows)]
        measurement = earlier[-1] if earlier else self._start_measurement(config, inference_state)
        effective_count = config.discount.get_effective_count(count)
        can_resume = isinstance(self.initial_estimator, ReferenceEstimator)
        bit_count = _SHORT_MEASUREMENT_BITS if effective_count < _LONG_SERIES_LENGTH else _LONG_MEASUREMENT_BITS
        measured_count = count if can_resume else _round_down(count, effective_count, bit_count)
        previous_history = measurement.estimator.history
        if measured_count > previous_history.dropped_count + previous_history.length:
            measurement = self._measure_bias(config, measurement, history.truncate(measured_count))
        measurement = _advance_filter(config, measurement, history)
        self._measurements = [*earlier, measurement][-_RETAINED_MEASUREMENT_COUNT:]
        # The bias is a sum over the rows, so it grows in proportion to their number.
        measured_history = measurement.estimator.history
        growth = effective_count / config.discount.get_effective_count(
            measured_history.dropped_count + measured_history.length
        )
        return BiasSites(
            self.points, measurement.log_likelihood, growth * measurement.biases, growth * measurement.standard_errors
        ).select_finite()

    def _start_measurement(self, config: ResolvedConfig, inference_state: InferenceState) -> _Measurement:
        parameters, rows = config.space.to_natural(self.points), self.initial_estimator.history.rows
        start_state = get_replay_start_state(config, inference_state, parameters)
        state, log_likelihood = config.filter_from_start(parameters, rows, start_state)
        bank = config.executor.create_bank(config.runner, parameters, state)
        return _Measurement(rows, bank, log_likelihood, self.initial_estimator, *self.initial_biases)

    def _measure_bias(self, config: ResolvedConfig, measurement: _Measurement, history: History) -> _Measurement:
        measurement = _advance_filter(config, measurement, history)
        estimator = measurement.estimator.with_history(history)
        biases, standard_errors = estimator(self.points, measurement.log_likelihood)
        return measurement._replace(estimator=estimator, biases=biases, standard_errors=standard_errors)


def _advance_filter(config: ResolvedConfig, measurement: _Measurement, history: History) -> _Measurement:
    if not len(new_rows := history.rows[len(measurement.rows) :]):
        return measurement
    bank, log_likelihood = continue_replay(config, measurement.bank, measurement.log_likelihood, new_rows)
    return measurement._replace(rows=history.rows, bank=bank, log_likelihood=log_likelihood)


class _Selection(NamedTuple):
    rows: Array
    inference_state: InferenceState | None
    tracker: _SiteTracker | None
    """None if the full correction after `rows` failed."""


def _select_sites(config: ResolvedConfig, history: History, earlier_selections: Iterable[_Selection]) -> _Selection:
    """Fit `history` again, since the points of that time are no longer stored, and correct that fit in full."""
    warm_up_count = config.options.initializer.warm_up
    states = [item.inference_state for item in earlier_selections if _is_prefix(item.rows, history.rows)]
    resumable_states = [state for state in states if state and state.observation_count >= warm_up_count]
    state = max(resumable_states, key=lambda state: state.observation_count, default=None)
    corrected = None
    with contextlib.suppress(InferenceError):
        state = state or _initialize_state(config, history)
        state = loop.process_rows(config, state, history.get_rows_after(state.observation_count))
        if state.history is not None:
            corrected = Corrector().correct_snapshot(config, state, state, history)[0]
    if corrected is None:
        return _Selection(history.rows, None, None)
    stride = -(-len(corrected.sites.biases) // _MAX_SITE_COUNT)
    points, _, biases, standard_errors = (np.ascontiguousarray(values[..., ::stride]) for values in corrected.sites)
    # A strong reference would keep the key of `_selections` alive.
    estimator = attrs.evolve(corrected.estimator, config=weakref.proxy(config), history=history)
    tracker = _SiteTracker(points, corrected.bias.hyperparameters, estimator, (biases, standard_errors))
    return _Selection(history.rows, state, tracker)


def _initialize_state(config: ResolvedConfig, history: History) -> InferenceState:
    """Apply `loop.initialize_state`, but start after any rows that were dropped from `history`."""
    state = loop.initialize_state(config, history.rows[: config.options.initializer.warm_up])
    if dropped_count := history.dropped_count:
        return state._replace(observation_count=dropped_count, next_check=config.compute_next_check(dropped_count))
    return state


_selections: weakref.WeakKeyDictionary[ResolvedConfig, dict[int, _Selection] | None] = weakref.WeakKeyDictionary()
"""The recent selections by observation count, or None if the filter is exact or nothing can measure its bias."""
