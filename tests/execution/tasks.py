"""Functions for worker processes, which must be able to import them."""

import os
import signal
import time
from pathlib import Path

from consensus_bary.execution.serve import local_rank


def crash(marker, times):
    """Segfault on the first so many calls."""
    with Path(marker).open("a") as calls:
        calls.write("x")
    if len(Path(marker).read_text()) <= times:
        os.kill(os.getpid(), signal.SIGSEGV)
    return "done"


def hold(marker, times):
    """Note this process in the marker file, and never return from the first so many calls."""
    with Path(marker).open("a") as calls:
        calls.write(f"{os.getpid()}\n")
    while len(Path(marker).read_text().split()) <= times:
        time.sleep(600)
    return "done"


def standard_input():
    return os.path.samestat(os.fstat(0), Path(os.devnull).stat()), os.read(0, 1)


def count_use(uses):
    uses.append(None)
    return len(uses)


def numbered_parts(uses, count):
    """Each tells how often this worker has made them."""
    made = count_use(uses)
    return [(index, made) for index in range(count)]


def fetch(parts):
    return [part() for part in parts]


def rank_once_all_are_busy(folder, workers):
    (folder / str(os.getpid())).touch()
    while len(list(folder.iterdir())) < workers:
        time.sleep(0.01)
    return local_rank()


def crash_with(resident, path):
    return crash(path, 1)
