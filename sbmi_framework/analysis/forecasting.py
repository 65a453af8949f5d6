"""Forecast tables and sample paths, with the parameters integrated out."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, DiagnosticCode
from ..errors import InferenceError, InputError, emit_warning
from ..inference.fit import Fit
from ..inference.snapshot import Snapshot
from ..io.arrays import as_float_array
from ..models.equations import Equations
from ..numerics import Array
from ..predictive.filtering import make_rng
from ..predictive.forecast import ForecastDistribution, WeightedModel, describe_lost_paths, iter_predictions
from ..predictive.marginals import EmpiricalDistribution, PredictiveDistribution
from ..timeaxis.times import Times
from .filtering_distributions import build_filtering_distribution, build_state_distribution
from .state_quantities import get_state_quantities
from .table import Table, build_indexed_table, list_observation_summary_columns

# Each step of an averaged or cumulative forecast takes milliseconds.
MAX_MIXTURE_STEPS = 10_000
_MAX_LEVELS = 10_000
_MAX_POINTS = 100_000
_MAX_DRAWN_VALUES = 200_000_000
# With more mass than this below it, the mean is not representative of a distribution.
_MAX_MASS_BELOW_MEAN = 0.9


def add_time_columns(table: Table, times: Times | None) -> Table:
    """Return `table` with the time columns inserted after `t`, or unchanged if `times` is None."""
    if times is None:
        return table
    return Table({"t": table["t"], **build_time_columns(times), **table.columns()}, table.warnings)


def build_time_columns(times: Times) -> dict[str, Any]:
    """Return the column `time`. Dates with a time zone are in UTC there, and in local time in `local_time`."""
    columns = {"time": times.as_numpy()}
    if np.any(times.offsets):
        columns["local_time"] = times.as_numpy(local=True)
    return columns


def check_horizon(fit: Fit, steps: int, *, cumulative: bool) -> None:
    """Reject a horizon at which a cumulative or averaged forecast would take minutes."""
    if steps > MAX_MIXTURE_STEPS and (cumulative or fit.is_average):
        subject = "A cumulative forecast" if cumulative else "The forecast of an average, such as auto,"
        raise InputError(
            f"{subject} can extend {MAX_MIXTURE_STEPS:,} steps ahead at most; got {steps:,}. "
            "For a longer horizon, aggregate the data into longer periods, as with `sum_per` or `mean_per`."
        )


def validate_integer(name: str, value: Any, minimum: int) -> int:
    """Return the argument `name` as an `int`. Raise `InputError` unless it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"`{name}` must be an integer of at least {minimum}; got {value!r:.60}.")
    return int(value)


def validate_levels(levels: Any) -> list[float]:
    """Validate quantile levels, and return them sorted and without duplicates."""
    values = as_float_array(levels, "levels").ravel()
    if not ((values > 0) & (values < 1)).all():
        raise InputError(f"Quantile `levels` must be strictly between 0 and 1; got {levels}.")
    if len(values) > _MAX_LEVELS:
        raise InputError(f"A forecast may have {_MAX_LEVELS:,} quantile levels at most; got {len(values):,}.")
    return [float(level) for level in np.unique(values)]


def build_forecast(snapshot: Snapshot, rows: Array, levels: Sequence[float]) -> Table:
    """Return a single model's forecast table for the future `rows`, with its observations and states."""
    equations = snapshot.config.equations
    warnings = list[str](snapshot.diagnostics)
    quantities = get_state_quantities(equations, with_terms=True)
    summaries = []
    with np.errstate(all="ignore"):
        steps = iter_predictions(build_filtering_distribution(snapshot, _MAX_POINTS), rows, warnings)
        for (marginal, predicted_state), row in zip(steps, rows, strict=True):
            state_marginal = build_state_distribution(predicted_state, quantities, row)
            summaries.append(np.vstack([marginal.describe(levels), state_marginal.describe(levels)]).ravel())
    names = ["t", *list_observation_summary_columns(equations, levels), *quantities.list_columns(levels)]
    return quantities.add_label_columns(
        build_indexed_table(names, np.column_stack([rows[:, 0], summaries]), warnings), levels
    )


def build_forecast_distribution(snapshot: Snapshot, rows: Array) -> ForecastDistribution:
    return ForecastDistribution([WeightedModel(1.0, build_filtering_distribution(snapshot, _MAX_POINTS), rows)])


