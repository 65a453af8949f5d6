"""A checkpoint stays valid after SIGKILL, a full disk and concurrent writes."""

import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sbmi_framework as sbmi
from tests.assertions import assert_same_result, simulate_level_series

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

# Forking saves each of the 100 killed processes about a second of imports.
KILL_LOOP_SCRIPT = """
import gc, json, os, random, signal, time
import numpy as np
import sbmi_framework as sbmi

data = np.load("data.npy")
sbmi.Engine("local_level").update(data[:300]).save("run/a.sbmi")
random.seed(0)
gc.freeze()  # a collection in a child would copy every page
for _ in range(100):
    read_end, write_end = os.pipe()
    if not (child := os.fork()):
        engine = sbmi.load("run/a.sbmi").update(data[:0])
        while True:
            engine.update(data[engine.observations : engine.observations + 1]).save("run/a.sbmi")
            os.write(write_end, b".")
    os.close(write_end)
    os.read(read_end, 1)
    time.sleep(random.uniform(0, 0.015))
    os.kill(child, signal.SIGKILL)
    status = os.waitpid(child, 0)[1]
    os.close(read_end)
    print(json.dumps([os.WTERMSIG(status), sbmi.load("run/a.sbmi").observations, os.listdir("run")]), flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_checkpoint_stays_valid_through_a_hundred_kills(tmp_path):
    data = simulate_level_series(20_000)
    np.save(tmp_path / "data.npy", data)
    (tmp_path / "run").mkdir()
    process = subprocess.run(
        [sys.executable, "-c", KILL_LOOP_SCRIPT], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert process.returncode == 0, process.stderr
    signals, observation_counts, directory_listings = zip(*map(json.loads, process.stdout.splitlines()), strict=True)
    assert signals == (9,) * 100
    assert (np.diff(observation_counts) > 0).all()
    assert {name for file_names in directory_listings for name in file_names} <= {"a.sbmi", ".a.sbmi.part"}
    uninterrupted = sbmi.Engine("local_level").update(data[: observation_counts[-1]])
    assert_same_result(sbmi.load(tmp_path / "run/a.sbmi").result(), uninterrupted.result())


def test_save_reuses_temporary_file_of_killed_writer(tmp_path):
    (tmp_path / ".a.sbmi.part").write_bytes(bytes(1_000_000))
    sbmi.Engine("local_level").update([1, 2]).save(tmp_path / "a.sbmi")
    assert os.listdir(tmp_path) == ["a.sbmi"]
    assert sbmi.load(tmp_path / "a.sbmi").observations == 2


def test_full_disk_preserves_old_file(tmp_path, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    engine = sbmi.Engine("local_level").update([1, 2])
    engine.save(tmp_path / "a.sbmi")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(sbmi.InputError, match="No space left"):
        engine.update(3).save(tmp_path / "a.sbmi")
    assert os.listdir(tmp_path) == ["a.sbmi"]
    assert sbmi.load(tmp_path / "a.sbmi").observations == 2


def test_unwritable_paths_are_rejected(tmp_path):
    with pytest.raises(sbmi.InputError, match="No such file"):
        sbmi.Engine("local_level").save(tmp_path / "absent/a.sbmi")
    with pytest.raises(sbmi.InputError, match="directory"):
        sbmi.Engine("local_level").save(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links, modes and locks")
class TestPosix:
    def test_symbolic_links_and_permissions_are_preserved(self, tmp_path):
        (tmp_path / "real").touch(0o600)
        (tmp_path / "link").symlink_to("real")
        sbmi.Engine("local_level").update(1).save(tmp_path / "link")
        assert (tmp_path / "link").is_symlink()
        assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
        assert sbmi.load(tmp_path / "real").observations == 1

    def test_concurrent_writers_are_serialized(self, tmp_path):
        def save_and_load(engine):
            for _ in range(15):
                engine.save(tmp_path / "a.sbmi")
                assert sbmi.load(tmp_path / "a.sbmi").observations in (15, 40, 90)

        engines = [sbmi.Engine("local_level").update(simulate_level_series(length)) for length in (15, 40, 90)]
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(save_and_load, engines))
        assert os.listdir(tmp_path) == ["a.sbmi"]
