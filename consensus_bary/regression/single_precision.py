"""A density in single precision, where that is faster and is seen to be precise enough."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array

_WORTH_SINGLE = 1_000_000  # points times terms of the sum
_CHECKED = 4  # points
MOST_ROUNDING = 0.01  # nats


def roughly(
    density: Callable[[Array, Any], tuple[Array, Array]], points: Array, terms: int, power: float
) -> tuple[Array, Array]:
    """`density` takes points and a kind of float. It sums so many `terms`, and is tempered by `power`.

    Single precision must agree with double at the innermost point and the outermost ones. The error that they
    share is taken out: exp and log round with a bias, which grows with the rows.
    """
    if len(points) * terms < _WORTH_SINGLE or len(points) <= 4 * _CHECKED:
        return density(points, np.float64)
    offsets = np.abs(points - np.median(points, axis=0))
    outwards = np.argsort((offsets / (offsets.mean(0) + np.finfo(float).tiny)).max(1))
    checked = points[[*outwards[1 - _CHECKED :], outwards[0]]]
    with np.errstate(invalid="ignore"):
        errors = density(checked, np.float32)[0] - density(checked, np.float64)[0]
        # Untempered, and with the errors of all the shards added in quadrature.
        if not np.abs(errors - errors.mean()).max() < MOST_ROUNDING * math.sqrt(power):
            return density(points, np.float64)
    values, gradients = density(points, np.float32)
    return (values - errors.mean(), gradients) if np.isfinite(values).all() else density(points, np.float64)
