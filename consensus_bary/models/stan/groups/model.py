"""A program with its groups: which variables are global, and which have an entry for each level."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from consensus_bary.core.draws import Axis, Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.numerics import Array, stream
from consensus_bary.models.group_search.claims import Claim, groups_of
from consensus_bary.models.group_search.variance import find_variance_parameters
from consensus_bary.models.sharded import Grouped
from consensus_bary.models.stan.model import POWER, StanData, StanModel
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewritten import Multiple
from consensus_bary.models.stan.syntax.editing import code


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
            places = groups_of(model, self.claims).globals
            points = np.zeros((len(thetas), model.dim))
            points[:, places] = thetas
            values, gradients = model.density(points)
            total += np.where(np.isfinite(values)[:, None], multiple * gradients[:, places], np.nan)
        return total

    def unconstrain_globals(self, values: Array, names: list[str]) -> Array:
        """As `unconstrain_saved`, for draws without the effects. Those are filled in, for a few groups."""
        model = self._prior[0][1] if self._prior else self
        filled = model.constrain(np.zeros((1, model.dim)))
        places = groups_of(model, self.claims).globals
        columns = model.layout.columns(names)
        points = []
        for some in np.array_split(values, 1 + len(values) // 100):
            rows = np.repeat(filled, len(some), axis=0)
            rows[:, columns] = some
            points.append(model.unconstrain_saved(rows)[:, places])
        return np.vstack(points)


def sort_variables(model: GroupedStanModel, derived: Layout) -> tuple[Layout, list[str], Grouped]:
    """The global parameters, a label for each of their coordinates, and the rest."""
    tree = model.program.tree
    factors = model.groups.factors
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
        axis, factor = homes[variable.name]
        axes = list(variable.axes)
        axes[axis] = Axis(f"{factor.name}_level", factor.levels)
        return replace(variable, axes=tuple(axes))

    parameters = Layout(tuple(v for v in model.layout if v.name not in homes))
    places = model.coordinates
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
