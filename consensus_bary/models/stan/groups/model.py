"""A program together with what was found out about its groups."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.groups import Factor, Groups
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.models.stan.groups.variance import find_variance_parameters
from consensus_bary.models.stan.model import StanData, StanModel
from consensus_bary.models.stan.program import Program


@dataclass(frozen=True, eq=False)
class Claim:
    """An index, and the parameters that have an entry for each of its levels."""

    name: str
    axes: Mapping[str, int]  # of each parameter, the one that runs over the levels
    rows: Indices  # each row's level, counted from zero
    first: int = 1  # the number of the first level, in the user's data

    def on_rows(self, chosen: Indices) -> "Claim":
        return replace(self, rows=self.rows[chosen])


class GroupedStanModel(StanModel):
    """A shard keeps all the levels, and those without rows fall back on their prior."""

    def __init__(self, program: Program, data: StanData, claims: list[Claim]) -> None:
        super().__init__(program, data)
        self.claims = claims

    @cached_property
    def groups(self) -> Groups:
        groups = groups_of(self, self.claims)
        with np.errstate(all="ignore"):
            return replace(groups, variance=find_variance_parameters(self.density, groups.terms, stream(0)))

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        if points.shape[1] == self.dim:
            return super().constrain(points, names, seed)
        values = []
        for thetas in np.array_split(points, 1 + len(points) // 100):
            whole = np.zeros((len(thetas), self.dim))
            whole[:, self.groups.globals] = thetas
            values.append(super().constrain(whole, names, seed))
        return np.vstack(values)


def groups_of(model: StanModel, claims: list[Claim]) -> Groups:
    places, factors = coordinates_of(model), []
    for claim in claims:
        block = np.hstack([by_level(places[name], axis) for name, axis in claim.axes.items()])
        # Parameters with one entry per row are cut along with the rows.
        rows = claim.rows if claim.rows.max() < len(block) else np.arange(len(block))
        factors.append(Factor(claim.name, tuple(range(claim.first, claim.first + len(block))), block, rows))
    return Groups(model.dim, tuple(factors))


def coordinates_of(model: StanModel) -> dict[str, Indices]:
    """Where each parameter is in a point: in its own shape, or for a simplex and such as (array..., free)."""
    shapes, kinds = {v.name: v.shape for v in model.layout}, model.program.tree.declared("parameters")
    sizes = {v.name: v.size for v in model.layout} if model.dim == model.layout.size else model.free_sizes()
    places, start = {}, 0
    for name, size in sizes.items():
        own, start, shape = np.arange(start, start + size), start + size, shapes[name]
        if size != math.prod(shape):
            places[name] = own.reshape(*shape[: len(kinds[name].array_sizes)], -1)
        elif kinds[name].element == "matrix":  # arrays are laid out by rows, and matrices by columns
            places[name] = own.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        else:
            places[name] = own.reshape(shape)
    return places


def by_level(place: Indices, axis: int) -> Indices:
    return np.moveaxis(place, axis, 0).reshape(place.shape[axis], -1)
