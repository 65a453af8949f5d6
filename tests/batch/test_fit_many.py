"""`fit_many` in the calling process and in local worker processes."""

import gc
import json
import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sbmi_framework as sbmi
from sbmi_framework.batch import scheduling
from sbmi_framework.errors import RowError
from tests.assertions import assert_same_result, simulate_level_series

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

SERIES = {f"s{seed}": simulate_level_series(5 + 3 * seed, seed) * (1 + seed) for seed in range(8)}


@pytest.fixture
def force_processes(monkeypatch):
    """Start worker processes even for a small job."""
    monkeypatch.setattr(scheduling, "_MIN_PARALLEL_SECONDS", 0)


def assert_matches_single_fits(results, model="local_level", series=SERIES, **options):
    for key, data in series.items():
        assert_same_result(results[key], sbmi.Engine(model, **options).update(data).result())


def test_results_match_single_fits():
    results = sbmi.fit_many("local_level", SERIES, {"obs_var": "gamma(2, 1)"}, rule="bmi")
    assert list(results) == list(SERIES)
    expected = sbmi.Engine("local_level", {"obs_var": "gamma(2, 1)"}, rule="bmi").update(SERIES["s7"]).result()
    assert results["s7"].to_dict() == expected.to_dict()
    assert (results["s7"].summary(), results["s7"]._repr_html_()) == (expected.summary(), expected._repr_html_())


def test_an_approximate_filter_is_corrected():
    counts = {seed: np.random.default_rng(seed).poisson(2, 20) for seed in range(2)}
    results = sbmi.fit_many("poisson_walk", counts, filter="quadrature")
    assert results[0].correction is not None
    assert_matches_single_fits(results, "poisson_walk", counts, filter="quadrature")


def test_invalid_series_fail_independently_in_processes(force_processes):
    invalid_series = {"infinite": [1, np.inf], "text": ["a"], "misspelt": {"dta": [1]}, "extreme": [*range(20), 1e300]}
    with pytest.warns(sbmi.SbmiWarning) as caught_warnings:
        results = sbmi.fit_many("local_level", SERIES | invalid_series, threads=2)
    messages = [str(warning.message) for warning in caught_warnings]
    assert "4 of 12 series failed" in messages[0]
    assert list(results) == [*SERIES, *invalid_series]
    assert_matches_single_fits(results)
    assert (type(results["infinite"]), results["infinite"].index) == (RowError, 1)
    assert "real numbers" in str(results["text"])
    assert "'data'" in str(results["misspelt"])
    assert isinstance(results["extreme"], sbmi.InferenceError)


def test_crash_or_exception_fails_only_its_series(force_processes):
    parent_pid = os.getpid()

    class CrashingRule(sbmi.UpdateRule):
        terms = ("predictive",)

        def increments(self, terms):
            if terms["predictive"].max() < -1e30:
                raise KeyError("a bug")
            if terms["predictive"].max() < -1e8 and os.getpid() != parent_pid:
                os._exit(1)
            return terms["predictive"]

    options = {"rule": CrashingRule(), "adapter": "fixed", "priors": {"obs_var": "uniform(0, 9)", "state_var": 1}}
    series = dict(list(SERIES.items())[:3]) | {"crash": [*range(20), 1e7], "bug": [*range(20), 1e20]} | SERIES
    results = sbmi.fit_many("local_level", series, threads=2, **options)
    assert "worker died" in str(results["crash"])
    assert "KeyError: 'a bug'" in str(results["bug"])
    assert_matches_single_fits(results, **options)


def test_unpicklable_model_is_fitted_in_calling_process(force_processes):
    class UnpicklableModel(type(sbmi.model("local_level"))):
        lock = threading.Lock()

    with pytest.warns(sbmi.SbmiWarning, match="continues in one process.*lock"):
        results = sbmi.fit_many(UnpicklableModel(), SERIES, threads=2)
    assert_matches_single_fits(results, UnpicklableModel())


