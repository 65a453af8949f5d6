"""The rolling-origin backtest of one series, in a single pass through its rows.

An engine receives a value only after forecasting it, so nothing that it derives from the data can leak the future.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...api.engine import Engine
from ...api.internal import build_forecast_distribution, get_fit
from ...api.result import Result
from ...diagnostics import Diagnostic, DiagnosticCode
from ...distributions import Distribution
from ...distributions.angles import unwrap_angles
from ...errors import InputError, RowError, SbmiError, suppress_warnings
from ...inference.alignment import ForecastRows
from ...numerics import Array, wrap_angle
from ...predictive.forecast import ForecastDistribution
from ...timeaxis.calendar_inference import infer_calendar
from ...timeaxis.times import Times
from ...timeaxis.zones import DAY
from ..holdout import Holdout
from .forecast_batches import ForecastBatcher, supports_batching
from .naive import IntArray, forecast_seasonal_naive
from .online_forecast import build_online_forecast
from .results import Design, SeriesBacktest
from .scores import SCORED_LEVELS, compute_nanmean, compute_scores

ProgressCallback = Callable[[float], None]
"""Receives the completed fraction of the work."""

# Monte Carlo noise inflates a score by about one part in this many.
_PATHS_PER_ORIGIN = 4000
# The tolerated mean difference of online and full quantiles, as a fraction of the 95% interval: about 0.15 sd.
_MAX_QUANTILE_DISCREPANCY = 0.04
_MAX_UNRELIABLE_FRACTION = 0.05
_MAX_ARRAY_SIZE = 100_000_000


class Schedule(NamedTuple):
    """The options of a backtest. `start`, `period` and `full` are those of `backtest`."""

    design: Design
    start: int | None
    period: int | None
    full: bool

    def compute_origins(self, row_count: int) -> IntArray:
        """Return the number of training rows at each forecast origin."""
        start = row_count // 2 if self.start is None else self.start
        if start < 0:
            start += row_count
        if not 2 <= start < row_count:
            raise InputError(
                f"The first forecast must follow at least 2 rows and leave one to predict, but it would follow "
                f"{max(start, 0):,} of {row_count:,}. Change `start`."
            )
        return np.arange(start, row_count, self.design.every)


def backtest_series(
    engines: Mapping[str, Engine], series: Holdout, schedule: Schedule, report_progress: ProgressCallback
) -> SeriesBacktest:
    """Forecast and score `series`. `engines` has one unfitted engine for each of `schedule.design.models`."""
    row_count, component_count = series.values.shape
    steps, levels = schedule.design.steps, schedule.design.levels
    origins = schedule.compute_origins(row_count)
    warnings: list[Diagnostic] = []
    notes: list[str] = []
    shape = len(engines), len(origins), steps, component_count, 2 + len(levels)
    if math.prod(shape) > _MAX_ARRAY_SIZE:
        raise InputError(
            f"{len(origins):,} origins of {steps:,} steps will not fit in memory. Increase `every` or `start`."
        )
    if np.isnan(series.values[: origins[0]]).all():
        raise InputError(f"The first {origins[0]:,} rows contain no observed value. Increase `start`.")
    summaries = np.full(shape, math.nan)
    for model_index, (name, engine) in enumerate(engines.items()):
        forecaster = _RollingForecaster(engine, series, schedule)
        try:
            for origin_index, origin in enumerate(origins.tolist()):
                forecaster.forecast_at(origin, summaries[model_index, origin_index], is_last=origin == origins[-1])
                report_progress((model_index + (origin_index + 1) / len(origins)) / len(engines))
        except SbmiError as error:
            raise _add_model_name(error, name) if len(engines) > 1 else error from None
        warnings += [
            warning.with_source(name) if len(engines) > 1 else warning for warning in forecaster.collect_warnings()
        ]
        notes += forecaster.collect_notes()
    season_length, week_length, period_indices = _infer_seasons(
        series.times, row_count, int(origins[0]), schedule.period
    )
    if season_length > max(period_indices[origins[0] - 1], 1):
        notes.append(
            f"The rows before the first origin span no season of {season_length}, so the error scale ignores it."
        )
        season_length = 1
    if week_length is not None and (week_length == season_length or week_length > period_indices[origins[0] - 1]):
        week_length = None
    quantiles = summaries[..., [2 + levels.index(level) for level in SCORED_LEVELS]]
    circular = get_fit(engine).config.equations.observation.circular
    scores = _score_forecasts(series.values, circular, quantiles, origins, period_indices, season_length, week_length)
    if np.isnan(scores).all():
        raise InputError(
            "Nothing can be scored: all values after the first origin are missing, or the earlier values are constant."
        )
    if series.inputs:
        notes.append(f"The forecasts were given the true future values of {', '.join(series.inputs)}.")
    return SeriesBacktest(
        series.values, series.times, origins, season_length, week_length, summaries, scores, warnings, notes
    )


class _RollingForecaster:
    """Updates one engine along the series and forecasts at each origin, in increasing order."""

    def __init__(self, engine: Engine, series: Holdout, schedule: Schedule) -> None:
        self._engine, self._series, self._schedule = engine, series, schedule
        self._lacks_input = series.flag_missing_inputs(get_fit(engine))
        self._batcher = ForecastBatcher(schedule.design.levels)
        self._processed_row_count = 0
        self._origin_count = 0
        self._unreliable_count = 0
        self._warnings: dict[str, Diagnostic] = {}
        self._last_result: Result

    def forecast_at(self, origin: int, output: Array, *, is_last: bool) -> None:
        """Fill `output`, (steps, components, 2 + levels), at the latest in the call with `is_last`.

        Steps that are past the end of the series, or lack an input, are not written.
        """
        engine, series = self._engine, self._series
        rows = slice(origin, origin + self._schedule.design.steps)
        series.update_engine(engine, self._processed_row_count, origin)
        self._processed_row_count = origin
        self._origin_count += 1
        future = series.build_future(get_fit(engine), rows)
        output, is_valid = output[: len(future.step_indices)], ~self._lacks_input[rows]

        def write_summaries(summaries: Array) -> None:
            output[is_valid] = summaries[is_valid]

        if self._schedule.full:
            write_summaries(self._compute_full_forecast(future))
        else:
            forecast, is_unreliable = build_online_forecast(future.fit, future.rows, self._schedule.design.levels)
            self._unreliable_count += is_unreliable
            if supports_batching(forecast):
                self._batcher.add_forecast(forecast, lambda cells: write_summaries(cells[future.step_indices, None]))
            else:
                write_summaries(self._summarize_forecast(forecast, future, _PATHS_PER_ORIGIN))
            if is_last:
                self._batcher.flush()
                self._check_online_forecast(output, self._compute_full_forecast(future), forecast.equations.observation)
        if is_last:
            # Process the remaining rows too, so that an invalid one raises an error.
            series.update_engine(engine, origin, len(series.values))

    def collect_notes(self) -> list[str]:
        return list(self._last_result.notes)

    def collect_warnings(self) -> list[Diagnostic]:
        # If the full result has diagnostics too, they already give the remedy.
        if self._unreliable_count > _MAX_UNRELIABLE_FRACTION * self._origin_count and not self._last_result.diagnostics:
            self._record_warnings(
                Diagnostic(
                    DiagnosticCode.ROUGH_BACKTEST,
                    f"At {self._unreliable_count:,} of {self._origin_count:,} origins the online points approximated "
                    "the posterior poorly. Compute a full result at each origin, with --full or full=True.",
                )
            )
        return list(self._warnings.values())

    def _compute_full_forecast(self, future: ForecastRows) -> Array:
        with suppress_warnings():
            self._last_result = self._engine.result()
        self._record_warnings(*self._last_result.diagnostics)
        return self._summarize_forecast(
            build_forecast_distribution(self._engine, future, self._schedule.design.levels), future, None
        )

    def _summarize_forecast(
        self, forecast: ForecastDistribution, future: ForecastRows, path_count: int | None
    ) -> Array:
        warnings: list[str] = []
        requested_steps = set(future.step_indices.tolist())
        with np.errstate(all="ignore"):
            distributions = enumerate(forecast.iter_marginals(warnings, path_count=path_count, fast=True))
            summaries = {
                step: distribution.describe(self._schedule.design.levels)
                for step, distribution in distributions
                if step in requested_steps
            }
        self._record_warnings(*map(Diagnostic.from_text, warnings))
        return np.array([summaries[step] for step in future.step_indices.tolist()])

    def _check_online_forecast(self, online: Array, full: Array, observation: Distribution) -> None:
        """Warn if the `online` and `full` quantiles differ. Those of a count may differ by 1 through noise alone."""
        with np.errstate(all="ignore"):
            errors = np.where(np.array(observation.circular)[:, None], wrap_angle(online - full), online - full)
            differences = np.maximum(abs(errors)[..., 2:] - np.array(observation.discrete)[:, None], 0).mean(axis=-1)
            discrepancy = float(compute_nanmean(differences / (full[..., -1] - full[..., 2]), (0, 1)))
        if discrepancy > _MAX_QUANTILE_DISCREPANCY:
            self._record_warnings(
                Diagnostic(
                    DiagnosticCode.ROUGH_BACKTEST,
                    f"At the last origin, a full result moves the forecast's quantiles by {discrepancy:.0%} of "
                    "their range. Compute one at each origin, with --full or full=True.",
                )
            )

    def _record_warnings(self, *diagnostics: Diagnostic) -> None:
        """Record `diagnostics`, keeping the latest for each code."""
        self._warnings |= {diagnostic.code: diagnostic for diagnostic in diagnostics}


def _add_model_name(error: SbmiError, name: str) -> SbmiError:
    if isinstance(error, RowError):
        return RowError(error.index, error.observation_number, f"in {name}, {error.reason}")
    return type(error)(f"In {name}: {error}") if len(error.args) == 1 else error


def _infer_seasons(
    times: Times | None, row_count: int, start: int, period: int | None
) -> tuple[int, int | None, IntArray]:
    """Return the season length, the length of a week of sub-daily data, and each row's calendar period.

    The calendar is that of the rows before `start`.
    """
    if times is None or (calendar := infer_calendar(times[:start], [period] if period else ())) is None:
        return period or 1, None, np.arange(row_count)
    increments = calendar.count_periods(np.maximum.accumulate(times.local if calendar.is_local else times.values))[0]
    seasons = calendar.periods or [1]
    week_length = round(seasons[-1]) if calendar.kind == "dates" and calendar.step < DAY and len(seasons) > 1 else None
    return period or round(seasons[0]), week_length, np.append(0, np.cumsum(increments))


def _score_forecasts(
    values: Array,
    circular: Sequence[bool],
    quantiles: Array,
    origins: IntArray,
    period_indices: IntArray,
    season_length: int,
    week_length: int | None,
) -> Array:
    """Return `SeriesBacktest.scores` from the models' `quantiles` at `SCORED_LEVELS`, averaged over components."""
    targets = origins[:, None] + np.arange(quantiles.shape[2])
    is_past_end = targets >= len(values)
    targets = np.minimum(targets, len(values) - 1)
    component_scores = []
    for component, y in enumerate(unwrap_angles(values, circular).T):
        naive = forecast_seasonal_naive(y, period_indices, season_length, origins, targets)
        weekly = forecast_seasonal_naive(y, period_indices, week_length, origins, targets) if week_length else naive
        forecasts = [
            *quantiles[..., component, :],
            *(baseline.describe(SCORED_LEVELS)[..., 2:] for baseline in (naive, weekly)),
        ]
        if circular[component]:
            # Shift each forecast by a multiple of 2 pi, so that its median is within pi of the value.
            errors = [(y[targets] - forecast[..., SCORED_LEVELS.index(0.5)])[..., None] for forecast in forecasts]
            forecasts = [item + error - wrap_angle(error) for item, error in zip(forecasts, errors, strict=True)]
        component_scores.append(
            [
                compute_scores(np.where(is_past_end, math.nan, y[targets]), forecast, naive.scale)
                for forecast in forecasts
            ]
        )
    return np.moveaxis(compute_nanmean(np.array(component_scores), 0), 0, 2)
