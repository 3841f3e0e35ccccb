import os
import threading
from functools import partial

import numpy as np
import psutil
import pytest

import consensus_bary as cb
from consensus_bary.execution.backend import LocalBackend
from consensus_bary.execution.parts import Part, Source, pickled
from consensus_bary.execution.pool import Resident, open_pool
from tests.execution.tasks import count_use, crash, crash_with, fetch, numbered_parts, standard_input
from tests.support import CONJUGATE_OPTIONS, matrix, wait_until


def test_a_worker_that_segfaults_is_replaced(tmp_path):
    with open_pool(1) as pool:
        assert pool.submit(None, crash, tmp_path / "twice", 2).result() == "done"
        with pytest.raises(cb.RunError, match=r"died 3 times.*Segmentation fault"):
            pool.submit(None, crash, tmp_path / "always", 99).result()


def test_a_subject_is_loaded_once_and_stays_loaded():
    subjects = [Resident(key, lambda: list) for key in range(5)]
    with open_pool(2) as pool:
        for use in (1, 2, 3):
            futures = [pool.submit(subject, count_use) for subject in subjects]
            assert [future.result() for future in futures] == [use] * 5


def test_shards_are_spread_evenly_though_a_worker_starts_late(monkeypatch):
    released, start = threading.Event(), LocalBackend.start
    monkeypatch.setattr(
        LocalBackend, "start", lambda b, slot: (slot == 0 or released.wait()) and start(b, slot)
    )
    shards = [Resident(("model", number), lambda: list) for number in range(9)]
    with open_pool(2) as pool:
        first = pool.submit(shards[0], count_use)
        futures = [first, *(pool.submit(shard, count_use) for shard in shards)]
        try:
            wait_until(lambda: sum(future.done() for future in futures) >= 5, "the early worker")
        finally:
            released.set()
        assert [future.result() for future in futures] == [1, 2] + [1] * 8
        assert sorted(map(len, pool.holders(shard.key for shard in shards))) == [4, 5]


@pytest.mark.slow
def test_parts_are_made_once_and_again_if_they_are_lost(tmp_path):
    source = Source(Resident("source", lambda: list), numbered_parts, (3,))
    users = [Resident(k, lambda k=k: partial(fetch, [Part(source, k)])) for k in range(3)]
    with open_pool(1) as pool:
        assert [pool.submit(user, list).result() for user in users[:2]] == [[(0, 1)], [(1, 1)]]
        assert pool.submit(None, fetch, [Part(source, 0)]).result() == [(0, 2)]  # the first was used up
        pool.submit(None, crash, tmp_path / "once", 1).result()
        assert pool.submit(users[2], list).result() == [(2, 1)]


def test_a_source_that_fails_fails_its_users():
    source = Source(Resident("source", lambda: list), numbered_parts, ("three",))
    with open_pool(1) as pool, pytest.raises(cb.RunError, match="TypeError"):
        pool.submit(None, fetch, [Part(source, 0)]).result()


def test_requests_do_not_come_by_the_standard_input():
    # On Windows, importing NumPy hangs while another thread reads descriptor 0.
    with open_pool(1) as pool:
        assert pool.submit(None, standard_input).result(timeout=60) == (True, b"")


def test_workers_keep_their_memory_even_under_a_dask_worker(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with open_pool(1) as pool:
        assert int(pool.submit(None, os.getenv, "MALLOC_TRIM_THRESHOLD_").result()) > 2**25


def test_workers_end_with_the_pool():
    with open_pool(1) as pool:
        worker = pool.submit(None, os.getpid).result()
        assert psutil.pid_exists(worker)
    assert not psutil.pid_exists(worker)


@pytest.mark.slow
def test_the_number_of_workers_does_not_change_the_draws(conjugate_json):
    options = CONJUGATE_OPTIONS | {"method": "vwb-cmr", "force": True}
    one, three = (cb.run(conjugate_json, **options, workers=workers) for workers in (1, 3))
    reseeded = cb.run(conjugate_json, **options | {"seed": 4})
    for part in ("posterior", "barycenter"):
        np.testing.assert_array_equal(matrix(getattr(one, part)), matrix(getattr(three, part)))
    assert not np.array_equal(matrix(one.posterior), matrix(reseeded.posterior))


def test_a_step_is_one_message_for_a_worker_and_keeps_each_residents_answer(monkeypatch):
    residents, messages = [Resident(k, lambda k=k: partial(list, range(k))) for k in range(1, 6)], []
    monkeypatch.setattr(
        "consensus_bary.execution.pool.pickled", lambda call: messages.append(call) or pickled(call)
    )
    with open_pool(1) as pool:
        for _ in range(2):  # The first loads them.
            assert [future.result() for future in pool.submit_step(residents, len)] == [1, 2, 3, 4, 5]
    assert len(messages) == 5 + 1


def test_a_step_that_fails_for_one_resident_or_loses_its_worker_still_answers_for_the_rest(tmp_path):
    residents = [Resident(k, lambda k=k: partial(list, range(k))) for k in range(3)]
    with open_pool(1) as pool:
        assert [future.result() for future in pool.submit_step(residents, len)] == [0, 1, 2]
        empty, *others = pool.submit_step(residents, max)
        assert [future.result() for future in others] == [0, 1]
        with pytest.raises(cb.RunError, match="empty"):
            empty.result()
        futures = pool.submit_step(residents, crash_with, tmp_path / "once")
        assert [future.result() for future in futures] == ["done"] * 3
