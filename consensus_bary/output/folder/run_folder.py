"""The run folder: who may write to it, what can be reused, and reading it back."""

import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from consensus_bary.core import InputError
from consensus_bary.core.draws import Draws
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.files import PARTIAL_SUFFIX, json_bytes, read_json, write_atomically
from consensus_bary.output.folder.fit_file import Fit, fit_bytes
from consensus_bary.output.folder.netcdf import netcdf_bytes, read_effects, read_netcdf

FORMAT_VERSION = 5
RECORD, METRICS, FIT, MODEL, REPORT = "run.json", "metrics.json", "fit.json", "program.stan", "report.html"
SHARD_MODEL, ENCODING = "shard.stan", "encoding.json"
POSTERIOR, BARYCENTER, REFERENCE = "posterior.nc", "barycenter.nc", "reference.nc"
_SHARDS = "shards/shard-[0-9][0-9][0-9][0-9].nc"
_SEGMENTS = tuple(f"{stem}-{'?' * 16}.npz" for stem in ("segment", "leg"))  # the second, from older releases
# The metrics come first: they mark a run as finished, so they are removed first and written last.
_OUR_FILES = (METRICS, REPORT, POSTERIOR, BARYCENTER, REFERENCE, FIT, ENCODING, _SHARDS, *_SEGMENTS)
_SAMPLING_SETTINGS = "seed", "shards", "stratify", "draws", "sampler", "tempering", "weights"


def shard_file(number: int) -> str:
    return f"shards/shard-{number:04d}.nc"


def segment_file(digest: str) -> str:
    return f"segment-{digest[:16]}.npz"


class RunFolder:
    """A folder that this process has locked. `record["inputs_key"]` identifies the draws it may hold."""

    def __init__(self, path: Path, record: dict[str, Any]) -> None:
        self.path, self.record = path, record

    def holds_this_result(self) -> bool:
        saved_key = _saved_record(self.path).get("result_key")
        return (self.path / METRICS).exists() and saved_key == self.record["result_key"]

    def finish(self, contents: Contents, fit: Fit, programs: Mapping[str, str]) -> None:
        """Write all but the metrics. Until `mark_finished`, the folder counts as interrupted."""
        for stale in (METRICS, REPORT):
            (self.path / stale).unlink(missing_ok=True)
        write_atomically(self.path / RECORD, json_bytes(self.record))
        write_atomically(self.path / FIT, fit_bytes(fit))
        if contents.encoding:
            write_atomically(self.path / ENCODING, json_bytes(contents.encoding, indent=False))
        for name, source in programs.items():
            write_atomically(self.path / name, source.encode())
        write_atomically(
            self.path / BARYCENTER, netcdf_bytes(contents.barycenter, {"method": contents.metrics["method"]})
        )
        posterior = netcdf_bytes(contents.posterior, contents.verdict_attributes, effects=contents.effects)
        write_atomically(self.path / POSTERIOR, posterior)

    def mark_finished(self, metrics: dict[str, Any]) -> None:
        write_atomically(self.path / METRICS, json_bytes(metrics))
        _remove(self.path, _SEGMENTS)


@contextmanager
def claim_folder(out: Path | None, name: str, record: dict[str, Any], force: bool) -> Iterator[RunFolder]:
    """Lock the folder, and clear it of another run's files if that is allowed."""
    path = out or _default_folder(name, record, force)
    lock = FileLock(path / ".lock", timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{path} is in use by another run. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be used as a folder: {error.strerror}. Choose another --out."
        ) from None
    try:
        if not force and (objection := _objection(path, record)):
            raise InputError(f"{path} {objection}. Choose another --out, or replace it with --force.")
        if force or _saved_record(path).get("inputs_key") != record["inputs_key"]:
            _remove(path, _OUR_FILES)
            write_atomically(path / RECORD, json_bytes(record))
        _remove(path, tuple(pattern + PARTIAL_SUFFIX for pattern in _OUR_FILES))
        yield RunFolder(path, record)
    finally:
        lock.release()


def _default_folder(name: str, record: dict[str, Any], force: bool) -> Path:
    """runs/NAME, or runs/NAME-2 and so on, so that a folder the user did not choose is never in the way."""
    paths = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(path for path in paths if force or not _objection(path, record))


def _objection(path: Path, record: dict[str, Any]) -> str | None:
    saved = _saved_record(path)
    if not saved:
        found = [file for pattern in (RECORD, MODEL, *_OUR_FILES) for file in path.glob(pattern)]
        return f"holds {found[0].name}, but no run that can be resumed" if found else None
    if not _has_same_inputs(saved, record) and (path / METRICS).exists():
        return "holds a finished run with other data, another model, another seed or other sampling options"
    return None


def _has_same_inputs(saved: dict[str, Any], record: dict[str, Any]) -> bool:
    """Another release may have given the same request another key, by sharding it in another way."""
    if saved.get("format_version") == record["format_version"]:
        return saved["inputs_key"] == record["inputs_key"]
    then, now = saved.get("settings", {}), record["settings"]
    is_same = all(then.get(name) == now.get(name) for name in _SAMPLING_SETTINGS)
    is_same &= all(saved.get(name) == record[name] for name in ("command", "hashes"))
    return is_same or saved["inputs_key"] == record["inputs_key"]


def _saved_record(path: Path) -> dict[str, Any]:
    try:
        record = read_json(path / RECORD)
    except InputError:
        return {}
    return record if "inputs_key" in record else {}


def _remove(folder: Path, patterns: tuple[str, ...]) -> None:
    for pattern in patterns:
        for file in folder.glob(pattern):
            file.unlink()


def read_folder(folder: str | os.PathLike[str]) -> Contents:
    path = Path(folder)
    if not (path / METRICS).is_file():
        if (path / RECORD).is_file():
            raise InputError(f"The run in {path} has not finished. Run the same command again to resume it.")
        raise InputError(
            f"{path} is not a run folder: it has no {METRICS}. Give the folder that --out named."
        )
    metrics = read_json(path / METRICS)
    # Each version only adds to the one before, so one reader serves them all.
    if metrics.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {metrics.get('format_version')}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade consensus-bary."
        )
    return Contents(
        posterior=_read_draws(path / POSTERIOR),
        barycenter=_read_draws(path / BARYCENTER),
        reference=_read_draws(path / REFERENCE) if "bw_uvp" in metrics else None,
        shards=[_read_draws(path / shard_file(shard["number"])) for shard in metrics["shards"]],
        metrics=metrics,
        record=read_json(path / RECORD),
        effects=read_effects(path / POSTERIOR),
        encoding=read_json(path / ENCODING) if (path / ENCODING).exists() else None,
    )


def _read_draws(path: Path) -> Draws:
    try:
        return read_netcdf(path)[0]
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is missing or damaged. Restore it, or run again with --force.") from None
