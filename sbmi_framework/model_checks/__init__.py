"""Residual diagnostics: select the outliers and the other misfits to report from the one-step prediction errors."""

import re
from collections.abc import Callable

import numpy as np

from ..inference.config import ResolvedConfig
from ..inference.residuals.outliers import MAX_OUTLIERS, compute_outlier_threshold
from ..inference.residuals.statistics import OutlierKind, Outliers, ResidualStatistics, ResidualSums
from .advice import Adviser
from .initial_state import check_initial_state
from .residual_checks import Misfit, MisfitCode, ResidualChecks

__all__ = ["Adviser", "Misfit", "MisfitCode", "detect_misfits", "replace_observation_labels"]

_MAX_LISTED_ITEMS = 10
# An outlier beyond this multiple of the detection threshold is not explained by a change of scale.
_GROSS_OUTLIER_FACTOR = 1.75
# Large errors this soon after a level shift are its consequence.
_SHIFT_ADAPTATION_ROWS = 16


def replace_observation_labels(misfit: str, format_label: Callable[[int], str | None]) -> str:
    """Replace each `observation t` in `misfit` with `format_label(t)`, unless that is None or empty."""
    return re.sub(r"\bobservation (\d+)", lambda match: format_label(int(match[1])) or match[0], misfit)


def detect_misfits(adviser: Adviser, component_names: list[str]) -> tuple[Misfit, ...]:
    """Return the misfits of the fit in `adviser.snapshot`, at most one per code.

    For vector observations, a misfit describes the first affected component and lists the others by name.
    """
    config, statistics = adviser.snapshot.config, adviser.snapshot.residual_statistics
    if not len(statistics.segment_ends):
        return ()
    outliers = _select_relevant_outliers(config, statistics)
    observation = config.equations.observation
    misfits_by_code: dict[str, list[tuple[str, Misfit]]] = {}
    # The number of typical rows that each outlier outweighs in a variance estimate.
    influences = outliers.influence * outliers.weight
    is_sentinel = outliers.is_sentinel
    threshold = compute_outlier_threshold(ResidualSums(*statistics.sums).observed_count.sum())
    is_gross = is_sentinel | (outliers.size > _GROSS_OUTLIER_FACTOR * threshold)
    is_reported = np.ones(len(influences), dtype=bool)
    with np.errstate(all="ignore"):
        excluded_times = outliers.t[:0] if adviser.find_outlier_period(outliers.t) else outliers.t
        if start_misfit := check_initial_state(adviser, excluded_times):
            return (start_misfit,)
        for component, (name, is_discrete) in enumerate(zip(component_names, observation.discrete, strict=True)):
            sums = ResidualSums(*statistics.sums[:, component])
            in_component = outliers.component == component
            checks = ResidualChecks(
                sums,
                statistics.lagged_products[component],
                statistics.segment_ends,
                statistics.segment_sums[:, component],
                is_discrete,
                observation.size,
                config.discount.has_forgetting,
                adviser,
            )
            # A misfit suppresses those that it would cause.
            outliers_dominate = influences[in_component & is_gross].sum() > sums.observed_count
            if value_misfit := checks.check_values() or (None if outliers_dominate else checks.check_positive_bias()):
                misfits = [value_misfit]
                is_reported &= ~in_component | is_sentinel
            elif change_point := None if outliers_dominate else checks.find_scale_change():
                misfits = list(checks.check_with_scale_change(change_point))
                is_reported &= ~in_component | is_gross
            else:
                misfits = list(checks.check_without_scale_change(influences[in_component].sum() / sums.observed_count))
            for misfit in misfits:
                misfits_by_code.setdefault(misfit.code, []).append((name, misfit))
    misfits = [_merge_components(group) if observation.size > 1 else group[0][1] for group in misfits_by_code.values()]
    is_shift = outliers.kind == OutlierKind.LEVEL_SHIFT
    lags = outliers.t[:, None] - outliers.t
    follows_shift = is_shift & (lags > 0) & (lags <= _SHIFT_ADAPTATION_ROWS)
    is_reported &= is_sentinel | ~(follows_shift & (outliers.component[:, None] == outliers.component)).any(axis=1)
    if (selection := is_reported & is_shift).any():
        misfits.insert(0, _build_shift_misfit(Outliers(*np.array(outliers)[:, selection]), component_names, adviser))
    if (selection := is_reported & ~is_shift).any():
        reported_outliers = Outliers(*np.array(outliers)[:, selection])
        misfits.insert(0, _build_outlier_misfit(reported_outliers, component_names, observation.discrete, adviser))
    return tuple(misfits)


