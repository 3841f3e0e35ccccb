"""The bytes and the JSON of a folder's files."""

from pathlib import Path
from typing import Any

import orjson

from consensus_bary.core import InputError
from consensus_bary.core.writing import replacing

RESUME = "Put that right and run the same command again: finished shards are kept."


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path, RESUME) as file:
        file.write(content)


def json_bytes(content: Any, indent: bool = True) -> bytes:
    """Strict JSON: NaN and infinity become null."""
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE | (orjson.OPT_INDENT_2 if indent else 0)
    return orjson.dumps(content, option=options, default=lambda value: value.tolist())


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = orjson.loads(path.read_bytes())
    except (OSError, orjson.JSONDecodeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it, or run again with --force.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} was not written by consensus-bary. Restore it, or run again with --force.")
    return content


def as_saved(content: dict[str, Any]) -> dict[str, Any]:
    """As it will read back from JSON, so that a fresh result and a loaded one are the same."""
    return orjson.loads(json_bytes(content))
