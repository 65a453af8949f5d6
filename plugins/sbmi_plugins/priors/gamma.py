"""Gamma priors, on a parameter or on its reciprocal."""

import math

import attrs
import numpy as np
lazy from scipy.special import gammainccinv, gammaincinv

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array
lazy from sbmi_framework.numerics.elementwise import compute_log


def _compute_log_density_of_log(shape: float, z: Array) -> Array:
    """Return the log density of log(z), where z has a gamma distribution with rate 1."""
    return shape * compute_log(z) - z - math.lgamma(shape)


@attrs.frozen
class Gamma(sbmi.Prior):
    """Density proportional to x^(shape - 1) exp(-rate x)."""

    shape: float = fields.number(above=0)
    rate: float = fields.number(above=0)
    support = (0.0, math.inf)

    def log_density(self, x: Array) -> Array:
        return _compute_log_density_of_log(self.shape, self.rate * x) - compute_log(x)

    def quantile(self, level: Array) -> Array:
        return np.asarray(gammaincinv(self.shape, level) / self.rate)


@attrs.frozen
class InverseGamma(sbmi.Prior):
    """Density proportional to x^(-shape - 1) exp(-scale / x)."""

    shape: float = fields.number(above=0)
    scale: float = fields.number(above=0)
    support = (0.0, math.inf)

    def log_density(self, x: Array) -> Array:
        return _compute_log_density_of_log(self.shape, self.scale / x) - compute_log(x)

    def quantile(self, level: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.scale / gammainccinv(self.shape, level))
