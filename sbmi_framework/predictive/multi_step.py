"""Views of the single steps of a distribution that has one component per forecast step."""

import attrs
import numpy as np

from ..numerics import Array
from .marginals import PredictiveDistribution


@attrs.define(eq=False)
class MultiStepCache:
    """Caches the summaries of a distribution that has one component per forecast step.

    Solving for the quantiles of all steps together is much faster than for each step separately.
    """

    distribution: PredictiveDistribution
    _quantile_cache: dict[tuple[float, ...], Array] = attrs.Factory(dict)
    _moments: Array | None = None

    def moments(self) -> Array:
        if self._moments is None:
            self._moments = np.array(self.distribution.moments())
        return self._moments

    def quantiles(self, levels: Array) -> Array:
        if (key := tuple(levels)) not in self._quantile_cache:
            self._quantile_cache[key] = self.distribution.quantiles(levels)
        return self._quantile_cache[key]


@attrs.frozen(eq=False)
class SingleStepView(PredictiveDistribution):
    """The distribution of one forecast step, read from a `MultiStepCache`."""

    cache: MultiStepCache
    step_slice: slice

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.cache.moments()[:, self.step_slice]
        return mean, sd

    def cdf(self, y: Array) -> Array:
        return self.cache.distribution.cdf(y)[..., self.step_slice]

    def quantiles(self, levels: Array) -> Array:
        return self.cache.quantiles(levels)[self.step_slice]
