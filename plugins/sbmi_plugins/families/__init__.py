"""The built-in families: the distributions of an observation given a formula's signal."""

import sbmi_framework as sbmi

from .beta import Beta
from .counts import Binomial, NegativeBinomial, Poisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from .gamma import Gamma
from .hurdle import CubeRootRobustHurdle, LogRobustHurdle, RobustHurdle
from .normal import LogNormal, Normal, StudentT
from .robust import LogRobust, Robust

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_families() -> dict[str, type[sbmi.Family]]:
    return {
        "normal": Normal,
        "log_normal": LogNormal,
        "student_t": StudentT,
        "robust": Robust,
        "log_robust": LogRobust,
        "robust_hurdle": RobustHurdle,
        "log_robust_hurdle": LogRobustHurdle,
        "cube_root_robust_hurdle": CubeRootRobustHurdle,
        "gamma": Gamma,
        "beta": Beta,
        "poisson": Poisson,
        "negative_binomial": NegativeBinomial,
        "zero_inflated_poisson": ZeroInflatedPoisson,
        "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
        "binomial": Binomial,
    }
