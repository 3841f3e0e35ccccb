"""A skew for each coordinate: a hyperbola, with one slope far to the left and another far to the right."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array

MOST_SKEW = 0.7


@dataclass(frozen=True, eq=False)
class SkewTransform:
    """x + skew·(√(radius² + x²) − √(radius² + 1)), which leaves ±1 where they are."""

    skews: Array
    radius: float

    @classmethod
    def through(cls, scores: Array, quantiles: Array, radius: float) -> tuple[Array, Array, "SkewTransform"]:
        """The centres, widths and skews that take standard normal scores closest to each column."""
        terms = np.column_stack([np.ones(len(scores)), scores, cls(np.zeros(0), radius).curve(scores)])
        centres, widths, bends = np.linalg.lstsq(terms, quantiles)[0]
        return centres, widths, cls(np.clip(bends / np.maximum(widths, 1e-9), -MOST_SKEW, MOST_SKEW), radius)

    def curve(self, x: Array) -> Array:
        return np.hypot(self.radius, x) - np.hypot(self.radius, 1)

    def apply(self, x: Array) -> tuple[Array, Array, Array]:
        """The result, its derivative, and the gradient of the log of that."""
        squares = x * x + self.radius**2
        root = np.sqrt(squares)
        ratios = self.skews / root
        derivatives = 1 + ratios * x
        return (
            x + self.skews * (root - np.hypot(self.radius, 1)),
            derivatives,
            ratios * self.radius**2 / (squares * derivatives),
        )

    def undo(self, y: Array) -> Array:
        y = y + self.skews * np.hypot(self.radius, 1)
        flatness = 1 - self.skews**2
        return (y - self.skews * np.sqrt(y**2 + flatness * self.radius**2)) / flatness
