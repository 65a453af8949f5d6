"""Scores, their standard errors and the naive forecast, against plain loops and simulation."""

import numpy as np
import pytest
from scipy import stats

from sbmi_framework.evaluation.backtests.naive import forecast_seasonal_naive
from sbmi_framework.evaluation.backtests.scores import SCORED_LEVELS, compute_scores, compute_standard_error


def sample_overlapping_errors(rng, origins, steps, repeats):
    """The errors of a random walk's forecasts: (origins, steps, repeats)."""
    walk = rng.normal(size=(origins + steps, repeats)).cumsum(axis=0)
    return np.stack([walk[step : step + origins] - walk[:origins] for step in range(1, steps + 1)], axis=1)


def test_scores_match_worked_example():
    quantiles = 100 * np.array(SCORED_LEVELS)
    inside, above, missing = compute_scores(np.array([50.0, 100.0, np.nan]), quantiles, np.full(3, 2.0))
    assert inside == pytest.approx([2 * (4 + 6 + 6 + 4) * 2 / 9 / 2, 0, 95 / 2, 1])
    assert above == pytest.approx([2 * (9 + 16 + 21 + 24 + 25 + 24 + 21 + 16 + 9) / 9 / 2, 25, (95 + 100) / 2, 0])
    assert np.isnan(missing).all()


def test_nan_forecast_has_infinite_losses():
    assert compute_scores(np.ones(1), np.full((1, 11), np.nan), np.ones(1)).tolist() == [[np.inf, np.inf, np.inf, 0]]


@pytest.mark.parametrize(("origins", "steps"), [(100, 1), (200, 12), (500, 7)])
def test_standard_error_matches_sd_over_replicates(origins, steps):
    losses = abs(sample_overlapping_errors(np.random.default_rng(0), origins, steps, 600))
    estimated_error = np.sqrt(np.mean(compute_standard_error([losses], steps) ** 2))
    assert estimated_error == pytest.approx(losses.mean(axis=(0, 1)).std(), rel=0.12)


@pytest.mark.parametrize("shared", [True, False], ids=["shared shocks", "persistent differences"])
def test_pooled_standard_error_accounts_for_dependence(shared):
    rng = np.random.default_rng(1)
    common = sample_overlapping_errors(rng, 150, 3, 400)
    series = [
        0.1 * sample_overlapping_errors(rng, 150, 3, 400) + (common if shared else rng.normal(size=400))
        for _ in range(10)
    ]
    estimated_error = np.sqrt(np.mean(compute_standard_error(series, 3) ** 2))
    assert estimated_error == pytest.approx(np.mean(series, axis=(0, 1, 2)).std(), rel=0.12)


def test_standard_error_is_nan_if_all_origins_overlap():
    assert np.isnan(compute_standard_error([sample_overlapping_errors(np.random.default_rng(0), 20, 12, 1)], 12)).all()


def test_naive_forecast_preserves_phase_across_missing_values_and_absent_periods():
    y = np.random.default_rng(2).normal(size=60)
    y[[17, 33]] = np.nan
    periods = np.delete(np.arange(60), [9, 38, 39])
    y[[9, 38, 39]] = np.nan
    origins = np.array([20, 36, 40])
    forecast = forecast_seasonal_naive(y[periods], periods, 4, origins, targets := origins[:, None] + np.arange(6))
    for origin, rows, summaries, scale in zip(origins, targets, forecast.describe([0.9]), forecast.scale, strict=True):
        past = y[: periods[origin - 1] + 1]
        changes = past[4:] - past[:-4]
        assert scale == pytest.approx(np.nanmean(abs(changes)))
        for period, (mean, _, upper) in zip(periods[rows], summaries, strict=True):
            source = max(k for k in range(period % 4, len(past), 4) if not np.isnan(past[k]))
            assert mean == past[source]
            assert upper == pytest.approx(
                stats.norm.ppf(0.9, mean, np.sqrt(np.nanmean(changes**2) * (period - source) / 4))
            )


def test_naive_forecast_uses_last_value_if_history_is_shorter_than_season():
    forecast = forecast_seasonal_naive(np.array([1.0, 3, 2, 9, 9]), np.arange(5), 12, np.array([3]), np.array([[3, 4]]))
    assert forecast.mean.tolist() == [[2, 2]]
    assert forecast.scale.tolist() == [[1.5, 1.5]]
