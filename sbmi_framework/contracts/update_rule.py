"""The interface of an update rule, which converts a filter's terms into log likelihood increments."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from ..numerics import Array

VARIANCE_TERMS = ("log_predictive_variance", "observed_count")
"""The terms that the engine computes itself, so that every filter provides them."""


class UpdateRule(abc.ABC):
    """Converts a filter's log density terms into the increment of each point's log likelihood.

    The increments determine the weights only. The log evidence always comes from the predictive densities.
    """

    terms: ClassVar[tuple[str, ...]]
    """The required terms. A filter that lacks one is rejected.

    Besides those of `Filter.terms`, two are available with every filter:

    - "log_predictive_variance": the logarithm of the variance of y_t given the earlier observations; for several
      components, of the determinant of the observed ones' covariance. Adding half of it to "predictive" gives a score
      that does not depend on the data's units. It is exact for a linear observation, and otherwise uses cubature.
    - "observed_count": the number of components of y_t that are not missing.

    All terms are 0 at a row whose observation is missing.
    """

    additive: ClassVar[bool] = True
    """Whether the rule is linear in the terms, so that they may be summed over rows. Default True.

    If not, rows are processed one at a time, which is slower.
    """

    @property
    def is_bayes(self) -> bool:
        """Whether the rule claims that its increment is the log predictive density, times `power` if it is tempered.

        The default is `additive`, since a nonlinear rule cannot be Bayes' rule. A subclass may override it with a class
        attribute. The conformance kit tests the claim.
        """
        return self.additive

    @abc.abstractmethod
    def increments(self, terms: Mapping[str, Array]) -> Array:
        """Compute each point's log likelihood increment, independently of the other points.

        Parameters
        ----------
        terms : mapping from str to ndarray of shape (points,)
            The value of each term in `UpdateRule.terms`.

        Returns
        -------
        ndarray of shape (points,)
            NaN wherever a term is NaN.
        """


class TemperedRule(UpdateRule):
    """Raises each predictive density to a power. Results then note that their weights are not those of Bayes' rule.

    The log evidence is still that of the untempered likelihood.
    """

    if TYPE_CHECKING:

        @property
        def power(self) -> float:
            """The positive exponent, which a subclass defines as a field or a class attribute."""

    terms = ("predictive",)

    def increments(self, terms: Mapping[str, Array]) -> Array:
        return self.power * terms["predictive"]


class FadingRule(UpdateRule):
    """A rule that also discounts earlier rows: before each row, every log likelihood is multiplied by `retention`.

    The prior is not discounted. Replay and bias correction apply the same discounting, and the log evidence is the sum
    of the one-step log predictive densities. `--half-life N` wraps any rule in one whose retention is 2^(-1/N).
    """

    @abc.abstractmethod
    def retention(self, t: Array, dt: Array) -> Array:
        """Return the discount factor that is applied before each row.

        Parameters
        ----------
        t, dt : ndarray of shape (rows,)
            The row numbers and the time steps.

        Returns
        -------
        ndarray of shape (rows,)
            Factors from 0 to 1.
        """

    def horizon(self) -> int | None:
        """Return the number of rows after which an observation's weight is negligible, so that it need not be stored.

        Returns
        -------
        int or None
            None (the default) if there is no such limit.
        """
        return None
