"""Pareto smoothing of importance weights (Vehtari and others, 2024), for many sets of weights at once."""

import math

import numpy as np

from consensus_bary.core.numerics import Array

_FLAT = 1e-10  # log weights that differ by no more are equal but for rounding
_UNDERFLOW = -700.0  # of a log weight


def tail_length(draws: int) -> int:
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws)))


def smooth_tails(top: Array) -> tuple[Array, Array]:
    """The smoothed log weights of each tail, and its k̂.

    A row of `top` has the tail's threshold and then the tail, as log weights that rise to zero.
    """
    with np.errstate(all="ignore"):
        tail = top[:, 1:]
        threshold = np.exp(top[:, :1])
        length = top.shape[1] - 1
        k, scale = _fit(np.exp(tail) - threshold)
        quantiles = np.expm1(-k[:, None] * np.log1p(-(np.arange(length) + 0.5) / length))
        smoothed = np.minimum(np.log(threshold + quantiles * (scale / k)[:, None]), 0)
    is_fitted = np.isfinite(smoothed).all(1) & (length > 4) & (tail[:, length // 4] > _UNDERFLOW)
    k = np.where(top[:, 0] > -_FLAT, 0.0, np.where(is_fitted, k, np.inf))
    return np.where(is_fitted[:, None], smoothed, tail), k


def _fit(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' (2009) shape and scale for each ascending row, the shape drawn towards 0.5."""
    length = excess.shape[1]
    points = 30 + int(math.sqrt(length))
    quartile = excess[:, [int(length / 4 + 0.5) - 1]]
    # Repeated draws can tie with the threshold.
    quartile = np.where(quartile > 0, quartile, excess.mean(1, keepdims=True))
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.stack([np.log1p(-theta[:, None] * excess).mean(1) for theta in grid.T], 1)
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    theta = (grid * np.exp(profile - log_sum(profile)[:, None])).sum(1)
    shape = np.log1p(-theta[:, None] * excess).mean(1)
    return (length * shape + 5) / (length + 10), -shape / theta


def log_sum(values: Array) -> Array:
    """Along rows. Several times as fast as SciPy's."""
    top = np.nan_to_num(values.max(1))
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top[:, None]).sum(1))
