"""Every combination of filter, rule, adapter and interpolator, including the example plugins."""

import functools
import importlib.util
import itertools
import json
from importlib import resources
from pathlib import Path

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.registry.discovery import HOST_DISTRIBUTION, Registry, list_entry_points

COMPONENTS = Registry(point for point in list_entry_points() if point.dist.name == HOST_DISTRIBUTION)
for source in sorted(Path(__file__).parents[2].glob("examples/sbmi-*/sbmi_*.py")):
    spec = importlib.util.spec_from_file_location(source.stem, source)
    spec.loader.exec_module(plugin := importlib.util.module_from_spec(spec))
    COMPONENTS.add_plugin(plugin, source.parent.name)

KINDS = ("filter", "rule", "adapter", "interpolator")
SMALL_SAMPLE_SPECS = {"scatter": "scatter(points=256)"}
MODEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
SERIES = np.array([0.4, 1.9, np.nan, 3.1, 0.2, -1.5, -0.3, 2.4])


@functools.cache
def compute_exact_posterior(infers_state_var, power, scaled_filter):
    """Return the log evidence, and the median and sd of log obs_var, from the joint normal density on a dense grid.

    A `ScaledFilter` defines a different likelihood, which its own tests verify. With `scaled_filter`, that likelihood
    is summed on the same grid.
    """
    u = np.linspace(-5, 5, 81)
    log_q = u if infers_state_var else np.zeros(1)
    t = np.flatnonzero(~np.isnan(SERIES)) + 1
    y, r, q = SERIES[t - 1], np.exp(u)[:, None, None, None], np.exp(log_q)[:, None, None]
    covariance = 4 + q * np.minimum.outer(t, t) + r * np.eye(len(t))
    likelihood = np.exp(-0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.inv(covariance) @ y @ y))
    if scaled_filter:
        equations, points = MODEL.equations(), np.exp(np.meshgrid(u, log_q, indexing="ij")).reshape(2, -1)
        initial_state, rows = scaled_filter.initial_state(equations, points), equations.rows(SERIES[:, None])
        terms = scaled_filter.advance(equations, points, initial_state, rows, ("predictive",))[1]
        likelihood = np.exp(terms["predictive"]).reshape(likelihood.shape)
    prior_r, prior_q = (np.exp(-0.5 * (v / 0.7) ** 2) / np.exp(-0.5 * (v / 0.7) ** 2).sum() for v in (u, log_q))
    mass = prior_r * (likelihood**power @ prior_q)
    mean = mass @ u / mass.sum()
    median = np.interp(0.5, (np.cumsum(mass) - mass / 2) / mass.sum(), u)
    return np.log(prior_r @ likelihood @ prior_q), median, np.sqrt(mass @ (u - mean) ** 2 / mass.sum())


def test_example_plugins_are_registered():
    assert "ensemble" in COMPONENTS.entries["filter"]
    assert "kriging" in COMPONENTS.entries["interpolator"]


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize("names", list(itertools.product(*(COMPONENTS.entries[kind] for kind in KINDS))), ids="-".join)
def test_combination_matches_exact_posterior_or_is_rejected_with_reason(names):
    specs = [SMALL_SAMPLE_SPECS.get(name, name) for name in names]
    components = {kind: COMPONENTS.create(kind, spec) for kind, spec in zip(KINDS, specs, strict=True)}
    infers_state_var = not components["filter"].costly
    priors = {"obs_var": "log_normal(0, 0.7)", "state_var": "log_normal(0, 0.7)" if infers_state_var else 1.0}
    # Without a warm-up or a correction, the four components alone decide the result.
    uses_importance_sampling = isinstance(components["adapter"], sbmi.ScatterAdapter)
    size_options = {"accuracy": 0.3} if uses_importance_sampling else {"grid_size": 13}
    build_engine = functools.partial(sbmi.Engine, MODEL, priors, **components, **size_options, correct=False, threads=1)
    if uses_importance_sampling and not components["interpolator"].replay_budget(1):
        with pytest.raises(sbmi.InputError, match="an interpolator that replays"):
            build_engine()
        return
    if not set(components["rule"].terms) <= set(components["filter"].terms):
        with pytest.raises(sbmi.InputError, match=r"lacks the term.*These would work: kalman"):
            build_engine()
        return
    # A level has no regimes, and particles cannot be interpolated.
    noisy = isinstance(components["filter"], sbmi.NoisyFilter) and names[2] != "fixed" and names[3] != "replay"
    if names[0] == "finite_state" or noisy:
        with pytest.raises(sbmi.InputError, match="cannot be interpolated" if noisy else "is Categorical"):
            build_engine().update(SERIES)
        return
    engine = build_engine().update(SERIES)
    chosen_filter = components["filter"].choose(MODEL.equations())
    scaled_filter = (
        chosen_filter if chosen_filter.learns_scale and not chosen_filter.is_exact(MODEL.equations()) else None
    )
    if scaled_filter:
        messages = " ".join([*map(str, engine.result().diagnostics), *engine.result().notes])
        assert "approximate" in messages or "bias is left in" in messages
    log_evidence, median, sd = compute_exact_posterior(
        infers_state_var, getattr(components["rule"], "power", 1), scaled_filter
    )
    assert abs(np.log(engine.posterior.quantile("obs_var", 0.5)) - median) < 0.2 * sd
    assert engine.log_evidence == pytest.approx(log_evidence, abs=0.3)


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize(
    ("kind", "name", "options", "quantile_tolerance", "evidence_tolerance"),
    [("filter", "ensemble", {"correct": False}, 0.5, 2), ("interpolator", "kriging", {"history": 0}, 0.35, 0.5)],
)
def test_example_plugin_matches_nile_reference(kind, name, options, quantile_tolerance, evidence_tolerance):
    case = json.loads((Path(__file__).parents[1] / "data/reference/nile_prior3.json").read_text())
    flow = np.loadtxt(resources.files("sbmi_framework") / "data/nile.csv", delimiter=",", skiprows=1)[:, 1]
    model = sbmi.model(case["model"], **case["set"])
    engine = sbmi.Engine(model, case["priors"], **{kind: COMPONENTS.create(kind, name)}, **options, threads=1).update(
        flow
    )
    assert engine.log_evidence == pytest.approx(case["exact"]["log_evidence"], abs=evidence_tolerance)
    for parameter, expected in case["exact"]["parameters"].items():
        for level, value in expected["quantiles"].items():
            actual = engine.posterior.quantile(parameter, float(level))
            assert abs(np.log(actual / value)) < quantile_tolerance * expected["sd_on_scale"]
