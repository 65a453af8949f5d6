"""Distributions on the nonnegative integers."""

from typing import Any, ClassVar

import attrs
import numpy as np
lazy from scipy.special import bdtr, betainc, betaincc, pdtr

from ..numerics import Array, Expr, Gaussian, Symbols, log, where, wrap_all
from ..numerics.expressions import ZERO, apply_primitive, logistic, softplus, wrap
from .base import Branch, Distribution, Values, select_if_observed
from .noise import Noise, select_by_index

MAX_CATEGORIES = 64
# A dispersion of this multiple of the mean is effectively Poisson.
_POISSON_DISPERSION_RATIO = 1e6
# Above this dispersion Stirling's series is more accurate, because the difference of two log-gammas cancels.
_LARGE_DISPERSION = 1e3


class _CountDistribution(Distribution):
    discrete: ClassVar[tuple[bool, ...]] = (True,)

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [(select_if_observed(y[0], _is_count(y[0]), default=1), "a count: a nonnegative integer")]


@attrs.frozen(eq=False)
class Poisson(_CountDistribution):
    """The Poisson distribution.

    Parameters
    ----------
    rate : float or Expr
        The mean, which is also the variance.
    """

    rate: Expr = attrs.field(converter=wrap)

    def log_density(self, y: Symbols) -> Expr:
        return select_if_observed(
            y[0], where(y[0] > 0, y[0] * log(self.rate), 0) - self.rate - _compute_log_factorial(y[0])
        )

    def moments(self) -> Gaussian:
        return Gaussian(wrap_all([self.rate]), wrap_all([[self.rate]]))

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([noise.poisson(self.rate)])

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        return _sample_poisson(values([self.rate]), rng)

    def cdf(self, y: Array, values: Values) -> Array:
        return np.where(y < 0, 0.0, pdtr(np.floor(y), values([self.rate])))


@attrs.frozen(eq=False)
class NegativeBinomial(_CountDistribution):
    """The negative binomial distribution, with variance mean + mean² / dispersion.

    Parameters
    ----------
    mean : float or Expr
        The mean, which must be nonnegative.
    dispersion : float or Expr
        A positive value. The distribution tends to the Poisson distribution as it grows.
    """

    mean: Expr = attrs.field(converter=wrap)
    dispersion: Expr = attrs.field(converter=wrap, kw_only=True)

    def log_density(self, y: Symbols) -> Expr:
        count, dispersion = y[0], self.dispersion
        # Both are log(size (size + 1) ... (size + count - 1) / size^count).
        direct = (
            apply_primitive("gammaln", dispersion + count)
            - apply_primitive("gammaln", dispersion)
            - count * log(dispersion)
        )
        series = (
            (dispersion + count - 0.5) * apply_primitive("log1p", count / dispersion)
            - count
            - count / (12 * dispersion * (dispersion + count))
        )
        log_coefficient = where(dispersion < _LARGE_DISPERSION, direct, series) - _compute_log_factorial(count)
        log_kernel = where(count > 0, count * log(self.mean), 0) - (dispersion + count) * apply_primitive(
            "log1p", self.mean / dispersion
        )
        return select_if_observed(count, log_coefficient + log_kernel)

    def moments(self) -> Gaussian:
        return Gaussian(wrap_all([self.mean]), wrap_all([[self.mean + self.mean**2 / self.dispersion]]))

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([noise.poisson(noise.gamma(self.dispersion, self.mean / self.dispersion))])

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        mean, dispersion = values([self.mean]), values([self.dispersion])
        is_valid = (mean >= 0) & (dispersion > 0)
        return _sample_poisson(
            np.where(is_valid, rng.standard_gamma(np.where(is_valid, dispersion, 1)) * mean / dispersion, np.nan), rng
        )

    def cdf(self, y: Array, values: Values) -> Array:
        mean, dispersion = values([self.mean]), values([self.dispersion])
        return np.where(y < 0, 0.0, betaincc(np.floor(np.maximum(y, 0)) + 1, dispersion, 1 / (1 + dispersion / mean)))

    def _approximate_cdf(self, y: Array, values: Values, scales: Array) -> Array:
        """Avoid `betaincc`, which is many times slower than `betainc` and more precise only for a huge dispersion."""
        mean, dispersion = values([self.mean]), values([self.dispersion])
        dispersion = np.minimum(dispersion, _POISSON_DISPERSION_RATIO * np.maximum(mean, 1))
        return np.where(
            y < 0, 0.0, betainc(dispersion, np.floor(np.maximum(y, 0)) + 1, dispersion / (dispersion + mean))
        )

    def faults(self) -> list[tuple[Expr, str]]:
        return [
            (
                (self.mean < 0) | (self.dispersion <= 0),
                "a NegativeBinomial with a negative mean or a nonpositive dispersion",
            )
        ]


