"""Files that ship with the package, and the user's own."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def resource(*names: str) -> Path:
    # A wheel holds these folders inside the package. A checkout has them beside it.
    packaged = _PACKAGE.joinpath(*names)
    return packaged if packaged.exists() else _PACKAGE.parent.joinpath(*names)


def path_of(source: object) -> str | None:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else None


def user_cache() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("CONSENSUS_BARY_CACHE") or user_cache_path("consensus-bary"))
