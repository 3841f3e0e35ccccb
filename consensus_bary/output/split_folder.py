"""The folder that `split` writes for an outside sampler, and that `combine` takes back."""

import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from consensus_bary.core import InputError, listing
from consensus_bary.core.errors import collecting_warnings
from consensus_bary.core.settings import SplitSettings
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.models.stan.data_json import to_json
from consensus_bary.output.folder.files import json_bytes, read_json, write_atomically
from consensus_bary.output.folder.run_folder import MODEL, SHARD_MODEL
from consensus_bary.readers.draws.paths import chain_files
from consensus_bary.readers.draws.read import read_draws

if TYPE_CHECKING:
    from consensus_bary.models.stan.cut import Cut  # which would import the parser

MANIFEST, DATA = "manifest.json", "data.json"
_VERSION = 1


def write_split(folder: Path, cut: "Cut", model: ShardedModel, settings: SplitSettings) -> None:
    manifest = json_bytes(
        {
            "split_version": _VERSION,
            "tempering": "likelihood" if cut.candidate.power else "none",
            "rows": model.shard_rows,
            "hashes": model.hashes | {"split": model.split_digest},
            "split": settings.split,
            "size": settings.size,
        }
    )
    is_ours = (folder / MANIFEST).is_file() and (folder / MANIFEST).read_bytes() == manifest
    if folder.exists() and not is_ours and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} holds something other than this split. Choose another --out, or delete it."
        )
    write_atomically(folder / MANIFEST, manifest)
    write_atomically(folder / MODEL, cut.original.program.source.encode())
    write_atomically(folder / SHARD_MODEL, cut.program.without_generated_quantities().source.encode())
    write_atomically(folder / DATA, to_json(cut.original.data).encode())
    for shard in model.shards:
        write_atomically(folder / f"shard-{shard + 1}" / DATA, to_json(cut.shard_data(shard)).encode())


def next_steps(folder: Path, shards: int) -> str:
    place = shlex.quote(str(folder.resolve()))
    program = f"{place}/{Path(SHARD_MODEL).stem}"
    return (
        f"Wrote {shards} shards to {folder}. Compile their program once, in CmdStan's folder:\n"
        f"  make {program}\n"
        f"Sample each shard, with K from 1 to {shards}, or K=$SLURM_ARRAY_TASK_ID:\n"
        f"  {program} sample num_chains=4 random seed=$K data file={place}/shard-$K/{DATA} "
        f"output file={place}/shard-$K/draws.csv sig_figs=12\n"
        "Any other sampler will do, if it leaves its draws in that shard's folder. Then:\n"
        f"  consensus-bary combine {place}"
    )


def is_split(folder: str | None) -> bool:
    return folder is not None and Path(folder, MANIFEST).is_file()


def read_split(folder: Path) -> tuple[list[Any], dict[str, Any]]:
    """Each shard's folder of draws, and the manifest, with the paths of the program and of all the data."""
    manifest = read_json(folder / MANIFEST)
    if manifest.get("split_version") != _VERSION or not {"tempering", "rows", "split", "size"} <= {*manifest}:
        raise InputError(f"{folder / MANIFEST} was not written by this release's `split`. Split again.")
    shards = [folder / f"shard-{number}" for number in range(1, len(manifest["rows"]) + 1)]
    waiting: dict[str, list[int]] = {}
    for number, shard in enumerate(shards, 1):
        if problem := _not_ready(shard):
            waiting.setdefault(problem, []).append(number)
    if waiting:
        lines = [f"  shard {listing(numbers, len(numbers))}: {why}" for why, numbers in waiting.items()]
        raise InputError(
            "\n".join([f"{folder} is not ready to combine.", *lines])
            + f"\nSample each of these, with its draws going to {folder / 'shard-NUMBER'}."
        )
    return shards, manifest | {"model": folder / MODEL, "data": folder / DATA}


def _not_ready(shard: Path) -> str | None:
    if not shard.is_dir() or all(
        file.suffix in (".json", ".txt", ".log", ".out") for file in shard.iterdir()
    ):
        return "missing, with no file of draws"
    try:
        with collecting_warnings() as remarks, warnings.catch_warnings(action="ignore"):
            for file in chain_files(shard):
                if not _has_cmdstans_last_lines(file):
                    read_draws(file)
    except InputError as error:
        return f"unfinished or unreadable. {error}"
    return next(
        (f"unfinished. {text}" for text in remarks if "stopped early" in text or "cut off" in text), None
    )


def _has_cmdstans_last_lines(file: Path) -> bool:
    with file.open("rb") as opened:
        opened.seek(max(0, file.stat().st_size - 500))
        return b"seconds (Total)" in opened.read()
