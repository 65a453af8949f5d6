"""Run SBMI for the comparisons. Only `disable_steady_state` uses anything but the public interface."""

import math
from unittest import mock

import numpy as np
from scipy import special, stats

import sbmi_framework as sbmi
from examples.panels.factor import OneFactor
from examples.panels.yield_curve import YieldCurve
from sbmi_framework.numerics import kernels

from .harness import THREAD_COUNTS, require_agreement, time_call

# In nats, over a full series. It allows for statsmodels' steady-state approximation and for the chaotic dynamics of the
# growth model.
LOG_LIKELIHOOD_TOLERANCE = 1e-4
_EXAMPLE_MODELS = {"macro_factor": OneFactor, "yield_curve": YieldCurve}


def disable_steady_state():
    """Return a context manager that disables the steady-state Kalman optimization.

    A converged covariance is then still updated at every row, as in the JAX and numba peers.
    """
    return mock.patch.object(kernels, "_STEADY_STATE_MIN_ROWS", 10**12)


class FixedGrid:
    """A filter's forward pass on a fixed grid, with log-normal priors centred on `prior_medians`."""

    def __init__(self, model, prior_medians, y, *, grid_size=40, prior_log_sd=0.03, **options):
        self.y = y
        self._prior_log_medians = np.log(list(prior_medians.values()))
        self._prior_log_sd = prior_log_sd
        priors = {name: f"log_normal({math.log(median)}, {prior_log_sd})" for name, median in prior_medians.items()}
        self._engine_arguments = {"model": model, "priors": priors, "grid_size": grid_size, **options}

    def create_engine(self, threads):
        return sbmi.Engine(**self._engine_arguments, adapter="fixed", correct=False, threads=threads)

    def measure(self, context, min_seconds=1.5):
        """Return the nanoseconds per point and observation on one and on all threads, and the compile seconds."""
        first_call_seconds, self.result = time_call(lambda: self.create_engine(1).update(self.y[:20]).result())
        evaluation_count = self.result.grid.size * len(self.y)
        second_call_seconds, _ = time_call(lambda: self.create_engine(1).update(self.y[:20]).result())
        metrics = {"compile": max(first_call_seconds - second_call_seconds, 0)}
        for label, threads in THREAD_COUNTS.items():
            timing, engine = context.time_repeatedly(
                sbmi.Engine.update, min_seconds, lambda thread_count=threads: (self.create_engine(thread_count), self.y)
            )
            metrics[label] = {"ns": 1e9 * timing["seconds"] / evaluation_count, "busy": timing["busy"]}
        self.result = engine.result()
        return metrics | {"points": self.result.grid.size, "observations": len(self.y)}

    @property
    def points(self):
        """The parameters at each grid point of the measured run: (points, parameters)."""
        return np.column_stack(list(self.result.posterior.points.values()))

    def compute_log_likelihoods(self):
        """Recover each grid point's log likelihood from the posterior weights; NaN where a weight underflowed.

        The weights determine the values up to a constant. The constant is the log evidence of a fit with the
        parameters fixed at the point of largest weight.
        """
        weights = self.result.posterior.weights
        log_prior = stats.norm.logpdf(np.log(self.points), self._prior_log_medians, self._prior_log_sd).sum(axis=1)
        unnormalized = np.log(np.where(weights > 1e-290, weights, math.nan)) - self.result.grid.log_volumes - log_prior
        fixed_values = {name: values[weights.argmax()] for name, values in self.result.posterior.points.items()}
        mode_log_likelihood = (
            sbmi.Engine(**self._engine_arguments | {"priors": fixed_values}, correct=False).update(self.y).log_evidence
        )
        return unnormalized - unnormalized[weights.argmax()] + mode_log_likelihood

    def check_log_likelihoods(self, peer, log_likelihoods, point_indices=slice(None)):
        """Require agreement with a peer's `log_likelihoods` at `point_indices`; return the maximum difference."""
        expected = self.compute_log_likelihoods()[point_indices]
        return require_agreement(
            peer, np.max(abs(expected - log_likelihoods)[~np.isnan(expected)]), LOG_LIKELIHOOD_TOLERANCE
        )


def create_engine(case, priors=None, **options):
    model = _EXAMPLE_MODELS[case.name]() if case.name in _EXAMPLE_MODELS else sbmi.model(case.model, **case.settings)
    return sbmi.Engine(model, priors or case.priors, **options)


def fit_case(case, length=None, priors=None, **options):
    """Fit the first `length` rows of `case` with a new engine; return the dict that `sbmi fit --json` prints."""
    engine = create_engine(case, priors, **options)
    engine.update(case.y[:length], {name: values[:length] for name, values in case.inputs.items()})
    return engine.result().to_dict()


def get_warning_codes(result):
    return [warning.partition(":")[0] for warning in result["warnings"]]


def check_likelihood(peer, case, log_likelihood):
    """Require that a peer's exact `log_likelihood` at the posterior median equals SBMI's."""
    difference = log_likelihood - fit_case(case, priors=case.median)["log_evidence"]
    return require_agreement(f"{peer} on {case.name}", difference, LOG_LIKELIHOOD_TOLERANCE)


def check_particle_estimates(peer, case, estimates):
    """Require that a peer's log likelihood `estimates` at the median match SBMI's within Monte Carlo error."""
    expected = fit_case(case, priors=case.median)["log_evidence"]
    difference = special.logsumexp(estimates) - math.log(len(estimates)) - expected
    # The 0.3 allows for the Gaussian approximation of the second-order walk and for the small number of estimates.
    return require_agreement(f"{peer} on {case.name}", difference, 0.3 + 4 * stats.sem(estimates))
