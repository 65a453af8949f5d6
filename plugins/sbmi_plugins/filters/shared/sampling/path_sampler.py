"""The path sampler: importance sampling from a Gaussian approximation of the whole state path (Durbin and Koopman).

Particles are drawn row by row from that approximation, which is already conditioned on the later observations. They
are weighted by the ratio of each observation's density to its Gaussian site, and resampled when necessary, so the
weights do not degenerate on a long series (the twisted particle filter of Vihola, Helske and Franks). Under Student-t
noise a particle is a Kalman filter, and only the noise precisions are drawn.

`passes` describes the workspace, and `sites` the sites.
"""

import math
from typing import Any, NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import BUNDLE, bundles
from sbmi_framework.numerics.kernels import Function

from . import passes
from .passes import (
    LOG_INTEGRAL,
    MEAN_SHIFT,
    PRECISION_CHANGE,
    SCALAR_COUNT,
    SITE_PRECISION,
    SITE_SLOPE,
    SMOOTHED_MEAN,
    SMOOTHED_VARIANCE,
)
from .sites import compile_model

RUN_COUNT = 4
"""The number of independent runs at each point. Their variance gives the standard error."""

_MAX_ITERATIONS = 100
_MAX_STUDENT_T_ITERATIONS = 30
# All sites are refitted at once, which overshoots without damping.
_DAMPING = 0.6
_TOLERANCE = 0.15
_STUDENT_T_TOLERANCE = 0.5
# In rows.
_RESAMPLING_INTERVAL = 16
_STUDENT_T_RESAMPLING_INTERVAL = 8


class Sample(NamedTuple):
    """The result of `PathSampler.sample`."""

    increments: Array
    """The contribution of each resampling interval to the log likelihood, (intervals, runs, points)."""
    log_weights: Array
    """Of the final particles, (runs, particles, points). The weights have a mean of 1 in each run."""
    draws: Array | None
    """With `return_draws`, the draws of each final particle's ancestors: (rows, runs, particles, points)."""


def estimate_slot_count(equations: sbmi.Equations, row_count: int, particle_count: int) -> int:
    """Return the approximate workspace size for one bundle of points."""
    n = equations.state_size
    return (
        row_count * (SCALAR_COUNT + 2 * n)
        + RUN_COUNT * particle_count * n * (n + 1 if compile_model(equations).is_student_t else 1)
        + 5 * n * n
    )


