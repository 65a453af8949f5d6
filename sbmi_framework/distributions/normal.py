"""The univariate and multivariate normal distribution."""

from typing import Any

import attrs
import numpy as np
lazy from scipy.special import ndtr

from ..numerics import Array, Expr, Gaussian, Symbols, exp, factorise, product, restrict, sqrt, where, wrap_all
from ..numerics.expressions import ONE, ZERO
from .base import Branch, Distribution, Values, select_if_observed
from .noise import Noise

MAX_COVARIANCE_SIZE = 128
"""The maximum number of components for which a full covariance matrix is stored."""


@attrs.frozen(init=False, eq=False)
class Normal(Distribution):
    """The normal distribution: `Normal(mean, var=...)` or `Normal(mean, sd=...)`.

    Parameters
    ----------
    mean : scalar or sequence of shape (size,)
        The mean.
    var : scalar or sequence, optional
        One variance for all components, one variance per component, or a covariance matrix of shape (size, size).
    sd : scalar or sequence, optional
        One standard deviation for all components, or one per component.

    Raises
    ------
    TypeError
        Unless exactly one of `var` and `sd` is passed, by keyword.
    ValueError
        If the shapes are incompatible, or if more than 128 components have a non-diagonal covariance.
    """

    mean: Symbols
    _covariance_entries: Symbols
    """The covariance matrix, or only its diagonal if there are more than `MAX_COVARIANCE_SIZE` components."""

    def __init__(self, mean: Any, *unnamed: Any, var: Any = None, sd: Any = None) -> None:
        mean_vector = np.atleast_1d(wrap_all(mean))
        if unnamed or (var is None) == (sd is None):
            raise TypeError(
                "pass exactly one of `var` and `sd`, by keyword: Normal(mean, var=...) or Normal(mean, sd=...)"
            )
        covariance = wrap_all(sd if var is None else var)
        size = len(mean_vector)
        if mean_vector.ndim > 1 or covariance.shape not in ((), (size,), (size, size) if sd is None else ()):
            raise ValueError(
                f"`mean` of shape {mean_vector.shape} is incompatible with `var` or `sd` of shape {covariance.shape}"
            )
        if size > MAX_COVARIANCE_SIZE and covariance.ndim == 2:
            if not is_diagonal(covariance):
                raise ValueError(
                    f"{size} components are too many for a full covariance matrix (at most {MAX_COVARIANCE_SIZE}); "
                    "pass one variance per component in `var`"
                )
            covariance = covariance.diagonal()
        if covariance.ndim < 2:
            entries = list(np.broadcast_to(covariance, size))
            if sd is not None:
                entries = [exp(2 * entry.args[0]) if entry.op == "exp" else entry * entry for entry in entries]
            covariance = np.diag(entries) if size <= MAX_COVARIANCE_SIZE else wrap_all(entries)
        self.__attrs_init__(mean_vector, wrap_all(covariance))

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def covariance(self) -> Symbols:
        if self._covariance_entries.ndim == 2:
            return self._covariance_entries
        matrix = np.full((self.size, self.size), ZERO, dtype=object)
        np.fill_diagonal(matrix, self._covariance_entries)
        return matrix

    @property
    def _variances(self) -> Symbols:
        return self._covariance_entries if self._covariance_entries.ndim == 1 else self._covariance_entries.diagonal()

    def split(self) -> list[Distribution]:
        if self.size == 1 or not is_diagonal(self._covariance_entries):
            return [self]
        return [Normal(mean, var=variance) for mean, variance in zip(self.mean, self._variances, strict=True)]

    def log_density(self, y: Symbols) -> Expr:
        if self.size == 1:
            return select_if_observed(y[0], factorise(self.covariance).log_density(y - self.mean, 1))
        if len(parts := self.split()) > 1:
            return sum((part.log_density(y[k : k + 1]) for k, part in enumerate(parts)), ZERO)
        is_observed = wrap_all([value == value for value in y])
        return factorise(restrict(self.covariance, is_observed)).log_density(
            where(is_observed, y - self.mean, 0), sum(is_observed)
        )

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)

    def draw(self, noise: Noise) -> Symbols:
        if len(parts := self.split()) > 1:
            return np.concatenate([part.draw(noise) for part in parts])
        root = factorise(self.covariance, singular=True).root()
        # A component with zero variance consumes no random variate.
        variates = [0 if variance is ZERO else noise.normal() for variance in self.covariance.diagonal()]
        return wrap_all(self.mean + product(root, wrap_all(variates)[:, None])[:, 0])

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        if is_diagonal(self._covariance_entries):
            mean = values(self.mean)
            sds = np.sqrt(np.maximum(values(self._variances), 0))
            return mean + sds * rng.standard_normal(mean.shape)
        mean = values(self.mean)
        root = values(factorise(self.covariance, singular=True).root())
        return mean + (root * rng.standard_normal(mean.shape)).sum(axis=1)

    def cdf(self, y: Array, values: Values) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (y - values(self.mean)) / np.sqrt(values(self._variances))
        return np.asarray(ndtr(scores))

    def branches(self) -> list[Branch]:
        return [Branch(ONE, self.mean, self.covariance)]

    def bulk(self) -> tuple[Expr, Expr]:
        return self.mean[0], sqrt(self.covariance[0, 0])


def is_diagonal(covariance: Symbols) -> bool:
    """Return whether `covariance` is a vector of variances, or a matrix whose off-diagonal entries are all `ZERO`."""
    return covariance.ndim == 1 or set(map(id, covariance[~np.eye(len(covariance), dtype=bool)])) <= {id(ZERO)}
