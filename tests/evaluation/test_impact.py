"""The effect of an intervention, against a closed form and known effects."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

RNG = np.random.default_rng(0)
RANDOM_WALK = 100 + RNG.normal(size=70).cumsum() + RNG.normal(size=70)
CONTROL = 50 + 3 * RNG.normal(size=70).cumsum()
DAYS = pd.date_range("2024-01-01", periods=70)
FIXED_OPTIONS = {"priors": {"obs_var": 1.0, "state_var": 1.0}, "threads": 1}


def test_total_and_relative_effects_match_closed_form_and_exclude_missing_values():
    y = np.where(np.arange(70) == 63, np.nan, RANDOM_WALK + 7 * (np.arange(70) >= 60))
    result = sbmi.impact("local_level", y, since=61, **FIXED_OPTIONS)
    level = RANDOM_WALK[0]
    for value in y[1:60]:
        level += (5**0.5 - 1) / 2 * (value - level)
    steps = np.delete(np.arange(1, 11), 3)
    sd = np.sqrt(((5**0.5 - 1) / 2 + np.minimum.outer(steps, steps) + np.eye(9)).sum())
    observed, sums = np.nansum(y[60:]), stats.norm.ppf([0.975, 0.5, 0.025], 9 * level, sd)
    assert list(result.total["quantiles"].values()) == pytest.approx(observed - sums, abs=0.06 * sd)
    assert list(result.relative["quantiles"].values()) == pytest.approx(observed / sums - 1, abs=0.002)
    assert result.probability_positive == pytest.approx(stats.norm.cdf(observed, 9 * level, sd), abs=0.01)
    effects = result.effects
    expected_quantile = stats.norm.ppf(0.025, y[60] - level, np.sqrt((5**0.5 + 3) / 2))
    assert effects["effect_q0.025"][0] == pytest.approx(expected_quantile)
    assert np.isnan(effects["effect_q0.5"][3])
    assert effects["total_q0.5"][3] == effects["total_q0.5"][2]
    assert "missing values in 1 of" in result.notes[-1]


@pytest.mark.parametrize("model", ["level + regression(other)", "auto + regression(other)"])
def test_control_series_removes_common_variation(model):
    y = 2 * CONTROL + np.random.default_rng(1).normal(size=70) + 4 * (np.arange(70) >= 60)
    result = sbmi.impact(model, y, {"other": CONTROL}, since=61, threads=1)
    low, _, high = result.total["quantiles"].values()
    assert 10 < low < 40 < high < 70
    assert "controls (other) were unaffected" in " ".join(repr(result).split())


def test_relative_effect_has_sign_of_total_on_negative_series():
    result = sbmi.impact("local_level", 30 * (np.arange(70) >= 60) - RANDOM_WALK, since=61, **FIXED_OPTIONS)
    expected = result.total["mean"] / -result.counterfactual["mean"]
    assert expected > 0.2
    assert result.relative["quantiles"]["0.5"] == pytest.approx(expected, rel=0.01)


class TemperedAverage(sbmi.Average):
    defaults = {"rule": "tempered(power=0.1)"}

    def members(self, periods):
        return [("local_level", {"obs_var": 1})]


def test_default_tempering_is_replaced_by_bayes_rule():
    def compute_total(**options):
        return sbmi.impact(TemperedAverage(), RANDOM_WALK, since=61, threads=1, **options).total

    assert compute_total() == compute_total(rule="bayes") != compute_total(rule="tempered(power=0.1)")


def test_counterfactual_does_not_depend_on_affected_rows():
    first, second = (
        sbmi.impact("level", y, since=9, threads=1)
        for y in (RANDOM_WALK, np.append(RANDOM_WALK[:8], 1e3 * RANDOM_WALK[8:]))
    )
    assert first.counterfactual == second.counterfactual


@pytest.mark.parametrize(
    ("time", "since"),
    [
        (None, 61),
        (1900 + np.arange(70), 1960),
        (1900 + np.arange(70), "1959.5"),
        (DAYS, 61),
        (DAYS, "2024-03-01"),
        (DAYS, "2024-03"),
        (DAYS, datetime.date(2024, 3, 1)),
        (DAYS.tz_localize("Asia/Tokyo"), "2024-03-01"),
        (DAYS.tz_localize("Asia/Tokyo"), "2024-02-29T15:00Z"),
        (DAYS.to_period("D"), pd.Period("2024-03-01")),
    ],
)
def test_since_resolves_to_first_affected_row(time, since):
    assert sbmi.impact("local_level", RANDOM_WALK, time=time, since=since, **FIXED_OPTIONS).rows_before == 60


@pytest.mark.parametrize(
    ("time", "since", "expected_message"),
    [
        (None, "2024-03-01", "no times"),
        (None, 71, "row 71"),
        (None, 2, "3 observed values"),
        (None, 4.5, "integer"),
        (DAYS, 2024, "row 2024.*from 2024-01-01"),
        (DAYS, "01/03/2024", "Cannot parse"),
        (1900 + np.arange(70), 61, "from 1900 to 1969"),
        (1900 + np.arange(70), "1960-01-01", "numbers"),
    ],
)
def test_invalid_since_is_rejected(time, since, expected_message):
    with pytest.raises(sbmi.InputError, match=expected_message):
        sbmi.impact("local_level", RANDOM_WALK, time=time, since=since, **FIXED_OPTIONS)


def test_relative_effect_is_nan_if_sum_may_be_zero():
    result = sbmi.impact("local_level", RANDOM_WALK - RANDOM_WALK[59], since=61, **FIXED_OPTIONS)
    assert np.isnan(result.relative["quantiles"]["0.5"])
    assert "relative effect  " not in repr(result)


def test_control_that_is_constant_before_intervention_warns():
    with pytest.warns(sbmi.SbmiWarning, match="constant_control: policy"):
        sbmi.impact("level + regression(policy)", RANDOM_WALK, {"policy": np.arange(70) >= 60}, since=61, threads=1)


def test_divergent_counterfactual_warns():
    y = np.append(np.exp(0.3 * np.arange(20) + 0.01 * RANDOM_WALK[:20]), np.full(40, 900))
    with pytest.warns(sbmi.SbmiWarning, match="exploding_forecast"):
        sbmi.impact("log_normal(trend(learn_size=false))", y, since=21, priors={"level_var": 0}, threads=1)
