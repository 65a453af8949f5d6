"""Saving and resuming, at any point, gives the result of a single pass."""

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework import checkpoints
from sbmi_framework.inference import config, options
from sbmi_framework.inference.fit import Fit, Selection
from sbmi_framework.inference.model_fit import ModelFit
from sbmi_framework.inference.options import Options
from sbmi_framework.inference.state import InferenceState
from sbmi_framework.registry.discovery import get_registry
from tests.assertions import assert_same_result, simulate_level_series

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LEVEL = simulate_level_series(40)
LEVEL[[2, 17]] = np.nan
COUNTS = np.random.default_rng(1).binomial(5, 0.3, 40)


def update_with_reload_per_row(path, engine, data, inputs=None, time=None, **overrides):
    """Save and load before the first observation and after each."""
    for k in range(len(data) + 1):
        engine.save(path)
        engine = sbmi.load(path, **overrides)
        assert engine.observations == k
        row_slice = slice(k, k + 1)
        row_inputs = inputs and {name: values[row_slice] for name, values in inputs.items()}
        engine.update(data[row_slice], row_inputs, time=None if time is None else time[row_slice])
    return engine


def get_schedule(inference_state: InferenceState):
    return (
        inference_state.next_check,
        inference_state.history_discard,
        inference_state.forward_work,
        inference_state.replay_work,
        inference_state.is_over_budget,
    )


def assert_resume_matches_single_pass(
    path, model, priors=None, data=LEVEL, inputs=None, time=None, overrides=None, **engine_options
):
    single_pass = sbmi.Engine(model, priors, **engine_options).update(data, inputs, time=time)
    resumed = update_with_reload_per_row(
        path / "a.sbmi", sbmi.Engine(model, priors, **engine_options), data, inputs, time, **overrides or {}
    )
    assert_same_result(resumed.result(), single_pass.result())
    assert get_schedule(resumed._fit.inference_state) == get_schedule(single_pass._fit.inference_state)
    return resumed, single_pass


@pytest.mark.parametrize("name", ["auto", "kalman", "ekf", "ukf", "quadrature", "point_mass"])
def test_resume_with_every_filter(tmp_path, name):
    assert_resume_matches_single_pass(
        tmp_path, "local_level", {"state_var": 0.25} if name == "point_mass" else None, filter=name
    )


@pytest.mark.parametrize(
    "engine_options",
    [
        {"recipe": "paper"},
        {"initializer": "inla(observations=15)"},
        {"history": 0, "interpolator": "cubic"},
        {"adapter": "fixed", "grid_size": 12},
        {"priors": {"obs_var": 1, "state_var": 0.25}},
        {"priors": {"obs_var": stats.gamma(2, scale=np.float64(0.7)), "state_var": "uniform(0, 3)"}},
    ],
    ids=["paper", "inla", "no history", "fixed grid", "nothing free", "scipy"],
)
def test_resume_with_other_options(tmp_path, engine_options):
    assert_resume_matches_single_pass(tmp_path, "local_level", **engine_options)


def test_resume_across_history_discard(tmp_path):
    resumed, _ = assert_resume_matches_single_pass(tmp_path, "local_level", history=20)
    assert resumed._fit.inference_state.history_discard == ("history_limit", 20)


def test_resume_with_irregular_time_steps(tmp_path):
    days = np.datetime64("2020-01-01") + np.cumsum(np.random.default_rng(2).integers(1, 9, 40))
    resumed, _ = assert_resume_matches_single_pass(tmp_path, "local_level(irregular=true)", time=days)
    with pytest.raises(sbmi.InputError, match="not after the last processed time"):
        resumed.update(1.0, time=days[-2])


def test_resume_with_inputs_and_bias_correction(tmp_path):
    resumed, _ = assert_resume_matches_single_pass(
        tmp_path, "binomial_walk", data=COUNTS, inputs={"trials": np.full(40, 5)}, filter="quadrature"
    )
    assert resumed.result().correction is not None


def test_resume_preserves_trace(tmp_path):
    resumed, single_pass = assert_resume_matches_single_pass(tmp_path, "local_level", record=7)
    assert len(resumed.trace()) == 5
    for name, column in single_pass.trace().columns().items():
        np.testing.assert_allclose(resumed.trace()[name], column, rtol=1e-9, atol=1e-9)


@attrs.frozen
class Ridge(sbmi.Model):
    """Only the product of the two parameters is well identified."""

    noise: float = 1.0
    parameters = {name: sbmi.Parameter(low=0, prior="log_normal(0, 2)") for name in "ab"}

    def initial(self, p):
        return sbmi.Normal(0, var=10)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0.25)

    def observation(self, x, p):
        return sbmi.Normal(x, var=self.noise * p.a * p.b)


def test_resume_with_rotated_grid_and_user_model(tmp_path):
    resumed, _ = assert_resume_matches_single_pass(
        tmp_path, Ridge(), initializer="inla(observations=30)", adapter="threshold", overrides={"model": Ridge}
    )
    assert resumed.grid.tilted


