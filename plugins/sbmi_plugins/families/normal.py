"""The families with additive normal or Student-t noise, on the original or the log scale."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

_NOISE_PARAMETERS = {"obs_var": sbmi.Parameter.variance(0.2, spread=3)}


@attrs.frozen
class Normal(sbmi.Family):
    """The signal plus normal noise. This is the default family."""

    parameters = _NOISE_PARAMETERS

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Normal(signal, var=p.obs_var)

    def without_noise(self) -> sbmi.Family:
        return _NoiselessNormal()


@attrs.frozen
class _NoiselessNormal(sbmi.Family):
    """The signal itself."""

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Normal(signal, var=0)


@attrs.frozen
class LogNormal(sbmi.Family):
    """A positive number whose logarithm is the signal plus normal noise."""

    parameters = _NOISE_PARAMETERS

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Transformed(sbmi.Normal(signal, var=p.obs_var), forward=np.log, inverse=np.exp)

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        return np.log(y)

    def without_noise(self) -> sbmi.Family:
        return _NoiselessLogNormal()


@attrs.frozen
class _NoiselessLogNormal(LogNormal):
    """The exponential of the signal."""

    parameters = {}

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.Transformed(sbmi.Normal(signal, var=0), forward=np.log, inverse=np.exp)


@attrs.frozen
class StudentT(sbmi.Family):
    """The signal plus sqrt(obs_var) times a standard Student-t variate, which allows for outliers."""

    parameters = _NOISE_PARAMETERS | {"df": sbmi.Parameter(low=0, prior="log_normal(2, 1)")}

    def observation(self, signal: Any, p: Any) -> sbmi.Distribution:
        return sbmi.StudentT(df=p.df, location=signal, scale=np.sqrt(p.obs_var))
