"""`sbmi plugins`: lists the installed components and load failures, or shows the options of a component."""

import ast
import contextlib
import inspect
import itertools
import math
import textwrap
from typing import Any

import click
from rich.console import Console

from ...contracts import Average
from ...errors import InputError, make_unknown_name_error
from ...models.vectors import expand_parameters
from ...registry.discovery import KINDS, Entry, Registry, get_registry, get_signature
from .. import flags, terminal


@click.command(cls=flags.SectionedCommand)
@click.argument("name", required=False)
@flags.as_json
def plugins(name: str | None, as_json: bool) -> None:
    """List the installed components and any plugins that failed to load.

    With a component's NAME, show its options. With a kind, such as model or filter, list that kind.
    """
    with terminal.suppress_warnings():
        component_registry = get_registry()
    entries = [*entries_by_name.values() for entries_by_name in component_registry.entries.values()]
    selected_entries = [entry for entry in entries if name in (None, entry.name, entry.kind)]
    if name is not None and not selected_entries and name not in KINDS:
        error = make_unknown_name_error("component or kind", name, {*KINDS, *(entry.name for entry in entries)})
        raise InputError("\n".join(map(str, [error, *component_registry.plugin_failures])))
    components = [
        _summarize_component(entry) | (_describe_component(entry, component_registry) if entry.name == name else {})
        for entry in selected_entries
    ]
    if as_json:
        load_failures = [
            {"distribution": problem.distribution, "error": problem.message}
            for problem in component_registry.plugin_failures
        ]
        terminal.print_json({"plugins": components, "broken": load_failures})
        return
    console = terminal.create_console()
    if summaries := [component for component in components if "options" not in component]:
        _print_component_list(summaries, console)
    for component in components:
        if "options" in component:
            _print_component_details(component, console)
    terminal.print_warnings(console, list(map(str, component_registry.plugin_failures)))


def _get_docstring(entry: Entry) -> str:
    return inspect.cleandoc(str(entry.factory.__doc__ or ""))


def _summarize_component(entry: Entry) -> dict[str, Any]:
    return {
        "kind": entry.kind,
        "name": entry.name,
        "distribution": entry.distribution,
        "version": entry.version,
        "description": " ".join(_get_docstring(entry).partition("\n\n")[0].split()),
    }


def _describe_component(entry: Entry, component_registry: Registry) -> dict[str, Any]:
    docstrings = _parse_field_docstrings(entry.factory)
    options = [
        {
            "name": name,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
            "description": docstrings.get(name, ""),
        }
        for name, parameter in get_signature(entry.factory).parameters.items()
    ]
    details: dict[str, Any] = {"documentation": _get_docstring(entry), "options": options}
    if entry.kind in ("model", "block", "family"):
        # A component with required options cannot be instantiated here, so its parameters are omitted.
        with contextlib.suppress(InputError):
            if isinstance(model := component_registry.create(entry.kind, entry.name), Average):
                return details
            details["parameters"] = {
                name: {"low": parameter.low, "high": parameter.high, "prior": _describe_default_prior(parameter)}
                for name, parameter in expand_parameters(model.parameters).items()
            }
            details["inputs"] = list(model.inputs)
    return details


def _describe_default_prior(parameter: Any) -> str | None:
    if parameter.prior is None:
        return "uniform" if math.isfinite(parameter.high - parameter.low) else None
    return "scaled to the first observations" if callable(parameter.prior) else str(parameter.prior)


def _parse_field_docstrings(factory: Any) -> dict[str, str]:
    """Return the attribute docstrings of a class by field name. They exist only in the source code."""
    docstrings = {}
    for base_class in reversed(getattr(factory, "__mro__", ())):
        with contextlib.suppress(OSError, TypeError, SyntaxError):
            definition = ast.parse(textwrap.dedent(inspect.getsource(base_class))).body[0]
            for pair in itertools.pairwise(getattr(definition, "body", ())):
                match pair:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                        docstrings[name] = " ".join(text.split())
    return docstrings


def _print_component_list(components: list[dict[str, Any]], console: Console) -> None:
    def format_source(component: dict[str, Any]) -> str:
        return f"{component['distribution']} {component['version']}".strip()

    for source in dict.fromkeys(map(format_source, components)):
        rows = [
            (component["kind"], component["name"], component["description"])
            for component in components
            if format_source(component) == source
        ]
        terminal.print_heading(console, source)
        terminal.print_table(console, ("kind", "name", "description"), rows, text_column_count=3)
        console.print()
    console.print("For a component's options: sbmi plugins NAME")


def _print_component_details(component: dict[str, Any], console: Console) -> None:
    terminal.print_heading(console, "{name}: {kind} from {distribution} {version}".format_map(component))
    for paragraph in component["documentation"].split("\n\n"):
        console.print(terminal.escape_text(" ".join(paragraph.split())), end="\n\n")
    if parameters := component.get("parameters"):
        ranges = [
            (name, f"({parameter['low']:g}, {parameter['high']:g})", parameter["prior"] or "none: give --prior")
            for name, parameter in parameters.items()
        ]
        terminal.print_table(console, ("parameter", "range", "default prior"), ranges, text_column_count=3)
        console.print()
    if inputs := component.get("inputs"):
        console.print(terminal.escape_text(f"Inputs (--input NAME=COLUMN): {', '.join(inputs)}"), end="\n\n")
    if not component["options"]:
        console.print("It takes no options.")
        return
    rows = [(option["name"], option["default"] or "required", option["description"]) for option in component["options"]]
    terminal.print_table(console, ("option", "default", "meaning"), rows, text_column_count=3)
    call = f"{component['name']}(OPTION=VALUE, ...)"
    usage = {"model": "--set OPTION=VALUE", "block": f"--model '... + {call}'", "prior": f"--prior 'PARAMETER={call}'"}
    usage["family"] = f"--model '{component['name']}(BLOCKS, OPTION=VALUE, ...)'"
    console.print()
    console.print(
        terminal.escape_text("Pass them as " + usage.get(component["kind"], f"--{component['kind']} '{call}'"))
    )
