"""The trace that `Engine(record=N)` records."""

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.analysis import recording

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
PRIORS = {"obs_var": "log_normal(0, 1)", "state_var": "log_normal(-1, 1)"}
Y = LEVEL.simulate({"obs_var": 1, "state_var": 0.3}, 30, seed=0).observations


def assert_tables_close(actual, expected):
    np.testing.assert_allclose(actual.to_frame(), expected.to_frame(), rtol=1e-8, atol=1e-9)
    np.testing.assert_array_equal(actual["t"], expected["t"])


@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"initializer": "inla"}])
def test_recording_does_not_change_the_posterior(options):
    unrecorded, recorded = (sbmi.Engine("local_level", record=record, **options).update(Y) for record in (0, 1))
    assert recorded.grid.same_as(unrecorded.grid)
    assert recorded.log_evidence == pytest.approx(unrecorded.log_evidence, abs=1e-9)
    np.testing.assert_allclose(recorded.posterior.weights, unrecorded.posterior.weights, atol=1e-12)


def test_disabled_recording_computes_nothing_and_trace_error_names_option(monkeypatch):
    monkeypatch.delattr(recording, "_Recorder")
    engine = sbmi.Engine(LEVEL, PRIORS).update(Y)
    with pytest.raises(sbmi.InputError, match="record=1"):
        engine.trace()


def test_record_has_current_posterior_and_one_step_prediction():
    """The reference is a dense grid, with each likelihood from the joint Gaussian distribution of the series."""
    row = sbmi.Engine(LEVEL, PRIORS, record=4).update(Y).trace().to_frame().loc[12]
    log_obs, log_state = np.meshgrid(np.linspace(-6, 4, 150), np.linspace(-7, 4, 150), indexing="ij")
    steps = np.minimum.outer(np.arange(1, 13), np.arange(1, 13))
    roots = np.linalg.cholesky(
        4 + np.exp(log_state)[..., None, None] * steps + np.exp(log_obs)[..., None, None] * np.eye(12)
    )
    scores = np.linalg.solve(roots, Y[:12, None])[..., 0]
    terms = stats.norm.pdf(scores) / np.diagonal(roots, axis1=-2, axis2=-1)
    weights_before = stats.norm.pdf(log_obs) * stats.norm.pdf(log_state, -1) * terms[..., :-1].prod(axis=-1)
    assert row["y_p_value"] == pytest.approx(
        np.average(stats.norm.cdf(scores[..., -1]), weights=weights_before), abs=1e-4
    )
    at_quantile = scores[..., -1] + (row["y_q0.025"] - Y[11]) / roots[..., -1, -1]
    assert np.average(stats.norm.cdf(at_quantile), weights=weights_before) == pytest.approx(0.025, abs=1e-4)
    weights_after = (weights_before * terms[..., -1]).sum(axis=1)
    quantiles = np.exp(
        np.interp(
            [0.025, 0.5, 0.975], (np.cumsum(weights_after) - weights_after / 2) / weights_after.sum(), log_obs[:, 0]
        )
    )
    np.testing.assert_allclose(row[["obs_var_q0.025", "obs_var_q0.5", "obs_var_q0.975"]], quantiles, rtol=0.01)


def test_record_adapts_grid_after_outlier_between_checks():
    y = LEVEL.simulate({"obs_var": 1, "state_var": 0.3}, 700, seed=1).observations
    y[-1] += 300
    engine = sbmi.Engine(LEVEL, PRIORS, record=700).update(y)
    assert engine._fit.inference_state.next_check > 701
    assert engine.trace()["obs_var_q0.5"][0] == pytest.approx(engine.posterior.quantile("obs_var", 0.5), rel=1e-6)
    assert engine.trace()["obs_var_q0.5"][0] > 20


@pytest.mark.parametrize("model", ["local_level", "poisson_walk"])
def test_records_are_independent_of_chunking_thinning_and_checkpoints(model, tmp_path):
    y = np.round(abs(Y) * 2)
    y[[3, 20]] = np.nan
    options = {"filter": "quadrature", "initializer": "inla(observations=4)"} if model == "poisson_walk" else {}
    expected = sbmi.Engine(model, record=1, **options).update(y).trace()
    engine = sbmi.Engine(model, record=1, **options)
    for chunk in np.split(y, [1, 2, 9, 17]):
        engine.update(chunk).trace()
        engine.save(tmp_path / "fit.sbmi")
        engine = sbmi.load(tmp_path / "fit.sbmi")
    assert_tables_close(engine.trace(), expected)
    thinned = sbmi.Engine(model, record=3, **options).update(y[:13]).update(y[13:]).trace()
    np.testing.assert_allclose(thinned.to_frame(), expected.to_frame()[2::3], rtol=1e-8, atol=1e-9)


