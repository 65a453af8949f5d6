"""Three estimators of an approximate filter's bias at given points, over the stored observations."""

import abc
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

from ...contracts import Filter
from ...execution.runner import find_likelihood_power
from ...numerics import Array
from ...numerics.weighted import select_indices_unnormalised
from ...registry.discovery import get_registry
from ..config import ResolvedConfig
from ..history import History
from .sources import iter_sources, select_overriding_sources

ReferenceCache = dict[tuple[bool, int, bytes], tuple[int, Array, float]]
"""Maps `(is_full_reference, dropped row count, point bytes)` to `(processed row count, state, log likelihood)`."""


@attrs.frozen(eq=False)
class BiasEstimator(abc.ABC):
    """A method of measuring the bias over `history`."""

    is_sampled: ClassVar[bool] = False

    config: ResolvedConfig
    history: History
    source: Filter
    """The filter whose `BiasCorrection` members are used."""

    @abc.abstractmethod
    def __call__(self, points: Array, approximate_log_likelihood: Array) -> tuple[Array, Array]:
        """Return the bias at `points`, (parameters, sites), and its standard error. The bias is NaN on failure."""

    def with_history(self, history: History) -> BiasEstimator:
        """Return an estimator over the longer `history`. Using it leaves this one unchanged."""
        return attrs.evolve(self, history=history)

    def describe_failure(self) -> str | None:
        """Return why no bias was finite, as a clause; None if the method is merely unavailable."""
        return None

    def prune_cache(self, points: set[bytes]) -> None:  # noqa: B027
        """Discard the cached values of every point whose bytes are not in `points`."""

    @property
    def _power(self) -> float:
        """The factor that converts a log likelihood to the rule's total, before discounting."""
        power = find_likelihood_power(self.config.options.rule)
        assert power is not None, "`iter_estimators` uses only reference filters under other rules"
        return power


def iter_estimators(
    config: ResolvedConfig, history: History, reference_caches: defaultdict[type, ReferenceCache]
) -> Iterator[BiasEstimator | str]:
    """Yield the estimators in order of preference. For one that does not apply, yield the reason instead."""
    is_likelihood = find_likelihood_power(config.options.rule) is not None
    references: list[Filter] = []
    samplers = select_overriding_sources(config, "sampled_log_likelihood")
    for source in iter_sources(config):
        reference = source.reference(config.equations)
        if type(source) in map(type, samplers) and (reference is None or source.prefers_sampling(config.equations)):
            if not is_likelihood:
                yield "sampling estimates only the total likelihood, from which this rule's weights do not follow"
            elif config.discount.has_forgetting:
                yield "sampling estimates only the total likelihood, which cannot be discounted"
            else:
                yield SamplingEstimator(config, history, source)
        if reference is not None and reference not in references:
            references.append(reference)
            if missing_terms := [term for term in config.runner.filter_terms if term not in reference.terms]:
                name = get_registry().describe("filter", reference)
                yield f"the exact filter {name} lacks the term {missing_terms[0]!r}"
            else:
                yield ReferenceEstimator(config, history, source, reference, reference_caches[type(source)])
    if is_likelihood:
        for source in select_overriding_sources(config, "refined_log_likelihood"):
            yield RefinementEstimator(config, history, source)


