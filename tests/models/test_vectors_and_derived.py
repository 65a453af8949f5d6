"""Tests of vector parameters and derived quantities, against closed-form posteriors."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from sbmi_framework.testing import check
from tests.assertions import assert_same_result
from tests.oracles import LEVELS


class LinearRegression(sbmi.Model):
    """A regression with unit noise, whose posterior is normal."""

    parameters = {"b": sbmi.Parameter(prior="normal(0, 3)", size=3)}
    inputs = ["u0", "u1", "u2"]

    def initial(self, p):
        return sbmi.Normal(0, var=0)

    def transition(self, x, p):
        return sbmi.Normal(0, var=0.5)

    def observation(self, x, p):
        return sbmi.Normal(x + p.b @ [p.u0, p.u1, p.u2], var=0.5)

    def derived(self, p):
        return {"difference": p.b[0] - p.b_1, "growth": math.exp(p.b[2]), "is_greater": 1 if p.b[0] > p.b[1] else 0}


def make_regression_variant(parameter=None, derived=None):
    members = {"parameters": {"b": parameter}} if parameter else {}
    return type("Other", (LinearRegression,), members | ({"derived": lambda self, p: derived(p)} if derived else {}))()


RNG = np.random.default_rng(3)
DESIGN = RNG.multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), 60)
INPUTS = dict(zip(LinearRegression.inputs, DESIGN.T, strict=True))
Y = DESIGN @ [1.0, 0.9, -0.5] + RNG.normal(size=60)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(3) / 9)
MEAN = COVARIANCE @ DESIGN.T @ Y


@pytest.fixture(scope="module")
def result():
    return sbmi.Engine(LinearRegression()).update(Y, INPUTS).result()


def test_vector_components_are_reported_by_index(result):
    assert result.posterior.names == ("b_0", "b_1", "b_2")
    for k, name in enumerate(result.posterior.names):
        exact = stats.norm(MEAN[k], COVARIANCE[k, k] ** 0.5)
        np.testing.assert_allclose(result.posterior.quantile(name, LEVELS), exact.ppf(LEVELS), atol=0.02 * exact.std())


@pytest.mark.parametrize(
    ("default", "priors"),
    [
        (None, {"b": ["normal(1, 2)", 0.5, "normal(0, 1)"]}),
        (None, {"b": "[normal(1, 2), 0.5, normal(0, 1)]"}),
        (None, {"b": "normal(1, 2),0.5,normal(0, 1)"}),
        (None, {"b_0": "normal(1, 2)", "b": "normal(0, 1)", "b_1": 0.5}),
        (("normal(1, 2)", 0.5, lambda data: "normal(0, 1)"), {}),
        (lambda data: ["normal(1, 2)", 0.5, "normal(0, 1)"], {}),
        (lambda data: "normal(0, 1)", {"b_0": "normal(1, 2)", "b_1": 0.5}),
    ],
)
def test_vector_prior_is_shared_or_per_component(default, priors):
    actual = sbmi.Engine(make_regression_variant(sbmi.Parameter(prior=default, size=3)), priors).result()
    assert actual.posterior.names == ("b_0", "b_2")
    assert [actual.posterior.mean(f"b_{k}") for k in range(3)] == pytest.approx([1, 0.5, 0], abs=0.01)
    assert [actual.posterior.sd(f"b_{k}") for k in range(3)] == pytest.approx([2, 0, 1], abs=0.01)


def test_simulation_accepts_vector_or_components():
    inputs = {"u0": 1, "u1": 10, "u2": 100}
    for parameters, mean in (({"b": np.array([1, 2, 3])}, 321), ({"b": 2}, 222), ({"b": 2, "b_1": 0}, 202)):
        assert LinearRegression().simulate(parameters, 400, inputs=inputs, seed=0).observations.mean() == pytest.approx(
            mean, abs=0.2
        )
    with pytest.raises(sbmi.InputError, match="b_1 and b_2"):
        LinearRegression().simulate({"b_0": 1}, 5, inputs=inputs)


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda: sbmi.Parameter(size=0), "size"),
        (lambda: sbmi.Parameter(size=2.5), "size"),
        (lambda: sbmi.Engine(LinearRegression(), {"b": [1, 2]}), "b has 3 components"),
        (lambda: sbmi.Engine(LinearRegression(), {"b_3": 1}), "b_3"),
        (
            lambda: sbmi.Engine(make_regression_variant(sbmi.Parameter(prior=["normal(0, 1)"], size=3))),
            "b has 3 components",
        ),
        (lambda: sbmi.Engine(make_regression_variant(derived=lambda p: [p.b_0])), "dict"),
        (lambda: sbmi.Engine(make_regression_variant(derived=lambda p: {"b_1": p.b_0})), "'b_1' twice"),
        (lambda: sbmi.Engine(make_regression_variant(derived=lambda p: {"late": p.t})), "'t'"),
        (
            lambda: sbmi.Engine(make_regression_variant(derived=lambda p: {"a": 1} if p.b_0 > 0 else {"c": 1})),
            "same names",
        ),
        (lambda: type("M", (LinearRegression,), {"inputs": ["b_0"]})().equations(), "'b_0' twice"),
    ],
)
def test_invalid_vector_or_derived_quantity_is_rejected(invalid_call, message):
    with pytest.raises(sbmi.InputError, match=message):
        invalid_call()


@pytest.mark.parametrize("rows", [4, 30])
def test_resumed_fit_equals_uninterrupted_fit(tmp_path, rows):
    model, priors = (
        make_regression_variant(sbmi.Parameter(prior=lambda data: f"normal(0, {9 * data.step})", size=3)),
        {"b_1": 0.9},
    )
    first, rest = ({name: column[part] for name, column in INPUTS.items()} for part in (slice(rows), slice(rows, None)))
    sbmi.Engine(model, priors).update(Y[:rows], first).save(tmp_path / "a.sbmi")
    resumed = sbmi.load(tmp_path / "a.sbmi", model).update(Y[rows:], rest).result()
    assert_same_result(resumed, sbmi.Engine(model, priors).update(Y, INPUTS).result())


def test_fit_command_accepts_per_component_priors(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.column_stack([Y, DESIGN]), delimiter=",", header="y,u0,u1,u2", comments="")
    arguments = ["fit", str(tmp_path / "a.csv"), "--column", "y", "--model", f"{__file__}:LinearRegression", "--json"]
    actual = json.loads(CliRunner().invoke(main, [*arguments, "--prior", "b=[normal(0, 3), 0.9, -0.5]"]).stdout)
    residuals = Y - DESIGN[:, 1:] @ [0.9, -0.5]
    mean = DESIGN[:, 0] @ residuals / (DESIGN[:, 0] @ DESIGN[:, 0] + 1 / 9)
    assert actual["parameters"]["b_0"]["mean"] == pytest.approx(mean, abs=1e-3)
    assert actual["parameters"]["difference"]["mean"] == pytest.approx(mean - 0.9, abs=1e-3)
    assert (actual["parameters"]["growth"]["mean"], actual["parameters"]["growth"]["sd"]) == (math.exp(-0.5), 0)


def test_conformance_checks_accept_vector_parameters():
    assert not [outcome for outcome in check("model", LinearRegression()) if outcome.status == "failed"]


def test_derived_quantities_match_exact_distributions(result):
    posterior, contrast = result.posterior, np.array([1, -1, 0])
    difference = stats.norm(contrast @ MEAN, (contrast @ COVARIANCE @ contrast) ** 0.5)
    for name, exact in (
        ("difference", difference),
        ("growth", stats.lognorm(COVARIANCE[2, 2] ** 0.5, scale=math.exp(MEAN[2]))),
    ):
        actual = [*posterior.quantile(name, LEVELS), posterior.mean(name), posterior.sd(name)]
        np.testing.assert_allclose(actual, [*exact.ppf(LEVELS), exact.mean(), exact.std()], atol=0.01 * exact.std())
    assert posterior.mean("is_greater") == pytest.approx(difference.sf(0), abs=0.003)


def test_derived_quantities_are_reported_with_parameters(result):
    assert result.posterior.derived == ("difference", "growth", "is_greater")
    reported = result.to_dict()["parameters"]
    assert [name for name in reported if reported[name].get("derived")] == ["difference", "growth", "is_greater"]
    assert f"{result.posterior.sd('growth'):.4g}" in next(s for s in result.summary().split("\n") if "growth" in s)
    draws = result.to_arviz(50, seed=0).posterior
    np.testing.assert_allclose(draws["difference"], draws["b_0"] - draws["b_1"])


def test_derived_array_is_expanded_and_undefined_value_is_nan():
    model = make_regression_variant(derived=lambda p: {"twice": 2 * p.b, "root": np.sqrt(p.b_0)})
    actual = sbmi.Engine(model, {"b": ["normal(1, 1)", 2, 3]}).result()
    assert [actual.posterior.mean(f"twice_{k}") for k in range(3)] == pytest.approx([2, 4, 6], abs=1e-3)
    assert math.isnan(actual.posterior.quantile("root", 0.5))
    assert "undefined" in actual.summary()
    assert sbmi.Engine(model, {"b": 4}).posterior.quantile("root", 0.5) == 2
