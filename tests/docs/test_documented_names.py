"""The names that the README, the guide and the reference show as code exist in the product."""

import ast
import pkgutil
import re

import click
import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from tests.oracles import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/guide/*.md")), *sorted(ROOT.glob("docs/reference/*.md"))]
# The manual's variable names for instances of these classes.
INSTANCE_CLASSES = {"engine": "Engine", "result": "Result", "posterior": "Posterior", "equations": "Equations"}
EXEMPT_NAMES = {
    # Composed at run time, like the names that contain a digit.
    *("INPUT_size", "day_slope", "day_var", "loading_k", "stay_k"),
    *("parameter_x", "parameter_y", "x_mean", "x_sd", "y_p_value"),
    # Example data.
    *("FALSE", "Jan", "Mean", "NA", "Provisional", "TRUE", "Total", "shops", "spend"),
    # Of other programs.
    *("--no-deps", "--nthreads", "--nworkers", "RangeIndex", "njit", "ulimit"),
}


def collect_source_names():
    """The identifiers of the source and the words of its string literals. Docstrings and comments do not count."""
    names = set()
    for path in (*ROOT.glob("sbmi_framework/**/*.py"), *ROOT.glob("plugins/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
            names.update(*re.findall(r"\w+", value) for _, value in ast.iter_fields(node) if isinstance(value, str))
    return names


def collect_flags():
    context = click.Context(main)
    commands = [main, *(main.get_command(context, name) for name in main.list_commands(context))]
    return {*(option.opts + option.secondary_opts) for command in commands for option in command.get_params(context)}


def is_resolvable(qualified_name):
    try:
        pkgutil.resolve_name(f"sbmi_framework.{qualified_name}")
    except ImportError, AttributeError:
        return False
    return True


@pytest.fixture(scope="module")
def defined_names():
    return collect_source_names() | collect_flags()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_documented_names_exist(page, defined_names):
    text = page.read_text()
    code_spans = re.findall(r"`([^`\n]+)`", re.sub(r"(?s)```.*?```", "", text))
    inline_code = "\n".join(code_spans)

    qualified_names = re.findall(r"(?<![\w./])sbmi(?:_framework)?\.(\w+(?:\.\w+)*)", text)
    for arguments in re.findall(r"\{\{ api (.*) \}\}", text):
        qualified_names += [name.removesuffix(".*") for name in arguments.split()]
    for owner, member in re.findall(r"(?<![\w./])(\w+)\.(\w+)", inline_code):
        if (class_name := INSTANCE_CLASSES.get(owner, owner))[0].isupper() and class_name in sbmi.__all__:
            qualified_names.append(f"{class_name}.{member}")
    assert [name for name in qualified_names if not is_resolvable(name)] == []

    identifiers = re.findall(r"(?m)^([A-Za-z_]+)(?:\(.*\)|=.*)?$", inline_code)
    flags = re.findall(r"(?<![\w-])--[a-z][\w-]*", inline_code)
    assert {*identifiers, *flags} - defined_names - EXEMPT_NAMES == set()
