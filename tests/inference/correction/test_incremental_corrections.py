"""A sampled correction is computed at a rounded row count, and extended to the latest rows over a window."""

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

KALMAN = sbmi.component("filter", "kalman")
MODEL = sbmi.model("local_level", x0_mean=0, x0_var=100)
ROUNDED_COUNT = 400


@attrs.frozen(eq=False)
class BiasedFilter(sbmi.GaussianFilter):
    """The Kalman filter with a bias that grows faster after `ROUNDED_COUNT`. It records the lengths that it samples."""

    late_bias_slope: float = 0.01
    sampled_lengths: list[int] = attrs.Factory(list)

    def advance(self, equations, parameters, state, rows, terms):
        state, term_values = KALMAN.advance(equations, parameters, state, rows, terms)
        late_row_count = (rows[:, 0] > ROUNDED_COUNT).sum()
        bias_slope = 0.005 * len(rows) + self.late_bias_slope * late_row_count
        return state, {
            "predictive": term_values["predictive"] + bias_slope * np.log(parameters[0]) + 0.2 * late_row_count
        }

    def sampled_log_likelihood(self, equations, parameters, rows):
        self.sampled_lengths.append(len(rows))
        initial_state = KALMAN.initial_state(equations, parameters)
        log_likelihood = KALMAN.advance(equations, parameters, initial_state, rows, ("predictive",))[1]["predictive"]
        return log_likelihood, np.full(len(log_likelihood), 0.01)


def simulate_series(state_var=0.5):
    return MODEL.simulate({"obs_var": 1, "state_var": state_var}, ROUNDED_COUNT + 10, seed=0).observations


def assert_is_exact(result, y):
    expected = sbmi.Engine(MODEL).update(y).result()
    assert result.log_evidence == pytest.approx(expected.log_evidence, abs=0.03)
    for name in expected.posterior.names:
        quantiles = [
            np.log(fit_result.posterior.quantile(name, [0.025, 0.5, 0.975])) for fit_result in (result, expected)
        ]
        np.testing.assert_allclose(*quantiles, atol=0.03 * np.ptp(quantiles[1]) / 4)


@pytest.mark.parametrize("adapter", ["tracking", "scatter"])
def test_later_result_samples_only_latest_rows_and_matches_single_result(adapter):
    y, filter = simulate_series(), BiasedFilter()
    engine = sbmi.Engine(MODEL, filter=filter, adapter=adapter).update(y[:-1])
    engine.result()
    filter.sampled_lengths.clear()
    later = engine.update(y[-1:]).result()
    assert 0 < sum(filter.sampled_lengths) < len(y) / 4
    single = sbmi.Engine(MODEL, filter=BiasedFilter(), adapter=adapter).update(y).result()
    assert later.log_evidence == pytest.approx(single.log_evidence, abs=1e-6)
    assert later.correction.shift_sd > 0.1
    assert later.log_evidence == pytest.approx(sbmi.Engine(MODEL).update(y).result().log_evidence, abs=0.03)


def test_bias_of_rows_after_rounded_count_is_removed():
    y, filter = simulate_series(), BiasedFilter()
    assert_is_exact(sbmi.Engine(MODEL, filter=filter).update(y).result(), y)
    assert max(filter.sampled_lengths) == ROUNDED_COUNT


@pytest.mark.parametrize(
    ("state_var", "jump", "late_bias_slope"),
    [(0.5, 12, 0), (1e-4, 0, 0), (0.5, 0, 0.3)],
    ids=["posterior moves", "long memory", "large late bias"],
)
def test_full_series_is_sampled_when_window_is_insufficient(state_var, jump, late_bias_slope):
    y, filter = simulate_series(state_var), BiasedFilter(late_bias_slope)
    y[-4:] += jump
    assert_is_exact(sbmi.Engine(MODEL, filter=filter).update(y).result(), y)
    assert filter.sampled_lengths[-1] == len(y)
