"""Modes that an approximate log density lacks. They hold no mass now, but more rows may favour one.

A low mode may fit just a few rows, so its place and its widths are kept coarsely.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core.numerics.arrays import Array, checked_array
from consensus_bary.core.numerics.peaks import Mode

_GRID = 0.25  # of a standardised regression's coordinates
_WIDENING = 2.0  # since a mode's sides may fall more slowly than its top suggests


@dataclass(frozen=True, eq=False)
class LowMode:
    """A paraboloid that is meant to lie above the true log density around one mode."""

    point: Array
    height: float  # above the log density at the posterior's mean
    whitening: Array  # (axes, dim)

    @classmethod
    def of(cls, mode: Mode, height: float) -> "LowMode":
        widths = np.maximum(_WIDENING * np.linalg.norm(mode.factor, axis=1), _GRID)
        point = _GRID * np.round(mode.point / _GRID)
        return cls(point, float(np.ceil(height)), np.diag(2 ** -np.ceil(np.log2(widths))))

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "LowMode":
        height = float(checked_array(saved["height"]))
        return cls(checked_array(saved["point"], dim), height, checked_array(saved["whitening"], -1, dim))

    def after(self, matrix: Array, shift: Array, near: Array) -> "LowMode":
        """Return the same mode for other points, which are its own at matrix · point + shift.

        What it says nothing of is as in `near`.
        """
        point = near + np.linalg.lstsq(matrix, self.point - shift - matrix @ near)[0]
        return replace(self, point=point, whitening=self.whitening @ matrix)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        z = (points - self.point) @ self.whitening.T
        return self.height - np.vecdot(z, z) / 2, -z @ self.whitening
