"""`sbmi new`: generates a working plugin package from templates."""

import re
import shlex
import string
from importlib import resources
from pathlib import Path

import click

from ...contracts import CONTRACT_VERSION
from ...errors import InputError
from ...registry.discovery import KINDS, get_registry
from .. import terminal
from ..kinds import KIND_HELP, parse_kind

# The package is called sbmi_NAME, so these would shadow SBMI's own packages.
_RESERVED_NAMES = ("framework", "plugins")
# Specialised contracts that have separate templates, and the component kind of each.
_VARIANT_KINDS = {"scatter": "adapter", "noisy": "filter", "average": "model"}
_DEFAULT_USAGE_EXAMPLE = "sbmi fit data.csv --model local_level --{kind} {name}"
_USAGE_EXAMPLES = {
    "model": "sbmi fit data.csv --model {name}",
    "block": "sbmi fit data.csv --model 'level + {name}'",
    "family": "sbmi fit data.csv --model '{name}(level)'",
    "prior": "sbmi fit data.csv --model local_level --prior 'obs_var={name}(100)'",
}


@click.command(
    epilog=f"{KIND_HELP} It may also be scatter, for an importance sampling adapter; noisy, for a Monte Carlo "
    "filter; or average, for a model average."
)
@click.argument("kind")
@click.argument("name")
@click.option(
    "--directory", type=click.Path(path_type=Path), metavar="DIR", help="The output directory.  [default: sbmi-NAME]"
)
def new(kind: str, name: str, directory: Path | None) -> None:
    """Write a plugin package with one working component, a README and its conformance tests."""
    variant = next((variant for variant in _VARIANT_KINDS if kind.lower().startswith(variant)), None)
    template = variant or parse_kind(kind)
    kind = _VARIANT_KINDS.get(template, template)
    class_suffix = template if template == "average" else kind
    _check_name(kind, name)
    words = re.split("[_-]", name)
    class_words = words if words[-1] == class_suffix else [*words, class_suffix]
    substitutions = {
        "kind": kind,
        "name": name,
        "distribution": "-".join(["sbmi", *words]),
        "module": "_".join(["sbmi", *words]),
        "Class": "".join(map(str.capitalize, class_words)),
        "label": "_".join(words),
        "hook": KINDS[kind].hook,
        "contract": str(CONTRACT_VERSION),
        "usage": _USAGE_EXAMPLES.get(kind, _DEFAULT_USAGE_EXAMPLE).format(kind=kind, name=name),
    }
    templates = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"{substitutions['module']}.py": f"{template}.py",
        f"tests/test_{substitutions['module']}.py": "test.py",
    }
    directory = directory or Path(substitutions["distribution"])
    _write_package(directory, {path: _render_template(source, substitutions) for path, source in templates.items()})
    instructions = [
        f"Wrote {directory}. {substitutions['module']}.py has a working {kind}, to use as a starting point. Next:",
        f"  pip install --editable {shlex.quote(str(directory.absolute()))}",
        f"  sbmi check {kind} {name}",
    ]
    for line in instructions:
        terminal.create_console().print(terminal.escape_text(line), soft_wrap=True)


def _check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9]*([_-][a-z0-9]+)*", name) or len(name) > 40:
        raise InputError(
            f"{name!r} cannot name a plugin. Use up to 40 lower-case letters, digits and underscores, as in my_{kind}."
        )
    if name in _RESERVED_NAMES:
        raise InputError(f"sbmi_{name} is a part of SBMI itself. Choose another name.")
    if existing_entry := get_registry().entries[kind].get(name):
        raise InputError(f"{existing_entry.distribution} already has the {kind} {name!r}. Choose another name.")


def _render_template(template: str, substitutions: dict[str, str]) -> str:
    text = (resources.files(__package__) / "templates" / f"{template}.template").read_text(encoding="utf-8")
    return string.Template(text).substitute(substitutions)


def _write_package(directory: Path, files: dict[str, str]) -> None:
    try:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise InputError(f"{directory} exists and is not an empty directory. Choose another with --directory.")
        for path, text in files.items():
            (directory / path).parent.mkdir(parents=True, exist_ok=True)
            (directory / path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write to {directory}: {error.strerror}. Choose another with --directory.") from None
