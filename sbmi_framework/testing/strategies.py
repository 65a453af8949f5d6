"""Hypothesis strategies for the inputs of components. They use round numbers, so that shrunk examples are readable."""

from typing import Any

import numpy as np
from hypothesis import strategies as st
lazy from scipy import stats

from ..contracts import Model, Prior
from ..inference.options import SciPyPrior
from ..numerics import Array
from ..posterior.grid import Grid
from ..posterior.space import Dimension, Space
from .fixed_problems import simulate_series
from .problem import Problem, Series
from .samples import LINEAR, NONLINEAR, SAMPLES, LinearSample, get_equations, list_parameter_values

__all__ = ["Problem", "Series", "grids", "models", "parameters", "priors", "problems", "series", "spaces"]


def models(*, linear: bool | None = None) -> st.SearchStrategy[Model]:
    """Generate small sample models, of ten structures.

    Parameters
    ----------
    linear : bool, optional
        True selects only the linear Gaussian models, and False only the others.

    Returns
    -------
    SearchStrategy[Model]
        A strategy that samples from the selected models.
    """
    return st.sampled_from(SAMPLES if linear is None else LINEAR if linear else NONLINEAR)


@st.composite
def parameters(draw: st.DrawFn, model: Model, *, min_points: int = 1, max_points: int = 4) -> Array:
    """Generate batches of plausible parameter points.

    Parameters
    ----------
    model : Model
        Any model.
    min_points, max_points : int
        Inclusive bounds on the number of points.

    Returns
    -------
    SearchStrategy[ndarray]
        Arrays of shape (parameters, points), in natural units.
    """
    point_count = draw(st.integers(min_points, max_points))
    # Varying the unit detects an absolute constant, such as a jitter, that suits only data of order one.
    unit = draw(st.sampled_from([1.0, 1e3, 1e-3])) if isinstance(model, LinearSample) else 1.0
    choices = list_parameter_values(model, unit)
    return np.array([[draw(st.sampled_from(values)) for _ in range(point_count)] for values in choices]).reshape(
        -1, point_count
    )


def get_central_parameters(model: Model) -> Array:
    """Return the first typical value of each parameter, usually its prior median. The shape is (parameters,)."""
    return np.array([values[0] for values in list_parameter_values(model)])


@st.composite
def series(
    draw: st.DrawFn,
    model: Model,
    at: Array | None = None,
    *,
    min_length: int = 1,
    max_length: int = 8,
    gaps: bool = True,
) -> Series:
    """Generate series simulated from a model, with irregular times and inputs from 1 to 3.

    Parameters
    ----------
    model : Model
        Any model.
    at : ndarray of shape (parameters,), optional
        The parameter point to simulate at. By default it is drawn from `parameters(model)`.
    min_length, max_length : int
        Inclusive bounds on the number of rows.
    gaps : bool
        Whether values may be missing.

    Returns
    -------
    SearchStrategy[Series]
        Series whose first time is 1.
    """
    equations = get_equations(model)
    point = draw(parameters(model, max_points=1))[:, 0] if at is None else at
    observation_size = equations.observation_size
    missing_flags = st.sampled_from([False, False, False, True] if gaps else [False])
    row_strategy = st.tuples(
        st.sampled_from([1.0, 2.0, 0.5]),
        st.tuples(*[st.integers(1, 3)] * len(equations.inputs)),
        st.tuples(*[missing_flags] * observation_size),
    )
    time_steps, input_values, is_missing = map(
        np.array, zip(*draw(st.lists(row_strategy, min_size=min_length, max_size=max_length)), strict=True)
    )
    inputs = {name: input_values[:, column].astype(float) for column, name in enumerate(equations.inputs)}
    time = 1 + np.cumsum(time_steps) - time_steps[0]
    return simulate_series(model, point, inputs, time, is_missing, draw(st.integers(0, 999)))


