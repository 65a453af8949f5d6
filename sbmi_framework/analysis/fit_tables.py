"""The trace, the forecast and the smoothed states of a fit.

A single model's tables describe its states, and an average's describe a mixture. This module chooses between them, so
that callers need not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..diagnostics import Diagnostic, DiagnosticCode
from ..inference.averaging.fit_snapshot import FitSnapshot
from ..inference.averaging.selection import reselect_by_values
from ..inference.averaging.suspension import extend_with_suspension
from ..inference.fit import Fit
from ..numerics import Array
from ..predictive.forecast import ForecastDistribution
from . import average_trace, averages, forecasting, recording
from .smoothing import get_stored_rows, smooth_states
from .smoothing.query_times import QueryTimes, select_query_rows
from .states import is_on_log_scale
from .table import Table

type GetSnapshot = Callable[[], FitSnapshot]
"""Taking a snapshot is expensive, so it is called only if needed, and after the arguments have been validated."""

# Smoothed states are those of the most probable member. Below this probability, a diagnostic says so.
_DOMINANT_PROBABILITY = 0.95


def reselect_members(fit: Fit, rows: Array) -> tuple[Fit, Array]:
    """Apply `reselect_by_values`, and retain the predictions in the trace if the option `record` is set."""
    if fit.config.options.record:
        return average_trace.reselect_and_retain_predictions(fit, rows)
    return reselect_by_values(fit, rows)


def extend_and_record(fit: Fit, rows: Array) -> Fit:
    """Apply `Fit.extend`, and add to the trace if the option `record` is set."""
    if not fit.config.options.record:
        return extend_with_suspension(fit, rows)
    if fit.is_average:
        return average_trace.extend_and_record(fit, rows)
    return fit.extend(rows, lambda fit, rows: fit.step_members(rows, recording.extend_and_record))


def build_trace(fit: Fit, get_snapshot: GetSnapshot) -> tuple[Table, Fit]:
    """Return the table of `Engine.trace`, and an equivalent fit that retains any records computed for it."""
    recording.require_records(fit.first_fit)
    if not fit.is_average:
        return recording.build_trace(fit.first_fit), fit
    fit = average_trace.record_leader(fit, get_snapshot())
    return average_trace.build_trace(fit, get_snapshot()), fit


def build_forecast(fit: Fit, snapshot: FitSnapshot, rows: Array, levels: Sequence[float]) -> Table:
    """Return the forecast table for all future `rows`."""
    if fit.is_average:
        return averages.build_forecast(snapshot, fit.split_rows(rows), levels)
    return forecasting.build_forecast(snapshot.leader, rows, levels)


def build_forecast_distribution(
    fit: Fit, snapshot: FitSnapshot, rows: Array, levels: Sequence[float]
) -> ForecastDistribution:
    """Return the distribution of the future `rows`, without members that cannot move the quantiles at `levels`."""
    if fit.is_average:
        return averages.build_forecast_distribution(snapshot, fit.split_rows(rows), levels)
    return forecasting.build_forecast_distribution(snapshot.leader, rows)


def build_smoothed_states(
    fit: Fit, get_snapshot: GetSnapshot, query_times: QueryTimes | None, *, integrated: bool
) -> Table:
    """Return the most probable member's smoothed states, at the observations or at `query_times`."""
    if not fit.is_average:
        # A missing history is reported before the snapshot is taken.
        rows = get_stored_rows(fit.first_fit.get_or_initialize_state()[1])
    snapshot = get_snapshot()
    leader = snapshot.leader
    if fit.is_average:
        rows = get_stored_rows(leader.inference_state)
    if query_times is None:
        table = smooth_states(leader, rows, integrated=integrated)
    else:
        rows, indices = query_times.insert_rows(rows, leader.config.equations.inputs)
        table = select_query_rows(smooth_states(leader, rows, integrated=integrated), indices)
    return _annotate_leader(table, snapshot) if fit.is_average else table


def _annotate_leader(table: Table, snapshot: FitSnapshot) -> Table:
    """Add the column `log_scale`, which may differ between series, and a diagnostic if other members are probable."""
    member = snapshot.ranking[0]
    diagnostics = list(table.warnings)
    if member.probability < _DOMINANT_PROBABILITY:
        message = f"These are the states of {member.name} alone, whose probability is {member.probability:.2g}."
        diagnostics.append(Diagnostic(DiagnosticCode.ONE_MODEL, message))
    log_scale = np.full(len(table), int(is_on_log_scale(snapshot.leader.config)))
    return Table(table.columns() | {"log_scale": log_scale}, diagnostics)
