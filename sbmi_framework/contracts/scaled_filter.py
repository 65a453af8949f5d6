"""The interface of a filter that estimates a factor common to all of a model's variances."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.equations import Equations
from ..numerics import Array
from .filter import Filter


class ScaledFilter(Filter):
    """A filter for a linear model with a scalar observation, whose variances share one unknown factor.

    The factor is integrated out, so predictive distributions are Student-t. `moments` includes the factor's estimate.
    """

    learns_scale = True

    has_mass_at_zero: ClassVar[bool] = False
    """Whether y is zero with a positive probability. The Student-t distributions then describe the nonzero values.

    Such a filter implements `predict_zero_probabilities` and `draw_nonzero_mask`.
    """

    class Scale(NamedTuple):
        """The posterior of the variance factor at each point, and the support assumed for y."""

        factor: Array
        """The estimate of the variance factor, of shape (points,)."""
        df: Array
        """Degrees of freedom: the variance factor is `factor * df` divided by a chi-squared(`df`) variable."""
        highest: float | None = None
        """The maximum of y so far, if y is assumed nonnegative; otherwise None."""
        whole: bool = False
        """Whether y is assumed to be an integer."""
        has_zeros: bool = False
        """Whether a nonnegative y has been exactly zero. If neither this nor `whole`, a trend may cross zero."""
        drift_ratio: Array | None = None
        """A further factor, of shape (points,), of the transition's variance after the first step of a forecast."""

    class Adjustments(NamedTuple):
        """The linear Gaussian model that is equivalent to the filter's treatment of a series."""

        factors: Array
        """The variance factors given the full series, of shape (rows, points) like `observation` and `state`.

        They multiply all variances, including those two.
        """
        observation: Array
        """Variance added to the observation noise, as for an outlier."""
        state: Array
        """Variance added to the transition noise of state component `component`, as for a level shift."""
        component: int
        """The index of the state component that can shift."""

    @abc.abstractmethod
    def scale(self, equations: Equations, state: Array) -> Scale:
        """Return the posterior of the variance factor.

        Parameters
        ----------
        equations : Equations
            The model.
        state : ndarray of shape (state rows, points)

        Returns
        -------
        Scale
        """

    @abc.abstractmethod
    def predictions(self, equations: Equations, parameters: Array, state: Array, rows: Array) -> Array:
        """Return each row's one-step Student-t predictive distribution, on the scale of `equations.untransformed`.

        Parameters
        ----------
        equations, parameters, state, rows
            As for `advance`.

        Returns
        -------
        ndarray of shape (3, rows, points)
            The location, the squared scale and the degrees of freedom.
        """

    def profile_effects(self, equations: Equations, parameters: Array, state: Array, rows: Array) -> Array:
        """Return the value of each of `Profiles.components` at each row. Required if `supports_profiles`.

        Parameters
        ----------
        equations, parameters, state, rows
            As for `advance`.

        Returns
        -------
        ndarray of shape (profiles, rows, points)
            Values that add to the other states as `moments` reports them after the last row.
        """
        raise NotImplementedError

    def predict_zero_probabilities(self, equations: Equations, state: Array, rows: Array) -> Array:
        """Return each row's one-step predictive probability of zero, which must be the same at all points.

        Parameters
        ----------
        equations, state, rows
            As for `advance`. For a forecast, the observations in `rows` are missing.

        Returns
        -------
        ndarray of shape (rows,)
        """
        raise NotImplementedError

    def draw_nonzero_mask(
        self, equations: Equations, state: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> NDArray[np.bool_]:
        """Draw whether each future row is nonzero, jointly over the rows.

        Parameters
        ----------
        equations, state, rows
            As for `advance`. The observations in `rows` are missing.
        count : int
            The number of independent paths.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray of bool of shape (rows, count)
        """
        raise NotImplementedError

    @abc.abstractmethod
    def adjustments(self, equations: Equations, parameters: Array, rows: Array) -> Adjustments:
        """Return the variance adjustments of a full series, which the smoother requires.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)
            The series, from its first row.

        Returns
        -------
        Adjustments
        """
