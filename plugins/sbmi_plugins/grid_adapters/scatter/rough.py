"""The `rough_scatter` adapter for forecasting: a small importance sample from the prior, which is rarely redrawn."""

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from .fitting import fit_proposal
from .proposal import ProposalDistribution


@attrs.frozen
class RoughScatter(sbmi.ScatterAdapter):
    """Retains a sample from the prior, and redraws it only if a long series makes its weights degenerate.

    This suffices for a forecast, which averages over the parameters. The parameters' quantiles are imprecise.
    """

    points: int = fields.number(512, at_least=128, whole=True)
    """The number of points."""
    first_check: int = fields.number(256, at_least=1, whole=True)
    """The observation count at which the weights are first checked."""
    growth: int = fields.number(4, at_least=2, whole=True)
    """The ratio of the observation counts of consecutive checks."""
    sparse_from: int | None = fields.number(None, at_least=1, whole=True)
    """The observation count from which every second check is omitted, since a redraw replays all the rows."""
    min_effective_size: float = fields.number(8, at_least=1)
    """The effective sample size below which a check redraws the points."""
    max_redraws: int = fields.number(2, at_least=1, whole=True)
    """The maximum number of redraws in one check."""

    settles = refines = False

    def size(self, dimensions: int, costly: bool) -> int:
        return self.points

    def next_check(self, observations: int) -> int:
        next_count = self.first_check
        while next_count <= observations:
            is_sparse = self.sparse_from is not None and next_count >= self.sparse_from
            next_count *= self.growth**2 if is_sparse else self.growth
        return next_count

    def refit(self, check: sbmi.ScatterCheck) -> Array | None:
        effective_size = check.share * check.points.shape[1]
        if effective_size >= self.min_effective_size or len(check.earlier_shares) >= self.max_redraws:
            return None
        previous = None if check.law is None else ProposalDistribution.unpack(check.law)
        return fit_proposal(previous, check).pack()

    def draw(self, law: Array, uniforms: Array) -> Array:
        return ProposalDistribution.unpack(law).draw(uniforms)

    def log_density(self, law: Array, points: Array) -> Array:
        return ProposalDistribution.unpack(law).log_density(points)
