"""A slow import, made in a spare process on this machine while the client does something else.

It pays only in a process that runs one job and ends, as a command does.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

from consensus_bary.core.errors import pass_on, with_warnings
from consensus_bary.execution.process import WorkerLostError, WorkerProcess, spawn
from consensus_bary.execution.serve import Call, exchange

T = TypeVar("T")
_waiting: dict[str, WorkerProcess] = {}


@contextmanager
def importing_in_background(module: str) -> Iterator[None]:
    with closing(WorkerProcess(partial(spawn, preload=module))) as _waiting[module]:
        try:
            yield
        finally:
            _waiting.pop(module, None)


def is_in_background(module: str) -> bool:
    return module in _waiting


def call_in_background(module: str, function: Callable[..., T], *arguments: Any) -> T:
    """The one call of the process that has the module. It then ends, which frees its memory."""
    with closing(_waiting.pop(module)) as process:
        try:
            reply = exchange(process.call, Call(with_warnings, (function, *arguments)))
        except WorkerLostError:
            return function(*arguments)
    return pass_on(*reply.value)
