"""A real cluster: worker processes on the loopback interface."""

import os
import signal
import socket
import threading
import time

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.execution import cluster as connections
from sbmi_framework.execution import shards
from tests.assertions import assert_same_result, simulate_level_series

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 50,
}
FAST_OPTIONS = {"adapter": "fixed", "grid_size": 12, "priors": {"obs_var": "gamma(4, 4)", "state_var": "gamma(4, 16)"}}


@pytest.fixture(scope="module")
def cluster():
    # The sampling profiler and the frequent health checks use much of the CPU time of a small cluster.
    settings = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local_cluster,
    ):
        yield local_cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected_client:
        connected_client.wait_for_workers(2)
        yield connected_client


def kill_worker(cluster, predicate):
    """Kill a worker that satisfies `predicate`, and return its address. Its nanny process starts another."""
    for _ in range(60_000):
        for nanny in cluster.workers.values():
            worker = cluster.scheduler.workers.get(nanny.worker_address)
            if worker is not None and predicate(worker):
                os.kill(nanny.pid, signal.SIGKILL)
                return worker.address
        time.sleep(0.005)
    raise AssertionError("no worker satisfied the predicate")


def test_backtest_of_many_series_matches_local_result(client):
    frame = {
        "key": np.repeat(range(6), 20),
        "y": np.concatenate([simulate_level_series(20, seed) for seed in range(6)]),
    }
    local, remote = (
        sbmi.backtest(
            "local_level(x0_mean=0, x0_var=10)", frame, by="key", steps=2, **FAST_OPTIONS, **execution_options
        )
        for execution_options in ({"threads": 1}, {"dask": client})
    )
    assert remote.scores_by_series["crps"] == pytest.approx(local.scores_by_series["crps"])


def test_hundreds_of_series_equal_the_local_results_although_a_worker_is_killed(cluster, client):
    series = {seed: simulate_level_series(12, seed) for seed in range(200)} | {"bad": [1, np.inf]}
    expected = sbmi.fit_many("local_level(x0_mean=0, x0_var=10)", series, threads=1, **FAST_OPTIONS)
    killed_addresses = []
    kill_thread = threading.Thread(
        target=lambda: killed_addresses.append(kill_worker(cluster, lambda w: len(w.processing) > 1))
    )
    kill_thread.start()
    results = sbmi.fit_many("local_level(x0_mean=0, x0_var=10)", series, dask=client, **FAST_OPTIONS)
    kill_thread.join()
    assert killed_addresses[0] not in client.nthreads()
    assert list(results) == list(series)
    assert isinstance(results["bad"], sbmi.InputError)
    for seed in range(200):
        assert_same_result(results[seed], expected[seed])


def test_user_model_runs_via_scheduler_address(cluster):
    class UserModel(sbmi.Model):
        parameters = {"q": sbmi.Parameter.variance()}

        def initial(self, p):
            return sbmi.Normal(0, var=10)

        def transition(self, x, p):
            return sbmi.Normal(x, var=p.q)

        def observation(self, x, p):
            return sbmi.Normal(x, var=1)

    data = simulate_level_series(14)
    expected = sbmi.Engine(UserModel).update(data).result()
    assert_same_result(sbmi.fit_many(UserModel, {"a": data}, dask=cluster.scheduler_address)["a"], expected)
    assert_same_result(sbmi.Engine(UserModel, dask=cluster.scheduler_address).update(data).result(), expected)
    connections._clients.pop(cluster.scheduler_address).close()


def test_sharded_grid_matches_local_after_adaptation_kill_and_resume(cluster, client, tmp_path):
    data = simulate_level_series(90)
    data[60:] *= 4
    local = sbmi.Engine("local_level").update(data[:50])
    engine = sbmi.Engine("local_level", dask=client).update(data[:50])
    shard_futures, first_grid = engine._fit.inference_state.bank.chain.futures, engine._fit.inference_state.grid
    assert len({worker for workers in client.who_has(shard_futures).values() for worker in workers}) == 2

    kill_worker(cluster, lambda worker: any(task.key == shard_futures[0].key for task in list(worker.has_what)))
    assert_same_result(engine.update(data[50:75]).result(), local.update(data[50:75]).result())
    assert not engine.grid.same_as(first_grid)

    engine.save(tmp_path / "a.sbmi")
    engine = sbmi.load(tmp_path / "a.sbmi", dask=client)
    assert_same_result(engine.update(data[75:]).result(), local.update(data[75:]).result())


def test_bias_correction_on_shards_matches_local_result(client):
    counts = np.random.default_rng(0).poisson(2, 12)
    actual, expected = (sbmi.Engine("poisson_walk", filter="quadrature", dask=d).update(counts) for d in (client, None))
    assert actual.result().correction is not None
    assert_same_result(actual.result(), expected.result())


