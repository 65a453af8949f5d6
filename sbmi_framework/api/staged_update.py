"""An update in two steps: a long computation that changes nothing, and a short commit.

Another thread may save the engine during the first step, as the command does at the deadline after a signal.
"""

from ..inference.alignment import update_fit
from ..inference.fit import Fit, FitStep
from ..models.update_arguments import Batch
from .engine import Engine
from .notebook import extend_with_progress


def compute_updated_fit(engine: Engine, batch: Batch, extend: FitStep = extend_with_progress) -> Fit:
    """Return the engine's fit extended with `batch`. Overlap detection is left to the caller."""
    return update_fit(engine._fit, batch, extend)


def commit_fit(engine: Engine, fit: Fit) -> None:
    """Replace the engine's fit by the result of `compute_updated_fit`."""
    engine._set_fit(fit)
