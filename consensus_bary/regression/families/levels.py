"""An outcome that is one of some named levels. It is held as its level's position, from 1."""

from abc import abstractmethod
from typing import Any

import numpy as np

from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import Family, Outcome
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import LOGIT, Link


class OfLevels(Family):
    link: Link = LOGIT
    has_levels = True
    outcome = Outcome("the levels that --levels lists", np.isfinite, is_discrete=True)

    def __init__(self, levels: tuple[Label, ...] = ()) -> None:
        self.levels = levels

    def with_levels(self, levels: tuple[Label, ...]) -> Family:
        return type(self)(levels)

    def read(self, values: Any) -> Array:
        """A level matches by its text, or else by its number, as "1" does 1.0."""
        codes, found = values.factorize()
        places: dict[Any, int] = {}
        for place, level in enumerate(self.levels, start=1):
            places |= {str(level): place, _as_number(level): place}
        of_found = [places.get(str(value), places.get(_as_number(value), np.nan)) for value in found]
        return np.array([*of_found, np.nan])[codes]

    @abstractmethod
    def probabilities(self, eta: Array, *others: Array) -> Array:
        """Of each level: (..., rows, levels)."""

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return self.probabilities(eta, *extras) @ np.arange(1.0, len(self.levels) + 1)


def _as_number(level: Any) -> Any:
    try:
        return float(level)
    except (TypeError, ValueError):
        return str(level)
