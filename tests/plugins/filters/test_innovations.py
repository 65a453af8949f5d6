"""Models with profiles, against a plain implementation of their recursions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi

FORMULA = "level(start=5, start_var=100) + arma(1) + profile(4, name=short) + profile(12, name=long)"
VALUES = {
    "obs_var": 0.2,
    "level_var": 0.02,
    "arma_var": 0.3,
    "ar_partial_1": 0.6,
    "short_gain": 0.3,
    "long_gain": 0.2,
}


def simulate_series(row_count=120):
    rng = np.random.default_rng(0)
    y = 5 + np.resize([3, -1, 0, -2], row_count) + np.resize(rng.normal(size=12), row_count)
    y += rng.normal(0, 0.7, row_count)
    y[[2, 30, 31]] = np.nan
    y[60] += 15
    return y


def run_reference_filter(y, step_count):
    """Return the one-step means and variances of the rows whose index was seen before, then the forecast means."""
    transition, noise = np.diag([1, 0.6]), np.diag([0.02, 0.3])
    mean, covariance = np.array([5.0, 0.0]), np.diag([100, 0.3 / (1 - 0.6**2)])
    short, long, short_counts, long_counts = np.zeros(4), np.zeros(12), np.zeros(4), np.zeros(12)
    absolute_sum = residual_count = 0.0
    predictions = np.full((len(y) + step_count, 2), np.nan)
    for t, value in enumerate([*y, *np.full(step_count, np.nan)]):
        i, j = t % 4, t % 12
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        location, variance = mean.sum() + short[i] + long[j], covariance.sum() + 0.2
        if is_predicted := t == 0 or short_counts[i] > 0:
            predictions[t] = location, variance
        if np.isnan(value):
            continue
        if is_predicted:
            gain = covariance.sum(axis=1) / variance
            mean, covariance = mean + gain * (value - location), covariance - np.outer(gain, gain) * variance
        residual = clipped = value - mean[0] - short[i] - long[j]
        if short_counts[i]:
            limit = 3.75 * absolute_sum / residual_count if residual_count > 3 else np.inf
            clipped = np.clip(residual, -limit, limit)
            absolute_sum, residual_count = 0.95 * absolute_sum + abs(residual), 0.95 * residual_count + 1
        short_gain = max(0.3, 1 / (short_counts[i] + 1))
        short[i] += short_gain * clipped
        long[j] += max(0.2, 0.2**0.5 / (long_counts[j] + 2)) * (1 - short_gain) * clipped
        short_counts[i] += 1
        long_counts[j] += 1
    return predictions[: len(y)], predictions[len(y) :, 0]


@pytest.fixture(scope="module")
def engine():
    return sbmi.Engine(FORMULA, VALUES).update(simulate_series())


def test_likelihood_and_forecast_match_the_reference(engine):
    y = simulate_series()
    predictions, expected_means = run_reference_filter(y, 30)
    first_cycles = sbmi.Engine(FORMULA, VALUES).update(y[:8])
    expected = np.nansum(stats.norm.logpdf(y[8:], predictions[8:, 0], np.sqrt(predictions[8:, 1])))
    assert engine.log_evidence - first_cycles.log_evidence == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(engine.forecast(30)["y_mean"], expected_means, atol=1e-6)


def test_paths_have_the_marginals_of_the_forecast(engine):
    forecast, paths = engine.forecast(40), engine.paths(40, count=20_000, seed=0)
    np.testing.assert_allclose(paths.mean(axis=0), forecast["y_mean"], atol=0.05)
    np.testing.assert_allclose(paths.std(axis=0), forecast["y_sd"], rtol=0.06)
    # Without the updates of the tables, the variance would be that of the other blocks.
    assert forecast["y_sd"][-1] ** 2 > 0.2 + 0.3 / (1 - 0.6**2) + 40 * 0.02 + 0.4


def test_resumed_fit_equals_one_pass(engine, tmp_path):
    y = simulate_series()
    sbmi.Engine(FORMULA, VALUES).update(y[:3]).update(y[3:50]).save(tmp_path / "fit.sbmi")
    resumed = sbmi.load(tmp_path / "fit.sbmi").update(y[50:])
    assert resumed.log_evidence == pytest.approx(engine.log_evidence, abs=1e-9)
    np.testing.assert_allclose(resumed.forecast(12)["y_mean"], engine.forecast(12)["y_mean"], atol=1e-9)


def test_level_is_reported_without_the_mean_of_the_profiles(engine):
    y, smoothed, forecast = simulate_series(), engine.smoothed(), engine.forecast(12)
    assert forecast["level_mean"][0] == pytest.approx(y[-24:].mean(), abs=0.4)
    assert smoothed["level_mean"][-1] == pytest.approx(forecast["level_mean"][0], abs=1e-3)
    assert forecast["short_mean"].mean() == pytest.approx(0, abs=1e-9)
    fitted = sum(smoothed[f"{name}_mean"] for name in ("level", "arma", "short", "long"))
    assert np.nanmedian(np.abs(y - fitted)) < 0.3


def test_repeated_local_hour_keeps_its_seasonal_index():
    times = pd.date_range("2024-10-20", "2024-10-29 23:00", freq="h", tz="Europe/Berlin")
    series = pd.Series(10.0 * (times.hour == 8), times) + np.random.default_rng(0).normal(0, 0.1, len(times))
    values = {"obs_var": 0.01, "level_var": 0, "profile_gain": 0.1}
    assert np.argmax(sbmi.Engine("level + profile(24)", values).update(series).forecast(24)["y_mean"]) == 8


def test_simulated_profile_is_a_seasonal_random_walk():
    y = sbmi.model("profile(5)").simulate({"obs_var": 1, "profile_gain": 0.4}, 2000, seed=0).observations
    # The seasonal differences are a moving average with the coefficient 0.4 - 1.
    assert np.var(y[5:] - y[:-5]) == pytest.approx(1 + 0.6**2, rel=0.1)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("poisson(level + profile(7))", {}),
        ("level + profile(7)", {"filter": "kalman"}),
        ("level + profile(7)", {"initializer": "inla"}),
        ("level + common(profile(7))", {}),
    ],
)
def test_unsupported_use_of_a_profile_is_rejected(model, options):
    with pytest.raises(sbmi.InputError, match="profile"):
        sbmi.Engine(model, **options).update(np.arange(40.0))
