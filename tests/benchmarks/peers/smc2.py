"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013), with its filters compiled by numba.

A linear model uses the Kalman filter, which is the method's best case, also known as IBIS. Volatility uses a
bootstrap filter. An observation that would reduce the effective sample size (ESS) too far is introduced by
tempering.
"""

import functools
import math

import numba
import numpy as np
from scipy import optimize, special, stats

from .systems import SYSTEM_BUILDERS

STATE_PARTICLE_COUNT = 100
# Particles are rejuvenated when ESS / particle count falls below _MIN_ESS_FRACTION. Rejuvenation ends after a mean of
# _TARGET_MOVE_COUNT accepted moves per particle, or after _MAX_MOVE_ROUNDS Metropolis rounds.
_MIN_ESS_FRACTION = 0.5
_TARGET_MOVE_COUNT = 1.0
_MAX_MOVE_ROUNDS = 12

_jit = functools.partial(numba.njit, error_model="numpy", fastmath={"contract", "arcp", "reassoc"})


@_jit
def _run_kalman_filters(transitions, intercepts, state_vars, loadings, obs_vars, means, covariances, rows, rng):
    """Advance each parameter particle's Kalman filter over `rows` in place.

    Returns shape (2, particles): the log likelihood of all rows except the last, and that of the last row.
    """
    particle_count, state_size = means.shape
    log_likelihoods, left_product, cross = (
        np.zeros((2, particle_count)),
        np.empty((state_size, state_size)),
        np.empty(state_size),
    )
    # All particles share one sparsity pattern. `cross` holds the predicted mean, then the cross covariance.
    nonzero_rows, nonzero_columns = np.nonzero(transitions[0])
    for n in range(particle_count):
        for t in range(len(rows)):
            for i in range(state_size):
                cross[i] = intercepts[n, i]
                for j in range(state_size):
                    left_product[i, j] = 0.0
            for k in range(len(nonzero_rows)):
                i, column = nonzero_rows[k], nonzero_columns[k]
                cross[i] += transitions[n, i, column] * means[n, column]
                for j in range(state_size):
                    left_product[i, j] += transitions[n, i, column] * covariances[n, column, j]
            for i in range(state_size):
                means[n, i] = cross[i]
                for j in range(state_size):
                    covariances[n, i, j] = state_vars[n, i] if i == j else 0.0
            for k in range(len(nonzero_rows)):
                i, column = nonzero_rows[k], nonzero_columns[k]
                for j in range(state_size):
                    covariances[n, i, j] += transitions[n, i, column] * left_product[j, column]
            determinant, quadratic_form = 1.0, 0.0
            for c in range(rows.shape[1]):
                innovation, innovation_var = rows[t, c], obs_vars[n, c]
                for i in range(state_size):
                    total = 0.0
                    for j in range(state_size):
                        total += covariances[n, i, j] * loadings[n, c, j]
                    cross[i] = total
                    innovation -= loadings[n, c, i] * means[n, i]
                    innovation_var += loadings[n, c, i] * total
                for i in range(state_size):
                    gain = cross[i] / innovation_var
                    means[n, i] += gain * innovation
                    for j in range(state_size):
                        covariances[n, i, j] -= gain * cross[j]
                determinant, quadratic_form = (
                    determinant * math.tau * innovation_var,
                    quadratic_form + innovation * innovation / innovation_var,
                )
            log_likelihoods[int(t == len(rows) - 1), n] -= 0.5 * (math.log(determinant) + quadratic_form)
    return log_likelihoods


@_jit
def _run_bootstrap_filters(mu, phi, sd, states, rows, rng):
    """Advance each particle's stochastic volatility bootstrap filter in place; returns as `_run_kalman_filters`."""
    particle_count, state_particle_count = states.shape
    log_likelihoods, propagated, cumulative_weights = (
        np.zeros((2, particle_count)),
        np.empty(state_particle_count),
        np.empty(state_particle_count),
    )
    for n in range(particle_count):
        for t in range(len(rows)):
            total = 0.0
            for i in range(state_particle_count):
                propagated[i] = x = mu[n] + phi[n] * (states[n, i] - mu[n]) + sd[n] * rng.standard_normal()
                total += math.exp(-0.5 * (x + rows[t, 0] ** 2 * math.exp(-x)))
                cumulative_weights[i] = total
            parent, offset = 0, rng.random()
            for i in range(state_particle_count):
                while (
                    parent < state_particle_count - 1
                    and cumulative_weights[parent] < (i + offset) * total / state_particle_count
                ):
                    parent += 1
                states[n, i] = propagated[parent]
            log_likelihoods[int(t == len(rows) - 1), n] += math.log(total / state_particle_count / math.sqrt(math.tau))
    return log_likelihoods


def _initialize_filters(case, unconstrained, rng, state_particle_count=STATE_PARTICLE_COUNT):
    """Return the filter kernel and its initial arrays, whose first axis indexes the parameter particles."""
    p = case.to_natural(unconstrained)
    if case.name not in SYSTEM_BUILDERS:
        sd = np.sqrt(p["state_var"])
        noise = rng.normal(size=(state_particle_count, len(unconstrained)))
        states = p["mu"] + noise * sd / np.sqrt(1 - p["phi"] ** 2)
        return _run_bootstrap_filters, [p["mu"], p["phi"], sd, states.T.copy()]
    system = SYSTEM_BUILDERS[case.name](p, np)
    system = system._replace(initial_var=system.initial_var[..., None] * np.eye(system.initial_var.shape[-1]))
    shapes = (
        (len(unconstrained), *array.shape[-axis_count:])
        for array, axis_count in zip(system, (2, 1, 1, 2, 1, 1, 2), strict=True)
    )
    return _run_kalman_filters, [
        np.broadcast_to(array, shape).copy() for array, shape in zip(system, shapes, strict=True)
    ]


