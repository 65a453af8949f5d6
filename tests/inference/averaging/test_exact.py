"""Averages of random walks with known variances, compared with a reference Kalman filter."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import sbmi_framework as sbmi
from sbmi_framework.predictive.marginals import EmpiricalDistribution, NormalMixture, mix_distributions

# Each tuple: whether it models log y, the initial mean and variance, the step variance, and the noise variance.
WALKS = [(False, 20, 25, 0.5, 3.0), (False, 20, 25, 2.0, 2.0), (True, 3, 0.1, 0.003, 0.006)]
_rng = np.random.default_rng(3)
Y = 20 + np.cumsum(_rng.normal(0, 1, 40)) + _rng.normal(0, 1.5, 40)
Y[[7, 20]] = np.nan


def create_members(walks=WALKS):
    return [
        (f"{'log_normal' if is_log else 'normal'}(level({start}, {variance}))", {"level_var": step, "obs_var": noise})
        for is_log, start, variance, step, noise in walks
    ]


def compute_predictions(y, is_log, mean, variance, step, noise):
    """Return the distribution of each y_t conditional on the earlier values."""
    distributions = []
    for value in y:
        variance += step
        sd = np.sqrt(variance + noise)
        distributions.append(stats.lognorm(sd, scale=np.exp(mean)) if is_log else stats.norm(mean, sd))
        if not np.isnan(value) and (value > 0 or not is_log):
            gain = variance / sd**2
            mean, variance = mean + gain * ((np.log(value) if is_log else value) - mean), variance * (1 - gain)
    return distributions


def compute_reference(y, steps=0, retention=1.0):
    """Return the members' predictions by time, log masses before each row and after the last, and evidence."""
    distributions = list(zip(*(compute_predictions([*y, *[np.nan] * steps], *walk) for walk in WALKS), strict=True))
    masses, evidence = [np.zeros(len(WALKS))], np.zeros(len(WALKS))
    for row_distributions, value in zip(distributions, y, strict=False):
        terms = (
            np.zeros(len(WALKS))
            if np.isnan(value)
            else np.array([distribution.logpdf(value) for distribution in row_distributions])
        )
        masses.append(retention * masses[-1] + terms)
        evidence += terms
    return distributions, np.array(masses), evidence


def summarise_mixture(distributions, log_masses, levels):
    weights = special.softmax(log_masses)
    mean = weights @ [distribution.mean() for distribution in distributions]
    sd = np.sqrt(weights @ [distribution.var() + (distribution.mean() - mean) ** 2 for distribution in distributions])

    def compute_cdf_error(value, level):
        return weights @ [distribution.cdf(value) for distribution in distributions] - level

    return [mean, sd, *(optimize.brentq(compute_cdf_error, -200, 500, (level,)) for level in levels)]


def stack_columns(table, levels):
    return np.column_stack([table[name] for name in ("y_mean", "y_sd", *(f"y_q{level}" for level in levels))])


def test_probabilities_and_evidence_follow_bayes_theorem():
    result, (_, _, evidence) = sbmi.Engine(create_members()).update(Y).result(), compute_reference(Y)
    assert special.softmax(evidence).min() > 0.02
    np.testing.assert_allclose(result.models["log_evidence"], np.sort(evidence)[::-1])
    np.testing.assert_allclose(result.models["probability"], np.sort(special.softmax(evidence))[::-1])
    assert result.log_evidence == pytest.approx(special.logsumexp(evidence) - np.log(3))
    assert result.posterior.mean("obs_var") == WALKS[evidence.argmax()][-1]
    assert all(name in result.summary() and name in result._repr_html_() for name in result.models["model"])


def test_the_forecast_is_the_mixture():
    levels = [0.001, 0.025, 0.5, 0.9]
    table, (distributions, masses, _) = (
        sbmi.Engine(create_members()).update(Y).forecast(60, levels=levels),
        compute_reference(Y, 60),
    )
    assert list(table.columns()) == ["t", "y_mean", "y_sd", *(f"y_q{level}" for level in levels)]
    # At a long horizon a random walk on y goes below zero, where one on log y has no mass.
    assert table["y_q0.001"][-1] < 0
    expected = [summarise_mixture(distributions[40 + step], masses[-1], levels) for step in (0, 5, 59)]
    np.testing.assert_allclose(stack_columns(table, levels)[[0, 5, 59]], expected, rtol=1e-5)


