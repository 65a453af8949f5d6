"""Averages that select, suspend and resume their members. The members have fixed parameters, so results are exact."""

import attrs
import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.api.internal import get_fit
from sbmi_framework.registry.discovery import get_registry
from tests.inference.averaging.test_interfaces import assert_same_fit, assert_same_table, update_in_chunks

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LINEAR, LOG = "level(20, 25)", "log_normal(level(3, 0.1))"
SEASONAL = "level(20, 25) + seasonal(4, harmonics=1, start_var=1)"
LOG_MEMBER = (LOG, {"level_var": 1e-5, "obs_var": 0.0025})
Y = 20 + np.random.default_rng(0).normal(size=700)


def create_linear_member(noise_variance):
    return LINEAR, {"level_var": 0.004, "obs_var": noise_variance}


@attrs.frozen
class FixedList(sbmi.Average):
    models: tuple = attrs.field(repr=False)

    def members(self, periods):
        return self.models


@attrs.frozen
class ByValue(sbmi.Average):
    """Selects a log-scale member while all values are positive, and a season after 30 rows."""

    rows_judged = 50
    noise_variance = 1.0
    rule = "bayes"

    def members(self, periods):
        return self.choose(periods, np.empty((0, 1))).members

    def choose(self, periods, values):
        members = [LINEAR] if (values <= 0).any() else [LOG]
        priors = {"level_var": 0.004, "obs_var": self.noise_variance, "seasonal_var": 0}
        return self.Choice(members + [SEASONAL] * (len(values) >= 30), defaults={"rule": self.rule}, priors=priors)


@pytest.fixture
def by_value(monkeypatch):
    monkeypatch.setitem(get_registry().entries, "model", dict(get_registry().entries["model"]))
    sbmi.register("model", "by_value", ByValue)
    return ByValue()


def get_suspended_names(engine):
    fit = get_fit(engine)
    return [fit.members[index].name for index in fit.suspended_indices]


@pytest.mark.parametrize(("name", "value"), [("noise_variance", 2.0), ("rule", "tempered(power=0.5)")])
@pytest.mark.parametrize("saved_count", [35, 60])
def test_checkpoint_keeps_members_that_are_no_longer_selected(
    by_value, tmp_path, monkeypatch, name, value, saved_count
):
    expected = sbmi.Engine(by_value).update(Y[:80])
    sbmi.Engine(by_value).update(Y[:saved_count]).save(tmp_path / "fit")
    assert_same_fit(sbmi.load(tmp_path / "fit").update(Y[saved_count:80]), expected)
    monkeypatch.setattr(ByValue, name, value)
    actual = update_in_chunks(sbmi.load(tmp_path / "fit", by_value), Y[saved_count:80], [3], tmp_path / "fit")
    assert_same_table(actual.result().models, expected.result().models)
    assert "members are those of the checkpoint" in actual.result().notes[0]
    assert actual.result().settings == expected.result().settings


@pytest.mark.parametrize("later_values", [Y[10:40], [20, -1, 20]], ids=["new_season", "rejected_value"])
def test_saved_members_are_replaced_if_they_cannot_describe_later_rows(by_value, tmp_path, monkeypatch, later_values):
    sbmi.Engine(by_value).update(Y[:10]).save(tmp_path / "fit")
    monkeypatch.setattr(ByValue, "noise_variance", 2.0)
    actual = sbmi.load(tmp_path / "fit").update(later_values)
    assert_same_fit(actual, sbmi.Engine(by_value).update([*Y[:10], *later_values]))


@attrs.frozen
class ByMinimum(sbmi.Average):
    """Keeps a log-scale member, and replaces the other one when the minimum falls below 0 and below -1."""

    rows_judged = 10

    def members(self, periods):
        return self.choose(periods, np.empty((0, 1))).members

    def choose(self, periods, values):
        minimum = values.min(initial=1)
        return self.Choice([LOG_MEMBER, create_linear_member(1 + (minimum < 0) + (minimum < -1))])


@pytest.mark.parametrize("split_indices", [[], [15], [20, 21], [21, 30, 31]])
def test_only_the_row_at_which_a_member_drops_out_revises_the_selection(tmp_path, split_indices):
    y = Y[:40].copy()
    y[[20, 30]] = -0.5, -2
    actual = sbmi.Engine(ByMinimum(), record=1)
    for chunk in np.split(y, split_indices):
        actual.update(chunk).save(tmp_path / "fit")
        actual = sbmi.load(tmp_path / "fit", ByMinimum())
    assert_same_table(actual.forecast(2), sbmi.Engine([LOG_MEMBER, create_linear_member(2)]).update(y).forecast(2))
    # Row 21 was still predicted by the first members.
    expected_mean = sbmi.Engine(ByMinimum()).update(y[:20]).forecast(1)["y_mean"][0]
    assert actual.trace()["y_mean"][20] == pytest.approx(expected_mean, rel=1e-4)


