"""The disk cache of compiled kernels is invalidated by relevant source edits, and only by those."""

import gc
import importlib
import sys

import numba
import pytest

from sbmi_framework.numerics.codegen import dispatch, lowering
from sbmi_framework.numerics.codegen.fingerprint import compute_fingerprint
from sbmi_framework.numerics.jit import jit

JIT_IMPORT = "from sbmi_framework.numerics.jit import jit\n"
CALLER_SOURCE = f"""{JIT_IMPORT}import far.numbers
from far.callee import scaled
@jit
def outer(x): return scaled(x) + far.numbers.SHIFT
"""


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """A function that writes modules, calls a kernel as a new process would, and returns `(value, is_cache_hit)`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def write_and_run(**files):
        for name, text in files.items():
            (path := tmp_path.joinpath(*name.split("_")).with_suffix(".py")).parent.mkdir(exist_ok=True)
            path.write_text(text)
        importlib.invalidate_caches()
        outer = importlib.import_module("near.caller").outer
        value = outer(1)
        for name in [name for name in sys.modules if name.partition(".")[0] in ("near", "far")]:
            del sys.modules[name]
        return value, bool(outer.stats.cache_hits)

    return write_and_run


def make_callee_source(expression, other=0):
    header = f"{JIT_IMPORT}from far.numbers import FACTOR\n@jit\ndef other(): return {other}\n"
    return f"{header}@jit\ndef scaled(x): return {expression}\n"


def test_cache_is_invalidated_only_by_edits_to_dependencies(run_kernel):
    first_result = run_kernel(
        near_caller=CALLER_SOURCE, far_callee=make_callee_source("FACTOR * x"), far_numbers="FACTOR, SHIFT = 2, 100"
    )
    assert (first_result, run_kernel()) == ((102, False), (102, True))
    assert run_kernel(far_callee=make_callee_source("FACTOR * x", other=1), near_neighbour="unrelated = 1") == (
        102,
        True,
    )
    assert run_kernel(far_callee=make_callee_source("FACTOR + x")) == (103, False)
    assert run_kernel(far_numbers="FACTOR, SHIFT = 5, 100") == (106, False)
    assert run_kernel(far_numbers="FACTOR, SHIFT = 5, 200") == (206, False)


def test_dangling_editor_symlink_is_ignored(run_kernel, tmp_path):
    (tmp_path / "near").mkdir()
    (tmp_path / "near" / ".#caller.py").symlink_to("nobody.1234")
    assert run_kernel(near_caller=f"{JIT_IMPORT}@jit\ndef outer(x): return 3 * x\n") == (3, False)


@jit
def _get_element(pair, index):
    return pair[numba.literally(index)]


@jit
def _compute_factorial(n, base_value):
    return base_value if n < 2 else n * _compute_factorial(n - 1, 1)


def test_callees_support_recursion_and_literal_arguments():
    assert jit(lambda n: _compute_factorial(n, 1) + _get_element((0.5, 7), 1))(4) == 31
    assert _compute_factorial(3, 1) == 6
    assert gc.isenabled()


def test_compiler_edit_changes_fingerprint(monkeypatch):
    before = compute_fingerprint(dispatch.create_dispatcher)
    monkeypatch.setattr(lowering.Lowering, "delvar", lambda self, name: None)
    assert compute_fingerprint(dispatch.create_dispatcher) != before
