"""The normal, log-normal and half-normal priors."""

import math

import attrs
import numpy as np
lazy from scipy.special import erfinv, ndtri

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array
lazy from sbmi_framework.numerics.elementwise import compute_log


def _compute_normal_log_density(x: Array, mean: float, sd: float) -> Array:
    return -math.log(sd * math.sqrt(2 * math.pi)) - np.square((x - mean) * (math.sqrt(0.5) / sd))


@attrs.frozen
class Normal(sbmi.Prior):
    """A normal distribution with this mean and standard deviation."""

    mean: float = fields.number()
    sd: float = fields.number(above=0)
    support = (-math.inf, math.inf)

    def log_density(self, x: Array) -> Array:
        return _compute_normal_log_density(x, self.mean, self.sd)

    def quantile(self, level: Array) -> Array:
        return np.asarray(self.mean + self.sd * ndtri(level))


@attrs.frozen
class LogNormal(sbmi.Prior):
    """The parameter's logarithm is normal with this mean and standard deviation."""

    mean: float = fields.number()
    sd: float = fields.number(above=0)
    support = (0.0, math.inf)

    def log_density(self, x: Array) -> Array:
        log_x = compute_log(x)
        return _compute_normal_log_density(log_x, self.mean, self.sd) - log_x

    def quantile(self, level: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(Normal(self.mean, self.sd).quantile(level))


@attrs.frozen
class HalfNormal(sbmi.Prior):
    """The absolute value of a zero-mean normal variable with this standard deviation."""

    sd: float = fields.number(above=0)
    support = (0.0, math.inf)

    def log_density(self, x: Array) -> Array:
        return _compute_normal_log_density(x, 0, self.sd) + math.log(2)

    def quantile(self, level: Array) -> Array:
        return np.asarray(self.sd * math.sqrt(2) * erfinv(level))
