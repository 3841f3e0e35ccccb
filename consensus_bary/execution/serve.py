"""The loop inside a worker process: keep models loaded, and call functions on them."""

import gc
import os
import pickle
import queue
import shutil
import signal
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from consensus_bary.core import ConsensusBaryError, RunError

_local_rank: ContextVar[int] = ContextVar("local rank", default=0)
_parts: ContextVar[Sequence[bytes | Path]] = ContextVar("parts of the request")


def local_rank() -> int:
    """This worker's number, from zero, among those of the run on its machine."""
    return _local_rank.get()


def received_part(position: int) -> Any:
    """One of those that came with the current request."""
    part = _parts.get()[position]
    return pickle.loads(part.read_bytes() if isinstance(part, Path) else part)


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    key: Hashable | None = None  # the loaded object to pass as the first argument
    builder: Callable[[], Any] | None = None  # builds that object, if this worker lacks it
    local_rank: int = 0
    more_keys: tuple[Hashable, ...] = ()  # If given, it is called on each, and the value is a reply for each.


@dataclass(frozen=True)
class Reply:
    value: Any = None
    seconds: float = 0.0
    error: ConsensusBaryError | None = None


def exchange(send: Callable[[bytes], bytes], call: Call) -> Reply:
    """The caller's side of one request."""
    return read_reply(send(pickle.dumps(call, protocol=5)))


def read_reply(message: bytes) -> Reply:
    """The worker's error is raised here."""
    reply: Reply = pickle.loads(message)
    if reply.error:
        raise reply.error
    return reply


def write_message(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def read_message(pipe: IO[bytes]) -> bytes:
    header = pipe.read(8)
    message = pipe.read(int.from_bytes(header)) if len(header) == 8 else b""
    if not message or len(message) < int.from_bytes(header):
        raise EOFError
    return message


def main(scratch: str, preload: str = "") -> None:
    tempfile.tempdir = scratch
    gc.set_threshold(100_000)  # imports make many lasting objects, which are slow to search for garbage
    # The pipes move to descriptors of their own. Stan's print() must not reach the replies, and on Windows
    # importing NumPy hangs while a thread waits on the standard input.
    incoming = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    with suppress(ImportError, AttributeError, OSError):  # only Linux lets a pipe hold more
        import fcntl

        fcntl.fcntl(replies, fcntl.F_SETPIPE_SZ, 2**20)
    null = os.open(os.devnull, os.O_RDWR)
    os.dup2(null, 0)
    os.dup2(null, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests, scratch), daemon=True).start()
    if preload:
        with suppress(Exception):  # a failure shows again when the module is used
            import_module(preload)
    loaded: dict[Hashable, Any] = {}
    while True:
        write_message(replies, pickle.dumps(_answer(requests.get(), loaded), protocol=5))


def _listen(incoming: IO[bytes], requests: "queue.SimpleQueue[bytes]", scratch: str) -> None:
    """Pass requests on. The pipe closes when the parent dies, however it dies: then stop at once."""
    try:
        while True:
            requests.put(read_message(incoming))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)  # this process and any CmdStan under it
        os._exit(1)


def _timed(request: Call, *resident: Any) -> Reply:
    started = time.perf_counter()
    return Reply(request.function(*resident, *request.arguments), time.perf_counter() - started)


def _answer(message: bytes, loaded: dict[Hashable, Any]) -> Reply:
    try:
        pickled_call, parts = pickle.loads(message)
        request: Call = pickle.loads(pickled_call)
        _parts.set(parts)
        _local_rank.set(request.local_rank)
        if request.builder is not None:
            loaded[request.key] = request.builder()
        if request.more_keys:
            return Reply([_timed(request, loaded[key]) for key in (request.key, *request.more_keys)])
        return _timed(request) if request.key is None else _timed(request, loaded[request.key])
    except ConsensusBaryError as error:
        return Reply(error=error)
    except (MemoryError, OSError) as error:
        return Reply(error=RunError(f"A worker ran out of memory or could not use a file: {error!r}"))
    except Exception:
        return Reply(error=RunError(f"A worker failed unexpectedly:\n{traceback.format_exc()}"))
