"""Fields over areas: the intrinsic autoregression, and BYM2, which blends it with independent effects.

Each connected part of the map sums to zero, and is scaled to a typical variance of one. An island's effect is
independent (Riebler and others, 2016; Freni-Sterrantino, Ventrucci and Rue, 2018).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import sparse

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.covariance import CovarianceFactor
from consensus_bary.latent.structured import BasisFactor, Blend
from consensus_bary.regression.components.function import FunctionComponent, WithShare, codes_among

_TIED = 1e-8  # the gap below which two eigenvalues count as one
_MIXING_CONCENTRATION = 0.5

Pairs = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Icar(FunctionComponent):
    """Its levels are all the areas in the table of neighbours, whether or not they have rows."""

    neighbours: Pairs  # by their places among the levels

    function = "icar"
    label_arguments = (0,)
    needs_neighbours = True

    @classmethod
    def fixed_terms(cls, variables: Sequence[str], by: str | None, options: Mapping[str, Any]) -> list[str]:
        if len(variables) != 1 or by or options:
            raise InputError(f"{cls.function}() takes one column, of the areas' ids, and no options.")
        return []

    @classmethod
    def settle(cls, name: str, predictor: int, variables: Sequence[Any], options: Mapping[str, Any]) -> Self:
        areas, pairs = options["neighbours"]
        return cls(name, areas, ("field",), predictor, pairs)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def encode(self, variables: Sequence[Any]) -> tuple[Array, Indices]:
        cure = "Add each to that table. An island has a row with no second id."
        codes = codes_among(variables[0], self.levels, "The table of neighbours has no area", cure)
        return np.ones((len(codes), 1)), codes

    def places(self, codes: Indices) -> Indices:
        return codes[:, None]

    @property
    def _basis(self) -> Array:
        return _root(len(self.levels), self.neighbours)

    def factor(self, sds: Array, shapes: Array) -> CovarianceFactor:
        return BasisFactor(self._basis, super().factor(sds, shapes))


@dataclass(frozen=True)
class Bym2(WithShare, Icar):
    """Its `mixing` is the share of the variance that is spatial.

    Both parts are independent in the eigenvectors of the map, so one effect for each area is enough.
    """

    function = "bym2"
    share_name = "mixing"
    concentration = _MIXING_CONCENTRATION

    @property
    def _basis(self) -> Array:
        return _spectrum(len(self.levels), self.neighbours)[1]

    @property
    def blend(self) -> Blend:
        return Blend(_spectrum(len(self.levels), self.neighbours)[0], np.ones(len(self.levels)), 0.5)


@lru_cache(2)
def _root(size: int, pairs: Pairs) -> Array:
    variances, basis = _spectrum(size, pairs)
    return basis * np.sqrt(variances)


@lru_cache(2)
def _spectrum(size: int, pairs: Pairs) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the scaled intrinsic autoregression's covariance."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (size, size))
    links = links + links.T
    count, parts = connected_components(links)
    variances = np.ones(size)
    basis = np.eye(size)
    for areas in (np.flatnonzero(parts == part) for part in range(count)):
        if len(areas) > 1:
            own = links[areas][:, areas].toarray()
            precisions, vectors = _repeatable_eigh(np.diag(own.sum(1)) - own)
            unscaled = np.r_[0.0, 1 / precisions[1:]]
            variances[areas] = unscaled / np.exp(np.log(vectors**2 @ unscaled).mean())
            basis[np.ix_(areas, areas)] = vectors
    return variances, basis


def _repeatable_eigh(matrix: Array) -> tuple[Array, Array]:
    """Every worker must find the same basis, but LAPACK leaves signs and ties to the rounding errors."""
    values, vectors = np.linalg.eigh(matrix)
    ties = np.split(np.arange(len(values)), 1 + np.flatnonzero(np.diff(values) > _TIED))
    guides = np.random.default_rng(0).standard_normal((max(map(len, ties)), len(values)))
    for tied in ties:
        turn, triangle = np.linalg.qr((guides[: len(tied)] @ vectors[:, tied]).T)
        vectors[:, tied] = vectors[:, tied] @ (turn * np.sign(np.diag(triangle)))
    return values, vectors