@st.composite
def problems(
    draw: st.DrawFn,
    models: st.SearchStrategy[Model] = models(),  # noqa: B008
    *,
    min_points: int = 1,
    max_points: int = 4,
    min_length: int = 1,
    max_length: int = 8,
    gaps: bool = True,
) -> Problem:
    """Generate filtering problems.

    Parameters
    ----------
    models : SearchStrategy[Model]
        The models to draw from. By default, all sample models.
    min_points, max_points : int
        Inclusive bounds on the number of parameter points.
    min_length, max_length : int
        Inclusive bounds on the number of rows.
    gaps : bool
        Whether values may be missing.

    Returns
    -------
    SearchStrategy[Problem]
        Problems whose series is simulated at the first parameter point.
    """
    model = draw(models)
    points = draw(parameters(model, min_points=min_points, max_points=max_points))
    data = draw(series(model, points[:, 0], min_length=min_length, max_length=max_length, gaps=gaps))
    return Problem(model, points, data)


@st.composite
def grids(
    draw: st.DrawFn,
    *,
    min_dimensions: int = 1,
    max_dimensions: int = 3,
    min_nodes: int = 2,
    max_nodes: int = 9,
    tilted: bool | None = None,
) -> Grid:
    """Generate grids with uniform or nonuniform axes.

    Parameters
    ----------
    min_dimensions, max_dimensions : int
        Inclusive bounds on the number of axes.
    min_nodes, max_nodes : int
        Inclusive bounds on the number of nodes per axis.
    tilted : bool, optional
        Whether the grid has its own origin and basis. By default some grids with several axes do.

    Returns
    -------
    SearchStrategy[Grid]
        Grids with increasing axes.
    """
    dimension_count = draw(st.integers(min_dimensions, max_dimensions))
    axes = []
    for _ in range(dimension_count):
        spacings = draw(st.lists(st.sampled_from([1.0, 0.5, 2.0, 0.3]), min_size=min_nodes - 1, max_size=max_nodes - 1))
        start, scale = draw(st.sampled_from([0.0, -3.0, 7.1])), draw(st.sampled_from([1.0, 0.01]))
        axes.append(np.round(start + scale * np.cumsum([0, *spacings]), 6))
    if tilted is None:
        tilted = dimension_count > 1 and draw(st.sampled_from([False, False, True]))
    if not tilted:
        return Grid(axes)
    return Grid(
        axes,
        np.arange(1.0, dimension_count + 1),
        np.eye(dimension_count) + draw(st.sampled_from([0.5, -2.0])) * np.eye(dimension_count, k=-1),
    )


def priors() -> st.SearchStrategy[Prior]:
    """Generate priors backed by SciPy distributions, from narrow to vague.

    Returns
    -------
    SearchStrategy[Prior]
        Priors on the real line, on either half line or on an interval.
    """
    scales, locations = st.sampled_from([1.0, 0.1, 5.0]), st.sampled_from([0.0, -2.0, 100.0])
    shapes = st.sampled_from([2.0, 1.0, 0.5, 10.0])
    return st.one_of(
        st.builds(_from_scipy, st.just("norm"), loc=locations, scale=scales),
        st.builds(_from_scipy, st.just("gamma"), a=shapes, scale=scales),
        st.builds(_from_scipy, st.just("invgamma"), a=shapes | st.just(0.1), scale=scales),
        st.builds(_from_scipy, st.just("weibull_max"), c=shapes, scale=scales),
        st.builds(_from_scipy, st.just("beta"), a=shapes, b=shapes, loc=locations, scale=scales),
    )


def _from_scipy(family: str, **arguments: Any) -> Prior:
    return SciPyPrior(getattr(stats, family)(**arguments))


def spaces(*, min_dimensions: int = 1, max_dimensions: int = 3) -> st.SearchStrategy[Space]:
    """Generate parameter spaces.

    Parameters
    ----------
    min_dimensions, max_dimensions : int
        Inclusive bounds on the number of parameters.

    Returns
    -------
    SearchStrategy[Space]
        Spaces with parameters named p0, p1 and so on, each with a prior from `priors`.
    """
    prior_lists = st.lists(priors(), min_size=min_dimensions, max_size=max_dimensions)
    return prior_lists.map(
        lambda prior_list: Space({f"p{index}": Dimension(prior) for index, prior in enumerate(prior_list)})
    )
