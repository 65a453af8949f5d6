"""Optional `Filter` members that declare which models a filter supports."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, cast

from ...distributions import Distribution, Normal
from ...models.equations import Equations
lazy from . import Filter


class ModelSupport:
    """Declares the supported models. By default: any model with normal initial and transition distributions."""

    state_laws: ClassVar[tuple[type[Distribution], ...]] = (Normal,)
    """The distribution classes that `equations.initial` and `equations.transition` may consist of.

    The filter never receives a model with any other. `(sbmi.Distribution,)` accepts all, including lists of
    distributions; `refusal` can then reject some.
    """

    learns_scale: ClassVar[bool] = False
    """True for a `ScaledFilter`. No other filter supports a model with relative variances."""

    supports_profiles: ClassVar[bool] = False
    """Whether the filter updates `Equations.profiles`. It must be a `ScaledFilter` with `profile_effects`."""

    priority: ClassVar[float | None] = None
    """The rank in the automatic choice, which takes the highest among the installed filters that accept the model.

    The built-in filters have priorities from 10 to 100. With None, the default, the filter is only used on request.
    """

    class Candidate(NamedTuple):
        """One entry in the automatic choice of a filter."""

        priority: float
        """As `Filter.priority`."""
        filter: Filter
        """The filter, with its options."""
        condition: Callable[[Equations], bool] | None = None
        """Returns whether the entry applies to a model. With None it applies to all that the filter accepts."""

    @classmethod
    def list_candidates(cls) -> Sequence[Candidate]:
        """Return this class's entries in the automatic choice. Override it if the priority depends on the model.

        Returns
        -------
        sequence of Candidate
            By default, the filter with its default options at `priority`, or nothing if that is None.
        """
        return [] if cls.priority is None else [cls.Candidate(cls.priority, cast("Filter", cls()))]

    def refusal(self, equations: Equations) -> str | None:
        """Return the reason that this filter cannot be used for a model.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        str or None
            A clause for the error message, or None (the default) if the model is supported.
        """
        return None

    def choose(self, equations: Equations) -> Filter:
        """Return the concrete filter to run. Only a filter that selects among others overrides this.

        Parameters
        ----------
        equations : Equations
            The model.

        Returns
        -------
        Filter
            By default, this filter.
        """
        return cast("Filter", self)
