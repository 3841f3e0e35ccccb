"""A polynomial in many variables, with its gradient."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics.arrays import Array, Indices, batches


@dataclass(frozen=True, eq=False)
class Polynomial:
    """In z, where a point is centre + factor · z. It has no constant term."""

    centre: Array
    factor: Array
    tensors: list[Array]  # symmetric. The k-th, from one, adds its product with k copies of z, over k.

    def __call__(self, points: Array) -> tuple[Array, Array]:
        z, slopes = self.slopes(points)
        values = np.sum([np.vecdot(z, part) / order for order, part in enumerate(slopes, start=1)], axis=0)
        return values, np.sum(slopes, axis=0) @ self._whitening

    def slopes(self, points: Array) -> tuple[Array, list[Array]]:
        """z, and the gradient in it of each order's terms."""
        z = (points - self.centre) @ self._whitening.T
        return z, [
            np.broadcast_to(self.tensors[0], z.shape),
            *(_contracted(one, z) for one in self.tensors[1:]),
        ]

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.factor)


class Monomials(NamedTuple):
    """All those of one degree."""

    variables: Indices  # (monomials, degree)
    of_entries: Indices  # the monomial that each entry of a tensor multiplies

    def at(self, z: Array) -> Array:
        values = np.ones((len(self.variables), len(z)))
        for column in self.variables.T:
            values *= z.T[column]
        return values.T

    def spread(self, coefficients: Array) -> Array:
        """The symmetric tensor whose products with z have these coefficients."""
        return (coefficients / np.bincount(self.of_entries.ravel()))[self.of_entries]

    def symmetrised(self, tensor: Array) -> Array:
        return self.spread(np.bincount(self.of_entries.ravel(), tensor.ravel()).astype(float))


@cache
def monomials_of(dim: int, degree: int) -> Monomials:
    shape = (dim,) * degree
    keys = np.ravel_multi_index(tuple(np.sort(np.indices(shape).reshape(degree, -1), axis=0)), shape)
    distinct, of_entries = np.unique(keys, return_inverse=True)
    return Monomials(np.column_stack(np.unravel_index(distinct, shape)), of_entries.reshape(shape))


def _contracted(tensor: Array, z: Array) -> Array:
    """With each z along all its axes but one."""
    found = np.empty(z.shape)
    for rows in batches(len(z), tensor.size // (8 * len(tensor)) + 1):
        some = z[rows]
        rest = some @ tensor.reshape(len(tensor), -1)
        for _ in range(tensor.ndim - 2):
            rest = (some[:, None] @ rest.reshape(len(some), len(tensor), -1))[:, 0]
        found[rows] = rest
    return found
