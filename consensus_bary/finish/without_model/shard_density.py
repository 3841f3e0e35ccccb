"""A polynomial for one shard's log density, by regression of the values that its sampler saved on its draws.

The terms are made orthonormal block by block, so that each coefficient has the same noise. Held-out draws
choose how many blocks to keep, and each block is shrunk by its share of noise.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from consensus_bary.core.numerics import Array, Indices, Mixture, covariance
from consensus_bary.core.numerics.polynomial import Polynomial
from consensus_bary.finish.without_model.terms import Block, blocks_for

_HELD_OUT = 6  # One draw in so many is.
_DRAWS_PER_TERM = (1.5, 4.0)  # the fewest, and the most that are worth their time beyond the first few
_PLENTY = 3_000
_RIDGE = 1e-11
_SLOWEST_DECAY = 10.0  # A degree's part may fall by so much less than the last one's did.
ROUGH = 0.5  # nats. One variable that was not saved leaves 0.7.


def most_terms(draws: int) -> float:
    return draws * (1 - 1 / _HELD_OUT) / _DRAWS_PER_TERM[0]


class _Regression(NamedTuple):
    """On orthonormal terms. The blocks are numbered by degree, with the constant as block 0."""

    factor: Array  # of the terms' cross products
    coefficients: Array
    sizes: Indices  # of the blocks
    draws: int  # that it was trained on
    order: int  # up to which the blocks help on held-out draws
    noise: float  # the variance that they leave there

    @classmethod
    def of(cls, design: Array, values: Array, sizes: Indices) -> "_Regression":
        is_held = np.arange(len(values)) % _HELD_OUT == 0
        trained = design[~is_held]
        products = trained.T @ trained
        factor = np.linalg.cholesky(products + _RIDGE * np.diag(products.diagonal()))
        coefficients = solve_triangular(factor, values[~is_held] @ trained, lower=True)
        # Each column leaves out the blocks beyond one order, from the second up.
        nested = coefficients[:, None] * (np.arange(sizes.sum())[:, None] < sizes.cumsum()[2:])
        predicted = design[is_held] @ solve_triangular(factor, nested, lower=True, trans=1)
        errors = np.mean((predicted - values[is_held, None]) ** 2, axis=0)
        return cls(
            factor, coefficients, sizes, len(trained), 2 + int(errors.argmin()), max(errors.min(), 1e-20)
        )

    @property
    def signals(self) -> Array:
        """The mean square of each block's coefficients, less their noise."""
        squares = np.add.reduceat(self.coefficients**2, self.sizes.cumsum() - self.sizes) / self.sizes
        return np.maximum(squares - self.noise, 0)

    @property
    def parts(self) -> Array:
        """The variance of each block over the draws."""
        return np.maximum(self.signals * self.sizes / self.draws, 1e-300)

    @property
    def shrinkage(self) -> Array:
        degrees = np.arange(len(self.sizes))
        return np.where(degrees <= 2, 1, self.signals / (self.signals + self.noise)) * (degrees <= self.order)


@dataclass(frozen=True, eq=False)
class ShardDensity:
    about: Mixture  # the moments of the draws that it rests on
    blocks: list[Block]  # all that were fitted, of which it keeps the first `order`
    order: int
    factor: Array  # of the terms' cross products, with a constant first
    coefficients: Array  # of the orthonormal terms
    variances: Array
    residual: float  # in nats, on held-out draws, beyond the rounding of the values
    left_out: float  # the variance that terms which were not fitted are taken to have, over the draws
    next_share: float  # the same for all the terms that are not kept, as a share of the last block that is

    @classmethod
    def fitted(cls, points: Array, values: Array, rounding: float, terms: float) -> "ShardDensity | None":
        """To distinct draws, with at most so many `terms`. None if those are too few for a quadratic."""
        about = Mixture.gaussian(points.mean(0), covariance(points))
        if not (blocks := blocks_for(about.factor, min(terms, most_terms(len(points))))):
            return None
        sizes = np.array([1, *(block.size for block in blocks)])
        count = min(len(points), _PLENTY + int(_DRAWS_PER_TERM[1] * sizes.sum()))
        used = np.arange(count) * len(points) // count
        design = _design(blocks, about.standardised(points[used]))
        fit = _Regression.of(design, values[used] - values.mean(), sizes)

        order = fit.order
        parts = fit.parts
        variances = fit.noise * fit.shrinkage
        unexplained = max(fit.noise - rounding**2, 0)
        is_smooth = unexplained < ROUGH**2
        most = np.inf
        if is_smooth and order > 2 and blocks[order - 1].is_complete:
            most = _SLOWEST_DECAY * parts[order] ** 2 / parts[order - 1]  # of the next degree's variance
        left_out = min(unexplained, most)
        next_share = min(left_out / parts[order], 1) if order > 2 else 0.0
        if is_smooth and order < len(blocks) and blocks[order].is_complete:
            # The next block was lost in the noise, which may yet hide so much of it.
            hidden = fit.signals[order + 1] + fit.noise * np.sqrt(2 / sizes[order + 1])
            variances[order + 1] = min(hidden, most * fit.draws / sizes[order + 1])
            left_out = 0.0
        shrunk = fit.coefficients * fit.shrinkage.repeat(sizes)
        variances = variances.repeat(sizes)
        return cls(
            about, blocks, order, fit.factor, shrunk, variances, unexplained**0.5, left_out, next_share
        )

    @property
    def polynomial(self) -> Polynomial:
        weights = solve_triangular(self.factor, self.coefficients, lower=True, trans=1)
        tensors = [
            block.tensor(weights[span])
            for block, span in zip(self.blocks[: self.order], self._spans, strict=False)
        ]
        return Polynomial(self.about.mean, self.about.factor, tensors)

    def errors_at(self, points: Array) -> tuple[float, Array]:
        """The expected variance of its error over these points; and there, a likeness of the next terms."""
        z = self.about.standardised(points)
        terms = solve_triangular(self.factor, _design(self.blocks, z).T, lower=True)
        last = self._spans[self.order - 1]
        likeness = self.next_share**0.5 * self.coefficients[last] @ terms[last]
        return float(self.variances @ terms.var(1)) + self.left_out * self._growth(z), likeness

    @property
    def _spans(self) -> list[slice]:
        return [
            slice(*ends) for ends in pairwise(accumulate((block.size for block in self.blocks), initial=1))
        ]

    def _growth(self, z: Array) -> float:
        """The variance over these points of a random polynomial of the first degree that is lacking.

        Its variance over the draws is one. Far out it grows as the Hermite polynomials do.
        """
        dim = z.shape[1]
        degree = 1 + sum(block.is_complete for block in self.blocks[: self.order])
        far = (
            (dim + 2 * degree - 2)
            * np.vecdot(z, z) ** (degree - 1)
            / np.prod(dim + np.arange(degree), dtype=float)
        )
        return float(degree * np.maximum(far, 1).mean() * z.var(0).mean())


def _design(blocks: list[Block], z: Array) -> Array:
    return np.hstack([np.ones((len(z), 1)), *(block.at(z) for block in blocks)])