def test_records_from_one_pass_equal_those_of_single_rows(monkeypatch):
    scans, scan_grid = [], recording.scan_grid
    monkeypatch.setattr(recording, "scan_grid", lambda *arguments: scans.append(scan_grid(*arguments)) or scans[-1])
    y = (
        sbmi.model("local_level", x0_mean=0, x0_var=1)
        .simulate({"obs_var": 1, "state_var": 0.5}, 150, seed=0)
        .observations
    )
    y[120] = np.nan
    actual, expected = sbmi.Engine("local_level", record=1).update(y), sbmi.Engine("local_level", record=1)
    assert sum(len(estimates) for _, estimates in filter(None, scans)) > 50
    for value in y:
        expected.update(value)
    assert_tables_close(actual.trace(), expected.trace())


def test_failed_update_adds_no_records():
    engine = sbmi.Engine(LEVEL, PRIORS, record=1).update(Y[:10])
    with pytest.raises(sbmi.InferenceError):
        engine.update([1.0, 2.0, 1e300])
    assert len(engine.trace()) == 10
    assert_tables_close(engine.update(Y[10:15]).trace(), sbmi.Engine(LEVEL, PRIORS, record=1).update(Y[:15]).trace())


def test_warm_up_rows_have_no_prediction():
    engine = sbmi.Engine("local_level", record=1)
    assert len(engine.trace()) == 0
    assert np.isnan(engine.update(Y[:4]).trace()["y_p_value"]).tolist() == [True] * 4
    trace = engine.update(Y[4:12]).trace()
    assert np.isnan(trace["y_q0.5"]).tolist() == [True] * 10 + [False] * 2
    assert np.isfinite(trace["obs_var_q0.5"]).all()


def test_initializer_batch_rows_record_only_observations():
    trace = sbmi.Engine(LEVEL, PRIORS, initializer="inla(observations=5)", record=1).update(Y[:7]).trace()
    np.testing.assert_array_equal(trace["y"], Y[:7])
    assert np.isnan(trace["obs_var_q0.5"]).tolist() == [True] * 4 + [False] * 3
    assert np.isnan(trace["y_p_value"]).tolist() == [True] * 5 + [False] * 2


def test_truncated_posterior_is_flagged():
    trace = sbmi.Engine(LEVEL, PRIORS, adapter="fixed", record=10).update(Y * 1000).trace()
    assert trace["doubtful"].all()
    assert trace.warnings[0].startswith("doubtful: At 3 of 3")


@attrs.frozen
class BinomialAndNormalModel(sbmi.Model):
    """A model with a vector observation, and a parameter whose name conflicts with the state's label `x`."""

    parameters = {"x": sbmi.Parameter(low=0, prior="log_normal(-2, 1)")}
    inputs = ("trials",)

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(0.9 * x, var=p.x)

    def observation(self, x, p):
        return [sbmi.Binomial(p.trials, logit=x), sbmi.Normal(x, var=1)]


def test_p_values_are_uniform_only_under_correct_variance():
    y = LEVEL.simulate({"obs_var": 1, "state_var": 0.3}, 400, seed=2).observations
    correct_trace, misspecified_trace = (
        sbmi.Engine(LEVEL, PRIORS | fixed, record=1).update(y).trace() for fixed in ({}, {"obs_var": 6})
    )
    assert stats.kstest(correct_trace["y_p_value"], "uniform").pvalue > 0.01
    assert stats.kstest(misspecified_trace["y_p_value"], "uniform").pvalue < 1e-4


def test_p_values_are_uniform_for_small_counts_in_partly_missing_vector():
    y = BinomialAndNormalModel().simulate({"x": 0.15}, 400, inputs={"trials": 2}, seed=0).observations
    trials = np.full(400, 2.0)
    y[7] = y[9, 0] = trials[7] = np.nan
    trace = sbmi.Engine(BinomialAndNormalModel(), filter="quadrature", record=1).update(y, {"trials": trials}).trace()
    for index in (0, 1):
        p_values = trace[f"y[{index}]_p_value"]
        np.testing.assert_array_equal(np.isnan(p_values), np.isnan(y[:, index]))
        assert stats.kstest(p_values, "uniform", nan_policy="omit").pvalue > 0.01
    assert trace["y[0]_q0.5"][9] in (0, 1, 2)
    assert trace["parameter_x_q0.025"][-1] < 0.15 < trace["parameter_x_q0.975"][-1]
    assert not trace.warnings


def test_record_preserves_bimodal_state():
    """x_1 has a positive and a negative mode, so a moment-matched Gaussian would give too wide an interval."""
    engine = sbmi.Engine("growth", {"obs_var": 1, "state_var": 1}, record=1).update([4.0])
    rng = np.random.default_rng(0)
    x0 = rng.normal(size=400_000)
    x = 0.5 * x0 + 25 * x0 / (1 + x0**2) + 8 * np.cos(1.2) + rng.normal(size=x0.size)
    row = engine.trace().to_frame().loc[1]
    exact = np.quantile(x, [0.025, 0.975], weights=stats.norm.pdf(4, x**2 / 20), method="inverted_cdf")
    np.testing.assert_allclose(row[["x_q0.025", "x_q0.975"]], exact, atol=0.3)
    assert row["y_p_value"] == pytest.approx(stats.norm.cdf(4, x**2 / 20).mean(), abs=0.03)
