"""The `Filter` interface: three required methods here, and one optional capability in each submodule."""

import abc
from collections.abc import Mapping
from typing import ClassVar

from ...distributions import Independent
from ...models.equations import Equations
from ...numerics import Array
from .accuracy import Accuracy
from .bias_correction import BiasCorrection
from .coordinates import StateCoordinates
from .model_support import ModelSupport
from .rowwise import RowwiseOutput
from .state_sampling import StateSampling


class Filter(ModelSupport, Accuracy, BiasCorrection, RowwiseOutput, StateSampling, StateCoordinates, abc.ABC):
    """A state filter, run at a batch of parameter points over a sequence of rows.

    A subclass must implement `initial_state`, `advance` and `moments`. All other members have defaults, and are grouped
    by capability into base classes:

    - Supported models (`ModelSupport`): `state_laws`, `learns_scale`, `refusal`, `choose`, `priority`,
      `list_candidates`.
    - Accuracy (`Accuracy`): `tolerance`, `is_exact`.
    - Bias correction (`BiasCorrection`): `reference`, `quick_reference`, `sampled_log_likelihood`, `prefers_sampling`,
      `sampled_states`, `misleading_rows`, `refined_log_likelihood`, `describe_sampling_failure`,
      `corrects_other_filters`.
    - Output for each row (`RowwiseOutput`): `advance_rowwise`, `advance_with_states`.
    - State sampling (`StateSampling`): `draw`, `draw_at`, `draw_paths`.
    - Interpolation coordinates (`StateCoordinates`): `unconstrain`, `constrain`.

    Notes
    -----
    All methods share these array layouts, and n is `equations.state_size`:

    - `parameters` has shape (parameters, points), in natural units and in the order of `equations.parameters`. If every
      parameter is fixed, its shape is (0, 1).
    - `state` has shape (state rows, points), and the filter defines its layout. The number of state rows never changes.
      The engine copies, drops and reorders the columns.
    - `rows` has shape (rows, `equations.row_width`). Its columns are `t`, `dt`, the inputs, then the observation, with
      NaN in each missing component.

    A point's results must not depend on the other points, or on how the rows are split among calls. A numerical failure
    at one point must give NaN terms there and must not raise, so take care with `numpy.linalg` on a full batch. Methods
    must not modify their arguments or keep state between calls, and may be called from several threads at once.
    """

    @abc.abstractmethod
    def initial_state(self, equations: Equations, parameters: Array) -> Array:
        """Return the filter state that represents the distribution of x_0.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)

        Returns
        -------
        ndarray of shape (state rows, points)
        """

    @abc.abstractmethod
    def advance(
        self, equations: Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        """Filter `rows`, starting from `state`.

        A row whose observation is missing applies the transition and adds nothing to the terms.

        Parameters
        ----------
        equations : Equations
            The model.
        parameters : ndarray of shape (parameters, points)
        state : ndarray of shape (state rows, points)
            The filter state before the first row.
        rows : ndarray of shape (rows, row_width)
        terms : tuple of str
            The log density terms to sum: a subset of `Filter.terms`.

        Returns
        -------
        state : ndarray of shape (state rows, points)
            The filter state after the last row.
        totals : mapping from str to ndarray of shape (points,)
            Each of `terms`, summed over the rows.
        """

    @abc.abstractmethod
    def moments(self, equations: Equations, state: Array) -> tuple[Array, Array]:
        """Return the mean and covariance of the filtering distribution.

        Parameters
        ----------
        equations : Equations
            The model.
        state : ndarray of shape (state rows, points)

        Returns
        -------
        mean : ndarray of shape (n, points)
        covariance : ndarray of shape (n, n, points)
        """

    terms: ClassVar[tuple[str, ...]] = ("predictive",)
    """The log density terms that `advance` can sum, all conditional on the parameters:

    - "predictive": of y_t given the earlier observations;
    - "observation": of y_t given x_t = x*, where x* is any point of high filtering density;
    - "state_prediction": of x* given the earlier observations;
    - "state_filtering": of x* given the earlier observations and y_t.
    """

    costly: ClassVar[bool] = False
    """Whether a step takes microseconds per point rather than nanoseconds. If so, the default grids are smaller."""


def resolve_filter(filter: Filter, equations: Equations) -> tuple[Filter, str | None]:
    """Return the concrete filter for `equations`, and the reason that it rejects the model (None if it accepts)."""
    # `choose` is only called with state distributions that the filter declares.
    selected = filter if _describe_unsupported_distribution(filter, equations) else filter.choose(equations)
    if description := _describe_unsupported_distribution(selected, equations):
        return selected, f"it does not support {description} as the initial or transition distribution"
    if equations.has_relative_variances and not selected.learns_scale:
        return selected, "the model's variances are relative to an unknown factor, which it cannot estimate"
    if equations.profiles is not None and not selected.supports_profiles:
        return selected, "it cannot update a profile, which requires one series with normal or robust noise"
    return selected, selected.refusal(equations)


def _describe_unsupported_distribution(filter: Filter, equations: Equations) -> str | None:
    """Name a state distribution that is not in `filter.state_laws`, or return None if all are supported."""
    unsupported = [
        distribution for distribution in equations.state_laws if not isinstance(distribution, filter.state_laws)
    ]
    for distribution in unsupported:
        if not isinstance(distribution, Independent):
            return f"a {type(distribution).__name__}"
    return "a list of distributions" if unsupported else None
