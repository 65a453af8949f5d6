"""Importance sampling against closed forms, brute force and the reference posteriors."""

import copy
import functools
import json
import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.posterior.weighted import _estimate_pareto_shape
from sbmi_plugins.grid_adapters.scatter import Scatter
from tests.assertions import assert_same_result, simulate_level_series
from tests.oracles import LEVELS, compute_local_level_log_likelihood
from tests.plugins.grid_adapters.test_tracking import Regression, make_linear_problem

LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
PRIORS = {"obs_var": "log_normal(0, 1)", "state_var": "log_normal(-1, 1)"}
SHARED_DIRECTORY = Path(__file__).parents[4] / "shared"


def create_engine(**options):
    return sbmi.Engine(LEVEL, PRIORS, **{"adapter": "scatter", "threads": 1, "accuracy": 0.05} | options)


def compute_quantile_distance(actual, expected):
    """Return the largest quantile difference on the log scale, in sds of `expected`."""
    errors = []
    for name in expected.names:
        sd = np.log(expected.quantile(name, (np.arange(200) + 0.5) / 200)).std()
        errors.append(abs(np.log(actual.quantile(name, LEVELS) / expected.quantile(name, LEVELS))).max() / sd)
    return max(errors)


@pytest.mark.parametrize("parameter_count", [6, 20])
def test_high_dimensional_regression_matches_closed_form(parameter_count):
    model, y, inputs, design = make_linear_problem(parameter_count, 0.7, length=100)
    result = sbmi.Engine(model, threads=1).update(y, inputs).result()
    covariance = np.linalg.inv(design.T @ design + np.eye(parameter_count) / 9)
    means, sds = covariance @ design.T @ y, np.sqrt(covariance.diagonal())
    actual = np.array([result.posterior.quantile(f"b{k}", LEVELS) for k in range(parameter_count)])
    error = (abs(actual - stats.norm(means, sds).ppf(np.array(LEVELS)[:, None]).T) / sds[:, None]).max()
    assert result.settings["adapter"] == "scatter"
    assert error < 0.05
    assert error / 2 < result.precision.error_sd <= 0.03
    expected_log_evidence = stats.multivariate_normal(cov=9 * design @ design.T + np.eye(len(y))).logpdf(y)
    assert result.log_evidence == pytest.approx(expected_log_evidence, abs=0.02)
    np.testing.assert_allclose(list(result.posterior.mode().values()), means, atol=0.02 * sds.min())
    np.testing.assert_allclose([result.posterior.sd(f"b{k}") for k in range(parameter_count)], sds, rtol=0.02)
    whitened_draws = np.linalg.solve(
        np.linalg.cholesky(covariance), list(result.posterior.draw(20_000, seed=0).values())
    )
    np.testing.assert_allclose(np.cov(whitened_draws), np.eye(parameter_count), atol=0.06)
    values, density = result.posterior.marginal("b0")
    np.testing.assert_allclose(density, stats.norm.pdf(values, means[0], sds[0]), atol=0.03 / sds[0])
    assert not result.diagnostics


def test_default_adapter_depends_on_free_parameter_count():
    model_with_6, model_with_9, model_with_33 = (make_linear_problem(count, 0, length=3)[0] for count in (6, 9, 33))
    assert sbmi.Engine(model_with_6, {"b0": 1.0})._fit.config.describe()["adapter"] == "tracking"
    assert sbmi.Engine(model_with_6, grid_size=3)._fit.config.describe()["adapter"] == "tracking"
    with pytest.raises(sbmi.InputError, match=r"8 parameters at most.*adapter='scatter'"):
        sbmi.Engine(model_with_9, adapter="tracking")
    with pytest.raises(sbmi.InputError, match="32 parameters at most, and the model has 33"):
        sbmi.Engine(model_with_33)
    with pytest.raises(sbmi.InputError, match=r"scatter\(points=N\)"):
        create_engine(grid_size=9)


