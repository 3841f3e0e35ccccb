"""A log density to third or fourth order, by least squares on its gradients at some points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics.arrays import Array, checked_array
from consensus_bary.core.numerics.mixture import Mixture
from consensus_bary.core.numerics.polynomial import Monomials, Polynomial, monomials_of

MOST_SAVED_DIMENSIONS = 30  # of one that a run folder keeps
_POINTS_PER_TERM = 1.3
_MOST_POINTS_PER_TERM = 3
_MOST_FOR_QUARTIC = 12  # dimensions
_WORTH_AN_ORDER = 3.0  # times less residual. Otherwise the order fits rounding errors, which grow far out.
_MOST_CORRECTION = 0.5  # as a share of the quadratic term, so that the density falls away in every direction


@dataclass(frozen=True, eq=False)
class Expansion(Polynomial):
    """Its higher terms level off far out, so that it is a density."""

    residual: float  # the typical length of the gradient in z that it leaves unexplained

    @staticmethod
    def points_needed(dim: int, order: int = 3) -> int:
        return round(_POINTS_PER_TERM * math.comb(dim + order - 1, dim)) + 20

    @classmethod
    def gaussian(cls, about: Mixture) -> "Expansion":
        """Return the Gaussian with these moments, as an expansion of second order."""
        return cls(about.mean, about.factor, [np.zeros(about.dim), -np.eye(about.dim)], 0.0)

    @classmethod
    def of(cls, about: Mixture, points: Array, gradients: Array) -> "Expansion | None":
        """None if the points are too few, or the density does not curve downwards."""
        cubic = cls._of_order(3, about, points, gradients)
        quartic = cls._of_order(4, about, points, gradients) if about.dim <= _MOST_FOR_QUARTIC else None
        return quartic if cubic and quartic and _WORTH_AN_ORDER * quartic.residual < cubic.residual else cubic

    @classmethod
    def _of_order(cls, order: int, about: Mixture, points: Array, gradients: Array) -> "Expansion | None":
        dim = about.dim
        needed = cls.points_needed(about.dim, order)
        if len(points) < needed:
            return None
        some = slice(max(_MOST_POINTS_PER_TERM * needed, 500))
        z = about.standardised(points[some])
        scores = gradients[some] @ about.factor
        degrees = [monomials_of(dim, degree) for degree in range(1, order)]
        terms = np.hstack([np.ones((len(z), 1)), *(monomials.at(z) for monomials in degrees)])
        with np.errstate(all="ignore"):
            fitted = np.linalg.solve(terms.T @ terms, terms.T @ scores)
            residual = np.sqrt(np.sum((scores - terms @ fitted) ** 2) / (len(z) - len(fitted)))
        (score,), *parts = np.split(fitted, np.cumsum([1, *(len(one.variables) for one in degrees)])[:-1])
        tensors = [score, *map(_tensor_of_slopes, degrees, parts)]
        if not (np.isfinite(residual) and np.linalg.eigvalsh(tensors[1])[-1] < 0):
            return None
        return cls(about.mean, about.factor, tensors, float(residual))

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "Expansion":
        tensors = [checked_array(one, *[dim] * rank) for rank, one in enumerate(saved["tensors"], start=1)]
        centre = checked_array(saved["centre"], dim)
        factor = checked_array(saved["factor"], dim, dim)
        return cls(centre, factor, tensors, float(saved["residual"]))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density but for a constant, and its gradient. Far out, the higher terms level off."""
        z, (_, linear, *higher) = self.slopes(points)
        quadratic = np.vecdot(z, linear)[:, None] / 2
        correction = sum(np.vecdot(z, part)[:, None] / order for order, part in enumerate(higher, start=3))
        ratio = correction / np.minimum(_MOST_CORRECTION * quadratic, -1e-300)
        limited = np.tanh(ratio)
        slope = 1 - limited**2
        values = z @ self.tensors[0] + (quadratic * (1 + _MOST_CORRECTION * limited))[:, 0]
        gradients = linear * (1 + _MOST_CORRECTION * (limited - ratio * slope)) + slope * sum(higher)
        return values, (self.tensors[0] + gradients) @ self._whitening

    def gradient_error(self, distances: Array) -> Array:
        """In z. What is left out grows with the distance, to the power of the expansion's order."""
        return self.residual * np.maximum(distances**2 / len(self.centre), 1.0) ** (len(self.tensors) / 2)


def _tensor_of_slopes(monomials: Monomials, coefficients: Array) -> Array:
    """From each monomial's coefficient in each coordinate of the gradient."""
    tensor = np.array([monomials.spread(own) for own in coefficients.T])
    return monomials_of(len(tensor), tensor.ndim).symmetrised(tensor)
