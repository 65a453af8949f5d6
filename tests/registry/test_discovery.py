"""Tests of plugin discovery, with real distributions in a temporary directory, most of them invalid."""

import json
import sys
import warnings

import pytest
from click.testing import CliRunner

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from sbmi_framework.registry.discovery import get_registry

VALID_PLUGIN = """
import sbmi_framework as sbmi

SBMI_CONTRACT = 1

class Doubled(sbmi.UpdateRule):
    terms = ("predictive",)
    def increments(self, terms):
        return 2 * terms["predictive"]

@sbmi.hookimpl
def sbmi_update_rules():
    return {"doubled": Doubled}
"""
SECOND_HOOK = "\n@sbmi.hookimpl\ndef {}:\n    return {}\n"
INVALID_PLUGINS = {
    "import failure": ("import not_installed_anywhere", "ModuleNotFoundError.*not_installed_anywhere"),
    "syntax error": ("def f(:", "SyntaxError"),
    "exit on import": ("raise SystemExit(3)", "SystemExit"),
    "bad signature": (VALID_PLUGIN + SECOND_HOOK.format("sbmi_filters(config)", "{}"), "config"),
    "misspelt hook": (VALID_PLUGIN + SECOND_HOOK.format("sbmi_filter()", "{}"), "Did you mean 'sbmi_filters'"),
    "no hooks": (VALID_PLUGIN.replace("@sbmi.hookimpl", ""), "has no hooks"),
    "hook raises": (VALID_PLUGIN + SECOND_HOOK.format("sbmi_models()", "1 / 0"), "ZeroDivisionError"),
    "hook returns a list": (VALID_PLUGIN + SECOND_HOOK.format("sbmi_models()", "[Doubled]"), "must return a dict"),
    "wrong kind": (
        VALID_PLUGIN + SECOND_HOOK.format("sbmi_models()", "{'odd': Doubled}"),
        "must be a subclass of Model",
    ),
    "missing method": (VALID_PLUGIN.replace("def increments", "def increment"), "lacks increments"),
    "bad name": (VALID_PLUGIN.replace('"doubled"', '"two words"'), "cannot name a rule"),
    "newer contract": (VALID_PLUGIN.replace("CONTRACT = 1", "CONTRACT = 2"), "contract version 2.*has version 1"),
}


