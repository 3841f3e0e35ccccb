"""Workers that are copies of a command's own process, and so need not repeat its imports."""

import os
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NoReturn

from threadpoolctl import threadpool_limits

from consensus_bary.core.memory import keep_freed_memory
from consensus_bary.execution import serve
from consensus_bary.execution.process import ONE_THREAD, WorkerProcess

_MOST_COPIES = 8  # with more cores than this, the others' imports are in nobody's way
_spares: list[WorkerProcess] = []


@contextmanager
def forked_ahead(workers: int) -> Iterator[None]:
    """Only where it is safe. Elsewhere workers start afresh."""
    try:
        with suppress(OSError):  # only Linux has /proc/self/task
            while len(_spares) < min(workers, _MOST_COPIES) and _is_safe():
                _spares.append(WorkerProcess(_Copy))
        yield
    finally:
        while _spares:
            _spares.pop().close()


def spare_or_new() -> WorkerProcess:
    try:
        return _spares.pop()
    except IndexError:
        return WorkerProcess()


def _is_safe() -> bool:
    """Another thread could hold a lock, and a closed standard stream would lend its number to a pipe."""
    return len(_own("task")) == 1 and None not in (sys.stdin, sys.stdout, sys.stderr)


def _own(kind: str) -> list[int]:
    """The numbers of this process's threads or open files."""
    return [int(entry.name) for entry in Path("/proc/self", kind).iterdir()]


class _Copy:
    def __init__(self, scratch: Path, stderr: IO[bytes]) -> None:
        (requests, to_child), (from_child, replies) = os.pipe(), os.pipe()
        self.pid, self._status = os.fork(), 0
        if not self.pid:
            _serve(scratch, [requests, replies, stderr.fileno()])
        os.close(requests)
        os.close(replies)
        self.stdin, self.stdout = os.fdopen(to_child, "wb"), os.fdopen(from_child, "rb")

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        with suppress(ChildProcessError):  # it has been waited for already
            self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._status


def _serve(scratch: Path, standard_streams: list[int]) -> NoReturn:
    try:
        os.setsid()
        for number, stream in enumerate(standard_streams):
            os.dup2(stream, number)
        # Holding another worker's pipe would hide the parent's death from it.
        os.closerange(3, 1 + max(_own("fd")))
        os.environ.update(ONE_THREAD)
        threadpool_limits(1)
        keep_freed_memory()
        serve.main(str(scratch))
    except Exception:
        traceback.print_exc()  # its last words
    finally:
        os._exit(1)
