"""What a regression's folder keeps in place of its rows: a log posterior, and what is known of its errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.core.numerics.error_rays import ErrorRays
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.low_modes import LowMode
from consensus_bary.core.numerics.ridges import Ridges
from consensus_bary.regression.priors.prior import Prior
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.update.normal_sums import NormalSums


@dataclass(frozen=True, eq=False)
class SavedStandIn:
    """With neither `sums` nor a `polynomial`, it holds only the errors of the fits that were built on."""

    sums: NormalSums | None = None
    polynomial: Expansion | None = None
    correction: Ridges | None = None  # of either
    rays: tuple[ErrorRays, ...] = ()  # of every stand-in that it rests on, and last its own
    low_modes: tuple[LowMode, ...] = ()

    @property
    def has_density(self) -> bool:
        return bool(self.sums or self.polynomial)

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "SavedStandIn":
        return cls(
            saved["sums"] and NormalSums.from_json(saved["sums"], dim),
            saved["polynomial"] and Expansion.from_json(saved["polynomial"], dim),
            saved["correction"] and Ridges.from_json(saved["correction"], dim),
            tuple(ErrorRays.from_json(one, dim) for one in saved["rays"]),
            tuple(LowMode.from_json(one, dim) for one in saved["low_modes"]),
        )


class StandInDensity:
    """The log posterior that a `SavedStandIn` states, of the global parameters."""

    def __init__(self, saved: SavedStandIn, regression: Regression) -> None:
        self._prior = Prior(regression.without_levels()) if saved.sums else None
        self._terms = [term for term in (saved.sums, saved.polynomial, saved.correction) if term]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        gradients = np.zeros(points.shape)
        values = self._prior(points, gradients) if self._prior else np.zeros(len(points))
        for term in self._terms:
            own_values, own_gradients = term(points)
            values += own_values
            gradients += own_gradients
        return values, gradients
