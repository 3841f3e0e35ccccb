"""Which size of a program counts the rows, and which axis of which variable holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Indices
from consensus_bary.models.stan.rewrite.flow import DENSITY_BLOCKS, Flow, contributions
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor, code


@dataclass(frozen=True)
class Rows:
    count: int
    sizes: tuple[str, ...]  # the integers that equal the count in every shard
    axes: Mapping[str, int]  # of each variable that is cut
    numbering: tuple[str, ...] = ()  # variables that hold 1, 2, 3, ... in every shard
    is_typed: bool = False  # the user named the variables

    def cut(self, data: Mapping[str, Any], chosen: Indices) -> dict[str, Any]:
        return {
            **data,
            **{name: np.take(data[name], chosen, axis) for name, axis in self.axes.items()},
            **dict.fromkeys(self.sizes, len(chosen)),
            **dict.fromkeys(self.numbering, np.arange(1, len(chosen) + 1)),
        }


def plausible_rows(tree: t.Tree, data: Mapping[str, Any]) -> list[Rows]:
    """Every way in which the data may be rows, the longest first. Equal sizes come together, then apart."""
    flow = Flow(tree)
    lengths = _lengths(tree, data)
    variables = flow.declared("data")
    nodes = [pair for s in tree.statements(*DENSITY_BLOCKS) for pair in contributions(s)]
    in_density = flow.mentioned(*(part for node, s in nodes for part in (node, *flow.headers[s])))
    in_parameters = flow.mentioned(*(s for kind in tree.declared("parameters").values() for s in kind.sizes))
    in_sizes = flow.mentioned(*(size for kind in tree.find(t.Type) for size in kind.sizes))

    def sizes_parameter(name: str) -> bool:
        scalars = flow.fed_by([variables[name]], lambda v: v in flow.types and flow.types[v].rank == 0)
        return bool(scalars & in_parameters)

    used = [n for n, v in variables.items() if _is_count(data.get(n)) and v in in_sizes]
    used = [name for name in used if flow.fed_by([variables[name]]) & in_density]
    free = [name for name in used if not sizes_parameter(name)]
    named = [name for name in free if name in lengths]
    # A size that is written out, such as N * T or 100, must be longer than all that have a name.
    longest = max((lengths[name] for name in used if name in lengths), default=1)
    written_out = [text for text, length in lengths.items() if text not in variables and length > longest]
    choices: list[tuple[str, ...]] = [(text,) for text in written_out]
    for name in named:
        choices += [tuple(other for other in free if data[other] == data[name]), (name,)]
    choices = choices or [(name,) for name in used if name in lengths]
    found = [rows_of(tree, data, sizes) for sizes in dict.fromkeys(choices)]
    return sorted(found, key=lambda rows: (-rows.count, -len(rows.sizes)))


def rows_of(tree: t.Tree, data: Mapping[str, Any], sizes: Sequence[str]) -> Rows:
    """The rows that some sizes count. A size is a name, or the text of an expression."""
    flow = Flow(tree)
    variables = flow.declared("data")
    count = data[sizes[0]] if sizes[0] in variables else _lengths(tree, data)[sizes[0]]
    carriers = flow.fed_by(variables[size] for size in sizes if size in variables)
    axes: dict[str, int] = {}
    for name, kind in tree.declared("data").items():
        for axis, (size, length) in enumerate(zip(kind.sizes, shape(data.get(name)), strict=False)):
            if length == count and (_text(tree, size) in sizes or flow.mentioned(size) & carriers):
                axes.setdefault(name, axis)
    numbers = [v.name for v in row_numbers(flow, sizes) if variables.get(v.name) is v and v.name in axes]
    numbering = [name for name in numbers if np.array_equal(data[name], np.arange(1, count + 1))]
    return Rows(count, tuple(sizes), axes, tuple(numbering))


def row_numbers(flow: Flow, sizes: Sequence[str]) -> list[t.Variable]:
    """The integer arrays with which rows are picked out, or which `reduce_sum` slices."""
    calls = flow.tree.find(t.Call)
    pickers = [call.arguments[1] for call in calls if call.name.startswith("reduce_sum")]
    for statement in flow.tree.statements(*DENSITY_BLOCKS):
        pickers += [index for node in statement.find(t.Indexing) for index in row_indexes(flow, node, sizes)]
    picking = flow.mentioned(*pickers)
    arrays = [v for v in flow.declared("data", "transformed data").values() if flow.types[v].rank]
    return [v for v in arrays if flow.types[v].element == "int" and flow.fed_by([v]) & picking]


def row_indexes(flow: Flow, node: t.Indexing, sizes: Sequence[str]) -> list[t.Node]:
    """Those of the indexes that run along the rows."""
    variable = flow.variable(node.base)
    declared = flow.types[variable].sizes if variable in flow.types else []
    return [i for i, size in zip(node.indexes, declared, strict=False) if _text(flow.tree, size) in sizes]


def name_size(tree: t.Tree, text: str) -> tuple[t.Tree, str]:
    """The program with a new integer in place of a size that is written out, and that integer's name."""
    editor = Editor(tree)
    name = editor.new_name("row_count")
    blocks = [block for block in tree.blocks if block.name not in ("functions", "parameters")]
    nodes = [node for block in blocks for node in block.walk()]
    if text.isdigit():  # elsewhere the same number may be a prior's scale
        nodes = [place for node in nodes for place in size_places(node)]
    matches = (n for n in nodes if isinstance(n, t.Operation | t.Call | t.Literal) and _text(tree, n) == text)
    for node in dict.fromkeys(matches):
        editor.replace(node, name)
    editor.insert(tree.statements("data")[0].start, f"int {name}; ")
    return editor.result(), name


def size_places(node: t.Node) -> list[t.Node]:
    """The expressions in which a node expects a size."""
    if isinstance(node, t.Call) and node.name.startswith(("rep_", "zeros_", "ones_")):
        return node.arguments[node.name.startswith("rep_") :]
    return node.sizes if isinstance(node, t.Type) else node.ends if isinstance(node, t.Range) else []


def shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else ()


def _is_count(value: Any) -> bool:
    return isinstance(value, int) and value > 1


def _text(tree: t.Tree, node: t.Node) -> str:
    return code(tree, node).replace(" ", "")


def _lengths(tree: t.Tree, data: Mapping[str, Any]) -> dict[str, int]:
    """The length of each size in the data block, by its text."""
    return {
        _text(tree, size): length
        for name, kind in tree.declared("data").items()
        for size, length in zip(kind.sizes, shape(data.get(name)), strict=False)
    }
