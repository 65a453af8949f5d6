"""The built-in interpolators, which compute the log likelihood and filter state at new grid points."""

import sbmi_framework as sbmi

from .cubic import Cubic
from .linear import Linear
from .replay import Replay

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_interpolators() -> dict[str, type[sbmi.Interpolator]]:
    return {
        "replay": Replay,
        "cubic": Cubic,
        "linear": Linear,
    }
