"""The steps of many rows from one pass of a `ScaledFilter`, between two events of the inference loop.

The pass gives every row's weights. The predictions then need only the points with weight, and no filter state is
stored for any row.
"""

import functools
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, cast

import attrs
import numpy as np

from ..contracts import ScaledFilter
from ..execution.bank import Bank
from ..inference import loop
from ..inference.config import ResolvedConfig
from ..inference.placement import get_placement
from ..inference.state import InferenceState
from ..numerics import Array
from ..posterior.interim_summary import Indices
from ..predictive.filtering import FilteringDistribution, build_scaled_prediction, make_rng
from .online_estimate import OnlineEstimate, Prediction, has_all_inputs, has_grid_diagnostic
from .steps import Predictor, Steps, build_batch_key, get_support

# With records further apart, pausing the filter at each is faster than computing the output of every row.
_MAX_RECORD_INTERVAL = 32
# A state summary copies each point's filter state at every record, so it is limited to this many entries of them.
_MAX_STATE_ENTRIES = 20_000
_MIN_STATE_POINTS = 32
# The sample has a few hundred points, so those below this weight cannot move a quantile by 0.001 sd.
_NEGLIGIBLE_WEIGHT = 1e-6


def supports_batches(config: ResolvedConfig) -> bool:
    """Return whether `process_batch` applies. The points must be fixed between checks, and no row discounted."""
    return (
        isinstance(config.runner.filter, ScaledFilter)
        and config.is_forecast_only
        and not (config.options.adapter.settles or config.options.replay_limit or config.runner.sums_predictives)
        and config.options.record <= _MAX_RECORD_INTERVAL
    )


def process_batch(
    config: ResolvedConfig, inference_state: InferenceState, rows: Array
) -> tuple[InferenceState, Steps | None]:
    """Apply `loop.process_rows`, and return the steps of any recorded rows. No event may precede the last row."""
    bank, (increments, *_) = inference_state.bank.advance(rows, rowwise=True)
    advanced_bank = AdvancedBank(inference_state.bank.state, bank, increments.sum(axis=0))
    final_state = loop.process_rows(config, inference_state._replace(bank=advanced_bank), rows)
    offsets = np.flatnonzero(rows[:, 0] % config.options.record == 0)
    if not len(offsets):
        return final_state, None
    scan = _Scan.from_increments(config, inference_state, rows, increments)
    # The points may have moved after the last row.
    final_scan = _Scan.from_increments(config, final_state, rows[:0], increments[:0])
    inner_offsets = offsets[offsets + 1 < len(rows)] + 1
    scans = [(scan, inner_offsets), (final_scan, np.zeros(len(offsets) - len(inner_offsets), np.intp))]

    def summarize() -> Array:
        estimates = itertools.chain(*(part.iter_estimates(part_offsets) for part, part_offsets in scans))
        return np.array([estimate.summarize(row) for estimate, row in zip(estimates, rows[offsets], strict=True)])

    predictions = _BatchPredictions(scan, offsets, bank.state)
    log_masses = np.where(has_all_inputs(config.equations, rows[offsets]), scan.log_masses[offsets], np.nan)
    return final_state, Steps(
        rows[offsets],
        Predictor(log_masses, predictions.predict, predictions.list_keys),
        np.concatenate([part.log_masses[part_offsets] for part, part_offsets in scans]),
        np.concatenate([part.log_evidences[part_offsets] for part, part_offsets in scans]),
        summarize,
    )


def _normalise_rows(log_weights: Array) -> tuple[Array, Array]:
    """Return the normalised weights of each row of `log_weights`, and its log normaliser. NaN means zero weight."""
    weights = np.fmax(log_weights, -np.inf)
    peaks = weights.max(axis=1, keepdims=True)
    totals = np.exp(weights - peaks, out=weights).sum(axis=1, keepdims=True)
    return weights / totals, (peaks + np.log(totals))[:, 0]


