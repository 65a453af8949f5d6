"""Complete fits, compared with exact posteriors."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import interpolate, stats

import sbmi_framework as sbmi
from tests.level_cases import LevelCase
from tests.oracles import (
    BruteForcePosterior,
    compute_local_level_log_likelihood,
    compute_reference_error,
    load_reference_case,
    run_dense_filter,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


def fit_reference_case(name, **options):
    """Return the quantile error in sd, the error of the log evidence, and the diagnostic codes."""
    case, data = load_reference_case(name)
    engine = sbmi.Engine(sbmi.model(case["model"], **case["set"]), case["priors"], **options)
    result = engine.update(data[case["column"]], {key: data[column] for key, column in case["inputs"].items()}).result()
    evidence_error = abs(result.log_evidence - case["exact"]["log_evidence"])
    return (
        compute_reference_error(case, result.posterior),
        evidence_error,
        [diagnostic.code for diagnostic in result.diagnostics],
    )


@pytest.mark.parametrize(
    ("name", "tolerance_sd"),
    [
        *[(name, 0.01) for name in ("nile_prior1", "nile_prior2", "nile_prior3", "level_long", "level_break")],
        *[(name, 0.04) for name in ("tokyo_rw1", "tokyo_rw2", "pound_dollar")],
    ],
)
def test_reference_cases_on_defaults(name, tolerance_sd):
    error, evidence_error, codes = fit_reference_case(name)
    assert error < tolerance_sd
    assert evidence_error < 0.05
    assert codes == []


@pytest.mark.parametrize("name", ["nile_prior1", "nile_prior2", "nile_prior3", "level_long", "level_break"])
def test_reference_cases_without_history(name):
    error, evidence_error, codes = fit_reference_case(name, history=0)
    if name in ("nile_prior1", "level_break"):
        assert codes or (error < 0.25 and evidence_error < 1)
    else:
        assert (error < 0.05, evidence_error < 0.1, codes) == (True, True, [])


@pytest.mark.parametrize("rule", ["bmi", "bayes"])
@pytest.mark.parametrize("name", ["nile_prior2", "nile_prior3"])
def test_paper_recipe_matches_reference(name, rule):
    error, evidence_error, _ = fit_reference_case(name, recipe="paper", rule=rule)
    assert error < 0.35
    assert evidence_error < 0.5


def test_paper_recipe_reports_extrapolation_error():
    error, _, codes = fit_reference_case("nile_prior1", recipe="paper")
    assert error > 1
    assert "extrapolated" in codes


@settings(max_examples=10)
@given(seed=st.integers(1000, 10**6))
@example(seed=63)  # The best mode lies far outside the prior, behind a local minimum 90 nats deep.
def test_random_priors_missing_values_and_breaks_match_brute_force(seed):
    case = LevelCase(seed, max_length=800)
    exact, result = case.compute_exact_posterior(), case.fit().result()
    assert exact.compute_quantile_error(result.posterior, case.transforms) < 0.03
    assert result.log_evidence == pytest.approx(exact.log_evidence, abs=0.1)
    assert not result.diagnostics
    result_without_history = case.fit(history=0).result()
    assert (
        result_without_history.diagnostics
        or exact.compute_quantile_error(result_without_history.posterior, case.transforms) < 0.25
    )


def test_correction_removes_bias_from_extreme_return():
    model, fixed = sbmi.model("stochastic_volatility"), {"mu": 0.0}
    y = model.simulate({"mu": 0, "phi": 0.95, "state_var": 0.05}, 300, seed=5).observations
    y[150] = -20 * y.std()
    x = np.linspace(-13, 13, 330)
    likelihoods = stats.norm(0, np.exp(x / 2)).logpdf(y[:, None])
    logits, log_variances = np.linspace(0.5, 8, 14), np.linspace(-4.4, 0.5, 14)

    def log_likelihood(phi, variance):
        initial = stats.norm(0, np.sqrt(variance / (1 - phi**2))).logpdf(x)
        return run_dense_filter(x, initial, lambda t: (phi * x, variance), likelihoods)[0]

    table = [[log_likelihood(np.tanh(a / 2), np.exp(b)) for b in log_variances] for a in logits]
    surface = interpolate.RectBivariateSpline(logits, log_variances, table)
    priors = {"phi": stats.beta(20, 1.5, -1, 2), "state_var": stats.invgamma(2.5, scale=0.025)}

    def log_posterior(points):
        phi, variance = np.tanh(points[0] / 2), np.exp(points[1])
        jacobians = np.log((1 - phi**2) / 2) + points[1]
        return surface.ev(*points) + priors["phi"].logpdf(phi) + priors["state_var"].logpdf(variance) + jacobians

    exact = BruteForcePosterior(log_posterior, [logits[[0, -1]], log_variances[[0, -1]]], 150, refinement_count=0)
    transforms = {"phi": lambda phi: 2 * np.arctanh(phi), "state_var": np.log}
    engine = sbmi.Engine(model, priors | fixed).update(y)
    corrected, uncorrected = engine.result(), engine.result(correct=False)
    assert (
        exact.compute_quantile_error(corrected.posterior, transforms)
        < 0.05
        < exact.compute_quantile_error(uncorrected.posterior, transforms)
    )
    assert corrected.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)
    assert corrected.correction.shift_sd == pytest.approx(
        exact.compute_quantile_error(uncorrected.posterior, transforms), abs=0.05
    )
    assert (corrected.diagnostics, [diagnostic.code for diagnostic in uncorrected.diagnostics]) == ((), ["approximate"])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_defaults_are_invariant_to_data_units(factor):
    case, data = load_reference_case("nile_prior3")
    unscaled, scaled = (sbmi.Engine("local_level").update(data.flow * unit).result() for unit in (1, factor))
    levels = [0.025, 0.5, 0.975]
    for name in unscaled.posterior.names:
        np.testing.assert_allclose(
            scaled.posterior.quantile(name, levels) / factor**2, unscaled.posterior.quantile(name, levels), rtol=2e-3
        )
    assert scaled.log_evidence + 100 * np.log(factor) == pytest.approx(unscaled.log_evidence, abs=2e-3)
    # The priors differ from the reference's, but both are vague.
    assert compute_reference_error(case, unscaled.posterior) < 0.3
    assert not scaled.diagnostics


def test_long_drifting_series_stays_exact_with_bounded_replay():
    y = np.random.default_rng(0).normal(size=80_000) * np.sqrt(1 + np.arange(80_000) / 1e4)
    result = sbmi.Engine(sbmi.model("local_level", x0_mean=0, x0_var=1)).update(y).result()
    top_indices, inference_state = np.argsort(result.posterior.weights)[-100::5], result._snapshot.inference_state
    exact = compute_local_level_log_likelihood(
        y, *(values[top_indices] for values in result.posterior.points.values()), 0.0, 1.0
    )
    np.testing.assert_allclose(
        inference_state.offset + inference_state.log_likelihood[top_indices], exact, rtol=0, atol=0.003
    )
    assert inference_state.replay_work < 2 * inference_state.forward_work
    assert not result.diagnostics


def test_zero_returns_do_not_create_mode_at_large_variance():
    y = (
        sbmi.model("stochastic_volatility")
        .simulate({"mu": 0, "phi": 0.95, "state_var": 0.05}, 200, seed=3)
        .observations
    )
    y[::10] = 0
    engine = sbmi.Engine("stochastic_volatility", {"phi": 0.95, "state_var": "inverse_gamma(0.1, 0.01)"}).update(y)
    assert engine.posterior.quantile("state_var", 0.975) < 0.5


def test_growth_model_with_large_state_variance_matches_dense_lattice():
    y = sbmi.model("growth").simulate({"obs_var": 1, "state_var": 10}, 120, seed=11).observations
    x, obs_logs, state_logs = np.linspace(-36, 36, 600), np.linspace(-1.8, 1.6, 14), np.linspace(1.2, 3.6, 9)
    table = np.zeros((len(obs_logs), len(state_logs)))
    likelihoods = stats.norm.pdf(y[:, None, None], x[:, None] ** 2 / 20, np.exp(obs_logs / 2))
    for column, variance in enumerate(np.exp(state_logs)):
        mass = stats.norm.pdf(x)[:, None] * (x[1] - x[0])
        mean = 0.5 * x + 25 * x / (1 + x**2)
        kernel = stats.norm.pdf(x[:, None], mean, np.sqrt(variance)) * (x[1] - x[0])
        for t, likelihood in enumerate(likelihoods, start=1):
            # A shift of the mean multiplies a normal kernel by one factor per column and one per row.
            shift = 8 * np.cos(1.2 * t)
            mass = kernel @ (mass * np.exp(-shift * (mean[:, None] + shift / 2) / variance))
            mass = mass * np.exp(shift * x[:, None] / variance) * likelihood
            table[:, column] += np.log(mass.sum(axis=0))
            mass /= mass.sum(axis=0)
    surface = interpolate.RectBivariateSpline(obs_logs, state_logs, table)
    box = [obs_logs[[0, -1]], state_logs[[0, -1]]]
    exact = BruteForcePosterior(
        lambda u: surface.ev(*u) + (stats.invgamma(1).logpdf(np.exp(u)) + u).sum(axis=0), box, 200, 0
    )
    result = sbmi.Engine("growth").update(y).result()
    assert exact.compute_quantile_error(result.posterior, {"obs_var": np.log, "state_var": np.log}) < 0.03
    assert result.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)
    assert not result.diagnostics
