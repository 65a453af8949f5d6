"""Importance sampling of difficult posteriors (ridges, ordered regimes), and its error estimate."""

import functools
import itertools
import math

import attrs
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import sbmi_framework as sbmi
from sbmi_framework.checkpoints import fits
from sbmi_framework.inference import config
from sbmi_framework.inference.importance_sampling.tempering import run_tempered_smc
from sbmi_framework.inference.modes import _remove_degenerate_modes, find_modes
from sbmi_framework.inference.replay import ReplayEvaluator
from sbmi_framework.models.label_switching import find_exchangeable_blocks
from sbmi_framework.posterior.importance_sample import ImportanceSample as Points
from sbmi_framework.posterior.space import Dimension, Space
from sbmi_framework.posterior.weighted import WeightedPosterior
from sbmi_plugins.grid_adapters.scatter import Scatter
from sbmi_plugins.grid_adapters.scatter.mixture import DEGREES_OF_FREEDOM, ProposalMixture
from sbmi_plugins.priors.normal import Normal
from tests.oracles import LEVELS
from tests.plugins.grid_adapters.test_tracking import Regression


@functools.cache
@functools.cache
def create_hyperbola_problem():
    """Return `(model, y, inputs, {name: (quantiles, sd)}, log evidence)` for a posterior on two thin curved ridges.

    Only the product of b0 and b1 is well identified. One ridge has about 85% of the mass.
    """
    rng = np.random.default_rng(0)
    inputs = {"u": rng.normal(size=64), "w": np.full(64, 0.02)}
    y = inputs["u"] + 0.06 + rng.normal(size=64)
    b0, b1 = np.meshgrid(*[np.linspace(-14, 14, 2801)] * 2, indexing="ij", sparse=True)
    u, w, product = inputs["u"], inputs["w"], b0 * b1
    sum_of_squares = y @ y - 2 * product * (y @ u) - 2 * b0 * (y @ w) + product**2 * (u @ u)
    sum_of_squares += 2 * product * b0 * (u @ w) + b0**2 * (w @ w)
    log_mass = (
        -sum_of_squares / 2 - 32 * math.log(2 * math.pi) + stats.norm.logpdf(b0, 0, 3) + stats.norm.logpdf(b1, 0, 3)
    )
    # `exp` is slow where it underflows.
    joint_mass = np.exp(np.maximum(log_mass - log_mass.max(), -100))
    log_evidence = log_mass.max() + math.log(joint_mass.sum() * 0.01**2)
    exact = {}
    for name, axis in (("b0", 1), ("b1", 0)):
        mass, nodes = joint_mass.sum(axis=axis), b0.ravel()
        mass /= mass.sum()
        exact[name] = (
            np.interp(LEVELS, np.cumsum(mass) - mass / 2, nodes),
            (mass @ nodes**2 - (mass @ nodes) ** 2) ** 0.5,
        )
    return Regression(lambda p: p.b0 * p.b1 * p.u + p.b0 * p.w, 2, list(inputs)), y, inputs, exact, log_evidence


@attrs.frozen
class LargeSampleAdapter(Scatter):
    """Fits a proposal only to a large sample, so the usual adaptation rounds leave the prior as the proposal."""

    def refit(self, check):
        return Scatter.refit(self, check) if check.points.shape[1] > 10_000 else None


def test_recovery_replaces_poor_proposal():
    model, y, inputs, exact, log_evidence = create_hyperbola_problem()
    result = sbmi.Engine(model, adapter=LargeSampleAdapter(), threads=1, accuracy=0.02).update(y, inputs).result()
    for name, (quantiles, sd) in exact.items():
        np.testing.assert_allclose(result.posterior.quantile(name, LEVELS), quantiles, atol=0.03 * sd)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.02)
    assert result.precision.effective_points > 0.15 * result.grid.size
    assert not result.diagnostics


def test_tempering_recovers_evidence_and_both_ridges():
    model, y, inputs, exact, log_evidence = create_hyperbola_problem()
    fit = sbmi.Engine(model, adapter="scatter", threads=1).update(y, inputs)._fit
    sample = run_tempered_smc(ReplayEvaluator(fit.config, fit.inference_state, None), 2048, np.random.default_rng(0))
    log_weights = sample.log_prior + sample.log_likelihood + sample.log_volumes
    assert special.logsumexp(log_weights) == pytest.approx(log_evidence, abs=0.2)
    for values, (quantiles, _) in zip(sample.points, exact.values(), strict=True):
        np.testing.assert_allclose((values < quantiles[:, None]) @ special.softmax(log_weights), LEVELS, atol=0.04)


