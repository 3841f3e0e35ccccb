"""Bringing several sets of draws into one layout, by name and label and never by position."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core import InputError, listing
from consensus_bary.core.draws import Axis, Draws, Label, Layout, Variable
from consensus_bary.core.numerics import Indices

_CURE = "Sample each with the same model and the same levels, or leave the variable out with --vars."


def match_draws(sets: Sequence[Draws], labels: Sequence[str], *, intersect: bool = False) -> list[Draws]:
    """The sets in the layout of the first, whose merely numbered axes take the labels of the others."""
    if all(draws.layout == sets[0].layout for draws in sets):
        return list(sets)
    by_name = [{variable.name: variable for variable in draws.layout} for draws in sets]
    names = _shared_names(by_name, labels, intersect)
    matches = [_match_variable([variables[name] for variables in by_name], labels) for name in names]
    matched = []
    for i, draws in enumerate(sets):
        spans = draws.layout.spans
        columns = np.concatenate([spans[variable.name].start + orders[i] for variable, orders in matches])
        own = np.array(draws.layout.spellings, object)
        layout = Layout(
            tuple(replace(v, file_names=tuple(own[spans[v.name]][orders[i]])) for v, orders in matches)
        )
        matched.append(replace(draws, layout=layout, values=draws.values[:, columns]))
    return matched


def _shared_names(by_name: list[dict[str, Variable]], labels: Sequence[str], intersect: bool) -> list[str]:
    shared = list(by_name[0])
    for variables, label in zip(by_name, labels, strict=True):
        lacking = [name for name in by_name[0] if name not in variables]
        extra = [name for name in variables if name not in by_name[0]]
        if (lacking or extra) and not intersect:
            found = [f"lacks {listing(lacking)}"] * bool(lacking) + [f"also has {listing(extra)}"] * bool(
                extra
            )
            raise InputError(
                f"{label} does not have the same variables as {labels[0]}: it {' and '.join(found)}. "
                "Give them the same names, or name the shared ones with --vars."
            )
        previous = shared
        shared = [name for name in shared if name in variables]
        if not shared:
            raise InputError(
                f"{label} has no variable in common with {labels[0]}: it has {listing(list(variables))}, not "
                f"{listing(previous)}. Give the parameters the same names in both."
            )
    return shared


def _match_variable(versions: list[Variable], labels: Sequence[str]) -> tuple[Variable, list[Indices]]:
    """The common form of one variable, and for each version the order of its columns in that form."""
    first = versions[0]
    for version, label in zip(versions, labels, strict=True):
        if len(version.axes) != len(first.axes):
            raise _shape_error(first.name, (version.shape, label), (first.shape, labels[0]))
    named = max(versions, key=lambda version: sum(map(_is_named, version.axes)))
    turns = [_axis_order(version, named) for version in versions]
    shapes = [tuple(version.shape[i] for i in turn) for version, turn in zip(versions, turns, strict=True)]
    cells = [
        np.arange(v.size).reshape(v.shape).transpose(turn) for v, turn in zip(versions, turns, strict=True)
    ]
    common = []
    for position in range(len(first.axes)):
        axes = [version.axes[turn[position]] for version, turn in zip(versions, turns, strict=True)]
        axis, orders = _match_axis(first.name, axes, shapes, labels)
        common.append(axis)
        cells = [block.take(order, position) for block, order in zip(cells, orders, strict=True)]
    return Variable(first.name, tuple(common)), [block.ravel() for block in cells]


def _axis_order(variable: Variable, model: Variable) -> list[int]:
    """For each axis of the model, the variable's axis of the same name or labels, or else the next one."""
    free = list(range(len(variable.axes)))
    found: dict[int, int] = {}
    for alike in (_have_one_name, _have_same_labels, lambda *_: True):
        for position, axis in enumerate(model.axes):
            partner = next((i for i in free if alike(variable.axes[i], axis)), None)
            if position not in found and partner is not None:
                found[position] = partner
                free.remove(partner)
    return [found[position] for position in range(len(model.axes))]


