"""A switching linear model as tables of indices into one vector of coefficients.

No coefficient depends on the state, so NumPy evaluates them and one compiled kernel serves every model.

A regime is a value of the state's discrete components, and n is the number of its continuous components. A branch is
one component of a mixture distribution. A shock is a Student-t term `(component, df, scale)` in a branch.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Symbols,
    depends_on,
    factorise,
    is_affine,
    jacobian,
    restrict,
    substitute,
    where,
    wrap_all,
)

IndexArray = NDArray[np.int64]
ZERO_INDEX = 0
"""The index of the coefficient that is the constant zero."""
_MAX_OBSERVATION_SIZE = 64


class UnsupportedModelError(Exception):
    """The Gaussian-sum filter does not support the model. The message gives the reason."""


class TransitionTable(NamedTuple):
    """A row for each source regime and each branch of the initial or the transition distribution.

    `source` and `target` are indices of regimes. All other fields are indices of coefficients.
    """

    source: IndexArray
    target: IndexArray
    weight: IndexArray
    intercept: IndexArray
    """(rows, n)."""
    slope: IndexArray
    """(rows, n, n)."""
    covariance: IndexArray
    """Of the Gaussian noise, (rows, n, n)."""
    df: IndexArray
    """Of the shock on each component, (rows, n); `ZERO_INDEX` where there is none."""
    scale: IndexArray
    """Of that shock, (rows, n)."""


class ObservationTable(NamedTuple):
    """A row for each decorrelated scalar component of the observation, each of its branches, and each regime.

    The first two fields are the indices of the component and the regime. All others are indices of coefficients.
    """

    component: IndexArray
    regime: IndexArray
    weight: IndexArray
    residual: IndexArray
    """At a state of zero. Its value is NaN if the component is missing."""
    df: IndexArray
    """Its value is infinite for Gaussian noise."""
    variance: IndexArray
    """For Student-t noise, the squared scale."""
    slope: IndexArray
    """(rows, n)."""


class ModelTables(NamedTuple):
    """A tabulated model. The vector of coefficients is the fixed ones followed by the varying ones."""

    continuous_indices: list[int]
    """The indices of the state's continuous components."""
    regime_count: int
    initial: TransitionTable
    transitions: TransitionTable
    observations: ObservationTable
    fixed: Symbols
    """The coefficients that depend on the parameters alone."""
    varying: Symbols
    """The coefficients that depend on the row of the data."""


@functools.lru_cache(maxsize=64)
def tabulate_model(equations: sbmi.Equations) -> ModelTables:
    """Tabulate the model, or raise `UnsupportedModelError`."""
    continuous = [index for index in range(equations.state_size) if index not in equations.regimes.components]
    if not continuous:
        raise UnsupportedModelError("the state has no continuous component")
    if equations.observation_size > _MAX_OBSERVATION_SIZE:
        raise UnsupportedModelError(
            f"the observation has {equations.observation_size} components, and the limit is {_MAX_OBSERVATION_SIZE}"
        )
    regimes = range(len(equations.regimes.labels))
    # The observation comes first, since it is the usual reason to reject a model.
    observation_rows = _build_observation_rows(equations, continuous)
    rows_by_table = [
        _build_transition_rows(equations, "initial", continuous, [0]),
        _build_transition_rows(equations, "transition", continuous, regimes),
        observation_rows,
    ]
    # In each table, the columns after the first two hold expressions, which are replaced by their indices.
    columns_by_table = [[np.array(column) for column in zip(*table, strict=True)] for table in rows_by_table]
    expressions = [*wrap_all(column).flat for table in columns_by_table for column in table[2:]]
    coefficients = sorted(dict.fromkeys([*wrap_all([0]), *expressions]), key=lambda entry: "row" in entry.groups)
    to_indices = np.vectorize({entry: index for index, entry in enumerate(coefficients)}.get, otypes=[np.int64])
    initial, transitions, observations = (
        [*table[:2], *(to_indices(wrap_all(column)) for column in table[2:])] for table in columns_by_table
    )
    fixed_count = sum("row" not in entry.groups for entry in coefficients)
    fixed, varying = wrap_all(coefficients[:fixed_count]), wrap_all(coefficients[fixed_count:])
    return ModelTables(
        continuous,
        len(regimes),
        TransitionTable(*initial),
        TransitionTable(*transitions),
        ObservationTable(*observations),
        fixed,
        varying,
    )


