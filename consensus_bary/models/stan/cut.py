"""One way to shard a user's program: a candidate for the shards to run, and which rows each one gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from consensus_bary.core import listing
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Indices
from consensus_bary.execution.pool import Resident
from consensus_bary.models.sharded import ShardedModel, StanPrograms
from consensus_bary.models.stan.checks import Parameters, why_not_additive
from consensus_bary.models.stan.model import POWER, StanData, StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.candidates import Candidate
from consensus_bary.models.stan.rewritten import Multiple, RewrittenModel

_FEW_ROWS = 8


@dataclass(frozen=True, eq=False)
class Original:
    """The user's program and data. `fixed` is the same pair, with any random `transformed data` drawn."""

    program: Program
    data: StanData
    source: str
    fixed: tuple[Program, StanData]

    @cached_property
    def has_power(self) -> bool:
        return POWER in self.program.declared("data")

    @cached_property
    def hashes(self) -> dict[str, str]:
        return {"data": digest(self.data), "model": self.program.digest}

    @property
    def resident(self) -> Resident:
        return Resident("original", lambda: partial(StanModel, *self.fixed))


@dataclass(frozen=True, eq=False)
class Cut:
    original: Original
    candidate: Candidate
    assignment: Indices

    @property
    def program(self) -> Program:
        return replace(self.original.program, source=self.candidate.source)

    @property
    def description(self) -> str:
        rows = self.candidate.rows
        computed = self.candidate.data.keys() - self.original.data.keys()
        names = [f"{name} (axis {axis + 1})" if axis else name for name, axis in rows.axes.items()]
        counts = listing(size for size in rows.sizes if size not in computed) or "the declared size"
        text = f"Rows: {counts}, {rows.count:,}. Split: {listing(names, len(names))}."
        if self.candidate.power is None:
            return f"{text} The shards run untempered, and their surplus priors are divided out."
        return text + " The rows enter only through sums, so every shard has them all." * self.candidate.whole

    @cached_property
    def key(self) -> str:
        rows = self.candidate.rows
        rewritten = [] if self.original.has_power else [self.candidate.source]
        return digest(sorted(rows.axes), rows.sizes[0], self.assignment, *rewritten)

    def shard_data(self, shard: int) -> dict[str, Any]:
        chosen = np.flatnonzero(self.assignment == shard)
        return self._data(chosen, len(self.assignment) / len(chosen))

    def builder(self, shard: int | None) -> Callable[[], StanModel]:
        program, data = self.original.fixed if shard is None else (self.program, self.shard_data(shard))
        if self.original.has_power:
            return partial(StanModel, program, data)
        is_tempered = shard is None or self.candidate.power
        power = 1.0 if is_tempered else 1 / np.mean(self.assignment == shard)
        return partial(RewrittenModel, program, data, self._prior(None if shard is None else data), power)

    def resident(self, shard: int | None) -> Resident:
        """As the `model` will have it, which cannot be made until a worker has described a shard."""
        return Resident((self.key, shard), lambda: self.builder(shard))

    def model(self, parameters: Parameters) -> ShardedModel:
        data = self.candidate.data
        rows = self.candidate.rows
        rewritten = None if self.original.has_power else self.program
        return ShardedModel(
            name=self.original.program.name,
            hashes=self.original.hashes,
            layout=parameters.layout,
            labels=np.array(parameters.layout.labels)[parameters.moves].tolist(),
            shard_rows=np.bincount(self.assignment).tolist(),
            values_per_row=sum(data[name].size for name in rows.axes) // rows.count,
            split_digest=self.key,
            builder=self.builder,
            stan=StanPrograms(self.original.program, rewritten, self.candidate.power is not None),
            why_not_additive=why_not_additive,
        )

    def _data(self, chosen: Indices, power: float) -> dict[str, Any]:
        name = self.candidate.power
        return self.candidate.rows.cut(self.candidate.data, chosen) | ({name: power} if name else {})

    def _prior(self, shard_data: StanData | None) -> list[Multiple]:
        few = np.arange(min(_FEW_ROWS, len(self.assignment)))
        if power := self.candidate.power:
            return [(1.0, self.program, {**(shard_data or self._data(few, 0.0)), power: 0.0})]
        # The same rows twice over double the likelihood, and leave the prior as it is.
        once = self._data(few, 1.0)
        twice = self._data(np.tile(few, 2), 1.0)
        return [(2.0, self.program, once), (-1.0, self.program, twice)]
