"""Intermediate results that one snapshot stores for the next. They save time and change no result.

The cached filters have processed one fit's rows, so two fits that diverge must not share a cache.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import attrs

from ..contracts import Mode
from ..numerics import Array
from ..posterior.importance_sample import ImportanceSample
from ..posterior.weighted import WeightedPosterior
from .replay import PointValues
from .state import InferenceState

SampleGrowth = Callable[[float, int], WeightedPosterior]
"""Grows a sample until it reaches a target error or a maximum size, and returns its posterior."""


class ConvergedPoints(NamedTuple):
    """Points that are accurate enough to report, and the modes that were found while refining them."""

    inference_state: InferenceState
    modes: Sequence[Mode] = ()


@attrs.define(eq=False)
class PilotSample:
    """An importance sample from a proposal that was fitted for a snapshot."""

    fitted: ConvergedPoints
    validated: ConvergedPoints | None = None
    """After a large trial sample from that proposal: `fitted` again, or a sample from a better proposal."""
    validation_point_count: int = 0
    """The number of points drawn for that validation."""
    is_poor: bool = False
    """Whether even the better proposal is inadequate."""


class TrialSample(NamedTuple):
    """A large sample from the proposal of `inference_state`."""

    inference_state: InferenceState
    posterior: WeightedPosterior
    should_replace: bool
    """Whether the sample shows that a better proposal is needed."""
    grow_until: SampleGrowth


class FilteredBatch(NamedTuple):
    """A subset of the points that refine a snapshot, with their filters after `observation_count` observations."""

    observation_count: int
    points: Array
    log_volumes: Array
    """Not divided by the sample size."""
    values: PointValues


@attrs.define(eq=False)
class PointsCache:
    state_row_count: int | None = None
    """The state size of the cached filters. Filters with another particle count cannot be reused."""
    searches: dict[Hashable, ConvergedPoints] = attrs.Factory(dict)
    """A grid's latest mode search, under a key that identifies the rows and points from which it started."""
    pilots: dict[tuple[int, Hashable], PilotSample] = attrs.Factory(dict)
    """Keyed by observation count and a key like that of `searches`."""
    trial: TrialSample | None = None
    """The latest trial of the current snapshot."""
    batches: dict[bytes | None, dict[tuple[int, int], FilteredBatch]] = attrs.Factory(dict)
    """Keyed by proposal, and then by the start and end index within its sample."""
    concatenated_batches: dict[int, ImportanceSample] = attrs.Factory(dict)
    """The points of the latest batches, concatenated, keyed by point count."""
