"""The families for count data."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

_DISPERSION_PARAMETERS = {"dispersion": sbmi.Parameter(low=0, prior="log_normal(2.5, 2)")}
_ZERO_INFLATION_PARAMETERS = {"zero_probability": sbmi.Parameter(0, 1, "beta(1, 2)")}


@attrs.frozen
class _LogLinkCountFamily(sbmi.Family):
    counts = True

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.log(y + 0.5)


@attrs.frozen
class Poisson(_LogLinkCountFamily):
    """A count with mean exp(signal)."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Poisson(np.exp(signal))


@attrs.frozen
class NegativeBinomial(_LogLinkCountFamily):
    """A count with mean m = exp(signal) and variance m + m² / dispersion."""

    parameters = _DISPERSION_PARAMETERS

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.NegativeBinomial(mean=np.exp(signal), dispersion=p.dispersion)


@attrs.frozen
class _ZeroInflatedFamily(sbmi.Family):
    counts = True

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        """Map zeros to NaN, because a zero is possible at any signal."""
        return np.where(y > 0, np.log(y), np.nan)


@attrs.frozen
class ZeroInflatedPoisson(_ZeroInflatedFamily):
    """Zero with probability zero_probability, and otherwise a count from the poisson family."""

    parameters = _ZERO_INFLATION_PARAMETERS

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return _add_zero_inflation(Poisson().observation(signal, p), p)


@attrs.frozen
class ZeroInflatedNegativeBinomial(_ZeroInflatedFamily):
    """Zero with probability zero_probability, and otherwise a count from the negative_binomial family."""

    parameters = _DISPERSION_PARAMETERS | _ZERO_INFLATION_PARAMETERS

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return _add_zero_inflation(NegativeBinomial().observation(signal, p), p)


def _add_zero_inflation(distribution: sbmi.Distribution, p: Any) -> sbmi.Distribution:
    return sbmi.Mixture([p.zero_probability, 1 - p.zero_probability], [sbmi.Poisson(0), distribution])


@attrs.frozen
class Binomial(sbmi.Family):
    """The number of successes in the input trials. The signal is the log odds of success."""

    counts = True
    inputs = ("trials",)

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Binomial(p.trials, logit=signal)

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.where(inputs["trials"] > 0, np.log((y + 0.5) / (inputs["trials"] - y + 0.5)), np.nan)
