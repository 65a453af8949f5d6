"""The built-in state filters, and the hook that registers them."""

import sbmi_framework as sbmi

from .auto import Auto
from .ekf import Extended
from .finite_state import FiniteState
from .gaussian_sum import GaussianSum
from .hurdle import Hurdle
from .innovations import Innovations
from .kalman import Kalman
from .particle import Particle
from .point_mass import PointMass
from .quadrature import Quadrature
from .scaled_kalman import ScaledKalman
from .sequential_quadrature import SequentialQuadrature
from .ukf import Unscented

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_filters() -> dict[str, type[sbmi.Filter]]:
    return {
        "auto": Auto,
        "kalman": Kalman,
        "scaled_kalman": ScaledKalman,
        "innovations": Innovations,
        "hurdle": Hurdle,
        "ekf": Extended,
        "ukf": Unscented,
        "quadrature": Quadrature,
        "sequential_quadrature": SequentialQuadrature,
        "point_mass": PointMass,
        "finite_state": FiniteState,
        "gaussian_sum": GaussianSum,
        "particle": Particle,
    }