def _merge_components(named_misfits: list[tuple[str, Misfit]]) -> Misfit:
    """Merge `(component name, misfit)` pairs that have the same code."""
    first_name, first_misfit = named_misfits[0]
    message = f"In {first_name}: {first_misfit.message}"
    if other_names := [name for name, _ in named_misfits[1:]]:
        message += f" Also in {_format_list(other_names[:_MAX_LISTED_ITEMS], len(other_names))}."
    return Misfit(first_misfit.code, message, first_misfit.observations)


def _format_list(items: list[str], total_count: int, is_lower_bound: bool = False) -> str:
    """Return `a, b and c`, or `a, b and 3 more` if `total_count` exceeds the number of `items`."""
    if total_count > len(items):
        qualifier = "at least " if is_lower_bound else ""
        items = [*items, f"{qualifier}{total_count - len(items)} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _select_relevant_outliers(config: ResolvedConfig, statistics: ResidualStatistics) -> Outliers:
    """Drop outliers that were significant early in the series but have become negligible or been discounted."""
    outliers = Outliers(*statistics.outliers)
    value_counts = ResidualSums(*statistics.sums).observed_count
    is_influential = outliers.influence * outliers.weight > 0.1 * value_counts[outliers.component.astype(int)]
    is_relevant = (outliers.weight > 1 / 16) | is_influential
    is_relevant &= outliers.t > statistics.segment_ends.max() - config.discount.max_history_length
    is_significant = (outliers.size >= 0.999 * compute_outlier_threshold(value_counts.sum())) | outliers.is_sentinel
    return Outliers(*statistics.outliers[:, is_relevant & is_significant])


def _build_shift_misfit(shifts: Outliers, component_names: list[str], adviser: Adviser) -> Misfit:
    """Return one misfit that lists the first level shifts."""
    descriptions = [
        f"observation {int(t)}" + (f" in {component_names[int(component)]}" if len(component_names) > 1 else "")
        for t, component in sorted(zip(shifts.t, shifts.component, strict=True))[:_MAX_LISTED_ITEMS]
    ]
    message = f"The level shifts abruptly at {_format_list(descriptions, len(shifts.t))}."
    return Misfit(MisfitCode.LEVEL_SHIFT, f"{message} {adviser.advise_on_level_shifts()}", np.unique(shifts.t))


def _build_outlier_misfit(
    outliers: Outliers, component_names: list[str], is_discrete: tuple[bool, ...], adviser: Adviser
) -> Misfit:
    """Return one misfit that lists the largest `outliers` in time order."""
    outlier_count = len(outliers.t)
    largest_indices = np.argsort(-outliers.size.astype(np.float32), kind="stable")[:_MAX_LISTED_ITEMS]
    descriptions = []
    for index in sorted(largest_indices, key=lambda index: outliers.t[index]):
        prefix = f"{component_names[int(outliers.component[index])]} = " if len(component_names) > 1 else ""
        descriptions.append(f"{prefix}{outliers.value[index]:.10g} at observation {int(outliers.t[index])}")
    if sentinels := dict.fromkeys(outliers.value[outliers.is_sentinel].tolist()):
        flags = " ".join(f"--missing {sentinel:.10g}" for sentinel in sentinels)
        advice = f"That looks like a sentinel for a missing value: pass {flags}, or NaN in Python."
    else:
        component = int(outliers.component[largest_indices[0]])
        advice = adviser.advise_on_outliers(outliers.t, is_discrete=is_discrete[component])
    subject = "A value is" if outlier_count == 1 else "Values are"
    listing = _format_list(descriptions, outlier_count, is_lower_bound=outlier_count == MAX_OUTLIERS)
    message = f"{subject} far from what the model predicts: {listing}. {advice}"
    return Misfit(MisfitCode.OUTLIER, message, np.unique(outliers.t))
