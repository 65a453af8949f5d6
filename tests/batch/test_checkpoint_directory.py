"""Forecasts, smoothed tables and checkpoint directories of many series, and the size of their results."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.batch import result_serialization, scheduling
from tests.assertions import assert_same_result, simulate_level_series

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

FAST_OPTIONS = {"priors": {"state_var": 0.25}, "threads": 1}
KEYS = ["a", "A", "../a", "", "é" * 500, "\x00\ud800", 1, "1", 2.5, None, ("a", 1), datetime.date(2020, 1, 1)]


def fit_single_series(values):
    return sbmi.Engine("local_level", **FAST_OPTIONS).update(values)


@pytest.fixture(params=["in process", "processes", "dask"])
def execution_options(request, monkeypatch):
    if request.param != "dask":
        monkeypatch.setattr(scheduling, "_MIN_PARALLEL_SECONDS", 0)
        yield {"threads": 1 if request.param == "in process" else 2}
        return
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with pytest.importorskip("distributed").Client(n_workers=1, set_as_default=False, **loopback) as client:
        yield {"dask": client}


def test_resumed_directory_matches_single_fits_for_any_key(tmp_path, execution_options):
    series = {key: simulate_level_series(20, seed) for seed, key in enumerate(KEYS)}
    initial_fits = sbmi.fit_many(
        "local_level", {key: y[:12] for key, y in series.items()}, save=tmp_path / "f", **FAST_OPTIONS
    )
    assert sorted(tmp_path.rglob("*.*")) == sorted(initial_fits.saved.values())
    assert all(re.fullmatch(r"[a-z0-9_]{1,40}-[0-9a-f]{16}\.sbmi", path.name) for path in initial_fits.saved.values())
    remaining_rows = {key: y[12:] for key, y in series.items()}
    fits = sbmi.fit_many(
        None, remaining_rows, resume=tmp_path / "f", save=tmp_path / "f", forecast=2, smoothed=True, **execution_options
    )
    assert list(fits) == KEYS
    for key, y in series.items():
        engine = fit_single_series(y)
        assert_same_result(fits[key], engine.result())
        np.testing.assert_allclose(fits.forecasts[key]["y_q0.975"], engine.forecast(2)["y_q0.975"])
        np.testing.assert_allclose(fits.smoothed[key]["level_sd"], engine.smoothed()["x_sd"])
        assert sbmi.load(fits.saved[key]).observations == 20


def test_failed_series_keeps_its_checkpoint(tmp_path):
    y, old_directory, new_directory = simulate_level_series(16), tmp_path / "old", tmp_path / "new"
    saved = sbmi.fit_many(
        "local_level", dict.fromkeys(["bad", "idle", "cut", 7], y[:12]), save=old_directory, **FAST_OPTIONS
    ).saved
    saved["cut"].write_bytes(saved["cut"].read_bytes()[:-8])
    series = {"bad": [1, np.inf], "cut": y[12:], np.int64(7): y[12:], "new": y}
    fits = sbmi.fit_many("local_level", series, resume=old_directory, save=new_directory, forecast=1, **FAST_OPTIONS)
    assert list(fits) == [*series, "idle"]
    assert fits.forecasts["bad"] is fits["bad"]
    assert str(saved["cut"]) in str(fits["cut"])
    for key in ("bad", "idle", "cut"):
        assert fits.saved[key].read_bytes() == saved[key].read_bytes()
    reloaded = sbmi.fit_many(None, {"unknown": y}, resume=new_directory)
    assert {key: getattr(result, "observations", None) for key, result in reloaded.items()} == {
        "unknown": None, "bad": 12, "idle": 12, "cut": None, 7: 16, "new": 16,
    }  # fmt: skip
    assert "not the one that was saved" in str(sbmi.fit_many("poisson_walk", {}, resume=new_directory)["new"])


def test_key_restored_as_string_matches_its_series(tmp_path):
    sbmi.fit_many("local_level", {datetime.date(2020, 1, 1): [1, 2]}, save=tmp_path, **FAST_OPTIONS)
    (key,) = sbmi.fit_many(None, {}, resume=tmp_path)
    assert [result.observations for result in sbmi.fit_many(None, {key: [3]}, resume=tmp_path).values()] == [3]


def test_result_is_returned_if_checkpoint_cannot_be_written(tmp_path):
    path = sbmi.fit_many("local_level", {"a": [1, 2]}, save=tmp_path, **FAST_OPTIONS).saved["a"]
    path.unlink()
    path.mkdir()
    with pytest.warns(sbmi.SbmiWarning, match="error in `saved`: 'a'"):
        fits = sbmi.fit_many("local_level", {"a": [1, 2], "b": [3, 4]}, save=tmp_path, **FAST_OPTIONS)
    assert (fits["a"].observations, type(fits.saved["a"]), fits.saved["b"].is_file()) == (2, sbmi.InputError, True)


def test_repeated_update_is_skipped_unless_it_may_be_equal_by_chance(tmp_path):
    series = {"timed": {"data": simulate_level_series(12), "time": range(12)}, "plain": simulate_level_series(12)}
    series["zeros"] = np.zeros(12)
    sbmi.fit_many("local_level", series, save=tmp_path, **FAST_OPTIONS)
    with pytest.warns(sbmi.SbmiWarning, match="skipped: 'timed', 'plain'"):
        fits = sbmi.fit_many("local_level", series, resume=tmp_path, **FAST_OPTIONS)
    assert [result.observations for result in fits.values()] == [12, 12, 24]


def test_future_accepts_long_frame():
    frame = pd.DataFrame({"k": ["a", "b"] * 3, "wet": [1, 0, 2, 0, 1, 1], "n": 2, "day": np.repeat([1, 2, 3], 2)})
    future = pd.DataFrame({"k": "a", "n": [50, 60, 70]})
    options = {"priors": {"state_var": 0.1}, "filter": "ekf", "correct": False}
    fits = sbmi.fit_many(
        "binomial_walk", frame, by="k", inputs={"trials": "n"}, time="day", forecast=2, future=future, **options
    )
    expected = (
        sbmi.Engine("binomial_walk", **options).update([1, 2, 1], {"trials": 2}).forecast(2, {"trials": [50, 60]})
    )
    np.testing.assert_array_equal(fits.forecasts["a"]["y_mean"], expected["y_mean"])
    assert fits.forecasts["a"]["time"].tolist() == [4, 5]
    assert (fits["b"].observations, "trials" in str(fits.forecasts["b"])) == (3, True)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ({object(): [1]}, {"save": "fits"}, "no stable string form"),
        ({}, {"save": "absent/fits"}, "Cannot save"),
        ({}, {"resume": "absent"}, "Cannot resume"),
        ({}, {"forecast": 0}, "number of steps"),
        ({}, {"future": {}}, "`future`.*`forecast"),
    ],
)
def test_invalid_argument_is_raised_once(tmp_path, monkeypatch, series, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.fit_many("local_level", series, **options)


def test_importance_sample_result_is_compact_and_equivalent():
    options = {"adapter": "scatter", "accuracy": 0.01, "threads": 1}
    full_result = sbmi.Engine("local_level", **options).update(y := simulate_level_series(25)).result()
    compact_result = sbmi.fit_many("local_level", {"a": y}, **options)["a"]
    assert (compact_result.to_dict(), compact_result.summary()) == (full_result.to_dict(), full_result.summary())
    assert compact_result.posterior.mode() == full_result.posterior.mode()
    assert (
        len(result_serialization.serialize_result(compact_result, []))
        < 120_000
        < len(pickle.dumps(full_result.grid.points))
    )
    compact_draws, full_draws = (
        np.log(list(result.posterior.draw(200_000, seed=0).values())) for result in (compact_result, full_result)
    )
    for name, draws in zip(full_result.posterior.names, compact_draws, strict=True):
        cdf_values = (draws[:, None] < np.log(full_result.posterior.quantile(name, [0.0002, 0.025, 0.5]))).mean(axis=0)
        assert (abs(cdf_values - [0.0002, 0.025, 0.5]) < [1.2e-4, 1.4e-3, 4.5e-3]).all(), "four standard errors"
    assert np.corrcoef(compact_draws)[0, 1] == pytest.approx(np.corrcoef(full_draws)[0, 1], abs=0.03)


def test_result_is_serialized_while_its_class_gains_an_attribute(monkeypatch):
    """Pickling on another thread adds `__slotnames__` to the class."""
    result, original_function = fit_single_series(simulate_level_series(12)).result(), sbmi.api.result.detect_misfits

    def add_attribute_and_detect_misfits(*arguments):
        monkeypatch.setattr(sbmi.Result, "added_concurrently", (), raising=False)
        return original_function(*arguments)

    monkeypatch.setattr(sbmi.api.result, "detect_misfits", add_attribute_and_detect_misfits)
    assert (
        result_serialization.ResultDeserializer([])
        .deserialize(result_serialization.serialize_result(result, []))
        .log_evidence
        == result.log_evidence
    )