@pytest.mark.parametrize("name", ["gdp_cycle", "macro_factor", "gdp_regimes"])
def test_matches_reference_posteriors_with_plateaus_and_minor_mode(name):
    if not SHARED_DIRECTORY.exists():
        pytest.skip("the reference cases are not beside this checkout")
    case, score = (
        json.loads((SHARED_DIRECTORY / "reference" / f"{name}.json").read_text()),
        runpy.run_path(str(SHARED_DIRECTORY / "score")),
    )
    model = sbmi.model(
        str(SHARED_DIRECTORY / case["model"]) if ".py:" in case["model"] else case["model"], **case["set"]
    )
    table = np.genfromtxt(SHARED_DIRECTORY / case["data"], delimiter=",", names=True)
    data = np.column_stack([table[column] for column in np.atleast_1d(case["column"])])
    result = sbmi.Engine(model, case["priors"], threads=1).update(data).result()
    assert score["error_in_sd"](case["exact"], result.to_dict()) < 0.06
    assert result.log_evidence == pytest.approx(case["exact"]["log_evidence"], abs=0.02)
    assert not result.diagnostics


@functools.cache
def create_mode_switch_problem():
    """Return `(model, y, inputs, exact quantiles of b0)` for a posterior whose dominant mode switches.

    The data depend strongly on b0 squared and weakly on b0. The first rows favour one sign, and the later rows the
    other.
    """
    rng = np.random.default_rng(0)
    inputs = {f"u{k}": rng.normal(size=400) for k in range(4)} | {"w": np.full(400, 0.25)}
    y = 4 * inputs["u0"] + np.repeat([0.5, -0.5], [150, 250]) + rng.normal(size=400)

    def compute_mean(p):
        return p.b0**2 * p.u0 + p.b0 * p.w + sum(p[f"b{k}"] * p[f"u{k}"] for k in range(1, 4))

    b0, other_inputs = np.linspace(-3, 3, 6001), np.column_stack([inputs[f"u{k}"] for k in range(1, 4)])
    residuals = y - b0[:, None] ** 2 * inputs["u0"] - b0[:, None] * inputs["w"]
    mass = stats.multivariate_normal(cov=9 * other_inputs @ other_inputs.T + np.eye(400)).logpdf(residuals) - b0**2 / 18
    mass = np.exp(mass - mass.max())
    return Regression(compute_mean, 4, list(inputs)), y, inputs, np.interp(LEVELS, np.cumsum(mass) / mass.sum(), b0)


@pytest.mark.parametrize("adapter", ["scatter", "tracking"])
def test_finds_mode_that_early_rows_disfavoured(adapter):
    model, y, inputs, expected = create_mode_switch_problem()
    fit = sbmi.Engine(model, adapter=adapter, threads=1).update(y, inputs)
    assert expected[2] < 0 < fit._fit.inference_state.grid.points[0, fit._fit.inference_state.log_posterior.argmax()]
    np.testing.assert_allclose(fit.posterior.quantile("b0", LEVELS), expected, atol=0.002)
    assert not fit.result().diagnostics


@attrs.frozen
class ModeIgnoringAdapter(Scatter):
    def refit(self, check):
        return Scatter.refit(self, attrs.evolve(check, modes=tuple))


def test_tempering_recovers_mode_that_adapter_ignores():
    model, y, inputs, expected = create_mode_switch_problem()
    result = sbmi.Engine(model, adapter=ModeIgnoringAdapter(max_points=2**15), accuracy=0.1).update(y, inputs).result()
    np.testing.assert_allclose(result.posterior.quantile("b0", LEVELS), expected, atol=0.004)
    assert not result.diagnostics


@attrs.frozen
class NonAdaptingAdapter(Scatter):
    def refit(self, check):
        return None


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
def test_each_sampling_failure_has_a_diagnostic():
    def get_diagnostic_codes(fit):
        return {diagnostic.code for diagnostic in fit.result().diagnostics}

    model, y, inputs, _ = create_mode_switch_problem()
    assert "missed_mode" in get_diagnostic_codes(
        sbmi.Engine(model, adapter=ModeIgnoringAdapter(max_points=2048), accuracy=0.2).update(y, inputs)
    )
    assert "uneven_weights" in get_diagnostic_codes(
        sbmi.Engine(model, adapter=NonAdaptingAdapter(max_points=4096)).update(y, inputs)
    )
    assert get_diagnostic_codes(
        create_engine(adapter="scatter(max_points=512)", accuracy=0.01).update(simulate_level_series(50))
    ) == {"sets_disagree"}


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_tail_shape_estimate_matches_generalised_pareto(shape):
    assert _estimate_pareto_shape(stats.genpareto(shape).rvs(400_000, random_state=0)) == pytest.approx(shape, abs=0.12)


