"""Slow, simple reference implementations. They share no code with the product."""

import json
import math
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special

LEVELS = (0.025, 0.5, 0.975)
ROOT = Path(__file__).parents[1]


@numba.njit
def compute_local_level_log_likelihood(y, obs_var, state_var, x0_mean, x0_var):
    """Run the Kalman filter for each pair of the one-dimensional arrays `obs_var` and `state_var`."""
    log_likelihoods = np.zeros(len(obs_var))
    for i in range(len(obs_var)):
        mean, variance, determinant, deviance = x0_mean, x0_var, 1.0, 0.0
        for value in y:
            variance += state_var[i]
            if not math.isnan(value):
                y_variance = variance + obs_var[i]
                determinant *= 2 * math.pi * y_variance
                deviance += (value - mean) ** 2 / y_variance
                mean, variance = mean + variance / y_variance * (value - mean), variance * obs_var[i] / y_variance
                # The logarithm is slow, so it is taken only to keep the product in range.
                if not 1e-100 < determinant < 1e100:
                    determinant, deviance = 1.0, deviance + math.log(determinant)
        log_likelihoods[i] = -0.5 * (deviance + math.log(determinant))
    return log_likelihoods


def run_dense_filter(x, log_initial, transition, log_likelihoods, min_density=0):
    """Return a scalar state's log likelihood and final filtering density, on the uniform lattice `x`.

    `transition(t)` returns the mean and variance of the next state. `log_likelihoods` has an array over `x` per row.
    Nodes with a filtering density below `min_density` are not propagated.
    """
    spacing = x[1] - x[0]
    density, total, kernel, cached_mean = np.exp(log_initial), 0.0, None, None
    for t, log_likelihood in enumerate(log_likelihoods, start=1):
        mean, variance = transition(t)
        is_source = density >= min_density
        if cached_mean is None or not np.array_equal(cached_mean, mean[is_source]):
            cached_mean = mean[is_source]
            exponents = -0.5 / variance * (x[:, None] - cached_mean) ** 2
            # `exp` is slow where it underflows.
            kernel = np.exp(exponents, out=np.zeros(exponents.shape), where=exponents > -700)
            kernel /= math.sqrt(2 * math.pi * variance)
        density = kernel @ density[is_source] * spacing * np.exp(log_likelihood - log_likelihood.max())
        total += math.log(density.sum() * spacing) + log_likelihood.max()
        density /= density.sum() * spacing
    return total, density


class BruteForcePosterior:
    """A posterior on a uniform grid of unconstrained values, with `size` nodes per axis.

    The grid starts on `bounds`, a `(low, high)` for each axis. Each refinement shrinks it to the region within
    `cutoff_nats` of the maximum.
    """

    def __init__(self, log_posterior, bounds, size, refinement_count=3, cutoff_nats=22):
        for _ in range(refinement_count + 1):
            self.axes = [np.linspace(low, high, size) for low, high in bounds]
            points = np.array(np.meshgrid(*self.axes, indexing="ij"))
            self.values = np.fmax(log_posterior(points.reshape(len(bounds), -1)), -1e300).reshape(points.shape[1:])
            significant_indices = np.nonzero(self.values > self.values.max() - cutoff_nats)
            bounds = [
                (axis[max(indices.min() - 2, 0)], axis[min(indices.max() + 2, size - 1)])
                for axis, indices in zip(self.axes, significant_indices, strict=True)
            ]
        self.log_evidence = special.logsumexp(self.values) + sum(math.log(axis[1] - axis[0]) for axis in self.axes)

    def compute_quantiles_and_sd(self, axis):
        """Return the marginal quantiles at `LEVELS` and the marginal sd, on the unconstrained scale."""
        log_marginal = special.logsumexp(np.moveaxis(self.values, axis, 0).reshape(len(self.axes[axis]), -1), axis=1)
        nodes = np.linspace(*self.axes[axis][[0, -1]], 20_001)
        mass = np.exp(
            interpolate.Akima1DInterpolator(self.axes[axis], np.maximum(log_marginal - log_marginal.max(), -80))(nodes)
        )
        mass /= mass.sum()
        return np.interp(LEVELS, np.cumsum(mass) - mass / 2, nodes), math.sqrt(mass @ (nodes - mass @ nodes) ** 2)

    def compute_quantile_error(self, posterior, transforms):
        """Return the maximum error of the quantiles of `posterior`, in sd.

        `transforms` maps each parameter's name, in the order of the axes, to its unconstraining function.
        """
        errors = []
        for axis, (name, transform) in enumerate(transforms.items()):
            expected, sd = self.compute_quantiles_and_sd(axis)
            errors.append(np.abs(transform(posterior.quantile(name, LEVELS)) - expected).max() / sd)
        return max(errors)


def load_reference_case(name):
    """Return a stored case, with its exact posterior, and its data. Skip the test if the data are unavailable."""
    case = json.loads((ROOT / "tests/data/reference" / f"{name}.json").read_text())
    for directory in (ROOT / "tests", ROOT / "sbmi_framework", ROOT.parent / "shared"):
        if (directory / case["data"]).exists():
            return case, pd.read_csv(directory / case["data"])
    return pytest.skip(f"{case['data']} may not be distributed, and is not in ../shared")


def compute_reference_error(case, posterior):
    """Return the maximum error of the quantiles of `posterior` against those of `case`, in sd."""
    transforms = {"log": math.log, "atanh": math.atanh, "identity": float}
    return max(
        abs(
            transforms[expected["scale"]](posterior.quantile(name, float(level)))
            - transforms[expected["scale"]](quantile)
        )
        / expected["sd_on_scale"]
        for name, expected in case["exact"]["parameters"].items()
        for level, quantile in expected["quantiles"].items()
    )


def estimate_second_order_walk_log_likelihood(y, trials, state_var, x0_var, slope_var, draw_count=4000):
    """Estimate the log likelihood of binomial counts whose logit is a second-order random walk.

    The method is antithetic importance sampling from the Laplace approximation of the path.
    """
    t = np.arange(1, len(y) + 1.0)
    # The path as a linear function of independent standard normals.
    design = np.column_stack(
        [np.full(len(t), x0_var**0.5), t * slope_var**0.5, np.tril(t[:, None] - t + 1) * state_var**0.5]
    )
    # Newton's method, with a limit on the step length.
    mode = np.zeros(design.shape[1])
    for _ in range(30):
        p = special.expit(design @ mode)
        precision = np.eye(len(mode)) + design.T * (trials * p * (1 - p)) @ design
        step = np.linalg.solve(precision, design.T @ (y - trials * p) - mode)
        mode += step / max(1, np.abs(design @ step).max() / 2)
        if np.abs(step).max() < 1e-6:
            break
    root = np.linalg.cholesky(precision)
    noise = np.random.default_rng(0).standard_normal((len(mode), draw_count // 2))
    noise = np.hstack([noise, -noise])
    sample = mode[:, None] + linalg.solve_triangular(root.T, noise)
    x = design @ sample
    log_weights = y @ x - trials @ np.logaddexp(0, x) + 0.5 * ((noise**2).sum(axis=0) - (sample**2).sum(axis=0))
    log_constant = np.log(special.comb(trials, y)).sum() - np.log(root.diagonal()).sum()
    return special.logsumexp(log_weights) - math.log(draw_count) + log_constant
