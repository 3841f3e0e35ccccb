"""What a shard's log density is regressed on: blocks of terms of ever higher degree, while affordable.

Where a degree has too many monomials, only those are kept that likelihoods mostly have: a change of every
width along some direction, as a noise scale or an intercept makes, and a skew in a single parameter.
"""

import math
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.polynomial import monomials_of

_HIGHEST_DEGREE = 6
_MOST_ENTRIES = 350_000  # of a tensor


@dataclass(frozen=True)
class AllMonomials:
    dim: int
    degree: int
    is_complete = True

    @property
    def size(self) -> int:
        return math.comb(self.dim + self.degree - 1, self.degree)

    def at(self, z: Array) -> Array:
        return monomials_of(self.dim, self.degree).at(z)

    def tensor(self, coefficients: Array) -> Array:
        return self.degree * monomials_of(self.dim, self.degree).spread(coefficients)


@dataclass(frozen=True, eq=False)
class AlongAxes:
    """For each parameter a: its power of this degree, and a power that is two lower times |z|²."""

    axes: Array  # each parameter's unit vector, as a row
    degree: int
    is_complete = False

    @property
    def size(self) -> int:
        return 2 * len(self.axes)

    def at(self, z: Array) -> Array:
        along = z @ self.axes.T
        lower = along ** (self.degree - 2)
        return np.hstack([lower * along**2, lower * np.vecdot(z, z)[:, None]])

    def tensor(self, coefficients: Array) -> Array:
        dim = len(self.axes)
        alone, with_radius = np.split(coefficients, 2)
        squares = (self.axes[:, :, None] * self.axes[:, None]).reshape(dim, -1)
        lower = self.axes if self.degree == 3 else squares
        tensor = lower.T @ (alone[:, None] * squares + with_radius[:, None] * np.eye(dim).ravel())
        return self.degree * monomials_of(dim, self.degree).symmetrised(tensor)


Block = AllMonomials | AlongAxes


def blocks_for(factor: Array, most_terms: float) -> list[Block]:
    """For points whose covariance has this factor. They are empty if not even a quadratic is affordable."""
    dim = len(factor)
    axes = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    blocks: list[Block] = []
    for degree in range(1, _HIGHEST_DEGREE + 1):
        choices: list[Block] = [AllMonomials(dim, degree)] * all(block.is_complete for block in blocks)
        choices += [AlongAxes(axes, degree)] * (degree in (3, 4) and dim > 3)
        room = most_terms - sum(block.size for block in blocks)
        if dim**degree > _MOST_ENTRIES or not (choices := [one for one in choices if one.size <= room]):
            break
        blocks.append(choices[0])
    return blocks if len(blocks) > 1 else []
