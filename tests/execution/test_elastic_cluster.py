"""Dask clusters on loopback whose workers come and go. The workers are threads here, so they start fast."""

import asyncio
import collections
import contextlib
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import consensus_bary as cb
from consensus_bary.execution import cluster as cluster_module
from consensus_bary.execution import pool as pool_module
from consensus_bary.execution.parts import Part, Source
from consensus_bary.execution.pool import Pool, Resident, open_pool
from consensus_bary.sampling.chains import run_chains
from tests.execution.tasks import count_use, fetch, hold, numbered_parts
from tests.support import CONJUGATE_OPTIONS, matrix, wait_until

PATIENCE = 90


@pytest.fixture(autouse=True)
def _watch_closely(monkeypatch):
    monkeypatch.setattr(pool_module, "_WATCH_SECONDS", 0.1)


@contextlib.contextmanager
def local_client(workers):
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=False, memory_limit=0, **place
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def callers(count):
    """The processes that have called `hold`, once there are so many."""
    wait_until(lambda: Path("calls").exists() and Path("calls").read_text().count("\n") >= count, "a call")
    return list(map(int, Path("calls").read_text().split()))


def busy_worker(client):
    (address,) = [address for address, keys in client.processing().items() if keys]
    return next(worker for worker in client.cluster.workers.values() if worker.address == address)


def retire(client, worker):
    assert worker.address in client.retire_workers([worker.address])


def drain(client, worker):
    assert worker.address in client.retire_workers([worker.address], close_workers=False, remove=False)


def end_lifetime(client, worker):
    client.sync(worker.close_gracefully)  # what the timer of --lifetime calls


def scale_down(client, worker):
    client.sync(client.cluster.scale_down, [worker.name])


@pytest.mark.slow
@pytest.mark.parametrize("remove", [retire, drain, end_lifetime, scale_down])
def test_a_task_moves_when_its_worker_leaves(remove, monkeypatch):
    monkeypatch.setattr(pool_module, "_ATTEMPTS", 1)  # leaving in good order is no death
    with local_client(2) as client, open_pool(None, client) as pool:
        future = pool.submit(None, hold, Path("calls").resolve(), 1)
        (process,) = callers(1)
        remove(client, busy_worker(client))
        assert future.result(PATIENCE) == "done"
        wait_until(lambda: not psutil.pid_exists(process), "the process to end with its worker")


def test_a_task_longer_than_any_workers_lifetime_fails(monkeypatch):
    monkeypatch.setattr(pool_module, "_RETIREMENTS", 2)
    monkeypatch.setattr(pool_module, "_ATTEMPTS", 1)
    with local_client(2) as client, open_pool(None, client) as pool:
        future = pool.submit(None, hold, Path("calls").resolve(), 99)
        for count in (1, 2):
            callers(count)
            end_lifetime(client, busy_worker(client))
        with pytest.raises(cb.RunError, match=r"taken away 2 times.*--lifetime"):
            future.result(PATIENCE)


@pytest.mark.slow
def test_a_retired_worker_changes_no_draw(conjugate_json, conjugate_run, monkeypatch):
    calls, run = collections.Counter(), Pool._run

    def retire_the_worker_of_one_task(pool, seat_name, slot, task, needs_recipe):
        calls[task.function] += 1
        if task.function is run_chains and calls[run_chains] == 7:
            client.retire_workers([seat_name[1]])
        return run(pool, seat_name, slot, task, needs_recipe)

    monkeypatch.setattr(Pool, "_run", retire_the_worker_of_one_task)
    with local_client(2) as client:
        result = cb.run(conjugate_json, **CONJUGATE_OPTIONS, scheduler=client)
        assert len(client.nthreads()) == 1
    np.testing.assert_array_equal(matrix(result.posterior), matrix(conjugate_run.posterior))


@pytest.mark.slow
def test_an_adaptive_cluster_starts_keeps_its_worker_and_lets_it_go():
    with local_client(0) as client:
        scheduler, subject = client.cluster.scheduler, Resident("shard", lambda: list)
        plugins = set(scheduler.plugins)
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10)
        with open_pool(None, client) as pool:
            assert pool.submit(subject, count_use).result(PATIENCE) == 1
            time.sleep(1.5)  # three times as long as this cluster lets a worker idle
            assert pool.submit(subject, count_use).result(PATIENCE) == 2
        wait_until(lambda: not scheduler.workers and not scheduler.tasks, "the cluster to shrink")
        assert set(scheduler.plugins) == plugins


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "expected"), [(None, 3), (2, 2)])
def test_an_adaptive_cluster_grows_to_one_worker_a_shard(limit, expected):
    with local_client(0) as client, open_pool(limit, client) as pool:
        client.cluster.adapt(minimum=0, maximum=8, interval="50ms", target_duration="10ms")
        for _ in range(3):
            pool.submit(None, hold, Path("calls").resolve(), 99)
        assert len(set(callers(expected))) == expected
        scheduler = client.cluster.scheduler
        wait_until(lambda: len(scheduler.workers) == expected and not scheduler.unrunnable, "a steady size")


@pytest.mark.slow
def test_a_part_that_is_lost_on_its_way_is_made_again(monkeypatch):
    source, call = (
        Source(Resident(("kind", 0), lambda: list), numbered_parts, (2,)),
        cluster_module._RemoteWorker.call,
    )

    def lose_the_part(worker, request, parts):
        if parts and len(client.nthreads()) == 2:
            (holder,) = client.who_has(parts)[parts[0].key]
            client.sync(client.cluster.scheduler.remove_worker, holder, stimulus_id="test")
        return call(worker, request, parts)

    monkeypatch.setattr(cluster_module._RemoteWorker, "call", lose_the_part)
    with local_client(2) as client:
        with open_pool(None, client) as pool:
            pool.submit(source.resident, count_use).result(PATIENCE)
            user = Resident(("kind", 1), lambda: partial(fetch, [Part(source, 1)]))  # for the other worker
            assert pool.submit(user, list).result(PATIENCE) == [(1, 1)]
        wait_until(lambda: not client.cluster.scheduler.tasks, "the unused part to be dropped")


def test_a_reply_that_is_slow_to_download_arrives(monkeypatch):
    monkeypatch.setattr(cluster_module, "_POLL_SECONDS", 0.02)
    with local_client(2) as client, open_pool(None, client) as pool:
        gather = client._gather_remote

        async def slowly(*arguments):
            await asyncio.sleep(0.1)
            return await gather(*arguments)

        monkeypatch.setattr(client, "_gather_remote", slowly)
        futures = [pool.submit(None, abs, -number) for number in range(4)]
        assert [future.result(PATIENCE) for future in futures] == [0, 1, 2, 3]


def test_the_processes_end_when_the_client_vanishes():
    with local_client(1) as client:
        other = Client(client.cluster, set_as_default=False)
        with open_pool(None, other) as pool:
            process = pool.submit(None, os.getpid).result(PATIENCE)
            other.close()
            wait_until(lambda: not psutil.pid_exists(process), "the process to end")
