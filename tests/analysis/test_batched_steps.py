"""The trace of `auto` from one filter pass per batch, compared with the row-by-row computation."""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.analysis import average_trace, one_step
from sbmi_plugins.filters.hurdle import Hurdle

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

_rng = np.random.default_rng(0)
Y = 40 + np.cumsum(_rng.normal(0, 0.5, 262)) + _rng.normal(size=262)
# The series is integer at first, so its support changes within a batch.
Y[:13], Y[[5, 40]] = Y[:13].round(), np.nan


def create_engine(record_interval):
    return sbmi.Engine("auto(period=1)", record=record_interval, adapter="rough_scatter(points=128)", threads=1)


@pytest.mark.parametrize("has_zeros", [False, True])
def test_batched_trace_equals_row_by_row_trace(monkeypatch, has_zeros):
    y = np.where(has_zeros & (np.arange(50) % 6 == 1), 0, Y[:50])
    predict_zero_probabilities = Hurdle.predict_zero_probabilities

    def predict_as_if_observed(self, equations, state, rows):
        """The filter has another change-point hazard for a missing value, which is how a single row is predicted."""
        observed_rows = np.column_stack([rows[:, :-1], y[rows[:, 0].astype(int) - 1]])
        return predict_zero_probabilities(self, equations, state, observed_rows)

    monkeypatch.setattr(Hurdle, "predict_zero_probabilities", predict_as_if_observed)
    actual = create_engine(1).update(y).trace().to_frame()
    monkeypatch.setattr(one_step, "supports_batches", lambda config: False)
    expected = create_engine(1).update(y).trace().to_frame()
    is_state = expected.columns.str.match(r"x|(level|slope|passing)_(mean|sd|q)")
    pd.testing.assert_frame_equal(actual.loc[:, ~is_state], expected.loc[:, ~is_state], rtol=1e-4, atol=1e-6)
    # The states are summarised without the lightest points.
    assert (abs(actual["level_q0.5"] - expected["level_q0.5"]) < 0.05 * expected["level_sd"]).all()


def test_prediction_trace_has_the_columns_of_the_full_trace():
    engine = create_engine(5).update(Y[:42])
    actual = average_trace.build_prediction_trace(engine._fit).to_frame()
    assert {"y", "y_q0.5", "y_p_value"} <= set(actual)
    pd.testing.assert_frame_equal(actual, engine.trace().to_frame()[actual.columns])


def test_batched_trace_is_invariant_to_chunking():
    """The adapter's check at observation 256 is inside the last update."""
    engine = create_engine(5)
    for chunk in np.split(Y, [1, 14, 15, 103]):
        actual = engine.update(chunk).trace()
    pd.testing.assert_frame_equal(actual.to_frame(), create_engine(5).update(Y).trace().to_frame(), rtol=1e-6)
