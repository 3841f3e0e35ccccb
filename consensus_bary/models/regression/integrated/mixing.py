"""The matrix Λ that turns a row's standard normal z into its effects, and the chain rule through it."""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.regression.integrated.nested_rows import NestedFactor
from consensus_bary.models.regression.regression import Regression


class Mixing:
    """Λ is block diagonal, each block diag(sd)·L, with the innermost factor's terms first."""

    def __init__(self, regression: Regression, nesting: Sequence[int]) -> None:
        self._sds, self._blocks, self.factors = regression.sds, [], []
        order: list[int] = []
        for index in nesting:
            first = len(order)
            for block in (block for block in regression.blocks if block.factor == index):
                self._blocks.append((block, slice(len(order), len(order) + block.size)))
                order += range(block.terms.start, block.terms.stop)
            self.factors.append(NestedFactor(index, slice(first, len(order))))
        self.term_order = np.array(order)

    def __call__(self, points: Array) -> Array:
        """(points, terms, terms)."""
        sds = self._standard_deviations(points)
        matrices = sds[:, :, None] * np.eye(len(self.term_order))
        for block, span in self._blocks:
            if block.size > 1:
                matrices[:, span, span] = sds[:, span, None] * block.correlation(points).matrix
        return matrices

    def pull_back(self, points: Array, matrices: Array, in_matrices: Array, gradients: Array) -> None:
        """Adds to the points' `gradients`."""
        gradients[:, self._sds.start + self.term_order] += np.vecdot(in_matrices, matrices)
        sds = self._standard_deviations(points)
        for block, span in self._blocks:
            if block.size > 1:
                in_factor = sds[:, span, None] * in_matrices[:, span, span]
                gradients[:, block.angles] += block.correlation(points).pull_back(in_factor)

    def _standard_deviations(self, points: Array) -> Array:
        return np.exp(points[:, self._sds.start + self.term_order])


def mixed(matrices: Array, values: Array) -> Array:
    """Each point's matrix times its values, which are (points, terms, ...)."""
    flat = values.reshape(*values.shape[:2], -1)
    if flat.shape[1] == 1:  # matmul is slow for one term
        products = matrices * flat
    else:  # and one large product is faster than many small ones
        products = matrices.reshape(-1, flat.shape[1]) @ flat[0] if len(flat) == 1 else matrices @ flat
    return products.reshape(*matrices.shape[:2], *values.shape[2:])
