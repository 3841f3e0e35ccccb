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
        self._count, self._dense = weights.sum(), (dense.T * weights) @ dense
        self._mixed, self.of_effects = np.ascontiguousarray((weighted @ dense).T), weighted @ effects

    def __call__(
        self, coefficients: Array, effects: Array, sigma: float
    ) -> tuple[float, Array, Array, float]:
        """The log likelihood, and its gradient in the coefficients, the effects and log sigma."""
        combination = np.append(-coefficients, 1.0)
        in_dense = self._dense.dot(combination) - self._mixed.dot(effects)
        in_effects = combination.dot(self._mixed) - self.of_effects @ effects
        precision = sigma**-2
        squares = (combination.dot(in_dense) - effects.dot(in_effects)) * precision
        value = -squares / 2 - self._count * np.log(sigma)
        return value, in_dense[:-1] * precision, in_effects * precision, squares - self._count
