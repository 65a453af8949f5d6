"""The interface of a filter whose likelihood is a Monte Carlo estimate."""

from typing import Any, ClassVar

import attrs

from ..models.equations import Equations
from .filter import Filter


class NoisyFilter(Filter):
    """A filter whose summed "predictive" term is the logarithm of an unbiased likelihood estimate.

    The estimate may be zero. The filter takes every random number from `equations.streams`. SBMI then uses importance
    sampling over the parameters, includes the Monte Carlo noise in the reported error, and requests more particles for
    a result. To support simulators and all other distributions, set `state_laws = (sbmi.Distribution,)` and override
    `draw` to return one of the particles.
    """

    costly: ClassVar[bool] = True

    particles: int
    """The number of particles per point. The log likelihood's variance should be inversely proportional to it."""

    def is_exact(self, equations: Equations) -> bool:
        """Return True: the likelihood estimate is unbiased, so it needs no correction."""
        return True

    def with_particles(self, count: int) -> NoisyFilter:
        """Return this filter with another particle count. A result runs it from `initial_state`.

        Only a filter without an attrs field `particles` has to override this.

        Parameters
        ----------
        count : int
            The requested number of particles, which may be met approximately.

        Returns
        -------
        NoisyFilter
        """
        instance: Any = self
        return attrs.evolve(instance, particles=count) if _has_particles_field(type(self)) else self

    def nanoseconds(self, equations: Equations) -> float:
        """Estimate the time that one particle takes for one row.

        Work budgets depend on the estimate, so it must be deterministic rather than measured.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        float
            Nanoseconds. The default is 40, plus 20 per state component.
        """
        return 40.0 + 20 * equations.state_size


def _has_particles_field(filter_class: type) -> bool:
    return attrs.has(filter_class) and "particles" in attrs.fields_dict(filter_class)
