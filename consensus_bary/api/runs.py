"""Shard, sample and merge; or merge shards that are already sampled."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from attrs import evolve, fields

from consensus_bary.core import InputError, path_of, warn
from consensus_bary.core.limits import MAX_SHARDS
from consensus_bary.core.options import check_count
from consensus_bary.core.settings import (
    CombineArguments,
    CombineSettings,
    Placement,
    RunArguments,
    RunSettings,
    SplitArguments,
    SplitSettings,
    part_of,
)
from consensus_bary.output import split_folder
from consensus_bary.output.result import Result
from consensus_bary.pipeline import jobs

P = ParamSpec("P")
A = TypeVar("A")
R = TypeVar("R")


def _takes(kind: Callable[P, A]) -> Callable[[Callable[[A], R]], Callable[P, R]]:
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
        return function

    return decorate


@_takes(RunArguments)
def run(given: RunArguments) -> Result:
    """Split the data, sample each shard with Stan, merge, refine and check. Read the result's `verdict`.

    `data` may also be a pandas, Polars or Arrow table, a dict of columns, or a dict of Stan data. Several
    names or numbers go in a list, or in a text with commas.
    """
    settings = part_of(given, RunSettings)
    if settings.reference is None and settings.reference_draws:
        settings = evolve(settings, reference=True)
    return _announce(jobs.run(given.data, settings, part_of(given, Placement)))


@_takes(CombineArguments)
def combine(given: CombineArguments) -> Result:
    """Merge shards that are already sampled. Each may also be an ArviZ object, a CmdStanPy fit or an array.

    `tempering` is "likelihood" if each shard raised its likelihood to the power n/nₖ, "prior" if each took a
    share of the prior, and "none" if each ran the unchanged model. With `model` and `data` the result is
    refined and checked as in `run`. Without them it is `unverified` at best. `bounds` may be a dict, such as
    {"p": (0, 1)}.
    """
    listed: Any = [given.shards] if path_of(given.shards) else given.shards
    if isinstance(listed, Mapping) or not isinstance(listed, Iterable):
        raise InputError("`combine` takes a list with one entry for each shard.")
    sources: list[Any] = list(listed)
    levels = None
    if len(sources) == 1 and split_folder.is_split(path_of(sources[0])):
        sources, saved = split_folder.read_split(Path(sources[0]))
        names, levels = ("tempering", "model", "data", "split", "size", "group"), saved["levels"]
        given = evolve(given, **{name: getattr(given, name) or saved[name] for name in names})
        given = evolve(given, weights=saved["rows"] if given.weights is None else given.weights)
    data = given.data
    parts = [] if data is None else list(data) if isinstance(data, list | tuple) else [data]
    given.check(has_data=bool(parts))
    settings, placement = part_of(given, CombineSettings), part_of(given, Placement)
    return _announce(jobs.combine(sources, parts, levels, settings, placement))


@_takes(SplitArguments)
def split(given: SplitArguments) -> str:
    """Write each shard's data and program to the folder `out`, for you to sample.

    Returns a text that says how the rows were cut, and gives the commands to sample and to combine them.
    """
    check_count("--shards", 2 if given.shards is None else given.shards, 2, MAX_SHARDS)
    return jobs.write_shards(given.data, part_of(given, SplitSettings), Path(given.out))


def _announce(result: Result) -> Result:
    if result.verdict in ("warning", "failed"):
        warn(f"The verdict is `{result.verdict}`. {result.reasons[0]}")
    return result
