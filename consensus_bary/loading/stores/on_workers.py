"""The encoded rows of a Parquet data set. Each file is read once, and its rows stay with that worker."""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.formula.design.design import Design
from consensus_bary.formula.design.matching import fingerprint
from consensus_bary.formula.design.summary import Summary
from consensus_bary.formula.design.training import sample_rows
from consensus_bary.loading.regression.build import Build
from consensus_bary.loading.stores.dataset import Partition, Survey, survey
from consensus_bary.loading.stores.in_memory import Mix, rows_by_shard
from consensus_bary.models.regression.model import RegressionModel
from consensus_bary.models.regression.rows import Rows
from consensus_bary.models.sharded import Summand, ask
from consensus_bary.models.sharding import assign_rows
from consensus_bary.readers.tables.common_types import CommonTypes, Vocabulary

_MOST_BUNDLES = 100  # each costs a task for every batch of points


@dataclass(frozen=True, eq=False)
class _File:
    rows: Rows
    mix: Mix
    fingerprint: int


class _Bundle:
    """Some files, inside a worker. It is told of the types, design and model once they are settled."""

    common: CommonTypes
    design: Design
    stratify: str | None
    build: Build

    def __init__(self, partitions: list[Partition], known: dict[str, Any]) -> None:
        self._untyped = partitions
        self._stored: dict[str, pa.Table] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._dealt: dict[tuple[str, int], list[Indices]] = {}
        self.remember(known)

    def remember(self, known: dict[str, Any]) -> None:
        vars(self).update(known)

    @property
    def _partitions(self) -> list[Partition]:
        return [replace(partition, common=self.common) for partition in self._untyped]

    def _read(self, partition: Partition) -> pa.Table:
        if partition.file not in self._stored:
            self._stored[partition.file] = partition.read()
        return self._stored[partition.file]

    def schemas(self) -> dict[str, pa.Schema]:
        return {partition.file: self._read(partition).schema for partition in self._untyped}

    def vocabularies(self, common: CommonTypes) -> dict[str, Vocabulary]:
        return {p.file: common.vocabulary(self._read(p), p.columns, p.file) for p in self._untyped}

    def surveys(self, *arguments: Any) -> dict[str, Survey]:
        found = {}
        for partition in self._partitions:
            name = partition.file
            rows = partition.rows(self._stored.pop(name, None))
            self._tables[name], found[name] = survey(rows, name, *arguments)
        return found

    @functools.cached_property
    def _files(self) -> dict[str, _File]:
        """Those that have a complete row."""
        files, design = {}, self.design
        for partition in self._partitions:
            name = partition.file
            if len(table := self._tables.pop(name) if name in self._tables else partition.complete_rows()):
                rows, mix = design.rows(table, name), Mix.of(design, table, self.stratify, name)
                files[name] = _File(rows, mix, fingerprint(table[design.formula.columns]))
        return files

    def summaries(self) -> dict[str, tuple[Summary, Indices, int]]:
        return {name: (Summary.of(f.rows), f.rows.codes, f.fingerprint) for name, f in self._files.items()}

    def samples(self, places: dict[str, tuple[int, int]], total: float, seed: int) -> dict[str, Rows]:
        return {
            name: sample_rows(file.rows, total, stream(seed, "check rows", places[name][0]))
            for name, file in self._files.items()
        }

    def take(self, numbers: dict[str, Indices]) -> dict[str, Rows]:
        return {name: file.rows.take(numbers[name]) for name, file in self._files.items()}

    def share(
        self, places: dict[str, tuple[int, int]], shard: int, shards: int, seed: int
    ) -> dict[str, Rows]:
        """A file's place is its number, and that of the rows before it."""
        for name, file in self._files.items():
            if (name, shards) not in self._dealt:
                (number, before), mix = places[name], file.mix
                rng = stream(seed, "split", number)
                homes = assign_rows(len(file.rows.y), shards, rng, mix.spread, mix.strata, before)
                self._dealt[name, shards] = rows_by_shard(homes, shards)
        return self.take({name: self._dealt[name, shards][shard] for name in self._files})

    @functools.cached_property
    def _model(self) -> RegressionModel:
        return self.build(Rows.stack([file.rows for file in self._files.values()]))

    @property
    def dim(self) -> int:
        return self._model.dim

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        return self._model.constrain(points, names)

    def density(self, points: Array) -> tuple[Array, Array]:
        return self._model.density(points)

    def rough_density(self, points: Array) -> tuple[Array, Array]:
        return self._model.rough_density(points)

    def prior(self, points: Array) -> tuple[Array, Array]:
        return self._model.prior(points)


