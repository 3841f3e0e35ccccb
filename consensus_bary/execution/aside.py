"""A slow import, made in a spare process on this machine while the client does something else.

It pays only in a process that runs one job and ends, as a command does.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

from consensus_bary.core.errors import pass_on, with_warnings
from consensus_bary.execution.pool import Pool, open_pool

T = TypeVar("T")
_waiting: dict[str, Pool] = {}


@contextmanager
def importing_aside(module: str) -> Iterator[None]:
    with open_pool(1) as pool:
        pool.submit(None, _import, module)  # a failure shows again when the module is used
        _waiting[module] = pool
        try:
            yield
        finally:
            _waiting.pop(module, None)


def is_aside(module: str) -> bool:
    return module in _waiting


def call_aside(module: str, function: Callable[..., T], *arguments: Any) -> T:
    """The one call of the process that has the module. It then ends, which frees its memory."""
    pool = _waiting.pop(module)
    answer = pool.submit(None, with_warnings, function, *arguments).result()
    pool.close()
    return pass_on(*answer)


def _import(module: str) -> None:
    import_module(module)
