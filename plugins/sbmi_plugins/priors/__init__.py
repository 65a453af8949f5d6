"""The built-in prior distributions."""

import sbmi_framework as sbmi

from .bounded import Beta, LogUniform, Uniform
from .gamma import Gamma, InverseGamma
from .normal import HalfNormal, LogNormal, Normal

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_priors() -> dict[str, type[sbmi.Prior]]:
    return {
        "inverse_gamma": InverseGamma,
        "gamma": Gamma,
        "normal": Normal,
        "log_normal": LogNormal,
        "half_normal": HalfNormal,
        "uniform": Uniform,
        "log_uniform": LogUniform,
        "beta": Beta,
    }
