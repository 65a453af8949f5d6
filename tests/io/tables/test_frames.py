"""Data frames, which `fit_many` passes through the table reader."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import sbmi_framework as sbmi
from sbmi_framework.batch.series import normalize_update, split_frame

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
for_each_library = pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
DAYS = np.datetime64("2024-01-01") + np.arange(3)


@for_each_library
def test_wide_frame_is_unpivoted(make_frame):
    frame = make_frame({"shop": [7, 3], "2019": [1.5, 4], "2020": [2.5, 5], "2021": [3.5, 6]})
    actual = split_frame(frame, "shop", None, {}, None)
    assert list(actual) == [7, 3]
    assert_array_equal(actual[3]["data"], [4, 5, 6])
    assert_array_equal(actual[3]["time"].values, [2019, 2020, 2021])


@for_each_library
def test_date_parts_form_the_time(make_frame):
    frame = make_frame({"shop": ["a"] * 2, "year": [2019, 2020], "month": [12, 1], "y": [1, 2]})
    actual = split_frame(frame, "shop", None, {}, ["year", "month"])["a"]["time"]
    assert_array_equal(actual.as_numpy(), np.array(["2019-12-01", "2020-01-01"], "datetime64[D]"))


@for_each_library
def test_date_column_is_the_time_and_not_a_series(make_frame):
    columns = {"day": DAYS, "y": [1.0, 2, 3]}
    for update in (
        normalize_update(make_frame(columns)),
        split_frame(make_frame({"shop": ["a"] * 3, **columns}), "shop", None, {}, None)["a"],
    ):
        assert_array_equal(update["data"].ravel(), [1, 2, 3])
        assert_array_equal(update["time"].as_numpy(), DAYS)


@for_each_library
def test_each_column_is_a_series_without_by(make_frame):
    frame = make_frame({"day": DAYS, "north": [1.0, 2, 4], "south": [5.0, 7, 6]})
    fits = sbmi.fit_many("local_level", frame, time="day", adapter="fixed", grid_size=16, threads=1)
    assert {key: result.observations for key, result in fits.items()} == {"north": 3, "south": 3}


def test_time_zone_and_numeric_times_are_kept():
    hours = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"shop": "a", "hour": hours, "step": [200001, 200002, 200003], "y": 1})
    assert split_frame(frame, "shop", "y", {}, "hour")["a"]["time"].zone == "Europe/Berlin"
    assert_array_equal(split_frame(frame, "shop", "y", {}, "step")["a"]["time"].values, frame.step)
