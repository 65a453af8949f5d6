"""Distributions of an angle in radians, and statistics that do not depend on where the circle is cut."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
lazy from scipy import stats
lazy from scipy.special import ndtr

from ..numerics import (
    Array,
    Expr,
    Gaussian,
    Symbols,
    exp,
    jacobian,
    log,
    minimum,
    sqrt,
    substitute,
    symbols,
    where,
    wrap_all,
    wrap_angle,
)
from ..numerics.expressions import ZERO, apply_function, wrap
from .base import Distribution, Values, select_if_observed
from .noise import Noise
from .normal import Normal

# At this variance a wrapped normal density is uniform to within 5e-9, so larger variances are clipped to it.
_UNIFORM_VARIANCE = 40.0
# With this many windings on each side, the omitted terms of a wrapped normal density are below 1e-9.
_WINDING_COUNT = 6
# The power series and the asymptotic series of the Bessel function I0, and the argument at which both reach 1e-12.
_POWER_COEFFICIENTS = [1 / (4**k * math.factorial(k) ** 2) for k in range(26)]
_ASYMPTOTIC_COEFFICIENTS = [math.factorial(2 * k) ** 2 / (32**k * math.factorial(k) ** 3) for k in range(16)]
_ASYMPTOTIC_THRESHOLD = 15.0
# A von Mises proposal is accepted with probability at least 0.65, so all are rejected in at most 3e-5 of the draws.
_PROPOSAL_COUNT = 10


class _Angle(Distribution):
    """The distribution of `mean` plus a symmetric deviation, modulo 2 pi."""

    mean: Expr

    @abc.abstractmethod
    def _get_variance(self) -> Expr:
        """Return -2 log E[cos(deviation)], which is the variance of a normal deviation before it is wrapped."""

    @abc.abstractmethod
    def _draw_deviation(self, noise: Noise) -> Expr: ...

    @abc.abstractmethod
    def _integrate_deviation(self, deviation: Array, values: Values) -> Array:
        """Return an antiderivative of the deviation's periodic density, for `deviation` from -2 pi to 2 pi."""

    @property
    def circular(self) -> tuple[bool, ...]:
        return (True,)

    def moments(self) -> Gaussian:
        return Gaussian(wrap_all([self.mean]), wrap_all([[self._get_variance()]]))

    def bulk(self) -> tuple[Expr, Expr]:
        return self.mean, sqrt(self._get_variance())

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([wrap_angle(self.mean + self._draw_deviation(noise))])

    def cdf(self, y: Array, values: Values) -> Array:
        mean = wrap_angle(values([self.mean]))
        upper_integral = self._integrate_deviation(np.clip(y, -math.pi, math.pi) - mean, values)
        return np.asarray(np.clip(upper_integral - self._integrate_deviation(-math.pi - mean, values), 0, 1))


@attrs.frozen(init=False, eq=False)
class WrappedNormal(_Angle):
    """A normal angle modulo 2 pi: `WrappedNormal(mean, var=...)` or `WrappedNormal(mean, sd=...)`.

    Parameters
    ----------
    mean : scalar
        The mean direction, in radians.
    var, sd : scalar, optional
        The variance or the standard deviation before wrapping.

    Raises
    ------
    TypeError
        Unless exactly one of `var` and `sd` is passed, by keyword.
    ValueError
        If an argument is a vector.
    """

    mean: Expr
    variance: Expr

    def __init__(self, mean: Any, *unnamed: Any, var: Any = None, sd: Any = None) -> None:
        if unnamed or (var is None) == (sd is None):
            raise TypeError("pass exactly one of `var` and `sd`, by keyword, as in WrappedNormal(mean, sd=...)")
        variance = _as_scalar("var", var) if sd is None else _as_scalar("sd", sd) ** 2
        self.__attrs_init__(_as_scalar("mean", mean), variance)

    def log_density(self, y: Symbols) -> Expr:
        deviation, variance = wrap_angle(y[0] - self.mean), minimum(self.variance, _UNIFORM_VARIANCE)
        # Relative to the normal density at `deviation`, winding k has the density ratio^k * decay^(k (k - 1) / 2).
        decay = exp(-(math.tau**2) / variance)
        winding_sum = ZERO
        for signed_deviation in (deviation, -deviation):
            ratio, side_sum = exp(-math.tau * (math.pi + signed_deviation) / variance), ZERO
            for k in reversed(range(_WINDING_COUNT)):
                side_sum = ratio * decay**k * (1 + side_sum)
            winding_sum += side_sum
        normal_log_density = -(deviation * deviation / variance + log(math.tau * variance)) / 2
        return select_if_observed(y[0], normal_log_density + log(1 + winding_sum))

    def faults(self) -> list[tuple[Expr, str]]:
        return [(self.variance < 0, "a WrappedNormal with a negative variance")]

    def _unwrap(self) -> Distribution:
        return Normal(self.mean, var=self.variance)

    def _get_variance(self) -> Expr:
        return self.variance

    def _draw_deviation(self, noise: Noise) -> Expr:
        return noise.normal(0, sqrt(self.variance))

    def _integrate_deviation(self, deviation: Array, values: Values) -> Array:
        sd = np.sqrt(np.clip(values([self.variance]), 1e-300, _UNIFORM_VARIANCE))
        # The omitted windings are more than 7 sd away.
        count = 1 + int(7 * np.nanmax(sd, initial=0) / math.tau)
        return np.asarray(sum(ndtr((deviation + math.tau * k) / sd) for k in range(-count, count + 1)))


