"""The Laplace approximation of a density, and its second-order correction, as symbolic expressions."""

import math
from typing import Any, NamedTuple

import numpy as np

from sbmi_framework.numerics import (
    Expr,
    Factors,
    Symbols,
    factorise,
    identity,
    iterate,
    jacobian,
    maximum,
    sqrt,
    substitute,
    where,
    wrap_all,
)

_MAX_NEWTON_STEPS = 100
# Tolerances on the squared Newton decrement, which is the squared step length in sds.
# Quadrature nodes need only be near the mode, so a final step of 0.3 sd is acceptable.
_TOLERANCE = 0.1
# An overshoot indicates a steep drop in the density, which even a short step may cross. Stopping early there makes the
# likelihood irregular.
_TOLERANCE_AFTER_OVERSHOOT = 1e-4
# Where importance weights correct the error, a final step of 2 sd is acceptable.
_COARSE_TOLERANCE = 4.0
# The second-order method takes one more Newton step itself.
_EXPANSION_TOLERANCE = 0.3


def fit_laplace_approximation(
    log_joint: Expr, z: Symbols, *, coarse: bool = False, tolerance: float = _TOLERANCE
) -> tuple[Symbols, Symbols]:
    """Return the mode of `log_joint` over `z`, and a triangular square root of the inverse negative Hessian there.

    `z` is standardised: its predicted distribution is standard normal. The method is Newton's with backtracking, from
    z = 0, and the mode is NaN if it does not converge. `tolerance` bounds the final squared Newton decrement,
    and `coarse` replaces it with a much looser one.
    """
    size = len(z)
    if coarse:
        initial_tolerance, overshoot_tolerance = _COARSE_TOLERANCE, _TOLERANCE
    else:
        initial_tolerance, overshoot_tolerance = tolerance, _TOLERANCE_AFTER_OVERSHOOT
    gradient = jacobian(log_joint, z)
    derivatives = [log_joint, *gradient, *jacobian(gradient, z).flat]
    lower_indices = np.tril_indices(size)

    def unpack_carry(carry: Symbols) -> tuple[Any, Any, Symbols, Symbols, Symbols, Any]:
        """Return (value, squared decrement, point, next step, lower triangle of the curvature, tolerance)."""
        point, step, curvature = carry[2 : 2 + size], carry[2 + size : 2 + 2 * size], carry[2 + 2 * size : -1]
        return carry[0], carry[1], point, step, curvature, carry[-1]

    def factorise_curvature(lower_entries: Symbols) -> Factors:
        curvature = identity(size)
        curvature[lower_indices] = lower_entries
        # Where the observation density is not log-concave, the curvature of the predicted distribution is used.
        return factorise(curvature, repair=lambda _, pivot: maximum(pivot, 1))

    def take_newton_step(carry: Symbols) -> tuple[list[Any], Any]:
        value, squared_decrement, point, step, curvature, tolerance = unpack_carry(carry)
        trial = substitute(derivatives, z, point + step)
        trial_value = trial[0]
        trial_gradient = trial[1 : size + 1]
        trial_curvature = -trial[size + 1 :].reshape(size, size)[lower_indices]
        next_step = factorise_curvature(trial_curvature).solve(trial_gradient)
        next_decrement = next_step @ trial_gradient
        accepted = [trial_value, next_decrement, *(point + step), *next_step, *trial_curvature, tolerance]
        # A step that overshoots, as from the flat side of an exponential, is shortened and retried.
        rejected = [value, squared_decrement / 4, *point, *(step / 4), *curvature, overshoot_tolerance]
        next_carry = where((trial_value > value) & (next_decrement < math.inf), accepted, rejected)
        return list(next_carry), next_carry[1] > next_carry[-1]

    initial_carry = [-math.inf, 0, *np.zeros(2 * size), *np.eye(size)[lower_indices], initial_tolerance]
    # The first step often suffices, and outside the loop much of it is constant-folded.
    first_carry, should_continue = take_newton_step(wrap_all(initial_carry))
    final_carry = iterate(take_newton_step, first_carry, _MAX_NEWTON_STEPS - 1, only_if=should_continue)
    _, squared_decrement, point, step, curvature, _ = unpack_carry(final_carry)
    factors = factorise_curvature(curvature)
    root = factors.whiten(identity(size)).T * wrap_all([sqrt(value) for value in factors.inverse_pivots])
    return where(squared_decrement > initial_tolerance, math.nan, point + step), root


class Integral(NamedTuple):
    """The integral of exp(log_joint) / (2 pi)^(size / 2), which is `mass` * exp(`log_scale`), and its moments."""

    log_scale: Expr
    mass: Expr
    mean: Symbols
    """Shape (size,)."""
    covariance: Symbols
    """Shape (size, size)."""


def integrate_second_order_laplace(log_joint: Expr, z: Symbols) -> Integral:
    """Integrate over a scalar `z` by the second-order Laplace method, from four derivatives near the mode."""
    centre = fit_laplace_approximation(log_joint, z, tolerance=_EXPANSION_TOLERANCE)[0]
    derivatives = [log_joint]
    for _ in range(4):
        derivatives.append(jacobian(derivatives[-1], z)[0])
    value, first, second, third, fourth = substitute(derivatives, z, centre)
    variance = 1 / maximum(-second, 1)
    newton_step = first * variance
    skew_offset = third * variance * variance
    kurtosis = fourth * variance * variance
    squared_skew = skew_offset * third * variance
    # The series diverges for a density that is far from normal, so damping keeps its terms bounded.
    damping = 1 / (1 + squared_skew + abs(kurtosis))
    log_scale = value + 0.5 * newton_step * first + damping * (kurtosis / 8 + 5 / 24 * squared_skew)
    corrected_variance = variance * (1 + damping * (0.5 * kurtosis + squared_skew))
    return Integral(
        log_scale,
        sqrt(variance),
        wrap_all([centre[0] + newton_step + 0.5 * damping * skew_offset]),
        wrap_all([[corrected_variance]]),
    )
