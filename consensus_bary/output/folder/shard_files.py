"""A sampled shard's file in the run folder. Shards count from zero, and None stands for all the data."""

from dataclasses import asdict, dataclass

import numpy as np
import orjson

from consensus_bary.core.draws import Draws, Layout, Variable
from consensus_bary.diagnostics.evidence import Health
from consensus_bary.output.folder.files import json_bytes, write_atomically
from consensus_bary.output.folder.netcdf import netcdf_bytes, read_netcdf
from consensus_bary.output.folder.run_folder import REFERENCE, RunFolder, shard_file
from consensus_bary.sampling.chains import Chain
from consensus_bary.sampling.engines.engine import ChainRequest
from consensus_bary.sampling.remedies import Attempts
from consensus_bary.sampling.sampled import Sampled

_UNCONSTRAINED = "unconstrained_posterior"


@dataclass(frozen=True)
class Finished:
    sampled: Sampled
    file: bytes


def review(
    attempts: Attempts, chains: list[Chain], key: str
) -> Finished | tuple[Attempts, list[ChainRequest]]:
    """On a worker, so that the client's work does not grow with the shards. It may ask for more chains."""
    outcome = attempts.after(chains)
    return Finished(outcome, file_of(outcome, key)) if isinstance(outcome, Sampled) else (attempts, outcome)


def file_of(sampled: Sampled, key: str) -> bytes:
    layout = Layout((Variable.of_shape("point", sampled.points.shape[1:]),))
    points = Draws(layout, sampled.points, sampled.draws.chain_lengths)
    notes = {"health": asdict(sampled.health), "modes": sampled.modes, "seconds": sampled.seconds}
    attributes = {"key": key, "notes": json_bytes(notes, indent=False).decode().strip()}
    return netcdf_bytes(sampled.draws, attributes, {_UNCONSTRAINED: points})


def save_file(folder: RunFolder, shard: int | None, file: bytes) -> None:
    write_atomically(folder.path / _name(shard), file)


def reuse_sampled(folder: RunFolder, shard: int | None, key: str, layout: Layout) -> Sampled | None:
    """What an earlier attempt saved, if it is whole and belongs to this run."""
    try:
        draws, attributes = read_netcdf(folder.path / _name(shard))
        points = read_netcdf(folder.path / _name(shard), _UNCONSTRAINED)[0].values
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


def _name(shard: int | None) -> str:
    return REFERENCE if shard is None else shard_file(shard + 1)