@pytest.mark.parametrize("dimension_count", [1, 4, 7])
def test_mixture_density_matches_scipy(dimension_count):
    rng = np.random.default_rng(dimension_count)
    roots = np.tril(rng.normal(size=(2, dimension_count, dimension_count)), -1) + np.eye(dimension_count) * [
        [[1e-3]],
        [[20]],
    ]
    roots[0] = np.tril(roots[0], -1) * 1e-3 + np.diag(roots[0].diagonal())
    mixture = ProposalMixture(np.array([0.3, 0.7]), rng.normal(size=(2, dimension_count)), roots)
    points = mixture.draw(rng.random((dimension_count + 2, 50)))
    terms = [
        math.log(weight) + stats.multivariate_t(centre, root @ root.T, DEGREES_OF_FREEDOM).logpdf(points.T)
        for weight, centre, root in zip(*mixture, strict=True)
    ]
    np.testing.assert_allclose(mixture.log_density(points), np.logaddexp(*terms), atol=1e-8)


def create_normal_posterior(dimension_count, seed, log_weight_offset=0.0):
    """Return a standard normal posterior on 32 sets of points from a wider normal proposal.

    `log_weight_offset` is added to the log density of the first point.
    """
    rng = np.random.default_rng(seed)
    uniforms = (qmc.Sobol(dimension_count, scramble=False).random(128)[:, None] + rng.random((32, dimension_count))) % 1
    points = 1.3 * special.ndtri(uniforms.reshape(-1, dimension_count).T)
    grid = Points(points, -stats.norm.logpdf(points, 0, 1.3).sum(axis=0), None, set_count=32)
    log_density = stats.norm.logpdf(points).sum(axis=0) + log_weight_offset * (np.arange(4096) == 0)
    return WeightedPosterior(
        Space({f"b{k}": Dimension(Normal(0, 1)) for k in range(dimension_count)}), log_density, {}, grid=grid
    )


@pytest.mark.parametrize("dimension_count", [2, 8])
def test_error_estimate_is_a_tight_bound_on_true_error(dimension_count):
    ratios = []
    for seed in range(60):
        posterior = create_normal_posterior(dimension_count, seed)
        error = max(abs(posterior.quantile(name, LEVELS) - stats.norm.ppf(LEVELS)).max() for name in posterior.names)
        ratios.append(error / posterior._precision.error_sd)
    assert np.mean(np.array(ratios) < 1) > 0.75
    assert 0.5 < np.median(ratios) < max(ratios) < 1.6


def test_error_estimate_is_bounded_with_one_dominant_weight():
    posterior = create_normal_posterior(2, 0, log_weight_offset=6.0)
    assert 0.05 < posterior.weights.max() < 0.3
    assert 0.1 < posterior._precision.error_sd < 2


def simulate_short_regimes(seed):
    """Simulate three regimes, two of them transient.

    The default prior expects persistence, so the true mode has a small basin of attraction.
    """
    rng, regime, y = np.random.default_rng(seed), 0, []
    for _ in range(240):
        regime = regime if rng.random() < (0.02, 0.5, 0.1)[regime] else (regime + rng.integers(1, 3)) % 3
        y.append(rng.normal((55, 76, 86)[regime], (5, 3, 4)[regime]))
    return np.array(y)


def fit_and_find_modes(model, y, **options):
    fit = sbmi.Engine(model, threads=1, **options).update(y)._fit
    return fit.config, find_modes(
        fit.config, fit.inference_state, ReplayEvaluator(fit.config, fit.inference_state, None)
    )


def test_mode_search_crosses_regime_ordering_boundary():
    for seed in range(2):
        _, modes = fit_and_find_modes(sbmi.model("regime_switching", regimes=3), simulate_short_regimes(0), seed=seed)
        np.testing.assert_allclose(modes[0].point[:3], [55, 76, 86], atol=3)


