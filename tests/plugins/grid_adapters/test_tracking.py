"""The tracking adapter on correlated and non-Gaussian posteriors of regressions with closed-form likelihoods."""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from tests.oracles import LEVELS, BruteForcePosterior


class Regression(sbmi.Model):
    """y = mean(p) + standard normal noise, with coefficients b0, b1, ..."""

    def __init__(self, mean, coefficient_count, inputs=()):
        self.mean = mean
        self.coefficient_count = coefficient_count
        self.input_names = inputs

    @property
    def parameters(self):
        return {f"b{k}": sbmi.Parameter(prior="normal(0, 3)") for k in range(self.coefficient_count)}

    @property
    def inputs(self):
        return self.input_names

    def initial(self, p):
        return sbmi.Normal(0, var=0)

    def transition(self, x, p):
        return sbmi.Normal(0, var=0.5)

    def observation(self, x, p):
        return sbmi.Normal(x + self.mean(p), var=0.5)


def make_linear_problem(coefficient_count, correlation, length=300):
    """Return (model, y, inputs, design matrix) for a linear regression with equicorrelated regressors."""
    rng = np.random.default_rng(coefficient_count)
    design = rng.multivariate_normal(
        np.zeros(coefficient_count), correlation + (1 - correlation) * np.eye(coefficient_count), length
    )
    y = design @ rng.normal(size=coefficient_count) + rng.normal(size=length)
    inputs = {f"u{k}": design[:, k] for k in range(coefficient_count)}
    model = Regression(
        lambda p: sum(p[f"b{k}"] * p[f"u{k}"] for k in range(coefficient_count)), coefficient_count, list(inputs)
    )
    return model, y, inputs, design


@pytest.mark.parametrize(("coefficient_count", "correlation"), [(1, 0), (2, 0.9999), (3, 0.99), (4, 0.9), (5, 0.5)])
def test_correlated_gaussian_posterior_matches_closed_form(coefficient_count, correlation):
    model, y, inputs, design = make_linear_problem(coefficient_count, correlation)
    result = sbmi.Engine(model).update(y, inputs).result()
    covariance = np.linalg.inv(design.T @ design + np.eye(coefficient_count) / 9)
    for k, (mean, sd) in enumerate(zip(covariance @ design.T @ y, np.sqrt(covariance.diagonal()), strict=True)):
        np.testing.assert_allclose(
            result.posterior.quantile(f"b{k}", LEVELS), stats.norm(mean, sd).ppf(LEVELS), atol=0.02 * sd
        )
        assert result.posterior.mode()[f"b{k}"] == pytest.approx(mean, abs=0.1 * sd)
    expected_log_evidence = stats.multivariate_normal(cov=9 * design @ design.T + np.eye(len(y))).logpdf(y)
    assert result.log_evidence == pytest.approx(expected_log_evidence, abs=0.01)
    assert not result.diagnostics
    draws = np.array(list(result.posterior.draw(20_000, seed=0).values()))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws)
    np.testing.assert_allclose(np.cov(whitened), np.eye(coefficient_count), atol=0.1)


SHAPES = {
    "two modes": (lambda a, b, u: a**2 + b * u, {"b0": stats.norm(0.5, 3), "b1": stats.norm(0, 3)}, 12),
    "banana": (lambda a, b, u: a**2 + b, {"b0": stats.norm(0, 1), "b1": stats.norm(2, 2)}, 12),
    "heavy tails": (lambda a, b, u: 4 + a * u, {"b0": stats.cauchy(), "b1": stats.t(4)}, 60),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_non_gaussian_posterior_matches_brute_force(shape):
    mean, priors, half_width = SHAPES[shape]
    rng = np.random.default_rng(0)
    u = rng.normal(size=40)
    y = 4 + rng.normal(size=40)

    def compute_log_posterior(points):
        sum_of_squares = sum((value - mean(*points, regressor)) ** 2 for value, regressor in zip(y, u, strict=True))
        log_likelihood = -(sum_of_squares + len(y) * np.log(2 * np.pi)) / 2
        return log_likelihood + sum(prior.logpdf(values) for prior, values in zip(priors.values(), points, strict=True))

    reference = BruteForcePosterior(
        compute_log_posterior, [(-12, 12), (-half_width, half_width)], 500, refinement_count=1
    )
    result = sbmi.Engine(Regression(lambda p: mean(p.b0, p.b1, p.u), 2, ["u"]), priors).update(y, {"u": u}).result()
    assert reference.compute_quantile_error(result.posterior, dict.fromkeys(priors, np.asarray)) < 0.02
    assert result.log_evidence == pytest.approx(reference.log_evidence, abs=0.01)
    assert not result.diagnostics


def test_grid_respects_max_points_and_warns():
    model, y, inputs, _ = make_linear_problem(2, 0.9999)
    engine = sbmi.Engine(model, adapter="tracking(max_points=1600)", history=0).update(y, inputs)
    with pytest.warns(sbmi.SbmiWarning) as records:
        assert engine.grid.size <= 1600
    assert any(str(warning.message).startswith("budget") for warning in records)


@pytest.mark.parametrize("shape", [lambda u: -0.5 * u**2, lambda u: -(np.maximum(abs(u) - 9, 0) ** 2)])
@pytest.mark.parametrize("node_count", [120, 121])
def test_tie_breaking_among_nodes_is_independent_of_rounding(shape, node_count):
    nodes = np.linspace(-20, 20, node_count)
    adapter = sbmi.component("adapter", "tracking")
    proposals = set()
    for seed in range(8):
        values = shape(nodes) + np.random.default_rng(seed).normal(0, 1e-13, node_count)
        check = sbmi.GridCheck(sbmi.Grid([nodes]), values - values.max(), 100, ((-250.0, 250.0),), 10_000)
        proposals.add(tuple(adapter.propose(check).grid.axes[0]))
    assert len(proposals) == 1


def test_adaptation_stops_at_finer_grid_of_a_cycle():
    proposed_sizes = []

    class Alternating(sbmi.GridAdapter):
        settles = True

        def next_check(self, observations):
            return observations + 1000

        def propose(self, check):
            (nodes,) = check.grid.axes
            node_count = 161 if len(nodes) == 81 else 81
            proposed_sizes.append(node_count)
            return sbmi.Proposal(check.grid.with_axes([np.linspace(nodes[0], nodes[-1], node_count)]))

    priors = {"obs_var": 1, "state_var": "log_normal(0, 1)"}
    engine = sbmi.Engine("local_level", priors, adapter=Alternating(), threads=1).update([0.3, 1.2, 0.1])
    assert engine.result().posterior.grid.size == 161
    assert len(proposed_sizes) < 10
