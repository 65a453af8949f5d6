"""Interim reports of a stream.

A full report is computed only occasionally. In between, the last full report is reused, with its estimates and its
one-step prediction recomputed from the online points. Rows that are already available are reported in batches. Every
event is scheduled by the observation count, so the reports equal those of rows that arrive one at a time.
"""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.estimate_batches import EstimateBatch
from ..analysis.online_estimate import OnlineEstimate
from ..analysis.state_quantities import get_state_quantities
from ..analysis.states import as_summary_dict
from ..errors import RowError, SbmiError
from ..inference import loop
from ..inference.alignment import align_batch
from ..inference.fit import Fit
from ..model_checks.alerts import Alert, AlertDetector
from ..model_checks.score_window import has_exact_scores
from ..models.update_arguments import Batch
from ..numerics import Array
from .alert_notes import build_alert_notes, restore_detector
from .engine import Engine
from .internal import compute_interim_result, get_fit
from .result import Result
from .staged_update import commit_fit, compute_updated_fit
from .stream_steps import StepCollector, StreamStep, summarize_step_predictions

Report = dict[str, Any]

# A full report takes about 10 ms. It is due once the observation count has grown by a third, or by this many rows.
_MAX_REFRESH_INTERVAL = 512
# A p-value this close to 0 or 1 makes the full report stale.
_OUTLIER_P_VALUE = 1e-5
# A stale report is refreshed at the next multiple of this count, which bounds the cost of a run of outliers.
_STALE_REFRESH_INTERVAL = 16
# If reports are at least this many rows apart, every report is full.
_ALWAYS_FULL_INTERVAL = 5
# A batch retains the filter states after each of its rows, up to this many entries in all.
_MAX_BATCH_ENTRIES = 2**21
_MAX_BATCH_ROWS = 128
_ROW_KEYS = ("y", "prediction", "p_value", "alerts")


class _Schedule(NamedTuple):
    next_full_report: int = 0
    """The observation count from which a report is full. It is a multiple of the report interval."""
    had_grid_diagnostic: bool = False


class StreamUpdate(NamedTuple):
    """The outcome of `InterimReporter.compute_update`."""

    fit: Fit
    row_count: int
    """The number of leading rows of the batch that `fit` has processed."""
    collector: StepCollector
    detector: AlertDetector
    schedule: _Schedule
    row_fields: dict[int, Report]
    """By index in the batch, the keys of a report that differ from the full report's."""
    full_report_index: int | None
    """The last index, if its report is due to be full."""


