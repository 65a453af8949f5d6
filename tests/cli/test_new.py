"""`sbmi new`. testing/test_clean_install.py installs the generated packages and runs their checks."""

import ast
import tomllib

import pytest
from click.testing import CliRunner

from sbmi_framework.cli import main


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_new(*arguments, status=0):
    result = CliRunner().invoke(main, ["new", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_filter_template_has_at_most_42_lines(tmp_path):
    assert "sbmi check filter mine" in run_new("filter", "mine").stdout
    assert len((tmp_path / "sbmi-mine/sbmi_mine.py").read_text().splitlines()) <= 42


@pytest.mark.parametrize(
    ("name", "module"), [("two-words", "sbmi_two_words"), ("none", "sbmi_none"), ("x2", "sbmi_x2")]
)
def test_unusual_names_generate_valid_files(tmp_path, name, module):
    run_new("grid_adapter", name, "--directory", "deep/down")
    project = tomllib.loads((tmp_path / "deep/down/pyproject.toml").read_text())["project"]
    assert project["entry-points"] == {"sbmi": {name: module}}
    assert repr(name) in ast.unparse(ast.parse((tmp_path / f"deep/down/{module}.py").read_text()))


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("filtre", "mine", "Did you mean 'filter'"),
        ("filter", "kalman", "sbmi-framework already has"),
        ("filter", "framework", "part of SBMI itself"),
        *(("filter", name, "cannot name a plugin") for name in ("My Filter", "a/b", "2nd", "mine_", "")),
    ],
)
def test_invalid_arguments_write_no_files(tmp_path, kind, name, message):
    assert message in run_new(kind, name, status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("directory", "message"), [(".", "not an empty"), ("notes", "not an empty"), ("notes/x", "Cannot")]
)
def test_existing_files_are_not_overwritten(tmp_path, directory, message):
    (tmp_path / "notes").write_text("mine")
    assert message in run_new("rule", "mine", "--directory", directory, status=2).stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes", "mine")]
