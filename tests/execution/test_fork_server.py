"""Workers are copies of a fork server, and must behave as if each had just been started."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from consensus_bary.execution.pool import open_pool
from tests.support import has_ended, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def in_a_new_worker(function, *arguments):
    with open_pool(1) as pool:
        return pool.submit(None, function, *arguments).result(timeout=60)


def test_every_jobs_workers_come_from_one_server():
    server = in_a_new_worker(os.getppid)
    assert server != os.getpid()
    assert in_a_new_worker(os.getppid) == server


def test_a_worker_has_the_present_folder_variables_and_modules(monkeypatch, tmp_path):
    monkeypatch.setenv("LATER_UNSET", "set")
    assert in_a_new_worker(os.getenv, "LATER_UNSET") == "set"
    monkeypatch.delenv("LATER_UNSET")
    assert in_a_new_worker(os.getenv, "LATER_UNSET") is None
    assert in_a_new_worker(Path.cwd) == Path.cwd()
    monkeypatch.syspath_prepend(tmp_path)
    for value in (1, 22):
        Path("edited_model.py").write_text(f"value = {value}")
        assert in_a_new_worker(eval, "__import__('edited_model').value") == value


def test_a_server_that_is_killed_costs_no_task_and_is_replaced():
    with open_pool(1) as pool:
        server = pool.submit(None, os.getppid).result()
        psutil.Process(server).kill()
        assert pool.submit(None, abs, -1).result() == 1
    assert in_a_new_worker(abs, -2) == 2
    assert in_a_new_worker(os.getppid) not in (server, os.getpid())


FORKS = """
import multiprocessing, os
from consensus_bary.execution.pool import open_pool

def print_server():
    with open_pool(1) as pool:
        print(pool.submit(None, os.getppid).result(), flush=True)

print_server()
child = multiprocessing.get_context("fork").Process(target=print_server)
child.start()
child.join()
print_server()
"""


@pytest.mark.slow
def test_a_fork_of_the_client_has_a_server_of_its_own_and_both_end_with_their_clients():
    done = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, check=True)
    before, childs, after = map(int, done.stdout.split())
    assert before == after != childs
    wait_until(lambda: has_ended(before) and has_ended(childs), "the servers to end")
