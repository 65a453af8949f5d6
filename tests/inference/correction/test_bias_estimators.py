"""Each bias estimator removes a known bias."""

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi

KALMAN = sbmi.component("filter", "kalman")


def compute_exact_log_likelihood(equations, parameters, rows):
    initial_state = KALMAN.initial_state(equations, parameters)
    return KALMAN.advance(equations, parameters, initial_state, rows, ("predictive",))[1]["predictive"]


@attrs.frozen
class BiasedFilter(sbmi.GaussianFilter):
    """The Kalman filter, with a log likelihood that is biased towards a large first parameter."""

    capabilities: tuple[str, ...]

    def advance(self, equations, parameters, state, rows, terms):
        state, term_values = KALMAN.advance(equations, parameters, state, rows, terms)
        return state, {"predictive": term_values["predictive"] + 0.1 * len(rows) * np.log(parameters[0])}

    def reference(self, equations):
        return KALMAN if "reference" in self.capabilities else None

    def sampled_log_likelihood(self, equations, parameters, rows):
        log_likelihood = compute_exact_log_likelihood(equations, parameters, rows)
        return (log_likelihood, np.full(len(log_likelihood), 0.01)) if "sampling" in self.capabilities else None

    def refined_log_likelihood(self, equations, parameters, rows):
        return compute_exact_log_likelihood(equations, parameters, rows)


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize(
    ("capabilities", "expected_method", "expected_codes"),
    [
        (("reference", "sampling"), "kalman", []),
        (("sampling",), "importance sampling", []),
        ((), "a pass over the whole series", ["approximate"]),
    ],
)
def test_preferred_available_estimator_removes_bias(monkeypatch, capabilities, expected_method, expected_codes):
    monkeypatch.setattr(type(sbmi.component("filter", "auto")), "corrects_other_filters", False)
    y = sbmi.model("local_level", x0_mean=0, x0_var=4).simulate({"obs_var": 1, "state_var": 0.5}, 40, seed=0)
    expected, actual = (
        sbmi.Engine("local_level", filter=filter).update(y.observations).result()
        for filter in (KALMAN, BiasedFilter(capabilities))
    )
    assert (actual.correction.filter, [diagnostic.code for diagnostic in actual.diagnostics]) == (
        expected_method,
        expected_codes,
    )
    assert actual.correction.shift_sd > 0.5
    assert actual.log_evidence == pytest.approx(expected.log_evidence, abs=0.03)
    assert actual.posterior.quantile("obs_var", 0.5) == pytest.approx(
        expected.posterior.quantile("obs_var", 0.5), rel=0.02
    )