@pytest.mark.parametrize(
    "options", [{}, {"rule": "bmi"}, {"half_life": 12}, {"history": 100}, {"replay_limit": 2e5}], ids=str
)
@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
def test_result_is_invariant_to_chunking_threads_snapshots_and_checkpoints(options, tmp_path):
    y = simulate_level_series(503) * np.linspace(1, 2, 503)
    chunked_engine = create_engine(**options | {"threads": 2})
    for chunk in np.split(y[:257], [1, 2, 30, 131]):
        chunked_engine.update(chunk)
    chunked_engine.save(tmp_path / "half.sbmi")
    chunked_engine = sbmi.load(tmp_path / "half.sbmi").update(y[257:501])
    chunked_engine.result()
    assert_same_result(chunked_engine.update(y[501:]).result(), create_engine(**options).update(y).result())


def test_later_snapshot_replays_only_mode_search(monkeypatch):
    y, replayed_counts = simulate_level_series(1030), []
    fit = create_engine().update(y[:1026])
    size = fit.grid.size
    config_class = type(fit._fit.config)
    original = config_class.filter_from_start
    monkeypatch.setattr(
        config_class,
        "filter_from_start",
        lambda self, parameters, *arguments: (
            replayed_counts.append(parameters.shape[1]) or original(self, parameters, *arguments)
        ),
    )
    assert fit.result() is fit.result()
    assert fit.update(y[1026:]).grid.size >= size
    assert sum(replayed_counts) < 200 + fit.grid.size - size


def test_successive_results_share_points_and_match_single_result():
    y = simulate_level_series(70)
    fit = create_engine().update(y[:64])
    initial_points = fit.result().grid.points
    later_results = [fit.update(value).result() for value in y[64:67]]
    for result in later_results:
        np.testing.assert_array_equal(result.grid.points[:, :1000], initial_points[:, :1000])
    assert_same_result(later_results[-1], create_engine().update(y[:67]).result())
    # Surprising observations shift the posterior, so the proposal is fitted again.
    y[67:] += [6, -6, 6]
    for value in y[67:]:
        fit.update(value).result()
    assert not np.array_equal(fit.grid.points[:, :1000], initial_points[:, :1000])
    assert_same_result(fit.result(), create_engine().update(y).result())


def test_seed_changes_points_and_accuracy_changes_point_count():
    y = simulate_level_series(80)
    grid = sbmi.Engine(LEVEL, PRIORS).update(y)
    baseline, reseeded, accurate = (
        create_engine(**options).update(y) for options in ({}, {"seed": 1}, {"accuracy": 0.008})
    )
    assert baseline.log_evidence != reseeded.log_evidence
    assert accurate.grid.size > 4 * baseline.grid.size
    assert compute_quantile_distance(reseeded.posterior, grid.posterior) < 0.05
    assert compute_quantile_distance(accurate.posterior, grid.posterior) < 0.012


def test_importance_sample_outputs_match_grid_outputs(tmp_path):
    from sbmi_framework import plots

    y = simulate_level_series(60)
    sampled, grid = (create_engine(adapter=adapter, record=20).update(y) for adapter in ("scatter", "tracking"))
    for method_name, arguments, tolerance in (("forecast", [3], 0.03), ("smoothed", [], 0.03), ("trace", [], 0.2)):
        actual, expected = (getattr(fit, method_name)(*arguments).columns() for fit in (sampled, grid))
        for name in expected.keys() - {"grid_points"}:
            np.testing.assert_allclose(actual[name], expected[name], rtol=tolerance, atol=tolerance, err_msg=name)
    np.testing.assert_allclose(sampled.state.covariance, grid.state.covariance, rtol=0.01)
    assert "scattered points" in sampled.result().summary()
    assert len(plots.sheet(sampled, tmp_path / "sheet.png").axes) == len(plots.sheet(grid).axes)
    (batch_result,) = sbmi.fit_many(LEVEL, {"a": y}, PRIORS, adapter="scatter", accuracy=0.05).values()
    assert batch_result.to_dict() == sampled.result().to_dict()
    with pytest.raises(AttributeError, match="no axes"):
        _ = sampled.grid.axes


