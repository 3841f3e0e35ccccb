"""Parameters without a constraint are copied to a point. stanli takes microseconds to unconstrain each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor

_PLAIN = ("real", "vector", "row_vector", "matrix")


@dataclass(frozen=True, eq=False)
class PlainParameters:
    sources: Indices  # each coordinate's column in Stan's order, or −1 if it is constrained
    others: Any  # a `StanModel` of the constrained parameters alone, or None
    other_columns: Indices

    @classmethod
    def of(cls, model: Any, build: Callable[..., Any]) -> "PlainParameters | None":
        """None if there are none, or if a bound depends on one.

        `build` makes a model of a program and its data.
        """
        try:
            source, plain = _without_plain(model.program.tree)
            names = model.output_layout(False, False)[0].names
            if not (plain := [name for name in names if name in plain]):
                return None
            others = None
            other_columns = np.zeros(0, np.intp)
            if len(plain) < len(names):
                others = build(replace(model.program, source=source), orjson.loads(model.data_json))
                other_columns = model.layout.columns(others.layout.names)
        except InputError:
            return None
        # A plain value is its own coordinate, so distinct coordinates show where each one goes.
        probe = np.linspace(0.1, 0.9, model.dim)
        row = np.zeros((1, model.layout.size))
        row[:, model.layout.columns(names)] = model.constrain(probe[None])
        columns = model.layout.columns(plain)
        sources = np.full(model.dim, -1)
        if not np.isin(values := model.to_stan_order(row)[0, columns], probe).all():
            return None
        sources[np.searchsorted(probe, values)] = columns
        return cls(sources, others, other_columns)

    def unconstrain(self, stan_rows: Array) -> Array:
        points = stan_rows[:, self.sources]
        if self.others:
            points[:, self.sources < 0] = self.others.unconstrain(stan_rows[:, self.other_columns])
        return np.where(np.isnan(points).any(1, keepdims=True), np.nan, points)


def _without_plain(tree: t.Tree) -> tuple[str, list[str]]:
    editor = Editor(tree)
    plain = []
    editor.remove("transformed parameters", "model", "generated quantities")
    for found in tree.statements("parameters"):
        if isinstance(found, t.Declaration) and found.type.element in _PLAIN and not found.type.bounds:
            editor.replace(found, "")
            plain += [variable.name for variable in found.variables]
    return editor.result().source, plain
