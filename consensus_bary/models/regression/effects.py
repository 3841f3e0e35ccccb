"""Group effects, non-centred: a level's are diag(sd)·L·z, with z standard normal.

After the other parameters, a point holds every log sd, then the angles of each L, and then each block's z.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.draws import Axis, Label, Variable
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.core.numerics.correlation import CorrelationFactor


@dataclass(frozen=True)
class Varying:
    """What varies between the levels of one grouping factor."""

    name: str
    levels: tuple[Label, ...]
    terms: tuple[str, ...]
    blocks: tuple[int, ...]  # the terms, in runs that are correlated
    has_intercept: bool  # as its first term

    def for_each(self, classes: Sequence[Label]) -> "Varying":
        """With effects of its own for each class of the outcome. As in brms, classes are not correlated."""
        terms = tuple(f"{term} ({one})" for one in classes for term in self.terms)
        return replace(self, terms=terms, blocks=self.blocks * len(classes))

    def only(self, levels: Indices) -> "Varying":
        return replace(self, levels=tuple(self.levels[level] for level in levels))

    @property
    def spreads(self) -> list[Variable]:
        terms = Axis(f"{self.name}_term", self.terms)
        correlations = Variable(f"cor_{self.name}", (terms, Axis(f"{self.name}_other_term", self.terms)))
        return [Variable(f"sd_{self.name}", (terms,)), *[correlations] * (max(self.blocks) > 1)]

    @property
    def effects(self) -> Variable:
        axes = Axis(f"{self.name}_level", self.levels), Axis(f"{self.name}_term", self.terms)
        return Variable(f"r_{self.name}", axes)


@dataclass(frozen=True)
class Block:
    """Correlated terms of one factor."""

    factor: int
    size: int
    terms: slice  # among those of all factors
    angles: slice  # in a point
    z: slice  # in a point, as (terms, levels)

    def correlation(self, points: Array) -> CorrelationFactor:
        return CorrelationFactor(points[..., self.angles], pairs(self.size), self.size)


def lay_out(factors: tuple[Varying, ...], first_sd: int) -> Iterator[Block]:
    sizes = [(index, size) for index, factor in enumerate(factors) for size in factor.blocks]
    term, angle = 0, first_sd + sum(size for _, size in sizes)
    z = angle + sum(size * (size - 1) // 2 for _, size in sizes)
    for index, size in sizes:
        ends = term + size, angle + size * (size - 1) // 2, z + size * len(factors[index].levels)
        yield Block(index, size, *map(slice, (term, angle, z), ends))
        term, angle, z = ends


def means_of_terms(terms: int, means: int) -> Indices:
    """Which mean each of a factor's terms adds to."""
    return np.arange(terms) * means // terms


@cache
def pairs(size: int) -> tuple[Indices, Indices]:
    """The row and column of each angle."""
    return np.tril_indices(size, -1)


class BlockEffects:
    """One block's effects at some points, as (points, terms, levels), and the chain rule through them."""

    def __init__(self, block: Block, points: Array, sds: Array) -> None:
        self.block, self._sds = block, sds[:, block.terms, None]
        self._z = points[:, block.z].reshape(len(points), block.size, -1)
        self._factor = block.correlation(points) if block.size > 1 else None
        self._mixings = self._sds * self._factor.matrix if self._factor else self._sds
        self.values = self._mixings @ self._z if self._factor else self._sds * self._z

    def matrix(self) -> Any:
        """The sparse map from z to the effects, at the first point."""
        return sparse.kron(self._mixings[0], sparse.eye_array(self._z.shape[2]), "csr")

    def pull_back(self, in_effects: Array, gradients: Array, in_log_sds: Array) -> None:
        """Adds to the `gradients` of the points, of which `in_log_sds` is a view."""
        block, in_unscaled = self.block, self._sds * in_effects.reshape(self._z.shape)
        if not self._factor:
            in_log_sds[:, block.terms] += np.vecdot(in_unscaled, self._z)
            gradients[:, block.z] += in_unscaled[:, 0]
            return
        in_factor = in_unscaled @ self._z.mT
        in_log_sds[:, block.terms] += np.vecdot(in_factor, self._factor.matrix)
        gradients[:, block.angles] += self._factor.pull_back(in_factor)
        gradients[:, block.z] += (self._factor.matrix.mT @ in_unscaled).reshape(len(gradients), -1)
