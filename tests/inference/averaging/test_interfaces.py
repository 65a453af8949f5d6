"""An average supports every interface that a single model does."""

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.checkpoints import container
from tests.assertions import assert_same_result
from tests.cli.command import parse_strict_json, read_csv_columns, run_command, run_json, write_csv_columns

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

TWO_MODEL_AVERAGE = "average(level, log_normal(level))"
FAST_OPTIONS = {"adapter": "scatter(points=128, max_points=512)", "accuracy": 1.0, "threads": 1}
FLAGS = ["--adapter", FAST_OPTIONS["adapter"], "--accuracy", 1, "--threads", 1]
_rng = np.random.default_rng(1)
Y = 30 + np.cumsum(_rng.normal(0, 1, 44)) + _rng.normal(0, 1, 44)
QUARTERS = pd.Series(Y + np.tile([6, -2, 0, -4], 11), pd.date_range("2001", periods=44, freq="QS"))


class RandomWalk(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter.variance(), "level_var": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(30, var=100)

    def transition(self, x, p):
        return sbmi.Normal(x, var=p.level_var)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.obs_var)


def assert_same_fit(actual, expected):
    assert_same_result(actual.result(), expected.result())
    assert actual.result().notes == expected.result().notes
    tables = [(engine.result().models, engine.forecast(2)) for engine in (actual, expected)]
    for actual_table, expected_table in zip(*tables, strict=True):
        assert_same_table(actual_table, expected_table)


def assert_same_table(actual, expected):
    pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame(), rtol=1e-6)


def update_in_chunks(engine, series, split_indices, path):
    for start, end in zip([0, *split_indices], [*split_indices, None], strict=True):
        engine.update(series[start:end]).result()
        engine.save(path)
        engine = sbmi.load(path, threads=1)
    return engine


def test_result_is_invariant_to_chunking_and_checkpoints(tmp_path):
    y = Y.copy()
    y[[3, 30, 36]] = np.nan, np.nan, -1
    batch_engine = sbmi.Engine(TWO_MODEL_AVERAGE, record=2, **FAST_OPTIONS).update(y)
    chunked_engine = update_in_chunks(
        sbmi.Engine(TWO_MODEL_AVERAGE, record=2, **FAST_OPTIONS), y, [0, 9, 25, 36, 37], tmp_path / "fit"
    )
    assert_same_fit(chunked_engine, batch_engine)
    assert_same_table(chunked_engine.trace(), batch_engine.trace())


def test_period_is_inferred_from_dates_under_any_chunking(tmp_path):
    # The first two dates are a year apart, so they suggest a calendar without seasons.
    series = QUARTERS.drop(QUARTERS.index[[1, 2, 3, 40]])
    options = {"priors": {"level_var": 0}, "seed": 3, **FAST_OPTIONS}
    batch_engine = sbmi.Engine("auto", **options).update(series)
    assert batch_engine.observations == 44
    assert "seasonal(period=4" in batch_engine.result().models["model"][0]
    assert batch_engine.forecast(1)["time"][0] == np.datetime64("2012-01-01")
    assert_same_fit(
        update_in_chunks(sbmi.Engine("auto", **options), series, [1, 2, 30], tmp_path / "fit"), batch_engine
    )
    explicit_period_engine = sbmi.Engine(sbmi.model("auto", period=4), **options).update(
        series.reindex(QUARTERS.index).to_numpy()
    )
    assert_same_table(explicit_period_engine.result().models, batch_engine.result().models)


def test_the_first_rows_are_copied():
    values, engine = QUARTERS.to_numpy(copy=True), sbmi.Engine("auto", **FAST_OPTIONS)
    engine.update(values[:1], time=QUARTERS.index[:1])
    values[0] = -1
    assert len(models := engine.update(values[1:3], time=QUARTERS.index[1:3]).result().models) == 2
    assert models["probability"].all()


def test_members_receive_only_their_inputs():
    price = np.cos(np.arange(44.0))
    engine = sbmi.Engine(["level", "level + regression(price)"], **FAST_OPTIONS).update(Y + 8 * price, {"price": price})
    assert engine.result().models["model"][0] == "level + regression(inputs=('price',))"
    low, high = (engine.forecast(1, {"price": value})["y_mean"][0] for value in (0, 1))
    assert high - low == pytest.approx(8, abs=1.5)
    with pytest.raises(sbmi.InputError, match=r"row 2 .*'price' is missing"):
        engine.update([30, 30], {"price": [1, np.nan]})


def test_only_probable_members_report_diagnostics():
    # The default priors are scaled to y, whose first steps are very small.
    y = np.append(30 + 1e-7 * Y[:22], Y)
    valid_member = ("level(30, 100)", {"obs_var": 1, "level_var": "log_normal(0, 1)"})
    misspecified_member = ("level", {"level_var": 0})
    assert [
        diagnostic.code
        for diagnostic in sbmi.Engine(*misspecified_member, **FAST_OPTIONS).update(y).result().diagnostics
    ] == ["default_prior"]
    assert not sbmi.Engine([misspecified_member, valid_member], **FAST_OPTIONS).update(y).result().diagnostics
    (actual,) = sbmi.Engine([misspecified_member, misspecified_member], **FAST_OPTIONS).update(y).result().diagnostics
    assert (actual.code, "and 1 more" in actual.message) == ("default_prior", True)


