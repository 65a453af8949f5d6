"""The conformance kit's reports in Python, in pytest and on the command line."""

import json
import re
import shlex
import subprocess
import sys
import textwrap
import types

import attrs
import pytest
from click.testing import CliRunner

import sbmi_framework as sbmi
import sbmi_framework.testing
from sbmi_framework import fields
from sbmi_framework.cli import main
from sbmi_framework.registry.discovery import KINDS, Registry
from sbmi_framework.testing import check, checking
from sbmi_framework.testing.suites import SUITES
from sbmi_plugins.filters.kalman import Kalman
from sbmi_plugins.grid_adapters.fixed import Fixed

MODEL_SOURCE = """
import sbmi_framework as sbmi

class Mine(sbmi.Model):
    parameters = {"q": sbmi.Parameter(low=0)}
    def initial(self, p): return sbmi.Normal(0, var=1)
    def transition(self, x, p): return sbmi.Normal(x, var=p.q - 0.7)
    def observation(self, x, p): return sbmi.Normal(x, var=1)
"""


@attrs.frozen
class StopsAtSeventeen(Fixed):
    def next_check(self, observations):
        return min(observations + 1, 17)


def run_check_command(*arguments, status):
    result = CliRunner().invoke(main, ["check", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_every_kind_has_a_suite_and_every_property_a_statement():
    assert set(SUITES) == set(KINDS)
    assert all(property.statement for suite in SUITES.values() for property in suite.values())


def test_failure_reports_property_minimal_example_and_rerun_call():
    (outcome,) = check("adapter", StopsAtSeventeen, only=["schedules_checks_ahead"])
    assert outcome.example == "adapter = StopsAtSeventeen()\nobservations = 17"
    assert all(
        part in str(outcome) for part in (outcome.name, outcome.statement, "next_check returned 17.", outcome.rerun)
    )
    (rerun_outcome,) = eval(outcome.rerun, {"sbmi_framework": sbmi_framework, "StopsAtSeventeen": StopsAtSeventeen})
    assert rerun_outcome == outcome
    (fixed_outcome,) = eval(outcome.rerun, {"sbmi_framework": sbmi_framework, "StopsAtSeventeen": Fixed})
    assert fixed_outcome.status == "passed"


def test_rerun_command_reproduces_failure_until_fixed(tmp_path):
    path = tmp_path / "my model.py"
    path.write_text(MODEL_SOURCE)
    first_output = run_check_command("model", f"{path}:Mine", "--only", "has_valid_variances", status=1).stdout
    assert "point = array([[0.5]])" in first_output
    assert "0 passed, 1 failed" in first_output
    command = shlex.split(re.search("Rerun: +(.*)", first_output)[1])
    assert run_check_command(*command[2:], status=1).stdout == first_output
    path.write_text(MODEL_SOURCE.replace(" - 0.7", ""))
    run_check_command(*command[2:], status=0)


def test_failing_fixed_example_can_be_rerun():
    class FailsAtThirtySeven(Fixed):
        def next_check(self, observations):
            return observations + (observations != 37)

    options = {"only": ["schedules_checks_ahead"], "examples": 1}
    (outcome,) = check("adapter", FailsAtThirtySeven, **options)
    assert outcome.rerun.endswith("example='fixed-37')")
    assert check("adapter", FailsAtThirtySeven, example="fixed-37", **options) == [outcome]
    assert check("adapter", FailsAtThirtySeven, example="fixed-36", **options)[0].status == "passed"


def test_expected_failures_are_reported_with_their_reasons():
    reasons = {"schedules_checks_ahead": "it stops at 17", "keeps_the_mode": "an outdated entry"}
    outcomes = check("adapter", StopsAtSeventeen, only=reasons, expected_failures=reasons, examples=1)
    assert list(map(str, outcomes)) == [
        "xfailed schedules_checks_ahead: it stops at 17",
        "xpassed keeps_the_mode: an outdated entry",
    ]


def test_expected_failure_does_not_set_exit_status(tmp_path):
    path = tmp_path / "model.py"
    path.write_text(MODEL_SOURCE)
    arguments = ["model", f"{path}:Mine", "--only", "has_valid_variances"]
    output = run_check_command(*arguments, "--expect-failure", "has_valid_variances=needs q >= 0.7", status=0).stdout
    assert "xfailed has_valid_variances: needs q >= 0.7" in output
    assert "0 failed, 0 skipped, 1 xfailed" in output


def install_properties_hook(monkeypatch, hook):
    registry = Registry()
    registry.add_plugin(types.SimpleNamespace(sbmi_properties=sbmi.hookimpl(hook)), "sbmi-extra")
    monkeypatch.setattr(checking, "get_registry", lambda: registry)


def test_hook_adds_property_to_its_kind(monkeypatch):
    def sbmi_properties(kind, suite):
        if kind == "adapter":

            @suite.add(observations=[3, 20])
            def checks_every_row(adapter, observations):
                """The next check is after one row."""
                assert adapter.next_check(observations) == observations + 1

    install_properties_hook(monkeypatch, sbmi_properties)
    (outcome,) = check("adapter", StopsAtSeventeen, only=["checks_every_row"])
    assert (outcome.status, outcome.statement) == ("failed", "The next check is after one row.")
    assert outcome.example.endswith("observations = 20")
    assert "checks_every_row" not in SUITES["adapter"]
    with pytest.raises(sbmi.InputError, match="checks_every_row"):
        check("rule", "bayes", only=["checks_every_row"])


def test_hook_cannot_replace_a_property(monkeypatch):
    def sbmi_properties(suite):
        @suite.add()
        def declares_its_terms(rule):
            raise NotImplementedError

    install_properties_hook(monkeypatch, sbmi_properties)
    with pytest.raises(sbmi.InputError, match=r"Plugin sbmi-extra: .*declares_its_terms already exists"):
        check("rule", "bayes")


def test_optional_arguments_of_a_prior_are_varied():
    @attrs.frozen
    class IgnoresScale(type(sbmi.component("prior", "half_normal(1)"))):
        sd: float = fields.number(1.0, above=0)

        def quantile(self, level):
            return sbmi.component("prior", "half_normal(1)").quantile(level)

    assert check("prior", IgnoresScale, only=["quantiles_agree_with_the_density"])[0].status == "failed"


def test_exception_is_located_in_component_code():
    class Crashes(Fixed):
        def next_check(self, observations):
            return 1 // observations

    (outcome,) = check("adapter", Crashes, only=["schedules_checks_ahead"])
    assert re.match(
        r"ZeroDivisionError.*\nat .*test_kit_reports.py, line \d+: return 1 // observations", outcome.reason
    )


def test_raising_declaration_fails_instead_of_skipping():
    class RaisingDeclaration(Kalman):
        def is_exact(self, equations):
            raise RuntimeError("is_exact failed")

    assert [outcome.status for outcome in check("filter", RaisingDeclaration, only=["is_exact_where_it_says"])] == [
        "failed"
    ]


def test_properties_are_selected_by_declaration():
    converging_adapter = type("Fixed", (Fixed,), {"settles": True})
    outcomes = [
        check("adapter", component, only=["reaches_a_fixed_point"], examples=2)[0]
        for component in (Fixed, converging_adapter)
    ]
    assert [outcome.status for outcome in outcomes] == ["skipped", "passed"]


def test_declared_tolerance_is_applied():
    class Offset(Kalman):
        def advance(self, equations, parameters, state, rows, terms):
            state, totals = Kalman().advance(equations, parameters, state, rows, terms)
            return state, totals | {"predictive": totals["predictive"] + 0.01 * len(rows)}

    filter_classes = [type("Offset", (Offset,), {"tolerance": tolerance}) for tolerance in (0.011, 0.009)]
    outcomes = [check("filter", component, only=["reduces_to_kalman"], examples=5)[0] for component in filter_classes]
    assert [outcome.status for outcome in outcomes] == ["passed", "failed"]


@pytest.mark.parametrize("kind", ["rule", "rules", "update_rule", "update-rules", "UpdateRule", "sbmi_update_rules"])
def test_kind_accepts_alternative_spellings(kind):
    report = json.loads(run_check_command(kind, "bayes", "--only", "declares_its_terms", "--json", status=0).stdout)
    assert (report["kind"], report["passed"]) == ("rule", True)
    assert [(outcome["name"], outcome["status"]) for outcome in report["properties"]] == [
        ("declares_its_terms", "passed")
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("filtre kalman", "Did you mean 'filter'"),
        ("filter kalmann", "Did you mean 'kalman'"),
        ("grid_adapter threshold(every=0)", "every must be"),
        ("rule bayes --only agrees_with_bays", "Did you mean 'agrees_with_bayes'"),
        ("rule bayes --example AAAA", "belongs to one property"),
        ("rule bayes --only agrees_with_bayes --example nonsense", "not an example of"),
        ("rule bayes --expect-failure agrees_with_bayes", "needs a reason"),
        ("rule bayes --expect-failure agrees_with_bays=tempered", "Did you mean 'agrees_with_bayes'"),
        ("adapter fixed --only keeps_enough_points --only keeps_the_mode --example fixed-0", "belongs to one"),
        ("adapter threshold --only extends_each_edge --example fixed-99", "not an example of"),
        ("model linear_gaussian", "matrices"),
    ],
)
def test_bad_usage_exits_with_2(arguments, message):
    assert message in run_check_command(*arguments.split(), status=2).stderr


def test_prior_family_rejecting_generated_arguments_raises_input_error():
    @attrs.frozen
    class LargeScalePrior(type(sbmi.component("prior", "half_normal(1)"))):
        sd: float = fields.number(above=100)

    with pytest.raises(sbmi.InputError, match="Give the prior's arguments"):
        check("prior", LargeScalePrior)


def test_conformance_tests_creates_named_case_per_property(tmp_path):
    source = """
        from sbmi_framework.testing import conformance_tests
        from sbmi_plugins.update_rules.bayes import Bayes

        class Tempered(Bayes):
            def increments(self, terms):
                return terms["predictive"] / 2

        test_rule = conformance_tests("rule", Tempered, examples=2, skip=["declares_its_terms"])
        test_declared = conformance_tests("rule", Tempered, expected_failures={"agrees_with_bayes": "halved"})
    """
    (tmp_path / "test_mine.py").write_text(textwrap.dedent(source))
    command = [sys.executable, "-m", "pytest", "-v"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    expected = dict.fromkeys(SUITES["rule"].keys() - {"retains_a_share_of_the_past"}, "PASSED") | {
        "agrees_with_bayes": "FAILED",
        "declares_its_terms": "SKIPPED",
    }
    assert dict(re.findall(r"^test_mine.py::test_rule\[(\w+)\] (\w+)", output, re.MULTILINE)) == expected
    assert "Rerun:" in output
    assert "test_declared[agrees_with_bayes] XFAIL (halved)" in output


@pytest.mark.parametrize(
    ("prelude", "status", "expected_text"),
    [("pass", 0, "0 failed"), ("sys.modules['hypothesis'] = None", 2, 'pip install ".[testing]"')],
)
def test_command_subprocess_leaves_no_files_and_reports_missing_extra(tmp_path, prelude, status, expected_text):
    code = f"import sys; {prelude}; from sbmi_framework.cli import main; main(['check', 'prior', 'gamma(2, 1)'])"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, list(tmp_path.iterdir())) == (status, [])
    assert expected_text in result.stdout + result.stderr
