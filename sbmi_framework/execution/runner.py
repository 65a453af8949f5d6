"""Composition of a filter and an update rule, which turns observations into log-likelihood increments."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from ..contracts import Filter, TemperedRule, UpdateRule
from ..contracts.update_rule import VARIANCE_TERMS
from ..errors import InferenceError
from ..models.equations import Equations
from ..numerics import Array
from .discounting import Discount
from .predictive_variance import advance_with_variance

# This many rows stay in the CPU cache while every block of points processes them. Ctrl-C is handled between chunks.
_MAX_CHUNK_LENGTH = 4096

_PROBE_LOG_DENSITIES = np.concatenate([-np.logspace(-2, 6, 17), np.logspace(-2, 3, 6)])
# Terms of many magnitudes that satisfy Bayes' theorem.
_PROBE_TERMS = {
    "predictive": _PROBE_LOG_DENSITIES,
    "observation": _PROBE_LOG_DENSITIES - np.cos(_PROBE_LOG_DENSITIES) + np.sin(_PROBE_LOG_DENSITIES),
    "state_prediction": np.cos(_PROBE_LOG_DENSITIES),
    "state_filtering": np.sin(_PROBE_LOG_DENSITIES),
}


@attrs.frozen(eq=False, slots=False)
class Runner:
    """Runs `filter` on `equations` and converts its terms to increments with `rule`."""

    filter: Filter
    rule: UpdateRule
    equations: Equations

    @functools.cached_property
    def discount(self) -> Discount:
        return Discount.from_rule(self.rule)

    @functools.cached_property
    def likelihood_power(self) -> float | None:
        return find_likelihood_power(self.rule)

    @functools.cached_property
    def filter_terms(self) -> tuple[str, ...]:
        return list_filter_terms(self.rule)

    @property
    def sums_predictives(self) -> bool:
        """Whether the evidence must be summed row by row, since the log likelihood does not determine it."""
        return self.discount.has_forgetting or self.likelihood_power is None

    def get_output_shape(self, row_count: int, point_count: int, rowwise: bool) -> tuple[int, ...]:
        """Return the shape of the increments that `advance` returns."""
        return (1 if self.likelihood_power == 1 else 2, row_count, point_count) if rowwise else (point_count,)

    def initial_state(self, parameters: Array) -> Array:
        return self.filter.initial_state(self.equations, parameters)

    def advance(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        """Return the state after `rows`, and the increments.

        The increments are the discounted sum over the rows, (points,). If `rowwise`, they have shape (1 or 2, rows,
        points): entry 0 holds the increments and entry -1 the log predictive densities, which coincide under Bayes'
        rule.
        """
        point_count, discount = state.shape[1], self.discount
        is_summed = self.rule.additive and not (rowwise or discount.has_forgetting or self._needs_variance)
        chunk_length = _MAX_CHUNK_LENGTH if is_summed else compute_rowwise_chunk_length(point_count)
        total = np.zeros(self.get_output_shape(len(rows), point_count, rowwise))
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), chunk_length):
                chunk = rows[start : start + chunk_length]
                if is_summed:
                    state, increments = self._advance_summed(parameters, state, chunk)
                    total = total + increments
                    continue
                state, increments, terms = self._advance_rowwise(parameters, state, chunk)
                if not rowwise:
                    total = discount.compute_total_retention(chunk) * total + discount.sum_discounted(chunk, increments)
                    continue
                total[0, start : start + chunk_length] = increments
                if len(total) > 1:
                    total[1, start : start + chunk_length] = terms["predictive"]
        return state, total

    @functools.cached_property
    def _needs_variance(self) -> bool:
        return needs_variance(self.rule)

    def _advance_summed(self, parameters: Array, state: Array, chunk: Array) -> tuple[Array, Array]:
        next_state, terms = self.filter.advance(self.equations, parameters, state, chunk, self.filter_terms)
        return self._check_shapes(state, next_state, self.rule.increments(terms), state.shape[1])

    def _advance_rowwise(
        self, parameters: Array, state: Array, chunk: Array
    ) -> tuple[Array, Array, Mapping[str, Array]]:
        """Return the next state, and each row's increments and terms, (rows, points)."""
        advance = (
            functools.partial(advance_with_variance, self.filter)
            if self._needs_variance
            else self.filter.advance_rowwise
        )
        next_state, terms = advance(self.equations, parameters, state, chunk, self.filter_terms)
        # A rule treats each point independently, so all rows can be flattened into one array of points.
        increments = self.rule.increments({name: terms[name].ravel() for name in self.rule.terms})
        self._check_shapes(state, next_state, increments, len(chunk) * state.shape[1])
        return next_state, increments.reshape(len(chunk), -1), terms

    def _check_shapes(
        self, state: Array, next_state: Array, increments: Array, increment_count: int
    ) -> tuple[Array, Array]:
        if next_state.shape != state.shape or increments.shape != (increment_count,):
            raise InferenceError(
                f"{type(self.filter).__name__} with {type(self.rule).__name__} returned a state of shape "
                f"{next_state.shape} and increments of shape {increments.shape} for a state of shape {state.shape}. "
                "Run `sbmi check` on them."
            )
        return next_state, increments


def find_likelihood_power(rule: UpdateRule) -> float | None:
    """Return the ratio of the increment to the log predictive density, or None unless `rule` is Bayes' or tempered.

    The rule's claim is verified numerically.
    """
    if not rule.is_bayes or needs_variance(rule):
        return None
    power = rule.power if isinstance(rule, TemperedRule) else 1.0
    expected = power * _PROBE_TERMS["predictive"]
    with np.errstate(all="ignore"):
        increments = rule.increments({name: _PROBE_TERMS.get(name, expected).copy() for name in rule.terms})
    is_proportional = np.shape(increments) == expected.shape and (np.abs(increments / expected - 1) < 1e-9).all()
    return power if is_proportional else None


def needs_variance(rule: UpdateRule) -> bool:
    """Return whether `rule` requires one of the `VARIANCE_TERMS`."""
    return any(term in VARIANCE_TERMS for term in rule.terms)


def list_filter_terms(rule: UpdateRule) -> tuple[str, ...]:
    """Return the terms that a filter must provide. The evidence requires "predictive", unless `rule` computes it."""
    terms = tuple(term for term in rule.terms if term not in VARIANCE_TERMS)
    return terms if "predictive" in terms or find_likelihood_power(rule) == 1 else (*terms, "predictive")


def compute_rowwise_chunk_length(point_count: int) -> int:
    """Return the number of rows whose per-row increments fit in the CPU cache."""
    return max(2**17 // max(point_count, 1), 1)
