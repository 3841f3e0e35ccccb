"""The Gaussian law of nested groups' z, where each innermost group's log likelihood is b·u − u·A·u/2.

This is a Cholesky factorisation that takes the innermost groups first, so that nothing fills in (Pinheiro and
Bates, 2000, section 2.2). Arrays have the points first and the groups last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.covariance import times_each


class Membership:
    """Which group each member is in, along an array's last axis. A group's members are neighbours."""

    def __init__(self, codes: Indices) -> None:
        is_first = np.r_[True, codes[1:] != codes[:-1]]
        self.firsts = np.flatnonzero(is_first)
        self._groups = is_first.cumsum() - 1
        self._is_trivial = bool(is_first.all())

    def __len__(self) -> int:
        return len(self.firsts)

    def sum(self, of_members: Array) -> Array:
        return of_members if self._is_trivial else np.add.reduceat(of_members, self.firsts, axis=-1)

    def spread(self, of_groups: np.ndarray) -> np.ndarray:
        return of_groups if self._is_trivial else of_groups.take(self._groups, axis=-1, mode="clip")


class NestedFactor(NamedTuple):
    """A grouping factor's place in the nesting. Terms are counted over all factors, innermost first."""

    number: int  # among the regression's factors
    terms: slice

    @property
    def size(self) -> int:
        return self.terms.stop - self.terms.start


@dataclass(frozen=True, eq=False)
class GaussianEffects:
    """For each factor, z = affine · (noise, 1), where the noise is standard normal.

    An affine is (points, terms, terms + 1, groups), over a group's own terms and those of the groups that it
    lies in.
    """

    affines: list[Array]

    def __getitem__(self, points: slice | Indices) -> "GaussianEffects":
        return GaussianEffects([affine[points] for affine in self.affines])

    def given(self, noises: Sequence[Array], members: Sequence[Membership]) -> "GaussianEffects":
        """With the noise fixed for the last few factors. Each is (points, its terms, its groups)."""
        affines = list(self.affines)
        first = len(self.affines) - len(noises)
        known = noises[-1]
        for depth in reversed(range(len(affines))):
            if depth < len(affines) - 1:
                known = members[depth + 1].spread(known)
                known = np.concatenate([noises[depth - first], known], 1) if depth >= first else known
            free = affines[depth].shape[2] - 1 - known.shape[1]
            shift = (
                np.einsum("pkag,pag->pkg", affines[depth][:, :, free:-1], known) + affines[depth][:, :, -1]
            )
            affines[depth] = np.concatenate([affines[depth][:, :, :free], shift[:, :, None]], 2)
        return GaussianEffects(affines)


class Elimination:
    """`curvature` is A, (1 or points, terms, terms, groups), and `linear` is b, (points, terms, groups)."""

    def __init__(
        self,
        root: Array,
        curvature: Array,
        linear: Array,
        factors: Sequence[NestedFactor],
        members: Sequence[Membership],
    ) -> None:
        self._factors = factors
        self._members = members
        transposed = root.transpose(0, 2, 1)
        self.root_curvature = times_each(transposed, curvature)  # ΛᵀA
        count, size, groups = linear.shape
        system = np.empty((count, size, size + 1, groups), linear.dtype)  # ΛᵀAΛ beside Λᵀb
        for term in range(size):
            system[:, term, :-1] = times_each(transposed, self.root_curvature[:, term])
        system[:, :, -1] = times_each(transposed, linear)
        self._pivots: list[Array] = []
        self._rows: list[Array] = []
        self._squares = np.zeros(count)
        for depth, factor in enumerate(factors):
            system = members[depth].sum(system) if depth else system
            for _ in range(factor.size):
                pivot, rest = 1 + system[:, 0, 0], system[:, 0, 1:]  # the 1 is the prior's
                row = rest / pivot[:, None]
                self._squares += np.vecdot(row[:, -1], rest[:, -1])
                system = system[:, 1:, 1:] - rest[:, :-1, None] * row[:, None]
                self._pivots.append(pivot)
                self._rows.append(row)

    @property
    def log_integral(self) -> Array:
        """Of all the groups' likelihoods over the prior of z."""
        return (self._squares - sum(np.log(pivot).sum(1) for pivot in self._pivots)) / 2

    def draw(self, rng: np.random.Generator) -> list[Array]:
        """Each factor's z, as (points, its terms, groups). By back-substitution, as in `effects`."""
        drawn: list[Array] = []
        later: list[Array] = []
        for depth, factor in reversed(list(enumerate(self._factors))):
            later = [self._members[depth + 1].spread(z) for z in later]
            for term in reversed(range(factor.terms.start, factor.terms.stop)):
                row = self._rows[term]
                pivot = self._pivots[term]
                z = rng.standard_normal(pivot.shape, np.float32) / np.sqrt(pivot) + row[:, -1]
                for place, known in enumerate(later):
                    z -= row[:, place] * known
                later.insert(0, z)
            drawn.insert(0, np.stack(later[: factor.size], 1))
        return drawn

    def effects(self) -> GaussianEffects:
        """By back-substitution, from the outermost groups in."""
        affines: list[Array] = []
        for depth, factor in reversed(list(enumerate(self._factors))):
            size = len(self._pivots) - factor.terms.start
            count, groups = self._pivots[factor.terms.start].shape
            affine = np.zeros((count, size, size + 1, groups))
            if affines:
                affine[:, factor.size :, factor.size :] = self._members[depth + 1].spread(affines[0])
            for own in reversed(range(factor.size)):
                row = self._rows[factor.terms.start + own]
                term = affine[:, own]
                term[:, own] = 1 / np.sqrt(self._pivots[factor.terms.start + own])
                term[:, -1] = row[:, -1]
                for later in range(own + 1, size):
                    term[:, later:] -= row[:, later - own - 1, None] * affine[:, later, later:]
            affines.insert(0, affine)
        return GaussianEffects(affines)
