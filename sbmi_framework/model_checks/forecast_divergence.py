"""Detection of a forecast whose magnitude far exceeds that of the observed data."""

import re

import numpy as np

from ..analysis.table import Table
from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array
from ..reporting import formatting
from .advice import Adviser

# The limit, as a multiple of the largest observed magnitude. Growth of 10% a month, forecast for two years from three
# years of data, reaches half of the limit.
_LIMIT_FACTOR = 20
_FORECAST_COLUMN = re.compile(r"(?P<name>y|y\[.*\])_(mean|q(?P<level>0\.\d+))")
# A more extreme quantile is expected to be far from the data.
_MIN_TAIL_PROBABILITY = 0.02


def detect_forecast_divergence(table: Table, adviser: Adviser, *, cumulative: bool) -> Diagnostic | None:
    """Return a warning if a mean or a quantile in the forecast `table` exceeds the limit.

    The limit grows like the uncertainty of a trend: with the square of t over the number of observations.
    """
    equations = adviser.snapshot.config.equations
    observation_count = max(adviser.snapshot.inference_state.observation_count, 1)
    statistics_by_component: dict[str, dict[str, Array]] = {}
    for column, values in table.columns().items():
        match = _FORECAST_COLUMN.fullmatch(column)
        if match and _MIN_TAIL_PROBABILITY <= float(match["level"] or 0.5) <= 1 - _MIN_TAIL_PROBABILITY:
            label = f"{float(match['level']):.3g} quantile" if match["level"] else "mean"
            statistics_by_component.setdefault(match["name"], {})[label] = values
    steps = np.arange(1, len(table) + 1)
    relative_limits = _LIMIT_FACTOR * (table["t"] / observation_count) ** 2 * (steps if cumulative else 1)
    observed_columns = equations.observed(adviser.recent_rows).T
    components = zip(statistics_by_component.items(), observed_columns, equations.observation.discrete, strict=False)
    for (name, statistics), observed, is_discrete in components:
        max_magnitude = max(np.nanmax(np.abs(observed), initial=0), float(is_discrete))
        with np.errstate(invalid="ignore"):
            exceeds_limit = np.abs(np.array(list(statistics.values()))) > max_magnitude * relative_limits
        if max_magnitude and exceeds_limit.any():
            step_index = int(exceeds_limit.any(axis=0).argmax())
            label = list(statistics)[int(exceeds_limit[:, step_index].argmax())]
            value = statistics[label][step_index]
            description = "is infinite" if np.isinf(value) else f"reaches {float(f'{value:.2g}'):g}"
            return Diagnostic(
                DiagnosticCode.EXPLODING_FORECAST,
                f"At step {step_index + 1} the {label} of {name} {description}, though no observed value is larger "
                f"than {formatting.format_number(max_magnitude)}. The forecast is unreliable from that step on. "
                f"{adviser.advise_on_divergence()}",
            )
    return None
