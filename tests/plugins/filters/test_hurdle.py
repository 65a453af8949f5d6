"""Tests of the `hurdle` filter and its families, and of the predictive distributions and paths that depend on them."""

import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_plugins.filters.hurdle.occurrence import build_occurrence_model

FIXED_PARAMETERS = {"obs_var": 1, "level_var": 0.01}
_rng = np.random.default_rng(0)
IS_NONZERO = _rng.random(300) < 0.3
INTERMITTENT = IS_NONZERO * _rng.normal(50, 5, 300)


def fit_hurdle(y, model="robust_hurdle(level)", **options):
    return sbmi.Engine(model, FIXED_PARAMETERS, threads=1, **options).update(y)


def predict_occurrence(y, steps, periods=(), inputs=None):
    """Return the probability of a nonzero value at each row of `y` and at `steps` future rows."""
    y = np.append(y, np.full(steps, np.nan))
    inputs = np.empty((len(y), 0)) if inputs is None else inputs[:, None]
    model = build_occurrence_model(periods, inputs.shape[1])
    return model.scan(model.create_state(), np.arange(1.0, len(y) + 1), inputs, y)[1]


def test_constant_rate_matches_beta_binomial_analysis():
    probabilities = predict_occurrence(IS_NONZERO, 1)
    nonzero_count, zero_count = IS_NONZERO.sum(), (~IS_NONZERO).sum()
    assert probabilities[-1] == pytest.approx(IS_NONZERO.mean(), abs=0.01)
    # The rates between 0 and 1 have a beta(0.2, 0.2) prior, with about half of the total prior probability.
    expected = np.log(0.5) + special.betaln(nonzero_count + 0.2, zero_count + 0.2) - special.betaln(0.2, 0.2)
    assert stats.bernoulli.logpmf(IS_NONZERO, probabilities[:-1]).sum() == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("run_lengths", "low", "high"),
    [
        ((0, 99, 1), 0, 0.1),
        ((0, 99, 8), 0.975, 1),
        ((100, 30, 20), 0.99, 1),
        ((100, 30, 0), 0, 0.1),
        ((60, 1, 0), 0.6, 1),
    ],
    ids=["one sale", "launch", "after a stock-out", "during a stock-out", "one zero"],
)
def test_probability_after_run_of_zeros(run_lengths, low, high):
    probabilities = predict_occurrence(np.repeat([1.0, 0, 1], run_lengths), 14)[-14:]
    assert low < probabilities.min() <= probabilities.max() < high


def test_closures_by_season_and_by_input_are_learnt_together():
    t = np.arange(1, 451)
    is_holiday = t % 45 == 3
    is_open = (t % 7 != 0) & ~is_holiday
    probabilities = predict_occurrence(is_open[:400], 50, (7,), is_holiday)
    np.testing.assert_allclose(probabilities[400:], is_open[400:], atol=0.03)


def test_nonzero_values_follow_robust_model_with_zeros_missing():
    engine = fit_hurdle(INTERMITTENT)
    size_engine = fit_hurdle(np.where(IS_NONZERO, INTERMITTENT, np.nan), "robust(level)")
    probability = predict_occurrence(IS_NONZERO, 1)[-1]
    table = engine.forecast(1, levels=[0.5, 1 - 0.1 * probability])
    size_table = size_engine.forecast(1, levels=[0.9])
    assert table["y_q0.5"] == 0
    assert list(table.columns().values())[4] == pytest.approx(size_table["y_q0.9"])
    assert table["y_mean"] == pytest.approx(probability * size_table["y_mean"])
    np.testing.assert_allclose(engine.smoothed()["level_mean"][20:], size_engine.smoothed()["level_mean"][20:], 1e-4)
    assert engine.result().misfits == ()


@pytest.mark.parametrize(
    "y",
    [INTERMITTENT, INTERMITTENT - 47 * IS_NONZERO, np.append(_rng.normal(50, 5, 40), np.zeros(4))],
    ids=["intermittent", "both signs", "stock-out"],
)
def test_paths_match_marginal_forecast(y):
    engine = fit_hurdle(y)
    table, values = engine.forecast(40, levels=[0.03, 0.9]), engine.paths(40, count=20_000, seed=0)[:, -1]
    assert values.mean() == pytest.approx(table["y_mean"][-1], abs=0.03 * values.std())
    assert values.std() == pytest.approx(table["y_sd"][-1], rel=0.03)
    expected = [table["y_q0.03"][-1], table["y_q0.9"][-1]]
    np.testing.assert_allclose(np.quantile(values, [0.03, 0.9]), expected, atol=0.1 * values.std())


def test_p_values_are_uniform_and_resume_is_exact(tmp_path):
    engine = fit_hurdle(INTERMITTENT, record=1)
    assert stats.kstest(engine.trace()["y_p_value"][20:], "uniform").pvalue > 0.01
    fit_hurdle(INTERMITTENT[:150]).save(tmp_path / "fit")
    assert sbmi.load(tmp_path / "fit").update(INTERMITTENT[150:]).log_evidence == pytest.approx(engine.log_evidence)


def test_integer_hurdle_has_evidence_of_counts_and_rejects_fractions():
    # A density at a repeated value would be unbounded, but a probability is at most that of the zeros alone.
    engine = fit_hurdle(3.0 * IS_NONZERO, "robust_hurdle(level, integer=true)")
    max_log_evidence = stats.bernoulli.logpmf(IS_NONZERO, IS_NONZERO.mean()).sum()
    assert max_log_evidence - 0.5 * IS_NONZERO.sum() < engine.log_evidence < max_log_evidence
    with pytest.raises(sbmi.InputError, match="a count"):
        engine.update([2.5])


@pytest.mark.parametrize(
    ("model", "filter", "message"),
    [
        ("robust_hurdle(level)", "scaled_kalman", "hurdle family"),
        ("robust_hurdle(level)", "hurdle(sizes='kalman')", "variance factor"),
        ("robust_hurdle(level, periods=[1])", "hurdle", "periods must"),
    ],
)
def test_invalid_configuration_is_rejected(model, filter, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.Engine(model, filter=filter)
