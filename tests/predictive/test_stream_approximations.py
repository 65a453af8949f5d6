"""The fast approximations that streams use, compared with exact results."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import sbmi_framework as sbmi
from sbmi_framework.numerics import evaluate, symbols
from sbmi_framework.posterior.grid import Grid
from sbmi_framework.posterior.interim_summary import summarize_grid
from sbmi_framework.posterior.space import Dimension, Space
from sbmi_framework.predictive.compiled_mixture import CompiledNormalMixture
from sbmi_framework.predictive.marginals import TabulatedDistribution
from tests.assertions import simulate_level_series
from tests.cli.command import parse_strict_json, run_command

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LEVELS = np.array([0.025, 0.5, 0.975])
(X,) = symbols("state", 1)


@pytest.mark.parametrize("rotation_angle", [None, 0.1, 0.8, 2.5])
def test_interim_summary_matches_skewed_density_on_coarse_grid(rotation_angle):
    """One parameter is normal, and the other is log-gamma."""
    references = stats.norm(), stats.loggamma(6, scale=2.3, loc=-4)
    basis = (
        None
        if rotation_angle is None
        else np.array(
            [
                [math.cos(rotation_angle), -math.sin(rotation_angle)],
                [math.sin(rotation_angle), math.cos(rotation_angle)],
            ]
        )
    )
    grid = Grid(
        [np.linspace(-9, 9, 21), np.linspace(-9, 9, 24)], None if rotation_angle is None else np.zeros(2), basis
    )
    space = Space(
        dict.fromkeys("ab", Dimension(sbmi.Engine("local_level", {"obs_var": 1})._fit.config.priors["state_var"]))
    )
    log_density = sum(reference.logpdf(values) for reference, values in zip(references, grid.points, strict=True))
    actual = summarize_grid(space, grid, log_density, LEVELS)
    np.testing.assert_allclose(np.log(actual.quantiles), [reference.ppf(LEVELS) for reference in references], atol=0.02)
    assert (actual.log_normaliser, actual.is_resolved) == (pytest.approx(0, abs=1e-4), True)
    assert not summarize_grid(space, grid, log_density / 20, LEVELS).is_resolved
    assert not summarize_grid(space, grid, log_density * 30, LEVELS).is_resolved


@pytest.mark.parametrize("spread", [0.1, 1, 20])
def test_compiled_mixture_quantiles_invert_the_cdf(spread):
    rng = np.random.default_rng(0)
    weights, means, sds = rng.dirichlet(np.ones(50)), rng.normal(0, spread, 50), rng.lognormal(0, spread / 2, 50)
    actual = CompiledNormalMixture(weights, means[None], sds[None] ** 2).describe(LEVELS)[0, 2:]
    np.testing.assert_allclose(stats.norm.cdf(actual[:, None], means, sds) @ weights, LEVELS, rtol=1e-4)


DENSITY_CASES = {
    "far": (sbmi.LogDensity(lambda y: -abs(y - 1e6 - X) - math.log(2)), lambda x: stats.laplace(1e6 + x)),
    "heavy": (sbmi.LogDensity(lambda y: -np.log(np.pi * (1 + (y - X) ** 2))), stats.cauchy),
    "pole": (
        sbmi.LogDensity(lambda y: -0.5 * np.log(np.pi * y * X) - y / X, low=0),
        lambda x: stats.gamma(0.5, scale=x),
    ),
    "bounded": (sbmi.LogDensity(lambda y: np.log(X) + (X - 1) * np.log(y), low=0, high=1), lambda x: stats.beta(x, 1)),
    "counts": (
        sbmi.LogDensity(lambda y: y * np.log(X / (1 + X)) - np.log(1 + X), low=0, discrete=True),
        lambda x: stats.geom(1 / (1 + x), loc=-1),
    ),
}


@pytest.mark.parametrize("name", DENSITY_CASES)
def test_tabulated_log_density_mixture_matches_scipy(name):
    (distribution, reference), x = DENSITY_CASES[name], np.linspace(1, 4, 40)

    def evaluate_at_states(expressions):
        return evaluate(expressions, state=x[None])

    y = reference(2.5).ppf([0.05, 0.4, 0.8, 0.99])
    for lattice_centre in (y[1], math.nan):
        mixture = TabulatedDistribution(distribution._tabulate_case_mixture(evaluate_at_states, lattice_centre))
        np.testing.assert_allclose(mixture.cdf(y), reference(x).cdf(y[:, None]).mean(axis=1), atol=0.003)
    median = optimize.brentq(lambda threshold: reference(x).cdf(threshold).mean() - 0.5, y[0] - 1, y[3])
    assert mixture.describe([0.5])[0, 2] == pytest.approx(median, abs=0.01)
    for value in y:
        approximate_cdf = distribution._approximate_cdf(np.full((1, len(x)), value), evaluate_at_states, np.ones(1))[0]
        np.testing.assert_allclose(approximate_cdf, reference(x).cdf(value), atol=0.02)


def test_lattice_mixture_is_none_if_lattice_misses_mass():
    distribution = sbmi.LogDensity(
        lambda y: np.logaddexp(-(y**2) / 2, -((y - 333) ** 2) / 2) - math.log(8 * math.pi) / 2
    )
    assert (
        distribution._tabulate_case_mixture(lambda expressions: evaluate(expressions, state=np.ones((1, 9))), 0.0)
        is None
    )


def test_every_stream_line_has_prediction_and_current_estimates():
    y = simulate_level_series(140)
    y[[70, 100]] = np.nan, 40
    text = "".join(f"{value}\n" for value in y)
    *lines, last = map(
        parse_strict_json,
        run_command("fit", "-", "--model", "local_level", "--every", 1, stdin=text).stdout.splitlines(),
    )
    assert [line["observations"] for line in lines] == list(range(1, 141))
    assert all(
        line.keys() - {"y", "prediction", "p_value"} <= last.keys() and line.keys() == lines[0].keys() for line in lines
    )
    assert (lines[0]["prediction"], lines[70]["p_value"], lines[100]["p_value"] > 1 - 1e-9) == (None, None, True)
    assert "40 at row 101" in lines[-1]["misfits"][0]
    for t in (63, 103, 139):
        engine, line = sbmi.Engine("local_level").update(y[:t]), lines[t]
        assert line["prediction"]["quantiles"]["0.975"] == pytest.approx(engine.forecast(1)["y_q0.975"][0], abs=0.01)
        expected = engine.update(y[t]).result().to_dict()
        assert line["log_evidence"] == pytest.approx(expected["log_evidence"], abs=0.01)
        assert line["state"]["mean"] == pytest.approx(expected["state"]["mean"], abs=0.01)
        for name, marginal in expected["parameters"].items():
            assert line["parameters"][name]["quantiles"] == pytest.approx(
                marginal["quantiles"], abs=0.03 * marginal["sd"]
            )
    sparse_lines = run_command("fit", "-", "--model", "local_level", "--every", 64, stdin=text).stdout.splitlines()
    assert parse_strict_json(sparse_lines[0])["p_value"] == pytest.approx(lines[63]["p_value"], abs=1e-6)
