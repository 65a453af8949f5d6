"""The posterior summary of a derived quantity, computed from its values at weighted points."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics import Array
from ..numerics.weighted import interpolate_quantiles

# Evenly spaced on the logit scale, so that the tails are resolved as well as the centre.
_LEVELS = 1 / (1 + np.exp(-np.linspace(-14, 14, 1401)))
# Omitting more mass would move the ends of a 95% interval by over 0.02 sd.
_MAX_UNDEFINED_MASS = 0.001


class DerivedSummary(NamedTuple):
    """The quantiles at `_LEVELS` and the moments. All are NaN if the quantity is not finite on significant mass."""

    quantiles: Array
    mean: float
    sd: float

    @classmethod
    def from_weighted_values(cls, values: Array, weights: Array) -> DerivedSummary:
        """Summarise `values` under `weights` that sum to one. With negative weights only the quantiles are valid."""
        valid_indices = np.flatnonzero(np.isfinite(values) & (weights != 0))
        if weights[valid_indices].sum() < 1 - _MAX_UNDEFINED_MASS:
            return cls(np.full(len(_LEVELS), math.nan), math.nan, math.nan)
        order = valid_indices[np.argsort(values[valid_indices], kind="stable")]
        values, weights = values[order], weights[order] / weights[order].sum()
        quantiles = interpolate_quantiles(values, weights, _LEVELS)
        median = quantiles[len(_LEVELS) // 2]
        mean = float(median + weights @ (values - median))
        with np.errstate(over="ignore"):
            return cls(quantiles, mean, math.sqrt(max(float(weights @ (values - mean) ** 2), 0)))

    def quantile(self, levels: Array) -> Array:
        return np.asarray(np.interp(levels, _LEVELS, self.quantiles))
