"""That some parameters have an entry for each level of an index, and the groups that follow from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from consensus_bary.core.groups import Factor, Groups
from consensus_bary.core.numerics import Array, Indices


class Searchable(Protocol):
    @property
    def dim(self) -> int: ...

    @property
    def coordinates(self) -> Mapping[str, Indices]:
        """Where each parameter is in a point, with the parameter's own leading axes."""

    def density(self, points: Array) -> tuple[Array, Array]: ...

    def with_indices(self, change: Callable[[Indices], Indices], names: Sequence[str]) -> "Searchable":
        """With other values in those of these integer arrays that it has. InputError if it refuses them."""


@dataclass(frozen=True, eq=False)
class Claim:
    """An index, and the parameters that have an entry for each of its levels."""

    name: str
    axes: Mapping[str, int]  # of each parameter, the one that runs over the levels
    rows: Indices  # each row's level, counted from zero
    first: int = 1  # the number of the first level, in the user's data

    def on_rows(self, chosen: Indices) -> "Claim":
        return replace(self, rows=self.rows[chosen])


def groups_of(model: Searchable, claims: Sequence[Claim]) -> Groups:
    places = model.coordinates
    factors = []
    for claim in claims:
        block = np.hstack([by_level(places[name], axis) for name, axis in claim.axes.items()])
        # Parameters with one entry per row are cut along with the rows.
        rows = claim.rows if claim.rows.max() < len(block) else np.arange(len(block))
        factors.append(Factor(claim.name, tuple(range(claim.first, claim.first + len(block))), block, rows))
    return Groups(model.dim, tuple(factors))


def by_level(place: Indices, axis: int) -> Indices:
    return np.moveaxis(place, axis, 0).reshape(place.shape[axis], -1)
