"""The built-in named models."""

import sbmi_framework as sbmi

from .ar1_noise import Ar1Noise
from .auto import Auto
from .counts import BinomialWalk, PoissonWalk
from .growth import Growth
from .linear_gaussian import LinearGaussian
from .local_level import LocalLevel
from .local_trend import LocalTrend
from .regime_switching import RegimeSwitching
from .stochastic_volatility import StochasticVolatility

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_models() -> dict[str, type[sbmi.Model | sbmi.Average]]:
    return {
        "auto": Auto,
        "local_level": LocalLevel,
        "local_trend": LocalTrend,
        "ar1_noise": Ar1Noise,
        "linear_gaussian": LinearGaussian,
        "binomial_walk": BinomialWalk,
        "poisson_walk": PoissonWalk,
        "stochastic_volatility": StochasticVolatility,
        "growth": Growth,
        "regime_switching": RegimeSwitching,
        "formula": sbmi.Formula,
    }
