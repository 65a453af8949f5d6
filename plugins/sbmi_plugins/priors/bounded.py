"""Priors on an interval."""

import math

import attrs
import numpy as np
lazy from scipy.special import betaincinv

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array
lazy from sbmi_framework.numerics.elementwise import compute_log


class _Bounded(sbmi.Prior):
    """The base class of priors whose support is the interval from `low` to `high`."""

    low: float
    high: float

    def __attrs_post_init__(self) -> None:
        if not self.low < self.high:
            raise sbmi.InputError(f"low must be below high; got {self.low:g} and {self.high:g}.")

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high


@attrs.frozen
class Uniform(_Bounded):
    """A uniform distribution between low and high."""

    low: float = fields.number()
    high: float = fields.number()

    def log_density(self, x: Array) -> Array:
        return np.full(np.shape(x), -math.log(self.high - self.low))

    def quantile(self, level: Array) -> Array:
        return self.low + (self.high - self.low) * level


@attrs.frozen
class LogUniform(_Bounded):
    """Uniform in the logarithm. The bounds low and high are on the parameter's natural scale."""

    low: float = fields.number(above=0)
    high: float = fields.number(above=0)

    def log_density(self, x: Array) -> Array:
        return -compute_log(x) - math.log(math.log(self.high) - math.log(self.low))

    def quantile(self, level: Array) -> Array:
        return np.exp(Uniform(math.log(self.low), math.log(self.high)).quantile(level))


@attrs.frozen
class Beta(_Bounded):
    """A beta(a, b) distribution, rescaled to the interval from low to high."""

    a: float = fields.number(above=0)
    b: float = fields.number(above=0)
    low: float = fields.number(0.0)
    high: float = fields.number(1.0)

    def log_density(self, x: Array) -> Array:
        width = self.high - self.low
        log_constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b) - math.log(width)
        fraction = (x - self.low) / width
        complement = (self.high - x) / width
        return log_constant + (self.a - 1) * compute_log(fraction) + (self.b - 1) * compute_log(complement)

    def quantile(self, level: Array) -> Array:
        return np.asarray(self.low + (self.high - self.low) * betaincinv(self.a, self.b, level))
