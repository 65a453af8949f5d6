"""The contract for Bayesian model averaging: several models of one series, weighted by their evidence."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import attrs

from ..errors import InputError
from ..numerics import Array
from .block import Block
from .formula import Formula

Periods = tuple[float, ...] | None


class Average(abc.ABC):
    """A set of models that is accepted wherever one model is. Members run in parallel, with equal prior probability.

    The `periods` argument of the methods holds the seasonal periods implied by the data's dates, in rows and shortest
    first: (12,) for monthly dates and () for yearly ones. It is None if the dates are absent or follow no calendar, or
    if `uses_calendar` is false.
    """

    class Choice(NamedTuple):
        """The model selection that `choose` returns."""

        members: Sequence[Any]
        """The members, in the format of `Average.members`."""
        notes: Sequence[str] = ()
        """Messages that explain the selection to the user."""
        defaults: Mapping[str, Any] = {}
        """Default `Engine` options, in the format of `Average.defaults`."""
        priors: Mapping[str, Any] = {}
        """Priors by parameter name, for every member that has the parameter. The caller's priors take precedence."""
        skipped: int = 0
        """The number of leading rows that are treated as missing values."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Default keyword arguments of `Engine`. They apply if the caller omits them and requests no grid."""

    rough_below: ClassVar[float] = 0.0
    """The probability below which a member is reported from its online points.

    The most probable member, and any member with a diagnostic, are exempt.
    """

    suspend_below: ClassVar[float] = 1e-20
    """The probability below which a member stops processing rows, or 0 to run every member.

    A suspended member is resumed if another member drops out, or if the others start to predict worse than it did.
    """

    @property
    def uses_calendar(self) -> bool:
        """Whether the members depend on `periods`. If so, the rows are refitted when the first dates change it."""
        return False

    @abc.abstractmethod
    def members(self, periods: Periods) -> Sequence[Any]:
        """Return the models to average.

        Parameters
        ----------
        periods : tuple of float or None
            The seasonal periods of the data, in rows.

        Returns
        -------
        sequence
            Each item is a model in any form that `Engine` accepts, or a pair of a model and a dict of its priors.
        """

    def notes(self, periods: Periods) -> Sequence[str]:
        """Return messages that tell the user how the members were selected for `periods`."""
        return ()

    @property
    def rows_judged(self) -> int:
        """The number of leading rows passed to `choose`. A later row is passed too if a member drops out at it."""
        return 0

    def choose(self, periods: Periods, values: Array) -> Choice:
        """Select the members from the first observations.

        If the selection changes as more rows arrive, the rows so far are refitted.

        Parameters
        ----------
        periods : tuple of float or None
            The seasonal periods of the data, in rows.
        values : ndarray of shape (rows, components)
            The first `rows_judged` observations, or all if there are fewer. Missing values are NaN.

        Returns
        -------
        Choice
            By default, the results of `members` and `notes`, and `defaults`.
        """
        return self.Choice(self.members(periods), self.notes(periods), self.defaults)

    def simplified(self) -> Self:
        """Return a copy whose members support any filter, rule and grid. It is used if the caller requests one."""
        return self

    def with_blocks(self, blocks: Sequence[Block]) -> Average:
        """Return a copy with `blocks` added to every member, as in `auto + regression(price)`.

        Raises
        ------
        InputError
            If the average does not support added blocks, which is the default.
        """
        raise InputError("Blocks cannot be added to this average. Add them to each of its models.")

    def __add__(self, other: Block | Formula) -> Average:
        if not isinstance(other, Block | Formula):
            return NotImplemented
        if isinstance(other, Formula) and other.family != "normal":
            raise InputError(
                "An average selects the families of its members. "
                "Add blocks without a family, as in auto + regression(price)."
            )
        return self.with_blocks(other.blocks if isinstance(other, Formula) else (other,))


@attrs.frozen
class ExplicitAverage(Average):
    """An average of the models that the user lists. `models` holds (model, priors) pairs."""

    models: tuple[Any, ...]

    # The user may want to compare the evidence of every model.
    suspend_below = 0.0

    def members(self, periods: Periods) -> Sequence[Any]:
        return self.models