@attrs.frozen(init=False, eq=False)
class VonMises(_Angle):
    """An angle whose density is proportional to exp(`concentration` * cos(y - `mean`)).

    Parameters
    ----------
    mean : scalar
        The mean direction, in radians.
    concentration : scalar
        Zero gives a uniform angle. A large value gives a variance of about 1 / `concentration`.

    Raises
    ------
    ValueError
        If an argument is a vector.
    """

    mean: Expr
    concentration: Expr

    def __init__(self, mean: Any, concentration: Any) -> None:
        self.__attrs_init__(_as_scalar("mean", mean), _as_scalar("concentration", concentration))

    def log_density(self, y: Symbols) -> Expr:
        # Unlike cos(deviation) - 1, the squared sine keeps its precision at a small deviation.
        exponent = -2 * self.concentration * apply_function("sin", (y[0] - self.mean) / 2) ** 2
        log_density = exponent - _compute_log_i0e(self.concentration) - math.log(math.tau)
        return select_if_observed(y[0], where(self.concentration >= 0, log_density, math.nan))

    def faults(self) -> list[tuple[Expr, str]]:
        return [(self.concentration < 0, "a VonMises with a negative concentration")]

    def _unwrap(self) -> Distribution:
        return _UnwrappedVonMises(self.mean, self.concentration)

    def _get_variance(self) -> Expr:
        # E[cos(deviation)] is the derivative of log I0.
        argument = symbols("concentration", 1)
        slope = substitute(jacobian(_compute_log_i0e(argument[0]), argument)[0], argument, [self.concentration])
        return minimum(-2 * apply_function("log1p", slope), _UNIFORM_VARIANCE)

    def _draw_deviation(self, noise: Noise) -> Expr:
        """Sample half the deviation by rejection, as the direction of a bivariate normal (Kent et al., 2018).

        The squared length of the underlying standard normal pair is independent of its direction, so it supplies the
        random number of the acceptance test.
        """
        rate = 2 * self.concentration
        envelope = 1 + 1 / (rate + sqrt(1 + rate * rate))
        tangent = ZERO
        for _ in range(_PROPOSAL_COUNT):
            first, second = noise.normal(), noise.normal()
            proposal = second / first / sqrt(1 + 2 * rate / envelope)
            exponent = rate * proposal**2 / (1 + proposal**2) + envelope / 2
            log_acceptance = 1 - exponent + log(exponent)
            tangent = where(-(first**2 + second**2) / 2 < log_acceptance, proposal, tangent)
        return wrap(where(rate >= 0, 2 * apply_function("arctan", tangent), math.nan))

    def _integrate_deviation(self, deviation: Array, values: Values) -> Array:
        concentration = np.maximum(values([self.concentration]), 1e-300)
        return np.asarray(stats.vonmises.cdf(deviation, concentration))


class _UnwrappedVonMises(VonMises):
    """The distribution of the real number `mean` plus a von Mises deviation from -pi to pi."""

    @property
    def circular(self) -> tuple[bool, ...]:
        return (False,)

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [(select_if_observed(y[0], abs(y[0] - self.mean) <= math.pi, default=1), "within pi of the mean")]

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([self.mean + self._draw_deviation(noise)])

    def cdf(self, y: Array, values: Values) -> Array:
        return self._integrate_deviation(np.clip(y - values([self.mean]), -math.pi, math.pi), values)


def _as_scalar(name: str, value: Any) -> Expr:
    expressions = wrap_all(value)
    if expressions.size != 1:
        raise ValueError(
            f"`{name}` must be a scalar, not of shape {expressions.shape}; return a list of distributions for several "
            "angles"
        )
    return wrap(expressions.item())


def _compute_log_i0e(x: Expr) -> Any:
    """Return log(I0(x)) - x for x >= 0, where I0 is the modified Bessel function of the first kind."""

    def evaluate_polynomial(argument: Expr, coefficients: list[float]) -> Any:
        return functools.reduce(lambda total, coefficient: total * argument + coefficient, coefficients[::-1], ZERO)

    return where(
        x < _ASYMPTOTIC_THRESHOLD,
        log(evaluate_polynomial(x * x, _POWER_COEFFICIENTS)) - x,
        log(evaluate_polynomial(1 / x, _ASYMPTOTIC_COEFFICIENTS)) - log(math.tau * x) / 2,
    )


def compute_mean_direction(angles: Array, weights: Array | None = None) -> Array:
    """Return the direction of the mean unit vector along the last axis, from -pi to pi."""
    return np.asarray(np.angle(np.average(np.exp(1j * angles), axis=-1, weights=weights)))


def recentre_cdf(cdf: Callable[[Array], Array], y: Array, centres: Array, circular: Sequence[bool]) -> Array:
    """Return `cdf(y)`, but with each `circular` component accumulated from the angle opposite its centre.

    An angle near its centre then has a central probability, even if it is near pi. Axis 0 of `y` and `centres` indexes
    the components, and `cdf` is that of angles from -pi to pi.
    """
    is_angle = np.reshape(circular, (-1,) + (1,) * (y.ndim - 1))
    y, origins = np.where(is_angle, wrap_angle(y), y), np.where(is_angle, wrap_angle(centres + math.pi), y)
    probabilities = cdf(y)
    return np.where(is_angle, np.clip(probabilities - cdf(origins) + (y < origins), 0, 1), probabilities)


def unwrap_angles(y: Array, circular: Sequence[bool]) -> Array:
    """Return a copy of `y`, (rows, components), whose `circular` components change by at most pi between values."""
    unwrapped = y.copy()
    for column in (unwrapped[:, component] for component in np.flatnonzero(circular)):
        column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)])
    return unwrapped
