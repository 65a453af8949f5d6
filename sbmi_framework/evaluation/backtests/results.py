"""The result of a backtest: tables of forecasts and scores, and the summary report."""

import functools
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...analysis.forecasting import build_time_columns
from ...analysis.table import Table, list_component_names, list_summary_columns
from ...diagnostics import Diagnostic, StandingNote
from ...errors import SbmiError
from ...numerics import Array
from ...reporting import formatting
from ...reporting.report import EvaluationReport
from ...timeaxis.times import Times
from .naive import IntArray
from .scores import LOSSES, SCORES, compute_pooled_mean, compute_standard_error

NAIVE = "naive"
WEEKLY_NAIVE = "naive_weekly"
_MAX_REPORTED_STEPS = 8
# The parts of a note that vary between series: parenthesised details and numbers.
_NOTE_DETAILS = re.compile(r"\(.*\)|\d+(?:[,.]\d+)*")


class Design(NamedTuple):
    """The settings that are the same for every series."""

    models: Sequence[str]
    steps: int
    every: int
    levels: Sequence[float]
    observation_names: Sequence[str] = ()


class SeriesBacktest(NamedTuple):
    """The backtest of one series."""

    values: Array
    """The observations, with shape (rows, components)."""
    times: Times | None
    origins: IntArray
    season_length: int
    week_length: int | None
    """The number of periods in a week, if the data are sub-daily and the weekly naive forecast is scored."""
    summaries: Array
    """The forecasts' mean, sd and quantiles, with shape (models, origins, steps, components, 2 + levels)."""
    scores: Array
    """Shape (origins, steps, models + 2, scores), and NaN where nothing was scored.

    The last two forecasts are the naive and the weekly naive one, which equal each other if `week_length` is None.
    """
    warnings: Sequence[Diagnostic]
    notes: Sequence[str]


