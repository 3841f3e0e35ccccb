"""Large crossed terms, whose Schur complement is too dense to form.

An incomplete Cholesky factor takes its place (Meijerink and van der Vorst, 1977). What that misses lies
mostly in a few directions, such as a department whose students rate only its own lecturers. Lanczos iteration
finds those, and they are rescaled. Conjugate gradients then need few steps (Pandolfi, Papaspiliopoulos and
Zanella, 2024).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from consensus_bary.core.numerics import Array

_RANKS = (40, 160, 640)
_WORTH_RESCALING = 0.12  # an eigenvalue's distance from one
_WORTH_MORE = 0.7  # likewise
_MOST_STEPS = 60
_TOLERANCE = 1e-4
_MOST_PRODUCTS = 20_000_000  # at a time


@dataclass(frozen=True, eq=False)
class Deflation:
    """Rescales some orthonormal `directions` of the coordinates in `span`."""

    span: slice
    directions: Array  # as rows
    scales: Array

    def __call__(self, values: Array, power: float = 1.0) -> Array:
        """Along the last axis."""
        scaled = values.copy()
        own = values[..., self.span]
        scaled[..., self.span] += (own.dot(self.directions.T) * (self.scales**power - 1)).dot(self.directions)
        return scaled


class CrossedTerms:
    """Their precision is `curvature` − GᵀG, where G is `explained`. `spans` are the terms, from zero."""

    def __init__(
        self,
        curvature: sparse.csr_array,
        explained: sparse.csr_array,
        spans: list[slice],
        floors: list[float],
    ) -> None:
        self._curvature = curvature
        self._explained = explained
        self._transposed = explained.T.tocsr()
        self.spans = spans
        self.precisions = list[Array]()
        self.couplings = list[Any]()
        known = self._transposed
        for span, floor in zip(spans[::-1], floors[::-1], strict=True):
            own = known[span]
            links = curvature[span, : span.start]
            precision = np.maximum(np.abs(curvature.diagonal()[span] - own.multiply(own).sum(1)), floor)
            coupling = links - _product_on(links, own, known[: span.start].T.tocsr()) if span.start else links
            if span.start:
                known = sparse.hstack(
                    [known[: span.start], coupling.T.multiply(precision**-0.5)], format="csr"
                )
            self.precisions.insert(0, precision)
            self.couplings.insert(0, coupling)
        self.deflation = self._deflation(curvature.shape[0])

    def solve(self, columns: Array) -> Array:
        def deflated(values: Array) -> Array:
            return self.deflation(values.T).T

        def operator(values: Array) -> Array:
            return deflated(self._whitened(deflated(values)))

        return self._place(deflated(_conjugate_gradients(operator, deflated(self._pull_back(columns)))))

    def _place(self, noise: Array) -> Array:
        z = np.empty(noise.shape)
        for span, precision, coupling in zip(self.spans, self.precisions, self.couplings, strict=True):
            root = np.sqrt(precision)[:, None]
            z[span] = (noise[span] - (coupling @ z[: span.start] / root if span.start else 0)) / root
        return z

    def _pull_back(self, grad_z: Array) -> Array:
        grad_z = grad_z.copy()
        for span, precision, coupling in [*zip(self.spans, self.precisions, self.couplings, strict=True)][
            ::-1
        ]:
            if span.start:
                grad_z[: span.start] -= coupling.T @ (grad_z[span] / precision[:, None])
            grad_z[span] /= np.sqrt(precision)[:, None]
        return grad_z

    def _whitened(self, noise: Array) -> Array:
        """The precision of the noise, which is the identity where the incomplete factor is right."""
        z = self._place(noise)
        return self._pull_back(self._curvature @ z - self._transposed @ (self._explained @ z))

    def _deflation(self, size: int) -> Deflation:
        def shortfall(vector: Array) -> Array:
            return vector.ravel() - self._whitened(vector.reshape(size, 1)).ravel()

        start = np.random.default_rng(0).standard_normal(size)
        if not np.isfinite(first := shortfall(start)).all():
            raise np.linalg.LinAlgError
        gaps = np.zeros(0)
        vectors = np.zeros((size, 0))
        # The length of `first` is about the root of the sum of the squared gaps.
        for rank in _RANKS if np.linalg.norm(first) > _WORTH_RESCALING / 4 else ():
            try:
                operator = LinearOperator((size, size), shortfall, dtype=float)
                gaps, vectors = eigsh(operator, min(rank, size // 3), v0=start, tol=0.1)
            except ArpackError:
                break
            if np.abs(gaps).min() < _WORTH_MORE or rank > size // 3:
                break
        kept = np.abs(gaps) > _WORTH_RESCALING
        scales = np.maximum(np.abs(1 - gaps[kept]), 1e-12) ** -0.5
        return Deflation(slice(0, size), np.ascontiguousarray(vectors[:, kept].T), scales)


def _product_on(
    pattern: sparse.csr_array, left: sparse.csr_array, right: sparse.csr_array
) -> sparse.csr_array:
    """left · right, only where the pattern has an entry."""
    step = 1 + int(_MOST_PRODUCTS * left.shape[0] / (1 + np.diff(right.indptr)[left.indices].sum()))
    blocks = (slice(first, first + step) for first in range(0, left.shape[0], step))
    return sparse.vstack([(left[rows] @ right).multiply(pattern[rows] != 0) for rows in blocks], format="csr")


def _conjugate_gradients(operator: Callable[[Array], Array], columns: Array) -> Array:
    """All the columns at once, which SciPy's cannot do."""
    solution = np.zeros(columns.shape)
    residual = columns.copy()
    direction = columns.copy()
    squares = first_squares = (residual**2).sum(0)
    for _ in range(_MOST_STEPS):
        if (squares <= _TOLERANCE**2 * first_squares).all():
            break
        moved = operator(direction)
        size = squares / np.maximum(np.abs((direction * moved).sum(0)), 1e-300)
        solution += size * direction
        residual -= size * moved
        squares, earlier = (residual**2).sum(0), squares
        direction = residual + squares / np.maximum(earlier, 1e-300) * direction
    return solution
