"""The predictive distribution of an observation that has angles among its components."""

import functools

import attrs
import numpy as np

from ..distributions import align_angles
from ..distributions.angles import compute_mean_direction
from ..numerics import Array
from .marginals import EmpiricalDistribution


@attrs.frozen(eq=False, slots=False)
class AngularSample(EmpiricalDistribution):
    """An empirical distribution whose `circular` components are cut opposite their mean direction.

    An angle's mean is from -pi to pi, and its quantiles are within pi of the mean. So they are ordered, and an interval
    that crosses the cut at pi extends beyond it.
    """

    circular: tuple[bool, ...] = attrs.field(kw_only=True)

    @functools.cached_property
    def mean_directions(self) -> Array:
        """The mean direction of each component. It is meaningful only for angles."""
        return compute_mean_direction(self.values, self.weights)

    @functools.cached_property
    def _aligned_sample(self) -> EmpiricalDistribution:
        return EmpiricalDistribution(align_angles(self.values, self.mean_directions, self.circular), self.weights)

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self._aligned_sample.moments()
        return np.where(self.circular, self.mean_directions, mean), sd

    def cdf(self, y: Array) -> Array:
        return self._aligned_sample.cdf(align_angles(y.T, self.mean_directions, self.circular).T)

    def quantiles(self, levels: Array) -> Array:
        return self._aligned_sample.quantiles(levels)
