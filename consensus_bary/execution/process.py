"""A child process that answers requests. Stan runs there, so a crash in it costs one task."""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, Protocol

from consensus_bary.execution import serve
from consensus_bary.execution.serve import read_message, write_message

# The last is for Apple's Accelerate, which threadpoolctl cannot reach.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Arrow's allocator would start a thread, and a process with threads cannot fork workers.
_NO_ALLOCATOR_THREAD = {"JE_ARROW_MALLOC_CONF": "background_thread:false"}
# glibc is to keep the memory of temporary arrays, as fetching it again costs more than the arithmetic.
# Dask's workers set the opposite, and would hand it down.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
# Not multiprocessing, which would run the user's script again in each child.
_BOOT = "import sys; sys.path[:] = sys.argv[{end}:]; from {module} import main; main(*sys.argv[1:{end}])"


class WorkerLostError(Exception):
    """The worker died, and the models that it held are gone."""


class WorkerRetiredError(WorkerLostError):
    """The cluster took the worker away, through no fault of its task."""


class Child(Protocol):
    """As much of `subprocess.Popen` as is used."""

    pid: int
    stdin: Any
    stdout: Any

    def kill(self) -> None: ...

    def wait(self) -> int: ...


def spawn(scratch: Path, stderr: IO[bytes], preload: str = "") -> Child:
    return start_python(serve.__name__, [str(scratch), preload], subprocess.PIPE, subprocess.PIPE, stderr)


def start_python(
    module: str, arguments: list[str], stdin: int, stdout: int, stderr: IO[bytes] | int
) -> Child:
    """Start a new interpreter that calls the module's `main`."""
    boot = _BOOT.format(module=module, end=len(arguments) + 1)
    return subprocess.Popen(
        [sys.executable, "-c", boot, *arguments, *import_path()],
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        env=worker_environment(),
        start_new_session=True,
    )


def worker_environment() -> dict[str, str]:
    return os.environ | _ONE_THREAD | _NO_ALLOCATOR_THREAD | _KEEP_MEMORY


def import_path() -> list[str]:
    package_root = Path(__file__).resolve().parents[2]
    return [*filter(None, sys.path), str(package_root)]


class WorkerProcess:
    def __init__(self, start: Callable[[Path, IO[bytes]], Child] = spawn) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="consensus-bary-"))
        with (self._scratch / "stderr").open("wb") as stderr:
            self._process = start(self._scratch, stderr)
        self.close = weakref.finalize(self, _stop, self._process, self._scratch)
        self._busy = threading.Lock()  # Dask may still be running a call that the pool has given up

    def call(self, request: bytes, parts: Sequence[bytes | Path] = ()) -> bytes:
        try:
            with self._busy:
                write_message(self._process.stdin, pickle.dumps((request, parts)))
                return read_message(self._process.stdout)
        except (EOFError, OSError, ValueError):
            last_words = self._last_words()
            self.close()
            raise WorkerLostError(f"{_describe_exit(self._process.wait())}. {last_words}".strip()) from None

    def share(self, paths: list[Path]) -> list[Path]:
        """The other workers are on this machine, and read the files where they are."""
        return paths

    def _last_words(self) -> str:
        try:
            return (self._scratch / "stderr").read_text(errors="replace")[-2000:]
        except OSError:
            return ""


def _describe_exit(status: int) -> str:
    ending = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"The worker process ended ({ending})"


def _stop(process: Child, scratch: Path) -> None:
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
    with contextlib.suppress(OSError):  # it may not lead its group yet
        process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()
    shutil.rmtree(scratch, ignore_errors=True)