@pytest.mark.parametrize(("half_life", "record_interval"), [(None, 1), (6, 3)])
def test_trace_mixes_by_weights_before_each_row(half_life, record_interval):
    engine = sbmi.Engine(create_members(), record=record_interval, half_life=half_life).update(Y)
    trace, levels = engine.trace(), [0.025, 0.5, 0.975]
    distributions, masses, evidence = compute_reference(Y, retention=0.5 ** (1 / half_life) if half_life else 1)
    for row, t in list(enumerate(trace["t"]))[::4]:
        np.testing.assert_allclose(
            stack_columns(trace, levels)[row], summarise_mixture(distributions[t - 1], masses[t - 1], levels), rtol=1e-4
        )
        p_value = special.softmax(masses[t - 1]) @ [distribution.cdf(Y[t - 1]) for distribution in distributions[t - 1]]
        assert trace["y_p_value"][row] == pytest.approx(p_value, abs=1e-4, nan_ok=True)
    probabilities = np.column_stack(
        [values for name, values in trace.columns().items() if name.startswith("probability[")]
    )
    np.testing.assert_allclose(probabilities, special.softmax(masses[trace["t"]], axis=1), atol=1e-9)
    np.testing.assert_allclose(engine.result().models["probability"], np.sort(special.softmax(masses[-1]))[::-1])
    assert engine.log_evidence == pytest.approx(special.logsumexp(evidence) - np.log(3))


def test_member_drops_out_at_impossible_observation():
    y = np.where(np.arange(40) == 30, 0, Y)
    engine, (_, masses, evidence) = sbmi.Engine(create_members(), record=1).update(y), compute_reference(y)
    result = engine.result()
    assert result.log_evidence == pytest.approx(special.logsumexp(evidence) - np.log(3))
    assert result.to_dict()["models"][-1] == {
        "model": result.models["model"][-1],
        "probability": 0,
        "log_evidence": None,
    }
    assert not result.diagnostics
    assert "log_normal" in result.notes[0]
    assert "at observation 31" in result.notes[0]
    probabilities = engine.trace()[f"probability[{result.models['model'][-1]}]"]
    np.testing.assert_allclose(probabilities, special.softmax(masses[1:], axis=1)[:, 2], atol=1e-9)
    assert probabilities[29] > 0.01


def test_observation_impossible_for_all_members_is_rejected():
    engine = sbmi.Engine(create_members(WALKS[2:] * 2)).update(Y[:5])
    before = engine.result().to_dict()
    with pytest.raises(sbmi.InputError, match=r"Observation 8 \(row 3 .*positive"):
        engine.update([20, 21, -1, 20])
    assert engine.update([]).result().to_dict() == before
    np.testing.assert_allclose(engine.result().models["probability"], 0.5)


def test_numerical_failure_of_member_emits_warning():
    engine = sbmi.Engine(create_members()).update([*Y[:20], 1e200, 20])
    with pytest.warns(sbmi.SbmiWarning, match="member_failed.*observation 21"):
        assert engine.result().models["probability"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("all_counts", [True, False])
def test_sampled_distributions_blend_to_exact_mixture(all_counts):
    distributions, weights, levels = (
        [stats.poisson(3), stats.poisson(9) if all_counts else stats.norm(9, 2)],
        [0.6, 0.4],
        [0.1, 0.5, 0.93],
    )
    components = [
        EmpiricalDistribution(distribution.ppf((np.arange(4000) + 0.5) / 4000)[None]) for distribution in distributions
    ]
    components[1] = (
        components[1] if all_counts else NormalMixture(np.ones(1), np.full((1, 1), 9.0), np.full((1, 1), 4.0))
    )
    with np.errstate(all="ignore"):
        (actual,) = mix_distributions(np.array(weights), components).describe(levels)
    np.testing.assert_allclose(actual, summarise_mixture(distributions, np.log(weights), levels), rtol=1e-3)
    assert not all_counts or (actual[2:] % 1 == 0).all()


def test_damping_option_equals_fixed_damping_parameter():
    fixed = {"obs_var": 2.0, "level_var": 0.5, "slope_var": 0.1}
    option_engine = sbmi.Engine("trend(20, 25, damping=0.7)", fixed).update(Y)
    parameter_engine = sbmi.Engine("trend(20, 25, damped=true)", fixed | {"slope_damping": 0.7}).update(Y)
    assert option_engine.log_evidence == pytest.approx(parameter_engine.log_evidence)
