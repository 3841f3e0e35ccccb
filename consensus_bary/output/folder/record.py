"""`run.json`: how to repeat a run, and the keys by which a later one knows what it may reuse."""

import contextlib
import os
import platform
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from attrs import asdict

from consensus_bary.core.hashing import digest
from consensus_bary.core.model_function import ModelFunction
from consensus_bary.core.settings import Settings
from consensus_bary.core.version import VERSION
from consensus_bary.output.folder.files import as_saved
from consensus_bary.output.folder.run_folder import FORMAT_VERSION

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "arviz", "stanli", "cmdstanpy", "torch")


def new_record(
    command: str,
    sources: dict[str, Any],
    settings: Settings,
    hashes: dict[str, str],
    fixes_draws: Any,
    fixes_result: Any = None,
) -> dict[str, Any]:
    """Runs with one `inputs_key` share their shards; with one `result_key`, their answer too."""
    inputs_key = digest(command, hashes, settings.seed, fixes_draws)
    merging = settings.method, settings.refine, settings.finish, settings.out_draws, settings.device
    versions = {"consensus-bary": VERSION, "python": platform.python_version()}
    function = getattr(settings, "model", None)
    own = {"library": function.library} if isinstance(function, ModelFunction) else {}
    for library in (*_LIBRARIES, *own.values()):
        with contextlib.suppress(PackageNotFoundError):  # closed forms run without torch
            versions[library] = version(library)
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "sources": sources,
        "settings": asdict(settings) | ({"model": repr(function)} if own else {}),
        **own,
        "hashes": hashes,
        "versions": versions,
        "inputs_key": inputs_key,
        "result_key": digest(inputs_key, merging, fixes_result, VERSION, FORMAT_VERSION),
    }
    return as_saved(record | {"origin_key": origin_key(record)})


def input_paths(record: dict[str, Any]) -> list[str]:
    """List the files, folders and globs that the run reads. The preset is none of those."""
    named = [record["settings"].get(name) for name in ("model", "prior_draws", "executable", "neighbours")]
    return [path for path in (*_data_paths(record), *named) if isinstance(path, str) and path != "bike"]


def origin_key(record: dict[str, Any]) -> str | None:
    """Return a digest of where the data were read from, or None if any were given in Python."""
    paths = _data_paths(record)
    if not paths or None in paths:
        return None
    return digest([os.path.realpath(str(path)) for path in paths], record.get("settings", {}).get("sheet"))


def _data_paths(record: dict[str, Any]) -> list[str | None]:
    sources = record.get("sources", {})
    named = [sources[name] for name in ("run", "shards", "data") if name in sources]
    return [path for entry in named for path in (entry if isinstance(entry, list) else [entry])]
