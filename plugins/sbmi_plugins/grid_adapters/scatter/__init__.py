"""The `scatter` adapter: adaptive importance sampling with quasi-random points, for models with many parameters.

The proposal distribution is a Student-t mixture, refitted to the weighted points as in mixture population Monte Carlo.
A `share` of a `ScatterCheck` is an ESS fraction: the effective sample size divided by the number of points.
"""

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from .fitting import add_mode_components, fit_proposal, has_minor_mode
from .proposal import ProposalDistribution

_MIN_ESS_FRACTION = 0.03
# A proposal that targets the tail quantiles rarely exceeds this by much, however often it is refitted.
_GOOD_ESS_FRACTION = 0.45
# If the ESS fraction is still below the minimum after this many refits, the mode search locates the posterior.
_ROUNDS_BEFORE_MODE_SEARCH = 4


@attrs.frozen
class Scatter(sbmi.ScatterAdapter):
    """Importance sampling from a Student-t mixture, which is refitted when the effective sample size is too low.

    The cost grows slowly with the number of parameters. A result adds points until it reaches the requested accuracy.
    """

    points: int | None = fields.number(None, at_least=64, whole=True)
    """The number of online points. By default 512 to 8192, depending on the number of parameters and the filter."""
    max_points: int | None = fields.number(None, at_least=128, whole=True)
    """The maximum for a result. By default 262144, or four times that if required; fewer for an expensive filter."""
    longest_wait: int = fields.number(4096, at_least=1, whole=True)
    """The maximum number of observations between checks, which occur each time the series grows by an eighth."""

    def size(self, dimensions: int, costly: bool) -> int:
        point_count = 1024 if dimensions <= 4 else 2048 if dimensions <= 10 else 4096 if dimensions <= 24 else 8192
        if costly:
            point_count //= 4 if dimensions > 4 else 2
        return self.points or point_count

    def budget(self) -> int | None:
        return self.max_points

    def next_check(self, observations: int) -> int:
        return observations + min(max(observations // 8, 1), self.longest_wait)

    def refit(self, check: sbmi.ScatterCheck) -> Array | None:
        round_count = len(check.earlier_shares)
        previous = None if check.law is None else ProposalDistribution.unpack(check.law)
        if check.thorough:
            needs_mode_search = round_count == 0
        else:
            needs_mode_search = round_count == _ROUNDS_BEFORE_MODE_SEARCH and check.share < _MIN_ESS_FRACTION
        if needs_mode_search:
            return add_mode_components(fit_proposal(previous, check), check).pack()
        return None if _is_sample_adequate(check) else fit_proposal(previous, check).pack()

    def draw(self, law: Array, uniforms: Array) -> Array:
        return ProposalDistribution.unpack(law).draw(uniforms)

    def log_density(self, law: Array, points: Array) -> Array:
        return ProposalDistribution.unpack(law).log_density(points)

    def compute_marginal_cdfs(self, law: Array, points: Array) -> Array:
        return ProposalDistribution.unpack(law).compute_marginal_cdfs(points)


def _is_sample_adequate(check: sbmi.ScatterCheck) -> bool:
    """Return whether the ESS fraction is high enough, or has stopped improving between rounds of refitting."""
    previous_fractions, ess_fraction = check.earlier_shares, check.share
    if not previous_fractions:
        return ess_fraction > min(max(_MIN_ESS_FRACTION, check.share_when_drawn / 5), check.share_when_drawn / 2)
    round_count = len(previous_fractions)
    if check.thorough:
        # The ESS does not show whether a minor mode is covered.
        if round_count == 2 and ess_fraction > _GOOD_ESS_FRACTION and not has_minor_mode(check.modes()):
            return True
        # A round is cheap relative to the snapshot, whose cost is inversely proportional to the ESS fraction.
        return round_count >= 3 and _MIN_ESS_FRACTION < ess_fraction < 1.15 * max(previous_fractions[1:])
    has_stalled = round_count > _ROUNDS_BEFORE_MODE_SEARCH + 1 and ess_fraction < 1.15 * max(previous_fractions[1:])
    return ess_fraction > _MIN_ESS_FRACTION or (has_stalled and ess_fraction * check.points.shape[1] > 10)
