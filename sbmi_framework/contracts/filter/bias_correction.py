"""Optional `Filter` members through which the engine measures and corrects an approximate filter's bias."""

from collections.abc import Sequence
from typing import ClassVar

from ...models.equations import Equations
from ...numerics import Array
lazy from . import Filter


class BiasCorrection:
    """Supplies more accurate log likelihoods for bias correction. A filter need not override any member.

    The sources, from most to least preferred, are `quick_reference`, `reference` and `sampled_log_likelihood`.
    `prefers_sampling` moves sampling to the front. Next come the same sources of each installed filter that declares
    `corrects_other_filters`, and last `refined_log_likelihood`.
    """

    corrects_other_filters: ClassVar[bool] = False
    """Whether, once installed, this filter's sources of bias correction also serve other filters. Default False.

    They must then handle any model. The class is instantiated with its default options.
    """

    def reference(self, equations: Equations) -> Filter | None:
        """Return an exact but slower filter, against which this filter's bias is measured.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        Filter or None
            A filter that offers at least this filter's `terms`, or None if there is none for the model.
        """
        return None

    def quick_reference(self, equations: Equations) -> Filter | None:
        """Return a faster reference filter, which is tried before `reference`.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        Filter or None
            It must give NaN at every point where it may not be exact. None if there is no such filter.
        """
        return None

    def sampled_log_likelihood(
        self, equations: Equations, parameters: Array, rows: Array
    ) -> tuple[Array, Array] | None:
        """Estimate the likelihood of a full series by sampling, for use when there is no `reference`.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)
            The series, from its first row.

        Returns
        -------
        tuple of two ndarrays of shape (points,), or None
            The logarithm of an unbiased likelihood estimate, and its standard error. None if unavailable.
        """
        return None

    def describe_sampling_failure(self, equations: Equations, rows: Array) -> str:
        """Return why `sampled_log_likelihood` gave no estimate, for the diagnostic `approximate`.

        Parameters
        ----------
        equations : Equations
            The model.
        rows : ndarray of shape (rows, row_width)

        Returns
        -------
        str
            A clause.
        """
        return "sampling gave no estimate of the likelihood"

    def prefers_sampling(self, equations: Equations) -> bool:
        """Return whether `sampled_log_likelihood` is much faster than `reference`, and so is tried before it.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        bool
        """
        return False

    def sampled_states(self, equations: Equations, parameters: Array, rows: Array) -> tuple[Filter, Array] | None:
        """Sample the exact filtering distribution after `rows`, to accompany `sampled_log_likelihood`.

        Results and forecasts use these states instead of this filter's.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)
            The series, from its first row.

        Returns
        -------
        tuple of (Filter, ndarray of shape (state rows, samples, points)), or None
            A filter that can interpret the states, and a few equally weighted states per point. None if unavailable.
        """
        return None

    def misleading_rows(self, equations: Equations, parameters: Array, rows: Array) -> Sequence[int]:
        """Find rows that cause a large filter error at most points, such as a gross outlier that is treated as signal.

        For a result the filter runs with these rows masked, and bias correction restores their likelihood.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)

        Returns
        -------
        sequence of int
            Indices into `rows`. Empty by default.
        """
        return ()

    def refined_log_likelihood(self, equations: Equations, parameters: Array, rows: Array) -> Array | None:
        """Compute a more accurate log likelihood from the full series, if there is neither a reference nor sampling.

        Bias correction uses it as the reference value, but the result is still marked as approximate.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        rows : ndarray of shape (rows, row_width)
            The series, from its first row.

        Returns
        -------
        ndarray of shape (points,), or None
            None if unavailable.
        """
        return None
