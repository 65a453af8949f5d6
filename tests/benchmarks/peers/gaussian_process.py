"""The likelihood of a Matérn process of order 1.5, by celerite2."""

import numpy as np
from celerite2 import GaussianProcess, terms

from ..harness import RunContext

# celerite2's kernel equals Matérn's in the limit of eps = 0.
_EPS = 1e-5


def measure(quick, times, y, noise_variance, variance, length):
    """Return the seconds for one likelihood at new parameters, and the log likelihood."""
    times, y = np.array(times), np.array(y)

    def compute_log_likelihood():
        process = GaussianProcess(terms.Matern32Term(sigma=variance**0.5, rho=length, eps=_EPS))
        process.compute(times, diag=noise_variance, check_sorted=False)
        return process.log_likelihood(y)

    timing, log_likelihood = RunContext(quick).time_repeatedly(compute_log_likelihood)
    return timing["seconds"], log_likelihood
