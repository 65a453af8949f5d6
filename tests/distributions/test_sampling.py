"""Tests of sampling from explicit standard normal variates, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.distributions import Noise
from sbmi_framework.numerics import evaluate, substitute, symbols, wrap_all
from sbmi_framework.numerics.kernels import Scan

SAMPLE_COUNT = 20_000


def make_evaluator(count, parameter=()):
    return lambda expressions, **groups: evaluate(expressions, cases=[np.zeros(count)], parameter=parameter, **groups)


def make_simulator(method, *arguments):
    return sbmi.Simulator(lambda random: getattr(random, method)(*arguments))


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (sbmi.StudentT(df=1, location=2, scale=3), stats.cauchy(2, 3)),
        (sbmi.StudentT(df=7.5), stats.t(7.5)),
        (sbmi.Categorical([0.2, 0, 0.8]), stats.rv_discrete(values=([0, 2], [0.2, 0.8]))),
        (make_simulator("gamma", 0.3, 2), stats.gamma(0.3, scale=2)),
        (make_simulator("gamma", 1), stats.gamma(1)),
        (make_simulator("beta", 2, 5), stats.beta(2, 5)),
        (make_simulator("exponential", 4), stats.expon(scale=4)),
        (make_simulator("uniform", -1, 3), stats.uniform(-1, 4)),
        (sbmi.LogDensity(lambda y: -abs(y - 500) / 0.01 - np.log(0.02)), stats.laplace(500, 0.01)),
        (sbmi.LogDensity(lambda y: np.log(y) - y, low=0), stats.gamma(2)),
        (sbmi.LogDensity(lambda y: np.log(0.2) + (y - 1) * np.log(0.8), low=1, discrete=True), stats.geom(0.2)),
    ],
)
def test_draws_match_scipy_cdf(distribution, reference):
    draws = distribution.sample(make_evaluator(SAMPLE_COUNT), np.random.default_rng(1), common=(SAMPLE_COUNT,))[0]
    points = reference.ppf(np.linspace(0.01, 0.99, 50))
    assert np.abs((draws[:, None] <= points).mean(axis=0) - reference.cdf(points)).max() < 1.8 / np.sqrt(SAMPLE_COUNT)


@pytest.mark.parametrize(
    ("method", "arguments", "reference"),
    [
        *(("poisson", [rate], stats.poisson(rate)) for rate in (0.01, 3, 49, 50, 1e6)),
        *(
            ("binomial", pair, stats.binom(*pair))
            for pair in ((5, 0.5), (199, 0.5), (200, 0.5), (900, 0.93), (1e7, 1e-6))
        ),
    ],
)
def test_count_draws_are_quantiles_of_their_normal_variate(method, arguments, reference):
    levels = (np.arange(SAMPLE_COUNT) + 0.5) / SAMPLE_COUNT
    draws = evaluate(getattr(Noise(), method)(*arguments), noise=[stats.norm.ppf(levels)])
    points = np.unique(draws)
    assert (np.diff(draws) >= 0).all()
    assert (
        np.abs(np.searchsorted(draws, points, "right") / SAMPLE_COUNT - reference.cdf(points)).max()
        < 1e-4 + 1 / SAMPLE_COUNT
    )


def test_count_draws_at_boundary_parameters():
    noise = Noise()
    symbolic_draws = [
        noise.binomial(0, 0.3),
        noise.binomial(7, 0),
        noise.binomial(7, 1),
        noise.poisson(0),
        noise.gamma(0),
    ]
    actual = evaluate(
        [*symbolic_draws, noise.poisson(-1)], noise=np.random.default_rng(0).normal(size=(noise.count, 50))
    )
    assert (actual[:-1].T == [0, 0, 7, 0, 0]).all()
    assert np.isnan(actual[-1]).all()


def test_common_random_numbers_are_independent_of_other_points():
    distribution = sbmi.Poisson(symbols("parameter", 1)[0])
    rates = np.array([[[2.0], [2.001], [300.0]]])
    joint_draws, single_point_draws = (
        distribution.sample(make_evaluator(1, block), np.random.default_rng(3), common=(500,))[0]
        for block in (rates, rates[:, 1:2])
    )
    assert (joint_draws[1] == single_point_draws[0]).all()
    assert (joint_draws[0] == joint_draws[1]).mean() > 0.99


def test_compiled_simulator_with_branches_matches_numpy():
    rate = symbols("parameter", 1)[0]

    def step(random):
        if random.uniform() < 0.3:
            return [random.binomial(random.poisson(rate), 0.4), 0]
        return [random.gamma(rate), random.standard_t(4)]

    noise = Noise()
    symbolic_draws = [
        *sbmi.Simulator(step).draw(noise),
        *sbmi.LogDensity(lambda y: -abs(y - rate) - np.log(2)).draw(noise),
    ]
    variates = np.random.default_rng(0).normal(size=(noise.count, 400))
    parameters = np.geomspace(0.5, 500, 400)[None]
    state_symbols = symbols("state", noise.count)
    scan = Scan(list(state_symbols), list(substitute(symbolic_draws, symbols("noise", noise.count), state_symbols)), 1)
    expected = evaluate(symbolic_draws, parameter=parameters, noise=variates)
    assert scan(parameters, variates, np.zeros((1, 1)))[1] == pytest.approx(expected, rel=1e-6)
    assert (expected[1] == 0).mean() == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize("df", [0.5, 4, 1e3, 1e12])
def test_student_t_density_and_cdf_match_scipy(df):
    distribution, y = sbmi.StudentT(df=df, location=1, scale=2), np.array([[-30.0, 0.5, 4.0]])
    reference = stats.t(df, 1, 2) if df < 1e9 else stats.norm(1, 2)
    assert evaluate(distribution.log_density(symbols("row", 1)), row=y) == pytest.approx(
        reference.logpdf(y[0]), abs=1e-3 * (df > 1e9) + 1e-9
    )
    assert distribution.cdf(y, make_evaluator(3)) == pytest.approx(reference.cdf(y), abs=1e-9)


def test_mixture_respects_component_supports():
    distribution = sbmi.Mixture([0.25, 0.75], [sbmi.LogDensity(lambda y: -y, low=0), sbmi.Normal(1, sd=2)])
    for y in (-3.0, 2.0):
        expected = 0.25 * stats.expon.pdf(y) + 0.75 * stats.norm.pdf(y, 1, 2)
        assert evaluate(distribution.log_density(wrap_all([y]))) == pytest.approx(np.log(expected))
