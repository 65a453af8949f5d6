"""Tests of the month_edges block, against indicators that pandas computes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

MODEL = "level(start=100, start_var=100) + month_edges"
FIXED_PARAMETERS = {"obs_var": 1, "level_var": 0}
DAYS = pd.date_range("2023-01-01", "2024-06-29")
NOISE = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)), DAYS)


def build_design(days):
    days_to_end = days.days_in_month - days.day
    return np.column_stack(
        [
            days.is_month_start,
            [pd.offsets.BMonthBegin().is_on_offset(day) for day in days],
            days.day.isin([2, 3]),
            days_to_end.isin([1, 2]),
            [pd.offsets.BMonthEnd().is_on_offset(day) for day in days],
            days.is_month_end,
        ]
    ).astype(float)


def test_log_evidence_matches_explicit_regression():
    design = build_design(DAYS)
    y = 100 + design @ [3, -2, 1, 0, 4, 2] + NOISE
    engine = sbmi.Engine(f"{MODEL}(start_var=4)", FIXED_PARAMETERS | {"month_edges_size": 1}, threads=1).update(y)
    covariance = 100 + np.eye(len(y)) + 4 * design @ design.T
    assert engine.log_evidence == pytest.approx(stats.multivariate_normal(np.full(len(y), 100), covariance).logpdf(y))


@pytest.mark.parametrize(("peak", "tolerance"), [(0, 0.25), (12, 1)])
def test_forecast_has_peaks_only_if_the_data_do(peak, tolerance):
    y = 100 + peak * (DAYS.is_month_start | DAYS.is_month_end) + NOISE
    forecast = sbmi.Engine(MODEL, FIXED_PARAMETERS, threads=1).update(y).forecast(5)["y_mean"]
    np.testing.assert_allclose(forecast, 100 + peak * np.array([1, 1, 0, 0, 0]), atol=tolerance)


@pytest.mark.parametrize("frequency", ["12h", "D", "7D"])
def test_inputs_count_the_days_of_each_period_for_any_number_of_rows(frequency):
    bounds = pd.date_range("2023-12-20", "2024-03-10", freq=frequency)
    for start, end in itertools.pairwise(bounds):
        days = pd.date_range(start.normalize(), (end - pd.Timedelta("1s")).normalize())
        arguments = np.array([start.to_datetime64()]), np.array([end.to_datetime64()])
        actual = [function(*arguments)[0] for function in sbmi.block("month_edges").dated_inputs.values()]
        assert actual == build_design(days).sum(axis=0).tolist()