class InterimReporter:
    """Updates an engine, and builds a report after every `report_interval` observations.

    A batch of up to `count_batch_rows` rows passes through `compute_update`, `commit_update` and `build_reports`.
    """

    def __init__(self, engine: Engine, report_interval: int, build_full_report: Callable[[Result], Report]) -> None:
        self._engine = engine
        self._report_interval = report_interval
        self._build_full_report = build_full_report
        self._detector = restore_detector(engine._notes, get_fit(engine))
        self._full_report: Report = {}
        self._schedule = _Schedule()
        self._collector = StepCollector(report_interval < _ALWAYS_FULL_INTERVAL and not get_fit(engine).is_average)
        """Without its estimates every report is full. Only a full report ranks the models of an average."""

    def build_notes(self) -> dict[str, Any]:
        """Return the checkpoint notes from which a later reporter continues the alerts."""
        return build_alert_notes(self._detector)

    def count_batch_rows(self, batch: Batch) -> int:
        """Return how many leading rows of `batch` may be processed together: up to the next scheduled event."""
        fit = get_fit(self._engine)
        count = fit.observation_count
        end_t = _round_up(count + 1, self._report_interval)
        if self._supports_batches(fit):
            assert fit.inference_state is not None
            max_length = min(
                _MAX_BATCH_ROWS,
                _MAX_BATCH_ENTRIES // fit.inference_state.bank.state.size,
                loop.count_rows_to_next_event(fit.config, fit.inference_state),
            )
            end_t = min(self._schedule.next_full_report, count + max_length)
        length = min(max(min(end_t, self._detector.next_refresh) - count, 1), len(batch.rows))
        if length == 1 or (fit.time_index.kind == "counts" and batch.times is None):
            return length
        try:
            aligned = align_batch(fit, batch.slice_rows(slice(length)))
        except SbmiError as error:
            # An error's message depends on the rows before it, so `compute_update` has to raise it for the same batch.
            return min(error.index + 1, length) if isinstance(error, RowError) else 1
        if aligned.fit.observation_count < count:
            return 1  # one of the rows restarts the fit
        return length if aligned.t is None else min(int(aligned.t.searchsorted(count + length)) + 1, length)

    def _supports_batches(self, fit: Fit) -> bool:
        """Return whether several reports from one batch would equal those from single rows."""
        return (
            self._collector.needs_estimates
            and self._detector.window is not None
            and has_exact_scores(fit.config)
            and (fit.time_index.kind == "counts" or fit.time_index.provisional_row_count is None)
        )

    def compute_update(self, batch: Batch) -> StreamUpdate:
        """Process leading rows of `batch` without changing the engine. A `RowError` is indexed within `batch`."""
        collector, detector = copy.copy(self._collector), copy.copy(self._detector)
        steps: dict[int, StreamStep] = {}
        aligned_rows: list[Array] = []

        def extend(fit: Fit, rows: Array) -> Fit:
            aligned_rows.append(rows)
            reported_t = self._find_reported_rows(batch, rows)
            fit, new_steps = collector.extend_fit(fit, rows, list(reported_t.values()))
            steps.update(zip(reported_t, new_steps, strict=True))
            return fit

        fit = compute_updated_fit(self._engine, batch, extend)
        if aligned_rows and aligned_rows[0][0, 0] != detector.observation_count + 1:
            detector = AlertDetector.from_fit(fit)  # a new calendar has renumbered the observations
        elif aligned_rows:
            detector.add_rows(fit, aligned_rows[0])
        if steps or fit.observation_count >= detector.next_refresh:
            detector.detect_alerts(fit)
        reports, schedule, full_index = {}, self._schedule, None
        with np.errstate(all="ignore"):
            all_fields = _build_row_fields(fit, list(steps.values()), self._full_report) if steps else []
        for (index, step), fields in zip(steps.items(), all_fields, strict=True):
            t = int(step.row[0])
            fields["alerts"] = _format_alerts(detector.pop_alerts(t), fit)
            reports[index] = fields
            if step.estimate is None or t >= schedule.next_full_report:
                full_index = index
                break
            schedule = self._update_schedule(schedule, t, fields, step.estimate.has_grid_diagnostic)
        if full_index is not None and full_index + 1 < len(batch.rows):
            # The full report became stale within the batch, and its refresh needs the engine at that row.
            return self.compute_update(batch.slice_rows(slice(full_index + 1)))
        return StreamUpdate(fit, len(batch.rows), collector, detector, schedule, reports, full_index)

    def _find_reported_rows(self, batch: Batch, aligned_rows: Array) -> dict[int, int]:
        """Return the t of each row that is due to be reported, by index in `batch`."""
        fit, last_t, interval = get_fit(self._engine), int(aligned_rows[-1, 0]), self._report_interval
        input_t: Iterable[int] = range(last_t + 1 - len(batch.rows), last_t + 1)
        if len(aligned_rows) > len(batch.rows) > 1 and (aligned_t := align_batch(fit, batch).t) is not None:
            input_t = aligned_t.tolist()
        # Missing rows that are inserted for absent periods can make the count skip the exact multiple.
        pairs = enumerate(itertools.pairwise([fit.observation_count, *input_t]))
        return {index: t for index, (previous_t, t) in pairs if t // interval > previous_t // interval}

    def _update_schedule(self, schedule: _Schedule, t: int, fields: Report, has_grid_diagnostic: bool) -> _Schedule:
        """Advance the next full report if the report of observation `t` makes the last one stale."""
        p_values = fields["p_value"] if isinstance(fields["p_value"], list) else [fields["p_value"]]
        is_outlier = any(p_value is not None and abs(p_value - 0.5) > 0.5 - _OUTLIER_P_VALUE for p_value in p_values)
        if not (is_outlier or fields["alerts"] or has_grid_diagnostic != schedule.had_grid_diagnostic):
            return schedule
        refresh_t = _round_up(_round_up(t + 1, _STALE_REFRESH_INTERVAL), self._report_interval)
        return _Schedule(min(schedule.next_full_report, refresh_t), has_grid_diagnostic)

    def commit_update(self, update: StreamUpdate) -> None:
        commit_fit(self._engine, update.fit)
        self._collector, self._detector, self._schedule = update.collector, update.detector, update.schedule

    def build_reports(self, update: StreamUpdate) -> dict[int, Report]:
        """Return the reports of the committed `update`, by index in its batch."""
        reports = {index: self._full_report | fields for index, fields in update.row_fields.items()}
        if (index := update.full_report_index) is not None:
            self._full_report = self._build_full_report(compute_interim_result(self._engine))
            reports[index] = self._full_report | {key: update.row_fields[index][key] for key in _ROW_KEYS}
            count = self._engine.observations
            next_count = _round_up(count + min(count // 3 + 1, _MAX_REFRESH_INTERVAL), self._report_interval)
            self._schedule = self._schedule._replace(next_full_report=next_count)
        return reports

    def check_remaining_rows(self) -> AlertDetector | None:
        """Return a detector that has checked the rows after the last report, or None if there are no such rows."""
        detector = copy.copy(self._detector)
        if detector.checked_count == detector.observation_count and not detector.alerts:
            return None
        detector.detect_alerts(get_fit(self._engine))
        return detector

    def commit_alerts(self, detector: AlertDetector) -> list[Report]:
        """Adopt the result of `check_remaining_rows`, and return its alerts. A later run does not repeat them."""
        self._detector = detector
        return _format_alerts(detector.pop_alerts(detector.observation_count), get_fit(self._engine))


def _round_up(count: int, interval: int) -> int:
    return count + -count % interval


def _unwrap_scalar(values: list[Any]) -> Any:
    """Return the only element for a scalar observation, and the list for a vector."""
    return values[0] if len(values) == 1 else values


def _format_alerts(alerts: Iterable[Alert], fit: Fit) -> list[Report]:
    """Return the JSON objects of `alerts`. They name the time and the component, if the fit has times or several."""
    entries = []
    for alert in alerts:
        entry: Report = {"kind": str(alert.kind), "t": alert.t}
        if label := fit.time_index.format_label(alert.t):
            entry["time"] = label
        if fit.config.equations.observation_size > 1:
            entry["component"] = alert.component
        entries.append(entry)
    return entries


def _build_row_fields(fit: Fit, steps: Sequence[StreamStep], full_report: Report) -> list[Report]:
    """Return the keys that change with every row, except `alerts`. `fit` has processed all `steps`."""
    equations, rows = fit.config.equations, np.array([step.row for step in steps])
    size = equations.observation_size
    cells = summarize_step_predictions(steps, size)
    columns = rows[:, 0], equations.observed(rows), cells[:, :-size].reshape(len(rows), size, -1), cells[:, -size:]
    all_fields = [
        {
            "time": fit.time_index.format_label(int(t)),
            "y": _unwrap_scalar(values),
            "prediction": None if is_unpredicted else _unwrap_scalar(list(map(as_summary_dict, summaries))),
            "p_value": None if is_unpredicted else _unwrap_scalar(p_values),
        }
        for is_unpredicted, t, values, summaries, p_values in zip(
            np.isnan(cells).all(axis=1).tolist(), *(column.tolist() for column in columns), strict=True
        )
    ]
    estimates = [step.estimate for step in steps if step.estimate is not None]
    if len(estimates) == len(steps):
        for fields, estimate_fields in zip(
            all_fields, _iter_estimate_fields(estimates, rows, full_report), strict=True
        ):
            fields |= estimate_fields
    return all_fields


def _iter_estimate_fields(estimates: Sequence[OnlineEstimate], rows: Array, full_report: Report) -> Iterator[Report]:
    """Yield the keys of `Result.to_dict` that change with every row."""
    equations, batch = estimates[-1].filtering_distribution.equations, EstimateBatch(estimates)
    quantities, names = get_state_quantities(equations), (*equations.parameters, *equations.derived)
    for estimate, parameter_summaries, state_summaries in zip(
        estimates, batch.summarize_parameters().tolist(), batch.summarize_states(rows).tolist(), strict=True
    ):
        parameters = dict(full_report.get("parameters", {}))
        for name, summary in zip(names, parameter_summaries, strict=True):
            parameters[name] = parameters.get(name, {}) | as_summary_dict(summary)
        means, sds, *_ = map(list, zip(*state_summaries[: equations.state_size], strict=True))
        yield {
            "observations": estimate.observations,
            "grid_points": len(estimate.posterior_summary.weights),
            "log_evidence": estimate.log_evidence,
            "parameters": parameters,
            "state": {"mean": means, "sd": sds},
            "named_states": {
                name: as_summary_dict(state_summaries[quantities.indices[label]])
                for name, label in quantities.state_labels.items()
            },
        }