class HeldFiles:
    """The client's handle on the bundles. One that is lost is rebuilt with all that is known by then."""

    def __init__(self, partitions: list[Partition], pool: Pool) -> None:
        self.partitions, self._pool = partitions, pool
        self._known: dict[str, Any] = {}
        runs = np.array_split(np.arange(len(partitions)), min(len(partitions), _MOST_BUNDLES))
        self.bundles = [self._bundle([partitions[number] for number in run]) for run in runs]

    def _bundle(self, own: list[Partition]) -> tuple[Resident, list[str]]:
        resident = Resident(("files", own[0].file), lambda: functools.partial(_Bundle, own, self._known))
        return resident, [partition.file for partition in own]

    def settle_types(self) -> None:
        """From now on, each file's columns are read as those of all the files together would be."""
        first, common = self.partitions[0], CommonTypes.of_schemas(self.ask("schemas"))
        vocabularies = list(self.ask("vocabularies", common).values())
        common = common.with_vocabularies(vocabularies, first.columns, first.root)
        self.partitions = [replace(partition, common=common) for partition in self.partitions]
        self.tell(common=common)

    def tell(self, **known: Any) -> None:
        self._known |= known
        for future in [self._pool.submit(resident, ask, "remember", known) for resident, _ in self.bundles]:
            future.result()

    def ask(self, method: str, *arguments: Any, by_file: dict[str, Any] | None = None) -> dict[str, Any]:
        """An answer for each file, in order. A bundle gets its own part of `by_file`, before the rest."""
        futures = []
        for resident, names in self.bundles:
            own = [] if by_file is None else [{name: by_file[name] for name in names if name in by_file}]
            futures.append(self._pool.submit(resident, ask, method, *own, *arguments))
        return {name: answer for future in futures for name, answer in future.result().items()}


class RowsOnWorkers:
    """Only the rows of a shard that is sampled pass through the client."""

    is_on_workers = True

    def __init__(self, held: HeldFiles, design: Design, stratify: str | None, seed: int) -> None:
        self._held, self._design, self._stratify, self._seed = held, design, stratify, seed
        held.tell(design=design, stratify=stratify)
        found = held.ask("summaries")
        summaries, codes, prints = zip(*found.values(), strict=True)
        self.summary: Summary = functools.reduce(operator.add, summaries)
        self.codes, self.fingerprint = np.vstack(codes), sum(prints)
        self._sizes = {name: summary.rows for name, summary in zip(found, summaries, strict=True)}
        self._starts = np.cumsum([0, *self._sizes.values()])
        self._places = {name: (number, int(self._starts[number])) for number, name in enumerate(found)}

    def sample(self) -> Rows:
        return self._stacked("samples", self._places, self.summary.count, self._seed)

    def parts(self) -> Iterable[tuple[pd.Index, Rows]]:
        return _read(self._held.partitions, self._design)

    def whole(self) -> Callable[[], Rows]:
        return functools.partial(_read_all, self._held.partitions, self._design)

    def take(self, numbers: Indices) -> Rows:
        parts = np.split(numbers, np.searchsorted(numbers, self._starts[1:-1]))
        own = {name: parts[number] - before for name, (number, before) in self._places.items()}
        return self._stacked("take", own)

    def deal(self, shards: int) -> tuple[Callable[[int], Rows], Any]:
        key = "partitioned", self._stratify
        return lambda shard: self._stacked("share", self._places, shard, shards, self._seed), key

    def summands(self, build: Build) -> list[Summand]:
        """The files as they lie, which saves moving their rows."""
        self._held.tell(build=build)
        sizes = ((bundle, sum(self._sizes.get(n, 0) for n in names)) for bundle, names in self._held.bundles)
        return [Summand(bundle, rows / self.summary.rows) for bundle, rows in sizes if rows]

    def _stacked(self, method: str, by_file: dict[str, Any], *arguments: Any) -> Rows:
        return Rows.stack(list(self._held.ask(method, *arguments, by_file=by_file).values()))


def _read(partitions: list[Partition], design: Design) -> Iterable[tuple[pd.Index, Rows]]:
    for partition in partitions:
        if len(table := partition.complete_rows()):
            yield table.index, design.rows(table, partition.file)


def _read_all(partitions: list[Partition], design: Design) -> Rows:
    return Rows.stack([rows for _, rows in _read(partitions, design)])
