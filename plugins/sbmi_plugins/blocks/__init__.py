"""The built-in blocks: the additive state components of a formula."""

import sbmi_framework as sbmi

from .arima import Arima
from .arma import Arma
from .cycle import Cycle
from .distributed_lag import DistributedLag
from .holidays import Holidays
from .level import Level
from .matern import Matern
from .month_edges import MonthEdges
from .profile import SeasonalProfile
from .regression import Regression
from .seasonal import Seasonal
from .trend import Trend
from .vector_autoregression import VectorAutoregression

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_blocks() -> dict[str, type[sbmi.Block]]:
    return {
        "level": Level,
        "trend": Trend,
        "seasonal": Seasonal,
        "profile": SeasonalProfile,
        "cycle": Cycle,
        "arma": Arma,
        "arima": Arima,
        "var": VectorAutoregression,
        "matern": Matern,
        "regression": Regression,
        "distributed_lag": DistributedLag,
        "holidays": Holidays,
        "month_edges": MonthEdges,
        "common": sbmi.Common,
    }
