"""The command's start-up settings."""

import subprocess
import sys


def test_deferred_submodules_load_only_on_use():
    script = """
import sys
from sbmi_framework.cli.startup import defer_unused_imports
defer_unused_imports()
import scipy.special
assert not {"numpy.f2py.f2py2e", "unittest"} & set(sys.modules)
from numpy.testing import assert_equal
assert_equal(1, 1)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
