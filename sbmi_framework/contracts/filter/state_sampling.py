"""Optional `Filter` members that sample the model's state."""

from typing import Any, cast

import numpy as np

from ...models.equations import Equations
from ...numerics import Array
from .packed_covariance import compute_covariance_root
lazy from . import Filter


class StateSampling:
    """Samples the filtering and smoothing distributions. By default the first is normal and the second unavailable."""

    def draw(self, equations: Equations, state: Array, rng: np.random.Generator) -> Array:
        """Draw one value of x at each point. The default draws from a normal distribution with the `moments`.

        Parameters
        ----------
        equations : Equations
            The model.
        state : ndarray of shape (state rows, points)
        rng : numpy.random.Generator

        Returns
        -------
        ndarray of shape (n, points)
        """
        mean, covariance = cast("Filter", self).moments(equations, state)
        return mean + (compute_covariance_root(covariance) * rng.standard_normal(mean.shape)).sum(axis=1)

    def draw_at(self, equations: Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        """Draw as `draw` does, at selected points. Override it if copying columns of `state` is expensive.

        Parameters
        ----------
        equations : Equations
            The model.
        state : ndarray of shape (state rows, points)
        points : ndarray of int, of shape (draws,)
            Column indices into `state`, which may repeat.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray of shape (n, draws)
        """
        return self.draw(equations, state.take(points, axis=1), rng)

    def draw_paths(
        self, equations: Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array | None:
        """Draw paths x_1, ..., x_T given all of `rows`, at one parameter vector.

        Smoothing uses these paths if the state's distributions are not normal, or if a lattice cannot represent them.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters,)
        rows : ndarray of shape (rows, row_width)
        count : int
            The number of paths.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray of shape (rows, n, count), or None
            None (the default) if the filter cannot sample paths.
        """
        return None