def compute_log_likelihoods(case, unconstrained, rng):
    """Return the log likelihood at each row of `unconstrained`: exact, or estimated with 4,000 state particles."""
    kernel, filter_arrays = _initialize_filters(case, unconstrained, rng, 4000)
    return kernel(*filter_arrays, case.y.reshape(len(case.y), -1), rng).sum(axis=0)


def _compute_ess_fraction(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights @ weights) / len(weights)


def _replace_nonfinite(log_densities):
    return np.where(np.isfinite(log_densities), log_densities, -1e100)


class Sampler:
    """The SMC² sampler. `particles` has shape (particle_count, parameters), on the unconstrained scale."""

    def __init__(self, case, particle_count, rng):
        self._case = case
        self._rows = case.y.reshape(len(case.y), -1)
        self._rng = rng
        self._observed_count = 0
        self.particles = np.column_stack(
            [parameter.draw(particle_count, rng) for parameter in case.parameters.values()]
        )
        self._kernel, self._filter_arrays = _initialize_filters(case, self.particles, rng)
        self._log_weights = np.zeros(particle_count)
        # The log prior plus the log likelihood of all processed rows except the last.
        self._previous_log_posteriors = case.compute_log_prior(self.particles)
        self._last_log_likelihoods = np.zeros(particle_count)

    @property
    def weights(self):
        return special.softmax(self._log_weights)

    def advance(self, row_count):
        for _ in range(row_count):
            self._step()
        return self

    def _step(self):
        self._previous_log_posteriors += self._last_log_likelihoods
        self._last_log_likelihoods = _replace_nonfinite(
            self._kernel(*self._filter_arrays, self._rows[self._observed_count : self._observed_count + 1], self._rng)[
                1
            ]
        )
        self._observed_count += 1
        temperature = 0.0
        while self._compute_ess_margin(1 - temperature) < 0:
            increment = optimize.bisect(
                self._compute_ess_margin, 0, 1 - temperature, xtol=1e-300, rtol=1e-3, maxiter=1100
            )
            self._log_weights = self._log_weights + increment * self._last_log_likelihoods
            temperature += increment
            self._rejuvenate(temperature)
        self._log_weights += (1 - temperature) * self._last_log_likelihoods

    def _compute_ess_margin(self, increment):
        """Return the ESS fraction after raising the temperature by `increment`, minus its threshold."""
        return _compute_ess_fraction(self._log_weights + increment * self._last_log_likelihoods) - _MIN_ESS_FRACTION

    def _rejuvenate(self, temperature):
        """Resample, then apply Metropolis steps: two with a fitted Student-t proposal, one random walk, and repeat."""
        particle_count, parameter_count = self.particles.shape
        weights, rng = self.weights, self._rng
        covariance = np.cov(self.particles.T, aweights=weights)
        proposal = stats.multivariate_t(weights @ self.particles, covariance, df=10, allow_singular=True)
        parents = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(particle_count) + rng.random()) / particle_count)
        resampled = [
            array[parents]
            for array in (
                self.particles,
                self._previous_log_posteriors,
                self._last_log_likelihoods,
                *self._filter_arrays,
            )
        ]
        self.particles, self._previous_log_posteriors, self._last_log_likelihoods, *self._filter_arrays = resampled
        self._log_weights = np.zeros(particle_count)
        move_count = 0.0
        for round_index in range(_MAX_MOVE_ROUNDS):
            if is_random_walk := round_index % 3 == 2:
                candidates = self.particles + rng.multivariate_normal(
                    np.zeros(parameter_count), covariance * 2.38**2 / parameter_count, particle_count
                )
            else:
                candidates = proposal.rvs(particle_count, random_state=rng)
            filter_arrays = _initialize_filters(self._case, candidates, rng)[1]
            previous_log_posteriors, last_log_likelihoods = _replace_nonfinite(
                self._kernel(*filter_arrays, self._rows[: self._observed_count], rng)
            )
            previous_log_posteriors += _replace_nonfinite(self._case.compute_log_prior(candidates))
            log_acceptance_ratios = (
                previous_log_posteriors
                - self._previous_log_posteriors
                + temperature * (last_log_likelihoods - self._last_log_likelihoods)
            )
            log_acceptance_ratios += (
                0 if is_random_walk else proposal.logpdf(self.particles) - proposal.logpdf(candidates)
            )
            accepted = -rng.exponential(size=particle_count) < log_acceptance_ratios
            for current, proposed in zip(
                resampled, (candidates, previous_log_posteriors, last_log_likelihoods, *filter_arrays), strict=True
            ):
                current[accepted] = proposed[accepted]
            if (move_count := move_count + accepted.mean()) >= _TARGET_MOVE_COUNT:
                break


def draw_reference_sample(case, pilot, draw_count, rng):
    """Return draws of shape (parameters, draw_count) and weights, by importance sampling on Sobol points.

    The proposal is a Gaussian fitted to the posterior of the sampler `pilot`, with an inflated covariance.
    """
    mean = pilot.weights @ pilot.particles
    covariance = 1.5 * np.cov(pilot.particles.T, aweights=pilot.weights)
    unconstrained = stats.qmc.MultivariateNormalQMC(mean, covariance, seed=rng).random(draw_count)
    log_weights = _replace_nonfinite(
        compute_log_likelihoods(case, unconstrained, rng) + case.compute_log_prior(unconstrained)
    )
    log_weights -= stats.multivariate_normal(mean, covariance).logpdf(unconstrained)
    return unconstrained.T, special.softmax(log_weights)
