"""Randomised quasi-Monte Carlo draws from an adapter's proposal distribution, and the sizes of the samples."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...contracts import ScatterAdapter
from ...errors import InferenceError, InputError
from ...numerics import Array
from ...numerics.sobol import generate_sobol_points
from ...posterior.importance_sample import ImportanceSample
from ..config import ResolvedConfig
from ..replay import compute_snapshot_point_budget
from ..state import InferenceState

SET_COUNT = 32
"""The number of independent sets in a snapshot's sample. Their variation gives its error estimate."""

_SOBOL_BITS = 30
# The temporary arrays for this many points fit in the CPU cache.
_CHUNK_SIZE = 4096
_MAX_USUAL_POINT_COUNT = 2**16
# The points of a snapshot take half a gigabyte at most, whatever the budget.
_MAX_SAMPLE_ENTRIES = 2**26


def get_adapter(config: ResolvedConfig) -> ScatterAdapter:
    return cast(ScatterAdapter, config.options.adapter)


def get_proposal(inference_state: InferenceState) -> Array | None:
    return cast(ImportanceSample, inference_state.grid)._proposal


def get_online_point_count(config: ResolvedConfig) -> int:
    """Return the number of points that are updated online."""
    parameter_count = len(config.space.dimensions)
    size = get_adapter(config).size(parameter_count, config.runner.filter.costly) if parameter_count else 1
    # A usual size is reduced to fit a large state. A huge one is a user error, and would still exhaust the memory.
    if size > max(config.max_points, _MAX_USUAL_POINT_COUNT):
        raise InputError(f"{size:,} points will not fit in memory: the limit is {config.max_points:,}.")
    return min(size, config.max_points)


def compute_point_budget(config: ResolvedConfig, inference_state: InferenceState) -> int:
    """Return the maximum number of points for a snapshot."""
    budget = get_adapter(config).budget() or max(
        compute_snapshot_point_budget(config, inference_state), 8 * get_online_point_count(config)
    )
    return int(np.clip(budget, 4 * SET_COUNT, _MAX_SAMPLE_ENTRIES // (len(config.space.dimensions) + 2)))


def compute_pilot_size(config: ResolvedConfig, inference_state: InferenceState) -> int:
    """Return the size of the pilot samples to which a snapshot's proposal is fitted."""
    online_count = get_online_point_count(config)
    return min(
        online_count * int(np.clip(compute_point_budget(config, inference_state) // (16 * online_count), 1, 4)),
        config.max_points,
    )


def draw_sample(
    config: ResolvedConfig,
    proposal: Array | None,
    size: int,
    rng: np.random.Generator,
    set_count: int = 1,
    start: int = 0,
) -> ImportanceSample:
    """Return points `start` to `size` of `set_count` interleaved sequences, with their volumes in a sample of `size`.

    Each sequence is a Sobol sequence with a random digital shift, so every point is uniform and the sets are
    independent.
    """
    parameter_count = len(config.space.dimensions)
    set_size = size // set_count
    shifts = rng.integers(2**_SOBOL_BITS, size=(parameter_count + 2, 1, set_count), dtype=np.uint32)
    digits = (
        _get_sobol_digits(parameter_count + 2, (set_size - 1).bit_length())[:, start // set_count : set_size, None]
        ^ shifts
    )
    points = _apply_in_chunks(
        functools.partial(_transform_digits, config, proposal), digits.reshape(parameter_count + 2, -1)
    )
    log_densities = compute_proposal_log_density(config, proposal, points)
    if proposal is not None and not (np.isfinite(points).all() and np.isfinite(log_densities).all()):
        raise _make_invalid_draw_error(config)
    return ImportanceSample(
        points, np.where(log_densities > -np.inf, -log_densities, 0) - np.log(size), proposal, set_count=set_count
    )


def compute_proposal_log_density(config: ResolvedConfig, proposal: Array | None, points: Array) -> Array:
    """Return the log density of `proposal` at `points`, or that of the prior if `proposal` is None."""
    log_density_function = (
        config.space.log_prior if proposal is None else functools.partial(get_adapter(config).log_density, proposal)
    )
    return _apply_in_chunks(log_density_function, points)


def _transform_digits(config: ResolvedConfig, proposal: Array | None, digits: NDArray[np.uint32]) -> Array:
    uniforms = (digits + 0.5) * 2.0**-_SOBOL_BITS
    points = (
        config.space._compute_prior_quantiles(uniforms[2:])
        if proposal is None
        else get_adapter(config).draw(proposal, uniforms)
    )
    if points.shape != uniforms[2:].shape:
        raise _make_invalid_draw_error(config)
    return points


def _make_invalid_draw_error(config: ResolvedConfig) -> InferenceError:
    return InferenceError(
        f"{type(get_adapter(config)).__name__} drew points that have the wrong shape, are not finite, or have no "
        "finite density. Run `sbmi check` on it."
    )


def _apply_in_chunks(function: Callable[[Any], Array], columns: NDArray[Any]) -> Array:
    if not (column_count := columns.shape[1]):
        return np.empty(0)
    chunks = [function(columns[:, start : start + _CHUNK_SIZE]) for start in range(0, column_count, _CHUNK_SIZE)]
    return np.concatenate(chunks, axis=-1)


@functools.lru_cache(maxsize=32)
def _get_sobol_digits(dimension_count: int, log2_size: int) -> NDArray[np.uint32]:
    return generate_sobol_points(dimension_count, log2_size, _SOBOL_BITS)
