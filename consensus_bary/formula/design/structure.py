"""What a design's columns are, without any row or any code."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.draws import Label
from consensus_bary.models.regression.effects import Varying
from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.predictors import Predictor
from consensus_bary.models.regression.products import Product, products_from_json, products_to_json


@dataclass(frozen=True)
class Submodel:
    """One formula's columns."""

    parameter: str  # the family's, or empty for the outcome's own formula
    column_names: list[str]
    has_intercept: bool
    products: tuple[Product, ...] = ()  # that make the columns. Folders before format 6 have none.

    def named(self, variable: str) -> str:
        """The result's name for its `intercept`, its `beta`, or that one's axis, `coef`."""
        return f"{self.parameter}_{variable}" if self.parameter else variable


class Coefficient(NamedTuple):
    submodel: Submodel
    name: str  # of its column
    column: int  # in the design
    outcome: Label | None  # its class, if each has coefficients of its own
    is_intercept: bool


@dataclass(frozen=True)
class Structure:
    family: Family
    outcome: str
    submodels: tuple[Submodel, ...]  # the outcome's first
    varying: tuple[Varying, ...]

    @property
    def has_intercept(self) -> bool:
        return self.submodels[0].has_intercept

    @property
    def column_names(self) -> list[str]:
        """Of all the formulas."""
        return [
            f"{own.parameter} ~ {name}" if own.parameter else name
            for own in self.submodels
            for name in own.column_names
        ]

    @property
    def all_columns(self) -> list[str]:
        return [*self.column_names, *(term for factor in self.varying for term in factor.terms)]

    @property
    def spans(self) -> list[slice]:
        """Each formula's place among the columns."""
        return _spans([len(own.column_names) for own in self.submodels])

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """In the order of a point: one predictor after another."""
        classes = self.family.levels[1:] if self.family.is_nominal else (None,)
        return [
            Coefficient(own, name, span.start + place, outcome, own.has_intercept and not place)
            for own, span in zip(self.submodels, self.spans, strict=True)
            for outcome in ((None,) if own.parameter else classes)
            for place, name in enumerate(own.column_names)
        ]

    def predictors(self, unit: float = 1.0) -> tuple[Predictor, ...]:
        """For an outcome that is divided by `unit`. Only an intercept could take that up in a log sd."""
        columns, origins = [self.spans[0]] * self.family.means + self.spans[1:], [0.0] * self.family.means
        for extra, own in zip(self.family.predicted, self.submodels[1:], strict=True):
            origins.append(-float(np.log(unit)) if extra.in_outcome_units and not own.has_intercept else 0.0)
        return tuple(map(Predictor, columns, _spans([span.stop - span.start for span in columns]), origins))

    def to_json(self) -> dict[str, Any]:
        """Without the family, which an `Encoding` names, and without the groups' ids."""
        varying = [
            {"name": f.name, "terms": list(f.terms), "blocks": list(f.blocks), "intercept": f.has_intercept}
            for f in self.varying
        ]
        first, *others = (
            {
                "columns": s.column_names,
                "intercept": s.has_intercept,
                "products": products_to_json(s.products),
            }
            for s in self.submodels
        )
        return {"outcome": self.outcome, **first, "varying": varying} | ({"others": others} if others else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any], family: Family) -> "Structure":
        varying = tuple(
            Varying(str(f["name"]), (), (*map(str, f["terms"]),), (*map(int, f["blocks"]),), f["intercept"])
            for f in saved["varying"]
        )
        if any(sum(f.blocks) != len(f.terms) or min(f.blocks) < 1 for f in varying):
            raise ValueError("a factor's terms and blocks do not match")
        names = "", *(extra.name for extra in family.predicted)
        submodels = tuple(
            Submodel(
                name,
                [*map(str, own["columns"])],
                bool(own["intercept"]),
                products_from_json(own.get("products", []), len(own["columns"])),
            )
            for name, own in zip(names, [saved, *saved.get("others", ())], strict=True)
        )
        return cls(family, str(saved["outcome"]), submodels, varying)


def _spans(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