def test_resume_with_linear_gaussian_model(tmp_path):
    def create_model():
        return sbmi.model(
            "linear_gaussian",
            matrices=lambda p: {"transition": 1, "state_cov": p.q, "observation": 1, "obs_cov": 1},
            parameters={"q": sbmi.Parameter(low=0, prior="gamma(2, 4)")},
            x0_mean=np.zeros(1),
            x0_cov=[10.0],
        )

    assert_resume_matches_single_pass(tmp_path, create_model(), data=LEVEL[:12], overrides={"model": create_model()})
    with pytest.raises(sbmi.InputError, match=r"LinearGaussian.*Pass it again"):
        sbmi.load(tmp_path / "a.sbmi")


@pytest.mark.parametrize("saved_at", [0, 25])
def test_changed_defaults_do_not_affect_saved_fit(tmp_path, monkeypatch, saved_at):
    monkeypatch.setitem(get_registry().entries, "model", dict(get_registry().entries["model"]))
    sbmi.register("model", "ridge", Ridge)
    engine = sbmi.Engine("ridge").update(LEVEL[:saved_at])
    engine.save(tmp_path / "a.sbmi")
    expected = engine.update(LEVEL[saved_at:]).result()

    monkeypatch.setitem(Ridge.parameters, "a", sbmi.Parameter(low=0, prior="gamma(9, 1)"))
    monkeypatch.setattr(Ridge.__init__, "__defaults__", (5.0,))
    monkeypatch.setitem(options.DEFAULTS, "adapter", "fixed")
    monkeypatch.setitem(config._INITIAL_GRID_SIZES, 2, 9)
    monkeypatch.setattr(type(sbmi.component("filter", "auto")), "choose", lambda *_: sbmi.component("filter", "ekf"))
    resumed = sbmi.load(tmp_path / "a.sbmi").update(LEVEL[saved_at:]).result()
    assert resumed.settings | {"default_priors": []} == expected.settings | {"default_priors": []}
    assert resumed.log_evidence == pytest.approx(expected.log_evidence, abs=1e-9)
    assert sbmi.Engine("ridge").update(LEVEL).log_evidence != pytest.approx(expected.log_evidence)


def test_notes_round_trip(tmp_path):
    checkpoints.save(sbmi.Engine("local_level")._fit, tmp_path / "a.sbmi", {"columns": ["débit"], "row": 3})
    assert checkpoints.read_notes(tmp_path / "a.sbmi") == {"columns": ["débit"], "row": 3}
    with pytest.raises(sbmi.InputError, match="plain JSON"):
        checkpoints.save(sbmi.Engine("local_level")._fit, tmp_path / "a.sbmi", {"bad": object()})


def assert_fields_are(cls, *expected_descriptors):
    names = cls._fields if issubclass(cls, tuple) else [field.name for field in attrs.fields(cls) if field.init]
    assert {name for name in names if getattr(cls, name) not in expected_descriptors} == set()
    assert len(names) == len(expected_descriptors)


def test_format_covers_every_field_of_a_fit():
    """If this fails, store the new field in checkpoints, and supply its value for older files in migrations.py."""
    assert_fields_are(
        ModelFit,
        ModelFit.config,
        ModelFit.buffered_rows,
        ModelFit.inference_state,
        ModelFit.time_index,
        ModelFit.records,
    )
    assert_fields_are(
        InferenceState,
        InferenceState.observation_count,
        InferenceState.grid,
        InferenceState.bank,
        InferenceState.log_prior,
        InferenceState.log_likelihood,
        InferenceState.offset,
        InferenceState.uncertainty,
        InferenceState.next_check,
        InferenceState.history,
        InferenceState.history_discard,
        InferenceState.forward_work,
        InferenceState.replay_work,
        InferenceState.failed_point_count,
        InferenceState.is_over_budget,
        InferenceState.replay_start_state,
        InferenceState.log_predictive_sum,
        InferenceState.deferred_replay,
        InferenceState.residual_statistics,
        InferenceState.pending_residual_rows,
        InferenceState.residual_start_state,
    )
    assert_fields_are(
        Options,
        Options.model,
        Options.priors,
        Options.filter,
        Options.rule,
        Options.adapter,
        Options.interpolator,
        Options.initializer,
        Options.grid_size,
        Options.history,
        Options.correct,
        Options.record,
        Options.seed,
        Options.accuracy,
        Options.half_life,
        Options.replay_limit,
        Options.orders_blocks,
        Options.rewinds,
        Options.seasons,  # Derived from the models.
        Options.scatter_if_noisy,  # The resulting adapter is stored.
    )
    assert_fields_are(
        Fit,
        Fit.members,
        Fit.selection,
        Fit.early_rows,
        Fit.records,
    )
    assert_fields_are(
        Selection,
        Selection.average,
        Selection.choice,
        Selection.periods,
        Selection.request,
        Selection.rows,
        Selection.is_pinned,
        Selection.predictions,
    )


def test_data_scale_is_restored_completely(tmp_path):
    engine = sbmi.Engine("local_level", {"obs_var": 1, "state_var": 0.1}).update(COUNTS)
    engine.save(tmp_path / "a.sbmi")
    assert engine._fit.config.scale.tick == 1
    assert sbmi.load(tmp_path / "a.sbmi")._fit.config.scale == engine._fit.config.scale
