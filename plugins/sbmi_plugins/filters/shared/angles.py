"""Observed angles, whose density has a mode at every turn of a linear state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Expr, Symbols, affine_nodes, depends_on, factorise, where, wrap_all, wrap_angle


def has_linear_angle(equations: sbmi.Equations) -> bool:
    """Return whether an angle is observed, and the observation has an affine mean and a state-independent variance."""
    if not any(equations.observation.circular) or (moments := equations.observation.moments()) is None:
        return False
    is_affine = all(mean in affine_nodes(mean, "state") for mean in moments.mean)
    return is_affine and not depends_on(moments.covariance, "state")


def compute_log_winding_factor(deviation: Any, variance: Any) -> Expr:
    """Return the log ratio of the wrapped to the unwrapped normal density with mean 0, at `deviation`."""
    wrapped, unwrapped = sbmi.WrappedNormal(0, var=variance), sbmi.Normal(0, var=variance)
    observation = wrap_all([deviation])
    log_factor: Expr = wrapped.log_density(observation) - unwrapped.log_density(observation)
    return log_factor


def select_nearest_turns(
    deviation: Symbols, covariance: Symbols, circular: Sequence[bool], present: Symbols
) -> tuple[Symbols, Expr | float]:
    """Return `deviation` with each angle moved by whole turns, and the log winding factor of all angles.

    An angle moves to the turn nearest to its mean given the linear components and the preceding angles. If each were
    wrapped by itself, two readings of one direction could end a turn apart.
    """
    log_factor: Expr | float = 0
    if not any(circular):
        return deviation, log_factor
    deviation, order = deviation.copy(), np.argsort(circular, stable=True)
    factors = factorise(covariance[np.ix_(order, order)])
    for position, index in enumerate(order):
        if circular[index]:
            residual = factors.whiten(deviation[order])[position]
            arc = wrap_angle(residual)
            deviation[index] += arc - residual
            log_factor += where(present[index], compute_log_winding_factor(arc, factors.pivots[position]), 0)
    return deviation, log_factor
