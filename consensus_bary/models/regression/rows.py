"""A table's rows as numbers, and the standardised scale on which a regression samples them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.models.regression.families.observed import Observed


@dataclass(frozen=True, eq=False)
class Rows:
    x: Array  # the columns of each formula in turn
    y: Array
    offset: Array | None
    trials: Array | None
    weights: Array | None
    terms: Array  # the columns whose coefficients vary between groups, factor after factor
    codes: Indices  # (rows, grouping factors): each row's level
    end: Array | None = None  # of censored outcomes, as `Observed` has it

    @property
    def observed(self) -> Observed:
        return Observed(self.y, self.trials, self.weights, self.end)

    def with_outcomes(self, change: Callable[[Array], Array]) -> "Rows":
        """In other units."""
        return replace(self, y=change(self.y), end=None if self.end is None else change(self.end))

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
        origin = self.outcome[0] + (0 if rows.offset is None else rows.offset)
        return replace(rows, x=x, terms=terms, offset=None).with_outcomes(lambda y: (y - origin) / self.unit)

    def restore(self, rows: Rows) -> Rows:
        """Rows that `standardise` turns into these."""
        x, terms = rows.x * self.scale + self.centre, rows.terms * self.term_scale + self.term_centre
        centre, unit = self.outcome or (0.0, 1.0)
        return replace(rows, x=x, terms=terms).with_outcomes(lambda y: y * unit + centre)
