"""Sampled posteriors: one shard's or the full data's, and all the shards together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from consensus_bary.core.draws import ColumnMap, Draws
from consensus_bary.core.numerics import Array, Mixture
from consensus_bary.diagnostics.evidence import Health
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.sampling.engines.engine import ChainRequest, Engine


@dataclass(frozen=True, eq=False)
class Sampled:
    draws: Draws
    points: Array  # the same draws, on the scale on which they are merged
    health: Health
    modes: Array  # (modes, D), that an optimiser found
    seconds: float = 0.0  # of a worker's time

    @property
    def chain_means(self) -> list[Array]:
        return [chain.mean(0) for chain in np.split(self.points, np.cumsum(self.draws.chain_lengths)[:-1])]


@dataclass(frozen=True, eq=False)
class Shards:
    sampled: list[Sampled]
    points: list[Array]  # likelihood-tempered, whichever way they were sampled
    weights: Array
    model: ShardedModel | None
    columns: ColumnMap | None  # the model's; without one, all that is known
    origin: dict[str, Any] = field(default_factory=lambda: {"engine": None})  # for metrics.json
    warmed: tuple[Engine, list[ChainRequest]] | None = None  # a whole program's chains, ready to go on
    surplus_prior: Mixture | None = None  # which every shard had, and which the user has given draws of

    @property
    def labels(self) -> list[str]:
        source = self.model or self.columns
        assert source
        return source.labels

    @property
    def draws(self) -> list[Draws]:
        return [shard.draws for shard in self.sampled]

    @property
    def healths(self) -> list[Health]:
        return [shard.health for shard in self.sampled]
