"""How a formula's columns arise from its variables, which an exchangeable prior must know of them."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import ModelSpec
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import ScopedFactor
from formulaic.parser.types import Factor
from formulaic.transforms.contrasts import ContrastsState

from consensus_bary.core.limits import MAX_DESIGN_COLUMNS
from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.arrays import checked_array


@dataclass(frozen=True)
class Variable:
    """One variable of a term, as that term codes it."""

    name: str
    width: int  # in columns
    is_factor: bool = False
    reference: int | None = None  # the level that has no column, under treatment contrasts
    contrasts: tuple[tuple[float, ...], ...] | None = None  # any others, with a row for each level

    @property
    def is_reduced(self) -> bool:
        """Whether it is a factor with fewer columns than levels."""
        return self.reference is not None or self.contrasts is not None

    @property
    def levels(self) -> int:
        """How many levels a factor has."""
        return self.width + self.is_reduced

    @property
    def coding(self) -> Array:
        """The values of a factor's columns, with a row for each level."""
        if self.contrasts is not None:
            return np.array(self.contrasts)
        if self.reference is not None:
            return np.delete(np.eye(self.width + 1), self.reference, axis=1)
        return np.eye(self.width)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Variable":
        width = int(saved["width"])
        reference = None if saved["reference"] is None else int(saved["reference"])
        if not (0 < width <= MAX_DESIGN_COLUMNS and 0 <= (reference or 0) <= width):
            raise ValueError("a variable's coding is impossible")
        contrasts = saved["contrasts"]
        if contrasts is not None:
            contrasts = tuple(map(tuple, checked_array(contrasts, width + 1, width).tolist()))
        return cls(str(saved["name"]), width, bool(saved["is_factor"]), reference, contrasts)


# Its columns are all products of its variables' columns, and the first variable's change fastest.
Product = tuple[Variable, ...]


def products_to_json(products: tuple[Product, ...]) -> list[list[dict[str, Any]]]:
    return [[vars(variable) for variable in product] for product in products]


def products_from_json(saved: list[list[dict[str, Any]]], columns: int) -> tuple[Product, ...]:
    products = tuple(tuple(map(Variable.from_json, product)) for product in saved)
    if products and sum(math.prod(one.width for one in product) for product in products) != columns:
        raise ValueError("a formula's terms and columns do not match")
    return products


def products_of(spec: ModelSpec) -> tuple[Product, ...]:
    """In the order of the columns."""
    products = []
    for term in spec.structure or ():
        for scoped in term.scoped_terms:
            product = tuple(_variable(one, spec, term) for one in scoped.factors)
            if term.columns and all(variable.width for variable in product):
                products.append(product)
    return tuple(products)


def _variable(scoped: ScopedFactor, spec: ModelSpec, term: EncodedTermStructure) -> Variable:
    name = scoped.factor.expr
    factors = {factor.expr: contrasts for factor, contrasts in spec.factor_contrasts.items()}
    if name in factors:
        return _factor(name, factors[name], scoped.reduced)
    # A logical term codes itself, as a factor whose reference is False.
    if scoped.reduced and spec.encoder_state[name][0] is Factor.Kind.CATEGORICAL:
        return Variable(name, 1, is_factor=True, reference=0)
    if any(f"{name}[True]" in column for column in term.columns):
        return Variable(name, 2, is_factor=True)
    # A basis such as a spline's has several columns, which are named by their indices.
    index = re.compile(rf"(?:^|:){re.escape(name)}\[(.*?)\](?=:|$)")
    indices = {found[1] for column in term.columns if (found := index.search(column))}
    # One that spans the intercept may be in the term both whole and less a column.
    uses = [one for product in term.scoped_terms for one in product.factors if one.factor.expr == name]
    is_short = scoped.reduced and not all(one.reduced for one in uses)
    return Variable(name, max(len(indices), 1) - is_short)


def _factor(name: str, contrasts: ContrastsState, is_reduced: bool) -> Variable:
    coding = np.asarray(contrasts.get_coding_matrix(is_reduced), float)
    levels, width = coding.shape
    if np.array_equal(coding, np.eye(levels)):
        return Variable(name, width, is_factor=True)
    reference = int(coding.any(axis=1).argmin())
    if np.array_equal(coding, np.delete(np.eye(levels), reference, axis=1)):
        return Variable(name, width, is_factor=True, reference=reference)
    if np.linalg.matrix_rank(np.c_[np.ones(levels), coding]) == levels == width + 1:
        return Variable(name, width, is_factor=True, contrasts=tuple(map(tuple, coding.tolist())))
    return Variable(name, width)  # Contrasts that do not tell all levels apart are scores, as numbers are.
