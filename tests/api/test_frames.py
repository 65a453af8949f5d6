"""Tests of the conversion of results and tables to pandas and polars."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sbmi_framework as sbmi
from sbmi_framework.analysis.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

PRIORS = {"state_var": 0.5}
SERIES = pd.Series(np.random.default_rng(0).normal(size=30), pd.date_range("2020-01-01", periods=30, freq="h"))


@pytest.fixture(scope="module")
def engine():
    return sbmi.Engine("local_level", PRIORS).update(SERIES)


def test_result_frame_matches_the_json_report(engine):
    result = engine.result()
    frame, parameters = result.to_frame(), result.to_dict()["parameters"]
    assert list(frame.columns) == ["mean", "sd", "q0.025", "q0.5", "q0.975"]
    expected = [(name, entry["mean"], entry["sd"], *entry["quantiles"].values()) for name, entry in parameters.items()]
    assert list(frame.itertuples(name=None)) == pl.DataFrame(result).rows() == expected
    assert frame.loc["state_var", ["mean", "sd"]].tolist() == [0.5, 0]


def test_any_columns_can_be_the_index(engine):
    forecast = engine.forecast(2)
    assert forecast.to_frame().index.tolist() == [31, 32]
    assert forecast.to_frame(index="time").index[0] == pd.Timestamp("2020-01-02 06:00")
    assert forecast.to_frame(index=["time", "t"]).index.names == ["time", "t"]
    assert list(forecast.to_frame(index=[]).columns) == pl.DataFrame(forecast).columns == list(forecast.columns())
    with pytest.raises(sbmi.InputError, match="tme"):
        forecast.to_frame(index="tme")


def test_arrow_stream_converts_every_column_type():
    columns = {
        "day": np.array(["2020-01-02", "NaT"], "datetime64[D]"),
        "second": np.array(["2020-01-02T00:00:03", "NaT"], "datetime64[s]"),
        "duration": np.array([2, 3], "timedelta64[D]"),
        "label": np.array(["a", None], object),
        "text": np.array(["b", "c"]),
        "value": np.array([1.5, np.nan]),
    }
    assert pl.DataFrame(Table(columns)).rows() == [
        (datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2, 0, 0, 3), datetime.timedelta(2), "a", "b", 1.5),
        (None, None, datetime.timedelta(3), None, "c", None),
    ]


def test_many_series_convert_to_long_frames_without_the_failed_ones(engine):
    series = {("north", 1): SERIES, ("south", 2): SERIES.to_numpy(), ("east", 3): ["text"]}
    fits = sbmi.fit_many("local_level", series, PRIORS, forecast=2, threads=1)
    np.testing.assert_allclose(fits.to_frame().loc["north", 1], engine.result().to_frame())
    assert fits.forecasts.to_frame().index.tolist() == [(*key, t) for key in list(series)[:2] for t in (31, 32)]
    forecasts = pl.DataFrame(fits.forecasts.to_table())
    assert forecasts["time"].is_null().to_list() == [False, False, True, True]
    np.testing.assert_allclose(forecasts["y_mean"][:2], engine.forecast(2)["y_mean"])
    assert pl.from_arrow(fits.forecasts).struct.unnest().equals(forecasts)
    with pytest.raises(sbmi.InputError, match="not requested"):
        fits.smoothed.to_frame()
