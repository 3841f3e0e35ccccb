"""Whether some combination of columns lies on a few rows, so that their sums give those rows away.

With H the hat matrix of the columns and a constant, the largest eigenvalue of H's block for a set of rows is
the most of its sum of squares that any combination has on them. For one row, that is its leverage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices

_RANK_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-12


class FewRows(NamedTuple):
    """A combination of columns that lies on a few rows."""

    rows: Indices
    coefficients: Array  # of the columns, each in units of its own spread


def few_rows(columns: Array, most: int, share: float) -> Iterator[FewRows]:
    """Yield sets of up to `most` rows on which a combination of the columns has this share of its squares.

    There are too many sets to try. So each row of high leverage starts one, which grows greedily.
    """
    if most < 1:
        return
    basis, to_coefficients = _orthonormal(columns)
    leverages = np.vecdot(basis, basis)
    # The leverages of a set add up to at least its eigenvalue, so one of them is this high.
    starts = np.flatnonzero(leverages >= share / most)
    for start in starts[np.argsort(-leverages[starts])]:
        for rows in _growing_sets(basis, leverages, int(start), most):
            _, sizes, directions = np.linalg.svd(basis[rows], full_matrices=False)
            if sizes[0] ** 2 >= share:
                yield FewRows(rows, to_coefficients @ directions[0])
                break


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """Return a basis of the columns and a constant, and the map from its coordinates to coefficients."""
    scaled = columns / np.abs(columns).max(0, initial=np.finfo(float).tiny)
    scaled -= scaled.mean(0)
    spreads = np.linalg.norm(scaled, axis=0)
    scaled /= np.where(np.ptp(scaled, axis=0) > 0, spreads, np.inf)
    constant = np.full(len(columns), len(columns) ** -0.5)
    basis, sizes, directions = np.linalg.svd(np.column_stack([constant, scaled]), full_matrices=False)
    kept = sizes > _RANK_TOLERANCE
    return basis[:, kept], (directions[kept].T / sizes[kept])[1:]


def _growing_sets(basis: Array, leverages: Array, start: int, most: int) -> Iterator[Indices]:
    """Yield ever larger sets, each with the row whose removal most raises the leverage of `start`.

    This is a pivoted Cholesky factorisation of I − H.
    """

    def residual_column(row: int) -> Array:
        column = -basis @ basis[row]
        column[row] += 1
        return column

    rows = [start]
    yield np.array(rows)
    covariances = residual_column(start)
    variances = 1 - leverages
    factor = np.empty((len(basis), 0))
    while len(rows) < min(most, len(basis)):
        gains = covariances**2 / np.maximum(variances, _NEGLIGIBLE)
        gains[rows] = -1
        row = int(gains.argmax())
        rows.append(row)
        yield np.array(rows)
        pivot = (residual_column(row) - factor @ factor[row]) / np.sqrt(max(variances[row], _NEGLIGIBLE))
        covariances = covariances - pivot * pivot[start]
        variances = variances - pivot**2
        factor = np.column_stack([factor, pivot])
