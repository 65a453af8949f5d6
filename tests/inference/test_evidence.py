"""The log evidence and the predictive variance under rules other than Bayes'."""

import attrs
import numpy as np
import pytest
from scipy import special, stats

import sbmi_framework as sbmi
from sbmi_framework.execution.predictive_variance import advance_with_variance
from sbmi_framework.testing import check

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

VALUES = np.random.default_rng(0).normal(size=60) + 9 * (np.arange(60) == 40)
VALUES[20] = np.nan


class WhiteNoise(sbmi.Model):
    """The predictive distribution is N(0, variance) at every row."""

    parameters = {"variance": sbmi.Parameter(low=0)}

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(0 * x, var=p.variance / 2)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.variance / 2)


@attrs.frozen
class FloorRule(sbmi.UpdateRule):
    terms, additive = ("predictive",), False

    def increments(self, terms):
        return np.maximum(terms["predictive"], -6)


@attrs.frozen
class StandardisedRule(sbmi.UpdateRule):
    terms, additive = ("predictive", "log_predictive_variance"), False

    def increments(self, terms):
        excess = np.maximum(-6 - terms["predictive"] - terms["log_predictive_variance"] / 2, 0)
        return terms["predictive"] + excess - np.log1p(excess)


@attrs.frozen
class HalvedRule(sbmi.UpdateRule):
    """It claims to be Bayes' rule by default, and is not."""

    terms = ("predictive",)

    def increments(self, terms):
        return terms["predictive"] / 2


def create_engine(scale=1.0, **options):
    return sbmi.Engine(WhiteNoise(), {"variance": f"log_normal({2 * np.log(scale)}, 1)"}, threads=1, **options)


def integrate_log_predictives(values, rule, retention):
    """Return the sum of the one-step log predictive densities, on a dense fixed grid."""
    log_variances = np.linspace(-6, 6, 2001)
    log_likelihood, total = np.zeros(2001), 0.0
    for y in values:
        log_weights = special.log_softmax(log_likelihood + stats.norm.logpdf(log_variances))
        log_density = np.nan_to_num(stats.norm.logpdf(y, scale=np.exp(log_variances / 2)))
        total += special.logsumexp(log_weights + log_density)
        terms = {"predictive": log_density, "log_predictive_variance": log_variances * np.isfinite(y)}
        log_likelihood = retention * log_likelihood + rule.increments(terms)
    return total


@pytest.mark.parametrize(
    ("rule", "half_life"),
    [(FloorRule(), None), (StandardisedRule(), None), (HalvedRule(), None), ("tempered", 30), (FloorRule(), 30)],
)
def test_evidence_without_history_is_sum_of_log_predictive_densities(rule, half_life):
    expected = integrate_log_predictives(VALUES, sbmi.component("rule", rule), 0.5 ** (1 / (half_life or np.inf)))
    engine = create_engine(rule=rule, half_life=half_life, history=0).update(VALUES)
    assert engine.log_evidence == pytest.approx(expected, abs=0.1)
    assert any("not Bayes' rule" in note for note in engine.result().notes)


@pytest.mark.parametrize("rule", [FloorRule(), StandardisedRule(), HalvedRule()])
def test_evidence_is_marginal_likelihood_under_every_rule(rule):
    engine = create_engine(rule=rule)
    for start in (0, 30):
        expected = integrate_log_predictives(VALUES[: start + 30], sbmi.component("rule", "bayes"), 1)
        assert engine.update(VALUES[start : start + 30]).log_evidence == pytest.approx(expected, abs=0.01)


def test_evidence_is_unchanged_by_save_and_resume(tmp_path):
    create_engine(rule=FloorRule(), history=0).update(VALUES[:25]).save(tmp_path / "fit.sbmi")
    resumed = sbmi.load(tmp_path / "fit.sbmi", model=WhiteNoise(), rule=FloorRule()).update(VALUES[25:])
    assert resumed.log_evidence == pytest.approx(create_engine(rule=FloorRule(), history=0).update(VALUES).log_evidence)


def test_rule_with_predictive_variance_does_not_depend_on_units():
    expected, actual = (
        create_engine(scale, rule=StandardisedRule()).update(scale * VALUES).result() for scale in (1, 1e4)
    )
    assert actual.posterior.mean("variance") == pytest.approx(1e8 * expected.posterior.mean("variance"), rel=1e-3)
    assert actual.log_evidence == pytest.approx(expected.log_evidence - 59 * np.log(1e4), abs=1e-2)


class TwoSensors(WhiteNoise):
    def observation(self, x, p):
        return sbmi.Normal([x, 2 * x], var=[1, 3])


class LogNormalSensor(WhiteNoise):
    def observation(self, x, p):
        return sbmi.Transformed(sbmi.Normal(x, var=1), forward=np.log, inverse=np.exp)


@pytest.mark.parametrize(
    ("model", "observations", "variances", "counts"),
    [
        (TwoSensors(), [[1, 2], [np.nan, 2], [np.nan, np.nan]], [3 * 11 - 4 * 4, 11, 1], [2, 1, 0]),
        (LogNormalSensor(), [[5], [np.nan]], [3 * 5**2, 1], [1, 0]),
    ],
)
def test_variance_terms_match_closed_form(model, observations, variances, counts):
    equations, parameters, filter = model.equations(), np.array([[4.0]]), sbmi.component("filter", "kalman")
    state, rows = filter.initial_state(equations, parameters), equations.rows(np.array(observations, dtype=float))
    terms = advance_with_variance(filter, equations, parameters, state, rows, ("predictive",))[1]
    assert np.exp(terms["log_predictive_variance"][:, 0]) == pytest.approx(variances)
    assert terms["observed_count"][:, 0].tolist() == counts


def test_model_without_observation_variance_is_rejected():
    class CauchySensor(WhiteNoise):
        def observation(self, x, p):
            return sbmi.StudentT(df=1, location=x, scale=1)

    with pytest.raises(sbmi.InputError, match="requires the predictive variance, but the observation"):
        sbmi.Engine(CauchySensor(), {"variance": 1}, rule=StandardisedRule()).update([1.0])


@pytest.mark.parametrize(
    ("rule", "failures"), [(FloorRule, []), (StandardisedRule, []), (HalvedRule, ["agrees_with_bayes"])]
)
def test_kit_compares_only_claimants_with_bayes(rule, failures):
    assert [outcome.name for outcome in check("rule", rule, examples=3) if outcome.status == "failed"] == failures
