"""The trace of a model average: the mixed predictions and the probabilities, beside one member's own trace.

Only one member's trace is ever shown, so a member that stores its history records nothing until it is asked to.
"""

import contextlib
import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from ..errors import SbmiError
from ..inference.averaging.fit_snapshot import FitSnapshot, compute_mean_evidence, compute_probabilities
from ..inference.averaging.selection import list_reselection_indices, reselect_by_values
from ..inference.averaging.suspension import extend_with_suspension
from ..inference.fit import Fit, FitStep, stores_all_rows
from ..inference.model_fit import ModelFit
from ..numerics import Array
from ..posterior.base import LEVELS
from . import recording
from .one_step import StepMode
from .online_estimate import OnlineEstimate
from .steps import Predictor, Steps, summarize_predictions
from .table import Table, build_indexed_table, list_observation_names, list_observation_summary_columns


def list_average_record_columns(fit: Fit) -> list[str]:
    """Return the columns that an average records in addition to its members' records."""
    return [*list_prediction_columns(fit), "log_evidence", *(f"probability[{member.name}]" for member in fit.members)]


def list_prediction_columns(fit: Fit) -> list[str]:
    equations = fit.config.equations
    return [
        *list_observation_summary_columns(equations, LEVELS),
        *(f"{name}_p_value" for name in list_observation_names(equations)),
    ]


