"""Names for the array types used throughout, and two helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

_BATCH_VALUES = 200_000  # so that a batch's arrays stay in the cache


def batches(count: int, size: int) -> list[slice]:
    """Runs of so many rows, each of which has `size` values."""
    step = max(1, _BATCH_VALUES // size)
    return [slice(first, first + step) for first in range(0, count, step)]


def checked_array(saved: object, *shape: int) -> Array:
    """Finite numbers from a file, or ValueError. A size of −1 may be any."""
    array = np.array(saved, float)
    array = array.reshape([max(size, 0) for size in shape]) if not array.size else array
    fits = array.ndim == len(shape) and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
    if not (fits and np.isfinite(array).all()):
        raise ValueError(f"expected {' × '.join(map(str, shape)) or 'one'} finite numbers")
    return array