def test_long_stream_bounds_task_graph_and_compiles_kernel_once(cluster, client, monkeypatch):
    def count_compilations():
        from sbmi_plugins.filters.shared.gaussian import _compile_scan

        return _compile_scan.cache_info().misses

    def clear_compiled_steps():
        from sbmi_plugins.filters.shared.gaussian import _compile_scan

        _compile_scan.cache_clear()

    # An earlier test has compiled the same step, which series of any scale share.
    client.run(clear_compiled_steps)
    monkeypatch.setattr(shards, "_MAX_CHAIN_LENGTH", 5)
    monkeypatch.setattr(shards, "_CHUNK_BYTES", 24 * 7)
    data, task_counts, initial_counts = simulate_level_series(100), [], client.run(count_compilations)
    engine = sbmi.Engine("local_level", dask=client, **FAST_OPTIONS).update(data[:40])
    for value in data[40:]:
        engine.update(value)
        task_counts.append(len(cluster.scheduler.tasks))
    # Two chains of five tasks and their reads, doubled while old ones are released. Unbounded chains would exceed 130.
    assert np.median(task_counts[-20:]) <= 28
    assert all(count - initial_counts[worker] == 1 for worker, count in client.run(count_compilations).items())
    assert_same_result(engine.result(), sbmi.Engine("local_level", **FAST_OPTIONS).update(data).result())


def test_engine_can_be_saved_after_cluster_is_lost(client, tmp_path):
    data = simulate_level_series(30)
    engine = sbmi.Engine("local_level", dask=client, **FAST_OPTIONS).update(data[:15]).update(data[15:20])
    client.close()
    with pytest.raises(sbmi.InferenceError, match="Dask cluster"):
        engine.update(data[20:])
    engine.save(tmp_path / "a.sbmi")
    resumed = sbmi.load(tmp_path / "a.sbmi").update(data[20:])
    assert_same_result(resumed.result(), sbmi.Engine("local_level", **FAST_OPTIONS).update(data).result())
    with pytest.raises(sbmi.InputError, match="closed"):
        sbmi.Engine("local_level", dask=client)


def test_finished_series_are_returned_after_cluster_is_lost(client):
    class ClientClosingDict(dict):
        def __getitem__(self, key):
            if key == 6 and client.status == "running":
                client.close()
            return super().__getitem__(key)

    series = ClientClosingDict({seed: simulate_level_series(12, seed) for seed in range(9)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sbmi_framework.batch.pools._MIN_QUEUE_LENGTH", 0)
        patch.setattr("sbmi_framework.batch.pools._QUEUE_LENGTH_PER_WORKER", 1)
        results = sbmi.fit_many("local_level", series, dask=client, **FAST_OPTIONS)
    assert sum(isinstance(result, sbmi.Result) for result in results.values()) >= 5
    assert all("Dask cluster" in str(results[seed]) for seed in (6, 7, 8))


def test_lost_scheduler_raises_instead_of_blocking():
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as failing_cluster,
        distributed.Client(failing_cluster.scheduler_address, timeout=5, set_as_default=False) as client,
    ):
        engine = sbmi.Engine("local_level", dask=client, **FAST_OPTIONS).update(simulate_level_series(20))
        # As after a SIGKILL: the connections are aborted, and the client keeps trying to reconnect.
        failing_cluster.sync(abort_connections, failing_cluster.scheduler)
        with pytest.raises(sbmi.InferenceError, match="Dask cluster"):
            engine.update(1.0)
        assert_same_result(
            engine.result(), sbmi.Engine("local_level", **FAST_OPTIONS).update(simulate_level_series(20)).result()
        )
        # A cluster that exits with a running scheduler connects to it, which fails because it no longer listens.
        failing_cluster.sync(failing_cluster.scheduler.close)


async def abort_connections(scheduler):
    scheduler.stop()
    for stream in list(scheduler.client_comms.values()):
        stream.comm.abort()


def test_address_without_scheduler_is_rejected(monkeypatch):
    monkeypatch.setattr(connections, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(sbmi.InputError, match="Cannot reach a Dask scheduler"):
            sbmi.Engine("local_level", dask=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_regime_switching_on_workers_matches_local_result(client):
    priors = {"mean_0": -1, "mean_1": 2, "var_0": 1, "stay_0": 0.9, "stay_1": 0.8, "var_1": "log_normal(0, 1)"}
    data = sbmi.model("regime_switching").simulate(priors | {"var_1": 0.5}, 40, seed=0).observations
    local, remote = (sbmi.Engine("regime_switching", priors, dask=dask).update(data) for dask in (None, client))
    assert_same_result(remote.result(), local.result())