def test_approximate_filter_is_corrected():
    model, priors = sbmi.model("poisson_walk", x0_mean=0, x0_var=1), {"state_var": "log_normal(-1, 1)"}
    y = model.simulate({"state_var": 0.3}, 40, seed=3).observations
    expected = sbmi.Engine(model, priors, filter="point_mass").update(y)
    fit = sbmi.Engine(model, priors, filter="ukf", adapter="scatter").update(y)
    assert fit.result().correction.shift_sd > 0.1
    assert compute_quantile_distance(fit.posterior, expected.posterior) < 0.03
    assert fit.log_evidence == pytest.approx(expected.log_evidence, abs=0.02)


def test_supports_no_observations_and_no_free_parameters():
    np.testing.assert_allclose(
        np.log(create_engine().posterior.quantile("obs_var", LEVELS)), stats.norm.ppf(LEVELS), atol=0.05
    )
    fixed, y = {"obs_var": 1.0, "state_var": 0.3}, simulate_level_series(20)
    actual, expected = (sbmi.Engine(LEVEL, fixed, adapter=adapter).update(y) for adapter in ("scatter", "fixed"))
    assert actual.log_evidence == pytest.approx(expected.log_evidence)


def test_surrogate_is_used_beyond_history_limit_and_warns_on_extrapolation():
    y = simulate_level_series(30_000)
    limited_engine = create_engine(history=2000).update(y)
    with pytest.warns(sbmi.SbmiWarning, match="history_limit"):
        assert [diagnostic.code for diagnostic in limited_engine.result().diagnostics] == ["history_limit"]
    assert limited_engine._fit.inference_state.history is None
    assert compute_quantile_distance(limited_engine.posterior, sbmi.Engine(LEVEL, PRIORS).update(y).posterior) < 0.06
    with pytest.warns(sbmi.SbmiWarning, match="extrapolated"):
        create_engine(history=0).update(y[:2000] * np.repeat([1, 30], 1000)).result()


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize("filter", ["ekf", "ukf"])
def test_mass_missed_by_diverging_filter_is_recovered_or_reported(filter):
    model, priors = sbmi.model("poisson_walk", x0_mean=0, x0_var=1), {"state_var": "log_normal(-1, 1)"}
    y = np.random.default_rng(0).poisson(np.exp(1.5 * np.sin(np.arange(60) / 3)))
    expected, actual = (sbmi.Engine(model, priors, filter=name).update(y).result() for name in ("point_mass", filter))
    is_reported = [diagnostic.code for diagnostic in actual.diagnostics] == ["approximate"]
    assert compute_quantile_distance(actual.posterior, expected.posterior) < 0.02 or (is_reported and filter == "ekf")


def test_finds_mode_far_outside_prior():
    """The priors put the variances near 1, but the data's is near e^9. Either can explain that; one fits better."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 90, 60)
    priors = {"obs_var": "log_normal(0, 0.8)", "state_var": "log_normal(0, 0.8)"}
    u, v = np.meshgrid(*[np.linspace(-4, 13, 341)] * 2, indexing="ij")
    log_likelihood = compute_local_level_log_likelihood(y, np.exp(u).ravel(), np.exp(v).ravel(), 0.0, 4.0).reshape(
        u.shape
    )
    expected = special.logsumexp(
        log_likelihood + stats.norm.logpdf(u, 0, 0.8) + stats.norm.logpdf(v, 0, 0.8)
    ) + 2 * np.log(0.05)
    assert sbmi.Engine(LEVEL, priors, adapter="scatter").update(y).log_evidence == pytest.approx(expected, abs=0.02)


def test_later_snapshot_runs_model_checks_on_new_rows():
    y = simulate_level_series(1030)
    y[-1] += 8
    fit = create_engine().update(y[:1026])
    assert not fit.result().misfits
    later, single = fit.update(y[1026:]).result(), create_engine().update(y).result()
    assert later._snapshot.residual_statistics.segment_ends[-1] == 1030
    assert list(map(str, later.misfits)) == list(map(str, single.misfits))


@pytest.mark.parametrize("copy_function", [copy.copy, copy.deepcopy])
def test_engine_copies_are_independent(copy_function):
    y = np.random.default_rng(3).normal(size=40).cumsum()
    base = create_engine().update(y)
    base.result()
    copy_function(base).update(y[-1]).result()
    copied = copy_function(base).update(y[-1] + 4)
    assert copied.log_evidence == pytest.approx(create_engine().update(y).update(y[-1] + 4).log_evidence, abs=1e-6)
    assert base.observations == 40