@attrs.frozen(eq=False)
class ReferenceEstimator(BiasEstimator):
    """Measures the bias against an exact reference filter."""

    reference: Filter
    reference_cache: ReferenceCache

    def with_history(self, history: History) -> BiasEstimator:
        return attrs.evolve(self, history=history, reference_cache=dict(self.reference_cache))

    def describe_failure(self) -> str:
        return f"the exact filter {get_registry().describe('filter', self.reference)} failed at every point"

    def __call__(self, points: Array, approximate_log_likelihood: Array) -> tuple[Array, Array]:
        standard_errors = np.zeros(len(approximate_log_likelihood))
        if self.config.discount.has_forgetting:
            # The running filter starts again too, so that the error of a late start cancels.
            exact, approximate = (
                self._compute_log_likelihood(filter, points) for filter in (self.reference, self.config.runner.filter)
            )
            return exact - approximate, standard_errors
        exact_log_likelihood = np.full(len(standard_errors), math.nan)
        fast_reference = self.source.quick_reference(self.config.equations)
        if fast_reference is not None and set(self.config.runner.filter_terms) <= set(fast_reference.terms):
            exact_log_likelihood = self._compute_log_likelihood(fast_reference, points)
        if (is_failed := np.isnan(exact_log_likelihood)).any():
            exact_log_likelihood[is_failed] = self._compute_log_likelihood(self.reference, points[:, is_failed])
        return exact_log_likelihood - approximate_log_likelihood, standard_errors

    def prune_cache(self, points: set[bytes]) -> None:
        dropped_count = self.history.dropped_count
        for key in [key for key in self.reference_cache if key[1] != dropped_count or key[2] not in points]:
            del self.reference_cache[key]

    def _compute_log_likelihood(self, filter: Filter, points: Array) -> Array:
        """Return the log likelihood by `filter`, resuming each point from its cached state.

        If forgetting has dropped rows, the filter starts at the first stored one, and a burn-in is excluded.
        """
        config, rows, dropped_count = self.config, self.history.rows, self.history.dropped_count
        runner = attrs.evolve(config.runner, filter=filter)
        parameters = config.space.to_natural(points)
        keys = [(filter is self.reference, dropped_count, point.tobytes()) for point in points.T]
        if any(key not in self.reference_cache for key in keys):
            burn_in_rows = rows[: config.discount.horizon // 8 if dropped_count else 0]
            bank = config.executor.create_bank(runner, parameters, runner.initial_state(parameters))
            for key, start_state in zip(keys, bank.advance(burn_in_rows)[0].state.T, strict=True):
                self.reference_cache.setdefault(key, (len(burn_in_rows), start_state, 0.0))
        starts = [self.reference_cache[key] for key in keys]
        for processed_count in {start[0] for start in starts}:
            columns = [column for column, start in enumerate(starts) if start[0] == processed_count]
            state = np.column_stack([starts[column][1] for column in columns])
            bank, increments = config.executor.create_bank(runner, parameters.take(columns, axis=1), state).advance(
                rows[processed_count:]
            )
            retention = config.discount.compute_total_retention(rows[processed_count:])
            for column, next_state, increment in zip(columns, bank.state.T, increments, strict=True):
                self.reference_cache[keys[column]] = len(rows), next_state, retention * starts[column][2] + increment
        return np.array([self.reference_cache[key][2] for key in keys])


@attrs.frozen(eq=False)
class SamplingEstimator(BiasEstimator):
    """Measures the bias against the source's unbiased but noisy `sampled_log_likelihood`."""

    is_sampled: ClassVar[bool] = True

    def __call__(self, points: Array, approximate_log_likelihood: Array) -> tuple[Array, Array]:
        config, parameters = self.config, self.config.space.to_natural(points)
        estimate = self.source.sampled_log_likelihood(config.equations, parameters, self.history.rows)
        sampled_log_likelihood, standard_errors = estimate or np.full((2, len(approximate_log_likelihood)), math.nan)
        return self._power * sampled_log_likelihood - approximate_log_likelihood, self._power * standard_errors

    def describe_failure(self) -> str:
        return self.source.describe_sampling_failure(self.config.equations, self.history.rows)


@attrs.frozen(eq=False)
class RefinementEstimator(BiasEstimator):
    """Measures the bias against the source's `refined_log_likelihood`, a second approximation that is not verified."""

    def __call__(self, points: Array, approximate_log_likelihood: Array) -> tuple[Array, Array]:
        parameters, rows = self.config.space.to_natural(points), self.history.rows
        if self.config.discount.has_forgetting:
            biases = self._power * self._estimate_discounted_bias(parameters)
        else:
            biases = self._power * self._refine_log_likelihood(parameters, rows) - approximate_log_likelihood
        return biases, np.zeros(len(biases))

    def _refine_log_likelihood(self, parameters: Array, rows: Array) -> Array:
        log_likelihood = self.source.refined_log_likelihood(self.config.equations, parameters, rows)
        return np.full(parameters.shape[1], math.nan) if log_likelihood is None else log_likelihood

    def _estimate_discounted_bias(self, parameters: Array) -> Array:
        """Sum the bias over segments, each at its mean row weight, since a refinement returns only a series' total."""
        runner, rows = self.config.runner, self.history.rows
        row_weights = runner.discount.compute_row_weights(rows)
        cumulative_weights = np.cumsum(row_weights)
        segment_ends = np.unique(
            select_indices_unnormalised(row_weights, np.array([0.02, 0.1, 0.3, 0.6, 1 - 1e-12])) + 1
        )
        increments = runner.advance(parameters, runner.initial_state(parameters), rows, rowwise=True)[1][-1]
        refined_log_likelihoods = np.array(
            [self._refine_log_likelihood(parameters, rows[:end]) for end in segment_ends]
        )
        cumulative_biases = refined_log_likelihoods - np.cumsum(increments, axis=0)[segment_ends - 1]
        return np.asarray(
            np.diff(cumulative_weights[segment_ends - 1]) / np.diff(segment_ends) @ np.diff(cumulative_biases, axis=0)
        )
