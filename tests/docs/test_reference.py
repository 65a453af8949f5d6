"""The reference, which is made from the code, covers every hook and public name."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import pytest
from click.testing import CliRunner

import sbmi_framework as sbmi
from docs import generated
from sbmi_framework import contracts, numerics, plots, testing
from sbmi_framework.cli import main
from sbmi_framework.registry import hookspecs
from sbmi_framework.registry.discovery import KINDS
from sbmi_framework.testing.suites import SUITES

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in (ROOT / "docs/reference").glob("*.md")}
DIRECTIVES = [(match[1], match[2].split()) for page in PAGES.values() for match in generated.DIRECTIVE.finditer(page)]
PUBLISHED_NAMES = re.findall(
    r":: sbmi_framework\.(\S+)",
    "".join(generated.render_api(*names) for renderer, names in DIRECTIVES if renderer == "api"),
)
CONTRACTS = [value for name in contracts.__all__ if isinstance(value := getattr(contracts, name), type)]
PUBLISHED_CLASSES = [
    value for name in PUBLISHED_NAMES if isinstance(value := getattr(*generated.resolve_name(name)), type)
]


def find_members(cls):
    """Return whether each member that `cls` or a base class defines has a docstring."""
    has_docstring = {}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith("sbmi_framework")]):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        body = [*(node.body if isinstance(node, ast.If) else [node]) for node in body]
        for node, following in zip(body, [*body[1:], None], strict=True):
            match node:
                case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                    has_docstring[name] = has_docstring.get(name) or bool(ast.get_docstring(node))
                case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
                    has_docstring[name] = has_docstring.get(name) or isinstance(following, ast.Expr)
    return has_docstring


def test_every_hook_is_documented():
    assert ("hooks", []) in DIRECTIVES
    hooks = {name for name in vars(hookspecs) if name.startswith("sbmi_")}
    assert set(re.findall(r"`(sbmi_\w+)`", generated.render_hooks())) == hooks


def test_every_public_name_is_documented():
    public = {*sbmi.__all__, *(f"plots.{name}" for name in plots.__all__)}
    public |= {f"testing.{name}" for name in testing.__all__} - {"testing.strategies"}
    public |= {f"testing.strategies.{name}" for name in testing.strategies.__all__}
    assert {name for name in public - set(PUBLISHED_NAMES) if f"sbmi.{name}`" not in PAGES["contracts"]} == set()
    assert [name for name in PUBLISHED_NAMES if not getattr(*generated.resolve_name(name)).__doc__] == []


@pytest.mark.parametrize(("class_name", "members"), generated.PUBLIC_MEMBERS.items(), ids=generated.PUBLIC_MEMBERS)
def test_published_members_exist_and_have_docstrings(class_name, members):
    (cls,) = [cls for cls in PUBLISHED_CLASSES if cls.__name__ == class_name]
    has_docstring = find_members(cls)
    assert [name for name in members if not has_docstring.get(name)] == []


@pytest.mark.parametrize("contract", CONTRACTS, ids=lambda contract: contract.__name__)
def test_every_member_of_a_contract_is_published(contract):
    published = {*generated.PUBLIC_MEMBERS.get(base.__name__, ()) for base in contract.__mro__}
    assert {name for name in find_members(contract) if name[0] != "_"} - published == set()


def test_type_checking_members_are_published():
    assert ".. attribute:: parameters\n\n      The " in generated.render_api("Model")


def test_every_public_numerical_helper_is_documented():
    used = set(numerics.__all__)
    for path in [*ROOT.glob("plugins/**/*.py"), *ROOT.glob("examples/sbmi-*/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.ImportFrom(module=str(module), names=names) if module.startswith("sbmi_framework."):
                    used |= {alias.name for alias in names} - {"splines"}
                case ast.Attribute(value=ast.Name(id="splines" | "fields"), attr=name):
                    used.add(name)
    published = {name.rpartition(".")[2] for name in PUBLISHED_NAMES if name.startswith(("numerics.", "fields."))}
    assert used - published - set(re.findall(r"`(\w+)[`(]", PAGES["numerics"])) == set()


def test_every_kind_of_component_and_every_property_is_documented():
    assert {names[0] for renderer, names in DIRECTIVES if renderer == "components"} == set(KINDS)
    assert "`most_rise=3.0`" in generated.render_components("interpolator")
    assert ("properties", []) in DIRECTIVES
    assert all(check.statement for suite in SUITES.values() for check in suite.values())


def test_every_flag_is_explained():
    assert ("commands", []) in DIRECTIVES
    commands = [main.get_command(None, name) for name in main.list_commands(None)]
    flags = [flag for command in commands for flag in command.params if flag.opts[0].startswith("--")]
    assert [flag.opts[0] for flag in flags if not flag.help] == []


@pytest.mark.parametrize(("kind", "name"), [("filter", "mine"), ("interpolator", "lines"), ("family", "weibull")])
def test_guide_matches_generated_plugin(kind, name, tmp_path):
    CliRunner().invoke(main, ["new", kind, name, "--directory", str(tmp_path)], catch_exceptions=False)
    guide = (ROOT / "docs/guide/plugins.md").read_text(encoding="utf-8")
    assert f"```python\n{(tmp_path / f'sbmi_{name}.py').read_text()}```" in guide
