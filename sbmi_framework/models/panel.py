"""Formulas on several series: vector parameters, factor loadings, the joint distribution and consistent defaults."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..distributions import Distribution, Independent, Transformed
from ..errors import InputError
from ..numerics import Array
from .parameters import MAX_WARM_UP_COUNT, DataScale, Parameter
from .terms import compute_initial_contribution
from .vectors import expand_parameters

MAX_SERIES = 500


def as_series_names(series: Any) -> tuple[str, ...]:
    """Convert a list of names or a count to a tuple of names. A single series has no name, and gives ()."""
    if isinstance(series, int | np.integer) and not isinstance(series, bool) and 1 <= series <= MAX_SERIES:
        series = list(range(series))
    if not isinstance(series, list | tuple) or len(series) > MAX_SERIES:
        raise InputError(f"`series` must be a count or a list of names, at most {MAX_SERIES}; got {series!r:.100}.")
    names = tuple(map(str, series))
    if len(set(names)) < len(names):
        raise InputError(f"The names in `series` must be unique, but {max(names, key=names.count)!r} occurs twice.")
    return names if len(names) > 1 else ()


def stack_parameters(parameters_by_series: Sequence[Mapping[str, Parameter]]) -> dict[str, Parameter]:
    """Stack the parameters of each series into vectors. Each component's default prior is scaled to its series."""
    scalars_by_series = [expand_parameters(parameters) for parameters in parameters_by_series]
    vectors = {}
    for name, first_parameter in scalars_by_series[0].items():
        priors = [parameters[name].prior for parameters in scalars_by_series]
        prior = functools.partial(_resolve_series_priors, priors) if any(map(callable, priors)) else priors
        vectors[name] = attrs.evolve(first_parameter, prior=prior, size=len(parameters_by_series))
    return vectors


def _get_series_scale(data: DataScale, index: int) -> DataScale:
    return data.series[index] if data.series else data


def _resolve_series_priors(priors: Sequence[Any], data: DataScale) -> list[Any]:
    return [prior(_get_series_scale(data, index)) if callable(prior) else prior for index, prior in enumerate(priors)]


def make_loading_parameter(common_block: Any, series_count: int) -> Parameter:
    """Return the loading vector of a common block. The first loading is 1, which identifies its scale and sign."""
    return Parameter(
        prior=functools.partial(_make_loading_priors, common_block, series_count) if series_count > 1 else 1.0,
        size=series_count,
    )


def _make_loading_priors(common_block: Any, series_count: int, data: DataScale) -> list[Any]:
    first_scale = _get_series_scale(data, 0)
    common_mean = compute_initial_contribution(common_block.with_defaults(data), data)[0]
    loading_scales = (
        _estimate_loading_scale(_get_series_scale(data, index), first_scale, common_mean)
        for index in range(1, series_count)
    )
    return [1.0, *(f"normal(0, {2 * loading_scale!r})" for loading_scale in loading_scales)]


def _estimate_loading_scale(series_scale: DataScale, first_scale: DataScale, common_mean: float) -> float:
    """Estimate the loading that one series needs on a common term that varies like the first, about `common_mean`."""
    level_ratio = abs(series_scale.first) / math.hypot(common_mean, first_scale.spread) if common_mean else 0.0
    return max(series_scale.step / first_scale.step, series_scale.spread / first_scale.spread, level_ratio)


def make_joint_distribution(distributions: Sequence[Distribution]) -> Distribution:
    """Combine independent series. A transformation that all share stays outermost, where exact filters detect it."""
    if len(distributions) == 1:
        return distributions[0]
    transformed = [distribution for distribution in distributions if isinstance(distribution, Transformed)]
    if len(transformed) == len(distributions) and all(
        distribution.forward is transformed[0].forward for distribution in transformed
    ):
        return transformed[0].with_base(make_joint_distribution([distribution.law for distribution in transformed]))
    return Independent(tuple(distributions))


