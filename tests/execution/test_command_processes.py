"""The processes that only a command has: copies of itself, and one that imports torch."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import consensus_bary as cb
from consensus_bary.execution.background_import import (
    call_in_background,
    importing_in_background,
    is_in_background,
)
from tests.execution.tasks import crash
from tests.support import cli, count_table, flags, matrix

# It prints whether each task's worker knows what only this process was told.
COPIED = """
import sys, threading
from consensus_bary.execution.forked import serve_from_this_process
from consensus_bary.execution.pool import open_pool
from tests.execution.tasks import crash, standard_input

sys.secret, marker = True, sys.argv[1]
if sys.argv[2] == "threaded":
    threading.Thread(target=threading.Event().wait, daemon=True).start()
serve_from_this_process()
with open_pool(1) as pool:
    def is_copy():
        return pool.submit(None, eval, "hasattr(__import__('sys'), 'secret')").result()
    before = is_copy()
    assert pool.submit(None, standard_input).result() == (True, b"")
    assert pool.submit(None, crash, marker, 1).result() == "done"
    print(before, is_copy())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize(("state", "copies"), [("alone", "True True"), ("threaded", "False False")])
def test_a_worker_is_a_copy_only_where_that_is_safe_and_is_replaced_if_it_dies(state, copies):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OPENBLAS_NUM_THREADS": "1"}
    words = [sys.executable, "-c", COPIED, "marker", state]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    assert done.stdout.strip() == copies, done.stderr


@pytest.mark.slow
def test_a_command_gives_the_same_draws_as_python():
    count_table().to_csv("table.csv", index=False)
    options = {"formula": "y ~ x + g", "family": "poisson"}
    assert cli("run", "table.csv", *flags(options), "--out", "command").returncode == 0
    expected = cb.run("table.csv", **options).posterior
    np.testing.assert_array_equal(matrix(cb.load("command").posterior), matrix(expected))


def test_the_work_is_done_here_if_the_process_aside_dies():
    with importing_in_background("json"):
        assert call_in_background("json", crash, Path("marker").resolve(), 1) == "done"
        assert not is_in_background("json")
    assert Path("marker").read_text() == "xx"


ENDS_ONCE_FORKED = """
import sys
from consensus_bary import cli
from consensus_bary.execution import forked

forked._copy_server = lambda _: sys.exit(12)
sys.argv[1:] = "run bike --method gaussian".split()
cli.main()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_the_commands_own_imports_leave_it_free_to_fork():
    assert subprocess.run([sys.executable, "-c", ENDS_ONCE_FORKED], check=False).returncode == 12
