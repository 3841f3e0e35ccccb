"""Which of a program's variables are global, and which have an entry for each level of a factor."""

from dataclasses import replace

from consensus_bary.core.draws import Axis, Layout, Variable
from consensus_bary.models.sharded import Grouped
from consensus_bary.models.stan.groups.model import GroupedStanModel, coordinates_of
from consensus_bary.models.stan.model import POWER
from consensus_bary.models.stan.syntax.editing import code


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
