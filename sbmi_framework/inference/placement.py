"""The interface shared by the two point layouts: a Cartesian grid and an importance sample."""

from typing import Protocol

from ..contracts import ScatterAdapter
from ..diagnostics import Diagnostic
from ..numerics import Array
from ..posterior.base import Posterior
from ..posterior.points import Points, StoredArrays
from . import grid, importance_sampling
from .cache import ConvergedPoints, PointsCache
from .config import ResolvedConfig
from .replay import Bias
from .state import InferenceState


class Placement(Protocol):
    """The functions that the packages `grid` and `importance_sampling` each export."""

    def create_initial_points(self, config: ResolvedConfig, warm_up_rows: Array, /) -> Points:
        """Return the initial points, given the initializer's warm-up rows."""

    def adapt_points(
        self,
        config: ResolvedConfig,
        inference_state: InferenceState,
        /,
        *,
        bias: Bias | None = None,
        ignore_budget: bool = False,
        limit: float = ...,
    ) -> InferenceState:
        """Run one adapter check, with `bias` added to the log posterior.

        `ignore_budget` disables the replay budget. `limit` is the maximum of points times rows to replay now.
        """

    def converge_points(
        self, config: ResolvedConfig, inference_state: InferenceState, cache: PointsCache, /
    ) -> ConvergedPoints:
        """Search for other modes, and adapt the points until they converge."""

    def refine_posterior(
        self,
        config: ResolvedConfig,
        converged_points: ConvergedPoints,
        bias: Bias | None,
        bias_error_sd: float,
        cache: PointsCache,
        /,
    ) -> tuple[Posterior, list[Diagnostic]]:
        """Return the posterior at the requested accuracy, with diagnostics where that is not reached.

        `bias_error_sd` is the standard error that bias correction leaves in a reported quantile.
        """

    def build_posterior(self, config: ResolvedConfig, inference_state: InferenceState, /) -> Posterior:
        """Return the posterior on the current points, without refinement."""

    def restore_points(self, config: ResolvedConfig, stored: StoredArrays, /) -> Points:
        """The inverse of `Points._to_arrays`."""


def get_placement(config: ResolvedConfig) -> Placement:
    return importance_sampling if isinstance(config.options.adapter, ScatterAdapter) else grid
