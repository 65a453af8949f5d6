"""Forecasts and summaries under Bayesian model averaging."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..inference.averaging.fit_snapshot import FitSnapshot, compute_negligible_probability
from ..numerics import Array
from ..posterior.base import LEVELS
from ..predictive.forecast import ForecastDistribution, WeightedModel
from ..reporting import formatting
from .filtering_distributions import build_filtering_distribution
from .forecasting import diagnose_heavy_tails
from .table import Table, build_indexed_table, list_observation_summary_columns

# The points are allocated to the members in proportion to their probabilities.
_TOTAL_POINTS = 20_000
_MIN_MEMBER_POINTS = 200


def build_forecast_distribution(
    fit_snapshot: FitSnapshot, member_rows: Mapping[int, Array], levels: Sequence[float] = LEVELS
) -> ForecastDistribution:
    """Return the mixture of the members that can affect the quantiles at `levels`.

    `member_rows` holds the future rows of each running member, by member index.
    """
    return ForecastDistribution(
        [
            WeightedModel(
                probability,
                build_filtering_distribution(snapshot, max(int(probability * _TOTAL_POINTS), _MIN_MEMBER_POINTS)),
                member_rows[index],
            )
            for _, index, probability, _, snapshot in fit_snapshot.ranking
            if snapshot and probability > compute_negligible_probability(levels)
        ]
    )


def build_forecast(fit_snapshot: FitSnapshot, member_rows: Mapping[int, Array], levels: Sequence[float]) -> Table:
    """Return the forecast table of the mixture. It has observations only, because the members' states differ."""
    warnings = list[str](fit_snapshot.leader.diagnostics)
    summaries = []
    distribution = build_forecast_distribution(fit_snapshot, member_rows, levels)
    with np.errstate(all="ignore"):
        for marginal in distribution.iter_marginals(warnings):
            summaries.append(marginal.describe(levels))
        warnings += diagnose_heavy_tails(marginal, summaries[-1], distribution.equations)
    names = ["t", *list_observation_summary_columns(distribution.equations, levels)]
    table = np.column_stack([distribution.rows[:, 0], np.reshape(summaries, (len(summaries), -1))])
    return build_indexed_table(names, table, list(dict.fromkeys(warnings)))


def build_ranking_table(names: Sequence[str], probabilities: Sequence[float], log_evidences: Sequence[float]) -> Table:
    return Table(
        {"model": np.array(names), "probability": np.array(probabilities), "log_evidence": np.array(log_evidences)}
    )


def format_overview(fit_snapshot: FitSnapshot, observation_count: int) -> tuple[str, list[list[str]], str]:
    """Return a summary's headline, the cells of its table of models, and the caption of the top member's summary."""
    plural_suffix = "" if observation_count == 1 else "s"
    # Adding 0 converts -0.0 to 0.0.
    log_evidence = round(fit_snapshot.log_evidence, 3) + 0
    headline = (
        f"Average of {len(fit_snapshot.ranking)} models after {observation_count:,} observation{plural_suffix}; "
        f"log evidence {log_evidence:.3f}"
    )
    cells = [["model", "probability", "log evidence"]]
    for name, _, probability, evidence, _ in fit_snapshot.ranking:
        formatted_values = [f"{probability:.3f}", f"{round(evidence, 3) + 0:.3f}"]
        cells.append(
            [formatting.escape_unprintable(name), *(formatted_values if evidence > -math.inf else ["0", "dropped out"])]
        )
    return headline, cells, "Forecasts mix all models. The summary below describes only the most probable one."
