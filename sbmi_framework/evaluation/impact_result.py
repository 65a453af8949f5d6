"""The effect of an intervention, observed minus counterfactual values, and its tables and reports."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..analysis.forecasting import build_empirical_distribution, build_time_columns, diagnose_heavy_tails
from ..analysis.states import as_summary_dict
from ..analysis.table import Table, list_component_names, list_observation_labels, list_summary_columns
from ..distributions import align_angles
from ..numerics import Array
from ..posterior.base import LEVELS
from ..predictive.filtering import make_rng
from ..predictive.forecast import ForecastDistribution, describe_lost_paths
from ..reporting import formatting
from ..reporting.report import EvaluationReport
from ..timeaxis.times import Times

# The relative effect is undefined if its denominator has the less likely sign with more than this probability.
_MAX_SIGN_ERROR_PROBABILITY = 0.001


class Effects(NamedTuple):
    """Distribution summaries, whose last axis holds the mean, the sd and the quantiles at `LEVELS`.

    `counterfactual`, `effect` and `running_total` have shape (rows, components, 2 + levels), `counterfactual_total` and
    `relative` (components, 2 + levels), and `probability_positive` (components,).
    """

    counterfactual: Array
    effect: Array
    running_total: Array
    counterfactual_total: Array
    relative: Array
    probability_positive: Array


def compute_effects(forecast: ForecastDistribution, step_indices: Any, observed: Array, warnings: list[str]) -> Effects:
    """Compare `observed` (rows, components) with the forecast at `step_indices`, and append to `warnings`.

    Totals are estimated from sampled paths and exclude missing values.
    """
    circular = forecast.equations.observation.circular
    running_totals = []
    observed_sum = np.zeros((observed.shape[1], 1))
    path_sums = np.zeros((observed.shape[1], forecast.path_count))
    with np.errstate(all="ignore"):
        paths = forecast.simulate_paths(forecast.path_count, make_rng(int(forecast.rows[0, 0])), step_indices)
        for y, samples in zip(observed[..., None], paths, strict=True):
            observed_sum = observed_sum + np.nan_to_num(y)
            path_sums = path_sums + np.where(np.isnan(y), 0, align_angles(samples, y, circular))
            total = build_empirical_distribution(observed_sum - path_sums)
            running_totals.append(total.describe(LEVELS))
        step_summaries = [distribution.describe(LEVELS) for distribution in forecast.iter_marginals(warnings)]
        sum_distribution = build_empirical_distribution(path_sums)
        sum_summary = sum_distribution.describe(LEVELS)
        relative_samples = (observed_sum - sum_distribution.values) / abs(sum_distribution.values)
        relative = build_empirical_distribution(np.nan_to_num(relative_samples, posinf=0, neginf=0)).describe(LEVELS)
    warnings += [
        *describe_lost_paths(sum_distribution.values.shape[1], forecast.path_count),
        *diagnose_heavy_tails(sum_distribution, sum_summary, forecast.equations),
    ]
    sign_error_probability = np.minimum(
        (sum_distribution.values <= 0).mean(axis=1), (sum_distribution.values >= 0).mean(axis=1)
    )
    relative[sign_error_probability > _MAX_SIGN_ERROR_PROBABILITY] = math.nan
    counterfactual = np.array(step_summaries)[step_indices]
    observed = align_angles(observed.T, counterfactual[..., 0].T, circular).T
    # The levels are symmetric, so the effect's quantiles are the counterfactual's in reverse.
    effect = observed[..., None] - counterfactual[..., [0, 1, *range(-1, -len(LEVELS) - 1, -1)]]
    effect[..., 1] = np.where(np.isnan(observed), math.nan, counterfactual[..., 1])
    return Effects(
        counterfactual, effect, np.array(running_totals), sum_summary, relative, (total.values > 0).mean(axis=1)
    )


@attrs.frozen(eq=False, repr=False)
class Impact:
    """The result of `impact`: the observations after an intervention, compared with their counterfactual forecast.

    Printing it gives a summary. `total`, `relative` and `counterfactual` are dicts with a `mean`, an `sd` and
    `quantiles`. For vector observations, each is a list with one dict per component.
    """

    _found: Effects
    _values: Array
    _times: Times | None
    _controls: Sequence[str]
    _observation_names: Sequence[str]
    model: str
    """The model's name."""
    rows_before: int
    """The number of rows before the intervention, to which the model was fitted."""
    warnings: tuple[str, ...]
    """Diagnostics of the fit and its forecast, each as `code: message`."""
    misfits: tuple[str, ...]
    """Departures of the earlier rows from the model. They make the counterfactual less reliable."""
    notes: tuple[str, ...]
    """Notes on how the times and the inputs were interpreted."""
    _column_names: Sequence[str] = ()

    @property
    def total(self) -> Any:
        """The sum of the observed minus the counterfactual values."""
        return _to_entries(self._found.running_total[-1])

    @property
    def relative(self) -> Any:
        """`total` over the absolute value of the counterfactual's sum; NaN if that sum may be zero."""
        return _to_entries(self._found.relative)

    @property
    def counterfactual(self) -> Any:
        """The sum that would have been observed without the intervention."""
        return _to_entries(self._found.counterfactual_total)

    @property
    def probability_positive(self) -> Any:
        """The probability that `total` is positive."""
        return _unwrap_singleton(self._found.probability_positive.tolist())

    @property
    def assumption(self) -> str:
        """What must hold for the difference to be the intervention's effect."""
        rest = "nothing else changed at that time, and the series would have continued as the model describes"
        if not self._controls:
            return f"This is the intervention's effect only if {rest}. No control series was used."
        controls = ", ".join(self._controls)
        return f"This is the intervention's effect only if the controls ({controls}) were unaffected by it, {rest}."

    @property
    def effects(self) -> Table:
        """A table with each affected `row`: `y`, and the distributions of `counterfactual`, `effect` and `total`.

        `total` is the cumulative effect up to that row.
        """
        affected_rows = slice(self.rows_before, None)
        component_count = self._values.shape[1]
        columns: dict[str, Any] = {"row": np.arange(len(self._values))[affected_rows] + 1}
        if self._times is not None:
            columns |= build_time_columns(self._times[affected_rows])
        columns |= zip(
            list_component_names("y", component_count, self._observation_names),
            self._values[affected_rows].T.copy(),
            strict=True,
        )
        for name, summaries in zip(("counterfactual", "effect", "total"), self._found, strict=False):
            columns |= zip(
                list_summary_columns(name, component_count, LEVELS, self._observation_names),
                summaries.reshape(len(summaries), -1).T,
                strict=True,
            )
        return Table(columns, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Return the report that `sbmi impact --json` prints, as built-in types."""
        effects = {name: values.tolist() for name, values in self.effects.columns().items() if name != "local_time"}
        if self._times is not None:
            effects["time"] = self._times[self.rows_before :].format_labels()
        names = "model", "rows_before", "total", "relative", "counterfactual", "probability_positive", "assumption"
        report = {name: getattr(self, name) for name in names}
        report |= {"observed": _unwrap_singleton(self._observed_sum.tolist()), "effects": effects}
        return report | {name: list(getattr(self, name)) for name in ("warnings", "misfits", "notes")}

    def __repr__(self) -> str:
        return build_overview(self).as_text()

    def _repr_html_(self) -> str:
        return build_overview(self).as_html()

    @property
    def _observed_sum(self) -> Array:
        return np.asarray(np.nansum(self._values[self.rows_before :], axis=0))


def get_full_series(impact: Impact) -> tuple[Array, Times | None]:
    """Return `(values, times)` of all rows, before and after the intervention."""
    return impact._values, impact._times


def get_component_names(impact: Impact, symbol: str) -> list[str]:
    """Return the column name of `symbol` for each component, as in `Impact.effects`."""
    return list_component_names(symbol, impact._values.shape[1], impact._observation_names)


def get_observation_labels(impact: Impact) -> list[str]:
    """Return the title of each observed component."""
    return list_observation_labels(impact._values.shape[1], impact._observation_names, impact._column_names)


def build_overview(impact: Impact) -> EvaluationReport:
    rows_before = impact.rows_before
    first_label = f"row {rows_before + 1:,}" if impact._times is None else impact._times.format_label(rows_before)
    row_count = len(impact._values) - rows_before
    names = get_observation_labels(impact)
    tables = [
        [[name if len(names) > 1 else "", "median", "2.5%", "97.5%"], *_format_summary_rows(impact, index)]
        for index, name in enumerate(names)
    ]
    probabilities = ", ".join(map(_format_probability, impact._found.probability_positive))
    messages_by_kind = ("note", impact.notes), ("warning", impact.warnings), ("misfit", impact.misfits)
    return EvaluationReport(
        f"Impact over {row_count:,} row{'' if row_count == 1 else 's'} from {first_label} on, "
        f"learnt from the {rows_before:,} before",
        tables,
        f"The probability that the total effect is positive is {probabilities}. {impact.assumption}",
        [(kind, text) for kind, texts in messages_by_kind for text in texts],
    )


def _format_probability(probability: float) -> str:
    if probability > 0.999:
        return "over 99.9%"
    if probability < 0.001:
        return "under 0.1%"
    return f"{probability:.1%}"


def _format_summary_rows(impact: Impact, component: int) -> list[list[str]]:
    """Return the summary table's rows for `component`: label, median, and the bounds of the 95% interval."""
    estimates = impact._found
    quantile_indices = [3, 2, 4]  # The median, then the 2.5% and 97.5% quantiles.
    total = estimates.running_total[-1, component]
    observed_count = np.isfinite(impact._values[impact.rows_before :, component]).sum()
    summaries = {"counterfactual sum": estimates.counterfactual_total[component], "total effect": total}
    summaries["effect per row"] = total / max(observed_count, 1)
    rows = [["observed sum", formatting.format_number(impact._observed_sum[component], total[-1] - total[2]), "", ""]]
    rows += [
        [label, *(formatting.format_number(q, summary[-1] - summary[2]) for q in summary[quantile_indices])]
        for label, summary in summaries.items()
    ]
    if np.isfinite(fractions := estimates.relative[component, quantile_indices]).all():
        rows.append(["relative effect", *(f"{fraction:+.1%}" for fraction in fractions)])
    return rows


def _to_entries(summaries: Array) -> Any:
    return _unwrap_singleton([as_summary_dict(summary) for summary in summaries.tolist()])


def _unwrap_singleton(entries: list[Any]) -> Any:
    return entries[0] if len(entries) == 1 else entries
