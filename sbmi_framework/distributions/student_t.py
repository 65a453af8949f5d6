"""The Student-t distribution."""

import math
from typing import Any

import attrs
import numpy as np
lazy from scipy.special import stdtr

from ..numerics import Array, Expr, Gaussian, Symbols, log, where, wrap_all
from ..numerics.expressions import ONE, apply_primitive, wrap
from .base import Branch, Distribution, Values, select_if_observed
from .noise import Noise

# Above this df the difference of two log-gammas cancels, and its series expansion is accurate to 1e-13.
_LARGE_DF = 1e4


@attrs.frozen(init=False, eq=False)
class StudentT(Distribution):
    """The distribution of `location` plus `scale` times a standard Student-t variate.

    Lists give a vector of independent components.

    Parameters
    ----------
    df : scalar or sequence
        The degrees of freedom. `df=1` is the Cauchy distribution.
    location : scalar or sequence, default 0.0
        The median.
    scale : scalar or sequence, default 1.0
        The scale factor.

    Raises
    ------
    ValueError
        If an argument is nested, or the lists differ in length.
    """

    df: Symbols
    location: Symbols
    scale: Symbols

    def __init__(self, df: Any, location: Any = 0.0, scale: Any = 1.0) -> None:
        arguments = [np.atleast_1d(wrap_all(value)) for value in (df, location, scale)]
        if any(value.ndim > 1 for value in arguments) or len({len(value) for value in arguments} - {1}) > 1:
            raise ValueError("`df`, `location` and `scale` must be numbers, or lists of equal length")
        self.__attrs_init__(*(value.copy() for value in np.broadcast_arrays(*arguments)))

    @property
    def size(self) -> int:
        return len(self.location)

    def log_density(self, y: Symbols) -> Expr:
        total = wrap(0)
        for value, df, location, scale in zip(y, self.df, self.location, self.scale, strict=True):
            exact = apply_primitive("gammaln", (df + 1) / 2) - apply_primitive("gammaln", df / 2) - log(df / 2) / 2
            log_normaliser = where(df > _LARGE_DF, -0.25 / df, exact) - math.log(2 * math.pi) / 2 - log(scale)
            total += select_if_observed(
                value, log_normaliser - (df + 1) / 2 * log(1 + ((value - location) / scale) ** 2 / df)
            )
        return total

    def moments(self) -> Gaussian | None:
        """Return None unless every `df` is a constant above 2, since otherwise the variance might not exist."""
        if not all(df.op == "constant" and df.value > 2 for df in self.df):
            return None
        return Gaussian(self.location, wrap_all(np.diag(self.scale * self.scale * self.df / (self.df - 2))))

    def draw(self, noise: Noise) -> Symbols:
        return wrap_all(self.location + self.scale * wrap_all([noise.standard_t(df) for df in self.df]))

    def cdf(self, y: Array, values: Values) -> Array:
        return np.asarray(stdtr(values(self.df), (y - values(self.location)) / values(self.scale)))

    def branches(self) -> list[Branch]:
        shocks = tuple(zip(range(self.size), self.df, self.scale, strict=True))
        return [Branch(ONE, self.location, wrap_all(np.zeros((self.size, self.size))), shocks)]

    def bulk(self) -> tuple[Expr, Expr]:
        return self.location[0], self.scale[0]

    def faults(self) -> list[tuple[Expr, str]]:
        return [
            *(((df <= 0) | (df == math.inf), "a StudentT whose df is not a positive, finite number") for df in self.df),
            *((scale < 0, "a StudentT with a negative scale") for scale in self.scale),
        ]
