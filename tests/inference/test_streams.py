"""Forgetting and `replay_limit`, compared with a reference Kalman filter on a dense grid."""

import attrs
import numpy as np
import pytest
from scipy import special, stats
from scipy.interpolate import Akima1DInterpolator

import sbmi_framework as sbmi
from sbmi_framework.execution.runner import Runner
from tests.assertions import assert_same_result, simulate_level_series
from tests.oracles import LEVELS

LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
PRIORS = {"obs_var": "log_normal(0, 1.5)", "state_var": "log_normal(-1, 1)"}
AXIS = np.linspace(-7, 7, 141)


def simulate_drifting_series(length):
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0.3, 0.5, length)) + rng.normal(size=length) * np.geomspace(0.5, 4, length)
    y[length // 2 :: 17] = np.nan
    return y


def compute_log_sum(log_values):
    """`special.logsumexp` without its slow handling of special cases and of terms that underflow."""
    peak = log_values.max()
    return peak + np.log(np.exp(log_values[log_values > peak - 50] - peak).sum())


def compute_discounted_posterior(y, retention):
    """Return the log posterior on the dense grid, and the sum of the one-step log predictive densities."""
    u, v = np.meshgrid(AXIS, AXIS, indexing="ij")
    prior = stats.norm.logpdf(u, 0, 1.5) + stats.norm.logpdf(v, -1, 1)
    obs_var, state_var = np.exp(u), np.exp(v)
    mean, variance, total, evidence = 0.0, 4.0, np.zeros(u.shape), 0.0
    for value, row_retention in zip(y, np.broadcast_to(retention, len(y)), strict=True):
        variance, increment = variance + state_var, 0.0
        if not np.isnan(value):
            predictive_variance = variance + obs_var
            increment = -0.5 * (np.log(2 * np.pi * predictive_variance) + (value - mean) ** 2 / predictive_variance)
            mean, variance = (
                mean + variance / predictive_variance * (value - mean),
                variance * obs_var / predictive_variance,
            )
        evidence += compute_log_sum(prior + total + increment) - compute_log_sum(prior + total)
        total = row_retention * total + increment
    return prior + total, evidence


def compute_quantile_error(posterior, log_density):
    errors, fine_axis = [], np.linspace(-7, 7, 7001)
    for axis, name in enumerate(PRIORS):
        mass = np.exp(
            Akima1DInterpolator(AXIS, special.logsumexp(log_density - log_density.max(), axis=1 - axis))(fine_axis)
        )
        mass /= mass.sum()
        sd = np.sqrt(mass @ fine_axis**2 - (mass @ fine_axis) ** 2)
        exact = np.interp(LEVELS, np.cumsum(mass) - mass / 2, fine_axis)
        errors.append(abs(np.log(posterior.quantile(name, LEVELS)) - exact).max() / sd)
    return max(errors)


@pytest.fixture(scope="module")
def reference():
    return compute_discounted_posterior(simulate_drifting_series(900), 0.5 ** (1 / 20))


@pytest.mark.parametrize(
    ("options", "tolerance_sd", "tolerance_nats"),
    [
        ({}, 0.005, 0.1),
        ({"rule": "bmi", "initializer": "inla"}, 0.005, 0.1),
        ({"adapter": "scatter"}, 0.03, 0.5),
        ({"adapter": "fixed", "grid_size": 60}, 0.01, 0.02),
    ],
    ids=str,
)
def test_half_life_gives_discounted_posterior_from_bounded_history(reference, options, tolerance_sd, tolerance_nats):
    engine = sbmi.Engine(LEVEL, PRIORS, half_life=20, **options).update(simulate_drifting_series(900))
    assert compute_quantile_error(engine.posterior, reference[0]) < tolerance_sd
    assert engine.log_evidence == pytest.approx(reference[1], abs=tolerance_nats)
    assert 16 * 20 <= engine._fit.inference_state.history.length < 24 * 20
    assert not engine.result().diagnostics
    with pytest.raises(sbmi.InputError, match="keeps only the latest"):
        engine.smoothed()


@attrs.frozen
class TimeDependentRule(sbmi.FadingRule):
    terms = ("predictive",)

    def increments(self, terms):
        return terms["predictive"]

    def retention(self, t, dt):
        return np.where(t == 40, 0.1, 0.98**dt)


def test_custom_fading_rule_receives_time_and_discounts_past():
    y, steps = simulate_drifting_series(80), np.append([1, 1], np.random.default_rng(0).integers(1, 4, 78))
    fit = sbmi.Engine(LEVEL, PRIORS, rule=TimeDependentRule()).update(y)
    log_density, evidence = compute_discounted_posterior(y, np.where(np.arange(1, 81) == 40, 0.1, 0.98))
    assert compute_quantile_error(fit.posterior, log_density) < 0.005
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05)
    rows = fit._fit.config.equations.rows(y[:30, None], dt=steps[:30])
    assert fit._fit.config.discount.compute_total_retention(rows) == pytest.approx(0.98 ** steps[:30].sum())