@attrs.frozen(init=False, eq=False)
class Binomial(_CountDistribution):
    """The binomial distribution of the number of successes.

    Parameters
    ----------
    trials : int or Expr
        The number of trials.
    logit : float or Expr, optional
        The log odds of success.
    probability : float or Expr, optional
        The probability of success.

    Raises
    ------
    TypeError
        Unless exactly one of `logit` and `probability` is passed.
    """

    trials: Expr
    logit: Expr

    def __init__(self, trials: Any, *, logit: Any = None, probability: Any = None) -> None:
        if (logit is None) == (probability is None):
            raise TypeError("Binomial needs either logit= or probability=")
        log_odds = log(probability) - log(1 - probability) if logit is None else logit
        self.__attrs_init__(wrap(trials), wrap(log_odds))

    def log_density(self, y: Symbols) -> Expr:
        log_coefficient = (
            _compute_log_factorial(self.trials)
            - _compute_log_factorial(y[0])
            - _compute_log_factorial(self.trials - y[0])
        )
        return select_if_observed(y[0], log_coefficient + y[0] * self.logit - self.trials * softplus(self.logit))

    def log_density_anywhere(self, y: Symbols) -> Expr:
        """Also handle success probabilities of exactly 0 and 1, as after the extinction of an epidemic."""
        degenerate_log_density = where(y[0] == where(self.logit > 0, self.trials, 0), 0, -np.inf)
        return wrap(
            where(
                abs(self.logit) == np.inf,
                select_if_observed(y[0], degenerate_log_density),
                super().log_density_anywhere(y),
            )
        )

    def moments(self) -> Gaussian:
        mean = self.trials * logistic(self.logit)
        return Gaussian(wrap_all([mean]), wrap_all([[mean * logistic(-self.logit)]]))

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([noise.binomial(self.trials, logistic(self.logit))])

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        return rng.binomial(values([self.trials]).astype(int), values([logistic(self.logit)])).astype(float)

    def cdf(self, y: Array, values: Values) -> Array:
        trials = values([self.trials]).astype(int)
        return np.where(y < 0, 0.0, bdtr(np.clip(np.floor(y), 0, trials), trials, values([logistic(self.logit)])))

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [
            *super().support(y),
            (
                select_if_observed(self.trials, _is_count(self.trials), default=1),
                "a nonnegative integer number of trials",
            ),
            (~(y[0] > self.trials), "no more successes than trials"),
        ]


@attrs.frozen(init=False, eq=False)
class Categorical(_CountDistribution):
    """The categorical distribution on 0, 1, ..., k - 1. In a state it represents a regime.

    Parameters
    ----------
    probabilities : sequence, shape (k,)
        The probability of each category. They must sum to 1.

    Raises
    ------
    ValueError
        If `probabilities` is not a flat list of 1 to 64 values.
    """

    probabilities: Symbols

    def __init__(self, probabilities: Any) -> None:
        expressions = wrap_all(probabilities)
        if expressions.ndim != 1 or not 1 <= len(expressions) <= MAX_CATEGORIES:
            raise ValueError(
                f"`probabilities` must be a flat list of 1 to {MAX_CATEGORIES} values; got shape {expressions.shape}"
            )
        self.__attrs_init__(expressions)

    @property
    def categories(self) -> tuple[int, ...]:
        return (len(self.probabilities),)

    def log_density(self, y: Symbols) -> Expr:
        return select_if_observed(y[0], log(select_by_index(y[0], list(self.probabilities))))

    def moments(self) -> Gaussian:
        labels = np.arange(len(self.probabilities))
        mean = self.probabilities @ labels
        return Gaussian(wrap_all([mean]), wrap_all([[self.probabilities @ (labels - mean) ** 2]]))

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all([noise.category(list(self.probabilities))])

    def cdf(self, y: Array, values: Values) -> Array:
        return np.asarray(
            sum(values([probability]) * (y >= label) for label, probability in enumerate(self.probabilities))
        )

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        max_label = len(self.probabilities) - 1
        return [
            (
                select_if_observed(y[0], _is_count(y[0]) & (y[0] <= max_label), default=1),
                f"an integer from 0 to {max_label}",
            )
        ]

    def branches(self) -> list[Branch]:
        possible = [
            (label, probability) for label, probability in enumerate(self.probabilities) if probability is not ZERO
        ]
        return [Branch(probability, wrap_all([label]), wrap_all([[0]])) for label, probability in possible]

    def faults(self) -> list[tuple[Expr, str]]:
        return [
            (abs(self.probabilities.sum() - 1) > 1e-6, "probabilities that do not add up to 1"),
            *((probability < -1e-12, "a negative probability") for probability in self.probabilities),
        ]


def _is_count(value: Expr) -> Expr:
    return (value >= 0) & (apply_primitive("floor", value) == value)


def _compute_log_factorial(count: Expr) -> Expr:
    return apply_primitive("gammaln", count + 1)


def _sample_poisson(rate: Array, rng: np.random.Generator) -> Array:
    # NumPy rejects rates near the int64 limit. At such rates a count equals its mean to nine digits.
    return np.where(rate < 1e18, rng.poisson(np.fmin(rate, 1e18)), rate)
