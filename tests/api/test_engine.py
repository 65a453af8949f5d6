"""Updates, results, input validation and diagnostics of `Engine`."""

import math

import attrs
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import sbmi_framework as sbmi
from tests.oracles import LEVELS, BruteForcePosterior, compute_local_level_log_likelihood, load_reference_case

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

CASE, DATA = load_reference_case("nile_prior3")
FLOW = DATA.flow.to_numpy(dtype=float)


def create_nile_engine(**options):
    return sbmi.Engine(sbmi.model("local_level", **CASE["set"]), CASE["priors"], **options)


def collect_estimates(engine):
    quantiles = [engine.posterior.quantile(name, LEVELS) for name in engine.posterior.names]
    return np.concatenate([*quantiles, engine.state.mean, [engine.log_evidence, engine.grid.size]])


ENGINE_FACTORIES = {
    "defaults": lambda: sbmi.Engine("local_level"),
    "paper": lambda: create_nile_engine(recipe="paper"),
    "history limit": lambda: create_nile_engine(history=30),
    "inla": lambda: create_nile_engine(initializer="inla(7)"),
}


@pytest.mark.parametrize("create_engine", ENGINE_FACTORIES.values(), ids=ENGINE_FACTORIES)
@settings(max_examples=4)
@given(split_indices=st.lists(st.integers(0, 100), max_size=6))
def test_result_is_independent_of_chunking_and_intermediate_results(create_engine, split_indices):
    engine = create_engine()
    for chunk in np.split(FLOW, sorted(split_indices)):
        engine.update(chunk).result()
    np.testing.assert_allclose(collect_estimates(engine), collect_estimates(create_engine().update(FLOW)), rtol=1e-9)


def test_corrected_result_is_independent_of_earlier_results():
    y = sbmi.model("poisson_walk", x0_var=0).simulate({"state_var": 0.05}, 60, seed=0).observations
    engine = sbmi.Engine("poisson_walk", filter="ekf")
    for value in y:
        engine.update(value).result()
    np.testing.assert_allclose(
        collect_estimates(engine), collect_estimates(sbmi.Engine("poisson_walk", filter="ekf").update(y)), rtol=1e-9
    )


def test_result_is_independent_of_thread_count():
    single_threaded, multithreaded = (
        create_nile_engine(adapter="fixed", grid_size=150, threads=threads).update(FLOW) for threads in (1, 3)
    )
    np.testing.assert_allclose(collect_estimates(multithreaded), collect_estimates(single_threaded), rtol=1e-9)


def test_posterior_summaries_match_brute_force():
    def compute_log_posterior(points):
        log_prior = (stats.invgamma(0.1).logpdf(np.exp(points)) + points).sum(axis=0)
        return compute_local_level_log_likelihood(FLOW, *np.exp(points), 1000.0, 1e4) + log_prior

    exact = BruteForcePosterior(compute_log_posterior, [(7.5, 11), (1, 11)], 400, refinement_count=0)
    engine = create_nile_engine().update(FLOW)
    weights = special.softmax(exact.values).ravel()
    points = np.exp(np.meshgrid(*exact.axes, indexing="ij")).reshape(2, -1)
    draws = engine.posterior.draw(40_000, seed=0)
    for name, values in zip(engine.posterior.names, points, strict=True):
        mean = weights @ values
        assert engine.posterior.mean(name) == pytest.approx(mean, rel=2e-3)
        assert engine.posterior.sd(name) == pytest.approx(math.sqrt(weights @ (values - mean) ** 2), rel=5e-3)
        assert engine.posterior.mode()[name] == pytest.approx(values[weights.argmax()], rel=0.03)
        assert np.trapezoid(*engine.posterior.marginal(name)[::-1]) == pytest.approx(1, abs=1e-3)
        np.testing.assert_allclose(np.quantile(draws[name], LEVELS), engine.posterior.quantile(name, LEVELS), rtol=0.04)
    level, variance = 1000, 1e4
    for value in FLOW:
        gain = (variance + points[1]) / (variance + points.sum(axis=0))
        level, variance = level + gain * (value - level), gain * points[0]
    assert engine.state.mean[0] == pytest.approx(weights @ level, abs=0.3)
    assert engine.state.covariance[0, 0] == pytest.approx(
        weights @ (variance + (level - weights @ level) ** 2), rel=0.01
    )