def _sample_by_priority(weights: Array, max_points: int) -> tuple[Indices, Array]:
    """Return the indices and unnormalised weights of a priority sample (Duffield, Lund and Thorup, 2007).

    Each point has a fixed uniform number, so consecutive rows select nearly the same points.
    """
    indices = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT)
    if len(indices) <= max_points:
        return indices, weights[indices]
    priorities = weights / (1 - make_rng(0).random(len(weights)))
    threshold = np.partition(priorities, -max_points - 1)[-max_points - 1]
    indices = np.flatnonzero(priorities > threshold)
    return indices, np.maximum(weights[indices], threshold)


@attrs.frozen(eq=False)
class AdvancedBank:
    """A bank whose next `advance` has already been computed."""

    state: Array
    next_bank: Bank
    increments: Array

    @property
    def parameters(self) -> Array:
        return self.next_bank.parameters

    def advance(self, rows: Array, rowwise: bool = False) -> tuple[Bank, Array]:
        return self.next_bank, self.increments


@attrs.frozen(eq=False)
class _Scan:
    """The posteriors along `rows`, on the points of `initial_state`. An offset is a number of processed `rows`."""

    config: ResolvedConfig
    initial_state: InferenceState
    rows: Array
    log_likelihoods: Array
    """Minus the offset of `initial_state`. Like `weights`, of shape (rows + 1, points)."""
    weights: Array
    log_masses: Array
    log_evidences: Array

    @classmethod
    def from_increments(cls, config: ResolvedConfig, state: InferenceState, rows: Array, increments: Array) -> _Scan:
        """Create the scan from each row's `increments` of the log likelihood, (rows, points)."""
        log_likelihoods = np.vstack([state.log_likelihood, increments]).cumsum(axis=0)
        log_likelihoods[log_likelihoods == np.inf] = np.nan
        log_prior_masses, power = state.log_prior + state.grid.log_volumes, config.runner.likelihood_power or 1
        weights, log_normalisers = _normalise_rows(log_likelihoods + log_prior_masses)
        log_evidences = _normalise_rows(log_likelihoods / power + log_prior_masses)[1] + state.offset / power
        return cls(config, state, rows, log_likelihoods, weights, log_normalisers + state.offset, log_evidences)

    def select_points(self, indices: Any) -> tuple[Array, Array]:
        """Return the natural parameters and the initial filter states of the points at `indices`."""
        bank = self.initial_state.bank
        return bank.parameters.take(indices, axis=1), bank.state.take(indices, axis=1)

    def iter_filter_states(self, indices: Any, offsets: Indices) -> Iterator[Array]:
        """Yield the filter states of the points at `indices`, at each of the ascending `offsets`."""
        filter, (parameters, state) = self.config.runner.filter, self.select_points(indices)
        for start, end in itertools.pairwise([0, *offsets]):
            if end > start:
                state, _ = filter.advance(
                    self.config.equations, parameters, state, self.rows[start:end], filter.terms[:1]
                )
            yield state

    def iter_estimates(self, offsets: Indices) -> Iterator[OnlineEstimate]:
        """Yield the estimate at each of the ascending `offsets`."""
        if not len(offsets):
            return
        config = self.config
        max_points = max(_MAX_STATE_ENTRIES // config.state_row_count, _MIN_STATE_POINTS)
        samples = [_sample_by_priority(self.weights[offset], max_points) for offset in offsets]
        all_indices = np.unique(np.concatenate([indices for indices, _ in samples]))
        filter_states = self.iter_filter_states(all_indices, offsets)
        for offset, (indices, weights), filter_state in zip(offsets, samples, filter_states, strict=True):
            state = self.initial_state._replace(log_likelihood=self.log_likelihoods[offset])
            posterior = get_placement(config).build_posterior(config, state)
            summary = posterior._compute_interim_summary()
            distribution = FilteringDistribution(
                config.runner.filter,
                config.equations,
                weights / weights.sum(),
                state.bank.parameters.take(indices, axis=1),
                filter_state.take(all_indices.searchsorted(indices), axis=1),
            )
            yield OnlineEstimate(
                state.observation_count + int(offset),
                summary,
                self.log_masses[offset],
                self.log_evidences[offset],
                distribution,
                has_grid_diagnostic(config, state, posterior),
            )


@attrs.frozen(eq=False, slots=False)
class _BatchPredictions:
    """The one-step predictions of the rows of `scan` at `offsets`."""

    scan: _Scan
    offsets: Indices
    final_filter_state: Array

    @functools.cached_property
    def _filter(self) -> ScaledFilter:
        return cast(ScaledFilter, self.scan.config.runner.filter)

    @functools.cached_property
    def _mixtures(self) -> tuple[Array, Array]:
        """The weights, (offsets, points), and `ScaledFilter.predictions`, at the points that ever have weight."""
        scan = self.scan
        weights = scan.weights[self.offsets]
        indices = np.flatnonzero((weights > _NEGLIGIBLE_WEIGHT).any(axis=0))
        predictions = self._filter.predictions(scan.config.equations, *scan.select_points(indices), scan.rows)
        predictions, weights = predictions[:, self.offsets], weights[:, indices]
        has_weight = (weights > _NEGLIGIBLE_WEIGHT) & np.isfinite(predictions).all(axis=0)
        weights = np.where(has_weight, weights, 0)
        # A point without weight may have failed, so it repeats the best one.
        best_predictions = np.take_along_axis(predictions, weights.argmax(axis=1)[None, :, None], axis=2)
        return weights / weights.sum(axis=1, keepdims=True), np.where(has_weight, predictions, best_predictions)

    @functools.cached_property
    def _scales(self) -> list[ScaledFilter.Scale]:
        """The support of y before each row. Its kind rarely changes, and bisection finds the rows where it does."""
        scan, filter, equations = self.scan, self._filter, self.scan.config.equations
        # The support is the same at all points, so one point that has not failed suffices.
        indices = [scan.weights[-1].argmax()]
        parameters, initial_state = scan.select_points(indices)
        scales = [filter.scale(equations, initial_state)]

        # Without earlier observations, the support is not restricted either.
        first_observed_t = 0 if any(get_support(scales[0])) else scan.rows[np.isfinite(scan.rows[:, -1]).argmax(), 0]

        def append_scales(state: Array, rows: Array, next_state: Array) -> None:
            scale = filter.scale(equations, next_state)
            # The first observation may restrict the support. Later ones only widen it, so equal ends imply no change.
            if len(rows) == 1 or (rows[0, 0] > first_observed_t and get_support(scale) == get_support(scales[-1])):
                scales.extend([scale] * len(rows))
                return
            first_rows, last_rows = np.array_split(rows, 2)
            middle_state = filter.advance(equations, parameters, state, first_rows, filter.terms[:1])[0]
            append_scales(state, first_rows, middle_state)
            append_scales(middle_state, last_rows, next_state)

        append_scales(initial_state, scan.rows, self.final_filter_state.take(indices, axis=1))
        # A filter may add noise to a count, which must not make the maximum depend on where the batch starts.
        initial_max = round(scales[0].highest or 0) if scales[0].whole else scales[0].highest or 0
        maxima = np.fmax.accumulate(np.append(initial_max, scan.rows[:, -1])).tolist()
        return [
            scale if (scale := scales[offset]).highest is None else scale._replace(highest=maxima[offset])
            for offset in self.offsets
        ]

    def list_keys(self) -> list[Hashable]:
        weights, (_, _, dfs) = self._mixtures
        return list(map(build_batch_key, np.vecdot(dfs, weights).tolist(), self._scales, strict=True))

    def predict(self, indices: Indices) -> Prediction:
        scan, (weights, predictions) = self.scan, self._mixtures
        equations, offsets = scan.config.equations, self.offsets[indices]
        zero_probabilities = None
        if self._filter.has_mass_at_zero:
            zero_probabilities = self._filter.predict_zero_probabilities(
                equations, scan.initial_state.bank.state, scan.rows
            )[offsets]
        scales = [self._scales[index] for index in indices]
        distribution = build_scaled_prediction(
            equations, weights[indices], predictions[:, indices], scales, zero_probabilities
        )
        return Prediction.from_distribution(distribution, equations, scan.rows[offsets])
