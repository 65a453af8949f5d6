"""Regimes, the categorical components of a state, and the Markov chain of a state that has no other components."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..distributions import Distribution, Mixture
from ..numerics import Array, Expr, Symbols, substitute, wrap_all
from ..numerics.expressions import ONE
from ..tracing import make_model_error, merge_branches, trace_function

MAX_REGIMES = 64


class Regimes(NamedTuple):
    """Every combination of values of the state's regimes. A state without regimes has one empty combination."""

    components: tuple[int, ...]
    """The indices of the state components that are regimes."""
    labels: tuple[tuple[int, ...], ...]
    """The values of those components in each combination."""

    @classmethod
    def from_distribution(cls, distribution: Distribution) -> Regimes:
        components = tuple(index for index, count in enumerate(distribution.categories) if count)
        return cls(
            components, tuple(itertools.product(*(range(distribution.categories[index]) for index in components)))
        )

    def given(self, expressions: Any, x: Symbols, number: int) -> Any:
        """Substitute the combination with index `number` for the regimes of the state `x` in `expressions`."""
        return substitute(expressions, x[list(self.components)], self.labels[number])

    def number(self, location: Symbols) -> int:
        """Return the index of the combination that a branch with this `location` leads to."""
        return self.labels.index(tuple(int(float(location[index])) for index in self.components))

    def trace_method(
        self, method: Callable[..., Any], x: Symbols, is_scalar_state: bool, namespace: Any, convert: Any
    ) -> Any:
        """Trace a model's `method` once per combination, and merge the distributions.

        The method receives each regime as a constant, so it can use the regime as a list index.
        """
        merged = None
        for label in reversed(self.labels):
            state = x.copy()
            state[list(self.components)] = label
            distribution = trace_function(method, state[0] if is_scalar_state else state, namespace, convert=convert)
            is_in_regime = functools.reduce(
                Expr.__and__,
                [x[component] == value for component, value in zip(self.components, label, strict=True)],
                ONE,
            )
            try:
                merged = distribution if merged is None else _merge_distributions(is_in_regime, distribution, merged)
            except ValueError as error:
                raise make_model_error(error, method) from None
        return merged


def _merge_distributions(condition: Expr, if_true: Distribution, if_false: Distribution) -> Any:
    try:
        return merge_branches(condition, if_true, if_false)
    except TypeError:
        # Distributions of different types cannot be merged field by field.
        return Mixture([condition, 1 - condition], [if_true, if_false])


class Chain(NamedTuple):
    """The Markov chain of a state that consists only of regimes. Entries are expressions of parameters and row."""

    states: Array
    """The state vector of each regime: (state_size, regimes)."""
    initial: Symbols
    """The probability of each regime at time 0."""
    matrix: Symbols
    """The transition probabilities: entry (i, j) is that of moving from regime i to regime j."""
    log_densities: Symbols
    """The log density of the observation in each regime."""

    @classmethod
    def from_distributions(
        cls, regimes: Regimes, x: Symbols, initial: Distribution, transition: Distribution, log_density: Any
    ) -> Chain | None:
        """Build the chain, or return None if `initial` or `transition` cannot be enumerated as branches."""
        if initial.branches() is None or transition.branches() is None:
            return None
        regime_indices = range(len(regimes.labels))

        def compute_probabilities(distribution: Distribution) -> Symbols:
            probabilities = wrap_all(np.zeros(len(regime_indices)))
            for branch in distribution.branches() or ():
                probabilities[regimes.number(branch.location)] += branch.weight
            return probabilities

        next_probabilities = compute_probabilities(transition)
        return cls(
            np.array(regimes.labels, dtype=float).T,
            compute_probabilities(initial),
            wrap_all([regimes.given(next_probabilities, x, index) for index in regime_indices]),
            wrap_all([regimes.given(log_density, x, index) for index in regime_indices]),
        )
