"""Optional `Filter` members that declare a filter's approximation error."""

from ...models.equations import Equations


class Accuracy:
    """Declares the approximation error. By default a filter is approximate, and agrees with the Kalman filter."""

    @property
    def tolerance(self) -> float:
        """The maximum error relative to the Kalman filter on a linear Gaussian model, in nats per observation.

        The default is 1e-8. A subclass may override it with a class attribute.
        """
        return 1e-8

    def is_exact(self, equations: Equations) -> bool:
        """Return whether the filter's error on a model is negligible.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        bool
            If False (the default), results are bias-corrected or marked as approximate.
        """
        return False
