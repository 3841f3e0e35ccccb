"""Public functions whose options are declared in core/settings.py."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from attrs import fields

from consensus_bary.core import ConsensusBaryError, InputError, suggestion, warn
from consensus_bary.core.python_words import for_caller

if TYPE_CHECKING:
    from consensus_bary.output.result import Result

P = ParamSpec("P")
A = TypeVar("A")
R = TypeVar("R")


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's errors name the caller's own arguments, and make a wrong call an `InputError`."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: P.args, **keywords: P.kwargs) -> R:
        _check_call(function.__name__, signature, positional, keywords)
        try:
            return function(*positional, **keywords)
        except ConsensusBaryError as error:
            error.args = (for_caller(str(error)),)
            raise

    return call


def check_keywords(function: str, keywords: Iterable[str], known: Sequence[str]) -> None:
    """Refuse the first keyword that is not known, and suggest the nearest that is."""
    for keyword in keywords:
        if keyword not in known:
            raise InputError(f"`{function}` has no argument `{keyword}`. {suggestion(keyword, known)}")


def _check_call(
    function: str, signature: inspect.Signature, positional: Sequence[Any], keywords: Mapping[str, Any]
) -> None:
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        check_keywords(function, keywords, list(signature.parameters))
    try:
        signature.bind(*positional, **keywords)
    except TypeError as error:
        raise InputError(f"`{function}` cannot be called so: {error}. See help(cb.{function}).") from None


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


def announce(result: "Result") -> "Result":
    if result.verdict in ("warning", "failed"):
        warn(f"The verdict is `{result.verdict}`. {result.reasons[0]}")
    return result
