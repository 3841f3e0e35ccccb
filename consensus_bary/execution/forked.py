"""A fork server: a process that makes the slow imports once, and starts each worker as a copy of itself.

It never runs a task, so nothing that one job loaded or changed reaches the next. The fork server of
`multiprocessing` would run the user's script again in each worker. Only Linux forks safely after NumPy's
import, so elsewhere workers start afresh.

A library's executor would make those imports in each worker: two of loky's took 1 s to be ready, and two of
these 0.03 s.
"""

import atexit
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO, NoReturn

from threadpoolctl import threadpool_limits

from consensus_bary.core.memory import keep_freed_memory
from consensus_bary.execution import serve
from consensus_bary.execution.process import (
    Child,
    WorkerProcess,
    import_path,
    spawn,
    start_python,
    worker_environment,
)

_PRELOADED = ("consensus_bary.pipeline.jobs", "scipy.optimize", "stanli")
_MESSAGE_BYTES = 2**13  # enough for a path
_SURROUNDINGS = "surroundings"


class _Server:
    """The client's end of a fork server. The server ends when this end closes, however the client dies."""

    def __init__(self, start: Callable[[socket.socket], tuple[int, Callable[[], object]]]) -> None:
        """`start` takes the server's end, and returns its process id and a function that waits for it."""
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._pid, self._wait = start(theirs)
        self._busy = threading.Lock()

    def ask(self, request: Path | int, descriptors: list[int]) -> int:
        """A scratch folder asks for a worker, and gives its process id. An id asks for its exit status."""
        with self._busy:
            try:
                socket.send_fds(self._socket, [pickle.dumps(request)], descriptors)
                return pickle.loads(self._socket.recv(_MESSAGE_BYTES))
            except BaseException:
                self._socket.close()  # or the next request would get this one's reply
                raise

    def close(self) -> None:
        self._socket.close()
        with suppress(OSError):
            os.kill(self._pid, signal.SIGKILL)  # it may still be importing
            self._wait()


_server: _Server | None = None
_starting = threading.Lock()


def new_worker() -> WorkerProcess:
    return WorkerProcess(_fork_or_spawn if sys.platform == "linux" else spawn)


def serve_from_this_process() -> None:
    """Let a copy of this process be the fork server, so that its imports are not repeated at all."""
    global _server
    if _server or sys.platform != "linux":
        return
    # A closed standard stream would lend its number to the socket.
    if _has_one_thread() and None not in (sys.stdin, sys.stdout, sys.stderr):
        _server = _Server(_copy_server)


def _fork_or_spawn(scratch: Path, stderr: IO[bytes]) -> Child:
    global _server
    with _starting:
        _server = _server or _Server(_spawn_server)
        try:
            return _Forked(_server, scratch, stderr)
        except (EOFError, OSError):  # the server was killed, or it could not fork
            _close_server()
    return spawn(scratch, stderr)


@atexit.register
def _close_server() -> None:
    global _server
    if _server:
        _server.close()
    _server = None


def _forget_server() -> None:
    """A fork of the client, as `multiprocessing` makes, must not talk on the client's socket."""
    global _server, _starting
    _server = None
    _starting = threading.Lock()


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_forget_server)


class _Forked:
    """A worker that the server has forked. Its id stays its own until the server has waited for it."""

    def __init__(self, server: _Server, scratch: Path, stderr: IO[bytes]) -> None:
        (scratch / _SURROUNDINGS).write_bytes(pickle.dumps((worker_environment(), import_path())))
        requests, to_child = os.pipe()
        from_child, replies = os.pipe()
        self.stdin = os.fdopen(to_child, "wb")
        self.stdout = os.fdopen(from_child, "rb")
        self._server = server
        self._status: int | None = None
        folder = os.open(".", os.O_PATH)
        try:
            self.pid = server.ask(scratch, [requests, replies, stderr.fileno(), folder])
        finally:
            for descriptor in (requests, replies, folder):
                os.close(descriptor)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        if self._status is None:
            self._status = -signal.SIGKILL
            with suppress(EOFError, OSError):  # the status was lost with the server
                self._status = self._server.ask(self.pid, [])
        return self._status


def _spawn_server(client: socket.socket) -> tuple[int, Callable[[], object]]:
    server = start_python(__name__, [], client.fileno(), subprocess.DEVNULL, subprocess.DEVNULL)
    return server.pid, server.wait


def _copy_server(client: socket.socket) -> tuple[int, Callable[[], object]]:
    pid = os.fork()
    if not pid:
        null = os.open(os.devnull, os.O_RDWR)
        _run_detached([client.fileno(), null, null], main)
    return pid, lambda: os.waitpid(pid, 0)


def main() -> None:
    """The server's loop. Its standard input is the socket."""
    os.environ.update(worker_environment())  # a copy of a command still has that command's
    for module in _PRELOADED:
        import_module(module)
    threadpool_limits(1)
    client = socket.socket(fileno=os.dup(0))
    # Another thread could hold a lock at the moment of a fork.
    while _has_one_thread():
        message, descriptors, _, _ = socket.recv_fds(client, _MESSAGE_BYTES, 4)
        if not message:
            break
        request = pickle.loads(message)
        reply = _fork_worker(request, descriptors) if isinstance(request, Path) else _exit_status(request)
        client.send(pickle.dumps(reply))


def _exit_status(pid: int) -> int:
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def _fork_worker(scratch: Path, descriptors: list[int]) -> int:
    *standard_streams, folder = descriptors
    pid = os.fork()
    if not pid:
        os.fchdir(folder)
        _run_detached(standard_streams, lambda: _work(scratch))
    for descriptor in descriptors:
        os.close(descriptor)
    return pid


def _work(scratch: Path) -> None:
    """Serve as a worker that was started just now would, with the client's present variables and path."""
    environment, sys.path[:] = pickle.loads((scratch / _SURROUNDINGS).read_bytes())
    (scratch / _SURROUNDINGS).unlink()
    os.environ.clear()
    os.environ.update(environment)
    keep_freed_memory()
    serve.main(str(scratch))


def _run_detached(standard_streams: list[int], function: Callable[[], None]) -> NoReturn:
    """End a forked process in `function`, with no file open but these three, and beyond Ctrl-C's reach."""
    try:
        os.setsid()
        for number, stream in enumerate(standard_streams):
            os.dup2(stream, number)
        # Holding another process's pipe would hide the client's death from it.
        os.closerange(3, 1 + max(_own("fd")))
        function()
    except Exception:
        traceback.print_exc()  # its last words
    finally:
        os._exit(1)


def _has_one_thread() -> bool:
    return len(_own("task")) == 1


def _own(kind: str) -> list[int]:
    """The numbers of this process's threads or open files."""
    return [int(entry.name) for entry in Path("/proc/self", kind).iterdir()]
