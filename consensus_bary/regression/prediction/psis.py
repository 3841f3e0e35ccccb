"""Pareto-smoothed importance sampling for leave-one-out, for many rows at once.

Leaving a row out weights each draw by 1/likelihood. Only the largest weights are smoothed, so of the others
a sum is enough, and the draws may come a few at a time.
"""

import math

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.pareto import log_sum, smooth_tails, tail_length

_BLOCK_ROWS = 256


def highest_good_k(draws: int) -> float:
    return min(1 - 1 / math.log10(draws), 0.7)


class LeaveOneOut:
    def __init__(self, rows: int, draws: int) -> None:
        self._draws = draws
        # The largest log weights, ascending: the threshold of the tail, and then the tail.
        self._top = np.full((rows, tail_length(draws) + 1), -np.inf)
        self._other_weights, self._likelihoods = np.full((2, rows), -np.inf)  # logs of sums
        self._blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, rows, _BLOCK_ROWS)]

    def add(self, log_likelihood: Array) -> "LeaveOneOut":
        """(some draws, rows)."""
        count = len(log_likelihood)
        for rows in self._blocks:
            own = log_likelihood[:, rows].T
            merged = np.empty((len(own), count + self._top.shape[1]))
            merged[:, :count] = own
            merged[:, count:] = self._top[rows]
            self._likelihoods[rows] = np.logaddexp(self._likelihoods[rows], log_sum(merged[:, :count]))
            merged[:, :count] *= -1
            merged.sort()
            self._other_weights[rows] = np.logaddexp(self._other_weights[rows], log_sum(merged[:, :count]))
            self._top[rows] = merged[:, count:]
        return self

    def result(self) -> Array:
        """(3, rows): the log predictive density without the row, that with it, and k̂."""
        with np.errstate(all="ignore"):
            return np.hstack([self._finish(rows) for rows in self._blocks])

    def _finish(self, rows: slice) -> Array:
        largest = self._top[rows, -1]
        top = self._top[rows] - largest[:, None]
        smoothed, k = smooth_tails(top)
        tail = top[:, 1:]
        length = top.shape[1] - 1
        # A weight that is not smoothed, times its likelihood, is 1.
        above = np.logaddexp(math.log(self._draws - length), log_sum(smoothed - tail))
        below = np.logaddexp(self._other_weights[rows], largest + log_sum(np.c_[top[:, 0], smoothed]))
        return np.array([above - below, self._likelihoods[rows] - math.log(self._draws), k])
