"""The beta family, for proportions between 0 and 1."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
lazy from scipy.special import betainc, gammaln

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, Gaussian, Symbols, exp, log, maximum, minimum, sqrt, where, wrap_all


@attrs.frozen(eq=False)
class BetaLaw(sbmi.Distribution):
    """The beta distribution, parameterised by the logit of its mean and the sum of its shape parameters.

    Checkpoints store a hash of the class name, so it must not change.
    """

    logit: Expr
    precision: Expr

    low, high = 0.0, 1.0

    def log_density(self, y: Symbols) -> Any:
        a, b = self._compute_shapes()
        log_normaliser = gammaln(self.precision) - gammaln(a) - gammaln(b)
        return where(y[0] == y[0], log_normaliser + (a - 1) * log(y[0]) + (b - 1) * np.log1p(-y[0]), 0)

    def moments(self) -> Gaussian:
        a, b = self._compute_shapes()
        total = self.precision
        return Gaussian(wrap_all([a / total]), wrap_all([[a * b / (total * total * (total + 1))]]))

    def draw(self, noise: sbmi.Noise) -> Symbols:
        # Rounding could produce 0 or 1, which are outside the support.
        first, second = (maximum(noise.gamma(shape), 1e-300) for shape in self._compute_shapes())
        return wrap_all([minimum(first / (first + second), math.nextafter(1, 0))])

    def cdf(self, y: Array, values: Callable[..., Array]) -> Array:
        return np.asarray(betainc(*values(self._compute_shapes())[:, None], np.clip(y, 0, 1)))

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [(~((y[0] <= 0) | (y[0] >= 1)), "a proportion strictly between 0 and 1")]

    def bulk(self) -> tuple[Expr, Expr]:
        mean, variance = self.moments()
        return mean[0], sqrt(variance[0, 0])

    def _compute_shapes(self) -> list[Expr]:
        return [self.precision / (1 + exp(-self.logit)), self.precision / (1 + exp(self.logit))]


def _build_precision_prior(data: sbmi.DataScale) -> str:
    """Give the variance of the log odds, about 1 / (precision m (1 - m)), the prior median of normal's obs_var."""
    log_odds = min(abs(data.first), 30)
    log_product = -log_odds - 2 * math.log1p(math.exp(-log_odds))
    return f"log_normal({-math.log(0.2) - 2 * math.log(data.step) - log_product!r}, 3)"


@attrs.frozen
class Beta(sbmi.Family):
    """A proportion between 0 and 1, with mean m = logistic(signal) and variance m(1 - m)/(1 + precision)."""

    parameters = {"precision": sbmi.Parameter(low=0, prior=_build_precision_prior)}

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return BetaLaw(*wrap_all([signal, p.precision]))

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.log(y / (1 - y))
