"""From the column names of a flat file of draws to variables with shapes."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core.draws.layout import Axis, Label, Layout, Variable
from consensus_bary.core.numerics import Indices

_BRACKETS = re.compile(r"([^\[\]]+)\[(.+)\]")
# R's read.csv turns a[1,2] into a.1.2. with a last dot.
_STAN_DOTS = re.compile(r"([^.:]+)((?:[.:][0-9]{1,18})*)(?:\.(real|imag)|(?<=[0-9])\.)?")
_INDEX = re.compile(r"0|[1-9][0-9]{0,17}")
COMPLEX_AXIS = Axis("complex", ("real", "imag"))

Cell = tuple[Label, ...]


def parse_columns(names: Sequence[str]) -> tuple[Layout, Indices]:
    """The layout of distinct column names, and the order that puts the columns into it.

    Understands `a.1.2`, `a[1,2]`, `a[label]`, ArviZ's `('a[0]', 'label')`, tuple slots (`a.1:2` is in
    variable `a:2`) and complex parts (a last axis, `complex`). Columns that do not fill a whole array stay
    scalars.
    """
    groups: dict[str, list[tuple[Cell, int]]] = {}
    positions: dict[int, tuple[int, ...]] = {}
    for column, name in enumerate(names):
        if parts := tuple_parts(name):
            base, indices = _split(str(parts[0]))
            cell = parts[1:]
            positions[column] = tuple(index for index in indices if isinstance(index, int))
        else:
            base, cell = _split(name)
        groups.setdefault(base, []).append((cell, column))
    variables: list[Variable] = []
    order: list[int] = []
    for base, members in groups.items():
        # ArviZ sorts its columns as text, which puts a[10] before a[2].
        members.sort(key=lambda member: positions.get(member[1], ()))
        array = _as_array(base, members, has_coordinates=members[0][1] in positions)
        variable, columns = array or (None, [column for _, column in members])
        own = tuple(names[column] for column in columns)
        variables += [replace(variable, file_names=own)] if variable else map(Variable, own)
        order += columns
    return Layout(tuple(variables)), np.array(order, np.intp)


def tuple_parts(name: str) -> Cell:
    """The parts of a name that is a printed tuple, and otherwise none. It is parsed, and never run."""
    try:
        node = ast.parse(name, mode="eval").body if name.startswith(("('", '("')) else None
        return tuple(map(_part, node.elts)) if isinstance(node, ast.Tuple) and len(node.elts) > 1 else ()
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return ()


def _part(node: ast.expr) -> Label:
    if isinstance(node, ast.Call) and len(node.args) == 1:  # As in np.int64(3) or Timestamp('2024-01-31').
        value = _part(node.args[0])
        return value.removesuffix(" 00:00:00") if isinstance(value, str) else value
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    text = ast.unparse(node)
    if re.fullmatch(r"-?[0-9]+", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?[0-9.]+(?:e[-+][0-9]+)?", text) and text != "..." else text


def _split(name: str) -> tuple[str, Cell]:
    if match := _BRACKETS.fullmatch(name):
        return match[1], tuple(int(part) if _INDEX.fullmatch(part) else part for part in _indices(match[2]))
    if match := _STAN_DOTS.fullmatch(name):
        slots = "".join(re.findall(r":\d+", match[2]))
        indices: Cell = tuple(int(index) for index in re.findall(r"\.(\d+)", match[2]))
        return match[1] + slots, (*indices, match[3]) if match[3] else indices
    return name, ()


def _indices(text: str) -> list[str]:
    """Split at commas, except those inside a label such as poly(x, 2) or the interval (0, 5]."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _as_array(
    base: str, members: list[tuple[Cell, int]], has_coordinates: bool
) -> tuple[Variable, list[int]] | None:
    column_of = dict(members)
    if len({len(cell) for cell in column_of}) > 1 or len(column_of) < len(members):
        return None
    levels = [_levels(values) for values in zip(*column_of, strict=True)]
    if math.prod(map(len, levels)) != len(members):
        return None
    positions = [{label: i for i, label in enumerate(labels)} for labels in levels]
    cells = sorted(column_of, key=lambda cell: [at[label] for at, label in zip(positions, cell, strict=True)])
    axes = tuple(_axis(f"{base}_dim_{i}", labels, has_coordinates) for i, labels in enumerate(levels))
    return Variable(base, axes), [column_of[cell] for cell in cells]


def _levels(values: Cell) -> Cell:
    distinct = tuple(dict.fromkeys(values))
    if set(distinct) == set(COMPLEX_AXIS.labels):
        return COMPLEX_AXIS.labels
    return tuple(sorted(distinct)) if all(isinstance(value, int) for value in distinct) else distinct


def _axis(name: str, labels: Cell, has_coordinates: bool) -> Axis:
    if labels == COMPLEX_AXIS.labels:
        return COMPLEX_AXIS
    if not has_coordinates and labels == tuple(range(1, len(labels) + 1)):
        # Stan counts from one and ArviZ from zero.
        return Axis(name, tuple(range(len(labels))))
    mixed = len({type(label) for label in labels}) > 1
    return Axis(name, tuple(map(str, labels)) if mixed else labels)