def compute_joint_warm_up_length(values: Array, compute_length: Callable[[Array], int | None]) -> int | None:
    """Return the longest warm-up of any series, or None if more rows are needed.

    It is capped at `MAX_WARM_UP_COUNT` observed rows, so that a late or sparse series cannot delay the others
    indefinitely.
    """
    series_lengths = [compute_length(column) for column in values.T]
    observed_indices = np.flatnonzero(~np.isnan(values).all(axis=1))
    length_limit = None
    if len(observed_indices) >= MAX_WARM_UP_COUNT:
        length_limit = int(observed_indices[MAX_WARM_UP_COUNT - 1]) + 1
    required_length = None if None in series_lengths else max(filter(None, series_lengths))
    return min(filter(None, (required_length, length_limit)), default=None)


def combine_scales(scales: Sequence[DataScale], values: Array) -> DataScale:
    """Return the first series' scale, with every series' scale in its `series` field.

    A series with no observed value uses the scale of the first series that has one.
    """
    is_observed = np.asarray(~np.isnan(values).all(axis=0))
    series_scales = [
        scale if has_values else scales[int(is_observed.argmax())]
        for scale, has_values in zip(scales, is_observed, strict=True)
    ]
    return attrs.evolve(series_scales[0], series=tuple(series_scales)) if len(series_scales) > 1 else series_scales[0]


def apply_defaults(blocks: Sequence[Any], data: DataScale, offset: float = 0.0) -> list[Any]:
    """Return the blocks with their defaults applied.

    The initial level must be diffuse enough to cancel the contribution of the inputs, and a further sd of `offset`.
    """
    blocks = _remove_redundant_levels(blocks, data)
    input_sds = (compute_initial_contribution(block.with_defaults(data), data)[1] for block in blocks if block.inputs)
    scale = attrs.evolve(data, offset=math.hypot(offset, data.offset, *input_sds))
    return [block.with_defaults(scale) for block in blocks]


def _remove_redundant_levels(blocks: Sequence[Any], data: DataScale) -> list[Any]:
    """Replace each block by its `without_level()` if another block starts at a nonzero level."""
    blocks = list(blocks)
    for index, block in enumerate(blocks):
        if (centered_block := block.without_level()) is not block and any(
            _compute_initial_mean(other, data, 1.0) for other in (*blocks[:index], *blocks[index + 1 :])
        ):
            blocks[index] = centered_block
    return blocks


def apply_panel_defaults(
    common_blocks: Sequence[Any], blocks_by_series: Sequence[Sequence[Any]], data: DataScale
) -> tuple[list[Any], list[list[Any]]]:
    """Apply the defaults, and return `(common blocks, blocks of each series)`.

    Only one block may start at the level of the data, or the sum would start at twice that level. It is the series' own
    level if there is one, and otherwise the first common level.
    """
    first_scale = _get_series_scale(data, 0)
    is_level_assigned = any(_starts_at_data_level(block, first_scale) for block in blocks_by_series[0])
    scaled_common_blocks, common_means = [], []
    for block in common_blocks:
        scaled_common_blocks += apply_defaults(
            [block], attrs.evolve(first_scale, first=0.0) if is_level_assigned else first_scale
        )
        is_level_assigned = is_level_assigned or _starts_at_data_level(block, first_scale)
        common_means.append(compute_initial_contribution(scaled_common_blocks[-1], first_scale)[0])
    copies = []
    for index, blocks in enumerate(blocks_by_series):
        scale = _get_series_scale(data, index)
        common_offsets = (
            mean * (2 * _estimate_loading_scale(scale, first_scale, mean) if index else 1) for mean in common_means
        )
        copies.append(apply_defaults(blocks, scale, math.hypot(*common_offsets)))
    return scaled_common_blocks, copies


def _starts_at_data_level(block: Any, data: DataScale) -> bool:
    """Return whether the block's default initial mean depends on the first observed value."""
    return _compute_initial_mean(block, data, 0.0) != _compute_initial_mean(block, data, 1.0)


def _compute_initial_mean(block: Any, data: DataScale, first: float) -> float:
    """Return the default initial mean of the block's contribution, if the first observed value is `first`."""
    return compute_initial_contribution(block.with_defaults(attrs.evolve(data, first=first)), data)[0]
