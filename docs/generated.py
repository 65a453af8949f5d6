"""Generates the parts of the manual that come from the code, for directives such as `{{ components filter }}`."""

import ast
import importlib
import inspect
import json
import re
import textwrap
import tomllib
from pathlib import Path

import click
from click.testing import CliRunner

from sbmi_framework.cli import main
from sbmi_framework.registry import hookspecs
from sbmi_framework.registry.discovery import KINDS, PROPERTIES_HOOK, get_registry
from sbmi_framework.testing.suites import SUITES

DIRECTIVE = re.compile(r"^\{\{ (\w+)(.*) \}\}$", re.MULTILINE)
PUBLIC_MEMBERS = tomllib.loads(Path(__file__).with_name("public_members.toml").read_text(encoding="utf-8"))


def expand_directives(page):
    renderers = {
        "api": render_api,
        "commands": render_commands,
        "components": render_components,
        "hooks": render_hooks,
        "properties": render_properties,
    }
    return DIRECTIVE.sub(lambda directive: renderers[directive[1]](*directive[2].split()), page)


def resolve_name(qualified_name):
    """Return the module and the attribute name of a name such as `Engine` or `plots.sheet`."""
    module_name, _, name = f"sbmi_framework.{qualified_name}".rpartition(".")
    return importlib.import_module(module_name), name


def render_api(*qualified_names):
    """Return autodoc directives for `qualified_names`. `plots.*` stands for every name that the module exports."""
    entries = []
    for module, pattern in map(resolve_name, qualified_names):
        for name in module.__all__ if pattern == "*" else [pattern]:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and value.__module__.startswith("sbmi_framework"):
                entries += _render_class(value, path)
            elif inspect.isfunction(value):
                entries.append(f".. autofunction:: {path}")
    return "```{eval-rst}\n" + "\n\n".join(entries) + "\n```"


def _render_class(cls, path):
    docstrings = _find_type_checking_docstrings(cls)
    yield f".. autoclass:: {path}"
    for name in PUBLIC_MEMBERS.get(cls.__name__, ()):
        if name in docstrings:
            yield f"   .. attribute:: {name}\n\n" + textwrap.indent(docstrings[name], "      ")
        elif inspect.isclass(getattr(cls, name, None)):
            module_name = path.rpartition(".")[0]
            yield f"   .. autoclass:: {module_name}::{cls.__name__}.{name}\n      :members:"
        else:
            yield f"   .. auto{_get_member_kind(cls, name)}:: {name}"


def _get_member_kind(cls, name):
    member = inspect.getattr_static(cls, name, None)
    if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
        return "method"
    return "property" if isinstance(member, property) else "attribute"


def _find_type_checking_docstrings(cls):
    """Return the docstrings of members under `if TYPE_CHECKING`, such as `Model.parameters`. Sphinx omits those."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    branches = [node for node in body if isinstance(node, ast.If)]
    return {member.name: ast.get_docstring(member) for branch in branches for member in branch.body}


def render_commands():
    """Return each command's help, as the terminal shows it."""
    sections = []
    for name in main.list_commands(click.Context(main)):
        text = CliRunner().invoke(main, [name, "--help"], prog_name="sbmi", terminal_width=88).stdout
        sections.append(f"## sbmi {name}\n\n```text\n{text}```")
    return "\n\n".join(sections)


def render_components(kind):
    """Return the output of `sbmi plugins NAME`, as Markdown, for each built-in component of `kind`."""
    sections = []
    for name, entry in get_registry().entries[kind].items():
        if entry.distribution == "sbmi-framework":
            output = CliRunner().invoke(main, ["plugins", name, "--json"], catch_exceptions=False).stdout
            plugins = json.loads(output)["plugins"]
            sections += [_render_component(p) for p in plugins if (p["kind"], p["name"]) == (kind, name)]
    return "\n\n".join(sections)


def _render_component(plugin):
    lines = [f"### {plugin['name']}", "", _escape_markdown(plugin["documentation"]), ""]
    for key in ("parameters", "inputs"):
        if plugin.get(key):
            lines += [f"{key.capitalize()}: " + ", ".join(f"`{name}`" for name in plugin[key]) + ".", ""]
    # Every block has the option `name`, which the page explains once.
    options = [option for option in plugin["options"] if (plugin["kind"], option["name"]) != ("block", "name")]
    if any(option["description"] for option in options):
        rows = [(_format_option(option), _escape_markdown(option["description"])) for option in options]
        lines.append(_format_table(["option", "meaning"], rows))
    elif options:
        lines.append("Options: " + ", ".join(map(_format_option, options)) + ".")
    return "\n".join(lines)


def _format_option(option):
    is_unset = option["default"] in (None, "None", "NOTHING", "()")
    return f"`{option['name']}`" if is_unset else f"`{option['name']}={option['default']}`"


def render_hooks():
    rows = [
        (f"`{kind}`", f"`{hook}`", " or ".join(map(_format_link, contracts)), inspect.getdoc(getattr(hookspecs, hook)))
        for kind, (hook, contracts) in KINDS.items()
    ]
    rows.append(("any", f"`{PROPERTIES_HOOK}`", "none", inspect.getdoc(hookspecs.sbmi_properties)))
    return _format_table(["kind", "hook", "contract", "what it offers"], rows)


def _format_link(contract):
    return f"{{py:class}}`~sbmi_framework.{contract.__name__}`"


def render_properties():
    sections = []
    for kind, suite in SUITES.items():
        entries = []
        for name, check in suite.items():
            scope = "" if check.contract is object else f" (Only for a {_format_link(check.contract)}.)"
            entries.append(f"`{name}`\n: {_escape_markdown(check.statement)}{scope}")
        sections.append(f"### {kind}\n\n" + "\n\n".join(entries))
    return "\n\n".join(sections)


def _escape_markdown(docstring):
    """Escape the characters of x* and p(y | x) that Markdown would read as markup, except inside backticks."""
    return re.sub(r"`[^`]*`|[*|_<]", lambda match: match[0] if len(match[0]) > 1 else "\\" + match[0], docstring)


def _format_table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])
