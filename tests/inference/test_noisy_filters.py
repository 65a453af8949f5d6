"""The engine's handling of filters whose likelihood is noisy or not smooth."""

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_plugins.filters.kalman import Kalman
from tests.noisy_cases import create_bootstrap_class
from tests.oracles import compute_local_level_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

MODEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
Y = MODEL.simulate({"obs_var": 1, "state_var": 0.3}, 50, seed=0).observations
PRIORS = {"obs_var": "log_normal(0, 1)", "state_var": 0.3}
SMALL_SAMPLE_ADAPTER = "scatter(points=128, max_points=512)"


def create_engine(filter="particle", priors=PRIORS, **options):
    return sbmi.Engine(MODEL, priors, filter=filter, **{"threads": 1} | options)


def get_codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


def test_streams_are_independent_normal_and_uniform_numbers():
    equations, points = MODEL.equations(), np.array([[1, 1 + 1e-9, 1], [2, 2, 2 + 1e-9]])
    rng = equations.streams(points, 1)
    normal, second_normal, uniform = (
        rng.standard_normal((20_001, 3)),
        rng.standard_normal((20_001, 3)),
        rng.random((20_001, 3)),
    )
    other_streams = [equations.streams(points, 2), attrs.evolve(equations, seed=1).streams(points, 1)]
    columns = np.hstack(
        [
            normal,
            second_normal,
            stats.norm.ppf(uniform),
            *(stream.standard_normal((20_001, 3)) for stream in other_streams),
        ]
    )
    assert stats.kstest(columns.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(columns.T) - np.eye(15)).max() < 0.03
    assert np.array_equal(equations.streams(points[:, 1:2], 1).standard_normal((20_001, 1)), normal[:, 1:2])
    with pytest.raises(ValueError, match="last axis"):
        rng.random((3, 5))


@pytest.mark.parametrize(
    "filter", ["particle(particles=16)", create_bootstrap_class()(particles=12)], ids=["compiled", "numpy"]
)
def test_result_increases_particles_and_is_within_stated_error(filter):
    log_variances = np.linspace(-4, 3, 2001)
    joint = compute_local_level_log_likelihood(
        Y, np.exp(log_variances), np.full(2001, 0.3), 0.0, 4.0
    ) + stats.norm.logpdf(log_variances)
    weights = np.exp(joint - np.logaddexp.reduce(joint))
    exact, sd = (
        np.interp([0.025, 0.5, 0.975], weights.cumsum(), log_variances),
        np.cov(log_variances, aweights=weights) ** 0.5,
    )
    result = create_engine(filter, accuracy=0.1).update(Y).result()
    actual = np.log([result.posterior.quantile("obs_var", level) for level in (0.025, 0.5, 0.975)])
    assert result._snapshot.config.runner.filter.particles > 16
    assert (get_codes(result), result.correction) == ([], None)
    assert np.abs(actual - exact).max() / sd < 1.5 * result.precision.error_sd < 0.15
    assert result.log_evidence == pytest.approx(
        np.logaddexp.reduce(joint) + np.log(log_variances[1] - log_variances[0]), abs=0.1
    )


def test_only_the_seed_changes_the_result(tmp_path):
    batch_engine, chunked_engine = (
        create_engine(adapter=SMALL_SAMPLE_ADAPTER, seed=3).update(Y),
        create_engine(adapter=SMALL_SAMPLE_ADAPTER, seed=3, threads=2).update(Y[:13]),
    )
    chunked_engine.result()
    chunked_engine.save(tmp_path / "half.sbmi")
    for resumed_engine in (chunked_engine, sbmi.load(tmp_path / "half.sbmi")):
        assert resumed_engine.update(Y[13:20]).update(Y[20:]).log_evidence == pytest.approx(
            batch_engine.log_evidence, abs=1e-9
        )
    fixed = {"obs_var": 1, "state_var": 0.3}
    first, second = (create_engine(priors=fixed, seed=seed).update(Y).log_evidence for seed in (0, 1))
    exact = compute_local_level_log_likelihood(Y, np.ones(1), np.full(1, 0.3), 0.0, 4.0)[0]
    assert first != second
    assert [first, second] == pytest.approx([exact, exact], abs=0.2)


def test_irreducible_noise_is_reported():
    fixed_size_filter_class = create_bootstrap_class(
        "    def moments", "    def with_particles(self, count):\n        return self\n\n    def moments"
    )
    assert "noisy" in get_codes(
        create_engine(fixed_size_filter_class(particles=3), adapter=SMALL_SAMPLE_ADAPTER).update(Y).result()
    )


def test_new_points_copy_particles_without_history_and_noise_is_reported():
    result = create_engine(history=0).update(Y).result()
    exact = create_engine("kalman").update(Y).result()
    assert "noisy" in get_codes(result)
    assert result.state.mean == pytest.approx(exact.state.mean, abs=0.2)
    assert result.state.covariance == pytest.approx(exact.state.covariance, rel=0.3)
    with pytest.raises(sbmi.InputError, match="cannot be interpolated"):
        create_engine(history=0, adapter="tracking")


class UndeclaredNoisyFilter(Kalman):
    """A noisy filter that is not a `NoisyFilter`."""

    def advance(self, equations, parameters, state, rows, terms):
        state, log_terms = Kalman().advance(equations, parameters, state, rows, terms)
        noise = sum(equations.streams(parameters, t).standard_normal(state.shape[1]) for t in rows[:, 0])
        return state, {name: values + 0.03 * noise for name, values in log_terms.items()}


@pytest.mark.parametrize(
    ("filter", "cause"), [(UndeclaredNoisyFilter(), "NoisyFilter"), ("particle", "filter is noisy")]
)
def test_grid_stops_refining_on_rough_likelihood_and_reports_cause(filter, cause):
    priors = dict.fromkeys(PRIORS, "log_normal(0, 1)")
    result, exact = (
        create_engine(filter_choice, priors, adapter="tracking").update(Y).result()
        for filter_choice in (filter, "kalman")
    )
    assert result.grid.size <= 3200
    assert cause in next(diagnostic.message for diagnostic in result.diagnostics if diagnostic.code == "rough")
    assert "budget" not in get_codes(result)
    assert result.posterior.quantile("obs_var", 0.5) == pytest.approx(exact.posterior.quantile("obs_var", 0.5), rel=0.2)


def test_expensive_filter_gets_smaller_point_budget():
    grid, adapter = sbmi.Grid([np.linspace(-3, 3, 9)] * 2), sbmi.component("adapter", "tracking(spacing=0.02)")
    sizes = []
    for is_expensive in (False, True):
        current_grid = grid
        for _ in range(8):
            log_density = -0.5 * np.square(current_grid.points).sum(axis=0).reshape(current_grid.shape)
            current_grid = adapter.propose(
                sbmi.GridCheck(current_grid, log_density, 10, ((-np.inf, np.inf),) * 2, 10**7, 0, is_expensive)
            ).grid
        sizes.append(current_grid.size)
    assert sizes[1] <= 10_000 < sizes[0]
