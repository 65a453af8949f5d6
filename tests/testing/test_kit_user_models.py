"""Conformance tests of filters on a user-supplied model, and of the noisy filter template."""

import json
import shlex

import pytest
from click.testing import CliRunner
from hypothesis import strategies as st

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from sbmi_framework.testing import check, conformance_tests
from sbmi_plugins.filters.ekf import Extended
from tests.noisy_cases import create_bootstrap_class

test_noisy_filter_template = conformance_tests("filter", create_bootstrap_class(), examples=2)


class FalselyExact(Extended):
    def is_exact(self, equations):
        return True


@pytest.mark.parametrize(("model", "status"), [("local_level", "passed"), ("growth", "failed")])
def test_exactness_is_checked_on_user_model(model, status):
    (outcome,) = check("filter", FalselyExact, model=model, only=["is_exact_where_it_says"], examples=5)
    assert outcome.status == status
    assert status == "passed" or outcome.rerun.endswith("model='growth')")


def test_bias_is_detected_with_sampled_reference():
    biased_filter = create_bootstrap_class("/ particle_count)", "/ particle_count) + 0.2")
    outcomes = [
        check("filter", filter_class, model="growth", only=["has_no_bias"], examples=4)
        for filter_class in (create_bootstrap_class(), biased_filter)
    ]
    assert [outcome.status for (outcome,) in outcomes] == ["passed", "failed"]


def test_command_reports_why_filter_rejects_user_model():
    arguments = ["check", "filter", "kalman", "--model", "growth", "--only", "accepts_a_model", "--json"]
    result = CliRunner().invoke(main, arguments)
    (outcome,) = json.loads(result.stdout)["properties"]
    assert (result.exit_code, outcome["rerun"].split()[-2:]) == (1, ["--model", "growth"])
    assert "rejects the model because" in outcome["reason"]
    with pytest.raises(sbmi.InputError, match="Only a filter"):
        check("rule", "bayes", model="growth")


def test_filter_is_tested_on_each_model_of_a_strategy():
    outcomes = [
        check("filter", FalselyExact, model=st.sampled_from(names), only=["is_exact_where_it_says"], examples=2)[0]
        for names in (["local_level"], ["local_level", "growth"])
    ]
    assert [outcome.status for outcome in outcomes] == ["passed", "failed"]
    assert "Growth" in outcomes[1].example
    with pytest.raises(sbmi.InputError, match="generates no models"):
        check("filter", "kalman", model=st.nothing())


def test_command_accepts_a_strategy_from_a_file(tmp_path):
    path = tmp_path / "models.py"
    path.write_text("from hypothesis import strategies as st\nmine = st.sampled_from(['growth', 'poisson_walk'])\n")
    arguments = ["check", "filter", "kalman", "--model", f"{path}:mine", "--only", "accepts_a_model", "--json"]
    (outcome,) = json.loads(CliRunner().invoke(main, arguments).stdout)["properties"]
    assert "rejects all 2 models" in outcome["reason"]
    assert shlex.split(outcome["rerun"])[-4:] == ["--model", f"{path}:mine", "--seed", "0"]
