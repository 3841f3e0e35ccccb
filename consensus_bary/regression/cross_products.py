"""A linear mixed model's log likelihood from its columns' cross products, without the rows."""

from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.numerics import Array

LEAST_NOISE = 1e-3  # of a standardised outcome. Below it, rounding would swamp what is left of the squares.


class CrossProducts:
    def __init__(self, x: Array, effects: Any, outcome: Array, weights: Array | None) -> None:
        """`effects` is sparse, with a column for each coordinate of a point."""
        weights = np.ones(len(outcome)) if weights is None else weights
        dense = np.column_stack([x, outcome])
        weighted = (sparse.diags_array(weights) @ effects).T.tocsr()
        self._count = weights.sum()
        self._dense = (dense.T * weights) @ dense
        self._mixed = np.ascontiguousarray((weighted @ dense).T)
        self.of_effects = weighted @ effects

    def __call__(
        self, coefficients: Array, effects: Array, sigmas: Array
    ) -> tuple[Array, Array, Array, Array]:
        """At each point: the log likelihood, and its gradient in the coefficients, effects and log sigma."""
        combinations = np.column_stack([-coefficients, np.ones(len(sigmas))])
        grad_dense = combinations @ self._dense - effects @ self._mixed.T
        grad_effects = combinations @ self._mixed - (self.of_effects @ effects.T).T
        precisions = sigmas[:, None] ** -2
        squares = (np.vecdot(combinations, grad_dense) - np.vecdot(effects, grad_effects)) * precisions[:, 0]
        values = -squares / 2 - self._count * np.log(sigmas)
        return values, grad_dense[:, :-1] * precisions, grad_effects * precisions, squares - self._count
