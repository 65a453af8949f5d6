"""The wheel, the example plugins and a generated plugin of each kind, installed in a new environment.

The environment contains only the wheel's declared dependencies. They are symlinked from the environment that runs
the tests, so that nothing is downloaded.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from click.testing import CliRunner
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

from sbmi_framework.cli import main
from sbmi_framework.registry.discovery import KINDS

ROOT = Path(__file__).parents[2]
EXAMPLES = {"ensemble": "filter", "kriging": "interpolator"}


def link_dependencies(requirements, extra, site_packages, linked_names):
    """Symlink the distributions in `requirements`, and recursively their dependencies, into `site_packages`."""
    for requirement in map(Requirement, requirements or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
            distribution = metadata.distribution(requirement.name)
            if distribution.name not in linked_names:
                linked_names.add(distribution.name)
                for top_level_name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
                    if not (site_packages / top_level_name).exists():
                        (site_packages / top_level_name).symlink_to(distribution.locate_file(top_level_name))
                link_dependencies(distribution.requires, "", site_packages, linked_names)


def link_kernel_caches(site_packages):
    """Reuse the repository's numba caches, which are stored beside each source and valid while it is unchanged."""
    for package in (ROOT / "sbmi_framework", ROOT / "plugins/sbmi_plugins"):
        for installed_file in (site_packages / package.name).rglob("*.py"):
            source = package.parent / installed_file.relative_to(site_packages)
            shutil.copystat(source, installed_file)
            if installed_file.name == "__init__.py":
                (source.parent / "__pycache__").mkdir(exist_ok=True)
                (installed_file.parent / "__pycache__").symlink_to(source.parent / "__pycache__")


@pytest.fixture(scope="module")
def clean_environment(tmp_path_factory):
    """The plugins' source directories, and a function that runs a program in the new environment."""
    directory = tmp_path_factory.mktemp("clean")
    sources = [ROOT / "examples" / f"sbmi-{name}" for name in EXAMPLES]
    for kind in (*KINDS, "scatter", "noisy", "average"):
        sources.append(directory / kind)
        result = CliRunner().invoke(main, ["new", kind, f"my_{kind}", "--directory", str(sources[-1])])
        assert result.exit_code == 0, result.output
        # The fixed examples always run, so few generated ones are needed.
        (test_file,) = sources[-1].glob("tests/test_*.py")
        test_file.write_text(test_file.read_text().replace(f'"my_{kind}")', f'"my_{kind}", examples=2)'))
    builders = [WheelBuilder(str(source)) for source in (ROOT, *sources)]
    wheels = [next(builder.build(directory=str(directory / "wheels"), versions=["standard"])) for builder in builders]
    venv.create(directory / "env", symlinks=True)
    paths = sysconfig.get_paths("venv", vars={"base": directory / "env", "platbase": directory / "env"})
    project = builders[0].metadata.core
    site_packages = Path(paths["purelib"])
    linked_names = set()
    link_dependencies(
        [*project.dependencies, *project.optional_dependencies["testing"]], "", site_packages, linked_names
    )
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "SBMI", "PYTEST"))}

    def run_program(program, *arguments):
        command = [Path(paths["scripts"], program), *arguments]
        result = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    python = Path(paths["scripts"], "python")
    run_program(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", "--no-compile", *wheels)
    link_kernel_caches(site_packages)
    return sources, run_program


def test_environment_imports_installed_wheel(clean_environment):
    code = "import importlib.util as u; print(u.find_spec('sbmi_plugins').origin, u.find_spec('pandas'))"
    origin, pandas = clean_environment[1]("python", "-c", code).split()
    assert "site-packages" in Path(origin).parts
    assert pandas == "None"


def test_plugins_are_listed_with_distribution_and_version(clean_environment):
    report = json.loads(clean_environment[1]("sbmi", "plugins", "--json"))
    listed = {
        (plugin["kind"], plugin["name"]): (plugin["distribution"], plugin["version"]) for plugin in report["plugins"]
    }
    assert report["broken"] == []
    assert listed["filter", "kalman"] == ("sbmi-framework", metadata.version("sbmi-framework"))
    assert all(listed[kind, name] == (f"sbmi-{name}", "0.1.0") for name, kind in EXAMPLES.items())
    assert all(listed[kind, f"my_{kind}"] == (f"sbmi-my-{kind}", "0.1.0") for kind in KINDS)
    assert re.search(r"sbmi-ensemble 0\.1\.0.*filter +ensemble", clean_environment[1]("sbmi", "plugins"), re.DOTALL)


def test_every_plugin_package_passes_its_tests(clean_environment):
    sources, run_program = clean_environment
    tests = [source / "tests" for source in sources if source.name != "noisy"]
    output = run_program(
        "python", "-m", "pytest", "-v", "-c", os.devnull, "--rootdir", ".", "-p", "no:cacheprovider", *tests
    )
    assert len(re.findall(r"test_conformance\[\w+\] PASSED", output)) > 80
    assert "SKIPPED" not in output


def test_noisy_filter_template_is_unbiased(clean_environment):
    """Only two properties are tested, because all of them would take twenty seconds."""
    only = ["--only", "has_no_bias", "--only", "draws_from_the_streams"]
    assert "2 passed" in clean_environment[1]("sbmi", "check", "filter", "my_noisy", *only, "--examples", "3")