def test_load_requires_custom_models(tmp_path):
    engine = sbmi.Engine([RandomWalk, "level"], **FAST_OPTIONS).update(Y)
    engine.save(path := tmp_path / "fit")
    assert_same_fit(sbmi.load(path, [RandomWalk, "level"]), engine)
    for models, pattern in (
        (None, "Pass it again"),
        (RandomWalk, "whole average"),
        ([RandomWalk, "trend"], "not the one"),
    ):
        with pytest.raises(sbmi.InputError, match=pattern):
            sbmi.load(path, models)


def test_checkpoint_with_inconsistent_members_is_rejected(tmp_path):
    for name, count in (("a", 3), ("b", 4)):
        sbmi.Engine(TWO_MODEL_AVERAGE).update(Y[:count]).save(tmp_path / name)
    (header, arrays), (other_header, other_arrays) = (container.read_checkpoint(tmp_path / name)[:2] for name in "ab")
    header["members"][1] = other_header["members"][1]
    container.write(tmp_path / "a", header, arrays | {"1/waiting": other_arrays["1/waiting"]})
    with pytest.raises(sbmi.InputError, match=r"damaged.*same observations"):
        sbmi.load(tmp_path / "a")


@pytest.mark.parametrize(
    ("model", "priors", "pattern"),
    [
        ([], {}, "1 to 100 models"),
        ("average(level,)", {}, "Write it like"),
        ("average(level) + trend(1)", {}, "Write it like"),
        ("average(level, auto)", {}, "member of another"),
        ("auto(period=1.5)", {}, "period must be"),
        ("trend(damped=true, damping=0.5)", {}, "only one"),
        (TWO_MODEL_AVERAGE, {"obs_vra": 1}, "Did you mean 'obs_var'"),
        (TWO_MODEL_AVERAGE, {"obs_var": 1}, "units of y in some"),
    ],
)
def test_invalid_average_raises_specific_error(model, priors, pattern):
    with pytest.raises(sbmi.InputError, match=pattern):
        sbmi.Engine(model, priors)


def test_comparing_smoothing_and_plotting():
    engine, single_engine = (
        sbmi.Engine(model, record=4, **FAST_OPTIONS).update(Y) for model in (TWO_MODEL_AVERAGE, "level")
    )
    table, models = sbmi.compare({"both": engine, "one": single_engine}), engine.result().models
    assert dict(zip(table["model"], table["log_evidence"], strict=True))["both"] == engine.log_evidence
    assert single_engine.result().models["log_evidence"][0] in models["log_evidence"]
    smoothed, leader = engine.smoothed(), sbmi.Engine(str(models["model"][0]), **FAST_OPTIONS).update(Y)
    assert_same_table(smoothed, type(smoothed)(leader.smoothed().columns() | {"log_scale": smoothed["log_scale"]}))
    assert smoothed.warnings[-1].startswith("one_model")
    titles = [axes.get_title("left") for axes in plots.sheet(engine, forecast=3).axes]
    assert {"probabilities over time", "forecast of y"} <= set(titles)


def test_many_series(tmp_path):
    series = {"plain": Y, "signed": Y - 30}
    sbmi.fit_many(TWO_MODEL_AVERAGE, {key: y[:30] for key, y in series.items()}, save=tmp_path, **FAST_OPTIONS)
    fits = sbmi.fit_many(None, {key: y[30:] for key, y in series.items()}, resume=tmp_path, forecast=2, threads=1)
    for key, y in series.items():
        single_engine = sbmi.Engine(TWO_MODEL_AVERAGE, **FAST_OPTIONS).update(y)
        assert_same_table(fits[key].models, single_engine.result().models)
        assert_same_table(fits.forecasts[key], single_engine.forecast(2))
        assert fits[key].summary() == single_engine.result().summary()


def test_the_command_fits_streams_and_resumes(tmp_path):
    dates, values = QUARTERS.index.strftime("%Y-%m-%d"), QUARTERS.to_numpy()
    parts = {"old.csv": slice(10), "new.csv": slice(10, None)}
    old, new = (write_csv_columns(tmp_path / name, "day,y", dates[part], values[part]) for name, part in parts.items())
    lines = run_command(
        "fit", old, "--model", "auto", "--time", "day", *FLAGS, "--every", 8, "--save", tmp_path / "fit"
    ).stdout
    assert [len(parse_strict_json(line)["models"]) for line in lines.splitlines()] == [3, 3]
    actual = run_json("resume", tmp_path / "fit", new, "--forecast", 2, "--smoothed", tmp_path / "smoothed.csv")
    expected = sbmi.Engine("auto", **FAST_OPTIONS).update(QUARTERS)
    assert actual["settings"]["model"] == "auto"
    assert actual["forecast"]["time"] == ["2012-01-01", "2012-04-01"]
    np.testing.assert_allclose(actual["forecast"]["y_q0.975"], expected.forecast(2)["y_q0.975"], rtol=1e-6)
    assert read_csv_columns(tmp_path / "smoothed.csv")["time"] == list(dates)


def test_command_reports_most_probable_model_per_series(tmp_path):
    path = write_csv_columns(tmp_path / "data.csv", "shop,y", np.repeat(["a", "b"], 44), [*Y, *(Y - 30)])
    outcome = run_command("fit", path, "--model", TWO_MODEL_AVERAGE, "--by", "shop", "--forecast", 1, *FLAGS)
    assert "most probable model" in outcome.stdout
    assert "Series 'b': log_normal(level) dropped out" in outcome.stderr
