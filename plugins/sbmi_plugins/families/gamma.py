"""The gamma family, for positive values whose standard deviation is proportional to their mean."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
lazy from scipy.special import gammainc, gammaln

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, Gaussian, Symbols, exp, log, maximum, sqrt, where, wrap_all

# Above this shape Stirling's series is more accurate, because the exact terms cancel.
_LARGE_SHAPE = 1e3


@attrs.frozen(eq=False)
class GammaLaw(sbmi.Distribution):
    """The gamma distribution, parameterised by its log mean and its shape.

    Checkpoints store a hash of the class name, so it must not change.
    """

    log_mean: Expr
    shape: Expr

    low = 0.0

    def log_density(self, y: Symbols) -> Any:
        shape = self.shape
        log_ratio = log(y[0]) - self.log_mean
        exact = shape * log(shape) - shape - gammaln(shape)
        log_normaliser = where(shape < _LARGE_SHAPE, exact, log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape))
        return where(y[0] == y[0], log_normaliser + shape * (log_ratio + 1 - exp(log_ratio)) - log(y[0]), 0)

    def moments(self) -> Gaussian:
        return Gaussian(wrap_all([exp(self.log_mean)]), wrap_all([[exp(2 * self.log_mean) / self.shape]]))

    def draw(self, noise: sbmi.Noise) -> Symbols:
        return wrap_all([maximum(noise.gamma(self.shape, exp(self.log_mean) / self.shape), 1e-300)])

    def cdf(self, y: Array, values: Callable[..., Array]) -> Array:
        shape, rate = values([self.shape]), values([self.shape * exp(-self.log_mean)])
        return np.asarray(gammainc(shape, np.maximum(y, 0) * rate))

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [(~(y[0] <= 0), "a positive number")]

    def bulk(self) -> tuple[Expr, Expr]:
        return exp(self.log_mean), exp(self.log_mean) / sqrt(self.shape)


def _build_shape_prior(data: sbmi.DataScale) -> str:
    """Give the variance of log y, about 1 / shape, the same prior as obs_var in the log_normal family."""
    return f"log_normal({-math.log(0.2) - 2 * math.log(data.step)!r}, 3)"


@attrs.frozen
class Gamma(sbmi.Family):
    """A positive value with mean m = exp(signal) and variance m² / shape."""

    parameters = {"shape": sbmi.Parameter(low=0, prior=_build_shape_prior)}

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return GammaLaw(*wrap_all([signal, p.shape]))

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.log(y)