@pytest.mark.parametrize("length", [60, 500])
def test_bias_correction_is_discounted(length):
    model, priors = sbmi.model("poisson_walk", x0_mean=0, x0_var=1), {"state_var": "log_normal(-1, 1)"}
    y = np.random.default_rng(0).poisson(np.exp(1.5 * np.sin(np.arange(length) / 3)))
    exact, corrected = (
        sbmi.Engine(model, priors, filter=name, half_life=15).update(y) for name in ("point_mass", "ukf")
    )
    assert corrected.result().correction.shift_sd > 0.1
    np.testing.assert_allclose(*(fit.posterior.quantile("state_var", LEVELS) for fit in (corrected, exact)), rtol=0.01)


def test_compare_prefers_forgetting_only_under_drift():
    for y, expected_best in ((simulate_drifting_series(600), "50"), (simulate_level_series(600), "None")):
        fits = {half_life: sbmi.Engine(LEVEL, PRIORS, half_life=half_life).update(y) for half_life in (5, 50, None)}
        assert sbmi.compare(fits)["model"][0] == expected_best
    fits[5].update(1.0), fits[50].update(2.0)
    with pytest.raises(sbmi.InputError, match="differ at observation 601"):
        sbmi.compare({5: fits[5], 50: fits[50]})


@pytest.mark.parametrize("options", [{"half_life": 10}, {"replay_limit": 5e3}], ids=str)
def test_result_is_invariant_to_chunking_threads_and_checkpoints(options, tmp_path):
    y, chunked_engine = simulate_drifting_series(700), sbmi.Engine(LEVEL, PRIORS, threads=2, **options)
    deferred_count = 0
    for chunk in np.array_split(y, 23):
        chunked_engine.update(chunk).save(tmp_path / "part.sbmi")
        chunked_engine = sbmi.load(tmp_path / "part.sbmi")
        deferred_count += chunked_engine._fit.inference_state.deferred_replay is not None
    assert bool(deferred_count) == ("replay_limit" in options)
    assert_same_result(chunked_engine.result(), sbmi.Engine(LEVEL, PRIORS, threads=1, **options).update(y).result())


@pytest.mark.parametrize("adapter", ["tracking", "scatter"])
def test_replay_limit_bounds_work_per_observation_without_loss_of_accuracy(adapter, monkeypatch):
    y, limit, work = simulate_drifting_series(700), 50_000, []
    engine, advance = sbmi.Engine(LEVEL, PRIORS, adapter=adapter, replay_limit=limit, threads=1), Runner.advance

    def count_and_advance(self, parameters, state, rows, rowwise=False):
        work[-1] += state.shape[1] * len(rows)
        return advance(self, parameters, state, rows, rowwise)

    engine.update(y[:100])
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "advance", count_and_advance)
        for value in y[100:]:
            work.append(-engine._fit.inference_state.grid.size)
            engine.update(value)
    assert limit / 2 < max(work) <= 2 * limit
    assert compute_quantile_error(engine.posterior, compute_discounted_posterior(y, 1.0)[0]) < 0.04
    assert not engine.result().diagnostics