def reselect_and_retain_predictions(fit: Fit, rows: Array) -> tuple[Fit, Array]:
    """Apply `reselect_by_values`. Each row keeps the prediction of the members that were selected before it."""
    reselected_fit, all_rows = reselect_by_values(fit, rows)
    if not (reselection_indices := list_reselection_indices(fit, rows)):
        return reselected_fit, all_rows
    assert fit.selection is not None
    assert reselected_fit.selection is not None
    interval, column_count = fit.config.options.record, len(list_prediction_columns(fit))
    predictions = np.full((int(rows[reselection_indices[-1], 0]) // interval, column_count), math.nan)
    for earlier_records in (fit.selection.predictions, None if fit.records is None else fit.records.rows):
        if earlier_records is not None:
            predictions[: len(earlier_records)] = earlier_records[:, :column_count]
    for start, end in zip([-1, *reselection_indices], reselection_indices, strict=False):
        segment = rows[start + 1 : end + 1]
        if len(due_times := segment[segment[:, 0] % interval == 0, 0].astype(int)):
            # These members are discarded, so their failure only leaves NaN in the trace.
            with contextlib.suppress(SbmiError):
                previous_fit = extend_with_suspension(*reselect_by_values(fit, rows[: start + 1]))
                predictions[due_times // interval - 1] = _predict_segment(previous_fit, segment, due_times)
    selection = reselected_fit.selection._replace(predictions=predictions)
    return attrs.evolve(reselected_fit, selection=selection), all_rows


def _predict_segment(fit: Fit, rows: Array, due_times: Iterable[int]) -> Array:
    """Return the predictions of `rows` at `due_times`. The last row is not processed, since `fit` may reject it."""
    summaries: dict[int, Array] = {}
    observation_size = fit.config.equations.observation_size

    def step(fit: Fit, rows: Array) -> Fit:
        fit, member_steps = _step_members(fit, rows, records_members=False)
        for steps in member_steps:
            predictions = summarize_predictions([step.predictor for step in steps], observation_size)
            summaries.update(zip(steps[0].rows[:, 0].astype(int).tolist(), predictions, strict=True))
        return fit

    fit = _extend_in_chunks(fit, rows[:-1], step)
    if fit.inference_state is not None:
        predictors = [
            Predictor.from_estimate(
                OnlineEstimate.from_state(*model_fit.get_or_initialize_state()), fit.select_columns(model_fit, rows)[-1]
            )
            for model_fit in fit.fits
        ]
        summaries[int(rows[-1, 0])] = summarize_predictions(predictors, observation_size)[0]
    missing_summary = np.full(len(list_prediction_columns(fit)), math.nan)
    return np.array([summaries.get(t, missing_summary) for t in due_times])


def extend_and_record(fit: Fit, rows: Array) -> Fit:
    """Apply `extend_with_suspension`, and append the records of the average."""

    def step(fit: Fit, rows: Array) -> Fit:
        fit, member_steps = _step_members(fit, rows, records_members=True)
        records = [_build_records(fit, list(fit.running_fits), steps) for steps in member_steps]
        return attrs.evolve(fit, records=recording.append_records(fit.records, records))

    return _extend_in_chunks(fit, rows, step)


def _extend_in_chunks(fit: Fit, rows: Array, step: FitStep) -> Fit:
    mode = _get_step_mode(fit)
    while len(rows):
        chunk, rows = np.split(rows, [mode.count_chunk_rows(fit.fits)])
        fit = extend_with_suspension(fit, chunk, step)
    return fit


def _get_step_mode(fit: Fit) -> StepMode:
    return StepMode.from_fits(member.fit for member in fit.members)


def _step_members(fit: Fit, rows: Array, *, records_members: bool) -> tuple[Fit, list[tuple[Steps, ...]]]:
    """Apply `Fit.step_members`. Also return, for each batch of recorded rows, the steps of every running member."""
    mode = _get_step_mode(fit)
    if len(rows) > (row_count := mode.count_chunk_rows(fit.fits)):
        # A member that has just resumed has an earlier event.
        fit, first_steps = _step_members(fit, rows[:row_count], records_members=records_members)
        fit, other_steps = _step_members(fit, rows[row_count:], records_members=records_members)
        return fit, first_steps + other_steps
    steps_by_member: list[list[Steps]] = []

    def extend_member(model_fit: ModelFit, rows: Array) -> ModelFit:
        steps: list[Steps] = []
        steps_by_member.append(steps)
        if records_members and (model_fit.records is not None or not stores_all_rows(model_fit)):
            return recording.extend_and_record(model_fit, rows, mode, steps.append)
        extended_fit = model_fit.process_rows(rows, mode.create_processor(model_fit, rows, steps.append))
        if records_members and not stores_all_rows(extended_fit):
            # This is the last opportunity to compute the earlier records.
            return recording.extend_and_record(recording.replay_records(model_fit, mode), rows, mode, lambda _: None)
        return extended_fit

    fit = fit.step_members(rows, extend_member)
    return fit, list(zip(*steps_by_member, strict=True))


def _build_records(fit: Fit, member_indices: list[int], steps: Sequence[Steps]) -> Array:
    """Return records in the layout of `list_average_record_columns`, from the `steps` of each of `member_indices`."""
    assert fit.selection is not None
    record_indices = steps[0].rows[:, 0].astype(int) // fit.config.options.record - 1
    retained = fit.selection.predictions
    retained_count = 0 if retained is None else np.count_nonzero(record_indices < len(retained))
    is_new = np.arange(len(record_indices)) >= retained_count
    predictors = [
        step.predictor._replace(log_masses=np.where(is_new, step.predictor.log_masses, math.nan)) for step in steps
    ]
    predictions = summarize_predictions(predictors, fit.config.equations.observation_size)
    if retained is not None:
        predictions[~is_new] = retained[record_indices[~is_new]]
    with np.errstate(all="ignore"):
        log_evidences = compute_mean_evidence(np.array([step.log_evidences for step in steps]), len(fit.members))
        # A member that has dropped out has probability 0, or NaN if the evidence is unknown.
        probabilities = np.tile(0 * log_evidences, (len(fit.members), 1))
        probabilities[member_indices] = compute_probabilities(np.array([step.log_masses for step in steps]))
    return np.column_stack([predictions, log_evidences, probabilities.T])


def record_leader(fit: Fit, fit_snapshot: FitSnapshot) -> Fit:
    """Return `fit` with the records of its most probable member, which then continues to record."""
    index, members = fit_snapshot.ranking[0].member_index, list(fit.members)
    members[index] = members[index]._replace(fit=recording.replay_records(members[index].fit, _get_step_mode(fit)))
    return attrs.evolve(fit, members=tuple(members))


def build_prediction_trace(fit: Fit) -> Table | None:
    """Return the trace without any member's parameters and states, whose computation would replay that member.

    Return None for a single model, during the warm-up, or if the observations are no longer stored.
    """
    if fit.records is None or fit.stored_rows is None:
        return None
    equations, interval = fit.config.equations, fit.config.options.record
    rows = fit.stored_rows[interval - 1 :: interval]
    names = ["t", *list_observation_names(equations), *list_average_record_columns(fit)]
    return build_indexed_table(names, np.column_stack([rows[:, 0], equations.observed(rows), fit.records.rows]), [])


def build_trace(fit: Fit, fit_snapshot: FitSnapshot) -> Table:
    """Return the most probable member's trace, with the average's own columns. Call `record_leader` first."""
    leader_index, names = fit_snapshot.ranking[0].member_index, list_average_record_columns(fit)
    if fit.inference_state is None:
        indices = sorted(member.member_index for member in fit_snapshot.ranking if member.log_evidence > -math.inf)
        member_steps: dict[int, list[Steps]] = {index: [] for index in indices}
        tables = {
            index: recording.build_trace(fit.running_fits[index], member_steps[index].append) for index in indices
        }
        table = tables[leader_index]
        batches = zip(*member_steps.values(), strict=True)
        records = recording.append_records(None, [_build_records(fit, indices, steps) for steps in batches])
    else:
        table, records = recording.build_trace(fit.running_fits[leader_index]), fit.records
    rows = np.empty((0, len(names))) if records is None else records.rows
    return attrs.evolve(table, columns={**table.columns(), **dict(zip(names, rows.T, strict=True))})
