"""The vector autoregression (VAR) block, in a parameterisation that is always stationary.

Any parameters in (-1, 1) give valid partial autocorrelation matrices, which Whittle's recursion maps to coefficients.
For one series, the parameters are its partial autocorrelations.
"""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Factors, Symbols, identity, sqrt, symmetric, wrap_all

from .shared.autoregression import MAX_ORDER
from .shared.correlation import CorrelationMatrix, declare_correlation, join_normals
from .shared.initial_level import InitialLevelBlock


@attrs.frozen
class VectorAutoregression(InitialLevelBlock):
    """A stationary vector autoregression of the formula's series about their means, with correlated innovations.

    ar_k_i_j is the coefficient of series j at lag k in the equation of series i. As a formula's only block, it is
    observed without noise.
    """

    p: int = fields.number(1, at_least=1, at_most=MAX_ORDER, whole=True)
    """The order of the autoregression."""
    constant: bool = fields.flag(True)
    """Whether each series has a learnt mean. It is left out if another block has a level, unless `start` is set."""
    start: float | None = fields.number(None)
    """The prior mean of that constant. By default it is estimated from the first observations."""
    start_var: float | None = fields.number(None, at_least=0)
    """The prior variance of that constant. By default it covers the first observations."""

    label = "var"
    includes_noise = True
    parameters = {"innovation_var": sbmi.Parameter.variance(0.5, spread=3)}

    def without_level(self) -> Self:
        return attrs.evolve(self, constant=False) if self.constant and self.start is None else self

    # A copy's states are its last p deviations from the mean, and then the mean. Without the coupling, which adds the
    # coefficients, the deviations are white noise.
    def initial(self, p: Any) -> sbmi.Normal:
        size = self.p + self.constant
        return sbmi.Normal(
            [*np.zeros(self.p), self.start][:size], var=[*[p.innovation_var] * self.p, self.start_var][:size]
        )

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal([0, *x[: self.p - 1], *x[self.p :]], var=[p.innovation_var, *np.zeros(len(x) - 1)])

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0] + sum(x[self.p :])

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"var": self.contribution(x, p)} | ({"constant": x[-1]} if self.constant else {})

    def couple(self, series_count: int) -> sbmi.Block.Coupling:
        return _VarCoupling(self.p, CorrelationMatrix("innovation", series_count))


@attrs.frozen
class _VarCoupling(sbmi.Block.Coupling):
    """The coefficients and the innovation correlations of a VAR."""

    order: int
    correlation: CorrelationMatrix

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        # These shapes make each partial autocorrelation matrix uniform over the matrices with singular values below 1.
        partials = {
            name: declare_correlation(self.correlation.size - (i + j) / 2)
            for name, (i, j) in self._index_names("ar_partial").items()
        }
        return partials | self.correlation.parameters

    def initial(self, copies: Sequence[Any], p: Any) -> sbmi.Normal:
        marginals = [copy.block.initial(copy.p) for copy in copies]
        independent = join_normals(marginals, {})
        covariance, stride = independent.covariance.copy(), marginals[0].size
        autocovariances = self._compute_coefficients_and_autocovariances(copies, p)[1]
        for i, j in itertools.product(range(self.order), repeat=2):
            covariance[i::stride, j::stride] = autocovariances[j - i] if j >= i else autocovariances[i - j].T
        return sbmi.Normal(independent.mean, var=symmetric(covariance))

    def transition(self, copies: Sequence[Any], p: Any) -> sbmi.Normal:
        mean = np.concatenate([copy.block.transition(copy.x, copy.p).mean for copy in copies])
        x, stride = np.concatenate([copy.x for copy in copies]), len(copies[0].x)
        coefficients = self._compute_coefficients_and_autocovariances(copies, p)[0]
        mean[::stride] = sum(matrix @ x[index::stride] for index, matrix in enumerate(coefficients))
        root = self._compute_innovation_root(copies, p)
        covariance = wrap_all(np.zeros((len(x), len(x))))
        covariance[::stride, ::stride] = root @ root.T
        return sbmi.Normal(mean, var=symmetric(covariance))

    def derived(self, copies: Sequence[Any], p: Any) -> dict[str, Any]:
        coefficients = np.ravel(self._compute_coefficients_and_autocovariances(copies, p)[0])
        return dict(zip(self._index_names("ar"), coefficients, strict=True)) | self.correlation.derived(p)

    def _index_names(self, prefix: str) -> dict[str, tuple[int, int]]:
        """Map the name of each entry of each lag's matrix to its row and column."""
        size = self.correlation.size
        return {f"{prefix}_{k + 1}_{i}_{j}": (i, j) for k, i, j in np.ndindex(self.order, size, size)}

    def _compute_innovation_root(self, copies: Sequence[Any], p: Any) -> Symbols:
        """Return the Cholesky factor of the innovation covariance."""
        sds = wrap_all([sqrt(copy.p.innovation_var) for copy in copies])
        return wrap_all(sds[:, None] * self.correlation.compute_cholesky_factor(p))

    def _compute_coefficients_and_autocovariances(
        self, copies: Sequence[Any], p: Any
    ) -> tuple[list[Symbols], list[Symbols]]:
        """Return the coefficient matrices from lag 1, and cov(y_t, y_{t-k}) from k = 0."""
        partials = wrap_all([p[name] for name in self._index_names("ar_partial")])
        coefficients, autocovariances, root = _run_whittle_recursion(partials.reshape(self.order, len(copies), -1))
        # A change of basis gives the innovations their covariance, and preserves stationarity.
        basis = self._compute_innovation_root(copies, p) @ _invert_lower_triangular(root)
        inverse_basis = _invert_lower_triangular(basis)
        return (
            [basis @ matrix @ inverse_basis for matrix in coefficients],
            [basis @ matrix @ basis.T for matrix in autocovariances],
        )


