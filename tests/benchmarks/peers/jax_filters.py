"""Log likelihoods in dynamax and in hand-written JAX.

Each builder returns a function of `(points, y)`, where a row of `points` is (obs_var, state_var), that gives one log
likelihood per point. dynamax starts from the distribution of x_1, so the builders compute the first prediction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import generalized_gaussian_ssm as generalized
from dynamax import nonlinear_gaussian_ssm as nonlinear
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from dynamax.utils.utils import psd_solve

from ..harness import RunContext, time_call

jax.config.update("jax_enable_x64", True)
# dynamax adds 1e-9 to the diagonal before each solve. The growth model amplifies that to hundredths of a nat, which
# would require a looser tolerance in the check that both implementations compute the same likelihood.
psd_solve.__defaults__ = (0.0,)

# In one dimension SBMI's `ukf` equals the three-point Gauss-Hermite rule; `quadrature` has seven nodes.
_NODE_COUNTS = {"ukf": 3, "quadrature": 7}


def measure(quick, builder, options, points, y):
    """Time the function that `builder(**options)` returns, compiled ahead of time and with inputs on the device.

    Returns the timings and the log likelihood at each of `points`.
    """
    compute_log_likelihoods, points, y = _BUILDERS[builder](**options), np.array(points), np.array(y)
    arguments = jax.device_put((points, y))
    compile_seconds, compiled = time_call(lambda: jax.jit(compute_log_likelihoods).lower(*arguments).compile())
    timing, values = RunContext(quick).time_repeatedly(lambda: compiled(*arguments).block_until_ready(), min_seconds=3)
    assert values.dtype == np.float64
    metrics = {
        "ns": 1e9 * timing["seconds"] / (len(points) * len(y)),
        "busy": timing["busy"],
        "compile": compile_seconds,
    }
    return metrics, np.asarray(values)


def build_dynamax_kalman(dynamics, loadings, x0_mean, x0_var):
    dynamics, loadings = np.array(dynamics), np.array(loadings)
    state_identity = np.eye(len(dynamics))
    observation_identity = np.eye(len(loadings))

    def compute_log_likelihood(point, y):
        obs_cov = point[0] * observation_identity
        state_cov = point[1] * state_identity
        initial_moments = (
            jnp.asarray(dynamics @ np.full(len(state_identity), x0_mean)),
            x0_var * dynamics @ dynamics.T + state_cov,
        )
        parameters = make_lgssm_params(
            *initial_moments, jnp.asarray(dynamics), state_cov, jnp.asarray(loadings), obs_cov
        )
        # Only the log likelihood is returned, so XLA eliminates the filtered moments.
        return lgssm_filter(parameters, y.reshape(len(y), -1)).marginal_loglik

    return jax.vmap(compute_log_likelihood, (0, None))


def build_local_level_scan(x0_mean, x0_var):
    """Build a hand-optimized local-level Kalman filter: scalar recursions vectorized over the grid points."""

    def compute_log_likelihoods(points, y):
        obs_var, state_var = points.T

        def step(carry, value):
            mean, variance, deviance = carry
            predicted_variance = variance + state_var
            innovation_variance = predicted_variance + obs_var
            innovation = value - mean
            gain = predicted_variance / innovation_variance
            return (
                mean + gain * innovation,
                gain * obs_var,
                deviance + jnp.log(innovation_variance) + innovation**2 / innovation_variance,
            ), None

        ones = jnp.ones(len(points))
        (_, _, deviance), _ = jax.lax.scan(step, (x0_mean * ones, x0_var * ones, 0 * ones), y)
        return -0.5 * (deviance + len(y) * np.log(2 * np.pi))

    return compute_log_likelihoods


def build_dynamax_growth(filter_name, *, squared):
    """Build dynamax's equivalent of `filter_name` for the growth model, observed as x²/20 if `squared`, else x."""

    def transition(x, t):
        return x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * t)

    def observation(x, t):
        return 0.05 * x * x if squared else x

    if filter_name == "ekf":
        mean = transition(0.0, 1.0)
        variance = jax.grad(transition)(0.0, 1.0) ** 2
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODE_COUNTS[filter_name])
        mean = np.average(transition(nodes, 1.0), weights=weights)
        variance = np.average((transition(nodes, 1.0) - mean) ** 2, weights=weights)

    def compute_log_likelihood(point, y):
        obs_cov, state_cov = point.reshape(2, 1, 1)
        y, t = y.reshape(-1, 1), jnp.arange(1.0, len(y) + 1)[:, None]
        model_arguments = jnp.array([mean]), variance + state_cov, transition, state_cov, observation
        if filter_name == "quadrature":
            model = generalized.ParamsGGSSM(*model_arguments, lambda x, t: obs_cov)
            rule = generalized.GHKFIntegrals(_NODE_COUNTS[filter_name])
            return generalized.conditional_moments_gaussian_filter(model, rule, y, t).marginal_loglik
        model = nonlinear.ParamsNLGSSM(*model_arguments, obs_cov)
        if filter_name == "ekf":
            return nonlinear.extended_kalman_filter(model, y, t, output_fields=[]).marginal_loglik
        rule = nonlinear.UKFHyperParams(alpha=1.0, beta=0, kappa=2)
        return nonlinear.unscented_kalman_filter(model, y, rule, t, output_fields=[]).marginal_loglik

    return jax.vmap(compute_log_likelihood, (0, None))


_BUILDERS = {
    builder.__name__: builder for builder in (build_dynamax_kalman, build_local_level_scan, build_dynamax_growth)
}
