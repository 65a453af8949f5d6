"""The Student-t mixture that a filter predicts when it has integrated out a common variance scale."""

import functools
import math
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ..numerics import Array
from ..numerics.jit import jit
from .marginals import NormalMixture
from .quantiles import solve_quantiles

_TABLE_CELL_COUNT = 1024
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
# With few degrees of freedom, or after exponentiation, the moments do not exist. So quadrature nodes are clipped at
# this normal score, a tail probability of 3e-5.
_MAX_NORMAL_SCORE = 4


@attrs.frozen(eq=False)
class StudentMixture(NormalMixture):
    """A mixture of Student-t distributions. `means` holds their locations and `variances` their squared scales."""

    df: float

    def moments(self) -> tuple[Array, Array]:
        values, weights = _compute_standard_quadrature(self.df)
        return NormalMixture(self.weights, self.means, self.variances * (weights @ values**2)).moments()

    def _compute_quadrature(self) -> tuple[Array, Array]:
        standard_nodes, weights = _compute_standard_quadrature(self.df)
        return self._scale_nodes(standard_nodes), weights

    def cdf(self, y: Array) -> Array:
        if np.shape(y)[-1:] != (len(self.means),):
            y = np.broadcast_to(y, (*np.shape(y)[:-1], len(self.means)))
        return self._compute_component_cdf(y.reshape(-1, len(self.means)).T, np.arange(len(self.means))).T.reshape(
            y.shape
        )

    def quantiles(self, levels: Array) -> Array:
        low, high, start, shifted_start = self.estimate_quantiles(levels).transpose(1, 0, 2)
        return solve_quantiles(self._compute_component_cdf, levels, (low, high), start, shifted_start - start, start)

    def estimate_quantiles(self, levels: Array) -> Array:
        sds = self.sds
        standard_quantiles = stdtrit(self.df, levels)
        case_quantiles = self.means[:, None] + sds[:, None] * standard_quantiles[..., None]
        scale = np.exp(np.vecdot(np.log(sds), self.weights))[:, None]
        start = np.vecdot(self.means, self.weights)[:, None] + scale * standard_quantiles
        # The approximate slope of a Student-t quantile with respect to the normal score.
        slope = scale * np.sqrt(1 + standard_quantiles**2 / self.df)
        return np.stack([case_quantiles.min(axis=2), case_quantiles.max(axis=2), start, start + slope], axis=1)

    @functools.cached_property
    def _kernel_arrays(self) -> Array:
        """The locations, the scales and the weights, (3, components, cases)."""
        return np.array(np.broadcast_arrays(self.means, self.sds, self.weights), float, order="C")

    def _compute_component_cdf(self, y: Array, components: Any) -> Array:
        """Return the CDF of the `components`, given by index, at `y`, (selected components, n)."""
        return _compute_mixture_cdf(
            np.array(y, float, order="C"), components, self._kernel_arrays, _tabulate_cdf(self.df)
        )


def to_normal_score(t: Array, df: Array) -> Array:
    """Return the standard normal value with the same tail probability as `t` has under Student's t with `df`."""
    return np.asarray(-np.sign(t) * ndtri(np.maximum(stdtr(df, -np.abs(t)), 1e-300)))


@functools.lru_cache(maxsize=256)
def _compute_standard_quadrature(df: float) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes mapped to the standard Student-t distribution, and their normalised weights."""
    scores, indices = np.unique(np.clip(_HERMITE_NODES, -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE), return_inverse=True)
    return stdtrit(df, ndtr(scores)), np.bincount(indices, _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum())


@functools.lru_cache(maxsize=256)
def _tabulate_cdf(df: float) -> Array:
    """Return the intercept and the slope of the CDF in each cell, as a function of the cell index.

    In each half, the cells are equal steps of 2 / (2 + |t|), in which the CDF is smooth out to infinity.
    """
    arguments = np.arange(1, _TABLE_CELL_COUNT + 1) / _TABLE_CELL_COUNT
    lower_half = np.append(0, stdtr(df, 2 - 2 / arguments))
    values = np.append(lower_half, 1 - lower_half[-2::-1])
    slopes = np.diff(values, append=1)
    return np.column_stack([values - np.arange(len(values)) * slopes, slopes])


@jit
def _compute_mixture_cdf(y: Array, components: Any, arrays: Array, table: Array) -> Array:
    """Return the CDF at `y`, (components, n), by interpolating `table`. SciPy's `stdtr` is 100 times slower."""
    cdf, positions = np.empty(y.shape), np.empty(arrays.shape[2])
    for index in range(len(y)):
        component = components[index]
        for k in range(y.shape[1]):
            cdf[index, k] = value = y[index, k]
            if math.isnan(value):
                continue
            # The divisions have a loop of their own, which vectorises.
            for case in range(len(positions)):
                distance, double_scale = value - arrays[0, component, case], 2 * arrays[1, component, case]
                position = _TABLE_CELL_COUNT * double_scale / (double_scale + abs(distance))
                position = position if position >= 0 else 0.0
                positions[case] = position if distance < 0 else 2 * _TABLE_CELL_COUNT - position
            total = 0.0
            for case in range(len(positions)):
                cell = np.uint32(positions[case])
                total += arrays[2, component, case] * (table[cell, 0] + positions[case] * table[cell, 1])
            cdf[index, k] = total
    return cdf
