"""Reference cases and the error of an estimate relative to their exact posteriors.

Errors are in posterior standard deviations on the unconstrained scale. This module does not import SBMI, so that the
peers can use it.
"""

import ast
import copy
import csv
import json
import math
from pathlib import Path

import numpy as np
from scipy import stats

from .harness import ROOT

DEFAULT_CASES = (
    "nile_prior1",
    "nile_prior2",
    "nile_prior3",
    "level_long",
    "level_break",
    "tokyo_rw1",
    "tokyo_rw2",
    "pound_dollar",
    "growth_1",
)
LEVELS = (0.025, 0.5, 0.975)
# One case per model. At its posterior median a bootstrap filter is precise enough to check a likelihood.
LIKELIHOOD_CHECK_CASES = ("nile_prior3", "tokyo_rw1", "tokyo_rw2", "pound_dollar", "growth_1")

_DATA_DIRECTORIES = (ROOT / "tests/data", ROOT / "sbmi_framework/data", ROOT.parent / "shared/data")
_PRIOR_FAMILIES = {
    "inverse_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "normal": stats.norm,
    "log_normal": lambda mean, sd: stats.lognorm(sd, scale=math.exp(mean)),
    "beta": lambda a, b, low, high: stats.beta(a, b, low, high - low),
}
# Scale name -> (map to the unconstrained scale, inverse map, log Jacobian of the inverse up to a constant).
_TRANSFORMS = {
    "identity": (np.positive, np.positive, np.zeros_like),
    "log": (np.log, lambda unconstrained: np.exp(np.clip(unconstrained, -300, 300)), np.positive),
    "atanh": (np.arctanh, np.tanh, lambda unconstrained: -2 * np.log(np.cosh(unconstrained))),
    "logit(-1, 1)": (
        lambda x: 2 * np.arctanh(x),
        lambda unconstrained: np.tanh(unconstrained / 2),
        stats.logistic.logpdf,
    ),
}


class ReferenceParameter:
    """A parameter's prior and exact posterior summary (`quantiles`, `sd`), on the unconstrained scale."""

    def __init__(self, prior, exact):
        self.family, arguments = prior.rstrip(")").split("(")
        self.arguments = ast.literal_eval(arguments)
        self._prior = _PRIOR_FAMILIES[self.family](*self.arguments)
        self.to_unconstrained, self.to_natural, self._log_jacobian = _TRANSFORMS[exact["scale"]]
        self.quantiles = self.to_unconstrained([exact["quantiles"][str(level)] for level in LEVELS])
        self.sd = exact["sd_on_scale"]

    def draw(self, draw_count, rng=None):
        return self.to_unconstrained(self._prior.rvs(size=draw_count, random_state=rng))

    @property
    def prior_median(self):
        return self.to_unconstrained(self._prior.median())

    def compute_log_prior(self, unconstrained):
        return self._prior.logpdf(self.to_natural(unconstrained)) + self._log_jacobian(unconstrained)


class ReferenceCase:
    """A model, priors, series and exact posterior, loaded from tests/data/reference."""

    def __init__(self, name, length=None, priors=None):
        """Load case `name`. If its data file is missing, `skip_reason` is set and `y` is not.

        `length` truncates the series for quick runs and `priors` overrides the case's priors. Either one invalidates
        the exact posterior, and therefore the computed errors.
        """
        spec = json.loads((ROOT / f"tests/data/reference/{name}.json").read_text())
        self.name = name
        self.model = spec["model"]
        self.settings = spec["set"]
        self.priors = priors or spec["priors"]
        self.log_evidence = spec["exact"]["log_evidence"]
        self.parameters = {
            key: ReferenceParameter(prior, spec["exact"]["parameters"][key]) for key, prior in self.priors.items()
        }
        file_name = Path(spec["data"]).name
        self.path = next(
            (directory / file_name for directory in _DATA_DIRECTORIES if (directory / file_name).exists()), None
        )
        self.skip_reason = None if self.path else f"{file_name} may not be redistributed and is not in ../shared/data"
        if self.path:
            rows = list(csv.DictReader(self.path.read_text().splitlines()))[:length]
            columns = np.atleast_1d(spec["column"])
            self.y = np.array([[float(row[column]) for column in columns] for row in rows])
            self.y = self.y[:, 0] if len(columns) == 1 else self.y
            self.inputs = {
                key: np.array([float(row[column]) for row in rows]) for key, column in spec["inputs"].items()
            }

    @property
    def median(self):
        """The exact posterior medians on the natural scale, by parameter name."""
        return {
            name: float(parameter.to_natural(parameter.quantiles[1])) for name, parameter in self.parameters.items()
        }

    def to_natural(self, unconstrained):
        """Convert unconstrained values of shape (..., parameters) to natural values by parameter name."""
        return {
            name: parameter.to_natural(unconstrained[..., index])
            for index, (name, parameter) in enumerate(self.parameters.items())
        }

    def compute_log_prior(self, unconstrained):
        return sum(
            parameter.compute_log_prior(unconstrained[..., index])
            for index, parameter in enumerate(self.parameters.values())
        )

    def with_series(self, y, sample=None, weights=None):
        """Return a copy with the series `y`.

        If provided, a large `sample` of shape (parameters, draws) and its `weights` replace the exact posterior.
        """
        case = copy.deepcopy(self)
        case.y = y
        for parameter, draws in zip(case.parameters.values(), () if sample is None else sample, strict=False):
            parameter.quantiles = compute_weighted_quantiles(draws, weights)
            parameter.sd = math.sqrt(np.cov(draws, aweights=weights))
        return case

    def compute_result_error(self, result):
        """Return the maximum quantile error of `result`, the dict that `sbmi fit --json` prints."""
        quantiles = {name: result["parameters"][name]["quantiles"] for name in self.parameters}
        return self._compute_quantile_error(
            parameter.to_unconstrained([quantiles[name][str(level)] for level in LEVELS])
            for name, parameter in self.parameters.items()
        )

    def compute_sample_error(self, sample, weights=None):
        """Return the maximum quantile error of an unconstrained `sample` of shape (parameters, draws)."""
        weights = np.ones(len(sample[0])) if weights is None else weights
        return self._compute_quantile_error(compute_weighted_quantiles(draws, weights) for draws in sample)

    def compute_point_error(self, point):
        """Return the maximum distance of an unconstrained point estimate from the exact medians."""
        pairs = zip(point, self.parameters.values(), strict=True)
        return float(max(abs(estimate - parameter.quantiles[1]) / parameter.sd for estimate, parameter in pairs))

    def _compute_quantile_error(self, quantiles):
        pairs = zip(quantiles, self.parameters.values(), strict=True)
        max_error = np.max([abs(estimate - parameter.quantiles) / parameter.sd for estimate, parameter in pairs])
        return math.inf if np.isnan(max_error) else float(max_error)


def measure_cases(context, measure, names=DEFAULT_CASES):
    """Return `measure(case)` by case name, or `{"skipped": reason}` for a case without data."""
    cases = (ReferenceCase(name, context.select_size(None, 15)) for name in names)
    return {case.name: {"skipped": case.skip_reason} if case.skip_reason else measure(case) for case in cases}


def compute_weighted_quantiles(draws, weights):
    order = np.argsort(draws)
    return np.interp(LEVELS, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), draws[order])
