"""Digests by which a run recognises its own data and settings."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A SHA-256 of nested mappings, sequences, arrays and scalars, by value."""
    hasher = hashlib.sha256()
    _feed(hasher, parts)
    return hasher.hexdigest()


def _feed(hasher: Any, value: Any) -> None:
    if isinstance(value, np.ndarray):
        hasher.update(f"array {value.dtype} {value.shape}".encode())
        hasher.update(np.ascontiguousarray(value).reshape(-1))
    elif isinstance(value, Mapping):
        _feed(hasher, sorted(value.items(), key=lambda item: item[0]))
    elif isinstance(value, list | tuple):
        hasher.update(f"list {len(value)}".encode())
        for item in value:
            _feed(hasher, item)
    else:
        hasher.update(f"{value.item() if isinstance(value, np.generic) else value!r};".encode())
