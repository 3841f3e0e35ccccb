"""A program with its groups: which variables are global, and which have an entry for each level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.draws import Axis, Layout, Variable
from consensus_bary.core.groups import Factor, Groups
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.models.sharded import Grouped
from consensus_bary.models.stan.groups.variance import find_variance_parameters
from consensus_bary.models.stan.model import POWER, StanData, StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewritten import Multiple
from consensus_bary.models.stan.saved_draws import unconstrain_saved
from consensus_bary.models.stan.syntax.editing import code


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
    """A shard keeps all the levels, and those without rows fall back on their prior.

    The global parameters' log `prior` is a sum of multiples of log densities on a few groups, or else flat.
    """

    def __init__(
        self, program: Program, data: StanData, claims: list[Claim], prior: Sequence[Multiple] = ()
    ) -> None:
        super().__init__(program, data)
        self.claims = claims
        self._prior = [(multiple, StanModel(source, few)) for multiple, source, few in prior]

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

    def global_prior_gradient(self, thetas: Array) -> Array:
        total = np.zeros(thetas.shape)
        for multiple, model in self._prior:
            places, points = groups_of(model, self.claims).globals, np.zeros((len(thetas), model.dim))
            points[:, places] = thetas
            values, gradients = model.density(points)
            total += np.where(np.isfinite(values)[:, None], multiple * gradients[:, places], np.nan)
        return total

    def unconstrain_globals(self, values: Array, names: list[str]) -> Array:
        """As `unconstrain_saved`, for draws without the effects. Those are filled in, for a few groups."""
        model = self._prior[0][1] if self._prior else self
        filled = model.constrain(np.zeros((1, model.dim)))
        places, columns, points = groups_of(model, self.claims).globals, model.layout.columns(names), []
        for some in np.array_split(values, 1 + len(values) // 100):
            rows = np.repeat(filled, len(some), axis=0)
            rows[:, columns] = some
            points.append(unconstrain_saved(model, rows)[:, places])
        return np.vstack(points)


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


def sort_variables(model: GroupedStanModel, derived: Layout) -> tuple[Layout, list[str], Grouped]:
    """The global parameters, a label for each of their coordinates, and the rest."""
    tree, factors = model.program.tree, model.groups.factors
    declared = tree.declared("parameters", "transformed parameters", "generated quantities")
    sizes = {name: [code(tree, size) for size in kind.sizes] for name, kind in declared.items()}
    homes = {
        name: (axis, factor)
        for claim, factor in zip(model.claims, factors, strict=True)
        for name, axis in claim.axes.items()
    }
    # What is derived has levels if it is declared with the same size. It comes first, as the effects proper.
    by_size = {sizes[name][axis]: factor for name, (axis, factor) in homes.items()}
    homes = {
        name: (axis, by_size[size])
        for name in derived.names
        for axis, size in enumerate(sizes.get(name, []))
        if size in by_size
    } | homes

    def labelled(variable: Variable) -> Variable:
        if POWER in tree.declared("data"):  # such a program keeps the axes that it has as a flat model
            return variable
        (axis, factor), axes = homes[variable.name], list(variable.axes)
        axes[axis] = Axis(f"{factor.name}_level", factor.levels)
        return replace(variable, axes=tuple(axes))

    parameters, places = Layout(tuple(v for v in model.layout if v.name not in homes)), coordinates_of(model)
    labels = {
        int(place): label
        for v in parameters
        if v.name in places
        for place, label in zip(
            places[v.name].flat,
            v.labels if places[v.name].shape == v.shape else [v.name] * v.size,
            strict=False,
        )
    }
    grouped = Grouped(
        groups=model.groups,
        effects=Layout(tuple(labelled(v) for v in (*model.layout, *derived) if v.name in homes)),
        axes={name: axis for name, (axis, _) in homes.items()},
        derived=Layout(tuple(v for v in derived if v.name not in homes)),
    )
    return parameters, [labels[place] for place in sorted(labels)], grouped
