"""A table's rows as numbers, and the standardised scale on which a regression samples them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.families.observed import Observed


@dataclass(frozen=True, eq=False)
class Rows:
    x: Array
    y: Array
    offset: Array | None
    trials: Array | None
    weights: Array | None
    terms: Array  # the columns whose coefficients vary between groups, factor after factor
    codes: Indices  # (rows, grouping factors): each row's level

    @property
    def observed(self) -> Observed:
        return Observed(self.y, self.trials, self.weights)

    def take(self, rows: Indices | slice) -> "Rows":
        parts: list[Any] = [None if part is None else part[rows] for part in vars(self).values()]
        return Rows(*parts)

    @classmethod
    def stack(cls, blocks: list["Rows"]) -> "Rows":
        fields = zip(*(vars(block).values() for block in blocks), strict=True)
        parts: list[Any] = [None if field[0] is None else np.concatenate(field) for field in fields]
        return cls(*parts)


@dataclass(frozen=True, eq=False)
class Scaling:
    centre: Array
    scale: Array
    term_centre: Array  # of the group terms' columns
    term_scale: Array
    outcome: tuple[float, float] | None  # centre and scale, for a family that standardises it

    @property
    def unit(self) -> float:
        """Of the linear predictor."""
        return self.outcome[1] if self.outcome else 1.0

    def standardise(self, rows: Rows) -> Rows:
        x, terms = (
            np.subtract(rows.x, self.centre, order="F"),
            (rows.terms - self.term_centre) / self.term_scale,
        )
        x /= self.scale
        if self.outcome is None:
            return replace(rows, x=x, terms=terms)
        y = (rows.y - (0 if rows.offset is None else rows.offset) - self.outcome[0]) / self.unit
        return replace(rows, x=x, terms=terms, y=y, offset=None)

    def restore(self, rows: Rows) -> Rows:
        """Rows that `standardise` turns into these."""
        x, terms = rows.x * self.scale + self.centre, rows.terms * self.term_scale + self.term_centre
        return replace(
            rows, x=x, terms=terms, y=rows.y * self.unit + self.outcome[0] if self.outcome else rows.y
        )
