"""The built-in initializers, which construct the initial grid."""

import sbmi_framework as sbmi

from .inla import Inla
from .prior import FromPrior

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_initializers() -> dict[str, type[sbmi.Initializer]]:
    return {
        "prior": FromPrior,
        "inla": Inla,
    }
