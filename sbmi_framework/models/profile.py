"""Seasonal profiles: tables with one effect per seasonal index, which exponential smoothing updates.

A table can have thousands of entries, so it is not part of the state vector. The state has one component for it, whose
value is the table's entry for the current row. The traced transition of that component is 0, and a filter that
`supports_profiles` adds the entry.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..numerics import Array, Expr, evaluate


class Profile(NamedTuple):
    """The table that `Block.profile` declares.

    After each observation, the entry of the current seasonal index increases by `gain` times the residual.
    """

    period: float
    """The season length in rows. The table has `round(period)` entries."""
    gain: Any
    """The smoothing gain, between 0 and 1. It may depend on the parameters."""


class Profiles(NamedTuple):
    """All profiles of a traced model, in ascending order of period.

    The residual is the observation, on its Gaussian scale, minus the signal, plus `transient`. Each profile passes the
    part of the residual that it does not absorb to the next.
    """

    periods: tuple[float, ...]
    """The season lengths in rows."""
    gains: tuple[Expr, ...]
    """The smoothing gains, as functions of the parameters."""
    components: tuple[int, ...]
    """The state component that holds each profile's current entry."""
    t: Expr
    """The model's `p.t`, as a function of the row."""
    transient: Expr
    """The contribution of the stationary blocks, which is linear in the state."""

    @property
    def sizes(self) -> list[int]:
        """The number of entries of each table."""
        return [round(period) for period in self.periods]

    def compute_indices(self, rows: Array) -> NDArray[np.intp]:
        """Return the seasonal index of each of `rows` in each table, of shape (rows, profiles)."""
        t = evaluate(self.t, row=rows.T)
        # The small offset keeps rounding errors from moving a row to the previous index.
        indices = np.floor(np.outer(t - 1, np.divide(self.sizes, self.periods)) + 1e-6).astype(np.intp)
        return np.asarray(indices % self.sizes)


class SimulatedProfiles:
    """The changes of the tables along simulated paths. Only the entries that the paths visit are stored."""

    def __init__(self, profiles: Profiles, parameters: Array) -> None:
        self._profiles = profiles
        self._parameters = parameters
        self._gains = evaluate(list(profiles.gains), parameter=parameters, cases=[np.zeros(parameters.shape[1:])])
        self._tables: list[dict[int, Array]] = [{} for _ in profiles.periods]

    def add_entries(self, x: Array, row: Array) -> None:
        """Add the entries for `row` to the states `x`, (n, ...), in place."""
        indices = self._profiles.compute_indices(row[None])[0]
        for component, table, index in zip(self._profiles.components, self._tables, indices, strict=True):
            x[component] += table.get(index, 0.0)

    def update(self, x: Array, row: Array, noise: Array) -> None:
        """Update the entries for `row`, given the states `x` and the observation `noise` on its Gaussian scale."""
        residual = noise + evaluate(self._profiles.transient, parameter=self._parameters, state=x, row=row)
        indices = self._profiles.compute_indices(row[None])[0]
        for gain, table, index in zip(self._gains, self._tables, indices, strict=True):
            table[index] = table.get(index, 0.0) + gain * residual
            residual = (1 - gain) * residual
