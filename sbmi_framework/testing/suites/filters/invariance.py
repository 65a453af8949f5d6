"""Filter properties that let the engine partition points among threads, and rows among calls, arbitrarily."""

import math
from typing import Any

import attrs
import numpy as np

from ....contracts import Filter
from ....numerics import Array
from ...problem import Problem
from ...suite import (
    Suite,
    call_without_mutation,
    require,
    require_array,
    require_stateless_calls,
    require_thread_safety,
)
from .harness import ACCEPTED, require_same_run, run_filter

# Larger than every SIMD vector width of a compiled filter, and a multiple of none.
_LARGE_BATCH_SIZE = 37

suite = Suite()


@suite.add(**ACCEPTED(min_points=2))
def treats_points_independently(filter: Filter, problem: Problem) -> None:
    """A point's results depend neither on the other points in its batch nor on its index."""
    full_batch = run_filter(filter, problem)
    point_count = problem.parameters.shape[1]
    for label, indices in (
        ("In a batch of one", [point_count - 1]),
        ("In a larger batch", np.arange(_LARGE_BATCH_SIZE)[::-1] % point_count),
    ):
        actual = run_filter(filter, problem, parameters=problem.parameters[:, indices])
        require_same_run(label, actual, full_batch.select_points(indices))


@suite.add(**ACCEPTED(min_length=2), chunk_size=[1, 3])
def is_unaffected_by_chunking(filter: Filter, problem: Problem, chunk_size: int) -> None:
    """Splitting the rows among several calls gives the same state and total terms as a single call."""
    rows = problem.rows
    chunks = np.split(rows, range(min(chunk_size, len(rows) - 1), len(rows), chunk_size))
    actual = run_filter(filter, problem, rows=chunks[0])
    for chunk in chunks[1:]:
        chunk_run = run_filter(filter, problem, rows=chunk, state=actual.state)
        actual = chunk_run._replace(
            terms={term: actual.terms[term] + chunk_run.terms[term] for term in chunk_run.terms}
        )
    require_same_run(f"In {len(chunks)} calls", actual, run_filter(filter, problem))


_PARAMETRISED = ACCEPTED._replace(predicate=lambda _, equations: bool(equations.parameters))


@suite.add(**_PARAMETRISED(min_points=2, gaps=False), value=[math.nan, 0.0, -1.0, 1e100, 1e-100])
def isolates_a_broken_point(filter: Filter, problem: Problem, value: float) -> None:
    """With every parameter of the last point set to `value`, nothing is raised and the other points are unaffected.

    NaN parameters give a non-finite likelihood.
    """
    parameters = problem.parameters.copy()
    parameters[:, -1] = value
    actual = run_filter(filter, problem, parameters=parameters)
    valid_points = slice(-1)
    require_same_run(
        "With an invalid point in the batch",
        actual.select_points(valid_points),
        run_filter(filter, problem).select_points(valid_points),
    )
    if math.isnan(value):
        for label, values in actual.log_likelihoods.items():
            require(not np.isfinite(values[-1]), f"{label} is {values[-1]:g} for parameters that are NaN.")


@suite.add(**ACCEPTED())
def leaves_its_arguments_unchanged(filter: Filter, problem: Problem) -> None:
    """No method modifies an array argument."""
    equations, parameters = problem.equations, problem.parameters.copy()
    filter = filter.choose(equations)
    state = call_without_mutation(filter.initial_state, equations, parameters)
    state, _ = call_without_mutation(filter.advance, equations, parameters, state, problem.rows, filter.terms)
    call_without_mutation(filter.moments, equations, state)
    call_without_mutation(filter.draw, equations, state, np.random.default_rng(0))
    call_without_mutation(filter.constrain, equations, call_without_mutation(filter.unconstrain, equations, state))


def _advance_without_copying(filter: Filter, problem: Problem) -> tuple[Array, Any]:
    """Return the arrays that `advance` itself returns; `run_filter` would copy them."""
    equations, parameters = problem.equations, problem.parameters.copy()
    filter = filter.choose(equations)
    return filter.advance(
        equations, parameters, filter.initial_state(equations, parameters), problem.rows, filter.terms
    )


def _perturb_problem(problem: Problem) -> Problem:
    """Return a different problem with the same shapes, so that a filter would reuse any cached buffer."""
    series = attrs.evolve(problem.series, observations=problem.series.observations[::-1])
    return Problem(problem.model, problem.parameters * 0.9, series)


@suite.add(**ACCEPTED())
def keeps_nothing_between_calls(filter: Filter, problem: Problem) -> None:
    """The filter is stateless: the same call gives the same result, in arrays that no later call overwrites."""
    require_stateless_calls(
        lambda: _advance_without_copying(filter, problem),
        lambda: _advance_without_copying(filter, _perturb_problem(problem)),
    )


@suite.add(**ACCEPTED(min_length=4, max_points=2))
def is_safe_on_threads(filter: Filter, problem: Problem) -> None:
    """Concurrent calls from two threads give the same results as sequential calls."""
    require_thread_safety(
        lambda: _advance_without_copying(filter, problem),
        lambda: _advance_without_copying(filter, _perturb_problem(problem)),
    )


@suite.add(**ACCEPTED(min_length=2))
def gives_each_rows_terms(filter: Filter, problem: Problem) -> None:
    """`advance_rowwise` returns the same state as `advance`, and per-row terms that sum to its totals."""
    baseline = run_filter(filter, problem)
    rows = problem.rows
    parameters = problem.parameters.copy()
    initial_state = baseline.filter.initial_state(baseline.equations, parameters)
    state, terms = baseline.filter.advance_rowwise(
        baseline.equations, parameters, initial_state, rows, tuple(baseline.terms)
    )
    for term in baseline.terms:
        require_array(f"The term {term!r}", terms[term], (len(rows), parameters.shape[1]))
    summed = {term: terms[term].sum(axis=0) for term in baseline.terms}
    require_same_run("In advance_rowwise", baseline._replace(state=state, terms=summed), baseline)


@suite.add(**ACCEPTED(min_length=2))
def gives_each_rows_state(filter: Filter, problem: Problem) -> None:
    """For one point, `advance_with_states` returns the states and terms of calling `advance` on each row in turn."""
    baseline = run_filter(filter, problem)
    rows = problem.rows
    parameters = problem.parameters[:, :1].copy()
    terms = tuple(baseline.terms)
    arguments = (
        baseline.equations,
        parameters,
        baseline.filter.initial_state(baseline.equations, parameters),
        rows,
        terms,
    )
    actual_states, actual_terms = baseline.filter.advance_with_states(*arguments)
    # The base class's implementation calls `advance` once per row.
    expected_states, expected_terms = Filter.advance_with_states(baseline.filter, *arguments)
    require_array("The states", actual_states, expected_states.shape)
    require_same_run(
        "In advance_with_states",
        baseline._replace(state=actual_states, terms=dict(actual_terms)),
        baseline._replace(state=expected_states, terms=dict(expected_terms)),
    )