def test_mass_beyond_regime_ordering_boundary_is_retained():
    """The means are similar, so either regime may have the lower variance. Ordering must not change the evidence."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=400) * np.tile(np.repeat([1, 6], 50), 4)
    y[y.size // 2 :] *= -1
    ordered = sbmi.Engine("regime_switching", threads=1, accuracy=0.06).update(y).result()
    by_variance = sbmi.Engine(sbmi.model("regime_switching", order="var"), threads=1, accuracy=0.06).update(y).result()
    draws, expected = (result.posterior.draw(8000, seed=0) for result in (ordered, by_variance))
    expected_fraction = np.mean(expected["mean_0"] < expected["mean_1"])
    assert 0.03 < expected_fraction < 0.97
    assert np.mean(draws["var_0"] < draws["var_1"]) == pytest.approx(expected_fraction, abs=0.03)
    assert ordered.log_evidence == pytest.approx(by_variance.log_evidence, abs=0.03)


def test_relabelling_permutes_all_parameters_of_a_regime():
    space = sbmi.Engine(sbmi.model("regime_switching", regimes=3))._fit.config.space
    sorted_parameters = np.arange(9.0).reshape(3, 3)
    shuffled = np.column_stack([sorted_parameters[:, order].ravel() for order in itertools.permutations(range(3))])
    assert (space._sort_labels(shuffled) == sorted_parameters.reshape(9, 1)).all()


def test_degenerate_mode_at_repeated_value_is_rejected():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=300)
    is_scaled = np.arange(300) % 50 >= 46
    for scale, is_retained in ((0.0, False), (1e-4, True)):
        fit = sbmi.Engine("regime_switching", threads=1).update(np.where(is_scaled, scale, 1) * (noise + 0.3))._fit
        narrow_mode = sbmi.Mode(np.array([scale * 0.3, 0.3, 2 * math.log(1e-4), 0, 1, 3]), np.eye(6), 0.0, 0.0)
        actual = _remove_degenerate_modes(
            ReplayEvaluator(fit.config, fit.inference_state, None), [narrow_mode], np.zeros((6, 1))
        )
        assert actual == ([narrow_mode] if is_retained else [])


TWO_CYCLES = "cycle(name=a) + cycle(name=b)"


def simulate_two_cycles():
    t = np.arange(90)
    return 3 * np.sin(0.4 * t) + 2 * np.sin(1.9 * t) + 0.3 * np.random.default_rng(0).normal(size=90)


def test_exchangeable_blocks_stay_ordered_after_checkpoint(tmp_path):
    y, priors = simulate_two_cycles(), {"obs_var": 0.09}
    sbmi.Engine(TWO_CYCLES, priors, accuracy=0.1).update(y[:45]).save(tmp_path / "half.sbmi")
    result = sbmi.load(tmp_path / "half.sbmi", threads=1).update(y[45:]).result()
    for name, frequency in (("a_frequency", 0.4), ("b_frequency", 1.9)):
        np.testing.assert_allclose(result.posterior.quantile(name, LEVELS), frequency, atol=0.05)
    assert not result.diagnostics


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize("row_count", [5, 45], ids=["during warm-up", "after warm-up"])
def test_checkpoint_without_block_ordering_retains_both_labellings(row_count, tmp_path, monkeypatch):
    y, priors, adapter = simulate_two_cycles(), {"obs_var": 0.09}, "scatter(max_points=16384)"
    store_config = fits.store_config
    with monkeypatch.context() as patch:
        patch.setattr(config, "find_exchangeable_blocks", lambda *_: [])
        patch.setattr(
            fits,
            "store_config",
            lambda fit: (
                {key: value for key, value in store_config(fit)[0].items() if key != "orders_blocks"},
                store_config(fit)[1],
            ),
        )
        sbmi.Engine(TWO_CYCLES, priors, adapter=adapter, accuracy=5).update(y[:row_count]).save(tmp_path / "old.sbmi")
    resumed = sbmi.load(tmp_path / "old.sbmi", threads=1).update(y[row_count:])
    draws = resumed.posterior.draw(4000, seed=0)
    assert np.mean(draws["a_frequency"] < draws["b_frequency"]) == pytest.approx(0.5, abs=0.1)
    assert resumed.log_evidence == pytest.approx(
        sbmi.Engine(TWO_CYCLES, priors, accuracy=0.2).update(y).log_evidence, abs=0.1
    )


@pytest.mark.parametrize(
    ("formula", "priors", "expected"),
    [
        ("level + cycle + cycle(name=b)", {}, [["frequency", "b_frequency"]]),
        (TWO_CYCLES, {"a_damping": "beta(9, 1)"}, []),
        ("arma(1, name=a) + arma(2, name=b)", {}, []),
        ("level(name=a) + level(name=b)", {}, []),
    ],
)
def test_only_exchangeable_blocks_are_ordered(formula, priors, expected):
    actual = find_exchangeable_blocks(sbmi.model(formula), priors)
    assert [[part[0] for part in parts] for parts in actual] == expected
