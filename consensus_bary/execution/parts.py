"""Data that one worker makes and others need, and that do not pass through the client.

A `Part` anywhere in a task or its resident's builder stands for such data. The pool has its `Source` run
first, and again if the part is lost. A part is discarded once a task has used it.
"""

import copyreg
import io
import pickle
import tempfile
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from consensus_bary.execution.serve import Call, received_part


@dataclass(frozen=True)
class Resident:
    """Something that workers keep loaded. `builder` is called only when a worker lacks it.

    Those whose keys are tuples with the same first item, such as one model's shards, are spread evenly.
    """

    key: Hashable
    builder: Callable[[], Callable[[], Any]]
    is_small: bool = False  # enough to be sent to several workers, even over a network


@dataclass(frozen=True, eq=False)
class Source:
    """`function(loaded resident, *arguments)` gives the parts, and the same ones each time."""

    resident: Resident
    function: Callable[..., Iterable[Any]]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Part:
    source: Source
    index: int

    def __call__(self) -> Any:
        """The data. Outside a pool, they are made here."""
        source = self.source
        return next(islice(source.function(source.resident.builder()(), *source.arguments), self.index, None))


def write_parts(loaded: Any, function: Callable[..., Iterable[Any]], *arguments: Any) -> list[Path]:
    """In the worker's own scratch folder, which ends with it."""
    folder = Path(tempfile.mkdtemp())
    paths = []
    for index, value in enumerate(function(loaded, *arguments)):
        paths.append(folder / str(index))
        paths[-1].write_bytes(pickle.dumps(value, protocol=5))
    return paths


def pickled(call: Call) -> tuple[bytes, list[Part]]:
    """The request, and the parts that must go with it."""
    parts: list[Part] = []

    def by_position(part: Part) -> tuple[Any, ...]:
        parts.append(part)
        return partial, (received_part, len(parts) - 1)

    pickler = pickle.Pickler(request := io.BytesIO(), protocol=5)
    pickler.dispatch_table = {**copyreg.dispatch_table, Part: by_position}
    pickler.dump(call)
    return request.getvalue(), parts