def _run_whittle_recursion(partials: Symbols) -> tuple[list[Symbols], list[Symbols], Symbols]:
    """Map partial correlations of shape (order, n, n) to a stationary VAR whose covariance at lag 0 is the identity.

    Returns `(coefficients, autocovariances, root)`, where `root` is the Cholesky factor of the innovation covariance.
    """
    forward: list[Symbols] = []
    backward: list[Symbols] = []
    # The Cholesky factors of the covariances of the forward and the backward prediction errors.
    forward_root = backward_root = identity(partials.shape[1])
    autocovariances = [forward_root]
    for lag_partials in partials:
        matrix, forward_factor, backward_factor = _build_partial_autocorrelation_matrix(lag_partials)
        prediction = sum(a @ b for a, b in zip(forward, autocovariances[:0:-1], strict=True))
        autocovariances.append(prediction + forward_root @ matrix @ backward_root.T)
        last_forward = forward_root @ matrix @ _invert_lower_triangular(backward_root)
        last_backward = backward_root @ matrix.T @ _invert_lower_triangular(forward_root)
        forward, backward = (
            [*(a - last_forward @ b for a, b in zip(forward, backward[::-1], strict=True)), last_forward],
            [*(b - last_backward @ a for b, a in zip(backward, forward[::-1], strict=True)), last_backward],
        )
        forward_root, backward_root = forward_root @ forward_factor, backward_root @ backward_factor
    return forward, autocovariances, forward_root


def _build_partial_autocorrelation_matrix(partials: Symbols) -> tuple[Symbols, Symbols, Symbols]:
    """Return the correlation matrix P of two white vectors f and b, and the Cholesky factors of I - P P' and I - P' P.

    `partials[i, j]` is the correlation of f[i] and b[j], given f[:i] and b[:j]. Each is the sine of a plane rotation,
    and P is a corner of the product of those rotations, so its singular values are below 1.
    """
    size = len(partials)
    backward, forward = np.split(identity(2 * size), 2)
    for i, j in itertools.product(range(size), reversed(range(size))):
        sine = partials[i, j]
        cosine = sqrt(1 - sine * sine)
        forward[i], backward[j] = forward[i] * cosine + backward[j] * sine, backward[j] * cosine - forward[i] * sine
    return forward[:, :size], forward[:, size:], backward[:, :size].T


def _invert_lower_triangular(matrix: Symbols) -> Symbols:
    inverse_diagonal = 1 / matrix.diagonal()
    factors = Factors(matrix * inverse_diagonal, matrix.diagonal(), inverse_diagonal)
    return wrap_all(inverse_diagonal[:, None] * factors.whiten(identity(len(matrix))))
