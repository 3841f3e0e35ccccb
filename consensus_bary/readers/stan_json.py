"""Data for a Stan program, from Stan's JSON format or from a mapping."""

import itertools
import json
import numbers
import re
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.readers.text import read_text

_NON_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
# Far above any Stan program, and below NumPy's limit on axes.
_DEEPEST = 30
_EXAMPLE = '{"N": 2, "y": [0, 1]}'


def read_stan_data(source: Path | Mapping) -> dict[str, Any]:
    """Numbers as int or float, arrays as int64 or float64, tuples as dicts, arrays of tuples as lists."""
    name, data = ("The data", source) if isinstance(source, Mapping) else (str(source), _load(Path(source)))
    if not isinstance(data, Mapping):
        raise InputError(f"{name} must hold one JSON object with a key for each variable, like {_EXAMPLE}.")
    for key in data:
        if not isinstance(key, str):
            raise InputError(f"{name}: the key {key!r} is not text. Use the variable's name as its key.")
    return {key: _value(value, f"{name}: {key}", 0) for key, value in data.items()}


def _load(path: Path) -> Any:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. It should hold a JSON object, like {_EXAMPLE}.")
    # Stan takes a bare Inf, which the parser knows only as Infinity.
    if "Inf" in text:
        text = re.sub(r'(?<![\w"+])(?<!"-)Inf(?![\w"])', "Infinity", text)
    try:
        return json.loads(text, object_pairs_hook=without_repeated_keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except json.JSONDecodeError as error:
        found = error.doc[error.pos : error.pos + 30].partition("\n")[0]
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON at "
            f"{repr(found) if found else 'the end'}. {_syntax_cure(error)}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} has brackets too deep or a number too long to be Stan data. Check it."
        ) from None


def without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. A parser would otherwise keep the last of two equal keys, in silence."""
    found = dict(pairs)
    if len(found) < len(pairs):
        key, count = Counter(key for key, _ in pairs).most_common(1)[0]
        raise InputError(f"the key {key!r} is given {count} times. Keep one.")
    return found


def _syntax_cure(error: json.JSONDecodeError) -> str:
    before = error.doc[: error.pos].rstrip()
    rest = error.doc[error.pos :]
    if re.match(r'\s*"?[\w.]+"?\s*<-', error.doc):
        return "This is R's dump format. Write the data with cmdstanr::write_stan_json."
    if not rest.strip():
        return "The file is cut off, or lacks a closing bracket."
    if re.match(r",\s*[]}]", before[-1:] + rest) or re.match(r",\s*[]}]", rest):
        return "Remove the comma before the closing bracket."
    cures = {
        ("//", "/*", "#"): "Remove the comment: JSON has none.",
        ("```",): "Remove the code fence around the data.",
        ("'", "“", "”"): 'Use straight double quotes (").',
        ("NA", "None"): "Stan has no missing values: drop or fill them.",
    }
    fallback = f"{error.msg.removesuffix(' at')}. Stan's data look like {_EXAMPLE}."
    return next((cure for starts, cure in cures.items() if rest.startswith(starts)), fallback)


def _value(value: Any, place: str, depth: int) -> Any:
    if depth > _DEEPEST:
        raise InputError(f"{place} is nested more than {_DEEPEST} deep. Check its brackets.")
    if isinstance(value, Mapping):
        return _tuple(value, place, depth)
    if isinstance(value, list | tuple | range):
        return _array(list(value), place, depth)
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return _from_numpy(value, place, depth)
    return _scalar(value, place)


def _scalar(value: Any, place: str) -> int | float:
    if isinstance(value, numbers.Integral | np.bool_) and not isinstance(value, np.timedelta64):
        whole = int(value)
        # Through Decimal, since float() of a huge integer raises where Stan reads infinity.
        return whole if -(2**63) <= whole < 2**63 else float(Decimal(whole))
    if isinstance(value, float | np.floating | Decimal) or (
        isinstance(value, str) and _NON_FINITE.fullmatch(value)
    ):
        return float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        raise InputError(f"{place} is null. Stan has no missing values: drop or fill them.")
    if isinstance(value, str):
        raise InputError(
            f"{place} is the text {str(value)[:40]!r}, but Stan takes only numbers. Write numbers without "
            "quotes, and code categories as 1, 2, 3."
        )
    raise InputError(f"{place} is a {type(value).__name__}, but Stan takes only numbers. Convert it.")


def _tuple(slots: Mapping, place: str, depth: int) -> dict[str, Any]:
    by_number = {str(key): value for key, value in slots.items()}
    expected = [str(i + 1) for i in range(len(slots))]
    if not slots or set(by_number) != set(expected):
        raise InputError(
            f'{place} is an object, which Stan reads as a tuple, so its keys must be "1", "2" and so on. '
            "Write an array in square brackets, and give each variable a key at the top level."
        )
    return {key: _value(by_number[key], f"{place}.{key}", depth + 1) for key in expected}


def _from_numpy(value: Any, place: str, depth: int) -> Any:
    if np.ma.is_masked(value):
        raise InputError(f"{place} has masked entries. Stan has no missing values: drop or fill them.")
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind in "mM":
        raise InputError(f"{place} holds dates or times, but Stan takes only numbers. Convert it.")
    if array.dtype.kind not in "biuf" or not array.ndim:
        return _value(array.tolist(), place, depth)
    whole = array.dtype.kind != "f" and (not array.size or array.max() <= np.iinfo(np.int64).max)
    return array.astype(np.int64 if whole else np.float64, copy=False)


def _array(items: list, place: str, depth: int) -> np.ndarray | list:
    if (array := _plain_array(items)) is not None:
        return array
    # Places count from one, as Stan does.
    values = [_value(item, f"{place}[{i}]", depth + 1) for i, item in enumerate(items, 1)]
    for i, value in enumerate(values, 1):
        if _form(value) != _form(values[0]):
            raise InputError(
                f"{place}[{i}] is {_form(value)}, but entry 1 is {_form(values[0])}. Stan's arrays are "
                "rectangular: give every entry the same size."
            )
    return values if isinstance(values[0], dict | list) else np.array(values)


def _plain_array(items: list) -> np.ndarray | None:
    """A rectangular nest of lists of numbers, with no Python step per number. None for anything else."""
    shape = [len(items)]
    kinds = set(map(type, items))
    while kinds == {list} and len(lengths := set(map(len, items))) == 1 and len(shape) < _DEEPEST:
        shape += lengths
        items = list(itertools.chain.from_iterable(items))
        kinds = set(map(type, items))
    if not kinds <= {int, float, bool}:
        return None
    try:
        return np.array(items, np.float64 if float in kinds else np.int64).reshape(shape)
    except OverflowError:
        return None


def _form(value: Any) -> str:
    if isinstance(value, dict):
        return f"a tuple of {len(value)}"
    if isinstance(value, list):
        return f"an array of {len(value)} tuples"
    return (
        f"an array of size {' x '.join(map(str, value.shape))}"
        if isinstance(value, np.ndarray)
        else "a number"
    )
