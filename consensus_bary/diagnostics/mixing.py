"""R-hat, effective sample sizes and E-BFMI (Vehtari and others, 2021), of (chain, draw, column) arrays.

They equal ArviZ's, which takes two seconds to import in each process, and one column at a time.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import numpy as np
from scipy.special import ndtri

from consensus_bary.core.numerics import Array, Indices

_VALUES_AT_ONCE = 1_000_000
_MOST_THREADS = 4
_TAILS = (0.05, 0.95)


def _a_few_columns_at_a_time(statistic: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The statistic is given (column, chain, draw)."""

    def of_part(part: Array) -> Array:
        with np.errstate(all="ignore"):
            return statistic(np.ascontiguousarray(part, float))

    @wraps(statistic)
    def of_all(chains: Array) -> Array:
        columns = np.moveaxis(chains, -1, 0)
        parts = np.array_split(columns, min(1 + chains.size // _VALUES_AT_ONCE, len(columns)))
        if len(parts) == 1:
            found = of_part(parts[0])
        else:  # sorting and transforms leave the interpreter free
            with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
                found = np.concatenate(list(threads.map(of_part, parts)))
        return np.where(np.isnan(columns).any((1, 2)), np.nan, found)

    return of_all


@_a_few_columns_at_a_time
def rhat(columns: Array) -> Array:
    """The larger of the bulk's and the tails', both rank-normalised and split."""
    halves = _split(columns)
    folded = np.abs(halves - np.median(halves, (1, 2), keepdims=True))
    return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


@_a_few_columns_at_a_time
def bulk_ess(columns: Array) -> Array:
    return _ess(_normal_scores(_split(columns)))


@_a_few_columns_at_a_time
def tail_ess(columns: Array) -> Array:
    limits = np.quantile(columns, _TAILS, axis=(1, 2), keepdims=True)
    return np.min([_ess(_split(columns <= limit).astype(float)) for limit in limits], axis=0)


@_a_few_columns_at_a_time
def mean_ess(columns: Array) -> Array:
    return _ess(_split(columns))


def visit_shares(visited: Indices, count: int) -> tuple[Array, Array]:
    """The share of the (chain, draw) labels that each of so many has, and its Monte Carlo error."""
    visits = (visited[..., None] == np.arange(count)).astype(float)
    shares = visits.mean((0, 1))
    effective = np.where(shares * (1 - shares) > 0, mean_ess(visits), 1)
    return shares, np.sqrt(shares * (1 - shares) / np.nan_to_num(effective, nan=1.0))


def ebfmi(energy: Array) -> Array:
    """Of each chain, from (chain, draw)."""
    with np.errstate(all="ignore"):
        return np.mean(np.diff(energy) ** 2, axis=1) / energy.var(1, ddof=1)


def _split(columns: Array) -> Array:
    half = columns.shape[2] // 2
    return np.concatenate([columns[..., :half], columns[..., -half:]], axis=1)


def _normal_scores(columns: Array) -> Array:
    """Equal values share their average rank."""
    scores = np.empty(columns.shape)
    for column, own in zip(columns, scores, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks = counts.cumsum() - (counts - 1) / 2
        own[:] = ndtri((ranks - 3 / 8) / (column.size + 1 / 4))[places].reshape(own.shape)
    return scores


def _rhat(columns: Array) -> Array:
    between = columns.mean(2).var(1, ddof=1)
    within = columns.var(2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / columns.shape[2])


def _ess(columns: Array) -> Array:
    """Autocorrelations are summed in pairs, for as long as those are positive, and made to fall."""
    _, chains, length = columns.shape
    means = columns.mean(2, keepdims=True)
    spectrum = np.abs(np.fft.rfft(columns - means, 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(1))[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(1, ddof=1))
    correlations[:, 0] = 1
    last = max(length - 3, 0) // 2
    evens = correlations[:, : 2 * last + 1 : 2]
    pairs = evens + correlations[:, 1 : 2 * last + 2 : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1) & (np.arange(last + 1) < last)
    stop = np.arange(len(pairs)), is_summed.sum(1)
    rest = np.where((evens[stop] > 0) | (pairs[stop] >= 0), evens[stop], 0)
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=is_summed) - 1 + rest
    sizes = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    sizes = np.where(np.isfinite(pairs[:, 0]), sizes, np.nan)
    return np.where(np.ptp(columns, (1, 2)) < np.finfo(float).resolution, chains * length, sizes)
