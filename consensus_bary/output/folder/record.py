"""`run.json`: how to repeat a run, and the keys by which a later one knows what it may reuse."""

import contextlib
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
        "result_key": digest(inputs_key, merging, fixes_result, VERSION),
    }
    return as_saved(record)
