"""Test the examples in the README and the manual. Each page's Python blocks run in order in an empty directory."""

import json
import re
import shlex
import sys
import textwrap
import types
from pathlib import Path

import click
import pytest

from sbmi_framework.cli import main
from sbmi_framework.registry.discovery import get_registry

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]
_PYTHON_BLOCK = re.compile(r"^( *)```python[ \t]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def extract_python_blocks(text):
    """Return the Python blocks of `text`, padded with newlines so that tracebacks show the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2]) for match in _PYTHON_BLOCK.finditer(text)
    ]


def get_page_id(page):
    return page.relative_to(ROOT).as_posix()


def test_only_python_fenced_blocks_are_extracted():
    text = "```python\na\n```\n```py\nb\n```\n- item\n  ```python\n  c\n  ```\n```sh\nd\n```\n"
    assert extract_python_blocks(text) == ["\na\n", "\n" * 8 + "c\n"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if extract_python_blocks(page.read_text(encoding="utf-8"))], ids=get_page_id
)
def test_python_blocks_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    # Components that a page registers must not leak into other tests.
    request.addfinalizer(get_registry.cache_clear)
    # A real module, since dataclasses and `inspect` look a class's module up by name.
    module = types.ModuleType("documentation_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in extract_python_blocks(page.read_text(encoding="utf-8")):
        exec(compile(block, page, "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=get_page_id)
def test_relative_link_targets_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?![a-z]+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_documented_commands_use_existing_flags():
    shell_text = "".join(re.findall(r"```sh\n(.*?)```", "".join(page.read_text("utf-8") for page in PAGES), re.DOTALL))
    lines = re.findall(r"(?:^|\| )sbmi ([^|\n]+)", shell_text.replace("\\\n", ""), re.MULTILINE)
    assert len(lines) > 20
    for line in lines:
        command_name, *arguments = shlex.split(line, comments=True)
        command = main.get_command(click.Context(main), command_name)
        command.make_parser(click.Context(command)).parse_args(arguments)


def test_notebook_is_stored_without_outputs():
    notebook = json.loads((ROOT / "examples/backtests/from_file_to_backtest.ipynb").read_text(encoding="utf-8"))
    code_cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert {(len(cell["outputs"]), cell["execution_count"]) for cell in code_cells} == {(0, None)}


def test_classes_and_modules_in_architecture_page_exist():
    source_paths = [*ROOT.glob("sbmi_framework/**/*.py"), *ROOT.glob("plugins/**/*.py"), *ROOT.glob("docs/*.py")]
    source = "".join(path.read_text("utf-8") for path in source_paths)
    page = (ROOT / "docs/method/architecture.md").read_text(encoding="utf-8")
    class_names, module_paths = re.findall(r"`([A-Z]\w+)[`.]", page), re.findall(r"`([\w/]+\.py)`", page)
    assert class_names
    assert module_paths
    assert [name for name in class_names if not re.search(rf"^class {name}\b", source, re.MULTILINE)] == []
    assert [name for name in module_paths if not any(path.match(name) for path in source_paths)] == []
