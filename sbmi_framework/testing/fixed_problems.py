"""The filtering problems that are tested on every run, whatever the seed."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..contracts import Model
from ..models.simulation import simulate
from ..numerics import Array
from .problem import Problem, Series
from .samples import LinearSample, Sample, get_equations, list_parameter_values

# No sample model has this many states or observed components, so an array with swapped axes cannot broadcast.
_POINT_COUNT = 5
_LONG_SERIES_LENGTH = 60
# About ten predictive sd of the sample models.
_OUTLIER_SIZE = 20


def make_fixed_problem(
    model: Model,
    *,
    min_points: int = 1,
    max_points: int = _POINT_COUNT,
    min_length: int = 1,
    max_length: int | None = None,
    gaps: bool = True,
    unit: float = 1.0,
) -> Problem:
    """Return a problem with distinct parameter values, uneven times and, with `gaps`, each pattern of missing values.

    The options are those of `strategies.problems`, and the `unit` of a linear sample model. Equal arguments give the
    same object, so that its reference solution is computed once.
    """
    return _make_cached_problem(_ModelKey(model), max(min_points, max_points), min_length, max_length, gaps, unit)


@attrs.frozen
class _ModelKey:
    """Compares models by identity, because a model need not be hashable."""

    model: Model = attrs.field(eq=id)


@functools.lru_cache(maxsize=512)
def _make_cached_problem(
    key: _ModelKey, point_count: int, min_length: int, max_length: int | None, gaps: bool, unit: float
) -> Problem:
    model = key.model
    equations = get_equations(model)
    points = make_fixed_points(model, point_count, unit)
    patterns = _list_missing_patterns(equations.observation_size)
    # Leading complete rows let a filter's covariance converge before the first missing value.
    leading_rows = np.zeros((max(min_length - len(patterns), 0), equations.observation_size), dtype=bool)
    is_missing = np.vstack([leading_rows, patterns])[:max_length] & gaps
    length = len(is_missing)
    inputs = {name: 1.0 + (np.arange(length) + index + 1) % 3 for index, name in enumerate(equations.inputs)}
    time = np.cumsum(np.resize([1.0, 2.0, 0.5, 1.0], length))
    series = simulate_series(model, points[:, 0], inputs, time, is_missing, seed=0)
    return Problem(model, points, series)


def make_fixed_points(model: Model, point_count: int, unit: float = 1.0) -> Array:
    """Return plausible points, (parameters, points). Each parameter cycles through its values with its own offset."""
    rows = [
        [values[(index + point + 1) % len(values)] for point in range(point_count)]
        for index, values in enumerate(list_parameter_values(model, unit))
    ]
    return np.array(rows).reshape(-1, point_count)


def _list_missing_patterns(size: int) -> Array:
    """Return the missing flags of each row, (rows, size). Up to three components, every combination occurs."""
    partial_patterns = list(itertools.product([False, True], repeat=min(size, 3)))[1:-1]
    patterns = [[False], [False], *partial_patterns, [True], [True], [False], [False]]
    return np.array([np.resize(pattern, size) for pattern in patterns])


def simulate_series(
    model: Model, point: Array, inputs: Mapping[str, Any], time: Array, is_missing: Array, seed: int
) -> Series:
    """Simulate `model` at the parameter vector `point`. `is_missing` has the shape of the observations."""
    equations = get_equations(model)
    rows = Series(np.full(is_missing.shape, math.nan), inputs, time).rows(equations)
    values = simulate(equations, point, rows, np.random.default_rng(seed)).observations.reshape(is_missing.shape)
    if isinstance(model, Sample):
        values = np.vectorize(lambda value: float(f"{value:.{model.significant_digits}g}"))(values)
    return Series(np.where(is_missing, math.nan, values), inputs, time)


def list_edge_case_problems(models: Sequence[Model], *, gaps: bool) -> list[Problem]:
    """Return problems with extreme units, special values and a long series, on the first linear sample in `models`."""
    linear_models = [model for model in models if isinstance(model, LinearSample)]
    return list(_make_edge_case_problems(linear_models[0], gaps)) if linear_models else []


@functools.cache
def _make_edge_case_problems(model: LinearSample, gaps: bool) -> tuple[Problem, ...]:
    problem = make_fixed_problem(model, max_points=2, gaps=gaps)
    # A zero, which a truth test mistakes for a missing value; a repeated value; and an outlier.
    observations = problem.series.observations.copy()
    observations[0] = math.nan if gaps else observations[1]
    observations[-2] = 0
    observations[-1] += _OUTLIER_SIZE
    return (
        attrs.evolve(problem, series=attrs.evolve(problem.series, observations=observations)),
        *(make_fixed_problem(model, max_points=2, gaps=gaps, unit=unit) for unit in (1e3, 1e-3)),
        make_fixed_problem(model, max_points=2, min_length=_LONG_SERIES_LENGTH, gaps=gaps),
    )
