"""Open a job's session, and have its slow imports made early."""

import contextlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

from threadpoolctl import threadpool_limits

from consensus_bary.core.errors import collecting_warnings
from consensus_bary.core.memory import keep_freed_memory
from consensus_bary.core.settings import NEURAL_METHOD, NEURAL_MODULE, Placement, Settings
from consensus_bary.execution.background_import import is_in_background
from consensus_bary.execution.pool import Pool, open_pool
from consensus_bary.merge.methods import check_method
from consensus_bary.output.progress import ProgressDisplay
from consensus_bary.output.session import Session
from consensus_bary.programs.libraries.model import import_library
from consensus_bary.sampling.modes import get_ready

_EARLY_WORKERS = 4  # even the smallest run has work for so many


@contextmanager
def open_session(settings: Settings, placement: Placement) -> Iterator[Session]:
    check_method(settings.method, settings.device)
    keep_freed_memory()
    display = ProgressDisplay(placement.progress)
    # One BLAS thread: the cores belong to the workers, and sums must round the same way on every run.
    with (
        collecting_warnings() as warnings,
        threadpool_limits(1),
        open_pool(placement.workers, placement.scheduler) as pool,
        ExitStack() as exits,
    ):
        yield Session(settings, placement, display, warnings, pool, exits)


def preload_workers(pool: Pool) -> None:
    for _ in range(_EARLY_WORKERS):
        pool.submit(None, get_ready)


def preload_library(pool: Pool, library: str) -> None:
    for _ in range(min(pool.size, _EARLY_WORKERS)):
        pool.submit(None, import_library, library)


def preload_client(method: str) -> None:
    """On a thread, so that finished shards are saved in the meantime."""
    if method == NEURAL_METHOD and not is_in_background(NEURAL_MODULE):
        threading.Thread(target=_import_solver).start()


def _import_solver() -> None:
    with contextlib.suppress(Exception):  # the merge imports it again, and reports any failure
        import_module(NEURAL_MODULE)
