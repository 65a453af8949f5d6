"""Locating a filter's error: in the initial state, or in the prediction or the update of one row."""

import contextlib
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from ...problem import Problem, Series
from ...suite import PropertyViolation

type Comparison = Callable[[Problem], None]
"""Raises `PropertyViolation` if the filter disagrees with the reference solution of a problem."""


@contextlib.contextmanager
def _attach_diagnosis(diagnose: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except PropertyViolation as violation:
        violation.diagnose = diagnose
        raise


def locate_failure(
    problem: Problem, compare_moments: Comparison, compare_likelihood: Comparison
) -> contextlib.AbstractContextManager[None]:
    """Make the report of a `PropertyViolation` in this context name the first wrong step of the filter."""
    return _attach_diagnosis(lambda: _describe_first_error(problem, compare_moments, compare_likelihood))


def locate_bias(problem: Problem, compare: Comparison) -> contextlib.AbstractContextManager[None]:
    """Like `locate_failure`, for a noisy filter. One row's bias may be too small to measure, so no row is named."""

    def diagnose() -> str:
        series = attrs.evolve(problem.series, observations=np.full_like(problem.series.observations, math.nan))
        if _find_error(compare, attrs.evolve(problem, series=series)):
            return "The prediction, or the initial state, is wrong: the bias remains with every observation missing."
        return "The update is wrong: with every observation missing, no bias is found."

    return _attach_diagnosis(diagnose)


def _describe_first_error(problem: Problem, compare_moments: Comparison, compare_likelihood: Comparison) -> str:
    """Compare ever longer prefixes of the series. With its last row missing, a prefix ends in a prediction."""
    for row_count, y in enumerate(problem.series.observations, start=1):
        prefix = _truncate_problem(problem, row_count)
        moment_error, likelihood_error = _find_error(compare_moments, prefix), _find_error(compare_likelihood, prefix)
        if not (moment_error or likelihood_error):
            continue
        missing_count = int(np.isnan(y).sum())
        row = f"row {row_count}" + (f" ({missing_count} of {len(y)} values missing)" if missing_count else "")
        if error := _find_error(compare_moments, _truncate_problem(problem, row_count, mask_last_row=True)):
            initial_state_note = ", or the initial state," if row_count == 1 else ""
            return f"The prediction for {row}{initial_state_note} is wrong. {error}"
        if moment_error:
            return f"The update with {row} is wrong; its prediction is right. {moment_error}"
        return f"The update with {row} is wrong in its log density; the predicted and filtered moments are right."
    return ""


def _truncate_problem(problem: Problem, row_count: int, *, mask_last_row: bool = False) -> Problem:
    series = problem.series
    observations = series.observations[:row_count].copy()
    if mask_last_row:
        observations[-1] = math.nan
    inputs = {name: values[:row_count] for name, values in series.inputs.items()}
    return attrs.evolve(problem, series=Series(observations, inputs, series.time[:row_count]))


def _find_error(compare: Comparison, problem: Problem) -> str:
    """Return the message of the error that `compare` raises, or an empty string."""
    try:
        compare(problem)
    except Exception as error:
        return str(error) or type(error).__name__
    return ""