def build_cumulative_forecast(
    distribution: ForecastDistribution, requested_indices: Any, levels: Sequence[float], warnings: Sequence[str]
) -> Table:
    """Return the table of the running sum of the observations at `requested_indices`, from simulated paths."""
    t = distribution.rows[requested_indices, 0]
    summaries = []
    with np.errstate(all="ignore"):
        paths = distribution.simulate_paths(distribution.path_count, make_rng(int(t[0])), requested_indices)
        bounds = distribution.compute_path_bounds()
        moment_limits = np.full(len(t), np.inf) if bounds is None else bounds.moment_limits[requested_indices].cumsum()
        for running_sum, moment_limit in zip(itertools.accumulate(paths), moment_limits, strict=True):
            marginal = build_empirical_distribution(running_sum)
            summary = marginal.describe(levels)
            if marginal.values.max() > moment_limit:
                summary[:, :2] = EmpiricalDistribution(np.minimum(marginal.values, moment_limit)).describe(())
            summaries.append(summary)
    warnings = [
        *warnings,
        *describe_lost_paths(marginal.values.shape[1], distribution.path_count),
        *diagnose_heavy_tails(marginal, summaries[-1], distribution.equations),
    ]
    names = ["t", *list_observation_summary_columns(distribution.equations, levels)]
    return build_indexed_table(names, np.column_stack([t, np.reshape(summaries, (len(t), -1))]), warnings)


def draw_paths(distribution: ForecastDistribution, requested_indices: Any, count: Any, seed: Any) -> Array:
    """Draw the observations at `requested_indices`: (count, steps) or (count, steps, components)."""
    count = validate_integer("count", count, 1)
    observation_size = distribution.equations.observation_size
    t = distribution.rows[requested_indices, 0]
    if count * len(distribution.rows) * observation_size > _MAX_DRAWN_VALUES:
        raise InputError(
            f"`count` times `steps` can be {_MAX_DRAWN_VALUES // observation_size:,} at most; "
            f"got {count * len(distribution.rows):,}. Draw the paths in batches with different seeds."
        )
    is_integer_seed = seed is not None and not isinstance(seed, np.random.Generator)
    rng = make_rng(int(t[0]), validate_integer("seed", seed, 0)) if is_integer_seed else np.random.default_rng(seed)
    paths = np.empty((count, len(t), observation_size))
    with np.errstate(all="ignore"):
        for step, values in enumerate(distribution.simulate_paths(count, rng, requested_indices)):
            paths[:, step] = values.T
    for message in describe_lost_paths(int(np.isfinite(paths).all(axis=(1, 2)).sum()), count, "are not finite"):
        emit_warning(message, stacklevel=3)
    return paths[..., 0] if observation_size == 1 else paths


def build_empirical_distribution(values: Array) -> EmpiricalDistribution:
    """Return the empirical distribution of `values`, (components, paths), without the nonfinite paths."""
    if not (is_finite := np.isfinite(values).all(axis=0)).any():
        raise InferenceError("Every simulated path overflows or is undefined. Forecast fewer steps.")
    return EmpiricalDistribution(values if is_finite.all() else values[:, is_finite])


def diagnose_heavy_tails(marginal: PredictiveDistribution, summary: Array, equations: Equations) -> list[Diagnostic]:
    """Return a diagnostic if the tail dominates the mean and sd in `summary`, (components, 2 + levels)."""
    mean = summary[:, 0]
    # Exclude a nearly constant value, whose CDF at the mean can also be close to 1.
    is_skewed = (summary[:, 1] > 0.5 * abs(mean)) & ~np.array(equations.observation.discrete)
    if is_skewed.any():
        # Frequent zeros also put most of the mass below the mean, so only the positive values count.
        nonpositive_mass = np.where(mean > 0, marginal.cdf(np.zeros(len(mean))), 0)
        is_skewed &= marginal.cdf(mean) - nonpositive_mass > _MAX_MASS_BELOW_MEAN * (1 - nonpositive_mass)
    if np.isfinite(summary[:, :2]).all() and not is_skewed.any():
        return []
    return [
        Diagnostic(
            DiagnosticCode.HEAVY_TAILS,
            "The forecast's mean and sd are dominated by its tail, as happens on the scale of log y "
            "with few or extreme values. Use the median and the other quantiles.",
        )
    ]