@pytest.fixture
def install_plugin(tmp_path, monkeypatch):
    modules = []

    def install_plugin(name, source, version="1.2"):
        modules.append(module := name.replace("-", "_"))
        (tmp_path / f"{module}.py").write_text(source)
        (metadata_directory := tmp_path / f"{module}-{version}.dist-info").mkdir()
        (metadata_directory / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        # The same entry-point name in every distribution, which pluggy's own loader cannot handle.
        (metadata_directory / "entry_points.txt").write_text(f"[sbmi]\nplugin = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)

    monkeypatch.delenv("SBMI_PLUGINS", raising=False)
    get_registry.cache_clear()
    yield install_plugin
    get_registry.cache_clear()
    for module in modules:
        sys.modules.pop(module, None)


def test_annotations_may_use_names_that_only_a_type_checker_imports(install_plugin):
    constructor = "    def __init__(self, factor: Decimal = 2):\n        self.factor = factor\n"
    source = VALID_PLUGIN.replace(
        "    def increments(self, terms):", f"{constructor}    def increments(self, terms: Terms):"
    )
    install_plugin("sbmi-annotated", source)
    assert sbmi.component("rule", "doubled(factor=3)").factor == 3
    for arguments in (["plugins", "doubled"], ["check", "rule", "doubled", "--only", "leaves_its_arguments_unchanged"]):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output


def test_plugin_is_discovered_with_distribution_and_version(install_plugin):
    install_plugin("sbmi-good", VALID_PLUGIN)
    with warnings.catch_warnings(action="error"):
        entry = get_registry().find("rule", "doubled")
    assert (entry.distribution, entry.version) == ("sbmi-good", "1.2")
    assert sbmi.component("rule", "doubled").increments({"predictive": 4}) == 8


@pytest.mark.parametrize(("source", "reason"), INVALID_PLUGINS.values(), ids=INVALID_PLUGINS)
def test_invalid_plugin_is_reported_and_skipped_without_affecting_others(install_plugin, source, reason):
    install_plugin("sbmi-broken", source)
    install_plugin("sbmi-good", VALID_PLUGIN.replace('"doubled"', '"twice"'))
    with pytest.warns(sbmi.SbmiWarning, match=f"(?s)Plugin sbmi-broken.*{reason}"):
        rules = get_registry().entries["rule"]
    assert {"bayes", "twice"} <= set(rules)
    with pytest.raises(sbmi.InputError, match=f"(?s)Unknown rule 'doubled'.*sbmi-broken.*{reason}"):
        sbmi.component("rule", "doubled")


def test_plugins_command_succeeds_and_lists_invalid_plugins(install_plugin):
    install_plugin("sbmi-broken", INVALID_PLUGINS["newer contract"][0])
    result = CliRunner().invoke(main, ["plugins", "--json"])
    assert result.exit_code == 0
    assert [failure["distribution"] for failure in json.loads(result.stdout)["broken"]] == ["sbmi-broken"]


def test_plugin_cannot_shadow_builtin_name_but_registers_other_components(install_plugin):
    install_plugin("a-shadowing", VALID_PLUGIN.replace('{"doubled"', '{"bayes": Doubled, "doubled"'))
    with pytest.warns(sbmi.SbmiWarning, match="a-shadowing: its rule 'bayes' was skipped: sbmi-framework has"):
        rules = get_registry().entries["rule"]
    assert (rules["bayes"].distribution, rules["doubled"].distribution) == ("sbmi-framework", "a-shadowing")


@pytest.mark.parametrize("order", [("sbmi-a", "sbmi-b"), ("sbmi-b", "sbmi-a")])
def test_name_conflict_resolution_is_independent_of_installation_order(install_plugin, order):
    for name in order:
        install_plugin(name, VALID_PLUGIN)
    with pytest.warns(sbmi.SbmiWarning, match="sbmi-b: its rule 'doubled' was skipped: sbmi-a has"):
        assert get_registry().find("rule", "doubled").distribution == "sbmi-a"


def test_allowlist_prevents_import_of_other_plugins(install_plugin, monkeypatch):
    install_plugin("sbmi-good", VALID_PLUGIN)
    install_plugin("sbmi-other", VALID_PLUGIN.replace('"doubled"', '"twice"'))
    monkeypatch.setenv("SBMI_PLUGINS", "sbmi-framework, SBMI_Good")
    assert {entry.distribution for entry in get_registry().entries["rule"].values()} == {"sbmi-framework", "sbmi-good"}
    assert "sbmi_other" not in sys.modules
    with pytest.raises(sbmi.InputError, match="SBMI_PLUGINS is set"):
        sbmi.component("rule", "twice")


def test_an_empty_environment_variable_loads_nothing(install_plugin, monkeypatch):
    monkeypatch.setenv("SBMI_PLUGINS", "")
    assert not any(get_registry().entries.values())


def test_unknown_name_error_suggests_close_matches(install_plugin):
    install_plugin("sbmi-good", VALID_PLUGIN)
    with pytest.raises(sbmi.InputError, match=r"Did you mean 'doubled'\? Known: bayes, bmi, doubled"):
        sbmi.component("rule", "dubbled")


def test_in_process_component_is_used_and_can_be_replaced(install_plugin):
    def compute_log_mass(rule):
        model = sbmi.model("local_level", x0_mean=0, x0_var=1)
        engine = sbmi.Engine(model, {"obs_var": 1, "state_var": 1}, rule=rule).update([0.5, 1.5])
        return engine.result()._snapshot.log_mass

    for factor in (2, 3):
        exec(VALID_PLUGIN.replace("2 *", f"{factor} *"), namespace := {})
        sbmi.register("rule", "mine", namespace["Doubled"])
        assert compute_log_mass("mine") == pytest.approx(factor * compute_log_mass("bayes"))


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("rule", "bayes", "already has"),
        ("filter", "mine", "subclass of Filter"),
        ("rul", "mine", "Did you mean 'rule'"),
    ],
)
def test_invalid_in_process_registration_is_rejected(install_plugin, kind, name, message):
    exec(VALID_PLUGIN, namespace := {})
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.register(kind, name, namespace["Doubled"])
