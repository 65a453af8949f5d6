"""The alerts of a stream: outliers, level shifts and stuck values, each confirmed a few rows after it begins.

The scores come from one parameter point, which is replaced at fixed observation counts. So the alerts do not depend on
how the rows are divided among calls or runs, and they cost little even if most rows are not reported.
"""

import copy
import math
from typing import Self

import attrs
import numpy as np

from ..inference.config import ResolvedConfig
from ..inference.fit import Fit
from ..inference.residuals.persistence import CONFIRMATION_ROW_COUNT
from ..numerics import Array
from .score_monitor import AlertKind, Detection, ScoreMonitor
from .score_window import ScoreWindow
from .stuck_values import RunStatistics

_MIN_REFRESH_INTERVAL, _MAX_REFRESH_INTERVAL = 8, 256
# Above this fraction of repeated values, the data are coarsely rounded or mostly zero.
_TIED_FRACTION = 0.2
# Without a saved detector, the typical run length is learnt from this many stored rows.
_MAX_INITIAL_ROW_COUNT = 4096


@attrs.frozen
class Alert:
    kind: AlertKind
    t: int
    """The number of the event's first observation."""
    component: int
    confirmed_t: int


@attrs.define(eq=False)
class AlertDetector:
    """Call `add_rows` after every update of the fit, and `detect_alerts` at least at every `next_refresh`."""

    runs: list[RunStatistics]
    monitors: list[ScoreMonitor]
    """Like `runs`, one per observation component."""
    observation_count: int
    checked_count: int
    """The number of observations that `detect_alerts` has processed."""
    next_refresh: int
    """The observation count at which the parameter point and the scales are replaced."""
    window: ScoreWindow | None = None
    alerts: tuple[Alert, ...] = ()
    """The alerts that the caller has not removed yet."""

    @classmethod
    def from_fit(cls, fit: Fit) -> Self:
        """Create a detector for the rows after those that `fit` has processed."""
        equations, state = fit.config.equations, fit.inference_state
        count = 0 if state is None else state.observation_count
        runs = [RunStatistics() for _ in range(equations.observation_size)]
        if state is not None:
            chunks = [state.history.rows[-_MAX_INITIAL_ROW_COUNT:]] if state.history else state.pending_residual_rows
            for rows in chunks:
                for run_statistics, values in zip(runs, equations.observed(rows).T, strict=True):
                    for t, value in np.column_stack([rows[:, 0], values])[~np.isnan(values)].tolist():
                        run_statistics.add_value(int(t), value)
        return cls(runs, [ScoreMonitor() for _ in runs], fit.observation_count, count, _compute_next_refresh(count))

    def __copy__(self) -> Self:
        runs, monitors = [copy.copy(run) for run in self.runs], [copy.copy(monitor) for monitor in self.monitors]
        return attrs.evolve(self, runs=runs, monitors=monitors, window=copy.copy(self.window))

    def add_rows(self, fit: Fit, rows: Array) -> None:
        """Store the aligned `rows`, which `fit` has processed."""
        self.observation_count += len(rows)
        if self.window is not None and self.window.find_config(fit) and rows.shape[1] == _count_columns(fit):
            self.window.append_rows(fit, rows)
        else:
            self.window = None

    def detect_alerts(self, fit: Fit) -> None:
        """Check the stored rows, and extend `alerts`. The warm-up's rows are checked once it has ended."""
        if fit.inference_state is None:
            self.next_refresh = _compute_next_refresh(self.observation_count)
            return
        with np.errstate(all="ignore"):
            if self.window is None or (config := self.window.find_config(fit)) is None:
                config = self._refresh_window(fit, None)
            self._check_rows(config)
            if self.observation_count < self.next_refresh:
                return
            # New parameters would have adapted to a shift that is not confirmed yet, so the refresh waits a few rows.
            can_wait = self.observation_count % _MIN_REFRESH_INTERVAL <= CONFIRMATION_ROW_COUNT
            if can_wait and any(monitor.excursion for monitor in self.monitors):
                self.next_refresh = self.observation_count + 1
            else:
                self._refresh_window(fit, self.window)
                self.next_refresh = _compute_next_refresh(self.observation_count)

    def pop_alerts(self, t: int) -> list[Alert]:
        """Remove and return the alerts that were confirmed up to observation `t`."""
        alerts = [alert for alert in self.alerts if alert.confirmed_t <= t]
        self.alerts = self.alerts[len(alerts) :]
        return alerts

    def _refresh_window(self, fit: Fit, previous: ScoreWindow | None) -> ResolvedConfig:
        window = self.window = ScoreWindow.from_fit(fit, self.checked_count + 1, previous)
        config = window.find_config(fit)
        assert config is not None, "the window's member is running"
        if len(window.rows):
            t = window.rows[:, 0]
            # The first predictions depend mostly on the initial distribution.
            is_context = (t > config.equations.state_size) & (t <= self.checked_count)
            scores = window.compute_scores(config, 0)[:, is_context]
            for monitor, run_statistics, component_scores in zip(self.monitors, self.runs, scores, strict=True):
                has_ties = run_statistics.repeat_fraction > _TIED_FRACTION
                monitor.calibrate(
                    component_scores, has_ties=has_ties, has_heavy_tails=config.runner.filter.learns_scale
                )
        return config

    def _check_rows(self, config: ResolvedConfig) -> None:
        window = self.window
        assert window is not None
        start = int(window.rows[:, 0].searchsorted(self.checked_count + 1))
        new_values = config.equations.observed(window.rows[start:]).tolist()
        # The scores of the last rows of the window. A replaced value invalidates those after its row.
        scores: list[list[float]] = []
        for index, values in enumerate(new_values, start):
            t, detections = int(window.rows[index, 0]), {}
            for component, value in enumerate(values):
                if math.isnan(value):
                    continue
                run_statistics, monitor = self.runs[component], self.monitors[component]
                if run_statistics.add_value(t, value):
                    self.alerts += (Alert(AlertKind.STUCK, run_statistics.start_t, component, t),)
                    monitor.discard_scores()
                if run_statistics.is_stuck:
                    detection = Detection(None, ((t, math.nan),))
                else:
                    scores = scores or window.compute_scores(config, index).T.tolist()
                    detection = monitor.add_score(t, value, scores[index - len(window.rows)][component])
                if detection.event:
                    self.alerts += (Alert(*detection.event, component, t),)
                if detection.replacements:
                    detections[component] = detection
            for component, detection in detections.items():
                scores = []
                for row_t, value in detection.replacements:
                    window.set_value(config, row_t, component, value)
                if detection.stale_t and (first := detection.stale_t[0] - t + index) >= 0:
                    revised_scores = window.compute_scores(config, first)[component]
                    offsets = np.array(detection.stale_t) - detection.stale_t[0]
                    self.monitors[component].revise_scores(revised_scores[offsets].tolist())
        self.checked_count = self.observation_count


def _count_columns(fit: Fit) -> int:
    return fit.config.equations.row_width + len(fit.row_inputs) - len(fit.first_fit.row_inputs)


def _compute_next_refresh(observation_count: int) -> int:
    """Return the next multiple of a power of two that is about a tenth of `observation_count`."""
    interval = min(max(1 << observation_count.bit_length() >> 4, _MIN_REFRESH_INTERVAL), _MAX_REFRESH_INTERVAL)
    return observation_count + interval - observation_count % interval
