"""Workloads that decide whether a mutant changes a result. They use nothing from the conformance kit.

Each oracle takes a component's class and returns a list of `(value, tolerance)`, which `has_changed` compares.
"""

import numpy as np

import sbmi_framework as sbmi

from .vector_filter import Example as NumPyFilter

TOLERANCE = 0.1
"""In posterior sd for a quantile, and in nats for a log likelihood."""


def _simulate_level(seed, row_count, state_sd):
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(0, state_sd, row_count).cumsum() + rng.normal(0, 2, row_count)
    values[7::9] = np.nan
    return values


_SHORT_SERIES = _simulate_level(1, 25, 1.0)
_LONG_SERIES = _simulate_level(2, 150, 1.0)
_COARSE_GRID = {"grid_size": 9, "adapter": "fixed"}


class _Logistic(sbmi.Model):
    parameters = {"rate": sbmi.Parameter(0.2, 1.5)}

    def initial(self, p):
        return sbmi.Normal(2, var=0.2)

    def transition(self, x, p):
        return sbmi.Normal(x + p.rate * x * (1 - x / 10), var=0.1)

    def observation(self, x, p):
        return sbmi.Normal(3 * x, var=2)


class _Tracking(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter(low=0, prior="log_normal(0, 1)")}

    def initial(self, p):
        return sbmi.Normal([30, 10, -1], var=[4, 4, 0.1])

    def transition(self, x, p):
        return sbmi.Normal([x[0] + x[2], x[1] + np.sin(x[2]), 0.9 * x[2]], var=[0.1, 0.1, 0.05])

    def observation(self, x, p):
        return sbmi.Normal([np.hypot(x[0], x[1]), x[0] - x[1]], var=p.obs_var)


def _simulate_with_gaps(model, parameters):
    values = model.simulate(parameters, 25, seed=3).observations
    values.flat[4::7] = np.nan
    values[12] = np.nan
    return values


_FILTER_WORKLOADS = [
    (_Logistic(), _simulate_with_gaps(_Logistic(), {"rate": 0.5})),
    (_Tracking(), _simulate_with_gaps(_Tracking(), {"obs_var": 0.7})),
]


def _summarize_fit(model, values, priors=None, **options):
    """Return the log evidence and each parameter's quantiles, with their tolerances."""
    result = sbmi.Engine(model, priors, threads=1, correct=False, **options).update(values).result()
    summary = [(result.log_evidence, TOLERANCE)]
    for name in result.posterior.names:
        low, median, high = result.posterior.quantile(name, [0.16, 0.5, 0.84])
        summary += [(quantile, TOLERANCE * (high - low) / 2) for quantile in (low, median, high)]
    return summary


def run_filter(filter_class):
    summary = []
    for model, values in _FILTER_WORKLOADS:
        is_accepted = filter_class().refusal(model.equations()) is None
        summary.append((is_accepted, 0))
        if is_accepted:
            summary += _summarize_fit(model, values, filter=filter_class(), grid_size=40, adapter="fixed")
    return summary


def run_noisy_filter(filter_class):
    """Average 300 runs, so that a mutant that changes only the random numbers stays within the tolerances."""
    (model, values), filter = _FILTER_WORKLOADS[0], filter_class()
    equations, parameters = model.equations(), np.linspace(0.5, 0.5001, 300)[None]
    rows = equations.rows(values[:, None])
    state, terms = filter.advance(
        equations, parameters, filter.initial_state(equations, parameters), rows, filter.terms
    )
    mean, variance = (moment.mean() for moment in filter.moments(equations, state))
    return [(terms["predictive"].mean(), 2 * TOLERANCE), (mean, TOLERANCE * variance**0.5), (variance, 0.2 * variance)]


def run_level_fits(option, component_class):
    """Pass the component as the engine's `option`, with vague and with misplaced priors."""
    misplaced_priors = {"state_var": "log_normal(-4, 0.6)", "obs_var": "log_normal(5, 0.6)"}
    return [
        *_summarize_fit("local_level", _LONG_SERIES, **{option: component_class()}),
        *_summarize_fit("local_level", _LONG_SERIES, misplaced_priors, **{option: component_class()}),
    ]


def run_prior(prior_class):
    return _summarize_fit("local_level", _SHORT_SERIES, {"state_var": prior_class(3.0)}, initializer="prior")


def run_model(model_class):
    return _summarize_fit(model_class(), _SHORT_SERIES - 50, filter=NumPyFilter(), **_COARSE_GRID)


def run_block(block_class):
    return _summarize_fit(sbmi.block("level") + block_class(), _SHORT_SERIES, filter=NumPyFilter(), **_COARSE_GRID)


def run_family(family_class):
    """Evaluate the log likelihood of a known signal, and the link. A fit would compile a filter."""
    y = np.random.default_rng(4).weibull(2.5, 25) * np.exp(1.5)
    model = sbmi.Formula(sbmi.block("level"), family_class())
    equations = model.equations({"level_var": 1.0, "shape": 2.5})
    evaluate = equations.at(np.empty(0), [1.5], equations.rows(y[:, None]).T)
    log_likelihood = evaluate(equations.observation.log_density_anywhere(equations.y)).sum()
    return [(log_likelihood, TOLERANCE), (np.median(family_class().link(y, {})), TOLERANCE)]


def has_changed(summary, original_summary):
    """Return whether any value is NaN, or differs from the original's by more than the original's tolerance."""
    if len(summary) != len(original_summary):
        return True
    (values, _), (original_values, tolerances) = (np.array(rows, dtype=float).T for rows in (summary, original_summary))
    return not (np.abs(values - original_values) <= tolerances).all()
