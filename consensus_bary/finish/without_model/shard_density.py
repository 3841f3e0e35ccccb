"""A polynomial for one shard's log density, by regression of the values that its sampler saved on its draws.

The terms are made orthonormal block by block, so that each coefficient has the same noise. Held-out draws
choose how many blocks to keep, and each block is shrunk by its share of noise.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import solve_triangular

from consensus_bary.core.numerics import Array, Mixture, covariance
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
        used = np.linspace(
            0, len(points) - 1, min(len(points), _PLENTY + int(_DRAWS_PER_TERM[1] * sizes.sum()))
        )
        used = used.astype(int)
        design, values = _design(blocks, about.standardised(points[used])), values[used] - values.mean()
        is_held = np.arange(len(used)) % _HELD_OUT == 0
        trained = design[~is_held]
        products = trained.T @ trained
        factor = np.linalg.cholesky(products + _RIDGE * np.diag(products.diagonal()))
        coefficients = solve_triangular(factor, values[~is_held] @ trained, lower=True)

        nested = coefficients[:, None] * (np.arange(sizes.sum())[:, None] < sizes.cumsum()[2:])
        predicted = design[is_held] @ solve_triangular(factor, nested, lower=True, trans=1)
        errors = np.mean((predicted - values[is_held, None]) ** 2, axis=0)
        order, noise = 2 + int(errors.argmin()), max(float(errors.min()), 1e-20)

        squares = np.add.reduceat(coefficients**2, sizes.cumsum() - sizes) / sizes
        signals = np.maximum(squares - noise, 0)
        shrinkage = np.where(np.arange(len(sizes)) <= 2, 1, signals / (signals + noise))
        shrinkage[order + 1 :] = 0
        variances, parts = noise * shrinkage, signals * sizes / len(trained)
        unexplained = max(noise - rounding**2, 0)
        last = blocks[order - 1]
        most = np.inf
        if order > 2 and last.is_complete and unexplained < ROUGH**2:
            most = _SLOWEST_DECAY * parts[order] ** 2 / max(parts[order - 1], 1e-300)
        left_out = unexplained if most == np.inf else min(unexplained, most)
        if order < len(blocks) and blocks[order].is_complete and unexplained < ROUGH**2:
            # The next block was lost in the noise, which may yet hide so much of it.
            hidden = signals[order + 1] + noise * np.sqrt(2 / sizes[order + 1])
            variances[order + 1], left_out = min(hidden, most * len(trained) / sizes[order + 1]), 0.0
        next_share = min(unexplained, most) / max(parts[order], 1e-300) if order > 2 else 0.0
        shrunk, variances = coefficients * shrinkage.repeat(sizes), variances.repeat(sizes)
        return cls(
            about, blocks, order, factor, shrunk, variances, unexplained**0.5, left_out, min(next_share, 1)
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
        dim, degree = z.shape[1], 1 + sum(block.is_complete for block in self.blocks[: self.order])
        far = (
            (dim + 2 * degree - 2)
            * np.vecdot(z, z) ** (degree - 1)
            / np.prod(dim + np.arange(degree), dtype=float)
        )
        return float(degree * np.maximum(far, 1).mean() * z.var(0).mean())


def _design(blocks: list[Block], z: Array) -> Array:
    return np.hstack([np.ones((len(z), 1)), *(block.at(z) for block in blocks)])
