"""Public functions whose options are declared in core/settings.py."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from attrs import fields

from consensus_bary.core import ConsensusBaryError, warn
from consensus_bary.core.python_words import for_caller
from consensus_bary.output.result import Result

P = ParamSpec("P")
A = TypeVar("A")
R = TypeVar("R")


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Its errors name the caller's own arguments."""

    @wraps(function)
    def call(*positional: P.args, **keywords: P.kwargs) -> R:
        try:
            return function(*positional, **keywords)
        except ConsensusBaryError as error:
            error.args = (for_caller(str(error)),)
            raise

    return call


def takes(kind: Callable[P, A]) -> Callable[[Callable[[A], R]], Callable[P, R]]:
    """Give a function the signature of the class that it takes, for callers, `help` and type checkers."""

    def decorate(job: Callable[[A], R]) -> Callable[P, R]:
        def function(*positional: P.args, **keywords: P.kwargs) -> R:
            return job(kind(*positional, **keywords))

        signature = inspect.signature(kind).replace(return_annotation=job.__annotations__["return"])
        helps = {option.name: option.metadata["help"] for option in fields(cast(Any, kind))}
        listed = "".join(f"\n    {name}: {helps[name]}" for name in signature.parameters)
        function.__doc__ = f"{inspect.getdoc(job)}\n\nArgs:{listed}"
        function.__name__ = function.__qualname__ = job.__name__
        function.__signature__ = signature  # type: ignore[attr-defined]
        return public(function)

    return decorate


def announce(result: Result) -> Result:
    if result.verdict in ("warning", "failed"):
        warn(f"The verdict is `{result.verdict}`. {result.reasons[0]}")
    return result
