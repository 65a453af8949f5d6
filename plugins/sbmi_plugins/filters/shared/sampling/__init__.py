"""Monte Carlo over a whole series, to correct an approximate filter: unbiased likelihoods, final states and paths.

A model that passes `supports_path_sampling` uses the path sampler, which is importance sampling from a Gaussian
approximation of the whole state path (Durbin and Koopman). Any other model uses the particle filter,
or a twisted one if that is too noisy.

Throughout, `parameters` has shape (parameters, points) and `rows` has shape (rows, row width).
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import BUNDLE

from ....shared.scale_mixture import match_student_t_observation
from ...particle import Particle
from ...particle.proposals import is_conditionally_linear
from ..signals import find_signals
from . import paths
from .nonlinear import sample_twisted_log_likelihoods, supports_twisting
from .passes import PREDICTED_MEAN, PREDICTED_VARIANCE, SITE_CENTRE, SITE_PRECISION, SMOOTHED_MEAN, SMOOTHED_VARIANCE
from .path_sampler import RUN_COUNT, PathSampler, estimate_slot_count, resample_systematically

_PILOT_POINT_COUNT = BUNDLE
# The time budget of a likelihood estimate.
_NANOSECONDS_PER_CALL = 7e8
_NANOSECONDS_PER_POINT = 7e6
# Standard errors of the log likelihood. The host averages over the points, so with more points each may be less
# precise: the target per point is `_POOLED_ERROR * sqrt(point_count)`, clipped to the next two values.
_POOLED_ERROR = 0.008
_MIN_TARGET_ERROR = 0.015
_MAX_TARGET_ERROR = 0.12
# An interval of rows gets at most this many times the particles of a typical one.
_MAX_PARTICLE_SHARE = 8
# Beyond this median standard error, or this median variance of one run, no estimate is returned.
_MAX_USABLE_ERROR = 1.0
_MAX_USABLE_VARIANCE = 5.0
# If one run of the particle filter would have a larger variance within the time budget, twisting is tried.
_TWISTING_VARIANCE = 0.1
# A longer step would take many seconds to compile, for a state too large for a particle filter to track.
_MAX_STEP_NANOSECONDS = 1000
# Memory limits of the path sampler, in workspace slots of 64 bytes.
_SLOTS_PER_CHUNK = 2**19
_MAX_SLOTS_PER_BUNDLE = 2**24
# An outlier is gross beyond this many sd of its prediction from all other rows.
_GROSS_OUTLIER_SD = 8.0
# Every filter discounts an outlier beyond this many sd of its prediction from the earlier rows.
_DETECTED_OUTLIER_SD = 12.0
# An undetected outlier's first distance exceeds its second by this factor.
_MIN_DISTANCE_RATIO = 2.5
_STATES_PER_POINT = 64
_MAX_COVARIANCE_ENTRIES = 2**22


class _SampledStateReader(sbmi.GaussianFilter):
    """Gives the moments of, and draws from, the path sampler's final Gaussian states."""

    def advance(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("sampled states are read-only: they support `moments` and `draw`, but not `advance`")


def supports_path_sampling(equations: sbmi.Equations) -> bool:
    """Return whether the path sampler applies.

    The transition must be linear and Gaussian. The observation must depend on the state through one signal (an affine
    function of the state), with Student-t noise or with a distribution that is not a mixture of normals.
    """
    if not equations.has_linear_transition:
        return False
    has_one_signal = len(find_signals(equations)[0]) == 1
    return match_student_t_observation(equations) is not None or (
        has_one_signal and not is_conditionally_linear(equations)
    )


def estimate_log_likelihood(equations: sbmi.Equations, parameters: Array, rows: Array) -> tuple[Array, Array] | None:
    """Implement `Filter.sampled_log_likelihood`: return the estimates and their standard errors, each (points,).

    A pilot run on the first few points sets the particle counts. Return None if sampling is too expensive or too noisy.
    """
    point_count, (min_particles, step_nanoseconds) = parameters.shape[1], _estimate_costs(equations)
    if not _is_feasible(equations, rows):
        return None
    with np.errstate(all="ignore"):
        pilot_increments = _sample_increments(
            equations, parameters[:, :_PILOT_POINT_COUNT], rows, min_particles, "pilot"
        )
        pilot = pilot_increments.sum(axis=0)
        target_error = np.clip(_POOLED_ERROR * math.sqrt(point_count), _MIN_TARGET_ERROR, _MAX_TARGET_ERROR)
        pilot_variance = _compute_finite_median(pilot.var(axis=0, ddof=1))
        point_budget = min(
            _NANOSECONDS_PER_CALL / max(point_count, 12),
            max(_NANOSECONDS_PER_POINT, _NANOSECONDS_PER_CALL / point_count**2),
        )
        max_multiple = point_budget / (RUN_COUNT * min_particles * max(len(rows), 1) * step_nanoseconds)
        multiples, variance_ratio = _allocate_particles(
            pilot_increments, pilot_variance / (RUN_COUNT * target_error**2), max_multiple
        )
        run_variance = pilot_variance * variance_ratio
        if (run_estimates := _try_twisting(equations, parameters, rows, pilot, run_variance)) is None:
            if run_variance > _MAX_USABLE_VARIANCE:
                return None
            run_estimates = _sample_increments(
                equations, parameters, rows, min_particles * multiples, "likelihood"
            ).sum(axis=0)
        # A few runs estimate their variance poorly, so it is shrunk towards the median over the points. A large
        # variance is inflated, since the runs that dominate the mean have then probably not been sampled.
        sample_variances = run_estimates.var(axis=0, ddof=1)
        variances = (sample_variances + _compute_finite_median(sample_variances)) / 2
        errors = np.sqrt(variances * (1 + variances) / RUN_COUNT)
        log_likelihoods = np.logaddexp.reduce(run_estimates, axis=0) - math.log(RUN_COUNT)
    return (log_likelihoods, errors) if _compute_finite_median(errors) < _MAX_USABLE_ERROR else None


def _allocate_particles(pilot_increments: Array, reduction: float, max_multiple: float) -> tuple[Any, float]:
    """Return each interval's multiple of the pilot's particle count, and the resulting ratio to the pilot's variance.

    The multiples divide the variance by `reduction`, unless their mean would exceed `max_multiple`. A few outliers can
    cause most of the variance, so intervals far above the median get particles in proportion to their sd.
    """
    variances = np.nan_to_num(pilot_increments.var(axis=1, ddof=1), posinf=0).mean(axis=1) + 1e-12
    # An interval's variance also depends on the particles that the preceding ones pass on.
    local_maxima = np.lib.stride_tricks.sliding_window_view(np.pad(variances, 1), 3).max(axis=1)
    # Powers of two keep the count constant despite the pilot's noise. Each change costs a resampling.
    shares = 2 ** np.floor(np.log2(np.clip(np.sqrt(local_maxima / np.median(local_maxima)), 1, _MAX_PARTICLE_SHARE)))
    scale = min(reduction * np.average(1 / shares, weights=variances), max_multiple / shares.mean())
    multiples = np.maximum(np.rint(scale * shares), 1).astype(int)
    return multiples, float(np.average(1 / multiples, weights=variances))


def _try_twisting(
    equations: sbmi.Equations, parameters: Array, rows: Array, pilot: Array, particle_variance: float
) -> Array | None:
    """Return the twisted filter's estimates, (runs, points), if their variance is below `particle_variance`.

    `pilot` holds the particle filter's estimates at the first points. If they are significantly higher, the twisted
    proposal omits some of the state's mass.
    """
    if particle_variance < _TWISTING_VARIANCE or supports_path_sampling(equations) or not supports_twisting(equations):
        return None
    estimates = sample_twisted_log_likelihoods(equations, parameters, rows, _create_rng(equations, parameters, "twist"))
    if estimates is None or not _compute_finite_median(estimates.var(axis=0, ddof=1)) < particle_variance:
        return None
    excess = np.logaddexp.reduce(pilot, axis=0) - np.logaddexp.reduce(estimates[:, : pilot.shape[1]], axis=0)
    standard_error = math.sqrt(_compute_finite_median(pilot.var(axis=0, ddof=1)) / pilot.size)
    return None if np.median(excess) > 5 * standard_error else estimates


def sample_final_states(equations: sbmi.Equations, parameters: Array, rows: Array) -> tuple[sbmi.Filter, Array] | None:
    """Implement `Filter.sampled_states`: return a filter and its states, (state length, samples, points)."""
    if not (supports_path_sampling(equations) and _is_feasible(equations, rows)):
        return _run_particle_filter(equations, parameters, rows)
    rng, chunks = _create_rng(equations, parameters, "states"), []
    state_count = int(
        np.clip(_MAX_COVARIANCE_ENTRIES // (equations.state_size**2 * parameters.shape[1]), 2, _STATES_PER_POINT)
    )
    # With few points, each gets more samples.
    multiple = max(_STATES_PER_POINT * 4 // parameters.shape[1], 1) if state_count == _STATES_PER_POINT else 1
    with np.errstate(all="ignore"):
        for sampler in _iter_fitted_samplers(equations, parameters, rows, 2 * multiple * _estimate_costs(equations)[0]):
            increments, log_weights, _ = sampler.sample(rng)
            log_likelihoods = increments.sum(axis=0)
            pooled_log_weights = np.concatenate(log_weights + (log_likelihoods - log_likelihoods.max(axis=0))[:, None])
            particle_indices = resample_systematically(np.exp(pooled_log_weights.T), multiple * state_count, rng).T
            state = _SampledStateReader.pack(*sampler.compute_final_moments(particle_indices))
            chunks.append(np.where(np.isfinite(log_likelihoods).all(axis=0), state, math.nan))
    return _SampledStateReader(), np.concatenate(chunks, axis=-1)


def _run_particle_filter(equations: sbmi.Equations, parameters: Array, rows: Array) -> tuple[sbmi.Filter, Array] | None:
    """Return a particle filter and its final state, (state length, 1, points), or None if it is too expensive."""
    if Particle().nanoseconds(equations) > _MAX_STEP_NANOSECONDS:
        return None
    particle_filter = Particle(max(2**16 // parameters.shape[1], 256))
    initial_state = particle_filter.initial_state(equations, parameters)
    state = particle_filter.advance(equations, parameters, initial_state, rows, particle_filter.terms)[0]
    return particle_filter, state[:, None]


def sample_paths(
    equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
) -> Array | None:
    """Implement `Filter.draw_paths` for one point: return (rows, state size, count).

    Return None if the path sampler does not apply.
    """
    if not (supports_path_sampling(equations) and _is_feasible(equations, rows)):
        return None
    chunk_size = BUNDLE * max(4 * _SLOTS_PER_CHUNK // estimate_slot_count(equations, len(rows), 0), 1)
    path_counts, particle_count = np.diff([*range(0, count, chunk_size), count]), 2 * _estimate_costs(equations)[0]
    return np.concatenate(
        [paths.draw_paths(equations, parameters, rows, path_count, particle_count, rng) for path_count in path_counts],
        axis=-1,
    )


def find_undetected_outliers(equations: sbmi.Equations, parameters: Array, rows: Array) -> list[int]:
    """Implement `Filter.misleading_rows` for Student-t observations.

    Return the indices of the rows that, at most of the first `BUNDLE` points, are outliers given all other rows but
    not given only the earlier rows.
    """
    student_t = match_student_t_observation(equations)
    if student_t is None or not (supports_path_sampling(equations) and _is_feasible(equations, rows)):
        return []
    with np.errstate(all="ignore"):
        sampler = next(_iter_fitted_samplers(equations, parameters[:, :BUNDLE], rows, 0))
        evaluate = equations.at(parameters[:, None, :BUNDLE], np.zeros(equations.state_size), rows.T[..., None])
        noise_variance, offset = evaluate([student_t.scale * student_t.scale, student_t.location])
        variance = sampler.get_slot(SMOOTHED_VARIANCE)
        # The signal's smoothed variance over its variance without the row's site.
        shrinkage = 1 - sampler.get_slot(SITE_PRECISION) * sampler.get_slot(SMOOTHED_VARIANCE)
        # The standardised residuals given all other rows, and given the earlier rows.
        deletion_sd = np.sqrt(variance / shrinkage + noise_variance)
        deletion_score = np.abs(sampler.get_slot(SMOOTHED_MEAN) / shrinkage) / deletion_sd
        innovation_sd = np.sqrt(sampler.get_slot(PREDICTED_VARIANCE) + noise_variance)
        innovation = sampler.get_slot(PREDICTED_MEAN) + offset - sampler.get_slot(SITE_CENTRE)
        innovation_score = np.abs(innovation) / innovation_sd
        is_undetected = (
            (deletion_score > _GROSS_OUTLIER_SD)
            & (deletion_score > _MIN_DISTANCE_RATIO * innovation_score)
            & (innovation_score < _DETECTED_OUTLIER_SD)
        )
    return list(np.flatnonzero((is_undetected.mean(axis=1) > 0.5) & ~np.isnan(equations.observed(rows)[:, 0])))


def _estimate_costs(equations: sbmi.Equations) -> tuple[int, float]:
    """Return the minimum useful particle count of a run, and the nanoseconds per particle and row."""
    if not supports_path_sampling(equations):
        return Particle().particles, Particle().nanoseconds(equations)
    state_size = equations.state_size
    return (4, 70 + state_size**2) if match_student_t_observation(equations) else (16, 10 + state_size)


def _is_feasible(equations: sbmi.Equations, rows: Array) -> bool:
    """Return whether the path sampler fits the memory limit or, for other models, a particle step the time limit."""
    if supports_path_sampling(equations):
        return (
            len(rows) > 0
            and estimate_slot_count(equations, len(rows), _estimate_costs(equations)[0]) < _MAX_SLOTS_PER_BUNDLE
        )
    return _estimate_costs(equations)[1] <= _MAX_STEP_NANOSECONDS


def _sample_increments(
    equations: sbmi.Equations, parameters: Array, rows: Array, particle_counts: Any, stream_name: str
) -> Array:
    """Return the log likelihood increments of independent runs, (intervals, runs, points).

    `particle_counts` is one count, or one for each interval of rows. The particle filter has a single interval.
    """
    max_count = int(np.max(particle_counts))
    if supports_path_sampling(equations):
        rng = _create_rng(equations, parameters, stream_name)
        samplers = _iter_fitted_samplers(equations, parameters, rows, max_count)
        return np.dstack([sampler.sample(rng, particle_counts).increments for sampler in samplers])
    keys_by_run = [equations.streams(parameters, -run).keys for run in range(1, RUN_COUNT + 1)]
    return np.array(
        [[Particle(max_count).estimate_log_likelihoods(equations, parameters, rows, keys) for keys in keys_by_run]]
    )


def _iter_fitted_samplers(
    equations: sbmi.Equations, parameters: Array, rows: Array, particle_count: int
) -> Iterator[PathSampler]:
    """Yield a sampler with fitted sites for each chunk of points that fits in `_SLOTS_PER_CHUNK`."""
    chunk_size = BUNDLE * max(_SLOTS_PER_CHUNK // estimate_slot_count(equations, len(rows), particle_count), 1)
    for start in range(0, parameters.shape[1], chunk_size):
        sampler = PathSampler(equations, parameters[:, start : start + chunk_size], rows, particle_count)
        sampler.fit_sites()
        yield sampler


def _create_rng(equations: sbmi.Equations, parameters: Array, stream_name: str) -> np.random.Generator:
    """Seed from the first point in single precision, so that rounding differences do not change the seed."""
    first_point_bytes = parameters[:, 0].astype(np.float32).tobytes()
    return np.random.default_rng([equations.seed, zlib.crc32(first_point_bytes + stream_name.encode())])


def _compute_finite_median(values: Array) -> float:
    """Return the median of the finite `values`, or infinity if there are none."""
    return float(np.median(finite_values)) if (finite_values := values[np.isfinite(values)]).size else math.inf


class SamplingCorrectionMixin(sbmi.Filter):
    """Mixin that gives an approximate filter the sampled values against which the host measures its bias."""

    def sampled_log_likelihood(
        self, equations: sbmi.Equations, parameters: Array, rows: Array
    ) -> tuple[Array, Array] | None:
        return estimate_log_likelihood(equations, parameters, rows)

    def describe_sampling_failure(self, equations: sbmi.Equations, rows: Array) -> str:
        if _is_feasible(equations, rows):
            return (
                f"sampling the likelihood of {len(rows):,} rows leaves a standard error above {_MAX_USABLE_ERROR:g} "
                "nat within the time budget"
            )
        if supports_path_sampling(equations):
            return f"sampling {len(rows):,} rows of {equations.state_size} states exceeds the memory limit"
        return f"a particle filter for this model, with {equations.state_size} states, exceeds the time budget"

    def misleading_rows(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> Sequence[int]:
        return find_undetected_outliers(equations, parameters, rows)

    def sampled_states(
        self, equations: sbmi.Equations, parameters: Array, rows: Array
    ) -> tuple[sbmi.Filter, Array] | None:
        return sample_final_states(equations, parameters, rows)
