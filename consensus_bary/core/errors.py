"""What can go wrong, split by whose move it is next."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from consensus_bary.core.python_words import for_caller

T = TypeVar("T")
_collected: ContextVar[list[str]] = ContextVar("collected warnings")


class ConsensusBaryError(Exception):
    """An error whose message is written for the user."""


class InputError(ConsensusBaryError, ValueError):
    """Bad input. The message names the file, the place and the cure."""


class RunError(ConsensusBaryError, RuntimeError):
    """The input was acceptable, but the computation failed."""


class ConsensusBaryWarning(UserWarning):
    """Something the user should know about a result that was still produced."""


def warn(message: str) -> None:
    _collected.get([]).append(message)
    warnings.warn(for_caller(message), ConsensusBaryWarning, stacklevel=3)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keep a copy of each warning, for the run folder. They are still raised."""
    token = _collected.set([])
    try:
        yield _collected.get()
    finally:
        _collected.reset(token)


def with_warnings(function: Callable[..., T], *arguments: Any) -> tuple[T, list[str]]:
    """A call in another process, whose answer `pass_on` takes."""
    with collecting_warnings() as messages:
        return function(*arguments), messages


def pass_on(value: T, messages: list[str]) -> T:
    for message in messages:
        warn(message)
    return value