MODEL = """
import math
import attrs
import sbmi_framework as sbmi
from neighbour import PULL, halve

def compute_sd(value):
    return math.sqrt(value)

@attrs.frozen
class UserModel(sbmi.Model):
    noise: float = 1.0
    parameters = {"q": sbmi.Parameter.variance()}
    def initial(self, p): return sbmi.Normal(0, var=100)
    def transition(self, x, p): return sbmi.Normal(PULL * x, sd=compute_sd(p.q))
    def observation(self, x, p): return sbmi.Normal(x, var=halve(self.noise))
"""
SCRIPT = """
import json, warnings
import sbmi_framework as sbmi
import sbmi_framework.batch.scheduling as scheduler

warnings.filterwarnings("error", ".*one process")
scheduler._MIN_PARALLEL_SECONDS = 0
series = {k: [0.5, k, 1.5, 2 * k, -1.0] for k in range(6)}
results = sbmi.fit_many(model, series, threads=2)
print(json.dumps([[results[k].log_evidence, sbmi.Engine(model).update(series[k]).log_evidence] for k in series]))
"""


@pytest.mark.parametrize("model_location", ["script", "model file"])
def test_user_model_runs_from_script_without_main_guard(tmp_path, model_location):
    model_directory = tmp_path if model_location == "script" else tmp_path / "models"
    model_directory.mkdir(exist_ok=True)
    (model_directory / "neighbour.py").write_text("PULL = 0.9\ndef halve(value): return value / 2\n")
    (model_directory / "own.py").write_text(MODEL)
    preamble = f"{MODEL}\nmodel = UserModel(3.0)" if model_location == "script" else "model = 'models/own.py:UserModel'"
    (tmp_path / "run.py").write_text(preamble + SCRIPT)
    process = subprocess.run([sys.executable, "run.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert process.returncode == 0, process.stderr
    (line,) = process.stdout.splitlines()
    np.testing.assert_allclose(*np.transpose(json.loads(line)), rtol=1e-9)


@pytest.mark.parametrize("frame_type", [dict, pd.DataFrame, pl.DataFrame])
def test_long_frame_is_split_by_key(frame_type):
    rng = np.random.default_rng(0)
    shop, day = np.tile(["b", "a"], 15), np.datetime64("2024-01-01") + np.cumsum(rng.integers(1, 4, 30))
    sales = simulate_level_series(30)
    table = frame_type({"shop": shop, "day": day, "sales": sales})
    results = sbmi.fit_many("local_level(irregular=true)", table, by="shop", time="day")
    assert list(results) == ["b", "a"]
    for key, result in results.items():
        expected = sbmi.Engine("local_level(irregular=true)").update(sales[shop == key], time=day[shop == key])
        assert_same_result(result, expected.result())


def test_invalid_cell_in_long_frame_fails_only_its_series():
    table = pd.DataFrame({"k": [1, 2, 1, 2, 1], "wet": [1, "oops", None, 0, 3], "n": [2, 2, 3, 3, 4], "other": 0})
    results = sbmi.fit_many("binomial_walk", table, by="k", column="wet", inputs={"trials": "n"})
    assert_same_result(results[1], sbmi.Engine("binomial_walk").update([1, None, 3], {"trials": [2, 3, 4]}).result())
    assert "'oops'" in str(results[2])


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([[1, 2]], {}, "dict from keys"),
        (SERIES, {"column": "y"}, "by=COLUMN"),
        (SERIES, {"adapter": "trackin"}, "Did you mean"),
        (SERIES, {"record": 1}, "no records"),
        (SERIES, {"threads": 0}, "threads"),
        (SERIES, {"dask": True}, "scheduler's address"),
        ({"k": [1], "y": [1]}, {"by": "key"}, "Unknown column"),
        ({"k": [1], "y": [1], "z": [1]}, {"by": "k"}, "Several columns may contain"),
        ({"k": [1, 2], "y": [1]}, {"by": "k"}, "one length"),
        (pd.DataFrame({"k": ["a", None], "y": [1, 2]}), {"by": "k"}, "Row 2 has nothing"),
    ],
)
def test_invalid_argument_is_raised_once(series, options, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.fit_many("local_level", series, **options)


def test_result_retains_about_one_float_per_grid_point():
    series = {seed: simulate_level_series(12, seed) for seed in range(4)}
    tracemalloc.start()
    try:
        results = sbmi.fit_many("local_level", series, adapter="fixed", grid_size=100, threads=1)
        gc.collect()
        bytes_with_results = tracemalloc.get_traced_memory()[0]
        del results
        gc.collect()
        result_bytes = bytes_with_results - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 1 < result_bytes / (4 * 8 * 100**2) < 1.5
