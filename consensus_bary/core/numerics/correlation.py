"""Stan's transform from free numbers to a correlation matrix's Cholesky factor.

Each number is the inverse tanh of a canonical partial correlation (Lewandowski, Kurowicka and Joe, 2009).
"""

import numpy as np

from consensus_bary.core.numerics.arrays import Array, Indices


class CorrelationFactor:
    def __init__(self, angles: Array, entries: tuple[Indices, Indices], size: int) -> None:
        """`entries` has the row and column of each angle. Those below the diagonal that it omits are zero."""
        square = np.zeros((*angles.shape[:-1], size, size))
        square[..., *entries] = angles
        shrinkage = np.cosh(square)
        self._entries = entries
        self._partials = np.tanh(square)
        self._remainders = shrinkage / shrinkage.cumprod(-1)  # the length left in a row before each entry
        self.matrix = (self._partials + np.eye(size)) * self._remainders

    def pull_back(self, grad_matrix: Array) -> Array:
        """From a gradient in the factor to the one in the angles. Each shrinks the rest of its row."""
        sums = (grad_matrix * self.matrix).cumsum(-1)
        own = grad_matrix * self._remainders * (1 - self._partials**2)
        return (own - self._partials * (sums[..., -1:] - sums))[..., *self._entries]


def angles_of(factor: Array, entries: tuple[Indices, Indices]) -> Array:
    """The inverse of `CorrelationFactor`. The rows of the lower triangular `factor` may have any length."""
    later = np.sqrt(np.maximum(np.cumsum(factor[..., :0:-1] ** 2, -1)[..., ::-1], np.finfo(float).tiny))
    return np.arcsinh(factor[..., :-1][..., *entries] / later[..., *entries])
