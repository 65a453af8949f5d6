"""Correlation matrices of the innovations of several series, and the coupling that gives them to a block."""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Symbols, identity, sqrt, wrap_all


def declare_correlation(shape: float) -> sbmi.Parameter:
    """Declare a parameter in (-1, 1) with a symmetric beta prior."""
    return sbmi.Parameter(-1, 1, f"beta({shape}, {shape}, -1, 1)")


@attrs.frozen
class CorrelationMatrix:
    """A correlation matrix whose parameters are canonical partial correlations, so any values in (-1, 1) are valid.

    PREFIX_partial_correlation_i_j is the correlation of the series i and j, given the series before i.
    """

    prefix: str
    size: int

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        """The partial correlations. Their priors make all correlation matrices equally probable, which is LKJ(1)."""
        return {
            self._format_name(i, j): declare_correlation((self.size - i) / 2)
            for i, j in itertools.combinations(range(self.size), 2)
        }

    def compute_cholesky_factor(self, p: Any) -> Symbols:
        factor = identity(self.size)
        for i, j in itertools.combinations(range(self.size), 2):
            # The diagonal entry holds the sd of series j that the series before i leave unexplained.
            partial = p[self._format_name(i, j)]
            factor[j, i], factor[j, j] = factor[j, j] * partial, factor[j, j] * sqrt(1 - partial * partial)
        return factor

    def compute_correlations(self, p: Any) -> dict[tuple[int, int], Any]:
        """Return the correlation of each pair (i, j) of series, with i < j."""
        factor = self.compute_cholesky_factor(p)
        return {(i, j): factor[i] @ factor[j] for i, j in itertools.combinations(range(self.size), 2)}

    def derived(self, p: Any) -> dict[str, Any]:
        return {f"{self.prefix}_correlation_{i}_{j}": value for (i, j), value in self.compute_correlations(p).items()}

    def _format_name(self, i: int, j: int) -> str:
        return f"{self.prefix}_partial_correlation_{i}_{j}"


@attrs.frozen
class _OverriddenNamespace:
    """A block's `p` with some values replaced."""

    original: Any
    overrides: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.overrides[name] if name in self.overrides else self.original[name]

    __getattr__ = __getitem__


@attrs.frozen
class CorrelatedInnovations(sbmi.Block.Coupling):
    """Correlates the innovations that have the variance PREFIX_var across the series, for each of `prefixes`.

    The block's transition covariance must be linear in those variances, and depend on no other parameter. The
    covariance between two copies is then the same function of the innovations' covariances.
    """

    prefixes: Sequence[str]
    series_count: int

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        return {**matrix.parameters for matrix in self._matrices}

    def initial(self, copies: Sequence[Any], p: Any) -> sbmi.Normal:
        return join_normals([copy.block.initial(copy.p) for copy in copies], {})

    def transition(self, copies: Sequence[Any], p: Any) -> sbmi.Normal:
        cross_covariances = {
            (i, j): copies[i].block.transition(copies[i].x, _OverriddenNamespace(copies[i].p, covariances)).covariance
            for (i, j), covariances in self.compute_covariances(copies, p).items()
        }
        return join_normals([copy.block.transition(copy.x, copy.p) for copy in copies], cross_covariances)

    def derived(self, copies: Sequence[Any], p: Any) -> dict[str, Any]:
        return {**matrix.derived(p) for matrix in self._matrices}

    def compute_covariances(self, copies: Sequence[Any], p: Any) -> dict[tuple[int, int], dict[str, Any]]:
        """Return the covariances of the innovations of each pair (i, j) of series, by the name of their variance."""
        covariances: dict[tuple[int, int], dict[str, Any]] = {}
        for matrix in self._matrices:
            name = f"{matrix.prefix}_var"
            sds = [sqrt(copy.p[name]) for copy in copies]
            for (i, j), correlation in matrix.compute_correlations(p).items():
                covariances.setdefault((i, j), {})[name] = correlation * sds[i] * sds[j]
        return covariances

    @property
    def _matrices(self) -> list[CorrelationMatrix]:
        return [CorrelationMatrix(prefix, self.series_count) for prefix in self.prefixes]


def join_normals(marginals: Sequence[sbmi.Normal], cross_covariances: dict[tuple[int, int], Symbols]) -> sbmi.Normal:
    """Return the joint distribution with these `marginals`. A pair (i, j) without a cross covariance is independent."""
    blocks = [[wrap_all(np.zeros((row.size, column.size))) for column in marginals] for row in marginals]
    for i, marginal in enumerate(marginals):
        blocks[i][i] = marginal.covariance
    for (i, j), covariance in cross_covariances.items():
        blocks[i][j], blocks[j][i] = covariance, covariance.T
    return sbmi.Normal([*marginal.mean for marginal in marginals], var=np.block(blocks))
