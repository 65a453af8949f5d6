"""Whole fits with a component, compared with a posterior that is computed without the engine."""

import functools
import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np
lazy from scipy import interpolate

from ..api.engine import Engine
from ..numerics import Array
from .fixed_problems import simulate_series
from .references import solve_on_lattice
from .samples import RANDOM_WALK, Sample, ScalarSample, compute_normal_log_density
from .suite import require, require_close

_LEVELS = np.array([0.1, 0.5, 0.9])
_FINE_NODE_COUNT = 201
# The lattice filter is slow, so its log likelihood is interpolated between this many nodes per parameter.
_LATTICE_NODE_COUNT = 11


@attrs.frozen(eq=False, repr=False, slots=False)
class FitScenario:
    """A series simulated from `model`, whose parameters are variances with log-normal priors."""

    model: Sample
    true_values: Mapping[str, float]
    prior_means: Mapping[str, float]
    """The prior mean of each log variance."""
    prior_sd: float
    """The prior sd of each log variance."""
    row_count: int

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.row_count} rows simulated at {dict(self.true_values)}\npriors: {self.priors}"

    @property
    def priors(self) -> dict[str, str]:
        return {name: f"log_normal({mean}, {self.prior_sd})" for name, mean in self.prior_means.items()}

    @functools.cached_property
    def observations(self) -> Array:
        point = np.array([self.true_values[name] for name in self.model.parameters])
        is_missing = np.zeros((self.row_count, 1), dtype=bool)
        series = simulate_series(self.model, point, {}, np.arange(1.0, self.row_count + 1), is_missing, seed=0)
        return series.observations[:, 0]

    def _compute_log_likelihood(self, axes: list[Array]) -> Array:
        """Return the exact log likelihood on the Cartesian product of `axes`, which hold log variances."""
        if isinstance(self.model, ScalarSample):
            nodes = [np.linspace(axis[0], axis[-1], _LATTICE_NODE_COUNT) for axis in axes]
            values = np.empty([_LATTICE_NODE_COUNT] * len(axes))
            for index in np.ndindex(values.shape):
                point = {
                    name: math.exp(axis[i]) for name, axis, i in zip(self.model.parameters, nodes, index, strict=True)
                }
                values[index] = solve_on_lattice(self.model, SimpleNamespace(**point), self.observations).log_likelihood
            for axis_index, axis in enumerate(axes):
                values = interpolate.CubicSpline(nodes[axis_index], values, axis=axis_index)(axis)
            return values
        assert self.model is RANDOM_WALK, "no other linear model has a closed form here"
        # The observations have the covariance q K + r I, which the eigenvectors of K diagonalize.
        t = np.arange(1, self.row_count + 1)
        eigenvalues, eigenvectors = np.linalg.eigh(1.0 + np.minimum.outer(t, t))
        squares = np.square(self.observations @ eigenvectors)
        variances = (q * eigenvalues + np.exp(axes[1])[:, None] for q in np.exp(axes[0]))
        return np.array([-0.5 * (np.log(2 * np.pi * row) + squares / row).sum(axis=1) for row in variances])

    @functools.cached_property
    def exact_summary(self) -> tuple[Array, Array, float]:
        """The quantiles, (parameters, levels), and sds, (parameters,), of the log variances; and the log evidence."""
        axes, log_priors = [], []
        for name in self.model.parameters:
            true_value, mean = math.log(self.true_values[name]), self.prior_means[name]
            radius = min(4 * self.prior_sd, 3.0)
            axes.append(np.linspace(min(true_value, mean) - radius, max(true_value, mean) + radius, _FINE_NODE_COUNT))
            log_priors.append(
                compute_normal_log_density(axes[-1] - mean, self.prior_sd**2) + math.log(axes[-1][1] - axes[-1][0])
            )
        log_masses = self._compute_log_likelihood(axes) + functools.reduce(np.add.outer, log_priors)
        log_evidence = float(np.logaddexp.reduce(log_masses, axis=None))
        quantiles, sds = [], []
        for index, axis in enumerate(axes):
            masses = np.moveaxis(np.exp(log_masses - log_evidence), index, 0).reshape(len(axis), -1).sum(axis=1)
            quantiles.append(np.interp(_LEVELS, masses.cumsum() - masses / 2, axis))
            sds.append(math.sqrt(masses @ (axis - masses @ axis) ** 2))
        return np.array(quantiles), np.array(sds), log_evidence

    def require_accurate_fit(self, tolerance_in_sd: float, tolerance_in_nats: float, **engine_options: Any) -> None:
        """Fit the series with `engine_options`, and compare the posterior quantiles and the log evidence."""
        result = Engine(self.model, self.priors, threads=1, **engine_options).update(self.observations).result()
        expected_quantiles, sds, expected_log_evidence = self.exact_summary
        for name, expected, sd in zip(self.model.parameters, expected_quantiles, sds, strict=True):
            actual = np.log(result.posterior.quantile(name, _LEVELS))
            error = np.abs(actual - expected).max() / sd
            require(
                error <= tolerance_in_sd,
                f"The posterior of {name} is {error:.2g} sd from the exact one; the limit is {tolerance_in_sd:.2g}. "
                f"Its quantiles at {_LEVELS} are {np.exp(actual).round(4)}, but should be {np.exp(expected).round(4)}.",
            )
        require_close("The log evidence", result.log_evidence, expected_log_evidence, tolerance_in_nats)


NARROWING_POSTERIOR = FitScenario(RANDOM_WALK, {"q": 0.5, "r": 1.0}, {"q": 0, "r": 0}, 3.0, 300)
"""The first grid is far coarser than the posterior."""
MOVING_POSTERIORS = (
    FitScenario(RANDOM_WALK, {"q": 8.0, "r": 1.0}, {"q": -1.2, "r": 0}, 0.5, 200),
    FitScenario(RANDOM_WALK, {"q": 0.3, "r": 1.0}, {"q": -1.2, "r": 3.4}, 0.5, 200),
)
"""The posterior leaves the first grid through an upper edge, or through a lower edge."""
