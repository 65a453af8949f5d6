"""Filter properties that check its declarations and the shapes of its results."""

import math

from ....contracts import Filter
from ....contracts.filter import resolve_filter
from ...problem import Problem
from ...samples import get_equations
from ...suite import Suite, require, require_array, require_covariance
from ...user_models import USER_MODELS
from .harness import ACCEPTED, ALL_SAMPLES, IDENTITY_TERMS, TERMS, require_same_run, run_filter

suite = Suite()


@suite.add()
def declares_what_it_offers(filter: Filter) -> None:
    """`terms` is a tuple that defines a likelihood, `tolerance` is finite, and `refusal` returns None or a reason."""
    require(isinstance(filter.terms, tuple), f"terms must be a tuple, such as ('predictive',); got {filter.terms!r}.")
    defines_likelihood = "predictive" in filter.terms or set(IDENTITY_TERMS) <= set(filter.terms)
    require(defines_likelihood, f"terms must contain 'predictive', or all of {IDENTITY_TERMS}; got {filter.terms}.")
    require(set(filter.terms) <= set(TERMS), f"terms must be among {TERMS}; got {filter.terms}.")
    require(0 <= filter.tolerance < math.inf, f"tolerance must be finite and nonnegative; got {filter.tolerance}.")
    for equations in map(get_equations, ALL_SAMPLES):
        _, reason = resolve_filter(filter, equations)
        require(reason is None or (isinstance(reason, str) and reason != ""), f"refusal returned {reason!r}.")


@suite.add()
def accepts_a_model(filter: Filter) -> None:
    """The filter accepts at least one sample model. Otherwise no other property can be tested."""
    models = USER_MODELS.get() or ALL_SAMPLES
    _, reason = resolve_filter(filter, get_equations(models[0]))
    rejected_models = "the model" if len(models) == 1 else f"all {len(models)} models; the first"
    require(bool(ACCEPTED.select_models(filter)), f"The filter rejects {rejected_models} because {reason}.")


@suite.add(**ACCEPTED(every_model=True))
def returns_the_documented_shapes(filter: Filter, problem: Problem) -> None:
    """States, terms and moments are float arrays with a column for each point, and the state keeps its shape."""
    equations = problem.equations
    point_count = problem.parameters.shape[1]
    filter = filter.choose(equations)
    state_size = equations.state_size
    initial_state = filter.initial_state(equations, problem.parameters.copy())
    require_array("The initial state", initial_state, (len(initial_state), point_count))
    state, terms = filter.advance(equations, problem.parameters.copy(), initial_state, problem.rows, filter.terms)
    require_array("The state after advance", state, initial_state.shape)
    for term in filter.terms:
        require(term in terms, f"advance omitted the term {term!r}.")
        require_array(f"The term {term!r}", terms[term], (point_count,))
    mean, covariance = filter.moments(equations, state)
    require_array("The mean", mean, (state_size, point_count))
    require_array("The covariance", covariance, (state_size, state_size, point_count))
    require_covariance("The covariance", covariance)


_SEVERAL_TERMS = ACCEPTED._replace(
    skip_reason="it provides only one term",
    predicate=lambda filter, _: "predictive" in filter.terms and len(filter.terms) > 1,
)


@suite.add(**_SEVERAL_TERMS())
def gives_a_term_alone(filter: Filter, problem: Problem) -> None:
    """The predictive term and the state do not depend on which other terms are requested."""
    require_same_run(
        "With one term requested", run_filter(filter, problem, terms=("predictive",)), run_filter(filter, problem)
    )
