"""The Liu and West filter, compiled by numba for each model, with no allocation per particle.

Parameters are on the unconstrained scale. They are shrunk towards their mean and jittered with their sample
covariance, which preserves both moments. Resampling is systematic.
"""

import functools
import math

import numba
import numpy as np

DISCOUNT = 0.99

_jit = functools.partial(numba.njit, error_model="numpy", fastmath={"contract", "arcp", "reassoc"})
_inline = functools.partial(_jit, inline="always")
_LOG_TAU = math.log(math.tau)


# A model is a pair of functions. `propagate` takes the parameters `theta` in the order of the case's priors, the state
# `(x, slope)`, the time and a standard normal draw. `log_density` is that of the observation `y` given `x`.
@_inline
def _propagate_level(theta, x, slope, t, noise):
    return x + math.exp(theta[1] / 2) * noise, 0.0


@_inline
def _evaluate_level_log_density(theta, x, y, trials):
    return -0.5 * (_LOG_TAU + theta[0] + (y - x) ** 2 * math.exp(-theta[0]))


@_inline
def _propagate_growth(theta, x, slope, t, noise):
    return x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(1.2 * t) + math.exp(theta[1] / 2) * noise, 0.0


@_inline
def _evaluate_growth_log_density(theta, x, y, trials):
    return _evaluate_level_log_density(theta, x * x / 20, y, trials)


@_inline
def _propagate_volatility(theta, x, slope, t, noise):
    return theta[0] + math.tanh(theta[1]) * (x - theta[0]) + math.exp(theta[2] / 2) * noise, 0.0


@_inline
def _evaluate_volatility_log_density(theta, x, y, trials):
    return -0.5 * (_LOG_TAU + x + y * y * math.exp(-x))


@_inline
def _propagate_walk(theta, x, slope, t, noise):
    return x + math.exp(theta[0] / 2) * noise, 0.0


@_inline
def _propagate_second_order_walk(theta, x, slope, t, noise):
    slope += math.exp(theta[0] / 2) * noise
    return x + slope, slope


@_inline
def _evaluate_binomial_log_kernel(theta, x, y, trials):
    """Return the log probability without the binomial coefficient, which is the same for all particles."""
    return y * x - trials * (max(x, 0.0) + math.log1p(math.exp(-abs(x))))


_MODELS = {
    ("local_level", 1): (_propagate_level, _evaluate_level_log_density),
    ("growth", 1): (_propagate_growth, _evaluate_growth_log_density),
    ("stochastic_volatility", 1): (_propagate_volatility, _evaluate_volatility_log_density),
    ("binomial_walk", 1): (_propagate_walk, _evaluate_binomial_log_kernel),
    ("binomial_walk", 2): (_propagate_second_order_walk, _evaluate_binomial_log_kernel),
}


@functools.cache
def _compile_step(propagate, log_density):
    """Compile one step: shrink, resample, jitter and propagate. The step updates `log_weights` in place."""

    @_jit
    def step(theta, state, log_weights, shrinkage, jitter_root, mean, y, trials, t, look_ahead, rng):
        particle_count, parameter_count = theta.shape
        look_ahead_log_densities = np.zeros(particle_count)
        for i in range(particle_count):
            for j in range(parameter_count):
                theta[i, j] = shrinkage * theta[i, j] + (1 - shrinkage) * mean[j]
            if look_ahead:
                look_ahead_log_densities[i] = log_density(
                    theta[i], propagate(theta[i], state[i, 0], state[i, 1], t, 0.0)[0], y, trials
                )
        # The first-stage log weights; the next loop overwrites them with the cumulative weights.
        first_stage = log_weights + look_ahead_log_densities
        max_log_weight = np.nanmax(first_stage)
        total = 0.0
        for i in range(particle_count):
            total += math.exp(first_stage[i] - max_log_weight) if first_stage[i] > -np.inf else 0.0
            first_stage[i] = total

        new_theta, new_state = np.empty_like(theta), np.empty_like(state)
        parent, offset, log_mean = 0, rng.random(), max_log_weight + math.log(total / particle_count)
        for i in range(particle_count):
            while parent < particle_count - 1 and first_stage[parent] < (i + offset) * total / particle_count:
                parent += 1
            for j in range(parameter_count):
                new_theta[i, j] = theta[parent, j]
            for k in range(parameter_count):
                noise = rng.standard_normal()
                for j in range(parameter_count):
                    new_theta[i, j] += jitter_root[j, k] * noise
            x, slope = propagate(new_theta[i], state[parent, 0], state[parent, 1], t, rng.standard_normal())
            new_state[i, 0], new_state[i, 1] = x, slope
            log_weights[i] = log_mean + log_density(new_theta[i], x, y, trials) - look_ahead_log_densities[parent]
        return new_theta, new_state

    return step


