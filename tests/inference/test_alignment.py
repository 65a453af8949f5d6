"""Each row is counted once, at its own time: overlaps, distant forecasts, inputs matched by index, and restarts."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

NOISE = np.random.default_rng(0).normal(size=400)
MONTHLY = pd.Series(NOISE[:60].cumsum(), pd.date_range("2016-01-01", periods=60, freq="MS"))
FIXED = {"obs_var": 1, "state_var": 0.5}
SEASONAL = {"obs_var": 1, "level_var": 0.1, "slope_var": 0, "seasonal_var": 0}


def create_level_engine(*, irregular=False, **options):
    model = sbmi.model("local_level", x0_mean=0, x0_var=4, irregular=irregular)
    return sbmi.Engine(model, FIXED, threads=1, **options)


def create_average_engine():
    return sbmi.Engine([("local_level", FIXED), ("local_level", {"obs_var": 2, "state_var": 1})], threads=1)


parametrize_engines = pytest.mark.parametrize(
    "create_engine",
    [create_level_engine, create_average_engine, lambda: create_level_engine(irregular=True)],
    ids=["one", "average", "dt"],
)


@parametrize_engines
@pytest.mark.parametrize("start", [49, 40, 0])
def test_overlap_is_rejected_or_skipped(create_engine, start):
    engine = create_engine().update(MONTHLY[:50])
    with pytest.raises(sbmi.InputError, match=r"row 1 .*not after the last processed time, 2020-02-01.*only_new"):
        engine.update(MONTHLY[start:])
    engine.update(MONTHLY[start:], only_new=True).update(MONTHLY, only_new=True)
    assert (engine.observations, engine.result().notes) == (60, ())
    assert engine.log_evidence == pytest.approx(create_engine().update(MONTHLY).log_evidence)


def test_revised_values_are_reported():
    revised = MONTHLY.copy()
    revised.iloc[[3, 7]] = 99, np.nan
    engine = create_level_engine().update(MONTHLY[:50].drop(MONTHLY.index[20]))
    pattern = r"3 earlier row.*2016-04-01 was .* is 99; 2016-08-01 was .* is missing; 2017-09-01 was missing"
    with pytest.warns(sbmi.SbmiWarning, match=pattern):
        engine.update(revised, only_new=True)
    assert engine.observations == 60
    assert "2016-04-01" in engine.result().notes[-1]
    with pytest.warns(sbmi.SbmiWarning, match="50 earlier row.* not checked"):
        create_level_engine(history=0).update(MONTHLY[:50]).update(revised, only_new=True)


def test_only_new_requires_times_and_reports_input_row_numbers():
    with pytest.raises(sbmi.InputError, match="these rows have none"):
        create_level_engine().update(MONTHLY[:5]).update(MONTHLY.to_numpy(), only_new=True)
    with pytest.raises(sbmi.InputError, match="so far had none"):
        create_level_engine().update(NOISE[:5]).update(MONTHLY, only_new=True)
    with pytest.raises(sbmi.InputError, match="row 56 "):
        create_level_engine().update(MONTHLY[:50]).update(MONTHLY.mask(np.arange(60) == 55, np.inf), only_new=True)
    with pytest.raises(sbmi.InputError, match="oldest first"):
        create_level_engine().update(MONTHLY[:50]).update(MONTHLY[49:][::-1], only_new=True)


@pytest.mark.parametrize("split_index", range(1, 6))
def test_times_may_repeat_under_irregular(split_index):
    times, y = np.array([1, 3, 3, 3, 4, 8.0]), NOISE[:6]
    covariance = 4 + 0.5 * np.minimum.outer(times + 1, times + 1) + np.eye(6)
    exact = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ np.linalg.solve(covariance, y))
    engines = [create_level_engine(irregular=True).update(y[:split_index], time=times[:split_index]) for _ in range(2)]
    assert engines[0].update(y[split_index:], time=times[split_index:]).log_evidence == pytest.approx(exact)
    assert engines[1].update(y, time=times, only_new=True).log_evidence == pytest.approx(exact)


@pytest.mark.parametrize("split_index", [26, 27, 28, 29])
def test_only_new_within_repeated_daylight_saving_hour(split_index):
    hours = pd.date_range("2024-10-26", periods=40, freq="h", tz="Europe/Berlin").tz_localize(None)
    series = pd.Series(NOISE[:40], hours)
    engine = create_level_engine().update(series[:split_index]).update(series, only_new=True)
    assert (engine.observations, engine.result().notes) == (40, ())
    assert create_level_engine().update(series[:split_index]).update(
        series[split_index:]
    ).log_evidence == pytest.approx(engine.log_evidence)


@pytest.mark.parametrize("create_engine", [create_level_engine, create_average_engine])
def test_distant_forecast_time_equals_multistep_forecast(create_engine):
    for series, time in ((MONTHLY, pd.to_datetime(["2021-03-01", "2022-12-01"])), (MONTHLY.to_numpy(), [1962, 1983])):
        engine = create_engine().update(series, time=None if series is MONTHLY else range(1900, 1960))
        actual, expected = engine.forecast(2, time=time), engine.forecast(24)
        assert_array_equal(actual["t"], [63, 84])
        assert_allclose(actual["y_sd"], expected["y_sd"][[2, 23]])


def test_unreachable_forecast_time_is_rejected():
    with pytest.raises(sbmi.InputError, match="2021-01-16 falls between the periods of the monthly"):
        create_level_engine().update(MONTHLY).forecast(2, time=pd.to_datetime(["2021-01-01", "2021-01-16"]))
    uneven = create_level_engine().update(NOISE[:6], time=[0, 2.1, 5, 7, 14.5, 17])
    assert uneven.forecast(1, time=[21])["t"] == [7]
    with pytest.raises(sbmi.InputError, match="500 is further ahead"):
        uneven.forecast(1, time=[500])
    with pytest.raises(sbmi.InputError, match="were numbers, and these are dates"):
        uneven.update(MONTHLY)


def test_forecast_times_have_input_time_type():
    durations = pd.to_timedelta(range(8), unit="min")
    assert_array_equal(
        create_level_engine().update(NOISE[:6], time=durations[:6]).forecast(2)["time"], durations[6:].to_numpy()
    )
    london = pd.date_range("2020-01-01", periods=52, freq="MS", tz="Europe/London")
    table = create_level_engine().update(NOISE[:49], time=london[:49]).forecast(3)
    assert_array_equal(table["time"], london[49:].tz_convert(None).to_numpy())
    assert_array_equal(table["local_time"], london[49:].tz_localize(None).to_numpy())


@attrs.frozen
class Drift(sbmi.Model):
    """A continuous-time random walk, plus a coefficient that is constant or takes one step per row."""

    second_var: float = 0.0
    parameters = {}
    inputs = ("price",)

    def initial(self, p):
        return sbmi.Normal([0, 0], var=[1, 100])

    def transition(self, x, p):
        return sbmi.Normal([x[0], x[1]], var=[0.01 * p.dt, self.second_var])

    def observation(self, x, p):
        return sbmi.Normal(x[0] + x[1] * p.price, var=0.01)


def test_note_is_emitted_if_any_state_component_ignores_dt():
    def get_notes(model):
        return sbmi.Engine(model).update(NOISE[:6], {"price": 1}, time=[0, 2.1, 5, 7, 14.5, 17]).result().notes

    assert not get_notes(Drift())
    assert "a part of the model that does not read p.dt" in get_notes(Drift(0.1))[0]


def test_pandas_inputs_are_matched_by_index():
    price = pd.Series(NOISE[100:133], pd.date_range("2024-01-01", periods=33))
    sales, shuffled = 3 * price[:30], price.sample(frac=1, random_state=0)
    indexes = {"plain": pd.RangeIndex(33), "named": pd.Index(map(str, range(33)))}
    engines = [
        sbmi.Engine(Drift()).update(sales, {"price": shuffled}),
        sbmi.Engine(Drift()).update(sales.to_numpy(), shuffled.to_frame("price"), time=sales.index),
        sbmi.Engine(Drift()).update(sales, {"price": price[:30].reset_index(drop=True)}),
        *(
            sbmi.Engine(Drift()).update(sales.set_axis(index[:30]), {"price": price.set_axis(index)[::-1]})
            for index in indexes.values()
        ),
    ]
    batch_result = sbmi.fit_many(Drift(), {"a": {"data": sales, "inputs": {"price": shuffled}}}, threads=1)["a"]
    assert_allclose([fit.state.mean[1] for fit in (*engines, batch_result)], 3, atol=0.01)
    assert_allclose(engines[0].forecast(3, {"price": shuffled})["y_mean"], 3 * price[30:], atol=0.02)
    with pytest.raises(sbmi.InputError, match="'price' has no row for 2024-01-01"):
        sbmi.Engine(Drift()).update(sales, {"price": price[3:]})
    with pytest.raises(sbmi.InputError, match="'price' has no row for 2024-01-31"):
        engines[0].forecast(3, {"price": price[:3]})


@pytest.mark.parametrize("is_average", [False, True])
def test_late_calendar_inference_does_not_change_result(tmp_path, is_average):
    """A day has 40 rows. The nightly break is first observed on day 2, and the weekend on day 6."""
    times = pd.date_range("2024-05-06", "2024-05-16", freq="15min")
    times = times[(times.hour >= 7) & (times.hour < 17) & (times.day_of_week < 5)]
    series, model = pd.Series(NOISE[: len(times)], times), sbmi.model("local_trend", period=4)

    def create_engine():
        return sbmi.Engine([model, model] if is_average else model, SEASONAL, record=50, threads=1)

    engine, expected_engine = create_engine(), create_engine().update(series.to_numpy())
    for start, end in itertools.pairwise([0, 3, 35, 41, 42, 90, 201, 290, len(series)]):
        engine.update(series[start:end]).result()
        engine.save(tmp_path / "a.sbmi")
        engine = sbmi.load(tmp_path / "a.sbmi", threads=1)
    assert (engine.observations, engine.result().notes) == (len(series), ())
    assert engine.log_evidence == pytest.approx(expected_engine.log_evidence, abs=1e-9)
    assert_allclose(engine.trace()["y_mean"], expected_engine.trace()["y_mean"])
    assert engine.forecast(1)["time"] == np.datetime64("2024-05-16T07:00")


@pytest.mark.parametrize(("times", "expected_times"), [([0, 7, 14, 21], [28, 35]), ([0, 2.5, 3, 9.2], [10.2, 11.2])])
def test_irregular_formula_forecasts_by_calendar_step_or_unit_step(times, expected_times):
    model = sbmi.model("level(start=0, start_var=4)", irregular=True)
    table = sbmi.Engine(model, {"obs_var": 1, "level_var": 0.5}).update(NOISE[:4], time=times).forecast(2)
    assert_allclose(table["time"], expected_times)
    assert np.diff(table["y_sd"] ** 2) == pytest.approx(0.5 * np.diff(expected_times))


@pytest.mark.parametrize("split_index", [20, 55])
def test_auto_keeps_its_season_aligned_after_one_saturday(split_index):
    days = pd.bdate_range("2024-01-01", periods=60)
    series = pd.Series(np.resize([50, 20, 30, 10, 40.0], 60) + NOISE[:60], days)
    extra = pd.concat([series, pd.Series(99.0, pd.to_datetime(["2024-03-09"]))]).sort_index()
    engine = sbmi.Engine("auto", threads=1).update(extra[:split_index]).update(extra[split_index:])
    assert engine.observations == 71
    assert "10 absent period(s)" in engine.result().notes[0]
    assert_allclose(
        engine.forecast(5, time=pd.bdate_range("2024-03-25", periods=5))["y_q0.5"], [50, 20, 30, 10, 40], atol=2
    )
