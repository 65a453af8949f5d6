"""A stationary Gaussian process with Matérn covariance, as a state-space model (Hartikainen and Särkkä, 2010)."""

import functools
import math
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, Expr, exp, minimum, where

from .shared.continuous import convert_block

# The correlation is negligible at this scaled lag, and powers of a larger lag could overflow.
_MAX_SCALED_LAG = 300.0
# Below this argument the incomplete gamma function is computed by a series, because its closed form cancels.
_SERIES_THRESHOLD = 0.5
_SERIES_TERM_COUNT = 10


def _build_variance_prior(data: sbmi.DataScale) -> str:
    return f"log_normal({2 * math.log(math.hypot(data.spread, 10 * data.drift))!r}, 3)"


def _build_length_prior(data: sbmi.DataScale) -> str:
    return f"log_normal({math.log(15 * data.interval)!r}, 2)"


@attrs.frozen
class Matern(sbmi.Block):
    """A smooth, stationary process with mean 0, the variance matern_var and the length scale matern_length.

    With r = sqrt(2 order) lag / matern_length, its correlation is exp(-r) times 1, 1 + r or 1 + r + r² / 3. The states
    are the process and its derivatives with respect to r.
    """

    order: float = fields.number(1.5)
    """0.5, 1.5 or 2.5, for a path with zero, one or two derivatives. These use 1, 2 or 3 states."""

    is_stationary = True
    parameters = {
        "matern_var": sbmi.Parameter(low=0, prior=_build_variance_prior),
        "matern_length": sbmi.Parameter(low=0, prior=_build_length_prior),
    }

    def __attrs_post_init__(self) -> None:
        if self.order not in (0.5, 1.5, 2.5):
            raise sbmi.InputError(f"order must be 0.5, 1.5 or 2.5; got {self.order:g}.")

    def initial(self, p: Any) -> sbmi.Normal:
        _, noise_terms = _compute_coefficients(round(self.order + 0.5))
        return sbmi.Normal(np.zeros(len(noise_terms)), var=noise_terms.sum(axis=2) * p.matern_var)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return self._build_transition(1, x, p)

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0]

    def in_continuous_time(self) -> sbmi.Block:
        return convert_block(self, ContinuousMatern)

    def _build_transition(self, lag: Any, x: Any, p: Any) -> sbmi.Normal:
        """Return the exact transition distribution over a time step of `lag`."""
        transition_terms, noise_terms = _compute_coefficients(len(x))
        r = minimum(math.sqrt(2 * self.order) / p.matern_length * lag, _MAX_SCALED_LAG)
        decay = exp(-r)
        matrix = transition_terms @ np.array([decay * r**power for power in range(len(x))])
        gamma_values = _compute_incomplete_gammas(2 * len(x) - 1, 2 * r, decay * decay)
        return sbmi.Normal(matrix @ x, var=noise_terms @ np.array(gamma_values) * p.matern_var)


class ContinuousMatern(Matern):
    """The Matérn process, advanced by the time step `dt` instead of one row."""

    label = "matern"

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return self._build_transition(p.dt, x, p)


@functools.cache
def _compute_coefficients(size: int) -> tuple[Array, Array]:
    """Return `(transition_terms, noise_terms)` of the unit-variance process that (d/dr + 1)^size maps to white noise.

    Over a step r, the transition matrix is exp(-r) times the sum of transition_terms[..., k] r^k. The noise covariance
    is the sum of noise_terms[..., k] P(k + 1, 2r), where P is the regularised incomplete gamma function.
    """
    nilpotent = np.eye(size) + np.eye(size, k=1)
    nilpotent[-1] -= [math.comb(size, k) for k in range(size)]
    transition_terms = np.dstack([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(size)])
    integrals = [math.factorial(k) / 2 ** (k + 1) for k in range(2 * size - 1)]
    noise_terms = np.array(
        [
            [np.convolve(left, right) * integrals for right in transition_terms[:, -1]]
            for left in transition_terms[:, -1]
        ]
    )
    return transition_terms, noise_terms / noise_terms[0, 0].sum()


def _compute_incomplete_gammas(count: int, z: Expr, decay: Expr) -> list[Any]:
    """Return P(1, z) to P(count, z), given `decay` = exp(-z).

    The downward recurrence only adds Poisson probabilities, so there is no cancellation.
    """
    if count == 1:
        return [-np.expm1(-z)]
    poisson_masses = [decay * z**k * (1 / math.factorial(k)) for k in range(count + 1)]
    series = functools.reduce(
        lambda partial_sum, k: 1 + partial_sum * z * (1 / (count + k)), range(_SERIES_TERM_COUNT, 0, -1), 1.0
    )
    gamma_values = [where(z < _SERIES_THRESHOLD, poisson_masses[count] * series, 1 - sum(poisson_masses[:count]))]
    for k in range(count - 1, 0, -1):
        gamma_values.insert(0, gamma_values[0] + poisson_masses[k])
    return gamma_values
