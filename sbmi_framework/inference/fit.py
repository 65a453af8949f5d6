"""The fit that an engine holds: one or more models that process the same rows.

A single model is a fit with one member. The members of an average end their warm-up together, and a member drops out
at the first row that it cannot process. `averaging/suspension.py` decides which members are suspended.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs

from ..errors import ImpossibleObservationError, InferenceError
from ..models.average import Average, Periods
from ..models.equations import TIME_COLUMNS
from ..models.rows import check_rows
from ..numerics import Array
from ..timeaxis.stepping import Rewind, TimeRequirements
from ..timeaxis.time_index import TimeIndex
from .config import ResolvedConfig
from .history import History
from .model_fit import ModelFit
from .request import Request
from .state import InferenceState

type ExtendMember = Callable[[ModelFit, Array], ModelFit]
type FitStep = Callable[[Fit, Array], Fit]


class Dropout(NamedTuple):
    """When and why a member dropped out of an average. The field names are checkpoint keys."""

    observation: int
    reason: str
    broke_down: bool
    """True for a numerical failure. False if the observation is impossible, or the member is suspended."""


class Member(NamedTuple):
    """One model of a fit."""

    name: str
    """Unique within an average. Empty for a single model."""
    fit: ModelFit
    """Empty once the member has dropped out, unless it is suspended."""
    dropout: Dropout | None = None

    @property
    def is_suspended(self) -> bool:
        """Whether the member has stopped only because it is improbable, and so can be resumed."""
        return self.dropout is not None and self.fit.inference_state is not None


class Selection(NamedTuple):
    """How an average selected its members. `averaging/selection.py` revises it as data arrive."""

    average: Average
    choice: Average.Choice
    periods: Periods = None
    request: Request | None = None
    """Retained only while later dates or values may select other members."""
    rows: Array | None = None
    """The unmodified rows whose values determined `choice`."""
    is_pinned: bool = False
    """Whether the members come from a checkpoint and differ from those of `choice`."""
    predictions: Array | None = None
    """The prediction columns of the first records of the trace, which earlier members computed."""

    @property
    def depends_on_calendar(self) -> bool:
        """Whether a change of the inferred calendar may still select other members."""
        return self.request is not None and self.average.uses_calendar

    def restore_values(self, stored_rows: Array) -> Array:
        """Return a copy of a complete history, with the values of the leading rows that were skipped as missing."""
        rows = stored_rows.copy()
        if self.rows is not None:
            rows[self.rows[:, 0].astype(int) - 1] = self.rows
        return rows


class _MemberError(Exception):
    """The member at `index` cannot process some rows."""

    def __init__(self, index: int, cause: ImpossibleObservationError | InferenceError) -> None:
        self.index, self.cause = index, cause


@contextlib.contextmanager
def _attribute_errors_to(index: int) -> Iterator[None]:
    try:
        yield
    except (ImpossibleObservationError, InferenceError) as cause:
        raise _MemberError(index, cause) from None


@attrs.frozen(eq=False)
class Fit:
    """The immutable state of inference for one series.

    Its rows have the columns `t`, `dt`, the `row_inputs` and the observation; `alignment.py` builds them.
    """

    members: tuple[Member, ...]
    selection: Selection | None = None
    """None for a single model."""
    early_rows: Array | None = None
    """Every input row so far, retained while later rows may still force a restart."""
    records: History | None = None
    """An average's trace of mixed predictions and probabilities. Each member has its own records too."""

    # The derived fields are not properties, because a single-row update reads them about ten times.
    first_fit: ModelFit = attrs.field(init=False)
    """The first running member's fit. All share the time index, the observation count and the observation size."""
    config: ResolvedConfig = attrs.field(init=False)
    time_index: TimeIndex = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        member = self.members[0]
        first_fit = member.fit if member.dropout is None else self.fits[0]
        object.__setattr__(self, "first_fit", first_fit)
        object.__setattr__(self, "config", first_fit.config)
        object.__setattr__(self, "time_index", first_fit.time_index)

    @classmethod
    def from_model_fit(cls, model_fit: ModelFit) -> Fit:
        """Create the fit of a single model."""
        return cls((Member("", model_fit),))

    @property
    def is_average(self) -> bool:
        """Whether the caller passed an average. Its output has the form of an average even with one member."""
        return self.selection is not None

    @property
    def running_fits(self) -> dict[int, ModelFit]:
        """The fits of the members that have not dropped out, by index in `members`."""
        return {index: member.fit for index, member in enumerate(self.members) if member.dropout is None}

    @property
    def fits(self) -> list[ModelFit]:
        """The values of `running_fits`."""
        return [member.fit for member in self.members if member.dropout is None]

    @property
    def suspended_indices(self) -> list[int]:
        return [index for index, member in enumerate(self.members) if member.is_suspended]

    @property
    def inference_state(self) -> InferenceState | None:
        """The first running member's inference state. None during the warm-up."""
        return self.first_fit.inference_state

    @property
    def observation_count(self) -> int:
        return self.first_fit.observation_count

    @property
    def stored_rows(self) -> Array | None:
        """Every processed row, or None if the first running member's history lacks some rows or input columns."""
        fit, state = self.first_fit, self.inference_state
        if state and state.history and stores_all_rows(fit) and fit.row_inputs == self.row_inputs:
            return state.history.rows
        return None

    @property
    def row_inputs(self) -> tuple[str, ...]:
        """The names of the input columns of a row: the union over all members."""
        if len(self.members) == 1:
            return self.members[0].fit.row_inputs
        return tuple(dict.fromkeys(*member.fit.row_inputs for member in self.members))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The `row_inputs` that the caller supplies. The others are functions of the date."""
        if len(self.members) == 1:
            return self.members[0].fit.inputs
        return tuple(dict.fromkeys(*member.fit.inputs for member in self.members))

    @property
    def time_requirements(self) -> TimeRequirements:
        """What the running members require of the observation times."""
        if self.selection is None:
            return self.first_fit.time_requirements
        stepping = TimeRequirements.combine([fit.time_requirements for fit in self.fits])
        return stepping._replace(has_automatic_seasons=self.selection.average.uses_calendar)

    def may_restart(self, time_index: TimeIndex) -> bool:
        """Return whether `early_rows` is still needed at `time_index`."""
        if time_index.provisional_row_count is None:
            return False
        if self.selection is not None and self.selection.depends_on_calendar:
            return True
        return any(fit.may_restart(time_index) for fit in self.fits)

    def with_time(self, time_index: TimeIndex, early_rows: Array | None) -> Fit:
        members = [
            member if member.dropout else Member(member.name, member.fit._replace(time_index=time_index))
            for member in self.members
        ]
        return Fit(tuple(members), self.selection, early_rows, self.records).with_rewinds(time_index.rewinds)

    def with_rewinds(self, rewinds: tuple[Rewind, ...]) -> Fit:
        """Return the fit with `rewinds` in the equations of its seasonal members. Without a change it is `self`."""
        options = self.config.options
        if rewinds == options.rewinds or not options.seasons:
            return self
        members = [
            member if member.dropout else member._replace(fit=member.fit.with_rewinds(rewinds))
            for member in self.members
        ]
        return attrs.evolve(self, members=tuple(members))

    def select_columns(self, model_fit: ModelFit, rows: Array) -> Array:
        """Return `rows` with only the input columns that `model_fit` reads, in its order."""
        input_names = self.row_inputs
        if model_fit.row_inputs == input_names:
            return rows
        input_columns = (len(TIME_COLUMNS) + input_names.index(name) for name in model_fit.row_inputs)
        observation_columns = range(len(TIME_COLUMNS) + len(input_names), rows.shape[1])
        return rows.take([*range(len(TIME_COLUMNS)), *input_columns, *observation_columns], axis=1)

    def split_rows(self, rows: Array) -> dict[int, Array]:
        """Return each running member's columns of `rows`, by member index."""
        return {index: self.select_columns(fit, rows) for index, fit in self.running_fits.items()}

    def step_members(self, rows: Array, extend_member: ExtendMember = ModelFit.process_rows) -> Fit:
        """Pass all `rows` to every running member. Call it only as the `step` of `extend`, which handles dropouts."""
        if (selection := self.selection) is None:
            # A single model has no other member to wait for, and its errors go to the caller.
            name, fit, _ = self.members[0]
            return Fit((Member(name, extend_member(fit, rows)),), None, self.early_rows)
        member_rows = self.split_rows(rows)
        buffered_fits = {}
        for index, fit in self.running_fits.items():
            with _attribute_errors_to(index):
                if fit.inference_state is None:
                    buffered_fits[index] = fit.buffer_rows(member_rows[index])
                else:
                    check_rows(fit.config.equations, member_rows[index])
        is_warming_up = not all(fit.can_end_warm_up for fit in buffered_fits.values())
        members = list(self.members)
        for index, fit in self.running_fits.items():
            with _attribute_errors_to(index):
                new_fit = buffered_fits[index] if is_warming_up else extend_member(fit, member_rows[index])
            members[index] = members[index]._replace(fit=new_fit)
        if not selection.average.rows_judged and self.time_index.kind == "counts" and self.early_rows is None:
            selection = selection._replace(request=None)
        return Fit(tuple(members), selection, self.early_rows, self.records)

    def extend(self, rows: Array, step: FitStep = step_members) -> Fit:
        """Return the fit after `rows`. A `RowError` names the first row that cannot be processed.

        If a member fails, `rows` is split until the failing row is found. The member drops out exactly there, so the
        result does not depend on how the data were divided into updates.
        """
        try:
            return step(self, rows)
        except _MemberError as error:
            index, cause = error.index, error.cause
        split_index = (
            cause.observation_number - int(rows[0, 0])
            if isinstance(cause, ImpossibleObservationError)
            else len(rows) // 2
        )
        if split_index > 0 and len(rows) > 1:
            split_index = min(split_index, len(rows) - 1)
            return self.extend(rows[:split_index], step).extend(rows[split_index:], step)
        # Without the failed member, a suspended one may be the most probable, or the only one that accepts the row.
        return self.resume_members(self.suspended_indices).drop_member(index, cause).extend(rows, step)

    def resume_members(self, indices: Sequence[int]) -> Fit:
        """Return the fit after these suspended members have processed the rows that they missed, or dropped out."""
        members = list(self.members)
        for index in indices:
            name, fit, _ = members[index]
            assert self.stored_rows is not None, "a member is suspended only while every row is stored"
            fit = fit._replace(time_index=self.time_index).with_rewinds(self.config.options.rewinds)
            try:
                rows = self.select_columns(fit, self.stored_rows[fit.observation_count :])
                members[index] = Member(name, fit.process_rows(rows))
            except (ImpossibleObservationError, InferenceError) as cause:
                members[index] = _create_dropped_member(members[index], cause)
        return attrs.evolve(self, members=tuple(members))

    def drop_member(self, index: int, cause: ImpossibleObservationError | InferenceError) -> Fit:
        """Return the fit with that member dropped out. Raise `cause` if it is the last running member."""
        if len(self.fits) == 1:
            raise cause
        members = list(self.members)
        members[index] = _create_dropped_member(members[index], cause)
        return attrs.evolve(self, members=tuple(members))


def stores_all_rows(model_fit: ModelFit) -> bool:
    """Return whether every processed row is in the warm-up buffer or the history."""
    state = model_fit.inference_state
    return state is None or (state.history is not None and not state.history.dropped_count)


def _create_dropped_member(member: Member, cause: ImpossibleObservationError | InferenceError) -> Member:
    if isinstance(cause, ImpossibleObservationError):
        dropout = Dropout(cause.observation_number, cause.reason, broke_down=False)
    else:
        dropout = Dropout(member.fit.observation_count + 1, str(cause), broke_down=True)
    return Member(member.name, member.fit.restart(), dropout)
