"""Run `transformed data` once on all the rows, and declare what it computed as data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.models.stan.rewrite.flow import DENSITY_BLOCKS, Flow
from consensus_bary.models.stan.rewrite.rows import Rows, row_numbers, shape
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor, code, declaration

# Runs a program that has no parameters, and gives its generated quantities in Stan's order.
Generate = Callable[[str, Mapping[str, Any]], Array]
_BLOCK = "transformed data"
_LATER_BLOCKS = ("parameters", *DENSITY_BLOCKS, "generated quantities")


@dataclass(frozen=True, eq=False)
class Shardable:
    """A program with its data for all the rows, and the way to cut those."""

    tree: t.Tree
    data: Mapping[str, Any]
    rows: Rows


def hoist(given: Shardable, generate: Generate) -> Shardable:
    tree = given.tree
    rows = given.rows
    flow = Flow(tree)
    editor = Editor(tree)
    carriers = flow.fed_by(flow.declared("data")[size] for size in rows.sizes)
    staying = _per_shard_statements(flow, rows, carriers)
    needed = flow.mentioned(*staying, *tree.statements(*_LATER_BLOCKS))
    needed -= {variable for statement in staying for variable in flow.written(statement)}
    hoisted = {name: variable for name, variable in flow.declared(_BLOCK).items() if variable in needed}
    values = _compute(tree, list(hoisted), given.data, generate) if hoisted else {}

    sizes = list(rows.sizes)
    axes = dict(rows.axes)
    declarations = []
    for name, variable in hoisted.items():
        kind = flow.types[variable]
        lengths = [str(length) for length in shape(values[name])]
        for axis, size in enumerate(kind.sizes):
            if shape(values[name])[axis] == rows.count and flow.mentioned(size) & carriers:
                axes[name] = axis
                lengths[axis] = sizes[0]
                break
        if isinstance(values[name], int) and values[name] == rows.count and variable in carriers:
            sizes.append(name)
        declarations.append(declaration(kind.plain_element, lengths, name))
    editor.append("data", declarations)
    for statement in tree.statements(_BLOCK) if staying else []:
        if statement not in staying:
            editor.replace(statement, "")
    if not staying:
        editor.remove(_BLOCK)
    return Shardable(editor.result(), {**given.data, **values}, replace(rows, sizes=tuple(sizes), axes=axes))


def draws_random_data(tree: t.Tree) -> bool:
    return any(call.name.endswith("_rng") for found in tree.statements(_BLOCK) for call in found.find(t.Call))


def loosen(given: Shardable) -> Shardable:
    """Declare the data so that a shard fits: `int<upper=N>` and `simplex[N]` hold only for all the rows."""
    tree = given.tree
    rows = given.rows
    flow = Flow(tree)
    editor = Editor(tree)
    carriers = flow.fed_by(flow.declared("data")[size] for size in rows.sizes)

    def lengths(name: str, kind: t.Type) -> list[str]:
        known = shape(given.data.get(name)) + (0,) * kind.rank
        return [
            rows.sizes[0]
            if rows.axes.get(name) == axis
            else (str(known[axis]) if flow.mentioned(size) & carriers else code(tree, size))
            for axis, size in enumerate(kind.sizes)
        ]

    # The sizes go first, since any of them may now size any variable.
    editor.insert(tree.statements("data")[0].start, f"int {', '.join(rows.sizes)}; ")
    for found in tree.statements("data"):
        if not isinstance(found, t.Declaration) or found.type.members:
            continue
        if (flow.mentioned(found) | set(found.variables)) & carriers:
            kind = found.type
            names = [v.name for v in found.variables if v.name not in rows.sizes]
            editor.replace(
                found, " ".join(declaration(kind.plain_element, lengths(n, kind), n) for n in names)
            )
    return replace(given, tree=editor.result())


def _per_shard_statements(flow: Flow, rows: Rows, carriers: set[t.Variable]) -> list[t.Node]:
    """Those that each shard must run itself: row numbers cannot be cut, nor tuples passed as data."""
    own = set(flow.declared(_BLOCK).values())
    kept = own & set(row_numbers(flow, rows.sizes)) & carriers
    kept |= {v for v in own if flow.types[v].members or "complex" in flow.types[v].element}
    counts = {v for v in own & carriers if flow.types[v].element == "int" and not flow.types[v].rank}
    while True:
        staying = [s for s in flow.tree.statements(_BLOCK) if flow.written(s) & kept]
        written = {variable for statement in staying for variable in flow.written(statement)}
        more = own & flow.fed_by(written | (flow.mentioned(*staying) & counts))
        if more <= kept:
            return staying
        kept |= more


def _compute(tree: t.Tree, names: list[str], data: Mapping[str, Any], generate: Generate) -> dict[str, Any]:
    """Each variable's value, from a program that generates its sizes and then a copy of it."""
    editor = Editor(tree)
    types = tree.declared(_BLOCK)
    copies = []
    for name in names:
        sizes = [code(tree, size) for size in types[name].sizes]
        copies += [declaration("int", [], editor.new_name("size_of"), size) for size in sizes]
        copies.append(declaration(types[name].plain_element, sizes, editor.new_name("copy_of"), name))
    editor.remove(*_LATER_BLOCKS)
    flat = generate(f"{editor.result().source}\ngenerated quantities {{ {' '.join(copies)} }}", data)
    values = {}
    for name in names:
        lengths, flat = np.split(flat, [types[name].rank])
        value, flat = np.split(flat, [prod(map(int, lengths))])
        value = value.reshape(lengths.astype(int), order="F")
        value = value.astype(np.int64 if types[name].element == "int" else float, order="C")
        values[name] = value if value.ndim else value.item()
    return values
