"""The contract for priors."""

import abc

from ..numerics import Array


class Prior(abc.ABC):
    """A proper density for one parameter, on the parameter's natural scale.

    SBMI derives the unconstrained scale from the support, and adds the Jacobian. The attrs fields of a subclass are the
    arguments in `name(a, b)`.
    """

    @property
    @abc.abstractmethod
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of the support; either may be infinite. It may be a class attribute."""

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """Compute the normalised log density elementwise.

        Parameters
        ----------
        x : ndarray
            Points inside the support.

        Returns
        -------
        ndarray
            The same shape as `x`.
        """

    @abc.abstractmethod
    def quantile(self, level: Array) -> Array:
        """Compute the inverse of the cumulative distribution function elementwise.

        Parameters
        ----------
        level : ndarray
            Probabilities.

        Returns
        -------
        ndarray
            The same shape as `level`.
        """