def _build_transition_rows(
    equations: sbmi.Equations, method_name: str, continuous: list[int], source_regimes: Sequence[int]
) -> list[list[Any]]:
    """Return the rows of a `TransitionTable`, with expressions in place of coefficient indices."""
    branches, rows = getattr(equations, method_name).branches(), []
    if branches is None:
        raise UnsupportedModelError(
            f"the model's `{method_name}` is not composed of Normal, StudentT and Categorical distributions"
        )
    for source in source_regimes:
        for branch in branches:
            shocks = wrap_all(np.zeros((2, equations.state_size)))
            for component, df, scale in branch.shocks:
                shocks[:, component] = df, scale
            noise_terms = branch.weight, branch.covariance[np.ix_(continuous, continuous)], *shocks[:, continuous]
            intercept, slope, weight, *noise = _extract_linear_terms(
                equations, method_name, continuous, source, branch.location[continuous], noise_terms
            )
            rows.append([source, equations.regimes.number(branch.location), weight, intercept, slope, *noise])
    return rows


def _build_observation_rows(equations: sbmi.Equations, continuous: list[int]) -> list[list[Any]]:
    """Return the rows of an `ObservationTable`, with expressions in place of coefficient indices."""
    rows, offset = [], 0
    for marginal in equations.observation.split():
        branches, y = marginal.branches(), equations.y[offset : offset + marginal.size]
        if branches is None or any(marginal.discrete):
            raise UnsupportedModelError("the observation is not Normal, StudentT or a mixture of them")
        if marginal.size > 1 and len(branches) > 1:
            raise UnsupportedModelError(
                "the observation is a mixture of vectors; use a list of scalar mixtures instead"
            )
        is_observed = wrap_all([value == value for value in y])
        for branch in branches:
            covariance, dfs = branch.covariance.copy(), wrap_all([math.inf] * marginal.size)
            for component, df, scale in branch.shocks:
                covariance[component, component], dfs[component] = scale * scale, df
            # The components are decorrelated, so that the filter can process them one at a time.
            factors = factorise(restrict(covariance, is_observed) if marginal.size > 1 else covariance)
            deviation = y - branch.location
            decorrelated = factors.whiten(where(is_observed, deviation, 0)) if marginal.size > 1 else deviation
            for regime in range(len(equations.regimes.labels)):
                noise_terms = branch.weight, dfs, factors.pivots
                residual, slope, weight, df, variance = _extract_linear_terms(
                    equations, "observation", continuous, regime, decorrelated, noise_terms
                )
                for i in range(marginal.size):
                    # NaN marks a missing observation. A missing input for an observed value must make the point fail
                    # instead, so its NaN becomes infinity.
                    marked_residual = where(
                        is_observed[i], where(residual[i] == residual[i], residual[i], math.inf), math.nan
                    )
                    rows.append([offset + i, regime, weight, marked_residual, df[i], variance[i], -slope[i]])
        offset += marginal.size
    return rows


def _extract_linear_terms(
    equations: sbmi.Equations,
    method_name: str,
    continuous: list[int],
    regime: int,
    mean: Symbols,
    noise_terms: Sequence[Any],
) -> list[Any]:
    """Return the intercept and the slope of `mean`, followed by `noise_terms`, all given `regime`."""
    mean, *regime_noise_terms = (equations.regimes.given(term, equations.x, regime) for term in (mean, *noise_terms))
    if not is_affine(mean, "state") or any(depends_on(term, "state") for term in regime_noise_terms):
        raise UnsupportedModelError(
            f"the model's `{method_name}` is not linear in the state, with noise that depends on the regime alone"
        )
    x = equations.x[continuous]
    return [substitute(mean, x, np.zeros(len(x))), jacobian(mean, x), *regime_noise_terms]