def test_posterior_equals_prior_without_observed_values():
    engine = sbmi.Engine("local_level", {"obs_var": stats.gamma(3), "state_var": "uniform(1, 5)"}).update(
        [math.nan] * 3
    )
    np.testing.assert_allclose(engine.posterior.quantile("obs_var", LEVELS), stats.gamma(3).ppf(LEVELS), rtol=2e-3)
    np.testing.assert_allclose(engine.posterior.quantile("state_var", LEVELS), [1.1, 3, 4.9], rtol=2e-3)
    assert engine.log_evidence == pytest.approx(0, abs=2e-3)


def test_defaults_depend_only_on_warm_up_rows():
    first, second = (
        sbmi.Engine("local_level").update([math.nan, *FLOW[:10], next_value]).result() for next_value in (1e3, 1e5)
    )
    assert first.settings == second.settings
    assert first.settings["default_priors"] == ["obs_var", "state_var"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: [None if math.isnan(value) else int(value) for value in values],
        lambda values: iter(values),
        lambda values: np.ma.masked_equal(np.nan_to_num(values, nan=-1).astype(int), -1),
        lambda values: pd.Series(values).astype("Int64"),
        lambda values: pd.DataFrame({"flow": values}).astype("Float64"),
        lambda values: pl.Series(values, nan_to_null=True).cast(pl.Int32),
        lambda values: pl.DataFrame({"flow": values}, nan_to_null=True),
    ],
)
def test_result_is_independent_of_container_type(convert):
    values = np.where(np.arange(12) % 5 == 0, math.nan, FLOW[:12])
    assert create_nile_engine().update(convert(values)).log_evidence == create_nile_engine().update(values).log_evidence


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([900, math.inf], sbmi.InputError, r"Observation 52 \(row 2.*infinite"),
        (np.ones((3, 2)), sbmi.InputError, r"shape \(rows,\); got \(3, 2\)"),
        ([900, "n/a"], sbmi.InputError, "'n/a' in row 2"),
        ([[1], [2, 3]], sbmi.InputError, "different lengths"),
        ([*FLOW[:30], 1e300], sbmi.InferenceError, "no grid point is left"),
    ],
)
def test_failed_update_leaves_engine_unchanged(data, error, message):
    engine = create_nile_engine().update(FLOW[:50])
    with pytest.raises(error, match=message):
        engine.update(data)
    np.testing.assert_allclose(
        collect_estimates(engine.update(FLOW[50:])), collect_estimates(create_nile_engine().update(FLOW)), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbmi.model("local_levl"), "Did you mean 'local_level'"),
        (lambda: sbmi.model("local_level", x0_men=1), "Did you mean 'x0_mean'"),
        (lambda: sbmi.model("local_level", x0_var=-1), "x0_var must be a finite number at least 0"),
        (lambda: sbmi.Engine("local_level", {"obs_var": "normal(0, 1)"}), r"must lie in \(0, inf\)"),
        (lambda: sbmi.Engine("local_level", {"obs_vr": "gamma(1, 1)"}), "Did you mean 'obs_var'"),
        (lambda: sbmi.Engine("local_level", {"obs_var": -1}), "obs_var must be a finite number from 0"),
        (lambda: sbmi.Engine("local_level", grid_size=10**6), "will not fit in memory.*grid_size="),
        (lambda: sbmi.Engine("local_level", history=-1), "history must be an integer"),
        (lambda: sbmi.Engine("local_level", recipe="papr"), "Did you mean 'paper'"),
        (lambda: sbmi.Engine("binomial_walk").update([1]), "needs the input 'trials'"),
        (lambda: sbmi.Engine("binomial_walk").update([1, 3], {"trials": 2}), "row 2.*no more successes than trials"),
        (lambda: sbmi.Engine("binomial_walk").update([1, 1], {"trials": [2, None]}), "row 2.*'trials' is missing"),
        (lambda: sbmi.Engine("poisson_walk").update([1, 2, -1]), "row 3.*a count"),
        (lambda: sbmi.Engine("poisson_walk").update(0.5), "row 1.*a count"),
    ],
)
def test_invalid_input_error_names_cause(call, message):
    with pytest.raises(sbmi.InputError, match=message):
        call()


