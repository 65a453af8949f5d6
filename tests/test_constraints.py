"""Test that constraints.txt pins every package that `make test` installs.

Tests that build an environment link packages from the current one.
"""

import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
CONSTRAINT_LINES = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]


def test_constraints_contain_only_exact_pins():
    assert CONSTRAINT_LINES
    assert [line for line in CONSTRAINT_LINES if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/@]+)?", line)] == []


def test_every_declared_requirement_is_pinned_within_its_range():
    pyproject = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = pyproject["build-system"]["requires"] + pyproject["project"]["dependencies"]
    requirements += [
        requirement for extra in pyproject["project"]["optional-dependencies"].values() for requirement in extra
    ]
    pins = [(pin.name, next(iter(pin.specifier)).version) for pin in map(Requirement, CONSTRAINT_LINES)]
    for requirement in map(Requirement, requirements):
        if requirement.name != "sbmi-framework":
            versions = [version for name, version in pins if name == canonicalize_name(requirement.name)]
            assert versions, f"{requirement.name} is not pinned. Run `make lock UPGRADE=`."
            assert all(version in requirement.specifier for version in versions), requirement
