"""Requests and answers as files. Each is one JSON object, with a checksum of all that it holds."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

from consensus_bary.core import InputError
from consensus_bary.formula.design.row_record import RowRecord
from consensus_bary.output.folder.files import as_saved, write_atomically

Message = dict[str, Any]
REQUEST = "consensus-bary request"
ANSWER = "consensus-bary answer"
DESCRIBE = "describe"
FIT = "fit"
EVALUATE = "evaluate"
DONE = "done"
VERSION = 1
_LARGEST = 500_000_000  # bytes
_FIELDS = {"study": str, "exchange": int, "stage": str}
_OWN_FIELDS: dict[str, dict[str, type]] = {
    REQUEST: {"sites": list, "settings": dict},
    ANSWER: {"site": str, "request": str, "rows": int, "fingerprint": str},
}
_CURES = {REQUEST: "Ask the coordinator to send it again.", ANSWER: "Ask the site to send it again."}


def sealed(kind: str, content: Message) -> Message:
    message = as_saved({"format": kind, "version": VERSION} | content)
    return message | {"checksum": _checksum(message)}


def _checksum(message: Message) -> str:
    """Of the values, so that a file may be indented anew or have its line ends changed on the way."""
    rest = {name: value for name, value in message.items() if name != "checksum"}
    return hashlib.sha256(orjson.dumps(rest, option=orjson.OPT_SORT_KEYS)).hexdigest()


def write_message(path: Path, message: Message) -> None:
    write_atomically(path, message_bytes(message))


def message_bytes(message: Message) -> bytes:
    """A line for each entry, so that a person can see what there is."""
    lines = (b" %b: %b" % (orjson.dumps(name), orjson.dumps(value)) for name, value in message.items())
    return b"{\n" + b",\n".join(lines) + b"\n}\n"


def is_answer(path: Path) -> bool:
    try:
        return bool(read_message(path, ANSWER))
    except InputError:
        return False


def read_message(path: Path, kind: str) -> Message:
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST:
            raise InputError(
                f"{path} is {'too large for' if path.is_file() else 'not the file of'} a {kind}."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    with refusing_damage(path, kind):
        message = orjson.loads(content.decode(json.detect_encoding(content)))
        if not isinstance(message, dict) or message.get("format") != kind:
            raise InputError(f"{path} is not a {kind}. {_CURES[kind]}")
        if message["version"] != VERSION:
            raise InputError(
                f"{path} has version {message['version']!r} of its format, and this release has {VERSION}. "
                "The coordinator and the sites should install the same release."
            )
        if message["checksum"] != _checksum(message):
            raise ValueError("it has changed since it was written")
        for name, own in (_FIELDS | _OWN_FIELDS[kind]).items():
            if type(message[name]) is not own:
                raise ValueError(f"its {name} is of the wrong type")
        return message


def is_same_table(one: str, other: str) -> bool:
    """Return whether two fingerprints agree, also in a study that an earlier release began."""
    return RowRecord.of_site(0, one).tables == RowRecord.of_site(0, other).tables


@contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Around whatever takes a message apart. Anyone may have written it, and its checksum too."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        what = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged ({what[:200]}). {_CURES[kind]}") from None
