"""The run folder: its files, what can be reused, and reading it back."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from consensus_bary.core import InputError
from consensus_bary.core.draws import Draws
from consensus_bary.core.writing import PARTIAL_FILES
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.files import json_bytes, read_json, write_atomically
from consensus_bary.output.folder.fit_file import Fit, fit_bytes
from consensus_bary.output.folder.migrations import current_encoding, current_metrics
from consensus_bary.output.folder.netcdf import netcdf_bytes, read_effects, read_netcdf

FORMAT_VERSION = 7
RECORD = "run.json"
METRICS = "metrics.json"
FIT = "fit.json"
MODEL = "program.stan"
REPORT = "report.html"
SHARD_MODEL = "shard.stan"
ENCODING = "encoding.json"
POSTERIOR = "posterior.nc"
BARYCENTER = "barycenter.nc"
REFERENCE = "reference.nc"
_SHARDS = "shards/shard-[0-9][0-9][0-9][0-9].nc"
_SEGMENTS = tuple(f"{stem}-{'?' * 16}.npz" for stem in ("segment", "leg"))  # the second, from older releases
# The metrics come first: they mark a run as finished, so they are removed first and written last.
_OUR_FILES = (METRICS, REPORT, POSTERIOR, BARYCENTER, REFERENCE, FIT, ENCODING, _SHARDS, *_SEGMENTS)
# Every release has put these in its own files.
_MARKS = {REPORT: b'<p class="aside">consensus-bary ', REFERENCE: b"consensus-bary"}


def shard_file(number: int) -> str:
    return f"shards/shard-{number:04d}.nc"


def segment_file(digest: str) -> str:
    return f"segment-{digest[:16]}.npz"


class RunFolder:
    """A folder that this process has locked. `record["inputs_key"]` identifies the draws it may hold."""

    def __init__(self, path: Path, record: dict[str, Any]) -> None:
        self.path = path
        self.record = record

    def prepare(self, afresh: bool) -> None:
        """Remove another run's files, and those that an interruption left half written."""
        if afresh or saved_record(self.path).get("inputs_key") != self.record["inputs_key"]:
            _remove(self.path, _OUR_FILES)
            write_atomically(self.path / RECORD, json_bytes(self.record))
        _remove(self.path, (PARTIAL_FILES, f"shards/{PARTIAL_FILES}"))

    def holds_this_result(self) -> bool:
        saved_key = saved_record(self.path).get("result_key")
        return (self.path / METRICS).exists() and saved_key == self.record["result_key"]

    def save_draws(self, contents: Contents, programs: Mapping[str, str]) -> None:
        """Write all but the fit and the metrics. Until `mark_finished`, the folder counts as interrupted."""
        for stale in (METRICS, REPORT):
            (self.path / stale).unlink(missing_ok=True)
        write_atomically(self.path / RECORD, json_bytes(self.record))
        if contents.encoding:
            write_atomically(self.path / ENCODING, json_bytes(contents.encoding, indent=False))
        for name, source in programs.items():
            write_atomically(self.path / name, source.encode())
        write_atomically(
            self.path / BARYCENTER, netcdf_bytes(contents.barycenter, {"method": contents.metrics["method"]})
        )
        posterior = netcdf_bytes(contents.posterior, contents.verdict_attributes, effects=contents.effects)
        write_atomically(self.path / POSTERIOR, posterior)

    def mark_finished(self, metrics: dict[str, Any], fit: Fit) -> None:
        write_atomically(self.path / FIT, fit_bytes(fit))
        write_atomically(self.path / METRICS, json_bytes(metrics))
        _remove(self.path, _SEGMENTS)


def files_of_run(folder: Path) -> list[Path]:
    """List the files in the folder that have a name that a run writes."""
    return [file for pattern in (RECORD, MODEL, SHARD_MODEL, *_OUR_FILES) for file in folder.glob(pattern)]


def foreign_files(folder: Path) -> list[str]:
    """List the files that a user may have put beside a run, under a name that it could write."""
    present = [name for name in _MARKS if (folder / name).is_file()]
    return [name for name in present if _MARKS[name] not in (folder / name).read_bytes()]


def saved_record(path: Path) -> dict[str, Any]:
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
        metrics=current_metrics(metrics),
        record=read_json(path / RECORD),
        effects=read_effects(path / POSTERIOR),
        encoding=_read_encoding(path / ENCODING) if (path / ENCODING).exists() else None,
    )


def _read_encoding(path: Path) -> dict[str, Any]:
    try:
        return current_encoding(read_json(path))
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{path} is damaged. Restore it, or run again with --force.") from None


def _read_draws(path: Path) -> Draws:
    try:
        return read_netcdf(path)[0]
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is missing or damaged. Restore it, or run again with --force.") from None
