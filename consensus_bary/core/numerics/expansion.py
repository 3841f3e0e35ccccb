"""A log density to third order, by least squares on its gradients at some points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics.arrays import Array, checked_array
from consensus_bary.core.numerics.gaussian import symmetric
from consensus_bary.core.numerics.mixture import Mixture

_POINTS_PER_TERM, _MOST_POINTS_PER_TERM = 1.5, 4
_MOST_CUBIC = 0.5  # as a share of the quadratic term, so that the density falls away in every direction


@dataclass(frozen=True, eq=False)
class Expansion:
    """In z, where a point is centre + factor · z, it is score · z − z · precision · z / 2 + cubic[z]³ / 6."""

    centre: Array
    factor: Array
    score: Array
    precision: Array
    cubic: Array
    residual: float  # the typical length of the gradient in z that it leaves unexplained

    @staticmethod
    def points_needed(dim: int) -> int:
        return round(_POINTS_PER_TERM * (dim + 1) * (dim + 2) / 2)

    @classmethod
    def of(cls, about: Mixture, points: Array, gradients: Array) -> "Expansion | None":
        """None if the points are too few, or the density does not curve downwards."""
        dim, (rows, columns) = about.dim, np.triu_indices(about.dim)
        if len(points) < cls.points_needed(dim):
            return None
        some = slice(max(_MOST_POINTS_PER_TERM * len(rows), 500))
        z, scores = about.standardised(points[some]), gradients[some] @ about.factor
        terms = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
        fitted = np.linalg.solve(terms.T @ terms, terms.T @ scores)
        residual = np.sqrt(np.sum((scores - terms @ fitted) ** 2) / (len(z) - len(fitted)))
        precision, cubic = symmetric(-fitted[1 : 1 + dim]), np.zeros((dim, dim, dim))
        if not (np.isfinite(residual) and np.linalg.eigvalsh(precision)[0] > 0):
            return None
        cubic[rows, columns] = fitted[1 + dim :]
        cubic += cubic.transpose(1, 0, 2)
        cubic = (cubic + cubic.transpose(1, 2, 0) + cubic.transpose(2, 0, 1)) / 3
        return cls(about.mean, about.factor, fitted[0], precision, cubic, float(residual))

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "Expansion":
        ranks = {"centre": 1, "factor": 2, "score": 1, "precision": 2, "cubic": 3}
        arrays = {name: checked_array(saved[name], *[dim] * rank) for name, rank in ranks.items()}
        return cls(**arrays, residual=float(saved["residual"]))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density but for a constant, and its gradient. Far out, the cubic term levels off."""
        inverse, dim = np.linalg.inv(self.factor), len(self.centre)
        z = (points - self.centre) @ inverse.T
        linear = z @ self.precision
        bent = np.einsum("pij,pj->pi", (z @ self.cubic.reshape(dim, -1)).reshape(-1, dim, dim), z) / 2
        quadratic = np.vecdot(z, linear)[:, None] / 2
        ratio = np.vecdot(z, bent)[:, None] / 3 / np.maximum(_MOST_CUBIC * quadratic, 1e-300)
        limited = np.tanh(ratio)
        slope = 1 - limited**2
        values = z @ self.score - (quadratic * (1 - _MOST_CUBIC * limited))[:, 0]
        gradients = self.score - linear * (1 - _MOST_CUBIC * (limited - ratio * slope)) + slope * bent
        return values, gradients @ inverse

    def gradient_error(self, point: Array) -> float:
        """In z. What is left out is of fourth order, so its gradient grows with the cube of the distance."""
        z = np.linalg.solve(self.factor, point - self.centre)
        return self.residual * max(float(z @ z) / len(z), 1.0) ** 1.5
