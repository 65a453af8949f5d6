"""Conformance properties of an update rule."""

import math

import numpy as np
from hypothesis import strategies as st

from ...contracts import FadingRule, TemperedRule, UpdateRule
from ...contracts.update_rule import VARIANCE_TERMS
from ...numerics import Array
from .. import strategies
from ..problem import Problem
from ..references import compute_reference
from ..suite import Suite, call_without_mutation, require, require_array, require_close, require_stateless_calls
from .filters import harness

TERMS = (*harness.TERMS, *VARIANCE_TERMS)

suite = Suite()
_problems = strategies.problems(strategies.models(linear=True), min_points=2)
_term_values = st.lists(st.sampled_from([-1.0, 0.0, 2.5, -40.0, -1e4]), min_size=3, max_size=3)
_observed_counts = st.lists(st.sampled_from([1.0, 2.0, 0.0]), min_size=3, max_size=3)
_terms = st.fixed_dictionaries(dict.fromkeys(TERMS, _term_values) | {"observed_count": _observed_counts})


def _select_declared_terms(
    rule: UpdateRule, terms: dict[str, list[float]], points: slice = slice(None)
) -> dict[str, Array]:
    return {term: np.array(terms[term][points]) for term in rule.terms}


@suite.add()
def declares_its_terms(rule: UpdateRule) -> None:
    """`terms` is a nonempty tuple of terms that filters or the engine can provide."""
    terms = getattr(rule, "terms", None)
    is_valid = isinstance(terms, tuple) and bool(terms) and set(terms) <= set(TERMS)
    require(is_valid, f"terms must be a tuple of one or more of {TERMS}; got {terms!r}.")


@suite.add(terms=_terms)
def returns_the_documented_shapes(rule: UpdateRule, terms: dict[str, list[float]]) -> None:
    """Given only the declared terms, `increments` returns a finite value for each point."""
    require_array("The increments", rule.increments(_select_declared_terms(rule, terms)), (3,))


@suite.add(lambda rule: None if rule.is_bayes else "it does not claim to be Bayes' rule", problem=_problems)
def agrees_with_bayes(rule: UpdateRule, problem: Problem) -> None:
    """Given the exact terms of each row, the increments sum to the exact log likelihood, times `power` if tempered."""
    advice = "If this is not meant to be Bayes' rule, set `is_bayes = False`."
    require(set(rule.terms).isdisjoint(VARIANCE_TERMS), f"Bayes' rule does not depend on {VARIANCE_TERMS}. {advice}")
    reference = compute_reference(problem)
    rows = range(len(problem.series.observations))
    total = sum(rule.increments({term: reference.terms[term][row].copy() for term in rule.terms}) for row in rows)
    expected = reference.log_likelihood * (rule.power if isinstance(rule, TemperedRule) else 1)
    require_close(f"{advice} The sum of the increments", total, expected, 1e-8 * reference.error_scale.sum(axis=0))


@suite.add(lambda rule: None if rule.additive else "it is not declared additive", first=_terms, second=_terms)
def is_additive_if_it_says(rule: UpdateRule, first: dict[str, list[float]], second: dict[str, list[float]]) -> None:
    """The increment of the summed terms of two rows is the sum of their increments."""
    increment_of_sum = rule.increments({term: np.add(first[term], second[term]) for term in rule.terms})
    sum_of_increments = rule.increments(_select_declared_terms(rule, first)) + rule.increments(
        _select_declared_terms(rule, second)
    )
    require_close("The increment of the sum", increment_of_sum, sum_of_increments)


@suite.add(terms=_terms)
def treats_points_independently(rule: UpdateRule, terms: dict[str, list[float]]) -> None:
    """A point's increment does not depend on the other points, so the rule does not normalise."""
    single_increment = rule.increments(_select_declared_terms(rule, terms, slice(1)))
    require_close(
        "The first point's increment in a batch of one",
        single_increment,
        rule.increments(_select_declared_terms(rule, terms))[:1],
    )


@suite.add(terms=_terms)
def isolates_a_broken_point(rule: UpdateRule, terms: dict[str, list[float]]) -> None:
    """A point whose terms are NaN gets zero weight, and the other points are unaffected."""
    increments = rule.increments(
        _select_declared_terms(rule, {term: [*values[:2], math.nan] for term, values in terms.items()})
    )
    require(not increments[2] > -math.inf, f"NaN terms gave the increment {increments[2]:g}.")
    require_close(
        "With NaN terms at another point, the increment",
        increments[:2],
        rule.increments(_select_declared_terms(rule, terms))[:2],
    )


@suite.add(terms=_terms)
def leaves_its_arguments_unchanged(rule: UpdateRule, terms: dict[str, list[float]]) -> None:
    """`increments` does not modify the terms."""
    call_without_mutation(rule.increments, _select_declared_terms(rule, terms))


@suite.add(terms=_terms, other_terms=_terms)
def keeps_nothing_between_calls(
    rule: UpdateRule, terms: dict[str, list[float]], other_terms: dict[str, list[float]]
) -> None:
    """`increments` is stateless: the same call gives the same result, in an array that no later call overwrites."""
    require_stateless_calls(
        lambda: rule.increments(_select_declared_terms(rule, terms)),
        lambda: rule.increments(_select_declared_terms(rule, other_terms)),
    )


@suite.add(first_t=st.integers(1, 10**6))
def retains_a_share_of_the_past(rule: FadingRule, first_t: int) -> None:
    """Each row's retention is in [0, 1] and independent of other rows.

    The product over `horizon` rows is below 0.001.
    """
    horizon = rule.horizon()
    t = first_t + np.arange(float(min(horizon or 5, 10**6)))
    retention = rule.retention(t, np.ones(len(t)))
    require_array("The retention", retention, t.shape)
    require(
        (retention >= 0) & (retention <= 1), f"The retention ranges from {retention.min():g} to {retention.max():g}."
    )
    require_close("The last row's retention in a batch of one", rule.retention(t[-1:], np.ones(1)), retention[-1:])
    require(
        horizon != len(t) or retention.prod() < 1e-3,
        f"The cumulative retention over the horizon is {retention.prod():.2g}, not below 0.001.",
    )


suite["retains_a_share_of_the_past"] = suite.restrict_to(FadingRule)["retains_a_share_of_the_past"]