class PathSampler:
    """The sites at the points `parameters`, and `RUN_COUNT` runs of `particle_count` particles at each point.

    Call `fit_sites` and then `sample`, once. Internal arrays have the shape (bundles, ..., lanes), with one point in
    each lane.
    """

    def __init__(self, equations: sbmi.Equations, parameters: Array, rows: Array, particle_count: int) -> None:
        self._model = model = compile_model(equations)
        self._rows = rows
        self._particle_count = particle_count
        self._point_count = parameters.shape[1]
        n = equations.state_size
        total_particles = RUN_COUNT * particle_count
        group_count, group_size = self._get_group_shape()

        region_sizes = [n, n * (n + 1), n * (n + 1), n * (n + 3), len(rows) * (SCALAR_COUNT + 2 * n), total_particles]
        region_starts = np.cumsum([model.varying_stop, *region_sizes]).tolist()
        self._layout = layout = passes.Layout(n, model.varying_start, *region_starts)
        bundle_count = -(-self._point_count // BUNDLE)
        slot_count = layout.particles + group_count * (n + group_size) * n
        self._workspace = workspace = bundles(bundle_count * slot_count).reshape(bundle_count, slot_count, BUNDLE)

        evaluate = equations.at(parameters)
        workspace[:, : passes.PARAMETERS] = np.array(passes.CONSTANTS)[:, None]
        workspace[:, passes.PARAMETERS : layout.coefficients] = self._to_bundles(evaluate(model.static_values))
        initial = equations.initial
        self._initial_moments = self._to_bundles(evaluate([*initial.covariance.flat, *initial.mean]))
        # A view of the workspace: (bundles, rows, slots of a row, lanes).
        self._row_slots = workspace[:, layout.rows : layout.log_weights].reshape(bundle_count, len(rows), -1, BUNDLE)
        self._update_coefficients = self._bind_rows(model.update_coefficients)
        self._forward = self._bind_rows(model.forward)
        self._backward = self._bind_rows(model.backward)

    def get_slot(self, slot: int) -> Array:
        """Return one of the per-row scalars that `passes` names, (rows, points)."""
        return self._from_bundles(self._row_slots[:, :, slot])

    def smooth_observations(self, observations: Array, precisions: Array) -> None:
        """Run the smoother with Gaussian `observations` of the signals as the sites. Both are (rows, points)."""
        self._row_slots[:, :, passes.SITE_CENTRE], self._row_slots[:, :, SITE_PRECISION] = map(
            self._to_bundles, (observations, precisions)
        )
        self._smooth(np.arange(len(self._workspace)), self._forward)

    def fit_sites(self) -> None:
        """Alternate smoothing and damped site updates until each bundle converges or the iteration limit is reached."""
        active, is_student_t = np.arange(len(self._workspace)), self._model.is_student_t
        damping, previous_shift = np.full((len(active), 1, BUNDLE), _DAMPING), np.zeros((len(active), 1, BUNDLE))
        self._smooth(active, self._bind_rows(self._model.initial_forward))
        for _ in range(_MAX_STUDENT_T_ITERATIONS if is_student_t else _MAX_ITERATIONS):
            shift, change = (np.nan_to_num(self._row_slots[active, :, slot]) for slot in (MEAN_SHIFT, PRECISION_CHANGE))
            if is_student_t:
                unconverged = np.abs(change).max(axis=(1, 2), initial=0) > _STUDENT_T_TOLERANCE
            else:
                # The errors of many weak sites accumulate, so the test is on their sum of squares.
                unconverged = (shift * shift + change * change).sum(axis=1).max(axis=1) > _TOLERANCE**2
            if not unconverged.any():
                break
            active, shift, change = active[unconverged], shift[unconverged], change[unconverged]
            if is_student_t:
                # The step is clipped because a gross outlier at first makes its neighbours look like outliers too.
                self._row_slots[active, :, SITE_PRECISION] *= np.exp(np.clip(_DAMPING * change, -1.5, 1.5))
            else:
                # Sites that all shift in the same direction make the iteration oscillate.
                oscillates = (shift * previous_shift[unconverged]).sum(axis=1, keepdims=True) < 0
                damping = np.where(oscillates, damping[unconverged] / 2, np.minimum(1.2 * damping[unconverged], 1))
                previous_shift = shift
                self._update_sites(active, shift, change, damping)
            self._smooth(active, self._forward)

    def sample(self, rng: np.random.Generator, particle_counts: Any = None, *, return_draws: bool = False) -> Sample:
        """Run the particles over all rows, resampling a run when its effective sample size falls below one half.

        `particle_counts`, (intervals,), varies the number of particles in a run, up to the sampler's `particle_count`.
        It cannot be combined with `return_draws`.
        """
        layout, bundle_count, row_count = self._layout, len(self._workspace), len(self._rows)
        interval = _STUDENT_T_RESAMPLING_INTERVAL if self._model.is_student_t else _RESAMPLING_INTERVAL
        starts = range(0, row_count, interval)
        counts = np.broadcast_to(
            self._particle_count if particle_counts is None else particle_counts, len(starts)
        ).tolist()
        self._particle_count = counts[0]
        increments = np.zeros((bundle_count, len(starts), RUN_COUNT, BUNDLE))
        increments[:, 0] = self._row_slots[:, None, :, LOG_INTEGRAL].sum(axis=2)
        kernel_arguments = (
            layout,
            self._model.sparse_model,
            self._update_coefficients,
            self._bind_rows(self._model.propose),
        )
        history = []
        for index, (start, next_count) in enumerate(zip(starts, [*counts[1:], counts[-1]], strict=True)):
            stop, group_shape = min(start + interval, row_count), self._get_group_shape()
            log_weights = self._get_particle_slots()[0]
            variates = self._draw_variates(rng, stop - start)
            for workspace, bundle_variates in zip(
                self._workspace, variates.reshape(bundle_count, -1, BUNDLE), strict=True
            ):
                passes.advance(workspace, *kernel_arguments, start, stop, *group_shape, bundle_variates)
            # A log weight of NaN becomes -inf.
            np.fmax(log_weights, -math.inf, out=log_weights)
            max_log_weight = log_weights.max(axis=2, keepdims=True)
            weights = np.exp(log_weights - max_log_weight)
            mean_weight = weights.mean(axis=2, keepdims=True)
            log_mean_weight = max_log_weight + np.log(mean_weight)
            log_weights -= log_mean_weight
            increments[:, index] += log_mean_weight[:, :, 0]
            is_degenerate = (weights * weights).mean(axis=2) > 2 * mean_weight[:, :, 0] ** 2
            needs_resampling = is_degenerate & (stop < row_count) | (next_count != self._particle_count)
            ancestry = self._resample(np.nonzero(needs_resampling), weights, next_count, rng)
            if return_draws:
                # `passes.advance` has overwritten the variates with the draws.
                history.append((variates, ancestry))
        draws = self._from_bundles(_trace_ancestral_draws(history)) if return_draws else None
        return Sample(self._from_bundles(increments), self._from_bundles(log_weights), draws)

    def compute_final_moments(self, particle_indices: Any) -> tuple[Array, Array]:
        """Return the final state's mean, (n, count, points), and covariance, (n, n, count, points), by particle.

        `particle_indices`, (count, points), number the particles consecutively across the runs.
        """
        n, (bundle, lane) = self._layout.state_size, np.divmod(np.arange(self._point_count), BUNDLE)
        group_count, group_size = self._get_group_shape()
        group, member = np.divmod(particle_indices, group_size)
        groups = self._workspace[:, self._layout.particles :].reshape(len(self._workspace), group_count, -1, n, BUNDLE)
        filtered = self._from_bundles(self._workspace[:, self._layout.filtered : self._layout.backward]).reshape(
            n + 1, n, 1, -1
        )
        mean_offsets, reductions = groups[bundle, group, n + member, :, lane], groups[bundle, group, :n, :, lane]
        return filtered[n] + np.moveaxis(mean_offsets, -1, 0), filtered[:n] - np.moveaxis(reductions, (-2, -1), (0, 1))

    def _get_group_shape(self) -> tuple[int, int]:
        """Return the number and the size of the groups of particles that share one covariance.

        Drawn signals leave all particles with the same one.
        """
        total_particles = RUN_COUNT * self._particle_count
        return (total_particles, 1) if self._model.is_student_t else (1, total_particles)

    def _get_particle_slots(self) -> tuple[Array, Array]:
        """Return views of the log weights, (bundles, runs, particles, lanes), and of each particle's other slots.

        The latter have the shape (bundles, runs, particles, slots, lanes), and exclude a shared covariance.
        """
        layout, n, total_particles = self._layout, self._layout.state_size, RUN_COUNT * self._particle_count
        offset, slot_count = (0, n * (n + 1)) if self._model.is_student_t else (n * n, n)
        shape = len(self._workspace), RUN_COUNT, self._particle_count
        return (
            self._workspace[:, layout.log_weights :][:, :total_particles].reshape(*shape, BUNDLE),
            self._workspace[:, layout.particles + offset :][:, : total_particles * slot_count].reshape(
                *shape, -1, BUNDLE
            ),
        )

    def _smooth(self, active: Any, forward: passes.BoundFunction) -> None:
        """Reset the moments of the bundles with the indices `active`, and run the smoother on each."""
        layout = self._layout
        self._workspace[active, layout.filtered : layout.backward] = self._initial_moments[active]
        self._workspace[active, layout.backward : layout.scratch] = 0
        for bundle in active:
            passes.smooth(
                self._workspace[bundle],
                layout,
                self._model.sparse_model,
                self._update_coefficients,
                forward,
                self._backward,
            )

    def _update_sites(self, active: Any, shift: Array, change: Array, damping: Array) -> None:
        """Move each signal's mean by `shift` sd, and multiply its precision by 1 + `change`, times `damping`."""
        mean, variance = self._row_slots[active, :, SMOOTHED_MEAN], self._row_slots[active, :, SMOOTHED_VARIANCE]
        precision = np.where(variance > 0, 1 / variance, 0)
        slope_change = precision * change * mean + np.sqrt(precision) * shift * (1 + change)
        self._row_slots[active, :, SITE_SLOPE] += damping * slope_change
        self._row_slots[active, :, SITE_PRECISION] += damping * precision * change

    def _draw_variates(self, rng: np.random.Generator, row_count: int) -> Array:
        """Return (bundles, rows, runs, particles, lanes): stratified uniforms for Student-t, or antithetic normals."""
        particle_count, shape = self._particle_count, (len(self._workspace), row_count, RUN_COUNT)
        if self._model.is_student_t:
            strata = rng.random((row_count, RUN_COUNT, particle_count)).argsort(axis=-1)[..., None] / particle_count
            uniforms = strata + rng.random((*shape, 1, BUNDLE))
            return np.ascontiguousarray(uniforms - (uniforms >= 1))
        normals = rng.standard_normal((*shape, particle_count // 2, BUNDLE))
        return np.concatenate([normals, -normals], axis=-2)

    def _resample(self, run_indices: Any, weights: Array, particle_count: int, rng: np.random.Generator) -> Any:
        """Resample, in place, the runs that the index arrays `(bundle, run, lane)` select.

        If `particle_count` differs from the current count, they must select every run.
        Return `(bundle, run, lane, parents)`, where `parents` is (selected runs, particles), or None for no runs.
        """
        bundle, run, lane = run_indices
        if not len(bundle):
            return None
        parents = resample_systematically(weights[bundle, run, :, lane], particle_count, rng)
        offspring = self._get_particle_slots()[1][bundle[:, None], run[:, None], parents, :, lane[:, None]]
        self._particle_count = particle_count
        log_weights, particles = self._get_particle_slots()
        particles[bundle, run, :, :, lane] = offspring
        log_weights[bundle, run, :, lane] = 0
        return bundle, run, lane, parents

    def _bind_rows(self, function: Function | None) -> passes.BoundFunction:
        if function is None:
            return 0, np.empty((0, 0)), np.empty(0)
        return function.address, np.array(function.extend(self._rows), dtype=float, order="C"), function.constants

    def _to_bundles(self, values: Array) -> Array:
        """Convert (..., points) to (bundles, ..., lanes). Unused lanes repeat the last point."""
        columns = np.minimum(np.arange(len(self._workspace) * BUNDLE), self._point_count - 1).reshape(-1, BUNDLE)
        return np.moveaxis(values[..., columns], -2, 0)

    def _from_bundles(self, values: Array) -> Array:
        return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., : self._point_count]


def resample_systematically(weights: Array, count: int, rng: np.random.Generator) -> Any:
    """Return `count` sorted column indices for each row of the unnormalised `weights`, as (rows, count)."""
    cumulative = np.cumsum(weights, axis=1)
    stops = np.nan_to_num(cumulative / cumulative[:, -1:] * count + rng.random((len(cumulative), 1)), nan=count).astype(
        int
    )
    indices = np.tile(np.arange(weights.shape[1]), len(weights))
    return indices.repeat(np.diff(np.minimum(stops, count), axis=1, prepend=0).ravel()).reshape(-1, count)


def _trace_ancestral_draws(history: list[tuple[Array, Any]]) -> Array:
    """Return the draws of the final particles' ancestors, (bundles, rows, runs, particles, lanes).

    `history` has, for each interval of rows, its draws and the result of the `PathSampler._resample` that followed.
    """
    shape = history[0][0][:, 0].shape
    ancestors, chunks = np.broadcast_to(np.arange(shape[2])[:, None], shape).copy(), []
    for draws, ancestry in reversed(history):
        if ancestry is not None:
            bundle, run, lane, parents = ancestry
            ancestors[bundle, run, :, lane] = np.take_along_axis(parents, ancestors[bundle, run, :, lane], axis=1)
        chunks.append(np.take_along_axis(draws, ancestors[:, None], axis=3))
    return np.concatenate(chunks[::-1], axis=1)
