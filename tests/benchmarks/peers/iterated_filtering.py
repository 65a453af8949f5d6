"""Iterated filtering (IF2) from pypomp, on the growth model. Its parameters are the log variances."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

# The sd of the parameters' random walk per row, and the fraction of it that remains after 50 iterations. With the
# customary fraction of 0.5 the estimate varies by more than one posterior sd.
_PERTURBATION_SD = 0.02
_COOLING_FRACTION = 0.1


def _sample_initial_state(theta_, key, covars, t0):
    return {"x": jax.random.normal(key)}


@pypomp.vectorized
def _sample_transition(X_, theta_, key, covars, t, dt):
    x = X_["x"]
    noise = jnp.exp(theta_["state_var"] / 2) * jax.random.normal(key, x.shape)
    return {"x": x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * (t + dt)) + noise}


def _compute_log_density(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.norm.logpdf(Y_["y"], X_["x"] ** 2 / 20, jnp.exp(theta_["obs_var"] / 2))


class IteratedFilter:
    def __init__(self, case):
        self._names = list(case.parameters)
        median = {name: float(parameter.quantiles[1]) for name, parameter in case.parameters.items()}
        series = pd.DataFrame({"y": case.y}, index=np.arange(1.0, len(case.y) + 1))
        model = pypomp.Pomp(
            series,
            pypomp.PompParameters(median),
            ["x"],
            0.0,
            _sample_initial_state,
            _sample_transition,
            dmeas=_compute_log_density,
            nstep=1,
        )
        self._model = model.to_struct()
        self._median = jnp.array([list(median.values())])
        assert list(self._model.param_names) == self._names

    def compute_log_likelihoods(self):
        """Return five independent particle filter estimates at the exact posterior median."""
        keys = jax.random.split(jax.random.key(0), (1, 5))
        return np.ravel(pypomp.functional.pfilter(self._model, self._median, J=4000, keys=keys)["logLik"]).astype(float)

    def maximize(self, start, particle_count, iteration_count, seed):
        """Run IF2 from the unconstrained point `start` and return the final estimate."""
        perturbation = pypomp.RWSigma(dict.fromkeys(self._names, _PERTURBATION_SD)).geometric_cooling(_COOLING_FRACTION)
        keys = jax.random.split(jax.random.key(seed), 1)
        trace = pypomp.functional.mif(
            self._model, jnp.array([start]), particle_count, iteration_count, perturbation, keys
        )[1]
        return np.asarray(trace[0, -1], float)
