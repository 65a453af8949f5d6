"""NumPyro's NUTS with default settings.

A Kalman filter marginalizes the states of linear Gaussian models. Other states are sampled in non-centred form.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import hmc, init_to_median, util

from ..harness import time_call
from .systems import SYSTEM_BUILDERS

numpyro.enable_x64()


def _create_scaled_beta(a, b, low, high):
    transform = distributions.transforms.AffineTransform(low, high - low, distributions.constraints.unit_interval)
    return distributions.TransformedDistribution(distributions.Beta(a, b), transform)


_PRIORS = {
    "normal": distributions.Normal,
    "log_normal": distributions.LogNormal,
    "inverse_gamma": distributions.InverseGamma,
    "beta": _create_scaled_beta,
}


def compute_kalman_log_likelihood(case, p):
    """Run a Kalman filter with sequential scalar updates.

    This needs no linear solver, which is several times faster in XLA for small matrices.
    """
    system = SYSTEM_BUILDERS[case.name]({name: jnp.asarray(value) for name, value in p.items()}, jnp)

    def step(moments, row):
        mean = system.transition_matrix @ moments[0] + system.intercept
        covariance = system.transition_matrix @ moments[1] @ system.transition_matrix.T + jnp.diag(system.state_var)
        deviance = 0.0
        for value, loading, obs_var in zip(row, system.loadings, system.obs_var, strict=True):
            cross_covariance = covariance @ loading
            innovation = value - loading @ mean
            innovation_variance = loading @ cross_covariance + obs_var
            mean, covariance = (
                mean + cross_covariance * (innovation / innovation_variance),
                covariance - jnp.outer(cross_covariance, cross_covariance) / innovation_variance,
            )
            deviance += jnp.log(innovation_variance) + innovation * innovation / innovation_variance
        return (mean, covariance), deviance

    initial_moments = jnp.asarray(system.initial_mean), jnp.diag(system.initial_var)
    deviances = jax.lax.scan(step, initial_moments, case.y.reshape(len(case.y), -1))[1]
    return -0.5 * (deviances.sum() + case.y.size * np.log(2 * np.pi))


def _compute_volatility_log_likelihood(case, p):
    shocks = numpyro.sample("shocks", distributions.Normal().expand([len(case.y)])) * jnp.sqrt(p["state_var"])
    shocks = shocks.at[0].multiply((1 - p["phi"] ** 2) ** -0.5)

    def step(deviation, shock):
        next_deviation = p["phi"] * deviation + shock
        return next_deviation, next_deviation

    log_variances = p["mu"] + jax.lax.scan(step, 0.0, shocks)[1]
    return -0.5 * jnp.sum(log_variances + case.y**2 * jnp.exp(-log_variances))


def _compute_robust_level_log_likelihood(case, p):
    shocks = numpyro.sample("shocks", distributions.Normal().expand([len(case.y)]))
    levels = 1000 + jnp.cumsum(shocks * jnp.sqrt(p["level_var"] + 10_000 * (np.arange(len(case.y)) == 0)))
    return distributions.StudentT(p["df"], levels, jnp.sqrt(p["obs_var"])).log_prob(case.y).sum()


def _compute_seasonal_counts_log_likelihood(case, p):
    """The seasonal component is linear in its initial effects and shocks, so it is one constant matrix product."""
    row_count = len(case.y)
    effects = list(np.eye(11 + row_count))
    for t in range(11, 11 + row_count):
        effects[t] = effects[t] - sum(effects[t - 11 : t])
    initial_shocks = numpyro.sample("first", distributions.Normal().expand([13]))
    shocks = numpyro.sample("steps", distributions.Normal().expand([2, row_count]))
    level = 2 + initial_shocks[0] + jnp.cumsum(shocks[0]) * jnp.sqrt(p["level_var"])
    season = np.array(effects[11:]) @ jnp.append(initial_shocks[2:] * 0.1**0.5, shocks[1] * jnp.sqrt(p["seasonal_var"]))
    log_rates = level + season + initial_shocks[1] * case.inputs["law"]
    return jnp.sum(case.y * log_rates - jnp.exp(log_rates))


_LATENT_STATE_LIKELIHOODS = {
    "pound_dollar": _compute_volatility_log_likelihood,
    "nile_typo": _compute_robust_level_log_likelihood,
    "van_drivers_blocks": _compute_seasonal_counts_log_likelihood,
}


def _define_model(case):
    p = {
        name: numpyro.sample(name, _PRIORS[parameter.family](*parameter.arguments))
        for name, parameter in case.parameters.items()
    }
    numpyro.factor(
        "y",
        (compute_kalman_log_likelihood if case.name in SYSTEM_BUILDERS else _LATENT_STATE_LIKELIHOODS[case.name])(
            case, p
        ),
    )


def run_chain(case, warmup_count, draw_counts):
    """Run one chain and return its metrics after each of `draw_counts` draws.

    `warmup_count` and all `draw_counts` must be multiples of `draw_counts[0]`. "seconds" includes the warm-up and
    "drawing" excludes it. Neither includes compilation.
    """
    batch_size = draw_counts[0]
    model = functools.partial(_define_model, case)
    model_info = util.initialize_model(jax.random.key(0), model, init_strategy=init_to_median())
    init_kernel, sample_kernel = hmc.hmc(model_info.potential_fn, algo="NUTS")
    state = init_kernel(model_info.param_info, warmup_count, trajectory_length=None, rng_key=jax.random.PRNGKey(1))
    # Convert to arrays so that the input and output types of a batch are equal.
    state = jax.tree.map(np.asarray, state)

    def step(state, _):
        state = sample_kernel(state)
        return state, state.z

    def advance(state):
        return jax.lax.scan(step, state, length=batch_size)

    compile_seconds, compiled = time_call(lambda: jax.jit(advance).lower(state).compile())
    durations = []
    batches = []
    warmup_batch_count = warmup_count // batch_size
    for _ in range(warmup_batch_count + draw_counts[-1] // batch_size):
        seconds, (state, draws) = time_call(lambda state=state: jax.block_until_ready(compiled(state)))
        durations.append(seconds)
        batches.append(draws)
    values = jax.vmap(model_info.postprocess_fn)(
        jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches[warmup_batch_count:])
    )
    sample = np.array(
        [parameter.to_unconstrained(np.asarray(values[name])) for name, parameter in case.parameters.items()]
    )
    return [
        {
            "size": draw_count,
            "seconds": sum(durations[: warmup_batch_count + draw_count // batch_size]),
            "drawing": sum(durations[warmup_batch_count : warmup_batch_count + draw_count // batch_size]),
            "compile": compile_seconds,
            "error": case.compute_sample_error(sample[:, :draw_count]),
        }
        for draw_count in draw_counts
    ]
