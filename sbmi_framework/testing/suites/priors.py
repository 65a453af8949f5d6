"""Conformance properties of a prior."""

import math

import numpy as np
from hypothesis import strategies as st

from ...contracts import Prior
from ...numerics import Array
from ...posterior.space import Dimension
from ..suite import (
    Examples,
    Suite,
    call_without_mutation,
    require,
    require_array,
    require_close,
    require_stateless_calls,
)

_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_TAIL_LEVELS = np.geomspace(1e-13, 1e-3, 60)
_LEVELS = np.concatenate([_TAIL_LEVELS, np.linspace(0, 1, 501)[1:-1], 1 - _TAIL_LEVELS[::-1]])
# Allows for a discontinuity in the density or its derivative, which the quadrature does not locate.
_MASS_TOLERANCE = 2e-4

suite = Suite()
_levels = st.integers(1, 999).map(lambda thousandths: thousandths / 1000)


def _integrate_density(dimension: Dimension, start: float, end: float) -> float:
    """Integrate the density between two unconstrained values by composite Gauss-Legendre quadrature.

    The prior's quantiles only position the knots.
    """
    knots = dimension.to_unconstrained(dimension.prior.quantile(_LEVELS.copy()))
    knots = knots[np.isfinite(knots)]
    tail_offsets = (np.ptp(knots) or 1) * np.geomspace(1e-3, 1e6, 200)
    knots = np.unique(
        np.clip([start, *knots, *(knots.min() - tail_offsets), *(knots.max() + tail_offsets), end], start, end)
    )
    knots = np.interp(np.arange(8 * len(knots) - 7) / 8, np.arange(len(knots)), knots)
    half_widths = np.diff(knots)[:, None] / 2
    nodes = knots[:-1, None] + half_widths * (1 + _LEGENDRE_NODES)
    return float(
        (np.exp(dimension.log_prior(nodes.ravel())).reshape(nodes.shape) * half_widths * _LEGENDRE_WEIGHTS).sum()
    )


def _find_quantile_level(dimension: Dimension, u: float) -> float:
    """Return the level whose quantile is the unconstrained value `u`, by bisection."""
    x = dimension.to_natural(np.array([u]))[0]
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if dimension.prior.quantile(np.array([middle]))[0] < x else (low, middle)
    return low


@suite.add()
def has_an_interval_as_support(prior: Prior) -> None:
    """`support` is a pair of numbers in increasing order."""
    low, high = prior.support
    require(low < high, f"support is {prior.support}.")


@suite.add()
def integrates_to_one(prior: Prior) -> None:
    """With the Jacobian that SBMI adds, the density integrates to one on the unconstrained scale."""
    dimension = Dimension(prior)
    start, end = dimension.limits
    # A vague prior can have significant mass outside the floating-point range.
    mass_outside_limits = _find_quantile_level(dimension, start) + 1 - _find_quantile_level(dimension, end)
    require_close(
        "The total mass", _integrate_density(dimension, start, end) + mass_outside_limits, 1.0, _MASS_TOLERANCE
    )


@suite.add()
def quantiles_rise_within_the_support(prior: Prior) -> None:
    """Quantiles are nondecreasing in the level, and lie within the support."""
    quantiles = prior.quantile(_LEVELS.copy())
    require_array("The quantiles", quantiles, _LEVELS.shape, finite=False)
    require(quantiles[1:] >= quantiles[:-1], "A quantile is NaN, or below that of a lower level.")
    low, high = prior.support
    tolerances = [1e-12 * abs(end) if math.isfinite(end) else 0 for end in (low, high)]
    inside = low - tolerances[0] <= quantiles[0] and quantiles[-1] <= high + tolerances[1]
    require(
        inside, f"The quantiles range from {quantiles[0]:g} to {quantiles[-1]:g}, but the support is {prior.support}."
    )


@suite.add(level=Examples([0.5, 0.02, 0.9], _levels))
def quantiles_agree_with_the_density(prior: Prior, level: float) -> None:
    """The integral of the density up to the quantile of a level equals that level."""
    dimension = Dimension(prior)
    start, end = dimension.limits
    u = float(dimension.to_unconstrained(prior.quantile(np.array([level])))[0])
    if not (u <= start or u >= end):
        require_close(
            "The mass below the quantile",
            _find_quantile_level(dimension, start) + _integrate_density(dimension, start, u),
            level,
            _MASS_TOLERANCE,
        )


@suite.add(levels=Examples([[0.7, 0.01, 0.3, 0.95]], st.lists(_levels, min_size=4, max_size=4)))
def works_elementwise(prior: Prior, levels: list[float]) -> None:
    """`quantile` and `log_density` are elementwise, preserve the argument's shape, and neither modify nor retain it."""
    level_matrix: Array = np.reshape(levels, (2, 2))
    for method, argument in (
        (prior.quantile, level_matrix),
        (prior.log_density, np.array(prior.quantile(level_matrix.copy()))),
    ):
        vectorized = call_without_mutation(method, argument)
        require_array(f"The result of {method.__name__}", vectorized, (2, 2), finite=False)
        elementwise = np.reshape([method(np.array([value])) for value in argument.flat], (2, 2))
        is_comparable = ~(np.isnan(vectorized) & np.isnan(elementwise))
        require_close(f"{method.__name__} of one element", elementwise[is_comparable], vectorized[is_comparable])
    require_stateless_calls(lambda: prior.quantile(level_matrix.copy()), lambda: prior.quantile(1 - level_matrix))
