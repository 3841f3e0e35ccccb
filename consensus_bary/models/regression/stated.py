"""A prior that the user states, on values in the formula's units. It replaces its coordinates' defaults."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.core.prior_text import Law
from consensus_bary.models.regression import laws

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Stated(ABC):
    name: str  # as it was typed
    law: Law
    places: Indices

    @property
    def has_intercept(self) -> bool:
        """Whether some value depends on other coordinates than its own."""
        return False

    @abstractmethod
    def add_to(self, points: Array, gradients: Array) -> Array:
        """Its log density, with the Jacobian. Adds to the `gradients`."""

    @abstractmethod
    def draw_into(self, points: Array, rng: np.random.Generator) -> None:
        """Given the slopes, if it is an intercept's."""

    @abstractmethod
    def stan_value(self, number: int) -> tuple[str, dict[str, Any]]:
        """The value as Stan code, and the data that this uses, whose names end in the number."""

    def without(self, known: Indices) -> "Stated | None":
        """What is left of it, if an earlier fit has taken the place of these coordinates' priors."""
        return None

    def peaks(self, point: Array) -> dict[int, tuple[float, float]]:
        """Of a heavy-tailed law on coefficients: each coordinate's place at the peak, and its width."""
        return {}


@dataclass(frozen=True, eq=False)
class OnCoefficients(Stated):
    """The values are matrix · coefficients + shift. Only an intercept depends on more than one."""

    matrix: Array
    shift: Array

    @cached_property
    def has_intercept(self) -> bool:
        return bool(np.count_nonzero(self.matrix) > len(self.matrix))

    def values(self, points: Array) -> Array:
        if self.has_intercept:
            return points[:, : self.matrix.shape[1]] @ self.matrix.T + self.shift
        return points[:, self.places[: len(self.matrix)]] * self._slopes + self.shift

    @property
    def _slopes(self) -> Array:
        return self.matrix[np.arange(len(self.matrix)), self.places[: len(self.matrix)]]

    def add_to(self, points: Array, gradients: Array) -> Array:
        values, slopes = laws.log_density(self.law, self.values(points))
        if self.has_intercept:
            gradients[:, : self.matrix.shape[1]] += slopes @ self.matrix
        else:
            gradients[:, self.places] += slopes * self._slopes
        return values.sum(1)

    def draw_into(self, points: Array, rng: np.random.Generator) -> None:
        self._move(points, laws.draw(self.law, (len(points), len(self.places)), rng))

    def _move(self, points: Array, wanted: Array) -> None:
        own = self.places[: len(self.matrix)]
        points[:, own] = 0
        points[:, own] = (wanted - self.values(points)) / self._slopes

    def stan_value(self, number: int) -> tuple[str, dict[str, Any]]:
        data = {f"combination{number}": self.matrix, f"origin{number}": self.shift}
        return f"combination{number} * theta + origin{number}", data

    def without(self, known: Indices) -> "Stated | None":
        if not (is_left := ~np.isin(self.places, known)).any():
            return None
        return replace(
            self, places=self.places[is_left], matrix=self.matrix[is_left], shift=self.shift[is_left]
        )

    def peaks(self, point: Array) -> dict[int, tuple[float, float]]:
        if not self.law.has_heavy_tails:
            return {}
        (location, scale), moved = self.law.numbers[-2:], point[None].copy()
        self._move(moved, np.full((1, len(self.matrix)), location))
        return {
            int(k): (moved[0, k], scale / abs(slope))
            for k, slope in zip(self.places, self._slopes, strict=False)
        }


class OnCutpoints(OnCoefficients):
    """The first is such a value, and each other adds a gap. The other places are the gaps' logarithms."""

    def add_to(self, points: Array, gradients: Array) -> Array:
        logs = points[:, self.places[1:]]
        values, slopes = laws.log_density(self.law, np.hstack([self.values(points), np.exp(logs)]).cumsum(1))
        in_steps = slopes[:, ::-1].cumsum(1)[:, ::-1]
        gradients[:, : self.matrix.shape[1]] += in_steps[:, :1] @ self.matrix
        gradients[:, self.places[1:]] += in_steps[:, 1:] * np.exp(logs) + 1
        return values.sum(1) + logs.sum(1)

    def draw_into(self, points: Array, rng: np.random.Generator) -> None:
        cutpoints = np.sort(laws.draw(self.law, (len(points), len(self.places)), rng))
        points[:, self.places[1:]] = np.log(np.maximum(np.diff(cutpoints), _TINY))
        self._move(points, cutpoints[:, :1])

    def stan_value(self, number: int) -> tuple[str, dict[str, Any]]:
        first, data = super().stan_value(number)
        return f"sum({first}) + cutpoints", data


@dataclass(frozen=True, eq=False)
class OnPositive(Stated):
    """The values are exp(coordinate) · unit, or for a share the logistic of the coordinate."""

    units: Array
    variable: str  # in the Stan program
    is_share: bool = False

    def add_to(self, points: Array, gradients: Array) -> Array:
        u = points[:, self.places]
        x = expit(u) if self.is_share else np.exp(u) * self.units
        values, slopes = laws.log_density(self.law, x)
        gradients[:, self.places] += slopes * x * (1 - x) + 1 - 2 * x if self.is_share else slopes * x + 1
        return (values + (u - 2 * np.logaddexp(0, u) if self.is_share else u)).sum(1)

    def draw_into(self, points: Array, rng: np.random.Generator) -> None:
        x = laws.draw(self.law, (len(points), len(self.places)), rng, 0, 1 if self.is_share else np.inf).clip(
            _TINY
        )
        points[:, self.places] = logit(x.clip(max=1 - 1e-16)) if self.is_share else np.log(x / self.units)

    def stan_value(self, number: int) -> tuple[str, dict[str, Any]]:
        return f"{self.variable} .* unit{number}", {f"unit{number}": self.units}
