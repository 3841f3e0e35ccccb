import os

import numpy as np
import psutil
import pytest

import consensus_bary as cb
from consensus_bary.execution.pool import Resident, open_pool
from tests.execution.tasks import count_use, crash, standard_input
from tests.support import CONJUGATE_OPTIONS, matrix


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
