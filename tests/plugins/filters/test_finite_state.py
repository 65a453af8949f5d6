"""Tests of `finite_state` and `regime_switching` against statsmodels."""

import numpy as np
import pytest
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import sbmi_framework as sbmi
from tests.state_cases import CustomModel, run_filter

REGIME_PARAMETERS = {"mean": [-1.0, 0.8, 3.0], "var": [1.5, 0.3, 0.6], "stay": [0.8, 0.93, 0.7]}


def simulate_case(regimes, length=120):
    model = sbmi.model("regime_switching", regimes=regimes)
    point = {f"{name}_{k}": values[k] for name, values in REGIME_PARAMETERS.items() for k in range(regimes)}
    return model, point, model.simulate(point, length, seed=4).observations


def smooth_with_statsmodels(regimes, y):
    stay = np.array(REGIME_PARAMETERS["stay"][:regimes])
    matrix = np.where(np.eye(regimes), stay, (1 - stay) / (regimes - 1))
    parameter_vector = [*matrix[:-1].ravel(), *REGIME_PARAMETERS["mean"][:regimes], *REGIME_PARAMETERS["var"][:regimes]]
    return MarkovRegression(y, regimes, switching_variance=True).smooth(np.array(parameter_vector))


@pytest.mark.parametrize("regimes", [2, 3])
def test_likelihood_under_both_rules_and_regime_probabilities_match_statsmodels(regimes):
    model, point, y = simulate_case(regimes)
    expected, terms = smooth_with_statsmodels(regimes, y), sbmi.component("filter", "finite_state").terms
    predictive, observation_term, state_prediction_term, state_filtering_term, mean, _ = run_filter(
        "finite_state", model, y, list(point.values()), terms
    )
    assert [predictive, observation_term + state_prediction_term - state_filtering_term] == pytest.approx(
        [expected.llf] * 2, abs=1e-9
    )
    assert mean[0] == pytest.approx(expected.filtered_marginal_probabilities[-1] @ np.arange(regimes))
    engine = sbmi.Engine(model, priors=point)
    engine.update(y)
    actual = np.column_stack([engine.smoothed()[f"x_p{k}"] for k in range(regimes)])
    assert actual == pytest.approx(expected.smoothed_marginal_probabilities, abs=1e-9)
    three_step_matrix = np.linalg.matrix_power(expected.regime_transition[..., 0], 3)
    expected_forecast = (
        REGIME_PARAMETERS["mean"][:regimes] @ three_step_matrix @ expected.filtered_marginal_probabilities[-1]
    )
    assert engine.forecast(3)["y_mean"][-1] == pytest.approx(expected_forecast, abs=0.05)


def test_likelihood_is_exact_with_mixed_distribution_types_and_an_outlier():
    from scipy import stats

    model = CustomModel(
        lambda x, p: sbmi.Categorical([0.9, 0.1]),
        lambda x, p: sbmi.StudentT(df=3, scale=p.r) if x else sbmi.Normal(0, var=p.q),
        lambda p: sbmi.Categorical([1, 0]),
    )
    y = np.array([0.3, 1e6, -1.0])
    expected = np.log(0.9 * stats.norm.pdf(y, 0, 0.5**0.5) + 0.1 * stats.t.pdf(y, 3)).sum()
    assert run_filter("finite_state", model, np.append(y, np.nan))[0] == pytest.approx(expected)


def test_default_priors_order_the_labels_and_explicit_priors_do_not(tmp_path):
    model, _, y = simulate_case(2, 60)
    ordered = sbmi.Engine(model, accuracy=0.15)
    ordered.update(y[:30])
    ordered.save(tmp_path / "half.sbmi")
    ordered = sbmi.load(tmp_path / "half.sbmi")
    ordered.update(y[30:])
    unordered = sbmi.Engine(model, priors=ordered.result().settings["priors"], accuracy=0.15)
    unordered.update(y)
    ordered_fractions = []
    for engine in (ordered, unordered):
        draws = engine.posterior.draw(4000, seed=0)
        ordered_fractions.append((draws["mean_0"] < draws["mean_1"]).mean())
    assert ordered_fractions == [1, pytest.approx(0.5, abs=0.1)]
    # The two priors differ only by a permutation of the regime labels.
    assert ordered.result().log_evidence == pytest.approx(unordered.result().log_evidence, abs=0.1)
