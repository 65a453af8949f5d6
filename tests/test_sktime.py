"""The sktime forecaster matches `Engine` and passes sktime's estimator checks."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi

pytest.importorskip("sktime")

from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from sbmi_framework.sktime import SbmiForecaster

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

OPTIONS = {"adapter": "fixed", "grid_size": 8, "threads": 1}
QUICK_CHECKS = ["test_constructor", "test_valid_object_tags", "test_doctest_examples", "test_predict_quantiles"]
RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2015-01", periods=64, freq="M")
X = pd.DataFrame({"list price": RNG.normal(size=64)}, MONTHS)
Y = (20 + RNG.normal(size=64).cumsum() + 3 * X["list price"] + RNG.normal(size=64)).rename("sales")


def forecast_with_engine(y, steps):
    return sbmi.Engine("level", **OPTIONS).update(y).forecast(steps)["y_q0.5"]


def test_sktime_estimator_checks_pass():
    selected_checks = None if os.environ.get("SBMI_ALL_SKTIME_CHECKS") else QUICK_CHECKS
    outcomes = check_estimator(SbmiForecaster, tests_to_run=selected_checks, verbose=False)
    assert "PASSED" in outcomes.values()
    assert {name: outcome for name, outcome in outcomes.items() if outcome not in ("PASSED", "SKIPPED")} == {}


def test_x_columns_are_regressors_and_quantiles_match_engine():
    forecaster = pickle.loads(pickle.dumps(SbmiForecaster("level", options=OPTIONS).fit(Y[:60], X[:60])))
    engine = sbmi.Engine("level + regression('list price')", **OPTIONS).update(Y[:60], X[:60])
    expected = engine.forecast(4, X[60:], levels=[0.1, 0.5, 0.9])
    actual = forecaster.predict_quantiles([2, 4], X.iloc[[61, 63]], alpha=[0.1, 0.9])
    assert list(actual.index) == [MONTHS[61], MONTHS[63]]
    assert actual["sales"][0.9].to_numpy() == pytest.approx(expected["y_q0.9"][[1, 3]])
    assert forecaster.predict([2, 4], X[60:]).to_numpy() == pytest.approx(expected["y_q0.5"][[1, 3]])
    assert forecaster.predict_var([1], X[60:]).iloc[0, 0] == pytest.approx(expected["y_sd"][0] ** 2)
    with pytest.raises(sbmi.InputError, match="list price"):
        forecaster.predict([1, 2], X.iloc[[61]])


def test_update_reuses_engine_and_skips_repeated_rows():
    forecaster = SbmiForecaster("level", options=OPTIONS).fit(Y[:40])
    engine = forecaster.engine_
    assert forecaster.update(Y[30:50]).update(Y[50:]).engine_ is engine
    assert forecaster.predict([1, 2]).to_numpy() == pytest.approx(forecast_with_engine(Y, 2))


def test_update_refits_after_revision_or_earlier_cutoff():
    forecaster = SbmiForecaster("level", options=OPTIONS).fit(Y)
    revised = Y + 9 * (np.arange(64) == 62)
    assert forecaster.update(revised[60:]).predict([1]).to_numpy() == pytest.approx(forecast_with_engine(revised, 1))
    assert forecaster.update(Y[40:45]).predict([1]).to_numpy() == pytest.approx(forecast_with_engine(Y[:45], 1))


def test_update_with_earlier_rows_retains_later_rows():
    forecaster = SbmiForecaster("level", options=OPTIONS).fit(Y).update(Y[20:25]).update(Y[-1:])
    assert forecaster.predict([1]).to_numpy() == pytest.approx(forecast_with_engine(Y, 1))


def test_update_without_parameters_updates_only_the_state():
    forecaster = SbmiForecaster("level", options=OPTIONS).fit(Y[:30])
    medians = {name: forecaster.get_fitted_params()[name] for name in ("obs_var", "level_var")}
    for stop in (40, 64):
        forecaster.update(Y[30:stop], update_params=False)
        assert {name: forecaster.get_fitted_params()[name] for name in medians} == medians
        expected = sbmi.Engine("level", medians).update(Y[:stop]).forecast(1)["y_q0.5"]
        assert forecaster.predict([1]).to_numpy() == pytest.approx(expected)
    restored = pickle.loads(pickle.dumps(forecaster))
    assert restored.predict([1]).to_numpy() == pytest.approx(expected)
    assert restored.update(Y[-1:]).predict([1]).to_numpy() == pytest.approx(forecast_with_engine(Y, 1))


def test_average_without_parameter_update_follows_new_level():
    forecaster = SbmiForecaster("auto").fit(Y[:40]).update(Y[40:] + 30, update_params=False)
    assert forecaster.predict([1]).item() == pytest.approx(Y[-8:].mean() + 30, abs=10)


def test_skipped_integer_index_is_missing_row():
    y = Y.reset_index(drop=True)
    forecaster = SbmiForecaster("level", options=OPTIONS).fit(y[:50]).update(y[60:])
    assert forecaster.predict([1]).to_numpy() == pytest.approx(
        forecast_with_engine(y.mask((y.index >= 50) & (y.index < 60)), 1)
    )


def test_evaluation_by_updates_matches_refits():
    splitter = ExpandingWindowSplitter([1, 2], 50, 4)
    forecaster = SbmiForecaster("level", options=OPTIONS)
    online, refitted = (
        evaluate(forecaster, splitter, Y, strategy=strategy, error_score="raise").iloc[:, 0].to_numpy()
        for strategy in ("update", "refit")
    )
    assert len(online) == 4
    assert online == pytest.approx(refitted)
