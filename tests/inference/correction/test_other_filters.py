"""A filter with no correction code is corrected by the installed filters, or the diagnostic says why it is not."""

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi
from tests.inference.test_evidence import FloorRule

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

KALMAN = sbmi.component("filter", "kalman")
VALUES = sbmi.model("local_level", x0_mean=0, x0_var=4).simulate({"obs_var": 1, "state_var": 0.5}, 40, seed=0)


@attrs.frozen
class InformationFilter(sbmi.Filter):
    """A local level filter that stores the precision, and inflates the variances of the transition and observation."""

    def initial_state(self, equations, parameters):
        return equations.at(parameters)([equations.initial.mean[0], 1 / equations.initial.covariance[0, 0]])

    def moments(self, equations, state):
        return state[:1], 1 / state[None, 1:]

    def advance(self, equations, parameters, state, rows, terms):
        (mean, precision), total = state, np.zeros(state.shape[1])
        variances = [equations.transition.covariance[0, 0], equations.observation.covariance[0, 0]]
        state_var, obs_var = 1.5 * equations.at(parameters)(variances)
        for (y,) in equations.observed(rows):
            precision = 1 / (1 / precision + state_var)
            if not np.isnan(y):
                y_var = 1 / precision + obs_var
                total -= 0.5 * (np.log(2 * np.pi * y_var) + (y - mean) ** 2 / y_var)
                mean, precision = mean + (y - mean) / (precision * y_var), precision + 1 / obs_var
        return np.array([mean, precision]), {"predictive": total}


@attrs.frozen
class SamplingFilter(InformationFilter):
    def sampled_log_likelihood(self, equations, parameters, rows):
        state = KALMAN.initial_state(equations, parameters)
        log_likelihood = KALMAN.advance(equations, parameters, state, rows, ("predictive",))[1]["predictive"]
        return log_likelihood, np.full(len(log_likelihood), 0.01)


@attrs.frozen
class FailingFilter(InformationFilter):
    def sampled_log_likelihood(self, equations, parameters, rows):
        return None

    def describe_sampling_failure(self, equations, rows):
        return f"{len(rows)} rows are too many"


def fit_values(filter, **options):
    return sbmi.Engine("local_level", {"state_var": 0.5}, filter=filter, **options).update(VALUES.observations).result()


@pytest.mark.parametrize(
    ("filter", "rule", "expected_method"),
    [
        (InformationFilter(), "bayes", "kalman"),
        (FailingFilter(), "bayes", "kalman"),
        (SamplingFilter(), "tempered(power=0.5)", "importance sampling"),
        (SamplingFilter(), FloorRule(), "kalman"),
    ],
)
def test_corrected_posterior_equals_exact_one_under_same_rule(filter, rule, expected_method):
    expected, actual = fit_values(KALMAN, rule=rule), fit_values(filter, rule=rule)
    assert (actual.correction.filter, actual.diagnostics) == (expected_method, ())
    assert actual.correction.shift_sd > 0.5
    assert actual.posterior.quantile("obs_var", [0.025, 0.975]) == pytest.approx(
        expected.posterior.quantile("obs_var", [0.025, 0.975]), rel=0.02
    )


def test_state_and_evidence_are_corrected():
    expected, actual = fit_values(KALMAN), fit_values(InformationFilter())
    assert actual.log_evidence == pytest.approx(expected.log_evidence, abs=0.02)
    assert actual.state.covariance == pytest.approx(expected.state.covariance, rel=0.05)


@pytest.mark.parametrize(
    ("filter", "options", "reason"),
    [
        (InformationFilter(), {}, "no exact filter can check it"),
        (FailingFilter(), {}, "40 rows are too many"),
        (SamplingFilter(), {"half_life": 50}, "cannot be discounted"),
        (SamplingFilter(), {"rule": FloorRule()}, "this rule's weights do not follow"),
    ],
)
def test_diagnostic_says_why_bias_is_not_corrected(monkeypatch, filter, options, reason):
    monkeypatch.setattr(type(sbmi.component("filter", "auto")), "corrects_other_filters", False)
    result = fit_values(filter, **options)
    assert result.correction is None
    assert [reason in diagnostic for diagnostic in result.diagnostics if diagnostic.code == "approximate"] == [True]
