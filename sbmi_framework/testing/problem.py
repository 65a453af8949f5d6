"""Generated inputs of a filter, with compact representations for failure reports."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from ..contracts import Model
from ..models.equations import Equations
from ..numerics import Array
from .samples import get_equations


@attrs.frozen(eq=False, repr=False)
class Series:
    """A generated time series, for `engine.update(series.observations, series.inputs, time=series.time)`.

    Parameters
    ----------
    observations : ndarray of shape (rows, observation size)
        NaN marks a missing value.
    inputs : mapping of str to ndarray of shape (rows,)
        The model's inputs by name.
    time : ndarray of shape (rows,)
        The time of each row.
    """

    observations: Array
    """Shape (rows, observation size). NaN marks a missing value."""
    inputs: Mapping[str, Array]
    time: Array

    def __repr__(self) -> str:
        parts = [f"y={self.observations.tolist()}", *(f"{name}={u.tolist()}" for name, u in self.inputs.items())]
        if (np.diff(self.time) != 1).any():
            parts.append(f"time={self.time.tolist()}")
        return ", ".join(parts)

    def rows(self, equations: Equations) -> Array:
        """Convert the series to the `rows` argument of `Filter.advance`.

        Parameters
        ----------
        equations : Equations
            The model's equations, which define the columns.

        Returns
        -------
        ndarray of shape (rows, equations.row_width)
            The first row has `dt` equal to 1.
        """
        return equations.rows(self.observations, self.inputs, dt=np.diff(self.time, prepend=self.time[0] - 1))


@attrs.frozen(eq=False, repr=False, slots=False)
class Problem:
    """A filtering problem: a model, a batch of parameter points and a series.

    The properties `equations`, `rows` and `named_parameters` (a dict of arrays) are derived from these.

    Parameters
    ----------
    model : Model
        The state-space model.
    parameters : ndarray of shape (parameters, points)
        The parameter points, in natural units.
    series : Series
        The data to filter.
    """

    model: Model
    parameters: Array
    """Shape (parameters, points), in natural units."""
    series: Series

    def __repr__(self) -> str:
        points = "; ".join(f"{name}={values.tolist()}" for name, values in self.named_parameters.items())
        return f"{self.model!r}\npoints: {points or self.parameters.shape[1]}\nseries: {self.series!r}"

    @functools.cached_property
    def equations(self) -> Equations:
        return get_equations(self.model)

    @property
    def named_parameters(self) -> dict[str, Array]:
        return dict(zip(self.equations.parameters, self.parameters, strict=True))

    @property
    def rows(self) -> Array:
        return self.series.rows(self.equations)
