"""JSON Lines: one object on each line, whose keys name the columns."""

import json
import re
from pathlib import Path
from typing import Any

from consensus_bary.core import InputError
from consensus_bary.readers.stan_json import without_repeated_keys
from consensus_bary.readers.tables.labels import LARGEST_EXACT
from consensus_bary.readers.text import open_text

_OBJECT_AT_LINE_START = re.compile(r"""(?m)^[\s\ufeff]*(?:\[\s*)?\{\s*["'“][^\n]*:""")
_REMARKS = ("//", "#", "```")


def is_json(path: Path, encoding: str) -> bool:
    with open_text(path, encoding) as stream:
        return bool(_OBJECT_AT_LINE_START.search(stream.read(1000)))


def read_json_lines(path: Path, encoding: str) -> tuple[dict[str, list[Any]], list[int]]:
    """The columns, and each row's line. A key that a row lacks is missing there."""
    columns: dict[str, list[Any]] = {}
    lines: list[int] = []
    decoder = json.JSONDecoder(object_pairs_hook=without_repeated_keys)
    with open_text(path, encoding) as stream:
        for number, line in enumerate(stream, 1):
            text = line.strip(" \t\n\0\x1a\ufeff")
            if not text or text.startswith(_REMARKS):
                continue
            record = _record(decoder, text, f"{path}, line {number}")
            for key in [key for key in record if key not in columns]:
                columns[key] = [None] * len(lines)
            for key, cells in columns.items():
                cell: Any = record.get(key)
                # JSON has one type of number, so 12.0 is 12.
                cells.append(int(cell) if _is_whole(cell) else cell)
            lines.append(number)
    return columns, lines


def _is_whole(cell: Any) -> bool:
    return type(cell) is float and cell.is_integer() and abs(cell) <= LARGEST_EXACT


def _record(decoder: json.JSONDecoder, text: str, place: str) -> dict[str, Any]:
    cure = 'A table in JSON has one whole object on each line, like {"y": 1, "x": 2.5}.'
    try:
        record = decoder.decode(text)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{place}, column {error.colno}: not valid JSON ({error.msg}). {cure}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{place} has brackets too deep or a number too long. {cure}") from None
    if not isinstance(record, dict):
        raise InputError(f"{place} is not an object. {cure}")
    return record
