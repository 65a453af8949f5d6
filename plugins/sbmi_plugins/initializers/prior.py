"""The initializer that constructs the initial grid from the priors alone."""

from collections.abc import Callable

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array


@attrs.frozen
class FromPrior(sbmi.Initializer):
    """A uniform grid over each prior's high-density region."""

    tail: float = fields.number(1e-6, above=0, at_most=0.25)
    """The prior probability excluded in each tail."""
    widest: float = fields.number(25.0, above=0)
    """The maximum axis length, in log units. A vague prior needs it: inverse_gamma(0.1, 1) would extend to e^138."""

    def first_grid(self, space: sbmi.Space, size: int, log_posterior: Callable[[Array], Array]) -> sbmi.Grid:
        return sbmi.Grid(np.linspace(*self.compute_bounds(dimension), size) for dimension in space.dimensions.values())

    def compute_bounds(self, dimension: sbmi.Dimension) -> tuple[float, float]:
        """Return the lower and upper bounds of one axis, on the unconstrained scale."""
        low, high = dimension.to_unconstrained(dimension.prior.quantile(np.array([self.tail, 1 - self.tail])))
        if not low < high:
            raise sbmi.InputError(
                f"The prior {dimension.prior} is too narrow or too extreme for a grid. "
                "Fix the parameter at a number instead."
            )
        if not dimension.is_logarithmic or high - low <= self.widest:
            return low, high
        # Select the window of length `widest` that has the greatest prior mass.
        nodes = np.linspace(low, high, 2001)
        log_density = dimension.log_prior(nodes)
        cumulative_mass = np.cumsum(np.exp(log_density - log_density.max()))
        starts = np.linspace(low, high - self.widest, 1001)
        window_masses = np.interp(starts + self.widest, nodes, cumulative_mass) - np.interp(
            starts, nodes, cumulative_mass
        )
        # On a flat prior many windows tie, and the middle one is selected.
        start = np.median(starts[window_masses >= window_masses.max() * (1 - 1e-6)])
        return start, start + self.widest
