"""A regression's linear predictors: the mean's, or one for each class, and any of the family's extras'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array
from consensus_bary.regression.links import Link

_FEWEST_COLUMNS = 40
_MOST_SHARE = 0.05  # of entries that are not zero


@dataclass(frozen=True)
class Predictor:
    """A link, fixed effects and components. The means come first, and then any of the family's extras."""

    link: Link
    columns: slice  # of the fixed effects, in the design
    coefficients: slice  # of the fixed effects, in a point
    components: tuple[int, ...] = ()  # the numbers of those that add to it
    origin: float = 0.0  # its value where every column is zero
    unit: float = 1.0  # what it is multiplied by in the formula's units


class Columns:
    """Some rows of the design, as each predictor reads them."""

    def __init__(
        self,
        predictors: Sequence[Predictor],
        x: Array,
        prepare: Callable[[Array, slice], tuple[Any, Any]] = lambda own, _: (own, own.T),
    ) -> None:
        """`prepare` gives one formula's columns and their transpose, in whatever form multiplies fastest."""
        spans = {one.columns.start: one.columns for one in predictors}
        prepared = {first: prepare(x[:, span], span) for first, span in spans.items()}
        self.predictors = predictors
        self.matrices, self._transposed = zip(
            *(prepared[one.columns.start] for one in predictors), strict=True
        )

    def __call__(self, points: Array, offsets: Sequence[Array | None] = ()) -> list[Array]:
        """Each predictor, as (points, rows). The first few have `offsets`."""
        etas = []
        for one, transposed in zip(self.predictors, self._transposed, strict=True):
            eta = points[:, one.coefficients] @ transposed
            etas.append(eta + one.origin if one.origin else eta)
        for eta, offset in zip(etas, offsets, strict=False):
            if offset is not None:
                eta += offset
        return etas

    def pull_back(self, grad_etas: Sequence[Array]) -> Array:
        """From a gradient in each predictor to one in the coefficients."""
        parts = [grad_eta @ x for grad_eta, x in zip(grad_etas, self.matrices, strict=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


class SparseColumns:
    """Standardised columns that were mostly zeros, as a factor's are: a sparse matrix, plus a constant row.

    It multiplies dense arrays on its left, as the matrix itself would.
    """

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
