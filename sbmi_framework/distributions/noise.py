"""Random variates as symbolic functions of standard normal variates (the reparameterisation trick).

Each draw consumes a fixed number of normal variates, regardless of its arguments. It can therefore be compiled, and
common random numbers give similar draws at similar parameters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics import Expr, Symbols, exp, iterate, log, maximum, minimum, sqrt, where
from ..numerics.expressions import FUNCTIONS, ZERO, apply_primitive, intern_node, wrap

# At or above this variance, a count's quantile is computed from its cumulants, with a CDF error below 1e-4.
_LARGE_VARIANCE = 50.0
_MAX_SEARCH_STEPS = 250
# A proposal is accepted with probability at least 0.95. The last is accepted without a test, which affects at most
# about 1e-4 of the mass.
_GAMMA_PROPOSAL_COUNT = 3


class Noise:
    """A symbolic random number generator, as passed to a `Simulator`. Each call returns one scalar expression.

    It has NumPy's `normal`, `uniform`, `exponential`, `gamma`, `beta`, `standard_t`, `poisson` and `binomial`, and
    `category(probabilities)`. Counts, `gamma` and `beta` are accurate to about 1e-4 in probability.

    Parameters
    ----------
    group : str, default "noise"
        The name of the symbol group that represents the standard normal variates.
    """

    def __init__(self, group: str = "noise") -> None:
        self.group = group
        self.count = 0
        """The number of standard normal variates consumed so far."""

    def normal(self, loc: Any = 0.0, scale: Any = 1.0) -> Expr:
        self.count += 1
        return wrap(wrap(loc) + wrap(scale) * intern_node("symbol", value=(self.group, self.count - 1)))

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Expr:
        return wrap(low + (high - low) * FUNCTIONS["ndtr"](self.normal()))

    def exponential(self, scale: Any = 1.0) -> Expr:
        return wrap(-log(self.uniform()) * scale)

    def standard_t(self, df: Any) -> Expr:
        """Draw a standard Student-t variate by Bailey's polar method, from a pair of normal variates.

        Parameters
        ----------
        df : float or Expr
            The degrees of freedom.

        Returns
        -------
        Expr
            The variate.
        """
        first, second = self.normal(), self.normal()
        squared_radius = first * first + second * second + 1e-300
        return wrap(first * sqrt(df * apply_primitive("expm1", squared_radius / df) / squared_radius))

    def gamma(self, shape: Any, scale: Any = 1.0) -> Expr:
        """Draw a gamma variate by the rejection method of Marsaglia and Tsang.

        Parameters
        ----------
        shape : float or Expr
            The shape parameter.
        scale : float or Expr, default 1.0
            The scale parameter.

        Returns
        -------
        Expr
            The variate: zero if `shape` is zero, and NaN if it is negative.
        """
        shape = wrap(shape)
        is_small_shape = shape < 1
        d = shape + is_small_shape - 1 / 3
        proposals = [self.normal() for _ in range(_GAMMA_PROPOSAL_COUNT)]
        cubes = [(1 + z / sqrt(9 * d)) ** 3 for z in proposals]
        accepted = abs(cubes[-1])
        for z, cube in zip(proposals[-2::-1], cubes[-2::-1], strict=True):
            accepted = where(log(self.uniform()) < z * z / 2 + d * (1 - cube + log(cube)), cube, accepted)
        shrinkage = where(is_small_shape, exp(log(self.uniform()) / shape), 1)
        return wrap(where(shape >= 0, d * accepted * shrinkage * scale, np.nan))

    def beta(self, a: Any, b: Any) -> Expr:
        first = self.gamma(a)
        return wrap(first / (first + self.gamma(b)))

    def poisson(self, lam: Any) -> Expr:
        rate = wrap(lam)
        count = self._draw_count([rate] * 4, exp(-rate), rate, ZERO)
        return wrap(where(rate >= 0, count, np.nan))

    def binomial(self, n: Any, p: Any) -> Expr:
        """Draw a binomial variate by inversion. The rarer outcome is counted, so that the search from zero is short.

        Parameters
        ----------
        n : int or Expr
            The number of trials.
        p : float or Expr
            The probability of success.

        Returns
        -------
        Expr
            The number of successes, or NaN if `n` or `p` is out of range.
        """
        n, p = wrap(n), wrap(p)
        is_flipped = p > 0.5
        min_probability = minimum(p, 1 - p)
        variance = n * min_probability * (1 - min_probability)
        odds = min_probability / (1 - min_probability)
        cumulants = [
            n * min_probability,
            variance,
            variance * (1 - 2 * min_probability),
            variance * (1 - 6 * min_probability * (1 - min_probability)),
        ]
        zero_mass = exp(n * apply_primitive("log1p", -min_probability))
        count = minimum(self._draw_count(cumulants, zero_mass, n * odds, odds, mirrored=is_flipped), n)
        return wrap(where((min_probability >= 0) & (n >= 0), where(is_flipped, n - count, count), np.nan))

    def category(self, probabilities: Sequence[Any]) -> Expr:
        """Draw a categorical variate.

        Parameters
        ----------
        probabilities : sequence, shape (k,)
            The probability of each category.

        Returns
        -------
        Expr
            An integer from 0 to k - 1.
        """
        level = self.uniform()
        cumulative = index = ZERO
        for probability in probabilities[:-1]:
            cumulative = cumulative + probability
            index = index + (cumulative < level)
        return wrap(where(cumulative == cumulative, index, np.nan))

    def _draw_count(
        self, cumulants: Sequence[Expr], zero_mass: Expr, intercept: Expr, slope: Expr, mirrored: Any = 0
    ) -> Expr:
        """Draw by inversion from P(0) = `zero_mass`, P(k + 1) / P(k) = (`intercept` - k `slope`) / (k + 1).

        `cumulants` are the first four cumulants. Where `mirrored` is true, the underlying normal variate is negated.
        """
        z = self.normal() * (1 - 2 * mirrored)
        mean, variance, third, fourth = cumulants
        is_large = variance >= _LARGE_VARIANCE

        def search(loop_state: Symbols) -> tuple[list[Any], Any]:
            count, mass, remaining_mass = loop_state
            should_continue = (remaining_mass > mass) & (mass > 0)
            next_state = [
                count + should_continue,
                mass * (intercept - count * slope) / (count + 1),
                remaining_mass - mass,
            ]
            return next_state, should_continue

        level = where(is_large, 0, minimum(FUNCTIONS["ndtr"](z), 1 - 1e-13))
        searched_count = iterate(search, [0, zero_mass, level], _MAX_SEARCH_STEPS)[0]
        # Cornish-Fisher expansion. Rounding adds a variance of 1/12, which is subtracted in advance.
        sd, skew, excess = sqrt(variance - 1 / 12), third / variance, fourth / variance
        second_order_term = (excess * (z**3 - 3 * z) / 24 - skew * skew * (2 * z**3 - 5 * z) / 36) / sd
        expanded_count = apply_primitive("floor", mean + sd * z + skew * (z * z - 1) / 6 + second_order_term + 0.5)
        return wrap(where(is_large, maximum(expanded_count, 0), searched_count))


def select_by_index(index: Expr, options: Sequence[Any]) -> Any:
    """Return `options[index]` for a symbolic `index`. Each option is an expression or an array of expressions."""
    selected = options[-1]
    for position in reversed(range(len(options) - 1)):
        selected = where(index == position, options[position], selected)
    return selected