@_jit
def _compute_jitter_kernel(theta, log_weights, shrinkage):
    """Return the weights, the log of their mean, the parameter mean, and a square root of the jitter covariance."""
    particle_count, parameter_count = theta.shape
    max_log_weight = np.nanmax(log_weights)
    weights, mean, covariance = (
        np.empty(particle_count),
        np.zeros(parameter_count),
        np.zeros((parameter_count, parameter_count)),
    )
    for i in range(particle_count):
        weights[i] = math.exp(log_weights[i] - max_log_weight) if log_weights[i] > -np.inf else 0.0
    total = weights.sum()
    for j in range(parameter_count):
        for i in range(particle_count):
            mean[j] += weights[i] * theta[i, j] / total
        for k in range(j + 1):
            moment = 0.0
            for i in range(particle_count):
                moment += weights[i] * (theta[i, j] - mean[j]) * (theta[i, k] - mean[k])
            covariance[j, k] = covariance[k, j] = moment / total
    # Degenerate particles have a singular covariance, for which a Cholesky factorization would raise.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return (
        weights,
        max_log_weight + math.log(total / particle_count),
        mean,
        eigenvectors * np.sqrt((1 - shrinkage**2) * np.abs(eigenvalues)),
    )


def _sample_initial_state(case, theta, rng):
    if case.model == "stochastic_volatility":
        mean = theta[:, 0]
        sd = np.exp(theta[:, 2] / 2) * np.cosh(theta[:, 1])
    else:
        mean = case.settings.get("x0_mean", 0)
        sd = math.sqrt(case.settings.get("x0_var", 1))
    slope = rng.normal(0, math.sqrt(case.settings.get("slope_var", 0)), len(theta))
    return np.column_stack([rng.normal(mean, sd, len(theta)), slope])


def run_filter(case, particle_count, rng, *, look_ahead, fix_at_median=False):
    """Return unconstrained draws of shape (parameters, particle_count), their weights, and the log evidence.

    `look_ahead` enables the auxiliary step of the original algorithm. `fix_at_median` fixes the parameters at the
    exact posterior median.
    """
    step = _compile_step(*_MODELS[case.model, case.settings.get("order", 1)])
    parameters = case.parameters.values()
    theta = np.column_stack(
        [
            np.full(particle_count, parameter.quantiles[1]) if fix_at_median else parameter.draw(particle_count, rng)
            for parameter in parameters
        ]
    )
    state = _sample_initial_state(case, theta, rng)
    log_weights = np.zeros(particle_count)
    trials = case.inputs.get("trials", np.zeros(len(case.y)))
    shrinkage = (3 * DISCOUNT - 1) / (2 * DISCOUNT)
    for t, (y, trial_count) in enumerate(zip(case.y, trials, strict=True), start=1):
        _, _, mean, jitter_root = _compute_jitter_kernel(theta, log_weights, shrinkage)
        theta, state = step(theta, state, log_weights, shrinkage, jitter_root, mean, y, trial_count, t, look_ahead, rng)
    weights, log_evidence, _, _ = _compute_jitter_kernel(theta, log_weights, shrinkage)
    if "trials" in case.inputs:
        log_evidence += sum(
            math.log(math.comb(int(trial_count), int(y))) for y, trial_count in zip(case.y, trials, strict=True)
        )
    return theta.T, weights, log_evidence
