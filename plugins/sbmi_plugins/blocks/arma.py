"""The autoregressive moving average (ARMA) block, parameterised by partial autocorrelations."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Symbols, factorise, identity

from .shared.autoregression import (
    MAX_ORDER,
    compute_autocovariances,
    compute_weighted_sum,
    convert_partials_to_ar,
    convert_partials_to_ma,
    declare_partials,
    get_partials,
    name_coefficients,
)
from .shared.correlation import CorrelatedInnovations, join_normals


@attrs.frozen
class Arma(sbmi.Block):
    """z_t = ar_1 z_{t-1} + ... + e_t + ma_1 e_{t-1} + ..., always stationary and invertible, with mean 0.

    The parameters are partial autocorrelations, so any values in (-1, 1) are valid. The states are the most recent
    values of a pure autoregression, and z is their moving average. The initial distribution is the stationary one.
    """

    p: int = fields.number(1, at_least=0, at_most=MAX_ORDER, whole=True)
    """The order of the autoregression."""
    q: int = fields.number(0, at_least=0, at_most=MAX_ORDER, whole=True)
    """The order of the moving average."""
    correlated: bool = fields.flag(False)
    """Whether the innovations of several series have a learnt correlation matrix, arma_correlation."""

    is_stationary = True

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        return {"arma_var": sbmi.Parameter.variance(0.3, spread=3)} | declare_partials(ar=self.p, ma=self.q)

    def initial(self, p: Any) -> sbmi.Normal:
        size = max(self.p, self.q + 1)
        autocovariances = compute_autocovariances(get_partials(p, "ar", self.p), p.arma_var, size)
        return sbmi.Normal(
            np.zeros(size), var=[[autocovariances[abs(i - j)] for j in range(size)] for i in range(size)]
        )

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(
            [compute_weighted_sum(self._compute_ar_coefficients(p), x), *x[:-1]],
            var=[p.arma_var, *np.zeros(len(x) - 1)],
        )

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0] + compute_weighted_sum(self._compute_ma_coefficients(p), x[1:])

    def derived(self, p: Any) -> dict[str, Any]:
        return name_coefficients(ar=self._compute_ar_coefficients(p), ma=self._compute_ma_coefficients(p))

    def couple(self, series_count: int) -> CorrelatedInnovations | None:
        return _CorrelatedArma(["arma"], series_count) if self.correlated else None

    def _compute_ar_coefficients(self, p: Any) -> list[Any]:
        return convert_partials_to_ar(get_partials(p, "ar", self.p))

    def _compute_ma_coefficients(self, p: Any) -> list[Any]:
        return convert_partials_to_ma(get_partials(p, "ma", self.q))


class _CorrelatedArma(CorrelatedInnovations):
    """ARMA processes with correlated innovations, which start from their joint stationary distribution."""

    def initial(self, copies: Sequence[Any], p: Any) -> sbmi.Normal:
        marginals = [copy.block.initial(copy.p) for copy in copies]
        coefficients = [copy.block._compute_ar_coefficients(copy.p) for copy in copies]
        cross_covariances = {
            (i, j): _solve_cross_covariance(coefficients[i], coefficients[j], marginals[i].size) * values["arma_var"]
            for (i, j), values in self.compute_covariances(copies, p).items()
        }
        return join_normals(marginals, cross_covariances)


def _solve_cross_covariance(first_ar: Sequence[Any], second_ar: Sequence[Any], size: int) -> Symbols:
    """Return the covariance of the last `size` values of two autoregressions whose innovations have covariance 1."""
    # The unknowns are c(h) = cov(first_t, second_{t-h}), at the index max_lag + h. The Yule-Walker equations of the
    # first process hold for h >= 0, and those of the second for h < 0.
    max_lag = max(len(first_ar), size - 1)
    matrix = identity(2 * max_lag + 1)
    for index, row in enumerate(matrix):
        coefficients, direction = (first_ar, -1) if index >= max_lag else (second_ar, 1)
        for lag, coefficient in enumerate(coefficients, start=1):
            row[index + direction * lag] = -coefficient
    # The right-hand side is 1 at h = 0. The normal equations need no pivoting, which expressions cannot do.
    solution = factorise(matrix.T @ matrix).solve(matrix[max_lag])
    return solution.take(max_lag + np.arange(size) - np.arange(size)[:, None])
