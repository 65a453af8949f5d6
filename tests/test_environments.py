"""Test resource limits, corrupt caches, closed pipes and notebooks, using only mocks and temporary directories."""

import errno
import importlib.util
import io
import linecache
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching

import sbmi_framework as sbmi
from sbmi_framework.api import notebook
from sbmi_framework.cli import terminal
from sbmi_framework.execution import machine
from sbmi_framework.numerics import kernels, symbols
from tests.cli.command import FLOW, NILE, SMALL_FIT_FLAGS, fit_small_engine, run_command


@pytest.fixture
def count_cache_hits(tmp_path, monkeypatch):
    """Return a function that runs a generated and a `jit` kernel as a new process would, and counts cache hits."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "user_kernel.py").write_text(
        "from sbmi_framework.numerics.jit import jit\n@jit\ndef double(x): return 2 * x\n"
    )

    def run_kernels():
        monkeypatch.setattr(kernels, "_blocks", {})
        spec = importlib.util.spec_from_file_location("user_kernel", tmp_path / "user_kernel.py")
        monkeypatch.setitem(sys.modules, "user_kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        scan = kernels.Scan([symbols("state", 1)[0] + 1], [], 1)
        assert (scan(np.empty((0, 64)), np.zeros((1, 64)), np.zeros((3, 1)))[0] == 3).all()
        assert module.double(21) == 42
        return len(module.double.stats.cache_hits) + sum(block.cache_hits for block in kernels._blocks.values())

    return run_kernels


def zero_64_bytes(content):
    return content[: len(content) // 8] + bytes(64) + content[len(content) // 8 + 64 :]


def test_corrupt_cache_is_recompiled_and_rewritten(count_cache_hits, tmp_path):
    assert count_cache_hits() == 0
    for pattern, corrupt in [
        ("*.nbi", lambda _: b""),
        ("*.nbc", lambda content: content[:99]),
        ("*.nbc", zero_64_bytes),
    ]:
        for path in tmp_path.rglob(pattern):
            path.write_bytes(corrupt(path.read_bytes()))
        assert (count_cache_hits(), count_cache_hits()) == (0, 2)


def test_full_disk_only_disables_caching(count_cache_hits, monkeypatch):
    def raise_disk_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", raise_disk_full)
    assert (count_cache_hits(), count_cache_hits()) == (0, 0)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/a/b", {"a/memory.max": 1000, "a/b/memory.max": "max", "other/memory.max": 5}),
        ("0::/a/b", {"a/memory.max": 2000, "a/b/memory.max": 1000}),
        (
            "3:cpu:/x\n2:memory:/a",
            {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/a/memory.limit_in_bytes": 1000},
        ),
        ("2:memory:/not/mounted", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_available_memory_respects_cgroup_limits(tmp_path, monkeypatch, membership, limits):
    for name, content in {**limits, "cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_read_cgroup_limits", machine._read_cgroup_limits.__wrapped__)
    assert machine.get_available_memory() == 1000


@pytest.mark.parametrize(("quota", "expected"), [("250000 100000", 3), ("50000 100000", 1), ("max 100000", 64)])
def test_available_cores_respect_cgroup_cpu_quota(monkeypatch, quota, expected):
    machine.count_available_cores()  # its imports need the real files
    with monkeypatch.context() as patch:
        patch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
        patch.setattr("os.cpu_count", lambda: 64)
        patch.setattr("os.sched_getaffinity", lambda process: set(range(64)), raising=False)
        patch.setattr("os.path.exists", lambda path: path == "/sys/fs/cgroup/cpu.max")
        patch.setattr("builtins.open", lambda path: io.StringIO(quota))
        actual = machine.count_available_cores()
    assert actual == expected


def test_grid_exceeding_address_space_limit_is_rejected(monkeypatch):
    resource = pytest.importorskip("resource")
    limit = machine._read_initial_usage("VmSize") + 2**20
    limits = {resource.RLIMIT_AS: (limit, limit)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2))
    assert machine.get_available_memory() == 2**20
    with pytest.raises(sbmi.InputError, match="grid"):
        sbmi.Engine("local_level", grid_size=500)


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 2)])
@pytest.mark.parametrize("flags", [["--json"], ["--every", 50]])
def test_closed_pipe_on_windows_is_not_an_error(monkeypatch, platform, status, flags):
    def raise_invalid_argument(*_, **__):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(terminal, "print_json", raise_invalid_argument)
    monkeypatch.setattr(terminal, "discard_output", lambda: None)
    monkeypatch.setattr(terminal, "sys", SimpleNamespace(platform=platform, stdout=sys.stdout, stderr=sys.stderr))
    assert (
        "Error" in run_command("fit", NILE, *SMALL_FIT_FLAGS, "--column", "flow", *flags, status=status).stderr
    ) == bool(status)


def test_long_computation_displays_progress_in_notebook(monkeypatch):
    values, displayed_texts = np.tile(FLOW, 4), []

    def display(bundle, **_):
        displayed_texts.append(bundle["text/plain"])
        return SimpleNamespace(update=display)

    monkeypatch.setattr(notebook, "_DISPLAY_DELAY_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    expected = fit_small_engine(values).log_evidence
    assert not displayed_texts
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object())))
    assert fit_small_engine(values).log_evidence == pytest.approx(expected, abs=1e-8)
    assert "64 of 400" in displayed_texts[0]
    assert displayed_texts[-1] == ""
    displayed_texts.clear()
    sbmi.backtest("local_level", FLOW[:30], steps=1, start=20)
    assert (displayed_texts[0].partition(",")[0], displayed_texts[-1]) == ("Backtesting: 10% done", "")


def test_error_in_helper_from_another_cell_reports_that_cell(monkeypatch):
    cells = [
        "def pull(x):\n    return x / scael\n",
        "class Walk(sbmi.Model):\n"
        "    def initial(self, p): return sbmi.Normal(0, var=1)\n"
        "    def transition(self, x, p): return sbmi.Normal(pull(x), var=1)\n"
        "    def observation(self, x, p): return sbmi.Normal(x, var=1)\n",
    ]
    namespace = {"__name__": "__main__", "sbmi": sbmi}
    for index, cell in enumerate(cells):
        monkeypatch.setitem(linecache.cache, name := f"cell-{index}", (0, None, cell.splitlines(True), name))
        exec(compile(cell, name, "exec"), namespace)
    with pytest.raises(sbmi.InputError, match=r"cell-0, line 2, in pull:\s+return x / scael"):
        sbmi.Engine(namespace["Walk"])
