"""`fit.json`: the fitted distribution, from which more draws can be made."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.draws import Axis, Bounds, ColumnMap, Layout, Rule, Variable
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.output.folder.files import json_bytes, read_json


@dataclass(frozen=True)
class Fit:
    mixture: Mixture
    columns: ColumnMap | None  # None where the Stan program maps points to parameters
    expansion: Expansion | None = None  # of a fit that has no `stand_in` of its own
    stand_in: Any = None  # of a regression. It is read back as plain JSON.


def fit_bytes(fit: Fit) -> bytes:
    mixture = {name: getattr(fit.mixture, name) for name in ("weights", "means", "factors")}
    content = {"mixture": mixture, "columns": fit.columns, "expansion": fit.expansion}
    return json_bytes(content | {"stand_in": fit.stand_in}, indent=False)


def read_fit(path: Path) -> Fit:
    content = read_json(path)
    try:
        mixture = Mixture(**{name: np.array(values, float) for name, values in content["mixture"].items()})
        expansion = content.get("expansion") and Expansion.from_json(content["expansion"], mixture.dim)
        stand_in = content.get("stand_in")
        return Fit(mixture, content["columns"] and _column_map(content["columns"]), expansion, stand_in)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or run again with --force.") from None


def _column_map(saved: dict[str, Any]) -> ColumnMap:
    variables = tuple(
        Variable(
            variable["name"], tuple(Axis(axis["name"], tuple(axis["labels"])) for axis in variable["axes"])
        )
        for variable in saved["layout"]["variables"]
    )
    lower, upper = (np.array(saved["bounds"][side], float) for side in ("lower", "upper"))
    bounds = Bounds(np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper))
    free = np.array(saved["free"], np.intp)
    matrix = np.array(saved["matrix"])
    shift = np.array(saved["shift"])
    return ColumnMap(Layout(variables), bounds, free, matrix, shift, tuple(map(_rule, saved["rules"])))


def _rule(saved: dict[str, Any]) -> Rule:
    centre, scale, coefficients = (
        np.array(saved[name], float) for name in ("centre", "scale", "coefficients")
    )
    terms = tuple(map(tuple, saved["terms"]))
    return Rule(saved["column"], np.array(saved["inputs"], np.intp), centre, scale, terms, coefficients)