def _match_axis(
    name: str, axes: list[Axis], shapes: list[tuple[int, ...]], labels: Sequence[str]
) -> tuple[Axis, list[Indices]]:
    lead = next((i for i, axis in enumerate(axes) if set(axis.labels) != set(range(len(axis.labels)))), 0)
    target = Axis(next((axis.name for axis in axes if _is_named(axis)), axes[0].name), axes[lead].labels)
    orders = []
    by_position = []
    for axis, shape, label in zip(axes, shapes, labels, strict=True):
        numbered = _is_numbered(axis) or _is_numbered(target)
        if numbered and len(axis.labels) != len(target.labels):
            raise _shape_error(name, (shape, label), (shapes[lead], labels[lead]))
        if numbered and _is_named(axis) and axis.name != target.name:
            raise InputError(
                f"{label}: {name!r} runs along {axis.name!r}, but elsewhere along {target.name!r}. "
                "Give the dimension one name."
            )
        order = _order_by_label(axis, target)
        if order is None and _takes_labels(axis, target):
            order = np.arange(len(axis.labels))
            by_position.append(label)
        if order is None:
            raise _label_error(name, (axis, label), (target, labels[lead]))
        orders.append(order)
    if by_position and any(np.any(np.diff(order) < 0) for order in orders):
        raise InputError(
            f"{by_position[0]}: {name!r} has no labels, and the others order theirs in different ways, so "
            "its entries cannot be told apart. Label it, or use one order throughout."
        )
    return target, orders


def _order_by_label(axis: Axis, target: Axis) -> Indices | None:
    have = _keys(axis)
    want = _keys(target)
    if have == want:
        return np.arange(len(have))
    position_of = {key: i for i, key in enumerate(have)}
    if len(position_of) < len(have) or sorted(have) != sorted(want):
        return None
    return np.array([position_of[key] for key in want], np.intp)


def _takes_labels(axis: Axis, target: Axis) -> bool:
    """Whether an axis is merely counted. Against other integers, 0, 1, 2 may be labels: of other groups."""
    if not _is_numbered(axis):
        return False
    if not all(isinstance(label, int) for label in target.labels):
        return True
    counts_from_one = target.labels == tuple(range(1, len(target.labels) + 1))
    return not _is_named(axis) and (counts_from_one or _is_named(target))


def _is_numbered(axis: Axis) -> bool:
    return axis.labels == tuple(range(len(axis.labels)))


def _is_named(axis: Axis) -> bool:
    return not re.fullmatch(r"(?s:.*_)?dim_?\d+", axis.name)


def _have_one_name(axis: Axis, other: Axis) -> bool:
    return _is_named(axis) and axis.name == other.name


def _have_same_labels(axis: Axis, other: Axis) -> bool:
    return not _is_numbered(axis) and set(_keys(axis)) == set(_keys(other))


def _keys(axis: Axis) -> list[str]:
    return [_key(label) for label in axis.labels]


def _key(label: Label) -> str:
    """Labels as a CSV header would spell them, since that is all some sources keep."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _shape_error(
    name: str, found: tuple[tuple[int, ...], str], expected: tuple[tuple[int, ...], str]
) -> InputError:
    return InputError(
        f"{found[1]}: {name!r} has shape {found[0]}, but in {expected[1]} it has shape {expected[0]}. {_CURE}"
    )


def _label_error(name: str, found: tuple[Axis, str], expected: tuple[Axis, str]) -> InputError:
    have = _keys(found[0])
    want = _keys(expected[0])
    lacking = sorted(set(want) - set(have))
    extra = sorted(set(have) - set(want))
    faults = [f"lacks {listing(lacking)}"] * bool(lacking) + [f"also has {listing(extra)}"] * bool(extra)
    return InputError(
        f"{found[1]}: {name!r} does not have the labels along {expected[0].name!r} that it has in "
        f"{expected[1]}: it {', and '.join(faults) or 'repeats some'}. {_CURE}"
    )
