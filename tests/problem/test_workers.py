"""A Dask cluster that is left with no worker."""

import threading

import pytest

from optkit import multistart

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.timeout(60)]

ENDED = threading.Event()


def closes_its_worker(x):
    import distributed

    if x[0] == 5:
        worker = distributed.get_worker()
        worker.loop.add_callback(worker.close, executor_wait=False)
        ENDED.wait(30)
    return x @ x


@pytest.fixture
def client():
    import dask
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "200ms"}),
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_runs_end_when_the_only_dask_worker_is_gone(client):
    best = multistart(closes_its_worker, [[1.0], [5.0]], executor=client)
    ENDED.set()
    assert best.results[1].reason == "error"
    assert "lost all its workers" in best.results[1].message


def test_runs_end_when_a_finished_result_is_lost_with_the_worker(client, monkeypatch):
    (worker,) = client.cluster.workers.values()

    async def close_in_place_of_sending(*args, **keywords):
        worker.loop.add_callback(worker.close, executor_wait=False)
        raise OSError("The worker is going.")

    monkeypatch.setitem(worker.handlers, "get_data", close_in_place_of_sending)
    best = multistart(lambda x: x @ x, [[1.0]], executor=client)
    assert "lost all its workers" in best.message
