"""An importance sample: points drawn from a known proposal distribution."""

from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Array
from .points import StoredArrays
lazy from ..numerics.elementwise import compute_exp


def compute_effective_sample_size(log_weights: Array) -> float:
    """Return Kish's effective sample size of unnormalised `log_weights`, or 0 if their maximum is not finite."""
    if not np.isfinite(max_log_weight := log_weights.max()):
        return 0.0
    weights = compute_exp(log_weights - max_log_weight)
    return float(weights.sum() ** 2 / np.einsum("n,n", weights, weights))


@attrs.frozen(eq=False)
class ImportanceSample:
    """Points drawn from a proposal. Each point's volume is 1 / (proposal density * number of points)."""

    points: Array
    log_volumes: Array
    _proposal: Array | None
    """The proposal's parameters, in the adapter's own layout. None means that the proposal is the prior."""
    _share_when_drawn: float = 1.0
    """The effective sample size as a fraction of the size, when the points were drawn."""
    _set_count: int = 1
    """The number of independent, evenly spread replicate sets. Point i belongs to set `i % set_count`."""
    _original_size: int | None = None
    """If the points were resampled from a larger weighted sample, the size of that sample."""

    @property
    def size(self) -> int:
        return len(self.log_volumes)

    @property
    def coordinates(self) -> Array:
        return self.points

    def __getattr__(self, name: str) -> Any:
        message = f"{type(self).__name__!r} object has no attribute {name!r}"
        if name in ("axes", "shape"):
            message += ". An importance sample has no axes: use .points, or a Cartesian adapter"
        raise AttributeError(message)

    def _describe(self) -> str:
        return f"{self._original_size or self.size:,} scattered points"

    def _to_arrays(self) -> dict[str, Array]:
        arrays = {"points": self.points, "log_volumes": self.log_volumes, "share": np.array([self._share_when_drawn])}
        return arrays if self._proposal is None else arrays | {"law": self._proposal}

    @classmethod
    def _from_arrays(cls, stored: StoredArrays, dimensions: int) -> ImportanceSample:
        """Validate and restore the arrays that `_to_arrays` wrote to a checkpoint."""
        points = stored("points", dimensions, None)
        log_volumes, (share,) = stored("log_volumes", points.shape[1]), stored("share", 1)
        if not (np.isfinite(points).all() and (log_volumes < np.inf).all() and 0 <= share <= 1.001):
            raise InputError("its scattered points are not finite")
        return cls(points, log_volumes, stored.get("law"), float(share))
