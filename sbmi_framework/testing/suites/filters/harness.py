"""Helpers of the filter properties: select the applicable models, run a filter and compare its results."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st

from ....contracts import Filter, Model, NoisyFilter
from ....contracts.filter import resolve_filter
from ....models.equations import Equations
from ....numerics import Array
from ... import strategies
from ...fixed_problems import list_edge_case_problems, make_fixed_problem
from ...problem import Problem
from ...samples import SAMPLES, WIDE, LinearSample, Sample, get_equations
from ...state_samples import STATE_SAMPLES
from ...suite import Examples, require_close
from ...user_models import USER_MODELS

IDENTITY_TERMS = ("observation", "state_prediction", "state_filtering")
"""The terms of the identity log p(y) = observation + state_prediction - state_filtering."""
TERMS = ("predictive", *IDENTITY_TERMS)
ALL_SAMPLES = (*SAMPLES, *WIDE, *STATE_SAMPLES)
EXACT_TOLERANCE = 2e-3
"""The maximum error, in nats per observation, of a filter whose `is_exact` is true."""
MAX_STANDARD_ERRORS = 6.0
"""The tolerance of statistical checks. A correct filter exceeds this about once in 500 million trials."""


class ModelScope(NamedTuple):
    """The sample models to which a property applies."""

    skip_reason: str
    """Why the property is skipped if no model is selected."""
    candidates: Sequence[Sample] = ALL_SAMPLES
    predicate: Callable[[Filter, Equations], bool] = lambda filter, equations: True

    def select_models(self, filter: Filter) -> list[Model]:
        """Return the candidates that `filter` accepts and that satisfy `predicate`. The user's models replace them."""
        candidates: Sequence[Model] = self.candidates
        if user_models := USER_MODELS.get():
            is_linear_scope = all(isinstance(model, LinearSample) for model in self.candidates)
            candidates = [
                model
                for model in user_models
                if self.candidates is ALL_SAMPLES or (is_linear_scope and get_equations(model).is_linear_gaussian)
            ]
        matches = ((model, *resolve_filter(filter, get_equations(model))) for model in candidates)
        return [
            model
            for model, chosen_filter, rejection_reason in matches
            if rejection_reason is None and self.predicate(chosen_filter, get_equations(model))
        ]

    def get_skip_reason(self, filter: Filter) -> str | None:
        if self.select_models(filter):
            return None
        return "it does not apply to this filter on this model" if USER_MODELS.get() else self.skip_reason

    def __call__(self, *, every_model: bool = False, edge_cases: bool = False, **options: Any) -> dict[str, Any]:
        """Return the keyword arguments of `Suite.add` for a property that takes one `problem`.

        There is a fixed problem for each of `_select_representatives` or, with `every_model`, for each model.
        `edge_cases` adds those of `list_edge_case_problems`. `options` go to `strategies.problems`.
        """

        def make_examples(filter: Filter) -> Examples:
            models = self.select_models(filter)
            fixed_models = models if every_model or USER_MODELS.get() else _select_representatives(models)
            problems = [make_fixed_problem(model, **options) for model in fixed_models]
            if edge_cases:
                problems += list_edge_case_problems(models, gaps=options.get("gaps", True))
            generated_models = [model for model in models if not any(model is wide for wide in WIDE)] or models
            return Examples(problems, strategies.problems(st.sampled_from(generated_models), **options))

        return {"unless": self.get_skip_reason, "problem": make_examples}


def _select_representatives(models: Sequence[Model]) -> list[Model]:
    """Return the first nonlinear model and the largest linear one."""
    linear_models = [model for model in models if isinstance(model, LinearSample)]
    linear_models.sort(key=lambda model: get_equations(model).state_size + get_equations(model).observation_size)
    return [*[model for model in models if not isinstance(model, LinearSample)][:1], *linear_models[-1:]]


def is_noiseless(filter: Filter, equations: Equations) -> bool:
    return not isinstance(filter, NoisyFilter)


ACCEPTED = ModelScope("it rejects every sample model")
NOISELESS = ModelScope("it is noisy, or rejects every sample model", predicate=is_noiseless)


class FilterRun(NamedTuple):
    """The final state of a filter and its likelihood terms, summed over the rows."""

    filter: Filter
    """The result of `Filter.choose` for the model."""
    equations: Equations
    state: Array
    terms: dict[str, Array]

    @property
    def moments(self) -> tuple[Array, Array]:
        return self.filter.moments(self.equations, self.state)

    @property
    def log_likelihoods(self) -> dict[str, Array]:
        """The log likelihood by each formula that the terms allow, keyed by its label in failure messages."""
        estimates = {"The predictive term": self.terms["predictive"]} if "predictive" in self.terms else {}
        if set(IDENTITY_TERMS) <= set(self.terms):
            observation, prediction, filtering = (self.terms[term] for term in IDENTITY_TERMS)
            estimates["observation + state_prediction - state_filtering"] = observation + prediction - filtering
        return estimates

    def select_points(self, indices: Any) -> FilterRun:
        terms = {name: values[indices] for name, values in self.terms.items()}
        return self._replace(state=np.ascontiguousarray(self.state[:, indices]), terms=terms)


def run_filter(
    filter: Filter,
    problem: Problem,
    *,
    parameters: Array | None = None,
    rows: Array | None = None,
    state: Array | None = None,
    terms: tuple[str, ...] | None = None,
) -> FilterRun:
    """Run `filter` on `problem`. The keyword arguments override the problem's values and the filter's defaults.

    The filter receives copies, so one that modifies its arguments fails only `leaves_its_arguments_unchanged`.
    """
    equations = problem.equations
    filter = filter.choose(equations)
    parameters = problem.parameters if parameters is None else parameters
    state = filter.initial_state(equations, parameters.copy()) if state is None else state
    rows = problem.rows if rows is None else rows
    terms = terms or tuple(filter.terms)
    state, totals = filter.advance(equations, parameters.copy(), state.copy(), rows.copy(), terms)
    return FilterRun(filter, equations, np.copy(state), {term: np.copy(totals[term]) for term in terms})


def require_moments(
    label: str,
    actual: tuple[Array, Array],
    expected: tuple[Array, Array],
    tolerance_in_sd: Any,
    absolute_tolerances: Any = (0, 0),
) -> None:
    """Compare two `(mean, covariance)` pairs. `absolute_tolerances` has one additional tolerance for each moment."""
    sd = np.sqrt(np.abs(np.einsum("iin->in", expected[1])))
    require_close(
        f"{label}, the mean",
        actual[0],
        expected[0],
        tolerance_in_sd * sd + 1e-12 * np.abs(expected[0]) + absolute_tolerances[0],
    )
    require_close(
        f"{label}, the covariance",
        actual[1],
        expected[1],
        2 * tolerance_in_sd * sd[:, None] * sd + absolute_tolerances[1],
    )


def require_same_run(label: str, actual: FilterRun, expected: FilterRun) -> None:
    for term in actual.terms:
        require_close(f"{label}, the term {term!r}", actual.terms[term], expected.terms[term])
    require_moments(label, actual.moments, expected.moments, 1e-9)


def to_standard_deviations(nats: Any) -> Any:
    """Convert a tolerance in nats to the shift of a Gaussian's mean, in sd, with that Kullback-Leibler divergence."""
    return np.sqrt(2 * np.maximum(nats, 1e-16))
