"""The particle filter: Rao-Blackwellised, guided or bootstrap, depending on the model.

A particle array has shape (values + 1, particles, points), with the weights in its last row. The filter state is that
array with its first two axes flattened.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array
from sbmi_framework.numerics.streams import Keys
from sbmi_framework.numerics.weighted import compute_stratified_levels, select_indices, select_indices_unnormalised

from ..compiled_scan import CompiledScan, CompiledScanMixin
from .kernel import MIN_PARTICLES, ParticleHistory, ParticleKernel
from .proposals import (
    ParticleStep,
    initialize_rao_blackwellized,
    is_conditionally_linear,
    propose_bootstrap,
    propose_guided,
    propose_rao_blackwellized,
    unpack_gaussian,
)

# Builds the symbolic draw and log weight of one particle.
ProposalBuilder = Callable[[sbmi.Equations, sbmi.Noise], ParticleStep]

# The paths of one run share their early ancestors, so paths are drawn from many runs.
_PATHS_PER_RUN = 32
_MIN_RUN_COUNT = 8
_PARTICLES_FOR_PATHS = 2048
_MAX_ANCESTRY_SIZE = 2**24


@attrs.frozen
class Particle(CompiledScanMixin, sbmi.NoisyFilter):
    """A particle filter for any model that can be simulated. Its likelihood estimate is noisy but unbiased.

    Where the model allows, each particle is a Kalman filter, or else is drawn from a proposal that uses the
    observation.
    """

    particles: int = fields.number(128, at_least=MIN_PARTICLES, at_most=2**22, whole=True)
    """The number of particles per point during online filtering. A result uses more if the noise requires it."""
    guided: bool = fields.flag(True)
    """Whether proposals use the observation. If false, this is the bootstrap filter."""

    state_laws = (sbmi.Distribution,)

    def nanoseconds(self, equations: sbmi.Equations) -> float:
        return _get_kernel(self._select_proposal(equations), equations).nanoseconds

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        keys = equations.streams(parameters, 0).keys
        return _to_state(
            _initialize_particles(self._select_initial_proposal(equations), equations, parameters, keys, self.particles)
        )

    def get_scan(self, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
        kernel = _get_kernel(self._select_proposal(equations), equations)

        def run_scan(parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
            keys = equations.streams(parameters, 0).keys
            particle_array, log_predictive = kernel(
                keys, parameters, self._to_particle_array(equations, state), rows, rowwise
            )
            # "predictive" is the only term, so `terms` has one element or none.
            term_values = log_predictive[None] if rowwise else log_predictive
            return _to_state(particle_array), term_values[: len(terms)]

        return run_scan

    def estimate_log_likelihoods(self, equations: sbmi.Equations, parameters: Array, rows: Array, keys: Keys) -> Array:
        """Estimate the log likelihood of a full series, (points,), with one random stream key per point."""
        initial_particles = _initialize_particles(
            self._select_initial_proposal(equations), equations, parameters, keys, self.particles
        )
        return np.asarray(
            _get_kernel(self._select_proposal(equations), equations)(keys, parameters, initial_particles, rows)[1][0]
        )

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        particle_array = self._to_particle_array(equations, state)
        size = equations.state_size
        x = particle_array[:size]
        weights = particle_array[-1] / particle_array[-1].sum(axis=0)
        mean = np.einsum("ikn,kn->in", x, weights)
        deviations = x - mean[:, None]
        covariance = np.einsum("ikn,jkn->ijn", deviations * weights, deviations)
        # A Rao-Blackwellised particle also has a covariance.
        if len(particle_array) > size + 1:
            covariance += unpack_gaussian(np.einsum("ikn,kn->in", particle_array[:-1], weights), size).covariance
        return mean, covariance

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        return self.draw_at(equations, state, np.arange(state.shape[1]), rng)

    def draw_at(self, equations: sbmi.Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        particle_array = self._to_particle_array(equations, state)
        # The weights of all points are concatenated, so that one search serves every draw.
        weights = (particle_array[-1] / particle_array[-1].sum(axis=0)).T.ravel()
        indices = select_indices(weights, points + rng.random(len(points))) - points * particle_array.shape[1]
        particle_values = particle_array[:-1, np.clip(indices, 0, particle_array.shape[1] - 1), points]
        if len(particle_values) == equations.state_size:
            return particle_values
        mean, covariance = unpack_gaussian(particle_values, equations.state_size)
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(covariance.T))
        return np.asarray(
            mean
            + np.einsum("nij,nj->in", eigenvectors, np.sqrt(np.abs(eigenvalues)) * rng.normal(size=eigenvalues.shape))
        )

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Trace the ancestry of the final particles, in independent runs that are weighted by their likelihoods."""
        kernel = _get_kernel(propose_guided if self.guided else propose_bootstrap, equations)
        point = parameters[:, None]
        max_particle_count = _MAX_ANCESTRY_SIZE // (len(rows) * kernel.size)
        particle_count = max(min(max(self.particles, _PARTICLES_FOR_PATHS), max_particle_count), MIN_PARTICLES) // 2 * 2
        ancestry = ParticleHistory(
            np.empty((len(rows), kernel.size, particle_count)), np.empty((len(rows), particle_count), np.uint32)
        )
        run_count = max(count // _PATHS_PER_RUN, _MIN_RUN_COUNT)
        paths = np.full((len(rows), kernel.size, run_count, _PATHS_PER_RUN), np.nan)
        log_likelihoods = np.empty(run_count)
        for run, keys in enumerate(rng.integers(2**63, size=(run_count, 1), dtype=np.uint64)):
            initial_particles = _initialize_particles(_draw_initial_state, equations, point, keys, particle_count)
            final_particles, ((log_likelihoods[run],),) = kernel(keys, point, initial_particles, rows, history=ancestry)
            if np.isfinite(log_likelihoods[run]):
                ancestor_indices = rng.choice(
                    particle_count, _PATHS_PER_RUN, p=final_particles[-1, :, 0] / final_particles[-1].sum()
                )
                for t in reversed(range(len(rows))):
                    paths[t, :, run] = ancestry.particles[t][:, ancestor_indices]
                    ancestor_indices = ancestry.parents[t, ancestor_indices]
        if not np.isfinite(log_likelihoods).any():
            return np.full((len(rows), kernel.size, count), np.nan)
        # Systematic resampling of all paths.
        path_weights = np.exp(np.fmax(log_likelihoods - np.nanmax(log_likelihoods), -np.inf)).repeat(_PATHS_PER_RUN)
        indices = select_indices_unnormalised(path_weights, compute_stratified_levels(count, rng.random()))
        return paths.reshape(len(rows), kernel.size, -1)[..., indices]

    def _select_initial_proposal(self, equations: sbmi.Equations) -> ProposalBuilder:
        return (
            initialize_rao_blackwellized
            if self._select_proposal(equations) is propose_rao_blackwellized
            else _draw_initial_state
        )

    def _select_proposal(self, equations: sbmi.Equations) -> ProposalBuilder:
        return _select_guided_proposal(equations) if self.guided else propose_bootstrap

    def _to_particle_array(self, equations: sbmi.Equations, state: Array) -> Array:
        row_count = _get_kernel(self._select_proposal(equations), equations).size + 1
        return state.reshape(row_count, len(state) // row_count, state.shape[1])


def _to_state(particle_array: Array) -> Array:
    return particle_array.reshape(len(particle_array) * particle_array.shape[1], particle_array.shape[2])


def _draw_initial_state(equations: sbmi.Equations, noise: sbmi.Noise) -> ParticleStep:
    return ParticleStep(equations.initial.draw(noise))


def _initialize_particles(
    build_proposal: ProposalBuilder, equations: sbmi.Equations, parameters: Array, keys: Keys, particle_count: int
) -> Array:
    """Return the initial particle array, by running the initial proposal as a step at t = 0."""
    kernel = _get_kernel(build_proposal, equations)
    row = np.zeros((1, equations.row_width))
    return kernel(keys, parameters, np.ones((kernel.size + 1, particle_count + particle_count % 2, len(keys))), row)[0]


@functools.lru_cache(maxsize=64)
def _select_guided_proposal(equations: sbmi.Equations) -> ProposalBuilder:
    return propose_rao_blackwellized if is_conditionally_linear(equations) else propose_guided


# Without the lock, threads that start together would each trace the step.
_tracing_lock = threading.Lock()
_build_cached_kernel = functools.lru_cache(maxsize=128)(ParticleKernel)


def _get_kernel(build_proposal: ProposalBuilder, equations: sbmi.Equations) -> ParticleKernel:
    with _tracing_lock:
        return _build_cached_kernel(build_proposal, equations)
