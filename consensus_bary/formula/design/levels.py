"""The levels of factors in tables that never meet, in the order that the pooled rows would give them."""

import ast
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from consensus_bary.core import InputError, listing
from consensus_bary.core.numerics import Indices
from consensus_bary.formula.design.matching import plain_label
from consensus_bary.formula.evaluation import evaluate, level_codes, unwrapped
from consensus_bary.formula.parse import tree_of
from consensus_bary.formula.r_factors import LISTED
from consensus_bary.formula.spelling import columns_in
from consensus_bary.formula.values import predictor_values
from consensus_bary.readers.tables.labels import in_order, meaning


class Levels(NamedTuple):
    present: list[Any]
    # An order that the formula or the column's type sets, perhaps of more levels. Empty if they are sorted.
    order: list[Any]

    @classmethod
    def listed(cls, levels: list[Any]) -> "Levels":
        return cls(levels, [] if levels == _sorted(levels) else levels)


def levels_of(factor: Factor, table: pd.DataFrame, source: str) -> tuple[Levels, Indices] | None:
    """With each row's place among those present. None if the factor is numbers."""
    values = predictor_values(factor, table, source, None)
    if level_codes(values) is None:
        return None
    column = pd.Series(unwrapped(values))
    tree = tree_of(factor, list(table))
    codes, found = pd.factorize(column, sort=True)
    present = list(map(plain_label, found))
    orders = [column.attrs.get(LISTED), *(_categories(table[name]) for name in columns_in(tree)[:1])]
    covers = (one for one in orders if one and set(map(meaning, present)) <= set(map(meaning, one)))
    order = next(covers, _categories(column) or present)
    match tree:
        case ast.Call(ast.Name("C"), _, options) if listed := [o.value for o in options if o.arg == "levels"]:
            every = evaluate(Factor(ast.unparse(listed[0]), eval_method="python"), table, source)
            order = [plain_label(level) for level in every]
            return Levels(order, order), pd.Index(map(meaning, order)).get_indexer([*map(meaning, found)])[
                codes
            ]
        case ast.Call(ast.Name("relevel"), [_, *others], options):
            reference = getattr([*others, *(option.value for option in options)][0], "value", None)
            if not isinstance(reference, str):
                raise InputError(f"{source}: {factor.expr} must name its reference level, in quotes.")
            order = [reference, *(level for level in order if meaning(level) != meaning(reference))]
            return Levels(present, order), codes
    return Levels(present, [] if order == _sorted(order) else order), codes


def _categories(column: pd.Series) -> list[Any]:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return list(map(plain_label, column.cat.categories)) if is_factor else []


def _sorted(levels: Sequence[Any]) -> list[Any]:
    by_text = {str(level): level for level in levels}
    return [by_text[text] for text in in_order(list(by_text))]


def pooled_levels(parts: Sequence[Levels], name: str) -> list[Any]:
    """Where no table says which of two levels comes first, they are sorted."""
    present = {meaning(level): level for part in reversed(parts) for level in part.present}
    graph: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(present, ()))
    for part in parts:
        for earlier, later in pairwise(map(meaning, part.order)):
            graph.add(later, earlier)
    try:
        graph.prepare()
    except CycleError as error:
        raise InputError(
            f"The tables put the levels {error.args[1][0]!r} and {error.args[1][1]!r} of {name} in different "
            "orders. Give the column the same type in all, or list the levels in the formula."
        ) from None
    every = {*present, *(meaning(level) for part in parts for level in part.order)}
    ranks = {level: rank for rank, level in enumerate(_sorted(sorted(every)))}
    ready: list[str] = []
    ordered = []
    while graph.is_active():
        ready += graph.get_ready()
        ordered.append(ready.pop(int(np.argmin([ranks[level] for level in ready]))))
        graph.done(ordered[-1])
    return [present[level] for level in ordered if level in present]


def pooled_kind(name: str, kinds: dict[str, dict[str, Any]], loose: set[str]) -> dict[str, Any]:
    """Of a column, given where each table is. An outcome, which is `loose`, may be 0 and 1 or no and yes."""
    classes: dict[str, list[str]] = {}
    zones: dict[str, list[str]] = {}
    for where, kind in kinds.items():
        classes.setdefault(kind["kind"] if kind["kind"] in ("numbers", "dates") else "labels", []).append(
            where
        )
        if "zone" in kind:
            zones.setdefault(kind["zone"], []).append(where)
    first = next(iter(kinds.values()))
    every = list(kinds.values())
    if (len(classes) > 1 and name not in loose) or len(zones) > 1:
        held = _where_held(zones if len(zones) > 1 else classes)
        raise InputError(f"`{name}` holds {held}. Store it alike in all, and try again.")
    if all(kind == first for kind in every):
        return first
    if all("codes" in kind for kind in every):
        names = {
            code: level for kind in every for code, level in zip(kind["codes"], kind["levels"], strict=True)
        }
        if len(set(names.values())) == len(names):
            return first | {"codes": sorted(names), "levels": [names[code] for code in sorted(names)]}
    if all(kind["kind"] == "ordered" for kind in every):
        return {"kind": "ordered", "levels": pooled_levels([Levels(*[k["levels"]] * 2) for k in every], name)}
    return {"kind": "labels"}


def _where_held(places: dict[str, list[str]]) -> str:
    """Return words for where each kind is held. A kind that most tables hold is said to be "elsewhere"."""
    usual = max(places, key=lambda kind: len(places[kind]))
    words = {kind: f"{kind} {listing(own)}" for kind, own in places.items()}
    if all(len(own) < len(places[usual]) for kind, own in places.items() if kind != usual):
        del words[usual]
        return f"{listing(words.values())}, and {usual} elsewhere"
    return listing(words.values())
