"""The marginal likelihood of a linear mixed model, from each group's cross products. It keeps no rows.

Its gradient is the joint density's, averaged over the effects (Fisher's identity).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.latent.nested import Elimination
from consensus_bary.regression.integrated.integral import (
    EffectDraws,
    Expansion,
    Integral,
    Parameters,
    batches,
)
from consensus_bary.regression.integrated.nested_rows import NestedRows

_BLOCK_VALUES = 100_000
# Beyond this signal, rounding swamps what is left of the squares, and the density counts as undefined.
_MOST_SIGNAL = 1e13
_MOST_SIGNAL_IN_SINGLE = 1e3  # for each outermost group, up to which effects are drawn in single precision


class ClosedForm(Integral):
    def __init__(self, nested: NestedRows, outcome: Array) -> None:
        """`outcome` is normal about the linear predictor. Its sd is the family's one extra, or is known."""
        rows = nested.rows
        by_group = nested.members[0]
        weights = np.ones(len(outcome)) if rows.weights is None else rows.weights
        if rows.se is not None:
            weights = weights / rows.se**2
        columns = np.vstack([rows.x.T, outcome if rows.offset is None else outcome - rows.offset])
        self.levels = nested.levels
        self._factors = nested.factors
        self._members = nested.members
        self._count = weights.sum()
        self._products = (columns * weights) @ columns.T
        self._curvature = np.stack([by_group.sum(nested.terms * term) for term in nested.terms * weights])
        self._all_curvature = self._curvature.sum(-1)
        with_terms = np.stack([by_group.sum(columns * term) for term in nested.terms * weights], 1)
        self._with_terms = with_terms.reshape(len(columns), -1)
        self._batch = _BLOCK_VALUES // (self._curvature.size + with_terms[0].size)

    def log_likelihood(self, at: Parameters, expansion: Expansion, gradient: Parameters | None) -> Array:
        spans = batches(len(at), self._batch)
        return np.concatenate([self._evaluate(at[span], gradient and gradient[span]) for span in spans])

    def draw(
        self, at: Parameters, expansion: Expansion, all_groups: int, rng: np.random.Generator
    ) -> Iterator[EffectDraws]:
        for span in batches(len(at), self._batch):
            is_mild = self._signal(at[span]).max() < _MOST_SIGNAL_IN_SINGLE * len(self.levels[-1])
            elimination = self._eliminate(at[span], np.float32 if is_mild else np.float64)[-1]
            yield EffectDraws(np.arange(len(at))[span], elimination.draw(rng))

    def _signal(self, at: Parameters) -> Array:
        """The effects' variance over the noise's, summed over the rows."""
        return ((self._all_curvature @ at.root) * at.root).sum((1, 2)) / _sigma(at)[:, 0] ** 2

    def _eliminate(self, at: Parameters, kind: Any = np.float64) -> tuple[Array, Array, Array, Elimination]:
        """In units of the noise: the residual as a combination of the columns, Λ, and b."""
        sigma = _sigma(at)
        residual = np.column_stack([-at.coefficients, np.ones(len(at))]) / sigma
        root = (at.root / sigma[:, None]).astype(kind)
        linear = (residual @ self._with_terms).astype(kind, copy=False)
        linear = linear.reshape(len(at), len(self._curvature), -1)
        curvature = self._curvature[None].astype(kind, copy=False)
        return residual, root, linear, Elimination(root, curvature, linear, self._factors, self._members)

    def _evaluate(self, at: Parameters, gradient: Parameters | None) -> Array:
        sigma = _sigma(at)
        residual, root, linear, elimination = self._eliminate(at)
        with_residual = residual @ self._products
        squares = np.vecdot(with_residual, residual)
        if gradient:
            affine = elimination.effects().affines[0]
            mean = affine[:, :, -1]
            moments = np.einsum("piag,pkag->pikg", affine, affine)
            grad_root = linear @ mean.transpose(0, 2, 1)
            grad_root -= (elimination.root_curvature @ moments.transpose(0, 1, 3, 2)).sum(1)
            grad_residual = (root @ mean).reshape(len(at), -1) @ self._with_terms.T - with_residual
            grad_unit = np.vecdot(grad_residual, residual) + (grad_root * root).sum((1, 2))
            gradient.coefficients[...] -= grad_residual[:, :-1] / sigma
            if at.extras:
                gradient.extras[0][...] -= (grad_unit[:, None] + self._count) / sigma
            gradient.root[...] += grad_root / sigma[:, None]
        values = elimination.log_integral - squares / 2 - self._count * np.log(sigma[:, 0])
        return np.where(self._signal(at) < _MOST_SIGNAL, values, np.nan)


def _sigma(at: Parameters) -> Array:
    """Known errors are in the rows' weights, and leave a noise of one."""
    return at.extras[0] if at.extras else np.ones((len(at), 1))
