"""Exact values at new grid points by replaying the history, within a work budget."""

import attrs

from sbmi_framework import fields

from .cubic import Cubic


@attrs.frozen
class Replay(Cubic):
    """Reruns the filter on the stored observations at each new point, or uses `cubic` beyond its budget or history.

    A converged posterior halves its width only when the data quadruple, so replays are rare. The budget keeps the
    amortised cost per observation constant, even if the posterior never converges.
    """

    budget: float = fields.number(30.0, at_least=0)
    """The total replay work allowed, as a multiple of the forward work."""
    allowance: float = fields.number(5e7, at_least=0)
    """Additional work, in points times observations, for the initial phase in which the grid changes frequently."""

    def replay_budget(self, forward_work: int) -> float:
        return self.budget * forward_work + self.allowance