def test_suspension_is_invariant_to_chunking_and_keeps_the_forecast(tmp_path):
    members = (create_linear_member(30), create_linear_member(1), LOG_MEMBER)
    engine, explicit_engine = (sbmi.Engine(model).update(Y) for model in (FixedList(members), list(members)))
    (name,) = get_suspended_names(engine)
    assert "obs_var=30" in name
    assert not engine.result().notes
    assert np.isfinite(explicit_engine.result().models["log_evidence"]).all()
    assert engine.log_evidence == pytest.approx(explicit_engine.log_evidence)
    assert_same_table(engine.forecast(2), explicit_engine.forecast(2))
    sbmi.Engine(FixedList(members)).update(Y[:255]).update(Y[255:300]).save(tmp_path / "fit")
    assert_same_fit(sbmi.load(tmp_path / "fit", FixedList(members)).update(Y[300:]), engine)


@pytest.mark.parametrize(
    ("later_values", "options"),
    [([20, -1, 20], {}), (20 + 5 * (Y[300:] - 20) / 1.5, {}), (Y[300:], {"history": 400})],
    ids=["rejected_value", "change_of_variance", "history_limit"],
)
def test_suspended_member_resumes_without_losing_rows(tmp_path, later_values, options):
    members = (create_linear_member(12), LOG_MEMBER)
    engine = sbmi.Engine(FixedList(members), **options).update(Y[:300])
    assert get_suspended_names(engine)
    engine.save(tmp_path / "fit")
    actual = sbmi.load(tmp_path / "fit", FixedList(members)).update(later_values)
    expected = sbmi.Engine(list(members), **options).update([*Y[:300], *later_values])
    actual_evidence, expected_evidence = (
        next(row["log_evidence"] for row in fit.result().to_dict()["models"] if "obs_var=12" in row["model"])
        for fit in (actual, expected)
    )
    assert actual_evidence == pytest.approx(expected_evidence)
    assert_same_table(actual.forecast(2), expected.forecast(2))


def test_member_is_not_suspended_under_forgetting():
    engine = sbmi.Engine(FixedList((create_linear_member(30), LOG_MEMBER)), half_life=500).update(Y)
    assert engine.result().models["probability"][-1] < 1e-20
    assert not get_suspended_names(engine)


def test_member_is_not_suspended_before_three_seasonal_cycles():
    seasonal = (
        "level(20, 25) + seasonal(200, harmonics=1, start_var=1)",
        {"level_var": 0, "seasonal_var": 0, "obs_var": 30},
    )
    engine = sbmi.Engine(FixedList((seasonal, LOG_MEMBER))).update(Y)
    assert [member.dropout.observation for member in get_fit(engine).members if member.dropout] == [641]


@pytest.mark.parametrize(("record_interval", "options"), [(1, {}), (3, {}), (1, {"history": 70})])
def test_trace_keeps_predictions_of_earlier_members(by_value, tmp_path, record_interval, options):
    # The members change at row 30, which adds a season, and at row 42, which replaces the log scale.
    y = np.where(np.arange(80) == 41, -1, Y[:80])
    trace = sbmi.Engine(by_value, record=record_interval, **options).update(y).trace()
    for t in (12, 30, 33, 42, 45):
        forecast = sbmi.Engine(by_value).update(y[: t - 1]).forecast(1)
        for name in ("y_mean", "y_q0.025", "y_q0.975"):
            assert trace[name][t // record_interval - 1] == pytest.approx(forecast[name][0], rel=1e-4)
    engine = sbmi.Engine(by_value, record=record_interval, **options)
    engine = update_in_chunks(engine, y[:60], [5, 29, 30, 44], tmp_path / "fit")
    engine.trace()
    assert_same_table(engine.update(y[60:]).trace(), trace)


def test_trace_is_complete_after_a_suspended_member_resumes():
    members = (create_linear_member(12), LOG_MEMBER)
    y = np.append(Y[:300], [20, -1, 20])
    engine = sbmi.Engine(FixedList(members), record=3).update(y[:3])
    engine.trace()
    assert get_suspended_names(engine.update(y[3:300]))
    actual, expected = engine.update(y[300:]).trace(), sbmi.Engine(list(members), record=3).update(y).trace()
    pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame(), rtol=1e-6, atol=1e-12)
