"""What a design's columns are, without any row or any code."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core.draws import Label
from consensus_bary.regression.components.component import Component
from consensus_bary.regression.components.function import FunctionComponent
from consensus_bary.regression.components.groups import GroupTerms
from consensus_bary.regression.components.placed import spans_of
from consensus_bary.regression.design.products import Product, products_from_json, products_to_json
from consensus_bary.regression.families.family import Family
from consensus_bary.regression.predictors import Predictor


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
    varying: tuple[GroupTerms, ...]
    functions: tuple[FunctionComponent, ...] = ()

    @property
    def components(self) -> tuple[Component, ...]:
        return *self.varying, *self.functions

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
        return [*self.column_names, *(name for one in self.components for name in one.columns)]

    @property
    def spans(self) -> list[slice]:
        """Each formula's place among the columns."""
        return spans_of([len(own.column_names) for own in self.submodels])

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
        family = self.family
        columns = [self.spans[0]] * family.means + self.spans[1:]
        coefficients = spans_of([span.stop - span.start for span in columns])
        predictors = []
        for number, (own, places) in enumerate(zip(columns, coefficients, strict=True)):
            components = tuple(k for k, one in enumerate(self.components) if number in one.column_predictors)
            if number < family.means:
                predictors.append(Predictor(family.link, own, places, components, unit=unit))
                continue
            extra = family.predicted[number - family.means]
            has_intercept = self.submodels[1 + number - family.means].has_intercept
            origin = -float(np.log(unit)) if extra.in_outcome_units and not has_intercept else 0.0
            predictors.append(Predictor(extra.link, own, places, components, origin))
        return tuple(predictors)

    def to_json(self) -> dict[str, Any]:
        """Without the family, which an `Encoding` names, and without the groups' ids."""
        first, *others = (
            {
                "columns": s.column_names,
                "intercept": s.has_intercept,
                "products": products_to_json(s.products),
            }
            for s in self.submodels
        )
        saved = {"outcome": self.outcome, **first, "varying": [factor.to_json() for factor in self.varying]}
        optional = {"others": others, "functions": [one.to_json() for one in self.functions]}
        return saved | {name: entries for name, entries in optional.items() if entries}

    @classmethod
    def from_json(cls, saved: dict[str, Any], family: Family) -> "Structure":
        varying = tuple(GroupTerms.from_json(factor, family) for factor in saved["varying"])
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
        return cls(
            family,
            str(saved["outcome"]),
            submodels,
            varying,
            tuple(map(FunctionComponent.from_json, saved.get("functions", ()))),
        )
