"""Selecting the members of a fit: before any data, and again when columns, dates or values require other models."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ...contracts import Model
from ...errors import RowError
from ...models import series
from ...models.average import Average, Periods
from ...models.equations import TIME_COLUMNS
from ...models.rows import check_rows
from ...models.update_arguments import Batch
from ...numerics import Array
from ...registry.models import resolve_members
from ...timeaxis.calendar_inference import infer_calendar
from ..fit import Fit, Member, Selection
from ..model_fit import ModelFit
from ..options import resolve_options
from ..request import Request
from .members import NO_VALUES, adapt_average, collect_seasonal_periods, create_empty_members


def create_fit(model: Model | Average, request: Request) -> Fit:
    """Create a fit that has processed no rows."""
    if isinstance(model, Average):
        return _create_average_fit(adapt_average(model, request), request, None)
    return Fit.from_model_fit(
        ModelFit.create_empty(resolve_options(model, request.priors, request.keywords), request.executor)
    )


class UnboundModel(NamedTuple):
    """A formula, or a list with one, whose series are the columns of the first data."""

    model: Model | Average
    request: Request

    def bind_columns(self, provisional_fit: Fit, data: Any) -> Fit:
        """Return an empty fit for the columns of `data`. `provisional_fit` is reused if both have one column."""
        provisional_size = provisional_fit.config.equations.observation_size
        column_names = series.infer_series_names(data, provisional_size)
        bound_model = series.bind_columns(self.model, column_names)
        if len(column_names) == provisional_size == 1:
            return provisional_fit
        return create_fit(bound_model, self.request)


def choose_models(average: Average, periods: Periods, rows: Array | None, observation_size: int) -> Average.Choice:
    """Call `average.choose` on the observations in `rows`. Infinities count as missing; they are rejected later."""
    values = NO_VALUES if rows is None else rows[:, -observation_size:]
    return average.choose(periods, np.where(np.isfinite(values), values, np.nan))


def restart_fit(fit: Fit) -> Fit:
    """Return an empty fit of the same models. An average that selects members by value starts its selection again."""
    selection = fit.selection
    if selection is not None and selection.rows is not None and selection.request is not None:
        return _create_average_fit(selection.average, selection.request, selection.periods)
    return Fit(tuple(Member(member.name, member.fit.restart()) for member in fit.members), selection)


def reselect_by_calendar(fit: Fit, all_rows: Batch) -> Fit | None:
    """Return an empty fit if the calendar of `all_rows` has other seasonal periods than `fit` was selected for."""
    selection = fit.selection
    if selection is None or selection.request is None or not selection.average.uses_calendar or all_rows.times is None:
        return None
    calendar = infer_calendar(all_rows.times)
    periods = None if calendar is None else calendar.periods
    if periods == selection.periods:
        return None
    return _create_average_fit(selection.average, selection.request, periods)


def reselect_by_values(fit: Fit, rows: Array) -> tuple[Fit, Array]:
    """Return `(fit, rows)` for the next update. If `rows` change the selection, return an empty fit and every row."""
    if fit.selection is None or (selection := _revise_selection(fit, fit.selection, rows)) is fit.selection:
        return fit, rows
    if _retains_members(fit.selection, selection):
        return attrs.evolve(fit, selection=selection), rows
    previous_rows = _recover_processed_rows(fit, fit.selection)
    assert previous_rows is not None, "a selection is revised only if the rows can be refitted"
    all_rows = np.concatenate([previous_rows, rows])
    fit.config.equations.observed(all_rows)[: selection.choice.skipped] = np.nan
    empty_fit = Fit(create_selected_members(fit, selection), selection)
    return empty_fit.with_time(fit.time_index, fit.early_rows), all_rows


def list_reselection_indices(fit: Fit, rows: Array) -> list[int]:
    """Return the index of each of `rows` that would change the members, if they were processed one at a time."""
    if (previous := fit.selection) is None:
        return []
    initial, indices = previous, []
    free_count = min(max(initial.average.rows_judged - fit.observation_count, 0), len(rows))
    # After the leading rows, only those that a member rejects are passed to `choose`.
    final_rows = _revise_selection(fit, initial, rows).rows
    times = () if final_rows is None else final_rows[:, 0]
    late_counts = (int(t) - fit.observation_count for t in times if t > fit.observation_count + free_count)
    for row_count in dict.fromkeys([*range(1, free_count + 1), *late_counts, len(rows)]):
        selection = _revise_selection(fit, initial, rows[:row_count])
        if selection.rows is not None and not _retains_members(previous, selection):
            indices.append(int(selection.rows[-1, 0]) - fit.observation_count - 1)
        previous = selection
    return indices


def create_selected_members(fit: Fit, selection: Selection) -> tuple[Member, ...]:
    """Create empty members for `selection.choice`, to process the same aligned rows as `fit`."""
    assert selection.request is not None, "members are selected again only while the request is retained"
    # The rows are already aligned, so the seasons, which decide where missing rows are inserted, must not change.
    return create_empty_members(selection.average, selection.choice, fit.config.options.seasons, selection.request)


def _revise_selection(fit: Fit, selection: Selection, rows: Array) -> Selection:
    """Return the selection of `fit` after `rows`. It is `selection` itself if none of them is passed to `choose`."""
    if not len(rows) or selection.request is None or not (row_limit := selection.average.rows_judged):
        return selection
    members = fit.members
    if (free_count := row_limit - fit.observation_count) > 0:
        if _recover_processed_rows(fit, selection) is None:
            return selection
        previous, selection = selection, _add_selection_rows(fit, selection, rows[:free_count])
        if selection.is_pinned and not _adds_season(fit, previous.choice, selection.choice):
            # The pinned members have not been checked against any of `rows`.
            free_count = 0
        else:
            selection = selection._replace(is_pinned=False)
            if len(rows) <= free_count:
                return selection
            members = members if _retains_members(previous, selection) else create_selected_members(fit, selection)
    rows = rows[max(free_count, 0) :]
    while (index := _find_first_rejection(fit, members, selection, rows)) is not None:
        if _recover_processed_rows(fit, fit.selection or selection) is None:
            break
        if rows[index, 0] > row_limit:
            selection = _add_selection_rows(fit, selection, rows[index : index + 1])
        selection, rows = selection._replace(is_pinned=False), rows[index + 1 :]
        members = create_selected_members(fit, selection)
    return selection


def _add_selection_rows(fit: Fit, selection: Selection, rows: Array) -> Selection:
    rows = rows.copy() if selection.rows is None else np.concatenate([selection.rows, rows])
    choice = choose_models(selection.average, selection.periods, rows, fit.config.equations.observation_size)
    return selection._replace(choice=choice, rows=rows)


def _retains_members(previous: Selection, current: Selection) -> bool:
    if previous.is_pinned:
        return current.is_pinned
    return previous.choice._replace(notes=()) == current.choice._replace(notes=())


def _adds_season(fit: Fit, previous: Average.Choice, current: Average.Choice) -> bool:
    """Return whether `current` has a seasonal period that neither `previous` nor a member of `fit` has."""
    previous_models, current_models = (
        [model for model, _ in resolve_members(choice.members)] for choice in (previous, current)
    )
    previous_models += [member.fit.config.model for member in fit.members]
    return not set(collect_seasonal_periods(current_models)) <= set(collect_seasonal_periods(previous_models))


def _create_average_fit(average: Average, request: Request, periods: Periods) -> Fit:
    choice = choose_models(average, periods, None, 1)
    may_reselect = average.uses_calendar or average.rows_judged
    selection = Selection(average, choice, periods, request if may_reselect else None)
    return Fit(create_empty_members(average, choice, None, request), selection)


def _find_first_rejection(fit: Fit, members: tuple[Member, ...], selection: Selection, rows: Array) -> int | None:
    """Return the index of the first of `rows` at which one of `members` would drop out, or None.

    A member that rejects an earlier row of `selection.rows` has dropped out already.
    """

    def find_rejected_index(model_fit: ModelFit, rows: Array) -> int | None:
        try:
            check_rows(model_fit.config.equations, fit.select_columns(model_fit, rows))
        except RowError as error:
            return error.index
        return None

    judged_rows = rows[:0] if selection.rows is None else selection.rows
    indices = [
        index
        for _, model_fit, _ in members
        if (index := find_rejected_index(model_fit, rows)) is not None
        and find_rejected_index(model_fit, judged_rows[judged_rows[:, 0] < rows[0, 0]]) is None
    ]
    return min(indices, default=None)


def _recover_processed_rows(fit: Fit, selection: Selection) -> Array | None:
    """Return every row that `fit` has processed, with any skipped values, or None if some are no longer stored."""
    if selection.rows is None:
        return np.empty((0, len(TIME_COLUMNS) + len(fit.row_inputs) + fit.config.equations.observation_size))
    if len(selection.rows) == fit.observation_count:
        return selection.rows
    return None if fit.stored_rows is None else selection.restore_values(fit.stored_rows)