@attrs.frozen(eq=False, repr=False, slots=False)
class Backtest:
    """The result of `backtest`: forecasts from many origins, and their scores. Printing it gives a summary.

    Errors are divided by the mean absolute seasonal difference before the origin. `crps` is twice the mean pinball
    loss at the nine deciles, `mase` the absolute error of the median, `msis` the interval score of the 95% interval,
    and `coverage` the fraction of values inside that interval. The row `naive` is the seasonal naive forecast. For
    sub-daily data, the row `naive_weekly` repeats the last week.
    """

    _design: Design
    _series: Mapping[Hashable, SeriesBacktest]
    _by: tuple[str, ...] = ()
    failures: Mapping[Hashable, SbmiError] = attrs.field(factory=dict)
    """With `by`, the error of each series that could not be tested. It is excluded for every model."""

    @functools.cached_property
    def scores(self) -> Table:
        """A table with one row per model, in increasing order of CRPS. Every series has equal weight.

        `crps_diff` is the difference from the first model, and `crps_diff_se` its standard error, or NaN if there are
        too few origins. The other losses have the same columns.
        """
        return Table(self._compute_score_columns(list(self._series.values())), self.warnings)

    @functools.cached_property
    def scores_by_step(self) -> Table:
        """The columns of `scores` for each forecast `step`, with the models in the same order."""
        series = list(self._series.values())
        steps = range(1, self._max_step + 1)
        parts = [
            {"step": np.full(len(self._ranking), step), **self._compute_score_columns(series, step)} for step in steps
        ]
        return Table(_concatenate_columns(parts), self.warnings)

    @functools.cached_property
    def scores_by_series(self) -> Table:
        """The columns of `scores` for each series of `by`, with the models in the same order."""
        parts = [
            self._prepend_key_columns(key, self._compute_score_columns([result]))
            for key, result in self._series.items()
        ]
        return Table(_concatenate_columns(parts), self.warnings)

    @functools.cached_property
    def forecasts(self) -> Table:
        """A table by `model`, `origin` and `step`: the value `y` and its distribution given the first `origin` rows."""
        return build_forecast_table(self)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Diagnostics of the forecasts, each as `code: message`. With many series, each code is reported once."""
        return self._merge_messages([result.warnings for result in self._series.values()], lambda warning: warning.code)

    @property
    def notes(self) -> tuple[str, ...]:
        """Notes on how the times and the inputs were interpreted. With many series, each kind is reported once."""
        return self._merge_messages([result.notes for result in self._series.values()], _strip_note_details)

    def to_dict(self) -> dict[str, Any]:
        """Return the report that `sbmi backtest --json` prints, as built-in types. It omits the forecasts."""
        report = {
            "origins": sum(len(result.origins) for result in self._series.values()),
            "steps": self._design.steps,
            "scores": _to_records(self.scores),
            "scores_by_step": _to_records(self.scores_by_step),
        }
        if self._by:
            failed = [self._get_key_fields(key) | {"error": str(error)} for key, error in self.failures.items()]
            report |= {"scores_by_series": _to_records(self.scores_by_series), "failed": failed}
        return report | {"warnings": list(map(str, self.warnings)), "notes": list(self.notes)}

    def __repr__(self) -> str:
        return build_overview(self).as_text()

    def _repr_html_(self) -> str:
        return build_overview(self).as_html()

    @functools.cached_property
    def _max_step(self) -> int:
        """The largest step at which any forecast has a row to predict."""
        return min(
            self._design.steps, max(len(result.values) - int(result.origins[0]) for result in self._series.values())
        )

    @functools.cached_property
    def _ranking(self) -> Any:
        """The indices of the models, including the naive forecasts, in increasing order of CRPS."""
        series = self._series.values()
        crps = compute_pooled_mean([result.scores for result in series])[:, 0]
        return np.argsort(crps if any(result.week_length for result in series) else crps[:-1], kind="stable")

    def _compute_score_columns(self, series: Sequence[SeriesBacktest], step: int | None = None) -> dict[str, Any]:
        """Return the columns of a score table for `series`, at one 1-based `step` or over all steps."""
        names = [*self._design.models, NAIVE, WEEKLY_NAIVE]
        order = self._ranking
        horizon = step or self._max_step
        ranked_scores = [
            result.scores[:, slice(step - 1, step) if step else slice(None)][:, :, order] for result in series
        ]
        with np.errstate(invalid="ignore"):
            differences = [(scores - scores[:, :, :1])[..., : len(LOSSES)] for scores in ranked_scores]
        # The errors of a naive forecast overlap by an integer number of its seasons.
        season_length = max(result.season_length for result in series)
        week_length = max(result.week_length or result.season_length for result in series)
        lags = np.array([1] * len(self._design.models) + [season_length, week_length])[order]
        overlaps = np.ceil(np.ceil(horizon / lags) * lags / self._design.every).astype(int)
        overlaps = np.maximum(overlaps, overlaps[0]).tolist()
        errors_by_overlap = {overlap: compute_standard_error(differences, overlap) for overlap in set(overlaps)}
        standard_errors = np.array([errors_by_overlap[overlap][rank] for rank, overlap in enumerate(overlaps)])
        standard_errors[0] = 0
        columns = {
            "model": np.array(names, object)[order],
            **dict(zip(SCORES, compute_pooled_mean(ranked_scores).T, strict=True)),
        }
        for name, difference, error in zip(LOSSES, compute_pooled_mean(differences).T, standard_errors.T, strict=True):
            columns |= {f"{name}_diff": difference, f"{name}_diff_se": error}
        return columns

    def _build_forecast_columns(self, series: SeriesBacktest, model: int, times_as_text: bool) -> dict[str, Any]:
        component_count = series.values.shape[1]
        levels = self._design.levels
        origin, step = np.nonzero(series.origins[:, None] + np.arange(self._design.steps) < len(series.values))
        rows = series.origins[origin] + step
        name = np.full(len(rows), self._design.models[model], object)
        columns = {"model": name, "origin": series.origins[origin], "step": step + 1}
        if series.times is not None:
            times = (
                {"time": np.array(series.times.format_labels(), object)}
                if times_as_text
                else build_time_columns(series.times)
            )
            columns |= {name: values[rows] for name, values in times.items()}
        columns |= zip(
            list_component_names("y", component_count, self._design.observation_names),
            series.values[rows].T,
            strict=True,
        )
        summaries = series.summaries[model, origin, step].reshape(len(rows), -1)
        return columns | dict(
            zip(
                list_summary_columns("y", component_count, levels, self._design.observation_names),
                summaries.T,
                strict=True,
            )
        )

    def _get_key_fields(self, key: Any) -> dict[str, Any]:
        """Map the `by` columns to the parts of `key`. A name that collides with a result column gets a prefix."""
        reserved_names = {"model", "origin", "step", "time", "y", "error", *SCORES}
        names = [f"series_{name}" if name in reserved_names else name for name in self._by]
        return dict(zip(names, key if len(names) > 1 else [key], strict=False))

    def _prepend_key_columns(self, key: Hashable, columns: dict[str, Any]) -> dict[str, Any]:
        row_count = len(columns["model"])
        return {name: np.full(row_count, value, object) for name, value in self._get_key_fields(key).items()} | columns

    def _merge_messages(
        self, messages_by_series: Sequence[Sequence[str]], get_kind: Callable[[Any], str]
    ) -> tuple[str, ...]:
        """Merge `messages_by_series` into one message per `get_kind(message)`, which names the first affected series.

        A message that is identical for all of several series names none.
        """
        if not self._by:
            return tuple(dict.fromkeys(messages_by_series[0]))
        groups: dict[str, dict[Hashable, str]] = {}
        for key, messages in zip(self._series, messages_by_series, strict=True):
            for message in messages:
                groups.setdefault(get_kind(message), {}).setdefault(key, message)
        merged = []
        for (key, message), *others in map(dict.items, groups.values()):
            is_common = len(others) == len(messages_by_series) - 1 and all(other == message for _, other in others)
            suffix = f", and likewise {len(others):,} more" if others else ""
            text = message if is_common and others else f"{message} (Series {key!r}{suffix}.)"
            merged.append(StandingNote(text) if isinstance(message, StandingNote) else text)
        return tuple(merged)


def build_forecast_table(backtest: Backtest, *, times_as_text: bool = False) -> Table:
    parts = [
        backtest._prepend_key_columns(key, backtest._build_forecast_columns(result, model, times_as_text))
        for key, result in backtest._series.items()
        for model in range(len(backtest._design.models))
    ]
    return Table(_concatenate_columns(parts), backtest.warnings)


def build_overview(backtest: Backtest) -> EvaluationReport:
    """Build the report: the scores, the CRPS at selected steps, and the significance of the best model's lead."""
    scores = _to_records(backtest.scores)
    steps = backtest._max_step
    series = backtest._series.values()
    origin_count = sum(len(result.origins) for result in series)
    horizon_text = f"1 to {steps} steps" if steps > 1 else "1 step"
    series_text = f" in {len(series):,} series" if backtest._by else ""
    overall = [["model", "CRPS", "behind the best", "MASE", "MSIS", "95% coverage"]]
    for rank, row in enumerate(scores):
        crps, mase, msis = (formatting.format_number(row[name]) for name in LOSSES)
        overall.append(
            [row["model"], crps, _format_difference(row) if rank else "", mase, msis, f"{row['coverage']:.1%}"]
        )
    reported_steps = np.unique(np.linspace(1, steps, _MAX_REPORTED_STEPS).round().astype(int))
    crps_by_step = backtest.scores_by_step["crps"].reshape(steps, -1)[reported_steps - 1].T
    by_step = [
        [row["model"], *map(formatting.format_number, model_crps)]
        for row, model_crps in zip(scores, crps_by_step, strict=True)
    ]
    season_text = " or ".join(map(str, sorted({result.season_length for result in series})))
    naive_text = "the last value" if season_text == "1" else f"the last season of {season_text} rows"
    weekly_text = f" {WEEKLY_NAIVE} repeats the last week." if any(result.week_length for result in series) else ""
    return EvaluationReport(
        f"Backtest from {origin_count:,} origin{'' if origin_count == 1 else 's'}{series_text}, {horizon_text} ahead",
        [overall, [["CRPS at step", *map(str, reported_steps)], *by_step]] if steps > 1 else [overall],
        f"{_describe_lead(*scores[:2])} The {NAIVE} forecast repeats {naive_text}. "
        f"Scores are divided by its mean error in the past.{weekly_text}",
        [
            *(("note", text) for text in backtest.notes),
            *(("warning", text) for text in backtest.warnings),
            *(("error", f"Series {key!r}: {error}") for key, error in backtest.failures.items()),
        ],
    )


def _strip_note_details(note: str) -> str:
    """Return the text that `note` shares with notes of the same kind, which have no code to group them by."""
    return _NOTE_DETAILS.sub("", note)


def _describe_lead(best: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    if math.isinf(second["crps"]):
        return "An infinite score means that a forecast overflowed."
    if math.isnan(error := second["crps_diff_se"]):
        return "There are too few origins, at this horizon, to test whether the first model's lead is significant."
    if second["crps_diff"] > 2 * error:
        return "The first model leads by more than two standard errors."
    return "The first model's lead is within two standard errors, so it may be due to chance."


def _concatenate_columns(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Concatenate the columns that all `parts` have."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _to_records(table: Table) -> list[dict[str, Any]]:
    columns = {name: values.tolist() for name, values in table.columns().items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _format_difference(scores: Mapping[str, Any]) -> str:
    """Format the CRPS difference with its standard error, rounded to two significant digits of the error."""
    difference, error = scores["crps_diff"], scores["crps_diff_se"]
    if not 0 < error < math.inf:
        return formatting.format_number(difference)
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 8)
    return f"{difference:.{decimals}f} ± {error:.{decimals}f}"
