"""Discounting of old rows under a rule with forgetting: their weights, and how many rows must be stored."""

import functools
import math
import sys
from collections.abc import Mapping

import attrs
import numpy as np

from ..contracts import FadingRule, UpdateRule
from ..errors import InferenceError
from ..numerics import Array

# All earlier rows together then have 0.002% of the total weight.
_HORIZON_HALF_LIVES = 16
# However fast the weights decay, a filter needs some rows to estimate the state.
_MIN_HORIZON = 256


@attrs.frozen
class HalfLife(FadingRule):
    """Wraps `rule` so that a row k steps old has weight 2^(-k / rows). It uses only the public rule contract."""

    rule: UpdateRule
    rows: float

    @property
    def terms(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.rule.terms

    @property
    def is_bayes(self) -> bool:
        return self.rule.is_bayes

    def increments(self, terms: Mapping[str, Array]) -> Array:
        return self.rule.increments(terms)

    def retention(self, t: Array, dt: Array) -> Array:
        rule_retention = self.rule.retention(t, dt) if isinstance(self.rule, FadingRule) else np.ones(len(t))
        return rule_retention * 0.5 ** (1 / self.rows)  # type: ignore[no-any-return]

    def horizon(self) -> int:
        return math.ceil(_HORIZON_HALF_LIVES * self.rows)


@attrs.frozen(eq=False, slots=False)
class Discount:
    """The row weights that a rule implies. If `rule` is None there is no forgetting, and every row has weight 1."""

    rule: FadingRule | None

    @classmethod
    def from_rule(cls, rule: UpdateRule) -> Discount:
        return cls(rule if isinstance(rule, FadingRule) else None)

    @property
    def has_forgetting(self) -> bool:
        return self.rule is not None

    def compute_retention(self, rows: Array) -> Array:
        """Return the factor by which each row multiplies the log likelihood before it."""
        if self.rule is None:
            return np.ones(len(rows))
        factors = np.broadcast_to(self.rule.retention(rows[:, 0], rows[:, 1]), len(rows))
        if not ((factors >= 0) & (factors <= 1)).all():
            raise InferenceError(f"{type(self.rule).__name__} returned a retention that is not between 0 and 1.")
        return factors

    def compute_total_retention(self, rows: Array) -> float:
        """Return the factor by which `rows` together multiply the log likelihood before them."""
        return float(self.compute_retention(rows).prod()) if self.has_forgetting else 1.0

    def compute_row_weights(self, rows: Array) -> Array:
        """Return the weight of each of `rows` after the last one."""
        return (
            np.append(np.cumprod(self.compute_retention(rows)[:0:-1])[::-1], 1)
            if self.has_forgetting
            else np.ones(len(rows))
        )

    def sum_discounted(self, rows: Array, increments: Array) -> Array:
        """Return the sum of `increments`, (rows, points), with each row discounted by the rows after it."""
        return np.einsum("t,tn->n", self.compute_row_weights(rows), increments)  # type: ignore[no-any-return]

    @functools.cached_property
    def horizon(self) -> int:
        """The number of latest rows that have non-negligible weight."""
        row_count = None if self.rule is None else self.rule.horizon()
        return sys.maxsize if row_count is None else max(row_count, _MIN_HORIZON)

    @property
    def max_history_length(self) -> int:
        """The history length at which the stored rows are truncated to the horizon."""
        return self.horizon * 3 // 2

    def get_effective_count(self, observation_count: int) -> int:
        """Return the row count at which an undiscounted posterior changes as slowly as this one does now."""
        return min(observation_count, self.horizon // 8)
