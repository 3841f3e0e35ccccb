"""Sampled posteriors, the shards' or the full data's, and their files in the run folder."""

from dataclasses import asdict, dataclass

import numpy as np
import orjson

from consensus_bary.core.arrays import Array
from consensus_bary.core.draws import Draws
from consensus_bary.core.evidence import Health
from consensus_bary.core.layout import Layout, Variable
from consensus_bary.output.folder import RunFolder
from consensus_bary.output.netcdf import read_netcdf

_UNCONSTRAINED = "unconstrained_posterior"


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
    """All the shards, ready to merge."""

    sampled: list[Sampled]
    points: list[Array]  # likelihood-tempered, whichever way they were sampled
    weights: Array

    @property
    def draws(self) -> list[Draws]:
        return [shard.draws for shard in self.sampled]

    @property
    def healths(self) -> list[Health]:
        return [shard.health for shard in self.sampled]


def save_sampled(folder: RunFolder, name: str, sampled: Sampled, key: str) -> None:
    layout = Layout((Variable.of_shape("point", sampled.points.shape[1:]),))
    points = Draws(layout, sampled.points, sampled.draws.chain_lengths)
    notes = {"health": asdict(sampled.health), "modes": sampled.modes, "seconds": sampled.seconds}
    folder.save_draws(name, sampled.draws, key, notes, {_UNCONSTRAINED: points})


def reuse_sampled(folder: RunFolder, name: str, key: str, layout: Layout) -> Sampled | None:
    """What an earlier attempt saved, if it is whole and belongs to this run."""
    try:
        draws, attributes = read_netcdf(folder.path / name)
        points = read_netcdf(folder.path / name, _UNCONSTRAINED)[0].values
        notes = orjson.loads(attributes["notes"])
    except (OSError, KeyError, ValueError, RuntimeError):
        return None
    if attributes["key"] != key:
        return None
    health = Health(**notes["health"] | {"rhat": notes["health"]["rhat"] or np.inf})
    modes = np.reshape(notes["modes"], (-1, points.shape[1]))
    return Sampled(
        Draws(layout, draws.values, draws.chain_lengths, draws.stats), points, health, modes, notes["seconds"]
    )