@attrs.frozen
class BoundedVarianceModel(sbmi.Model):
    """A model whose observation variance is negative, and so invalid, for `noise >= limit`."""

    limit: float
    parameters = {"noise": sbmi.Parameter(low=0, prior="log_normal(0, 1)")}

    def initial(self, p):
        return sbmi.Normal(0, var=0)

    def transition(self, x, p):
        return sbmi.Normal(x, var=0)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.noise if p.noise < self.limit else -1)


@pytest.mark.parametrize(("limit", "codes"), [(1.0, ["failed_points"]), (50.0, [])])
def test_failed_points_have_zero_weight_and_are_counted(limit, codes):
    result = sbmi.Engine(BoundedVarianceModel(limit), adapter="fixed").update(np.resize([1.0, -1.0], 40)).result()
    failed = result.posterior.points["noise"] >= limit
    assert result.failed_points == failed.sum() > 0
    assert not result.posterior.weights[failed].any()
    assert [diagnostic.code for diagnostic in result.diagnostics] == codes


@pytest.mark.parametrize(
    ("create_engine", "code"),
    [
        (lambda: create_nile_engine(adapter="fixed", grid_size=12), "coarse"),
        (lambda: sbmi.Engine("local_level", {"obs_var": "log_normal(0, 1)"}, adapter="fixed"), "edge"),
        (lambda: create_nile_engine(history=20), "history_limit"),
        (lambda: create_nile_engine(interpolator="replay(budget=0, allowance=1)"), "replay_budget"),
        (lambda: create_nile_engine(interpolator="linear", grid_size=8), "extrapolated"),
    ],
)
def test_diagnostics_are_emitted_as_warnings_and_listed(create_engine, code):
    engine = create_engine().update(FLOW * (1 if code != "edge" else 0.001 / 3))
    with pytest.warns(sbmi.SbmiWarning) as caught:
        listed_warnings = engine.result().to_dict()["warnings"]
    assert listed_warnings == [str(warning.message) for warning in caught]
    assert any(message.startswith(code) for message in listed_warnings)


def test_replay_respects_budget_and_discards_history_under_persistent_drift():
    y = np.random.default_rng(0).normal(size=6000) * np.exp(np.arange(6000) / 400)
    inference_state = (
        sbmi.Engine("local_level", interpolator="replay(budget=0.5, allowance=1e5)").update(y)._fit.inference_state
    )
    assert 0 < inference_state.replay_work <= 0.5 * inference_state.forward_work + 1e5
    assert inference_state.history is None


@pytest.mark.parametrize("frame_type", [pd.DataFrame, pl.DataFrame])
def test_date_column_of_frame_is_the_time(frame_type):
    days = np.datetime64("2024-01-01") + np.delete(np.arange(31), 10)
    values = np.random.default_rng(0).normal(size=30)
    priors = {"obs_var": 1, "level_var": 0.1, "seasonal_var": 0.01}
    actual = sbmi.Engine("level + seasonal(7)", priors).update(frame_type({"day": days, "sales": values}))
    expected = sbmi.Engine("level + seasonal(7)", priors).update(values, time=days)
    assert actual.observations == 31
    assert actual.log_evidence == expected.log_evidence
