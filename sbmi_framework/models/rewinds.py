"""Equations whose seasonal index moves back at some observations, as in an hour that autumn repeats.

A season is a function of `p.t`, or a group of states that a constant matrix rotates. `p.t` then counts periods instead
of observations, and the matrix is replaced by one of its powers. All other states advance as usual.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
lazy from scipy.sparse.csgraph import connected_components

from ..distributions import Normal
from ..errors import InputError
from ..numerics import Array, Expr, jacobian, ordered, substitute, symbols, where, wrap_all
from ..timeaxis.stepping import Rewind
from .equations import TIME_COLUMNS, Equations

_ZERO = wrap_all([0])[0]


def build_period_index(t: Any, rewinds: Sequence[Rewind]) -> Any:
    """Return the expression for `p.t`: the observation number `t`, less the periods rewound so far."""
    return t - _sum_balanced([where(t >= rewind.t, rewind.period_count, 0) for rewind in rewinds]) if rewinds else t


def rewind_seasonal_states(equations: Equations, periods: Sequence[float], rewinds: Sequence[Rewind]) -> Equations:
    """Return `equations` with the seasonal states moved back, without noise, at each of `rewinds`.

    Raises `InputError` if the season is neither in such states nor a function of `p.t`.
    """
    t = symbols("row", len(TIME_COLUMNS))[0]
    transition = equations.transition
    groups = list(_find_seasonal_states(equations, periods)) if isinstance(transition, Normal) else []
    expressions = [*transition.expressions(), *equations.observation.expressions()]
    if not groups and (equations.profiles is not None or t in set(ordered(expressions))):
        return equations
    if not isinstance(transition, Normal):
        raise InputError(
            f"Observation {rewinds[0].t:,} repeats a local time, and the model's season can repeat an index only if it "
            "is a function of `p.t` or has a Normal transition. Pass the times in UTC."
        )
    # Two exact observations of one index can differ only if the states keep their noise.
    observation_parts = equations.untransformed.observation.split()
    keeps_noise = any(isinstance(part, Normal) and part.covariance[0, 0] is _ZERO for part in observation_parts)
    if not groups:
        # The season is in states that cannot be moved back, so they wait until the local time has caught up.
        is_held = _sum_balanced([(t >= start) & (t < start + count) for start, count in rewinds]) > 0
        covariance = transition.covariance if keeps_noise else where(is_held, 0, transition.covariance)
        held = Normal(where(is_held, equations.x, transition.mean), var=covariance)
        return attrs.evolve(equations, transition=held)
    conditions = {
        count: _sum_balanced([t == rewind.t for rewind in rewinds if rewind.period_count == count]) > 0
        for count in sorted({rewind.period_count for rewind in rewinds})
    }
    is_rewound = _sum_balanced([t == rewind.t for rewind in rewinds]) > 0
    mean, covariance = transition.mean.copy(), transition.covariance.copy()
    for indices, matrix in groups:
        coefficients = wrap_all(matrix)
        for count, condition in conditions.items():
            power = np.linalg.matrix_power(matrix, 1 - count)
            coefficients = where(condition, wrap_all(np.where(np.abs(power) < 1e-12, 0, power)), coefficients)
        mean[indices] = coefficients @ equations.x[indices]
        if not keeps_noise:
            covariance[indices, :] = where(is_rewound, 0, transition.covariance[indices, :])
            covariance[:, indices] = where(is_rewound, 0, transition.covariance[:, indices])
    return attrs.evolve(equations, transition=Normal(mean, var=covariance))


def _sum_balanced(terms: Sequence[Expr]) -> Any:
    """Sum `terms` pairwise, so that the depth of the expression is logarithmic in their number."""
    middle = len(terms) // 2
    return _sum_balanced(terms[:middle]) + _sum_balanced(terms[middle:]) if middle else terms[0]


def _find_seasonal_states(equations: Equations, periods: Sequence[float]) -> Iterator[tuple[Any, Array]]:
    """Yield `(indices, matrix)` for each independent group of states whose constant transition matrix is periodic."""
    mean = equations.transition.mean
    slopes = jacobian(mean, equations.x)
    intercepts = substitute(mean, equations.x, np.zeros(equations.state_size))
    is_nonzero = np.array([[slope is not _ZERO for slope in row] for row in slopes])
    group_count, labels = connected_components(is_nonzero, connection="strong")
    for label in range(group_count):
        indices = np.flatnonzero(labels == label)
        if is_nonzero[indices][:, labels != label].any() or any(entry is not _ZERO for entry in intercepts[indices]):
            continue
        entries = slopes[np.ix_(indices, indices)]
        if any(entry.op != "constant" for entry in entries.flat):
            continue
        matrix, identity = entries.astype(float), np.eye(len(indices))
        is_periodic = np.allclose(matrix @ matrix.T, identity) or any(
            np.allclose(np.linalg.matrix_power(matrix, round(period)), identity) for period in periods
        )
        if is_periodic and not np.allclose(matrix, identity, rtol=0, atol=1e-12):
            yield indices, matrix
