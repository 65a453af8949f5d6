"""The bootstrap filter of the `particles` package. Its X_0 is SBMI's x_1."""

import statistics
import time

import numpy as np
import particles
from particles import distributions, state_space_models


class Growth(state_space_models.StateSpaceModel):
    def PX0(self):
        distribution = distributions.ProbDist()
        distribution.rvs = lambda size: self.PX(0, distributions.Normal().rvs(size)).rvs(size)
        return distribution

    def PX(self, t, xp):
        return distributions.Normal(xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * (t + 1)), self.state_var**0.5)

    def PY(self, t, xp, x):
        return distributions.Normal(x**2 / 20, self.obs_var**0.5)


def measure(name, parameters, y, particle_count, run_count):
    if name == "growth":
        model = Growth(**parameters)
    else:
        model = state_space_models.StochVol(
            mu=parameters["mu"], rho=parameters["phi"], sigma=parameters["state_var"] ** 0.5
        )
    durations, log_likelihoods = [], []
    # The library draws from NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    for _ in range(run_count):
        smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=y), N=particle_count, collect="off")
        start_time = time.perf_counter()
        smc.run()
        durations.append(time.perf_counter() - start_time)
        log_likelihoods.append(float(smc.logLt))
    # The median excludes the first run, which compiles the resampling code.
    return {"seconds": statistics.median(durations), "logs": log_likelihoods}
