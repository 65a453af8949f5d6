"""The built-in grid adapters and importance sampling adapters."""

import sbmi_framework as sbmi

from .fixed import Fixed
from .scatter import Scatter
from .scatter.rough import RoughScatter
from .threshold import Threshold
from .tracking import Tracking

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_grid_adapters() -> dict[str, type[sbmi.GridAdapter | sbmi.ScatterAdapter]]:
    return {
        "tracking": Tracking,
        "scatter": Scatter,
        "rough_scatter": RoughScatter,
        "threshold": Threshold,
        "fixed": Fixed,
    }
