"""From the points that were merged to the columns that the user sees, without a Stan model.

Intervals are mapped to the real line by the same log and logit transforms that Stan uses.
"""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.draws.draws import Draws
from consensus_bary.core.draws.layout import Layout
from consensus_bary.core.numerics import Array, Indices, Mixture

Term = tuple[int, ...]
_MAX_REDRAWS = 50


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: Array  # −∞ where there is none
    upper: Array

    @classmethod
    def none(cls, dim: int) -> "Bounds":
        return cls(np.full(dim, -np.inf), np.full(dim, np.inf))

    def select(self, columns: Indices) -> "Bounds":
        return Bounds(self.lower[columns], self.upper[columns])

    def contain(self, values: Array) -> np.ndarray:
        return (self.lower <= values) & (values <= self.upper)

    def unconstrain(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(values - self.lower)
            below = np.log(self.upper - values)
            return self._by_kind(above - below, above, below, values)

    def constrain(self, points: Array) -> Array:
        if not (is_bounded := np.isfinite(self.lower) | np.isfinite(self.upper)).all():
            values = points.copy()
            values[..., is_bounded] = self.select(np.flatnonzero(is_bounded)).constrain(
                points[..., is_bounded]
            )
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            between = self.lower + (self.upper - self.lower) / (1 + np.exp(-points))
            return self._by_kind(between, self.lower + np.exp(points), self.upper - np.exp(points), points)

    def log_jacobian(self, points: Array) -> Array:
        """Of `constrain`, but for a constant."""
        between = -np.logaddexp(0, points) - np.logaddexp(0, -points)
        return self._by_kind(between, points, points, 0 * points).sum(-1)

    def log_jacobian_gradient(self, point: Array) -> Array:
        return self._by_kind(-np.tanh(point / 2), np.ones_like(point), np.ones_like(point), 0 * point)

    def _by_kind(self, both: Array, only_lower: Array, only_upper: Array, neither: Array) -> Array:
        has_lower = np.isfinite(self.lower)
        has_upper = np.isfinite(self.upper)
        return np.select(
            [has_lower & has_upper, has_lower, has_upper], [both, only_lower, only_upper], neither
        )


@dataclass(frozen=True, eq=False)
class Rule:
    """A column that is a polynomial in others: Σ coefficient · Π (input − centre) / scale."""

    column: int
    inputs: Indices
    centre: Array
    scale: Array
    terms: tuple[Term, ...]  # positions in `inputs`; the empty term is the constant
    coefficients: Array

    def __call__(self, values: Array) -> Array:
        return monomials((values[:, self.inputs] - self.centre) / self.scale, self.terms) @ self.coefficients


def monomials(values: Array, terms: tuple[Term, ...]) -> Array:
    return np.stack([values[:, list(term)].prod(1) for term in terms], axis=1)


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """Free columns are constrain(matrix·point + shift). The rules, in order, fill the others."""

    layout: Layout
    bounds: Bounds
    free: Indices
    matrix: Array
    shift: Array
    rules: tuple[Rule, ...] = ()

    @property
    def labels(self) -> list[str]:
        """Of the free columns."""
        labels = self.layout.labels
        return [labels[column] for column in self.free]

    def __call__(self, points: Array) -> Array:
        values = np.empty((len(points), self.layout.size))
        values[:, self.free] = self.bounds.select(self.free).constrain(points @ self.matrix.T + self.shift)
        for rule in self.rules:
            values[:, rule.column] = rule(values)
        return values

    def draw(self, fit: Mixture, count: int, rng: np.random.Generator) -> Draws:
        """Draws from the fit. Any that a rule puts out of bounds are drawn again."""
        values = self(fit.matched_sample(count, rng))
        for _ in range(_MAX_REDRAWS):
            outside = ~self.bounds.contain(values)
            outside[:, self.free] = False  # their bounds held before any rule added to them
            if not outside.any():
                return Draws(self.layout, values, (count,))
            rows = outside.any(1)
            values[rows] = self(fit.sample(int(rows.sum()), rng))
        raise RunError(
            f"{self.layout.labels[outside.sum(0).argmax()]} is computed from other columns, and most merged "
            "draws put it out of its bounds. Bound those columns too, or leave it out with --vars."
        )
