"""Make slow imports while other processes are busy, instead of leaving cores idle for them later."""

import contextlib
import threading
from importlib import import_module

from consensus_bary.core.settings import NEURAL_METHOD, NEURAL_MODULE
from consensus_bary.execution.aside import is_aside
from consensus_bary.execution.pool import Pool
from consensus_bary.sampling.modes import get_ready

_EARLY_WORKERS = 4  # even the smallest run has work for so many


def preload_workers(pool: Pool) -> None:
    for _ in range(_EARLY_WORKERS):
        pool.submit(None, get_ready)


def preload_client(method: str) -> None:
    """On a thread, so that finished shards are saved in the meantime."""
    if method == NEURAL_METHOD and not is_aside(NEURAL_MODULE):
        threading.Thread(target=_import_solver).start()


def _import_solver() -> None:
    with contextlib.suppress(Exception):  # the merge imports it again, and reports any failure
        import_module(NEURAL_MODULE)
