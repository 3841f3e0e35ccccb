"""Standardised columns that were mostly zeros, as a factor's are: a sparse matrix, plus a constant row."""

from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array

_FEWEST_COLUMNS = 40
_MOST_SHARE = 0.05  # of entries that are not zero


class SparseColumns:
    """It multiplies dense arrays on its left, as the matrix itself would."""

    __array_ufunc__ = None  # so that NumPy leaves the product to it

    def __init__(self, entries: Any, zeros: Array, is_transposed: bool = False) -> None:
        self._entries = entries
        self._zeros = zeros
        self._is_transposed = is_transposed
        self._reversed = entries.T.tocsr() if not is_transposed else entries

    @classmethod
    def of(cls, x: Array, zeros: Array) -> "SparseColumns | None":
        """`zeros` is what a zero has become in each column. None if a dense matrix is faster."""
        if x.shape[1] < _FEWEST_COLUMNS or (is_set := x != zeros).mean() > _MOST_SHARE:
            return None
        rows, columns = np.nonzero(is_set)
        return cls(sparse.csr_array((x[rows, columns] - zeros[columns], (rows, columns)), x.shape), zeros)

    @property
    def T(self) -> "SparseColumns":
        return SparseColumns(self._entries, self._zeros, not self._is_transposed)

    def __rmatmul__(self, left: Array) -> Array:
        product = (self._reversed @ left.T).T
        if self._is_transposed:
            return np.add(product, (left @ self._zeros)[:, None], order="C")
        return product + left.sum(1, keepdims=True) * self._zeros

    def weighted_products(self, weights: Array) -> Array:
        """XᵀWX."""
        sums = self._reversed @ weights + weights.sum() / 2 * self._zeros
        products = (self._reversed @ (sparse.diags_array(weights) @ self._entries)).toarray()
        return products + np.outer(sums, self._zeros) + np.outer(self._zeros, sums)
