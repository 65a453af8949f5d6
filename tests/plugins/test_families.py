"""Tests of family plugins: their options, names, checkpoints and custom distributions."""

import attrs
import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.registry.discovery import get_registry
from sbmi_plugins.blocks.regression import Regression
from tests.assertions import assert_same_result, simulate_level_series


@attrs.frozen
class Scaled(sbmi.Family):
    times: float = 1.0
    parameters = {"obs_var": sbmi.Parameter.variance()}

    def observation(self, signal, p):
        return sbmi.Normal(self.times * signal, var=p.obs_var)


@pytest.fixture
def registered_components():
    sbmi.register("family", "scaled", Scaled)
    sbmi.register("block", "beta", Regression)
    yield
    get_registry.cache_clear()


def test_family_accepts_name_or_instance(registered_components):
    level = sbmi.block("level")
    assert sbmi.Formula(level, sbmi.component("family", "gamma")).family == "gamma"
    model = sbmi.model("scaled(level, times=2)")
    assert model == sbmi.Formula(level, Scaled(2)) == sbmi.Formula(level, "scaled(2)")
    assert get_registry().describe("model", model) == "scaled(level, times=2)"
    with pytest.raises(sbmi.InputError, match="Did you mean 'times'"):
        sbmi.model("scaled(level, time=2)")
    with pytest.raises(sbmi.InputError, match="Did you mean 'gamma'"):
        sbmi.Formula(level, "gama")


def test_block_and_family_can_share_name(registered_components):
    assert sbmi.model("beta(market) + level").family == "normal"
    assert sbmi.model("beta(level + beta(market))").family == "beta"


def test_family_with_options_survives_checkpoint(registered_components, tmp_path):
    y, path, formula = simulate_level_series(50), tmp_path / "a.sbmi", "scaled(level, times=2)"
    sbmi.Engine(formula, threads=1).update(y[:30]).save(path)
    assert_same_result(sbmi.load(path).update(y[30:]).result(), sbmi.Engine(formula, threads=1).update(y).result())
    get_registry.cache_clear()
    with pytest.raises(sbmi.InputError, match="needs the family 'scaled'"):
        sbmi.load(path)


@pytest.mark.parametrize("concentration", [0.3, 4, 999, 1001, 1e6])
@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_gamma_and_beta_distributions_match_scipy(family, concentration):
    signal, proportion = 0.4, special.expit(0.4)
    name, reference = {
        "gamma": ("shape", stats.gamma(concentration, scale=np.exp(signal) / concentration)),
        "beta": ("precision", stats.beta(concentration * proportion, concentration * (1 - proportion))),
    }[family]
    equations = sbmi.model(f"{family}(level)").equations({name: concentration, "level_var": 1})
    distribution, levels = equations.observation, np.linspace(0.1, 0.9, 9)
    y = reference.ppf(levels)
    values = equations.at([], [np.full(9, signal)], [1, 1, y])
    np.testing.assert_allclose(values(distribution.log_density(equations.y)), reference.logpdf(y), atol=1e-7)
    np.testing.assert_allclose(distribution.cdf(y[None], values)[0], levels, atol=1e-7)
    np.testing.assert_allclose(
        [values(moment).flat[0] for moment in distribution.moments()], reference.stats(), rtol=1e-8
    )
    draws = distribution.sample(equations.at([], [np.full(20_000, signal)]), np.random.default_rng(0))[0]
    assert np.abs((draws <= y[:, None]).mean(axis=1) - levels).max() < 0.015


@pytest.mark.parametrize(
    ("family", "y", "expected_message"), [("gamma", 0.0, "positive"), ("beta", 1.0, "between 0 and 1")]
)
def test_values_outside_support_are_rejected(family, y, expected_message):
    with pytest.raises(sbmi.InputError, match=expected_message):
        sbmi.Engine(f"{family}(level)").update([0.5, np.nan, y])
