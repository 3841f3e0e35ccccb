"""How a formula's columns arise from its variables, which is what an exchangeable prior must know of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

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
